"""Headers, series, counters, units and quality codes, told by what the columns hold."""

import pytest

from monitor import InputError
from tests.support.exports import BOTH, EVERY_10_S, PH, T0, TEMP, at, read, read_one, rows, write

WIDE = rows(lambda n, s, temp, ph: f"{at(s)},{temp},{ph}")


def long(line, in_turn=True):
    """`line` is given each reading's time, sensor and value."""
    readings = [(n, name, own[n]) for name, own in (("temp", TEMP), ("ph", PH)) for n in range(6)]
    readings = sorted(readings, key=lambda own: own[0]) if in_turn else readings
    return "".join(line(at(10 * n), name, value) + "\n" for n, name, value in readings)


UNITS = {"temp": "degC", "ph": ""}
SAME = {
    "a preamble with dates": "Date,2026-03-17,\nTime,13:59:40,\nOperator,Lee,B\n\nwann,temp,ph\n"
    + WIDE,
    "a long preamble": "".join(f"Setting {n} of the logger\n" for n in range(250))
    + "t,temp,ph\n"
    + WIDE,
    "three rows of header": "stamp,temp,ph\nTS,Avg,Smp\n,°C,-\n" + WIDE,
    "channel numbers": "Time,temp,ph\nChannel,1,2\n" + WIDE,
    "names over generic ones": "temp,,ph,\nTimestamp,Value,Timestamp,Value\n"
    + rows(lambda n, s, temp, ph: f"{at(s)},{temp},{at(s)},{ph}"),
    "a header wider than its rows": "time,temp,ph,Comment\n" + WIDE,
    "rows wider than their header": "time,temp,ph\n" + WIDE.replace("\n", ",\n"),
    "a column twice": "time,temp,ph,ph\n" + rows(lambda n, s, t, ph: f"{at(s)},{t},{ph},{ph}"),
    "statistics below": "time,temp,ph\n"
    + WIDE
    + "\nMin,71.2,6.85\nMoyenne,71.8,6.9\nEnd of file\n",
    "a counter before the time": "Lfd,time,temp,ph\n"
    + rows(lambda n, s, t, ph: f"{8041 + n},{at(s)},{t},{ph}"),
    "a key with gaps": "time,temp,ph,row_id\n"
    + rows(lambda n, s, t, ph: f"{at(s)},{t},{ph},{900 + n * n}"),
    "a hash": "#,time,temp,ph\n" + rows(lambda n, s, t, ph: f"{n + 1},{at(s)},{t},{ph}"),
    "a note that comes and goes": "time,temp,ph,state\n"
    + rows(lambda n, s, t, ph: f"{at(s)},{t},{ph},{'WARN' if n == 3 else 'RUN'}"),
    "units in the cells": "time;temp;ph\n"
    + rows(lambda n, s, t, ph: f"{at(s)};{t}°C;{ph} pH").replace(".", ","),
    "a mark each": "time;temp;ph\n"
    + rows(lambda n, s, t, ph: f"{at(s)};{str(t).replace('.', ',')};{ph}"),
    "long, in turn": "Zeit,Messstelle,Messwert\n" + long("{},{},{}".format),
    "long, one after another": "when,what,how much\n" + long("{},{},{}".format, in_turn=False),
    "long, with units": "time,unit,what,value\n"
    + long(lambda t, name, x: f"{t},{UNITS[name]},{name},{x}"),
    "long, with a description": "time,about,tag name,PV\n"
    + long(lambda t, name, x: f"{t},The {name},{name},{x}"),
    "long, with a key": "id,time,tag,value\n"
    + long(lambda t, name, x: f"{x * 100:.0f},{t},{name},{x}"),
    "long, a column a type": "tag,intvalue,floatvalue,t_stamp\n"
    + long(lambda t, name, x: f"{name},,{x},{t}" if name == "ph" else f"{name},{x},,{t}"),
    "Influx, by measurement": ",result,table,_start,_stop,_time,_value,_field,_measurement\n"
    + long(lambda t, name, x: f",,{len(name)},{at(-99)},{at(99)},{t},{x},value,{name}", False),
    "two spellings": "time,tag,value\n" + long("{},{},{}".format).replace("temp", "TEMP", 2),
    "a quality each": "time,temp,temp quality,ph,ph.Status\n"
    + rows(lambda n, s, t, ph: f"{at(s)},{t},192,{ph},Good"),
    "sideways": "Plate 1\nCycle,1,2,3,4,5,6\n"
    + "".join(
        ",".join(map(str, own)) + "\n"
        for own in (["Time", *map(at, range(0, 60, 10))], ["temp", *TEMP], ["ph", *PH])
    )
    + "\nEnd time,today\n",
}


@pytest.mark.parametrize("form", SAME)
def test_a_layout_is_read_as_the_plain_table(tmp_path, form):
    assert read_one(tmp_path, SAME[form])[0] == BOTH


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("time,A,,B,\n,PV,SP,PV,SP", "A.PV A.SP B.PV B.SP"),
        (",R1,,R2,\ntime,T,pH,T,pH", "T.R1 pH.R1 T.R2 pH.R2"),
        ("time,400,410,420,430", "400 410 420 430"),
        ("time,10-TT-101,10-TT-102,10-PT-1,4", "10-TT-101 10-TT-102 10-PT-1 4"),
    ],
)
def test_each_column_gets_a_name_of_its_own(tmp_path, header, names):
    content = f"{header}\n" + rows(lambda n, s, t, ph: f"{at(s)},{t},{ph},{t + 1},{ph + 1}")
    found = read_one(tmp_path, content)[0]
    assert [found[name][1][0] for name in names.split()] == [71.5, 6.91, 72.5, 7.91]


@pytest.mark.parametrize(
    ("header", "line", "names"),
    [
        ("time,vessel,temp,ph", "{t},V{k},{x},7", ["V0.ph", "V0.temp", "V1.ph", "V1.temp"]),
        (
            "time,device,tag,value",
            "{t},V{k},temp,{x}\n{t},V{k},ph,7",
            ["V0.ph", "V0.temp", "V1.ph", "V1.temp"],
        ),
        ("time,tagid,floatvalue", "{t},1{k},{x}", ["10", "11"]),
        ("t_stamp,nr,x", "{t},{k},{x}", ["0", "1"]),
    ],
)
def test_series_that_share_their_times_are_kept_apart(tmp_path, header, line, names):
    content = rows(
        lambda n, s, t, ph: "\n".join(line.format(t=at(s), k=k, x=t + 9 * k) for k in (0, 1))
    )
    found = read_one(tmp_path, f"{header}\n{content}")[0]
    assert list(found) == names
    assert found[names[-1]] == (EVERY_10_S, [temp + 9 for temp in TEMP])


@pytest.mark.parametrize(
    "header", ["T1,temp,T2,ph", "temp_time,temp,ph_time,ph", "Timestamp,temp,Timestamp.1,ph"]
)
def test_each_tag_keeps_its_own_times(tmp_path, header):
    slow = lambda n: f"{at(60 * n)},{PH[n]}" if n < 4 else ","  # noqa: E731
    found = read_one(tmp_path, f"{header}\n" + rows(lambda n, s, t, ph: f"{at(s)},{t},{slow(n)}"))[
        0
    ]
    assert found == {"temp": BOTH["temp"], "ph": ([T0 + 60 * n for n in range(4)], PH[:4])}


def test_numbers_may_be_the_times_of_pairs(tmp_path):
    content = "X_Value\ttemp\tX_Value\tph\n" + rows(
        lambda n, s, t, ph: f"{n / 2}\t{t}\t{2 * n}\t{ph}"
    )
    found = read_one(tmp_path, content)[0]
    assert (found["temp"][0][-1], found["ph"]) == (2.5, ([0, 2, 4, 6, 8, 10], PH))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "0", "1"),
        ("Quality", "1", "0"),
        ("Quality", "192", "0"),
        ("Validity", "1", "0"),
        ("Status", "0", "1"),
        ("Status", "", "E"),
        ("dataintegrity", "192", "500"),
        ("Q", "Good", "Bad"),
    ],
)
@pytest.mark.parametrize("tag", ["tag,", ""])
def test_the_code_that_means_good_is_told_from_the_column(tmp_path, name, good, bad, tag):
    def line(n, s, temp, ph):
        return f"{at(s)},{tag and 'value,'}" + (f"0,{bad}" if n == 2 else f"{temp},{good}")

    found = read_one(tmp_path, f"time,{tag}value,{name}\n" + rows(line))[0]
    assert found == {"value": (EVERY_10_S, [*TEMP[:2], None, *TEMP[3:]])}


def test_a_sensors_own_quality_counts_but_a_finding_on_the_batch_does_not(tmp_path):
    line = lambda n, s, t, ph: f"{at(s)},{t},{'Bad' if n == 0 else 'Good'},{ph}"  # noqa: E731
    found = read_one(tmp_path, "time,temp,temp_quality,ph\n" + rows(line))[0]
    assert (found["temp"][1][:2], found["ph"][1]) == ([None, TEMP[1]], PH)
    line = lambda n, s, t, ph: f"{n // 3},{at(s)},{t},{'good' if n < 3 else 'bad'}"  # noqa: E731
    path = write(tmp_path, {"g.csv": "batch,time,temp,quality\n" + rows(line)}) / "g.csv"
    assert read(path).batches[1].sensors["temp"].values.tolist() == TEMP[3:]


def test_a_reading_that_rises_by_one_is_no_counter_until_it_has_done_so_for_long(tmp_path):
    def content(count):
        return "time,a,ph\n" + rows(lambda n, s, t, ph: f"{at(s)},{50 + n},{ph}", count)

    assert list(read_one(tmp_path, content(60))[0]) == ["a", "ph"]
    found, notes = read_one(tmp_path, content(120))
    assert (list(found), "a is left out, since it counts the rows" in notes) == (["ph"], True)
    assert list(read_one(tmp_path, content(120), keep=["A"])[0]) == ["a", "ph"]


@pytest.mark.parametrize("units", ["A B", "R1 R2", "K L"])
def test_equipment_is_not_taken_for_engineering_units(tmp_path, units):
    lines = "".join(
        long(lambda t, name, x, u=unit: f"7,{u},{t},{name},{x}") for unit in units.split()
    )
    path = write(tmp_path, {"f.csv": "batch,unit,time,tag,value\n" + lines}) / "f.csv"
    assert [batch.unit for batch in read(path).batches] == units.split()


def test_prefixes_of_one_unit_are_converted_and_other_units_refused(tmp_path):
    content = "time,power\n0,950 W\n1,1.2 kW\n2,980 W\n3,Bad\n"
    assert read_one(tmp_path, content)[0]["power"][1] == [950, 1200, 980, None]
    with pytest.raises(InputError, match=r"line 3.*'1.2 bar' is not a number"):
        read_one(tmp_path, content.replace("kW", "bar"))


def test_words_with_digits_and_named_numbers_are_missing(tmp_path):
    cells = ["1.5", "[-11057] Not Enough Values", "Error 7", "-1.#IND", "-9.999E3", "2.5"]
    content = "time,x\n" + "".join(f"{n},{cell}\n" for n, cell in enumerate(cells))
    assert read_one(tmp_path, content, missing=["-9999"])[0]["x"][1] == [1.5, *[None] * 4, 2.5]
    assert "give --missing=-9999" in read_one(tmp_path, content)[1]


@pytest.mark.parametrize("second", ["Timestamp,flow,level", "Timestamp,a,b,c"])
def test_a_second_table_is_not_read_into_the_first(tmp_path, second):
    with pytest.raises(InputError, match="several tables: another header is on line 9"):
        read_one(tmp_path, f"Timestamp,temp,ph\n{WIDE}\n{second}\n{WIDE}")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_of_many_blocks_keeps_every_row_and_its_line_numbers(
    tmp_path, monkeypatch, ending, encoding
):
    monkeypatch.setattr("monitor.ingest.files.text._BLOCK_BYTES", 1000)
    monkeypatch.setattr("monitor.ingest.files.sources._SMALL_BYTES", 100)
    extras = {500: "\n", 900: "# a comment\n", 1300: "time;note;x\n", 1700: ";;\n"}
    notes = dict.fromkeys(range(0, 2000, 97), '"two\nlines; é"')
    body = "".join(f"{extras.get(n, '')}{n};{notes.get(n, '')};{n % 7}\n" for n in range(1999))

    def content(last):
        return f"time;note;x\n{body}1999;;{last}".replace("\n", ending).encode(encoding)

    found = read_one(tmp_path, content("0.5"))[0]
    assert found == {"x": (list(range(2000)), [n % 7 for n in range(1999)] + [0.5])}
    with pytest.raises(InputError, match=f"line {2001 + len(extras) + len(notes)}, column 3"):
        read_one(tmp_path, content("1..5"))
