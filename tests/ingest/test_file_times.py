"""Which columns are times, and in what form."""

import pytest

from monitor import InputError
from tests.support.exports import BOTH, EVERY_10_S, T0, TEMP, at, read, read_one, rows, write


def excel(seconds):
    return (T0 + seconds) / 86400 + 25569


def patterned(pattern, name="when"):
    return name, lambda s: at(s, pattern)


DATED = {
    "any name": patterned("%Y-%m-%d %H:%M:%S", "Zeitpunkt_X"),
    "compact": patterned("%Y%m%d%H%M%S"),
    "compact with milliseconds": patterned("%Y%m%d%H%M%S000"),
    "compact in two": patterned("%Y%m%dT%H%M%S"),
    "compact in two columns": patterned("%Y%m%d;%H%M%S", "Date;Time"),
    "milliseconds after a colon": patterned("%d.%m.%Y %H:%M:%S:000"),
    "dots in the clock": patterned("%d/%m/%Y %H.%M.%S"),
    "a PLC's": patterned("DT#%Y-%m-%d-%H:%M:%S.000"),
    "SAS": patterned("%d%b%Y:%H:%M:%S"),
    "the clock first": patterned("%H:%M:%S %d/%m/%Y"),
    "in words": patterned("%A, %B %d, %Y %I:%M:%S %p"),
    "Spanish": patterned("mar, %d de marzo de %Y %I:%M:%S p. m."),
    "German": patterned("%d. Mrz %Y %H:%M:%S"),
    "Polish": patterned("%d marca %Y %H:%M:%S"),
    "Chinese": patterned("%Y年%-m月%d日 下午%-I:%M:%S"),
    "JavaScript": ("when", lambda s: at(s + 3600, "%a %b %d %Y %H:%M:%S GMT+0100 (CET)")),
    "a zone's name": ("when", lambda s: at(s - 4 * 3600, "%a %b %d %H:%M:%S EDT %Y")),
    "a zone's name last": ("when", lambda s: at(s + 3600, "%d-%b-%Y %H:%M:%S CET")),
    "a date and a clock by any names": patterned("%m/%d/%Y;%-I:%M:%S %p", "Jour;H"),
    "the clock before the date": patterned("%H:%M:%S;%d.%m.%y", "Uhrzeit;Datum"),
    "a column a field": patterned("%Y;%m;%d;%H;%M;%S", "Year;Month;Day;Hour;Minute;Second"),
    "epoch by any name": ("x", lambda s: f"{(T0 + s) * 1000:.0f}"),
    "WinCC": ("Time_ms", lambda s: f"{excel(s) * 1e6:.4f}"),
    "LabVIEW": ("Time", lambda s: f"{T0 + s + 2082844800:.1f}"),
    "ticks": ("Time", lambda s: str(int(T0 + s + 62135596800) * 10**7)),
    "Julian": ("Time", lambda s: f"{(T0 + s) / 86400 + 2440587.5:.9f}"),
    "Excel in two": ("Date;Time", lambda s: f"{excel(s) // 1:.0f};{excel(s) % 1:.10f}"),
    "minutes beside a date": ("Time;Stamp", lambda s: f"{s / 60:.4f};{at(s)}"),
    "hours beside a date": ("Stamp;Runtime [h]", lambda s: f"{at(s)};{5 + s / 3600:.5f}"),
    "an export's own time": ("Timestamp;Logged", lambda s: f"{at(9000)};{at(s)}"),
    "when it was stored": ("Timestamp;Stored", lambda s: f"{at(s)};{at(s + 1 + s % 3)}"),
    "a step's stopwatch": ("Timestamp;Step time", lambda s: f"{at(s)};0:00:{s % 30:02d}"),
}


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("form", DATED)
def test_a_date_is_found_and_read(tmp_path, form, newest_first):
    name, cell = DATED[form]
    lines = rows(lambda n, s, temp, ph: f"{cell(s)};{temp};{ph}").splitlines()
    content = "\n".join([f"{name};temp;ph", *lines[:: -1 if newest_first else 1]])
    assert read_one(tmp_path, content)[0] == BOTH


@pytest.mark.parametrize(
    ("header", "cells", "seconds"),
    [
        ("Culture time (d)", "0|0.25|0.5", [0, 21600, 43200]),
        ("Day", "1|2|3", [86400, 172800, 259200]),
        ("Age [hrs]", "0|0.5|1", [0, 1800, 3600]),
        ("t/min", "0|2|4", [0, 120, 240]),
        ("t", "0|0.5|1", [0, 0.5, 1]),
        ("X_Value", "0|0.001|0.002", [0, 0.001, 0.002]),
        ("ElapsedMs", "0|250|500", [0, 0.25, 0.5]),
        ("Dauer (min)", "0|1|2", [0, 60, 120]),
        ("Time", "0 h|0 h 15 min|1 h 5 min", [0, 900, 3900]),
        ("Time", "0s|600.5s|1201s", [0, 600.5, 1201]),
        ("Time", "PT0S|PT1M30S|PT1H", [0, 90, 3600]),
        ("Time", "23:00:00|1.01:00:00|2 days 01:00:00", [82800, 90000, 176400]),
        ("Time", "59:40|59:50|1:00:00", [3580, 3590, 3600]),
        ("Time", "59:40|59:50|00:00", [3580, 3590, 3600]),
        ("Time", "59:59.5|00:00.0|00:00.5", [3599.5, 3600, 3600.5]),
        ("Time (mm:ss)", "0:00|0:30|61:00", [0, 30, 3660]),
        ("Time [hh:mm]", "0:00|0:30|61:00", [0, 1800, 219600]),
        ("Time", "06:00|06:01|06:02", [21600, 21660, 21720]),
        ("Time", "23:58|23:59|00:00", [86280, 86340, 86400]),
    ],
)
def test_elapsed_times_are_in_their_own_unit(tmp_path, header, cells, seconds):
    lines = [f"{cell},{temp}" for cell, temp in zip(cells.split("|"), TEMP, strict=False)]
    found = read_one(tmp_path, "\n".join([f"{header},temp", *lines]))[0]
    assert found == {"temp": (seconds, TEMP[:3])}


def test_elapsed_seconds_that_agree_with_a_date_stay_the_time(tmp_path):
    content = "Time,Stamp,temp\n" + rows(lambda n, s, temp, ph: f"{s},{at(s)},{temp}")
    assert read_one(tmp_path, content)[0] == {"temp": ([0, 10, 20, 30, 40, 50], TEMP)}


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("msec", lambda s: f"{s % 1 * 1000:.0f}"),
        ("Bruchteil", lambda s: f"{s % 1 * 1000:.0f}"),
        ("Time_ms", lambda s: f"{excel(s) * 1e6:.4f}"),
        ("Elapsed (s)", lambda s: f"{s + 40}"),
    ],
)
def test_another_column_gives_the_fractions_of_a_second(tmp_path, name, cell):
    seconds = [0, 0.25, 0.9, 1, 1.6, 2.1]
    lines = [f"{at(s)},{cell(s)},{temp}" for s, temp in zip(seconds, TEMP, strict=True)]
    found = read_one(tmp_path, "\n".join([f"Time,{name},temp", *lines]))[0]
    assert found == {"temp": ([T0 + s for s in seconds], TEMP)}


@pytest.mark.parametrize(
    ("pattern", "period", "first"), [("%Y-%m-%d %H:%M", 10, 0), ("%Y-%m-%d %H:%M:%S", 0.25, 0.5)]
)
@pytest.mark.parametrize("newest_first", [False, True])
def test_times_that_were_cut_short_are_spread(tmp_path, pattern, period, first, newest_first):
    seconds = [first + period * n for n in range(24)]
    lines = [f"{at(s, pattern)},{TEMP[n % 5]}" for n, s in enumerate(seconds)]
    content = "\n".join(["time,temp", *lines[:: -1 if newest_first else 1]])
    found, notes = read_one(tmp_path, content)
    assert found == {"temp": ([T0 + s for s in seconds], (TEMP[:5] * 5)[:24])}
    assert "spread evenly" in notes


def test_rows_that_are_only_doubled_are_not_spread(tmp_path):
    content = "time,temp\n" + rows(lambda n, s, temp, ph: f"{at(n)},{temp}\n{at(n)},{temp}")
    assert read_one(tmp_path, content)[0] == {"temp": ([T0 + n for n in range(6)], TEMP)}


@pytest.mark.parametrize(
    ("cells", "first_day"),
    [
        ("03/04/2026 23:59:50|04/04/2026 00:00:00", 17),
        ("04/03/2026 23:59:50|04/04/2026 00:00:00", 17),
        ("26-04-03 23:59:50|26-04-04 00:00:00", 17),
        ("04/04/2026 23:59:50|04/04/2026 23:59:59", 18),
    ],
)
def test_a_midnight_proves_the_order_of_a_date(tmp_path, cells, first_day):
    content = "time,temp\n" + "".join(f"{cell},1.5\n" for cell in cells.split("|"))
    assert read_one(tmp_path, content)[0]["temp"][0][0] == T0 + first_day * 86400 + 36010


def test_another_column_or_file_proves_the_order_and_the_mark(tmp_path):
    days = -14 * 86400 - 86400
    line = lambda n, s, temp, ph: f"{at(s + days, '%m/%d/%Y %X')},{T0 + s + days},{temp}"  # noqa: E731
    times = read_one(tmp_path, "time,epoch,temp\n" + rows(line))[0]["temp"][0]
    assert times == [time + days for time in EVERY_10_S]
    files = {"a.csv": "time\tx\n02/03/2026\t1,250\n", "b.csv": "time\tx\n17/03/2026\t1,5\n"}
    first, _ = read(write(tmp_path / "folder", files)).batches
    assert (first.start, first.sensors["x"].values[0]) == ((T0 + days) // 86400 * 86400, 1.25)


@pytest.mark.parametrize(
    ("header", "pattern", "given"),
    [
        ("when", "%j/%Y %Hh%Mm%S", None),
        ("when", "%y%d%m-%H%M%S.%f", None),
        ("when", "%Y/%d/%m %H:%M:%S %z", None),
        ("Date,Time", "%Y/%d/%m,%Hh%M:%S", "%Y/%d/%m %Hh%M:%S"),
    ],
)
def test_a_pattern_describes_any_other_form(tmp_path, header, pattern, given):
    content = f"{header},temp,ph\n" + rows(lambda n, s, temp, ph: f"{at(s, pattern)},{temp},{ph}")
    assert read_one(tmp_path, content, time_format=given or pattern)[0] == BOTH
    with pytest.raises(InputError, match="no column fits the pattern"):
        read_one(tmp_path, content, time_format="%d.%m.%Y %H:%M")
