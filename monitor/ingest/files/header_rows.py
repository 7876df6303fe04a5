"""Which of a file's first rows are its header. They are the words just above its readings."""

from collections import Counter
from itertools import islice
from typing import NamedTuple

from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import is_time
from monitor.ingest.files.looks import are_units, cell_at, filled, is_data, width_of
from monitor.ingest.files.sources.source import Row

_STEADY = 0.6  # The share of the body's rows in which a column has a number or a time.
_MOST_HEADER_ROWS = 8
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
        counts = Counter(i for own in body for i, c in enumerate(own[:_BODY_COLUMNS]) if is_data(c))
        steady = sorted(i for i in counts if counts[i] >= _STEADY * max(counts.values()))
        timed = [i for i in steady if 2 * sum(is_time(cell_at(c, i)) for c in body) > counts[i]]
        self.anchor, self._is_anchor_a_time = (timed or steady or [0])[0], bool(timed)
        self._is_body = [is_data(cell_at(cells, self.anchor)) for cells in self._rows]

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
