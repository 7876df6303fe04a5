"""A table's header, with a name of its own for each column."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import is_time
from monitor.ingest.files.header_rows import HeadRows
from monitor.ingest.files.looks import cell_at
from monitor.ingest.files.sources.source import Row, Source

# The rows in which a header is sought. Of a wide table, fewer are taken.
_HEAD_ROWS, _FEWEST_ROWS, _HEAD_CELLS = 400, 110, 4000


class NoReadings(InputError):
    """A file or sheet is no table, or has only a header."""


def only_a_header(source: Source) -> NoReadings:
    return NoReadings(f"{source.name} has a header but no readings; export them again")


@dataclass(frozen=True)
class Header:
    """`anchor` is a column that has a number or a time in most rows of the body."""

    line: int  # Of the names.
    rows: list[Row]  # That one, and those below it that are no readings.
    names: list[str]
    anchor: int
    sample: list[Row]  # The body's first rows.
    notes: list[str]

    def below(self, column: int) -> tuple[str, ...]:
        return tuple(cell for _, cells in self.rows[1:] if (cell := cell_at(cells, column)))

    @property
    def has_times(self) -> bool:
        cells = (cell for _, own in self.sample[:3] for cell in own)
        return any(map(hints.suggests_time, self.names)) or any(map(is_time, cells))


def head_of(source: Source) -> list[Row]:
    head, cells = [], 0
    for row in source.rows():
        head.append(row)
        cells += len(row[1])
        if len(head) >= _HEAD_ROWS or (len(head) >= _FEWEST_ROWS and cells > _HEAD_CELLS):
            break
    if not head:
        raise NoReadings(f"{source.name} is empty; give a file with readings")
    return head


def find_header(source: Source, head: list[Row], given_names: Collection[str]) -> Header:
    """`given_names` are those that the user expects among the columns."""
    rows = HeadRows(head, {hints.key_of(name) for name in given_names})
    at = 0 if source.is_typed else rows.row_of_names()
    if at is None:
        raise NoReadings(
            f"{source.name}, line {head[0][0]}: found no header row; add one, or give "
            "--layout rows for a label and then one batch a row"
        )
    stop = at + 1 if source.is_typed else rows.end_of_header(at)
    line, cells = head[at]
    names = [" ".join(cell.split()) for cell in cells]
    names[0] = names[0].lstrip("#;\ufeff ")
    others = [own for _, own in [*head[at + 1 : stop], *head[max(at - 2, 0) : at][::-1]]]
    sample = head[stop:]
    notes = [f"the header is on line {line}; the rows above it are left out"] if at else []
    notes += [f"line {own} is taken as part of the header" for own, _ in head[at + 1 : stop]]
    names = _told_apart(names, others, sample)
    return Header(line, head[at:stop], names, rows.anchor, sample, notes)


def _told_apart(names: list[str], others: list[list[str]], sample: list[Row]) -> list[str]:
    """Columns that share a name, or a merged cell, get the text of another header row too."""
    readings = [
        column
        for column in range(1, len(names))
        if not hints.suggests_time(names[column])
        and not any(is_time(cell_at(cells, column)) for _, cells in sample[:3])
        and (names[column] or any(cell_at(cells, column) for _, cells in sample))
    ]
    filled = _filled_on(names, len(names))
    counts = Counter(filled[column] for column in readings)
    unclear = [column for column in readings if counts[filled[column]] > 1 or not names[column]]
    for cells in others if unclear else ():
        other, better = _filled_on(cells, len(names)), list(names)
        for column in unclear:
            is_generic = hints.suggests_value(filled[column]) or hints.suggests_time(filled[column])
            parts = [other[column]] if is_generic else [filled[column], other[column]]
            better[column] = ".".join(filter(None, parts))
        if len({better[column] for column in unclear}) == len(unclear):
            return better
    return names


def _filled_on(cells: list[str], width: int) -> list[str]:
    """A merged cell has its text only in its first column."""
    filled = [""]
    for column in range(width):
        filled.append(" ".join(cell_at(cells, column).split()) or filled[-1])
    return filled[1:]
