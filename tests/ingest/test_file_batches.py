"""The ways in which batches are kept: by a list, a column, a sheet, a folder, or a file a tag."""

import pandas as pd
import pytest

from monitor import InputError
from producers.plant import Plant
from producers.replay import encode, readings_of
from tests.support.exports import BOTH, T0, at, read, rows, sensors_of, write

HISTORY = "time,temp\n" + rows(lambda n, s, temp, ph: f"{at(s)},{temp}", 30)
LIST = f"batch,start,end\n007,{at(20)},{at(90)}\n0,{at(90)},{at(200)}\n"


def spans(intake):
    return [(batch.name, batch.start - T0, batch.end - T0) for batch in intake.batches]


def table(offset=0, columns="temp,ph"):
    cells = lambda temp, ph: ",".join(str({"temp": temp}.get(c, ph)) for c in columns.split(","))  # noqa: E731
    return f"time,{columns}\n" + rows(lambda n, s, temp, ph: f"{at(offset + s)},{cells(temp, ph)}")


def tag(name, offset=0):
    return table(offset, name).replace(name, "Value")


@pytest.mark.parametrize(
    "listed",
    [
        LIST,
        f"Charge;Beginn;Ende;Kommentar\n007;{at(20, '%d.%m.%Y %X')};{at(90, '%d.%m.%Y %X')};ok\n"
        f"0;{at(90, '%d.%m.%Y %X')};{at(200, '%d.%m.%Y %X')};\n"
        f"8;{at(250, '%d.%m.%Y %X')};;running\n",
        f"Lot,Start Date,Start Time,End Date,End Time\n0,{at(90, '%F,%X')},{at(200, '%F,%X')}\n"
        f"007,{at(20, '%F,%X')},{at(90, '%F,%X')}\n",
        f"batch,date,from,to\n007,{at(20, '%F,%X')},{at(90, '%X')}\n"
        f"0,{at(90, '%F,%X')},{at(200, '%X')}\n",
        f"id,start,end\n007,{T0 + 20},{T0 + 90}\n0,{T0 + 90},{T0 + 200}\n",
    ],
)
def test_a_list_cuts_a_history(tmp_path, listed):
    write(tmp_path, {"history.csv": HISTORY, "list.csv": listed})
    intake = read(tmp_path, batch_list=tmp_path / "list.csv")
    assert spans(intake) == [("007", 20, 80), ("0", 90, 200)]
    assert [batch.doubts for batch in intake.batches] == [(), ()]


def test_a_list_is_found_beside_a_history_of_many_files_and_carries_settings_in(tmp_path):
    lines = HISTORY.replace("temp", "value").splitlines(keepends=True)
    files = {
        "a.csv": "time,tag,value\n" + f"{at(0)},setpoint,70\n{at(50)},Step,heat\n",
        "b.csv": "time,temp\n" + "".join(lines[1:16]),
        "c.csv": "time,temp\n" + "".join(lines[16:]),
        "list.csv": LIST + f"late,{at(210)},{at(900)}\nnone,{at(1000)},{at(1100)}\n",
    }
    intake = read(write(tmp_path, files), rule={"phase_tag": "Step"})
    assert spans(intake) == [("007", 20, 80), ("0", 90, 200), ("late", 210, 290)]
    first, second, last = intake.batches
    assert (first.carried["setpoint"], second.carried["setpoint"]) == (70, 70)
    assert (first.phases, [doubt.side for doubt in last.doubts]) == (((T0 + 50, "heat"),), ["end"])
    assert "1 listed batches have no readings: none" in " ".join(intake.notes)


@pytest.mark.parametrize(
    "history",
    [
        "time,R1.temp,R2.temp\n" + rows(lambda n, s, t, ph: f"{at(s)},1.5,2.5", 30),
        "time,unit,temp\n" + rows(lambda n, s, t, ph: f"{at(s)},R1,1.5\n{at(s)},R2,2.5", 30),
    ],
)
def test_a_list_gives_units_and_recipes(tmp_path, history):
    listed = f"batch,unit,recipe,start,end\nA,R1,x,{at(0)},{at(50)}\nB,R2,y,{at(30)},{at(60)}\n"
    found = read(write(tmp_path, {"history.csv": history, "list.csv": listed})).batches
    assert [
        (b.unit, b.name, b.recipe, {n: t.values.tolist() for n, t in b.sensors.items()})
        for b in found
    ] == [
        ("R1", "A", "x", {"temp": [1.5] * 6}),
        ("R2", "B", "y", {"temp": [2.5] * 4}),
    ]


def test_a_list_cuts_messages_as_their_own_ids_would(tmp_path):
    batches = [Plant(length=50).batch(number) for number in range(2)]
    lines = [encode(r)[1].replace(b"B000", b"X") for batch in batches for r in readings_of(batch)]
    listed = "batch,start,end\n" + "".join(f"{b.name},{b.start},{b.end}\n" for b in batches)
    write(tmp_path, {"m.jsonl": b"\n".join(lines), "list.csv": listed})
    found = read(tmp_path / "m.jsonl", batch_list=tmp_path / "list.csv").batches
    assert [(b.id, b.phases, sensors_of(b)) for b in found] == [
        (b.id, b.phases, sensors_of(b)) for b in batches
    ]


@pytest.mark.parametrize(
    ("listed", "error"),
    [
        (
            f"batch,start,end\nA,{at(0)},{at(90)}\nB,{at(50)},{at(99)}\n",
            "line 3: batch B starts before A ends",
        ),
        (f"batch,start,end\nA,{at(90)},{at(0)}\n", "line 2: batch A ends before it starts"),
        (
            f"batch,start,end\nA,{at(9000)},{at(9900)}\n",
            "has readings. It runs from 2026-03-17T16:29:40Z",
        ),
        (f"batch,start\nA,{at(0)}\n", "no column with the end"),
        (
            f"batch,start,end\nA,{at(0)},{at(9)}\nB,{at(20)},17 o'clock\n",
            "line 3, column 3.*not a time",
        ),
    ],
)
def test_a_bad_list_is_refused(tmp_path, listed, error):
    write(tmp_path, {"history.csv": HISTORY, "list.csv": listed})
    with pytest.raises(InputError, match=error):
        read(tmp_path / "history.csv", batch_list=tmp_path / "list.csv")


FOLDERS = {
    "a folder a batch": {
        "r1/log.csv": table(),
        "r2/log.csv": table(60),
        "r2/notes.txt": "Went well.",
    },
    "files by other names": {"r1/a.csv": table(), "r2/b.csv": table(60)},
    "a file a batch, by month": {"03/r1.csv": table(), "03/r2.csv": table(60)},
    "a folder of tags a batch": {f"r{n + 1}/{s}.csv": tag(s, 60 * n) for n in (0, 1) for s in BOTH},
    "a file a batch and tag": {f"r{n + 1}_{s}.csv": tag(s, 60 * n) for n in (0, 1) for s in BOTH},
    "online and offline": {f"r{n + 1}/{s[0]}.csv": table(60 * n, s) for n in (0, 1) for s in BOTH},
    "a logger's parts": {
        f"r{n + 1}/part{k}.csv": "".join(
            ["time,temp,ph\n", *table(60 * n).splitlines(True)[1 + 3 * k : 4 + 3 * k]]
        )
        for n in (0, 1)
        for k in (0, 1)
    },
    "a file a tag, with ids": {
        f"{s}.csv": "batch,"
        + (tag(s) + tag(s, 60).partition("\n")[2])
        .replace("\n2", "\nr1,2", 6)
        .replace("\n2", "\nr2,2")
        for s in BOTH
    },
}


@pytest.mark.parametrize("form", FOLDERS)
def test_folders_and_files_are_put_together(tmp_path, form):
    intake = read(write(tmp_path, FOLDERS[form]))
    assert spans(intake) == [("r1", 0, 50), ("r2", 60, 110)]
    assert sensors_of(intake.batches[0]) == BOTH


def test_one_file_of_a_folder_of_tags_may_hold_the_id(tmp_path):
    files = {
        "Lot.csv": f"time,value\n{at(0)},007\n{at(30)},008\n",
        "temp.csv": tag("temp"),
        "ph.csv": tag("ph"),
    }
    intake = read(write(tmp_path, files), rule={"by": "tag", "tag": "Lot"})
    assert spans(intake) == [("007", 0, 20), ("008", 30, 50)]
    assert list(intake.batches[0].sensors) == ["ph", "temp"]


@pytest.mark.parametrize("history", ["time,value\n0,1\n5,2\n", tag("temp")])
def test_batches_of_one_bare_column_are_not_taken_for_tags(tmp_path, history):
    found = read(write(tmp_path, {"run1.csv": history, "run2.csv": history})).batches
    assert [(b.name, min(b.sensors).lower()) for b in found] == [
        ("run1", "value"),
        ("run2", "value"),
    ]


def workbook(path, sheets):
    with pd.ExcelWriter(path) as book:
        for name, text in sheets.items():
            cells = pd.DataFrame([line.split(",") for line in text.splitlines()])
            cells.to_excel(book, sheet_name=name, header=False, index=False)
    return path


def test_a_workbook_has_a_sheet_a_batch_or_a_sheet_of_them_or_is_one(tmp_path):
    about = {"Read me": "About\nFor the review", "Summary": "what,amount\nyield,91\nbatches,2"}
    path = workbook(tmp_path / "a.xlsx", about | {"L1": table(), "L2": table(60), "L3": table(120)})
    assert spans(read(path)) == [("L1", 0, 50), ("L2", 60, 110), ("L3", 120, 170)]
    assert [batch.name for batch in read(path, sheet=["L1", "L3"]).batches] == ["L1", "L3"]
    path = workbook(tmp_path / "b.xlsx", {"Data": HISTORY, "Batches": LIST})
    assert spans(read(path)) == [("007", 20, 80), ("0", 90, 200)]
    path = workbook(tmp_path / "c.xlsx", {"Online": table(0, "temp"), "Lab": table(0, "ph")})
    assert [(b.name, sensors_of(b)) for b in read(path, layout="file").batches] == [("c", BOTH)]


@pytest.mark.parametrize(
    ("ids", "found"),
    [
        ("x x 1 1 1 y 1 1 x x 2 2 2", [("1", 6), ("2", 3)]),
        ("1 1 1 IDLE IDLE 2 2 2", [("1", 3), ("2", 3)]),
        ("0 0 7 7 7 0 0 8 8 8", [("7", 3), ("8", 3)]),
        ("7 7 7 _ _ 8 8 8 _ 8 8 8", [("7", 3), ("8", 7)]),
        ("7.0 7.0 7.0 nan 8.0 8.0 8.0", [("7", 3), ("8", 3)]),
        ("0 0 0 1 1 1 golden golden golden", [("0", 3), ("1", 3), ("golden", 3)]),
        ("1.0 1.0 1.1 1.1 1.10 1.10", [("1.0", 2), ("1.1", 2), ("1.10", 2)]),
    ],
)
def test_only_real_ids_are_batches(tmp_path, ids, found):
    lines = [f"{name.strip('_')},{at(10 * n)},1.5" for n, name in enumerate(ids.split())]
    path = write(tmp_path, {"f.csv": "\n".join(["batch,time,x", *lines])}) / "f.csv"
    assert [(b.name, b.sensors["x"].times.size) for b in read(path).batches] == found
