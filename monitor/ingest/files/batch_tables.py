"""Tables about batches: a list of their starts and ends, and marks."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from monitor.core.batch import DEFAULT_UNIT, Batch, Floats, Mask, plain_name
from monitor.core.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells import Moments, is_empty, tidy
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.header import Header, cell_at, is_data
from monitor.ingest.files.sources import sources_in
from monitor.ingest.files.table import Column, Table
from monitor.ingest.files.times import DAY, Timing, is_timed, not_a_time
from monitor.ingest.frames.batch_list import BatchList, Listed

# A table of batches with their starts and ends, as a batch list.


_ENDS = {
    "start": re.compile(r"^(start|begin|anfang|d[eé]but|ini[czt]|from$|von$)"),
    "end": re.compile(r"^(end|stop|finish|complet|fine?$|to$|bis$|until$)"),
}
_LISTED_ONCE = 0.6  # The least share of its rows with an id of their own.
_LIST_FIX = "give it the columns batch, start and end, and optionally unit and recipe"


def is_batch_list(header: Header) -> bool:
    """Whether a table that was found among others is one: it has both ends, and no other time."""
    starts, ends = (
        [place for place, name in enumerate(header.names) if _names_end(name, end)] for end in _ENDS
    )
    roles = [hints.usual_role(name) for name in header.names]
    if not (starts and ends and "batch" in roles) or "time" in roles:
        return False
    labels = [place for place, role in enumerate(roles) if role in ("batch", "unit")]
    ids = {tuple(cell_at(cells, place) for place in labels) for _, cells in header.sample}
    has_start = all(is_data(cell_at(header.sample[0][1], place)) for place in starts)
    return has_start and len(ids) > _LISTED_ONCE * len(header.sample)


def batch_list_in(table: Table) -> BatchList:
    (start, has_start), (end, has_end) = (_times_at(table, end) for end in _ENDS)
    is_whole = has_start & has_end
    written = table.written(np.arange(table.size))
    ids, units, recipes = (
        [tidy(cell) for cell in written[column.place].to_pylist()] if column else [""] * table.size
        for column in (_id_column(table), _named(table, "unit"), _named(table, "recipe"))
    )
    batches = {}
    for row in np.flatnonzero(is_whole).tolist():
        line = table.line_of(row)
        if not ids[row] or end[row] < start[row]:
            problem = (
                f"batch {ids[row]} ends before it starts" if ids[row] else "the batch is empty"
            )
            raise InputError(f"{table.source.name}, line {line}: {problem}; mend it")
        facts = (
            float(start[row]),
            float(end[row]),
            ids[row],
            units[row] or None,
            recipes[row] or None,
        )
        batches[facts] = Listed(*facts, line)
    if unfinished := [ids[row] for row in np.flatnonzero(~is_whole).tolist() if ids[row]]:
        table.notes.append(f"left out, with no start or no end: {', '.join(unfinished[:5])}")
    if not batches:
        raise InputError(f"{table.source.name} has no batch with a start and an end; {_LIST_FIX}")
    return BatchList(table.source.name, list(batches.values()))


def _names_end(name: str, end: str) -> bool:
    return any(map(_ENDS[end].search, hints.words_of(name)))


def _named(table: Table, role: str) -> Column | None:
    return next((c for c in table.columns if hints.usual_role(c.name) == role), None)


def _id_column(table: Table) -> Column:
    """By its name, or else the first that holds no times."""
    others = [
        column
        for column in table.columns
        if not isinstance(column.cells, Moments)
        and column.name
        and not any(_names_end(column.name, end) for end in _ENDS)
        and hints.usual_role(column.name) not in ("unit", "recipe")
    ]
    hinted = [c for c in others if re.search(r"(?i)batch|lot|charge|run", c.name)]
    if not (column := _named(table, "batch") or next(iter(hinted or others), None)):
        raise InputError(f"the batch list {table.source.name} has no column of ids; {_LIST_FIX}")
    if not _named(table, "batch"):
        table.notes.append(f"{column.name} is taken as the batch's id")
    return column


def _times_at(table: Table, end: str) -> tuple[Floats, Mask]:
    """Seconds, and whether each row has any."""
    column = _time_column(table, end)
    has_time = is_timed(column)
    is_blank = is_empty(table.written(np.arange(table.size))[column.place])
    for row in np.flatnonzero(~has_time & ~is_blank).tolist():
        if re.search(r"\d", table.text_at(row, column)):  # A word such as `running` is no fault.
            raise not_a_time(table, row, column)
    if not has_time.any():
        return np.zeros(table.size), has_time
    times = Timing(table, column, []).seconds(has_time)
    if end == "end" and _shares_date(table):  # It may have run through midnight.
        times += DAY * (times < _times_at(table, "start")[0])
    return times, has_time


def _time_column(table: Table, end: str) -> Column:
    written = {c: c.cells for c in table.columns if isinstance(c.cells, Moments)}
    named = [column for column in table.columns if _names_end(column.name, end)]
    if not named and len(written) == 2:
        named = [list(written)[end == "end"]]
    if not named:
        raise InputError(
            f"the batch list {table.source.name} has no column with the {end}; {_LIST_FIX}"
        )
    clock = next((c for c in named if c in written and not written[c].is_dated), None)
    day = next((c for c in [*named, *written] if c in written and written[c].is_dated), None)
    if clock and day:
        traits = written[clock].seen | written[day].seen
        return replace(clock, cells=replace(written[clock], dates=written[day].dates, seen=traits))
    return next((column for column in named if column in written), named[0])


def _shares_date(table: Table) -> bool:
    dated = [c for c in table.columns if isinstance(c.cells, Moments) and c.cells.is_dated]
    return len(dated) == 1 and not _names_end(dated[0].name, "end")


# A table of marks, with the columns `batch`, `mark` and, if it is needed, `unit`.


_MARKS_FIX = "give it a header row with the columns batch and mark, and optionally unit"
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
            raise InputError(f"the marks file {path} has {how_many} named {name}; {_MARKS_FIX}")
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
        matching = [b for b in named if mark.unit in (None, b.unit) or b.unit == DEFAULT_UNIT]
        is_good |= {batch.id: mark.is_good for batch in matching}
        unmatched += [] if matching else [mark.batch]
        shared += [mark.batch] if len(matching) > 1 else []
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
