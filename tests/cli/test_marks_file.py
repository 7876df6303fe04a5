"""`--marks`, on `score` and on `fit`."""

import json

import pytest

from monitor import Batch, InputError
from monitor.ingest.files.batch_tables import match_marks, read_marks
from tests.support.rig import batchmon


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("marks")
    for command in (
        "simulate -o good.csv",
        "simulate -o moved.csv --first 100 --batches 8 --fault-every 1 --fault level:temp:6",
        "simulate -o bad.csv --first 108 --batches 1 --fault-every 1 --fault noise:ph:3",
        "fit good.csv -o ref.json",
    ):
        assert batchmon(*command.split(), cwd=folder).returncode == 0
    rows = [f"B{number:04d},good" for number in range(100, 107)]
    (folder / "marks.csv").write_text("\n".join(["batch,mark", *rows, "B0108,bad", "B0007,bad"]))
    return folder


def test_score_applies_each_mark_after_its_verdict_and_ends_with_the_count(folder):
    command = "score moved.csv bad.csv --reference ref.json".split()
    unmarked = batchmon(*command, cwd=folder).stdout
    assert unmarked.count("the process has moved: 8 batches in a row since B0100") == 1
    done = batchmon(*command, "--marks", "marks.csv", cwd=folder)
    last = "1 of 7 good batches alarmed, and 1 of 1 bad batches were found."
    assert done.stdout.splitlines()[-1] == last
    assert "Not marked: 1 batches, of which 0 alarmed." in done.stdout
    assert "1 marks are of no batch here: B0007" in done.stderr
    done = batchmon(*command, "--marks", "marks.csv", "--json", cwd=folder)
    assert [json.loads(line)["status"] for line in done.stdout.splitlines()].count("alarm") == 2
    assert done.stderr.splitlines()[-1] == last


def test_fit_leaves_out_bad_batches_and_leads_with_what_matters(folder):
    said = batchmon(*"fit good.csv -o a.json --marks marks.csv".split(), cwd=folder).stdout
    batchmon(*"fit good.csv -o b.json --exclude B0007".split(), cwd=folder)
    assert (folder / "a.json").read_text() == (folder / "b.json").read_text()
    parts = "Learned from 59 good", "will alarm", "B0007 (marked bad)", "Ljung-Box"
    assert sorted(parts, key=said.index) == list(parts)


def test_marks_that_fit_no_batch_are_refused(folder):
    (folder / "other.csv").write_text("batch,mark\nX1,bad\n")
    done = batchmon(*"fit good.csv -o c.json --marks other.csv".split(), cwd=folder)
    assert (done.returncode, "such as 'B0001' on unit 'R1'" in done.stderr) == (2, True)


def matched(tmp_path, content, *batches):
    (tmp_path / "m.csv").write_bytes(content)
    made = [Batch.from_arrays(name, {"x": [1.0]}, unit=unit) for unit, name in batches]
    marked = match_marks(read_marks(tmp_path / "m.csv"), made)
    return [marked.is_good.get(batch.id) for batch in made], marked.notes


def test_a_table_may_come_from_a_spreadsheet_and_a_later_row_corrects(tmp_path):
    table = "Trial of June\r\n"
    table += (
        "Note;Mark;Batch;Unit\r\nx; Good ;7;R1\r\n;bad;8.0;\r\n;;9;R1\r\n;BAD;7;R2\r\n;good;7;R2"
    )
    batches = ("R1", "007"), ("R2", "007"), ("R3", "007"), ("R1", "8"), ("R2", "8"), ("R1", "9")
    found, (note,) = matched(tmp_path, table.encode("utf-16"), *batches)
    assert found == [True, True, None, False, False, None]
    assert "add a unit column" in note


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (b"", "no column named batch"),
        (b"batch,result\nB1,good\n", "no column named mark"),
        (b"batch,mark,mark\nB1,good,bad\n", "several columns named mark"),
        (b"batch,mark\nB1,ok\n", "line 2: 'ok' is no mark; write good or bad"),
        (b"batch,mark\n,good\n", "line 2: the mark has no batch"),
        (b"batch,mark\nB1,\n", "has no marks"),
    ],
)
def test_a_bad_table_is_refused_with_the_fix(tmp_path, content, error):
    with pytest.raises(InputError, match=error):
        matched(tmp_path, content)
