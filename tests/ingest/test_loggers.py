"""Exports of loggers and instruments, and the advice that is given on them."""

import pytest

from monitor import InputError
from monitor.assembly.rules import Rules
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.reader import read_files
from tests.support.exports import BOTH, EVERY_10_S, PH, TEMP, at, read, read_one, rows, write


def error_of(folder, content, **options):
    with pytest.raises(InputError) as raised:
        read(write(folder, {"f.csv": content}) / "f.csv", **options)
    return str(raised.value)


def test_the_repeated_hour_is_noticed_however_uneven_the_steps(tmp_path):
    clocks = ["01:50:00", "01:50:01", "01:50:02", "02:07:00", "02:41:00", "02:20:00", "03:05:00"]
    content = "time,x\n" + "".join(f"2025-10-26 {c},{n}\n" for n, c in enumerate(clocks))
    assert "--timezone" in error_of(tmp_path, content, layout="file")
    times, values = read_one(tmp_path, content, timezone="Europe/Berlin")[0]["x"]
    assert (values, times[-1] - times[0]) == (list(range(7)), 135 * 60)


def test_the_skipped_hour_is_noticed_after_a_faster_stretch(tmp_path):
    clocks = [f"01:00:0{n}" for n in range(9)] + ["01:50:00", "01:55:00", "03:00:00", "03:05:00"]
    content = "time,x\n" + "".join(f"2026-03-29 {clock},1\n" for clock in clocks)
    assert "--timezone" in error_of(tmp_path, content, layout="file")


@pytest.mark.parametrize("unit", ["", " °C"])
def test_a_sign_may_stand_apart_from_its_number(tmp_path, unit):
    cells = ["+ 70.5", "-  9.0", "+100.0", "- 0.5"]
    content = "time,x\n" + "".join(f"{n},{cell}{unit}\n" for n, cell in enumerate(cells))
    assert read_one(tmp_path, content)[0]["x"][1] == [70.5, -9, 100, -0.5]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp932", ["炉内温度", "圧力センサ"]),
        ("gbk", ["反应温度", "压力"]),
        ("big5", ["反應器的溫度", "出口壓力", "攪拌速度"]),
        ("cp949", ["반응 온도", "압력"]),
        ("cp1251", ["Температура", "Давление"]),
        ("cp1253", ["Θερμοκρασία", "Πίεση"]),
        ("cp1252", ["Größe °C", "µS"]),
    ],
)
def test_windows_code_pages_are_told_apart(tmp_path, encoding, names):
    content = f"time,{','.join(names)}\n" + rows(lambda n, s, t, ph: f"{s}" + f",{t}" * len(names))
    sensors, notes = read_one(tmp_path, content.encode(encoding))
    assert set(sensors) == set(names)
    assert "--encoding" in notes


def test_a_wrong_encoding_is_answered_with_the_right_one(tmp_path):
    content = "time,Температура,Давление\n1,2,3\n".encode("cp1251")
    assert "--encoding cp1251" in error_of(tmp_path, content, encoding="utf-8")


@pytest.mark.parametrize("code", ["999999999", "-9999999", "9.9E+37"])
def test_a_code_for_out_of_range_is_missing(tmp_path, code):
    content = "time,temp\n" + rows(lambda n, s, t, ph: f"{at(s)},{code if n == 2 else t}")
    sensors, notes = read_one(tmp_path, content)
    assert sensors["temp"][1] == [*TEMP[:2], None, *TEMP[3:]]
    assert "out of range" in notes


def test_a_counter_may_reach_a_row_of_nines(tmp_path):
    content = "time,total\n0,999990\n1,999994\n2,999999\n"
    assert read_one(tmp_path, content)[0]["total"][1] == [999990, 999994, 999999]


def test_a_wild_reading_is_kept_and_told_of(tmp_path):
    content = "time,temp\n" + rows(lambda n, s, t, ph: f"{at(s)},{3276.7 if n == 7 else t}", 30)
    sensors, notes = read_one(tmp_path, content)
    assert sensors["temp"][1][7] == 3276.7
    assert "temp leaps to 3276.7" in notes
    sensors, notes = read_one(tmp_path, content, missing=["3276.7"])
    assert sensors["temp"][1][7] is None and "leaps" not in notes


def test_a_pulse_that_every_batch_has_is_not_wild(tmp_path):
    lines = [f"B{b},{n},{500 * (n == 9)}\n" for b in range(6) for n in range(40)]
    intake = read(write(tmp_path, {"f.csv": "batch,time,dose\n" + "".join(lines)}) / "f.csv")
    assert intake.notes == []


def test_a_column_that_is_dropped_shows_a_cell_that_has_digits(tmp_path):
    content = "time,x,y\n" + rows(lambda n, s, t, ph: f"{s},{t},ca. {n}")
    assert "y ('ca. 0')" in read_one(tmp_path, content)[1]


def test_a_column_of_equipment_is_suggested_for_the_units(tmp_path):
    content = "time,reactor_name,temp\n" + rows(
        lambda n, s, t, ph: f"{at(s)},north,{t}\n{at(s)},south,{ph}"
    )
    assert "--unit-column reactor_name" in read_one(tmp_path, content)[1]
    batches = read(tmp_path / "f.csv", layout="file", unit_column="reactor_name").batches
    assert {b.unit: b.sensors["temp"].values.tolist() for b in batches} == {
        "north": TEMP,
        "south": PH,
    }


@pytest.mark.parametrize(
    "content",
    [
        "No,time,temp,ph\n" + rows(lambda n, s, t, ph: f"{n + 1},\t{at(s)},{t},{ph}"),
        '[Data]\n"time,temp,ph"\n' + rows(lambda n, s, t, ph: f'"{at(s)},{t},{ph}"'),
        '"time;""temp"";ph"\r\n' + rows(lambda n, s, t, ph: f'"{at(s)};{t};{ph}"\r'),
        "Logger,7\nNr,Date,temp,ph\nNo.,Time,°C,°C\n"
        + rows(lambda n, s, t, ph: f"{n + 1},{at(s)},{t},{ph}"),
        "Model,X\nCh,1,2\nTag,temp,ph\nUnit,°C,pH\nKind,Inst,Inst\nSampling Data\n"
        + rows(lambda n, s, t, ph: f"{at(s)},{t},{ph}"),
    ],
    ids=["padded", "wrapped", "wrapped twice", "units in the names' row", "labelled rows"],
)
def test_a_loggers_layout(tmp_path, content):
    assert read_one(tmp_path, content)[0] == BOTH


def test_a_recorders_minima_and_maxima_are_told_apart(tmp_path):
    content = "Ch\t01\t01\nUnit\t°C\t°C\nKind\tMin\tMax\nData\n"
    content += rows(lambda n, s, t, ph: f"{at(s)}\t{ph}\t{t}")
    assert read_one(tmp_path, content)[0] == {"01.Min": BOTH["ph"], "01.Max": BOTH["temp"]}


def test_a_scopes_channels_each_have_an_axis(tmp_path):
    head = "Starttime;134182080000000000;17.03.2026;09:00:00\nEndtime;134182080001900000;17.03.2026;09:00:01\n\n"  # noqa: E501
    names = ["a", "b", "c"]
    described = {"Name": names, "SampleTime[ms]": ["10"] * 3}
    described |= {f"Fact{letter}": ["7"] * 3 for letter in "ABCDEFGHIJKL"}
    head += "".join(";".join(f"{key};{x}" for x in own) + "\n" for key, own in described.items())
    content = head + "\n" + rows(lambda n, s, t, ph: f"{s};{t};{s};{ph};{2 * s};{n % 7}", 36)
    sensors = read_one(tmp_path, content)[0]
    assert sensors["b"] == ([n / 100 for n in range(36)], PH * 6)
    assert sensors["c"] == ([n / 50 for n in range(36)], [n % 7 for n in range(36)])
    assert sorted(sensors) == names


def test_a_chromatographs_curves_each_have_an_axis(tmp_path):
    content = "UV\t\tCond\t\nml\tmAU\tml\tmS/cm\n"
    content += rows(lambda n, s, t, ph: f"{n / 2}\t{t}\t" + (f"{n}\t{ph}" if n < 3 else "\t"))
    sensors, notes = read_one(tmp_path, content)
    assert sensors == {"UV": ([n / 2 for n in range(6)], TEMP), "Cond": ([0, 1, 2], PH[:3])}
    assert "in ml" in notes


@pytest.mark.parametrize("time", [at, lambda s: str(EVERY_10_S[0] + s)])
def test_a_table_with_times_needs_no_header(tmp_path, time):
    sensors, notes = read_one(tmp_path, rows(lambda n, s, t, ph: f"{time(s)};{t};None;{ph}"))
    assert sensors == {"column 2": BOTH["temp"], "column 4": BOTH["ph"]}
    assert "no header" in notes


@pytest.mark.parametrize(
    "content",
    [
        "time,x,frozen\n" + rows(lambda n, s, t, ph: f"{at(s)},{t},NaN"),
        "time,x,alarm\n" + rows(lambda n, s, t, ph: f"{at(s)},{t},LLLL"),
        "time,x,setpoint\n" + rows(lambda n, s, t, ph: f"{at(s)},{t},{100 * (n // 3)}"),
        "entity_id,state,last_changed\n"
        + "".join(rows(lambda n, s, t, ph, e=e: f"{e},{t},{at(s)}") for e in ("a.x", "a.y")),
    ],
)
def test_no_batch_column_is_suggested_that_gives_nonsense(tmp_path, content):
    error = error_of(tmp_path, content)
    assert "no batch column" in error and "--batch-column" not in error


@pytest.mark.parametrize(
    "content",
    [
        "batch,time,T,T,T,y\n" + rows(lambda n, s, t, ph: f"A,{s},{t},{ph},{n % 2},1"),
        "batch,time,x\nA,1,5\nA,2,about 6\nA,3,7\n",
    ],
)
def test_no_flag_is_suggested_that_drops_the_data(tmp_path, content):
    assert "--ignore" not in error_of(tmp_path, content)


def test_one_suggestion_covers_every_broken_number(tmp_path):
    content = "batch,time,x\n" + rows(lambda n, s, t, ph: f"A,{s},{t}") + "A,70,1..2\nA,80,ca 5\n"
    assert "--missing 1..2 --missing 'ca 5'" in error_of(tmp_path, content)


def test_a_look_at_a_table_names_the_batch_column_that_works(tmp_path):
    content = "time,Партия,x\n" + rows(lambda n, s, t, ph: f"{at(s)},{4101 + n // 3},{t}")
    path = write(tmp_path, {"f.csv": content}) / "f.csv"
    notes = read_files([path], FileOptions(), Rules(), needs_batches=False).notes
    assert "--batch-column 'Партия'" in notes[-1]
    assert [batch.name for batch in read(path, batch_column="Партия").batches] == ["4101", "4102"]
