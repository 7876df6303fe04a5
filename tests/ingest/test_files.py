import gzip
import json
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor import InputError
from monitor.assembly.rules import BatchRule, Rules
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.reader import read_files
from producers.plant import Plant
from producers.replay import encode, readings_of
from tests.support.needs import data

START = datetime(2026, 3, 13, 11, 59, tzinfo=UTC)
ROWS = [
    (batch, START + timedelta(seconds=600 * n + 30 * i), -4.340278e-04 * (i + 1), 1234.5 + n + i)
    for n, batch in enumerate(["007", "7"])
    for i in range(6)
]


def text(header="batch,time,température,flow", sep=",", time=datetime.isoformat, number=repr):
    lines = [sep.join([b, time(t), number(x), number(y)]) for b, t, x, y in ROWS]
    return "\n".join([header.replace(",", sep), *lines]) + "\n"


def comma(x):
    return f"{x:.9E}".replace(".", ",")


def read(path, content=None, rule=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_files([path], FileOptions(**options), Rules(batches=BatchRule(**(rule or {}))))


def assert_clean(intake):
    assert [batch.name for batch in intake.batches] == ["007", "7"]
    for batch in intake.batches:
        rows = [row for row in ROWS if row[0] == batch.name]
        assert list(batch.sensors) == ["flow", "température"]
        for sensor, column in (("température", 2), ("flow", 3)):
            assert batch.sensors[sensor].times.tolist() == [row[1].timestamp() for row in rows]
            np.testing.assert_allclose(
                batch.sensors[sensor].values, [r[column] for r in rows], 1e-9
            )


LONG = "".join(
    f'"{s}";"{t:%d.%m.%Y %H:%M:%S}";{comma(v)};1;{b}\n'
    for b, t, *xy in ROWS
    for s, v in zip(["température", "flow"], xy, strict=True)
)
SAME = {
    "clean": text(),
    "mark": text().encode("utf-8-sig"),
    "utf-16": text(sep="\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "windows": text().replace("\n", "\r\n").encode("cp1252"),
    "old mac": text().replace("\n", "\r"),
    "gzip": gzip.compress(text().encode()),
    "decimal commas": "sep=;\n" + text(sep=";", number=comma),
    "quoted, with thousands": text(number=lambda x: f'"{x:,.12f}"'),
    "title and empty rows": "Batch report,,,\n# by lot\nBatch,007\n\n"
    + text().replace("\n7,", "\n,,,\n7,")
    + "End\n",
    "units row": text("batch,time,température,flow\n,,°C,l/min"),
    "synonyms": text(" Batch ID , TIMESTAMP ,température,flow"),
    "joined exports": text().replace("\n7,", "\nbatch,time,température,flow\n7,", 1),
    "newest first": "\n".join([text().splitlines()[0], *text().splitlines()[:0:-1]]),
    "unnamed times": ",lot,température,flow\n"
    + "".join(f"{t},{b},{x},{y}\n" for b, t, x, y in ROWS),
    "date and time apart": text(
        "batch,date,time,température,flow", time="{:%d.%m.%Y,%H:%M:%S}".format
    ),
    "day first": text(time="{:%d/%m/%Y %H:%M:%S}".format),
    "month first": text(time="{:%m/%d/%y %I:%M:%S %p}".format),
    "month by name": text(time="{:%d-%b-%y %H:%M:%S}".format),
    "offset": text(time=lambda t: t.astimezone(ZoneInfo("Asia/Kolkata")).isoformat()),
    "excel serial": text(time=lambda t: f"{t.timestamp() / 86400 + 25569:.10f}"),
    "epoch ms": text(time=lambda t: f"{t.timestamp() * 1000:.0f}"),
    "wincc": '"VarName";"TimeString";"VarValue";"Validity";"Lot"\n'
    + LONG
    + '"$RT_OFF$";"13.03.2026 13:00:00";0;2;\n"$RT_COUNT$";25;\n',
    "json lines": "".join(
        json.dumps({"lot": b, "time": str(t), "température": x, "flow": y}) + "\n"
        for b, t, x, y in ROWS
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_read_as_the_clean_file(tmp_path, form):
    assert_clean(read(tmp_path / "file.csv", SAME[form]))


def test_excel_parquet_and_a_folder(tmp_path):
    frame = pd.DataFrame(ROWS, columns=["batch", "time", "température", "flow"])
    frame.to_parquet(tmp_path / "file.parquet")
    frame["time"] = frame["time"].dt.tz_localize(None)
    frame.to_excel(tmp_path / "file.xlsx", startrow=2)
    (tmp_path / "folder").mkdir()
    for name, rows in frame.groupby("batch"):
        rows.drop(columns="batch").to_csv(tmp_path / "folder" / f"{name}.csv", index=False)
    for name in ("file.parquet", "file.xlsx", "folder"):
        assert_clean(read(tmp_path / name))


def test_columns_can_be_named(tmp_path):
    content = text("order,when,température,flow")
    assert_clean(read(tmp_path / "f.csv", content, batch_column="Order", time_column="when"))


def test_historian_words_are_counted_as_missing(tmp_path):
    words = ["Bad", "I/O Timeout", "Scan Timeout", "Inp OutRange", "#DIV/0!", "-9999"]
    content = "batch,x,note\n" + "".join(f"A,{word},op 7\nA,1.5,\n" for word in words)
    intake = read(tmp_path / "f.csv", content, missing=["-9999"])
    assert np.isnan(intake.batches[0].sensors["x"].values).tolist() == [True, False] * 6
    assert "hold no numbers: note" in intake.notes[0]
    assert "6 readings count as missing" in intake.notes[1]


@pytest.mark.parametrize("start", ["2026-10-24T23:30Z", "2026-10-25T01:10Z", "2026-03-29T00:30Z"])
def test_daylight_saving_in_mid_batch(tmp_path, start):
    moments = [datetime.fromisoformat(start) + timedelta(minutes=10 * i) for i in range(20)]
    local = (moment.astimezone(ZoneInfo("Europe/Berlin")) for moment in moments)
    content = "batch,time,x\n" + "".join(f"A,{moment:%Y-%m-%d %H:%M},1\n" for moment in local)
    (batch,) = read(tmp_path / "f.csv", content, timezone="Europe/Berlin").batches
    assert batch.sensors["x"].times.tolist() == [moment.timestamp() for moment in moments]
    if "01:10" not in start:
        with pytest.raises(InputError, match="--timezone"):
            read(tmp_path / "f.csv")


@pytest.mark.parametrize(
    ("header", "cells", "seconds"),
    [
        ("Time", ["0", "1.5"], [0, 1.5]),
        ("Time (min)", ["0", "1.5"], [0, 90]),
        ("time", ["23:59:30", "00:00:30"], [86370, 86430]),
    ],
)
def test_elapsed_times(tmp_path, header, cells, seconds):
    content = f"batch,{header},x\n" + "".join(f"A,{cell},1\n" for cell in cells)
    assert read(tmp_path / "f.csv", content).batches[0].sensors["x"].times.tolist() == seconds


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "batch,time,x\nA,01/02/2026 10:00,1\n",
            r"line 2, column 2 \(time\).*--time-format day-first",
        ),
        ("batch;x\nA;1.234\nA;12\n", r"line 2, column 2 \(x\).*--decimal"),
        (
            "batch;x\nA;1,5\nA;2,5\n\nA;1.5\n",
            r"f.csv, line 5, column 2 \(x\): '1.5' is not a number",
        ),
        ("batch,x\nA,1\nA,1\nA,2,5\n", "line 4, column 3"),
        ("batch,time,x\nA,1,1\nA,soon,2\n", "line 3, column 2.*not a time"),
        ("batch,time,x\nA,2026-02-30 10:00,1\n", "not a time"),
        ("batch,x\nA,1\n,2\n", "line 3, column 1.*--batch-by tag"),
        ("batch,x,x\nA,1,2\n", "column 3.*rename"),
        ("batch,x\nA,1\nA,\uff12\n", "line 3, column 2.*not a number"),
        ("batch,é\n".encode() + b"\xe9,1\n", "mixes UTF-8"),
        ("x,y\n1,2\n", "no batch column.*--layout file"),
        ("1,2,3\n4,5,6\n", "--layout rows"),
        ("batch,x\n", "no readings"),
        ("", "empty"),
        (b"\x89PNG\0\1\2\3\4", "not text"),
        (b"PK\x03\x04junk", "as Excel"),
        (gzip.compress(b"batch,x\n" * 99, mtime=0)[:-9], "cannot read"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubt_or_a_fault_stops_with_its_place_and_fix(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path / "f.csv", content)


def test_the_id_as_a_tag_that_is_written_on_change(tmp_path):
    tags = {2: "Lot,007", 5: "Lot,IDLE", 7: "Lot,008", 3: "Step,b", 0: "Step,a"}
    lines = [f"{t},x,{t}\n" + (f"{t},{tags[t]}\n" if t in tags else "") for t in range(10)]
    rule = {"by": "tag", "tag": "lot", "phase_tag": "step"}
    intake = read(tmp_path / "f.csv", "time,tag,value\n" + "".join(lines), rule)
    found = [(b.name, b.sensors["x"].values.tolist(), b.phases) for b in intake.batches]
    assert found == [("007", [2, 3, 4], ((2, "a"), (3, "b"))), ("008", [7, 8, 9], ((7, "b"),))]


@pytest.mark.parametrize(
    ("rule", "names"),
    [
        ({"by": "flag", "tag": "on"}, ["t0", "t6"]),
        ({"by": "window", "window": 4}, ["t0", "t4", "t8"]),
    ],
)
def test_flags_and_windows_in_a_wide_file(tmp_path, rule, names):
    content = "time,on,x\n" + "".join(f"{t},{t % 6 < 4},1.5\n" for t in range(10))
    assert [batch.name for batch in read(tmp_path / "f.csv", content, rule).batches] == names


def test_an_id_used_again_is_another_batch(tmp_path):
    content = "batch,time,x\n" + "".join(f"{'ABA'[t // 10]},{t},1\n" for t in range(30))
    assert [(b.name, b.start) for b in read(tmp_path / "f.csv", content).batches] == [
        ("A", 0),
        ("B", 10),
        ("A", 20),
    ]


@pytest.mark.parametrize(
    ("ids", "rule", "lengths"),
    [
        ("A" * 10 + "B" * 2 + "A" * 10, None, [10, 2, 10]),
        ("AABBAA", None, [2, 2, 2]),
        ("AAAAAABBBBBB" * 3, None, [6] * 6),
        ("AAAAAAAA--AAAAAAAA-", {"by": "tag", "tag": "batch"}, [8, 8]),
    ],
)
def test_a_table_and_its_messages_agree_on_a_reused_id(tmp_path, ids, rule, lengths):
    rows = [(name, 100.0 * time) for time, name in enumerate(ids)]
    table = "batch,time,x\n" + "".join(f"{name},{time},1\n" for name, time in reversed(rows))
    messages = [
        {"time": time, "values": {"x": 1, "batch": name}}
        if rule
        else {"time": time, "values": {"x": 1}, "batch": name}
        for name, time in rows
    ]
    lines = "".join(json.dumps({"unit": "default", **message}) + "\n" for message in messages)
    from_table = sorted(read(tmp_path / "f.csv", table, rule).batches, key=lambda b: b.start)
    from_messages = read(tmp_path / "f.jsonl", lines, rule).batches
    assert [batch.id for batch in from_table] == [batch.id for batch in from_messages]
    assert [batch.sensors["x"].times.size for batch in from_table] == lengths


@pytest.mark.parametrize(
    "rows",
    [
        [(name, time) for time in range(10) for name in "AB"],
        [(name, time + (name == "B") / 2) for time in range(10) for name in "AB"],
        [(name, time) for time, name in enumerate("A" * 9 + "BA" + "B" * 9)],
    ],
    ids=["each from zero", "side by side", "crossing at the change-over"],
)
def test_batches_that_overlap_in_a_table_stay_whole(tmp_path, rows):
    content = "batch,time,x\n" + "".join(f"{name},{time},1\n" for name, time in rows)
    batches = read(tmp_path / "f.csv", content).batches
    assert [(b.name, b.sensors["x"].times.size) for b in batches] == [("A", 10), ("B", 10)]


def test_a_batch_that_runs_on_in_the_next_file_is_one(tmp_path):
    for name, times, sensor in (("a", range(5), "Temp"), ("b", range(5, 9), "TEMP")):
        (tmp_path / f"{name}.csv").write_text(
            f"batch,time,{sensor}\n" + "".join(f"A,{t},1\n" for t in times)
        )
    (batch,) = read(tmp_path).batches
    assert batch.sensors["Temp"].times.tolist() == list(range(9))


def test_names_that_look_alike(tmp_path):
    content = "batch,sensor,value\nA,é,1\nA,e\u0301,2\nA,T,3\nA,t,4\nA,T1_1,5\nA,T11,6\n"
    intake = read(tmp_path / "f.csv", content)
    assert intake.batches[0].sensors["é"].values.tolist() == [1, 2]
    assert intake.notes == ["T and t are taken as different sensors"]


def test_a_file_of_messages(tmp_path):
    batch = Plant().batch(0)
    lines = b"\n".join(encode(reading)[1] for reading in readings_of(batch))
    (found,) = read(tmp_path / "f.jsonl", lines).batches
    assert (found.id, found.phases) == (batch.id, batch.phases)


@pytest.mark.parametrize("form", ["[{0}, {0}]", "[\n  {0},\n  {0}\n]", "// exported\n{0}\n{0}"])
def test_json_that_is_not_one_object_a_line_is_told_so(tmp_path, form):
    content = form.format(json.dumps({"batch": "A", "temp": 1}))
    with pytest.raises(InputError, match=r"line 1: .*give one JSON object a line"):
        read(tmp_path / "f.JSON", content)


def test_a_table_is_read_whatever_its_name(tmp_path):
    assert_clean(read(tmp_path / "f.json", text()))


def test_the_public_files_as_they_are():
    etch = read(data("etch_normal.csv"), phase_column="Step Number").batches
    assert (len(etch), len(etch[0].sensors), [name for _, name in etch[0].phases]) == (
        108,
        19,
        ["4", "5"],
    )
    nylon = read(data("nylon.csv")).batches
    assert (len(nylon), len(nylon[0].sensors), nylon[0].ordinal) == (57, 10, True)
    wafer = read(data("Wafer_TRAIN.tsv"), layout="rows", label="1").batches
    assert (len(wafer), wafer[0].sensors["value"].values.size) == (903, 152)


def test_a_plcs_padding_is_trimmed_in_a_table(tmp_path):
    content = (
        text().replace("\n007,", "\n007" + "\0" * 29 + ",").replace("\n7,", "\n7" + "\0" * 31 + ",")
    )
    assert_clean(read(tmp_path / "f.csv", content))


def test_a_table_carries_values_into_a_batch_and_knows_where_the_export_cut_one(tmp_path):
    lines = ["0,Lot,A", "0,Valve,5", "12,Lot,", "14,Valve,7", "30,Lot,B"]
    lines += [f"{time},x,1" for time in range(40)]
    rule = {"by": "tag", "tag": "lot"}
    first, second = read(tmp_path / "f.csv", "time,tag,value\n" + "\n".join(lines), rule).batches
    assert second.carried["Valve"] == 7
    assert [[doubt.side for doubt in batch.doubts] for batch in (first, second)] == [
        ["start"],
        ["end"],
    ]


CELLS = ["", "0", "1", "7.5", "1,5", "A", "Bad", "5 °C", "1e999", "0:30", "2026-03-17", "time"]
CELLS += ["17.03.2026 10:00:00", "2026-03-17T10:00:01Z", "00.00.0000", "1773755980", "Total", '"']
NAMES = ["", "batch", "time", "date", "tag", "value", "unit", "quality", "x", "id", "ms", "start"]


@given(st.data())
@settings(max_examples=300)
def test_any_table_is_read_or_refused_with_a_reason(tmp_path, data):
    names = data.draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=5))
    pools = [data.draw(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3)) for _ in names]
    body = data.draw(st.lists(st.tuples(*map(st.sampled_from, pools)), max_size=8))
    content = "\n".join(";".join(cells) for cells in [names, *body])
    with suppress(InputError), warnings.catch_warnings(action="error"):
        for batch in read(tmp_path / "f.csv", content, layout="file").batches:
            assert all((np.diff(own.times) > 0).all() for own in batch.sensors.values())
            assert all(np.isfinite(own.times).all() for own in batch.sensors.values())
