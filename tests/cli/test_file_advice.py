"""Every flag that an error suggests works on that file, and `inspect` says how it was read."""

import ast
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from monitor import InputError
from monitor.cli.app import app
from tests.support.exports import at, rows, write

WIDE = "batch,time,x\n"
# The files, the flags given at first, and values for those that the error names with none.
DOUBTS = {
    "date order": (WIDE + "A,01/02/2026 10:00,1\n",),
    "decimal mark": ("batch;x\nA;1.234\nA;12\n",),
    "Excel or seconds": (WIDE + "A,46000,1\nA,46000.25,2\nA,46000.5,1\n",),
    "days or seconds": (WIDE + rows(lambda n, s, t, ph: f"A,{0.25 + s / 86400:.10f},{t}"),),
    "hours or minutes": (WIDE + rows(lambda n, s, t, ph: f"A,{n}:00,{t}"),),
    "absurd dates": (WIDE + rows(lambda n, s, t, ph: f"A,{4e8 + s:.0f},{t}"),),
    "an unknown form": (
        WIDE + rows(lambda n, s, t, ph: f"A,{at(s, '%j-%Y %Hh%M %S')},{t}"),
        "",
        {"--time-format": "%j-%Y %Hh%M %S"},
    ),
    "an unknown zone": (WIDE + rows(lambda n, s, t, ph: f"A,{at(s)} QQT,{t}"),),
    "daylight saving": (
        WIDE + "".join(f"A,2026-03-29 {t},1\n" for t in ("01:58", "01:59", "03:00", "03:01")),
    ),
    "a skipped hour": (WIDE + "A,2026-03-29 02:30,1\n", "--timezone Europe/Berlin"),
    "two times": (
        "batch,time,sampled,x\n" + rows(lambda n, s, t, ph: f"A,{at(s)},{at(9 * s)},{t}"),
    ),
    "repeated times": (WIDE + rows(lambda n, s, t, ph: f"A,{at(s)},{t}\nA,{at(s)},{ph}"),),
    "an id twice from zero": (WIDE + rows(lambda n, s, t, ph: f"A,{n % 3},{t}"),),
    "quality": (
        "batch,time,tag,value,quality\n" + rows(lambda n, s, t, ph: f"A,{s},x,{t},{'GHG'[n % 3]}"),
    ),
    "a broken number": (WIDE[:-1] + ",y\nA,1,1,1\nA,2,about 20,5\n",),
    "a broken number, long": ("batch,tag,value\nA,x 1,1\nA,x 1,1..2\nA,y,1\n",),
    "a broken number, in rows": ("1,2,3\n1,4,5..6\n", "--layout rows"),
    "a name twice": ("batch,x,x,y,z\nA,1,2,3,4\n",),
    "an empty unit": ("batch,unit,x\nA,R1,1\nA,,2\n",),
    "an id on change": ("Lot No,time,x\nA,1,1\n,2,2\n,3,1\nB,4,1\n,5,2\n",),
    "no batch column": ("Order,time,x\n" + rows(lambda n, s, t, ph: f"O{n // 3},{at(s)},{t}"),),
    "no batch at all": ("time,x\n" + rows(lambda n, s, t, ph: f"{at(s)},{t}"),),
    "an id as a tag": ("time,tag,value\n0,LotNo,7\n" + rows(lambda n, s, t, ph: f"{s},x,{t}"),),
    "a numbered batch": ("Wafer,time,x\n" + rows(lambda n, s, t, ph: f"{n // 3},{n % 3},{t}"),),
    "no header": ("1,2,3\n4,5,6\n",),
    "a label": ("1,2,3\n4,5,6\n", "--layout rows --label 7"),
    "a label without rows": ("1,2,3\n4,5,6\n", "--label 1"),
    "long without names": (
        "batch,a,b\nA,x,1\nA,x,2\n",
        "--layout long",
        {"--sensor-column": "a", "--value-column": "b"},
    ),
    "two encodings": ("batch,é\n".encode() + b"\xe9,1\n",),
    "the wrong encoding": (b"batch,\xe9\nA,1\n", "--encoding utf-8"),
    "tags or batches": (
        {f"TT10{k}.csv": "time,value\n" + rows(lambda n, s, t, ph: f"{at(s)},{t}") for k in (1, 2)},
    ),
}
# Each works on a history that has what the flag needs, in tests/ingest.
NEEDS_MORE = ("--batch-list", "--unit-column")
TOGETHER = ("--batch-tag", "--value-column")  # With the flag before it.
runner = CliRunner()


def score(path, reference, flags):
    return runner.invoke(app, ["score", str(path), "--reference", str(reference), *flags])


def suggestions(error, values):
    found = []
    for flag, quoted in re.findall(
        r"(--[a-z-]+)(?:[ =]('[^']*'|(?!or |and |if )[^\s,;]+))?", error
    ):
        words = [flag, values.get(flag) or shlex.split(quoted or "''")[0]]
        if flag in TOGETHER:
            found[-1] += words
        elif flag not in NEEDS_MORE:
            found.append(words)
    return found


@pytest.mark.parametrize("doubt", DOUBTS)
def test_each_flag_that_an_error_suggests_works(tmp_path, reference_file, doubt):
    content, first, values = (*DOUBTS[doubt], "", {})[:3]
    path = (
        write(tmp_path, content)
        if isinstance(content, dict)
        else write(tmp_path, {"f.csv": content}) / "f.csv"
    )
    error = score(path, reference_file, first.split()).exception
    assert isinstance(error, InputError)
    fixes = suggestions(str(error), values or {})
    assert fixes
    for fix in fixes:
        done = score(path, reference_file, [*first.split(), *fix])
        assert done.exit_code == 0, (str(error), fix, done.exception)


def test_no_error_suggests_a_flag_that_is_not_tried(tmp_path, reference_file):
    source = Path(__file__).parents[2] / "monitor" / "ingest"
    files = [file for folder in ("files", "frames") for file in (source / folder).rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text())))
    raises = [ast.unparse(node) for node in nodes if isinstance(node, ast.Raise)]
    named = {flag for statement in raises for flag in re.findall(r"--[a-z][a-z-]+", statement)}
    for file in files:
        named |= {f"--{name}" for name in re.findall(r"flag\(\s*[\"']([a-z-]+)", file.read_text())}
    tried = set(NEEDS_MORE)
    for number, (content, *first) in enumerate(DOUBTS.values()):
        own = content if isinstance(content, dict) else {"f.csv": content}
        folder = write(tmp_path / str(number), own)
        done = score(
            folder if len(own) > 1 else folder / "f.csv",
            reference_file,
            (first or [""])[0].split(),
        )
        tried |= set(re.findall(r"--[a-z][a-z-]+", str(done.exception)))
    assert len(named) > 12
    assert named <= tried


def test_inspect_gives_each_columns_role_and_needs_no_batch_column(tmp_path):
    content = "No,Stamp,Point,Reading,Q\n" + rows(
        lambda n, s, t, ph: f"{n + 1},{at(n // 2)},P{n % 2},{t},Good"
    )
    done = runner.invoke(app, ["inspect", str(write(tmp_path, {"f.csv": content}) / "f.csv")])
    assert done.exit_code == 0, done.exception
    for line in (
        "No +left out +it counts the rows",
        "Stamp +time +it holds dates",
        "Point +series +rows with the same time differ",
        "Reading +value",
        "Q +quality +it holds quality codes",
        "P1 +1 +3 +0 +1 s",
    ):
        assert re.search(line, done.stdout), line
    assert "shown as one batch" in done.stderr


def test_a_counter_that_a_reference_has_learned_stays_a_sensor(tmp_path):
    lines = [f"B{b},{n},{n + 1},{(n * 7 + b * 3) % 11}" for b in range(12) for n in range(30)]
    path = write(tmp_path, {"f.csv": "\n".join(["batch,time,Sample,x", *lines])}) / "f.csv"
    reference = tmp_path / "r.json"
    assert (
        runner.invoke(app, ["fit", str(path), "-o", str(reference), "--keep", "Sample"]).exit_code
        == 0
    )
    assert "Read 12 batches, 2 sensors" in score(path, reference, []).stderr
