"""A table of marks, with the columns `batch`, `mark` and, if it is needed, `unit`."""

import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from monitor.batch import DEFAULT_UNIT, Batch, plain_name
from monitor.errors import InputError
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.sources.opening import sources_in

_FIX = "give it a header row with the columns batch and mark, and optionally unit"
_NAMED, _TOP_ROWS = 5, 20


class TableMark(NamedTuple):
    """With no unit, it is of the batches of that name on any."""

    unit: str | None
    batch: str
    is_good: bool


class Marked(NamedTuple):
    is_good: dict[str, bool]  # By a batch's `id`.
    notes: list[str]


def read_marks(path: Path) -> list[TableMark]:
    """A row with an empty mark is passed over."""
    rows = sources_in(path, FileOptions())[0].rows()
    # A title may stand above the header.
    top = ([plain_name(cell) for cell in cells] for _, cells in islice(rows, _TOP_ROWS))
    header = next((names for names in top if "batch" in names and len(names) > 1), [])
    for name in ("batch", "mark", "unit"):
        if header.count(name) > 1 or (name != "unit" and name not in header):
            how_many = "several columns" if name in header else "no column"
            raise InputError(f"the marks file {path} has {how_many} named {name}; {_FIX}")
    marks = []
    for line, cells in rows:
        row = {name: cell.strip() for name, cell in zip(header, cells, strict=False)}
        word = row.get("mark", "").casefold()
        if word not in ("good", "bad", ""):
            raise InputError(f"{path}, line {line}: {row['mark']!r} is no mark; write good or bad")
        if word and not row.get("batch"):
            raise InputError(f"{path}, line {line}: the mark has no batch; name one")
        if word:
            marks.append(TableMark(row.get("unit") or None, row["batch"], word == "good"))
    if not marks:
        raise InputError(f"the marks file {path} has no marks; write good or bad for some batches")
    return marks


def match_marks(marks: Sequence[TableMark], batches: Sequence[Batch]) -> Marked:
    """A later mark corrects an earlier one."""
    by_name: dict[str, list[Batch]] = {}
    for batch in batches:
        by_name.setdefault(_as_id(batch.name), []).append(batch)
    is_good, unmatched, shared = dict[str, bool](), [], []
    for mark in marks:
        named = by_name.get(_as_id(mark.batch), [])
        named = [batch for batch in named if batch.name == mark.batch] or named
        own = [b for b in named if mark.unit in (None, b.unit) or b.unit == DEFAULT_UNIT]
        is_good |= {batch.id: mark.is_good for batch in own}
        unmatched += [] if own else [mark.batch]
        shared += [mark.batch] if len(own) > 1 else []
    notes = []
    if unmatched:
        notes.append(
            f"{len(unmatched)} marks are of no batch here: {', '.join(unmatched[:_NAMED])}"
        )
    if shared:
        notes.append(
            f"{len(shared)} marks are each of several batches, such as {shared[0]}; "
            "if those are on different units, add a unit column"
        )
    return Marked(is_good, notes)


def _as_id(name: str) -> str:
    """A spreadsheet may turn 007 into 7, or 7 into 7.0."""
    number = re.fullmatch(r"0*(\d+)(\.0+)?", name)
    return number[1] if number else name
