"""Finds a table's header among a file's first rows, and gives each column a name of its own."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from monitor.core.reading import as_number
from monitor.ingest.files import hints
from monitor.ingest.files.advice import Fix, Fixable
from monitor.ingest.files.cells import is_time
from monitor.ingest.files.hints import is_unit
from monitor.ingest.files.sources import HeldRows, Row, Source

# What a single cell or row looks like, before anything is known of its table.


_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_NUMBER = re.compile(r"""['="]*[-+\u2212]?[0.,'\s]*0([eE][-+]?0+)?"?(?P<unit>\s*[^0\s-].{0,7})?""")
_UNKNOWN_TIME = re.compile(r"0+[-/.:]0+[-/.:T ].*")


def cell_at(cells: list[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def width_of(cells: list[str]) -> int:
    """Without the empty cells at its end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def is_data(cell: str) -> bool:
    """Whether it is a number, with or without a unit, or a time."""
    return _is_shape_of_data(cell.strip()[:100].translate(_DIGITS_AS_ZERO))


def is_header(cells: list[str]) -> bool:
    words = filled(cells)
    return len(words) > 1 and not any(map(is_data, words)) and any(map(hints.suggests_time, words))


def are_units(cells: list[str]) -> bool:
    words = filled(cells)
    count = sum(word[0] in "([" or (len(word) > 1 and is_unit(word)) for word in words)
    return 2 * count > len(words)


@lru_cache(maxsize=4096)
def _is_shape_of_data(shape: str) -> bool:
    number = _NUMBER.fullmatch(shape)
    if number and (not number["unit"] or is_unit(number["unit"])):
        return True
    return "0" in shape and (is_time(shape) or bool(_UNKNOWN_TIME.fullmatch(shape)))


# Which of a file's first rows are its header. They are the words just above its readings.


_STEADY = 0.6  # The share of the body's rows in which a column has a number or a time.
_MOST_HEADER_ROWS = 8
# Recorders and scopes describe their channels in a block, whose first column labels its rows.
_LABELS_OF_NAMES = ("name", "tag", "ch", "channel", "signal")
_BLOCK_ROWS = range(3, 30)
_BODY_ROWS, _BODY_COLUMNS = 30, 50  # That are looked at.
_SHORTEST_TABLE = 3  # Rows with a time and a number, which no preamble has.


class _Merit(NamedTuple):
    """Of a row as the row of names. The weightiest comes first."""

    is_over_body: bool
    is_as_wide_as_body: bool
    is_no_row_of_units: bool
    has_only_names: bool
    names_the_anchor: bool
    known_names: int
    touches_body: bool  # With no empty line between.
    distinct_names: int


class HeadRows:
    """The `anchor` is a column that has a time, or else a number, in most rows of the body."""

    def __init__(self, head: list[Row], given_keys: set[str]) -> None:
        self._lines, self._rows = [line for line, _ in head], [cells for _, cells in head]
        self._given_keys = given_keys
        with_data = (cells for cells in reversed(self._rows) if any(map(is_data, cells)))
        body = list(islice(with_data, _BODY_ROWS)) or self._rows[-1:]
        self._width = sorted(map(width_of, body))[(len(body) - 1) // 2]
        counts = Counter(
            i for cells in body for i, c in enumerate(cells[:_BODY_COLUMNS]) if is_data(c)
        )
        steady = sorted(i for i in counts if counts[i] >= _STEADY * max(counts.values()))
        timed = [i for i in steady if 2 * sum(is_time(cell_at(c, i)) for c in body) > counts[i]]
        self.anchor, self._is_anchor_a_time = (timed or steady or [0])[0], bool(timed)
        self._is_body = [is_data(cell_at(cells, self.anchor)) for cells in self._rows]

    def labelled_block(self) -> tuple[int, int] | None:
        """Of a header whose rows are labelled: its row of names, and the body's first row."""
        named = [
            at
            for at, cells in enumerate(self._rows)
            if hints.key_of(cell_at(cells, self.anchor)) in _LABELS_OF_NAMES
            and width_of(cells) >= max(self._width, 2)
            and True in self._is_body[at:]
        ]
        if self.anchor or not named:
            return None
        at = named[-1]
        body = self._is_body.index(True, at)
        is_labelled = all(cells[0].strip() for cells in self._rows[at:body])
        return (at, body) if is_labelled and body - at in _BLOCK_ROWS else None

    def is_all_readings(self) -> bool:
        """Whether there is no header, and the first column that holds data is a time."""
        cells = [cell_at(row, self.anchor) for row in self._rows]
        if self._is_anchor_a_time:
            return self._is_body[0]
        numbers = np.array([as_number(cell) for cell in cells])
        return numbers.size > _SHORTEST_TABLE and bool((np.diff(numbers) > 0).all())

    def row_of_names(self) -> int | None:
        # Names may be numbers, as wavelengths are, but then they stand first.
        candidates = [
            at
            for at in range(self._start_of_first_table() or len(self._rows))
            if not self._is_body[at] or (at == 0 and self._known_names(at))
        ]
        best = max(candidates, key=self._merit, default=None)
        if best is None:
            return None
        merit, has_words = self._merit(best), not all(map(is_data, filled(self._rows[best])))
        is_plain = merit.is_over_body and merit.is_as_wide_as_body and has_words
        return best if merit.known_names or is_plain else None

    def end_of_header(self, at: int) -> int:
        """Below the names there may be rows of units and the like, or readings that are words."""
        names, body = self._rows[at], self._first_body_row(at) or at + 1
        label = next((i for i, n in enumerate(names) if hints.usual_role(n) == "batch"), None)
        is_timed = self._is_anchor_a_time or any(map(hints.suggests_time, names))
        for row in range(at + 1, body):
            cells = self._rows[row]
            has_word_for_time = self._is_anchor_a_time and cell_at(cells, self.anchor).isalpha()
            if any(map(is_data, cells)) and not has_word_for_time:
                return row
            is_of_no_batch = label is not None and (
                cell_at(cells, label) != cell_at(self._rows[body], label)
            )
            if not (is_timed or is_of_no_batch or are_units(cells)):
                return row
        return body

    def _merit(self, at: int) -> _Merit:
        cells, body, known = self._rows[at], self._first_body_row(at), self._known_names(at)
        names, width = filled(cells), width_of(cells)
        if known and len(names) > 1 and body and body > at + 1:  # Its last cell may be merged.
            width = max(width, width_of(self._rows[at + 1]))
        return _Merit(
            is_over_body=self._is_over_body(at) or known > 1,
            is_as_wide_as_body=width >= self._width,
            is_no_row_of_units=known > 0 or not are_units(cells),
            has_only_names=not any(is_data(name) or name.endswith(":") for name in names),
            names_the_anchor=bool(cell_at(cells, self.anchor)),
            known_names=known,
            touches_body=body is not None and self._lines[body] - self._lines[at] == body - at,
            distinct_names=len(set(names)),
        )

    def _start_of_first_table(self) -> int | None:
        """So that it is not taken for the preamble of a second one."""
        run = 0
        for at, cells in enumerate(self._rows if self._is_anchor_a_time else ()):
            is_reading = is_time(cell_at(cells, self.anchor)) and sum(map(is_data, cells)) > 1
            run = run + 1 if is_reading else 0
            if run == _SHORTEST_TABLE:
                return at + 1 - run
        return None

    def _first_body_row(self, at: int) -> int | None:
        following = range(at + 1, min(at + 1 + _MOST_HEADER_ROWS, len(self._rows)))
        return next((row for row in following if self._is_body[row]), None)

    def _is_over_body(self, at: int) -> bool:
        """A preamble has numbers too, but they are few beside those that come after it."""
        body = self._first_body_row(at)
        if body is None:
            return False
        following = self._is_body[body : body + _BODY_ROWS]
        return 2 * sum(following) >= min(len(following), sum(self._is_body))

    def _known_names(self, at: int) -> int:
        cells = self._rows[at]
        given = {hints.key_of(cell) for cell in cells} & self._given_keys
        roles = {hints.usual_role(cell) or (hints.suggests_time(cell) and "time") for cell in cells}
        return len(given) + len(roles - {None, False})


# The names.


# The rows in which a header is sought. Of a wide table, fewer are taken.
_HEAD_ROWS, _FEWEST_ROWS, _HEAD_CELLS = 400, 110, 4000


class NoReadings(Fixable):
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
        cells = (cell for _, row in self.sample[:3] for cell in row)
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
    block = None if source.is_typed else rows.labelled_block()
    at = 0 if source.is_typed else block[0] if block else rows.row_of_names()
    if at is None and rows.is_all_readings():
        return _made_up(head, rows.anchor)
    if at is None:
        as_rows = "give --layout rows for a label and then one batch a row"
        raise NoReadings(
            f"{source.name}, line {head[0][0]}: found no header row",
            Fix("add one"),
            Fix(as_rows, {"layout": "rows"}),
        )
    stop = at + 1 if source.is_typed else block[1] if block else rows.end_of_header(at)
    line, cells = head[at]
    names = [" ".join(cell.split()) for cell in cells]
    names[0] = names[0].lstrip("#;\ufeff ")
    below, sample = [row for _, row in head[at + 1 : stop]], head[stop:]
    notes = [f"the header is on line {line}; the rows above it are left out"] if at else []
    if block:
        names = ["time" if name == names[0] else name for name in names]
        notes.append(f"lines {line} to {head[stop - 1][0]} are taken as the header")
    else:
        notes += [
            f"line {number} is taken as part of the header" for number, _ in head[at + 1 : stop]
        ]
    if unit := _unit_of_axes(names, below, sample):
        names = [label for name in names[::2] for label in ("time", name)]
        notes.append(f"each curve has its own axis, in {unit}, which stands for its time")
    names = _told_apart(
        names, [*below, *(row for _, row in head[max(at - 2, 0) : at][::-1])], sample
    )
    return Header(line, head[at:stop], names, rows.anchor, sample, notes)


def _made_up(head: list[Row], anchor: int) -> Header:
    width = max(len(cells) for _, cells in head)
    names = ["time" if place == anchor else f"column {place + 1}" for place in range(width)]
    note = f"it has no header; column {anchor + 1} is taken as the time, and the rest are numbered"
    return Header(head[0][0], [], names, anchor, head, [note])


def _unit_of_axes(names: list[str], below: list[list[str]], sample: list[Row]) -> str | None:
    """Where each name spans a curve's two columns, as chromatographs write: the axes' unit."""
    places = range(0, len(names), 2)
    if len(places) < 2 or not below or any(names[1::2]) or not all(names[::2]):
        return None
    units = {cell_at(below[-1], place) for place in places}
    for place in places:
        cells = filled([cell_at(row, place) for _, row in sample])
        if not (np.diff([as_number(cell) for cell in cells]) >= 0).all():
            return None
    return units.pop() if len(units) == 1 and is_unit(min(units)) else None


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
            name = filled[column]
            is_generic = (
                hints.suggests_value(name) or hints.suggests_time(name) or _is_plain_unit(name)
            )
            parts = [other[column]] if is_generic else [name, other[column]]
            better[column] = ".".join(filter(None, parts))
        if len({better[column] for column in unclear}) == len(unclear):
            return better
    return names


def _is_plain_unit(name: str) -> bool:
    """`°C` can be nothing else, but `pH` and `A` may name a sensor."""
    return is_unit(name) and not name[0].isascii()


def _filled_on(cells: list[str], width: int) -> list[str]:
    """A merged cell has its text only in its first column."""
    filled = [""]
    for column in range(width):
        filled.append(" ".join(cell_at(cells, column).split()) or filled[-1])
    return filled[1:]


# A table that has its times along a row and a series in each row below, as plate readers write.


_FEWEST_TIMES = 3


def turned(source: Source, head: list[Row]) -> Source | None:
    """The table with rows and columns swapped, if it lies sideways."""
    for (line, cells), (_, below) in pairwise(head):
        is_of_one_kind = len({is_time(cell) for cell in cells[1:] if is_data(cell)}) == 1
        if is_of_one_kind and hints.suggests_time(cells[0]) and not is_data(cells[0]):
            times = _data_in(cells)
            if times >= _FEWEST_TIMES and len(set(cells[1:])) >= times and _is_series(below, times):
                return _from_line(source, line, times)
    return None


def _from_line(source: Source, first_line: int, times: int) -> Source | None:
    rest = (cells for line, cells in source.rows() if line >= first_line)
    rows = [cells[: times + 1] for cells in takewhile(lambda row: _is_series(row, times), rest)]
    if len({cells[0] for cells in rows}) < len(rows) or any(
        cells[0][:1].isdigit() for cells in rows
    ):
        return None
    padded = (cells + [""] * (times + 1 - len(cells)) for cells in rows)
    table = HeldRows(
        source.path, source.sheet, list(enumerate(map(list, zip(*padded, strict=True)), 1))
    )
    table.delimiter, table.name = source.delimiter, f"{source.name} (turned)"
    table.notes = [*source.notes, f"line {first_line} has the times, and each row below a sensor"]
    return table


def _is_series(cells: list[str], times: int) -> bool:
    return bool(cells[0].strip()) and not is_data(cells[0]) and 2 * _data_in(cells) >= times


def _data_in(cells: list[str]) -> int:
    return sum(map(is_data, cells[1:]))
