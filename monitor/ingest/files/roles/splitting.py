"""What would become of a batch's rows, if they were split into series by some column."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from monitor.batch import Floats
from monitor.ingest.files.cells.texts import Texts
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.table import Column
from monitor.ingest.files.timing.seconds import rough_seconds
from monitor.ingest.frames.labels import Codes, Rows, combined

_MIXED = 0.5  # Changes of name in time order, for each row that lacks the commonest name.
_TIED, _SETTLED = 0.1, 0.3  # Of the rows, that repeat a time; and of those, that a split settles.
_APART = 3.0  # Times the steps within a series, by which values jump from one series to another.
_REGULAR = 0.9
_COMMONEST, _CHANGING = 0.7, 0.3  # Shares of the rows, where names are evenly mixed.


@dataclass(frozen=True)
class Sample:
    """The earliest rows of one batch, in the file's order."""

    rows: Rows
    times: Floats

    @classmethod
    def of(cls, roles: Roles) -> Self | None:
        rows = roles.one_batch
        if not roles.free():
            return None
        if not roles.time:
            return cls(rows[:SAMPLE_ROWS], rows[:SAMPLE_ROWS].astype(float))
        times = rough_seconds(roles.table, roles.time, rows)
        is_early = np.isfinite(times)
        if is_early.sum() > SAMPLE_ROWS:
            is_early = times <= np.partition(times, SAMPLE_ROWS)[SAMPLE_ROWS]
        return cls(rows[is_early], times[is_early]) if is_early.any() else None

    def split_by(self, column: Column, roles: Roles) -> "Split":
        own = column.cells.codes if isinstance(column.cells, Texts) else column.numbers.values
        codes = np.unique(own[self.rows], return_inverse=True)[1]
        return Split(self, combined(roles.labels("series"), self.rows), codes)


class Split:
    """`known` numbers the series that are known already, and `codes` the column's names."""

    def __init__(self, sample: Sample, known: Codes, codes: Codes) -> None:
        self._sample, self._known, self._codes = sample, known, codes
        self.count = int(codes.max()) + 1
        self._in_time = np.lexsort((sample.times, known))
        self._changes = (np.diff(known[self._in_time]) == 0) & (np.diff(codes[self._in_time]) != 0)

    @property
    def is_mixed(self) -> bool:
        """Whether its names come again and again, and not one after another as phases do."""
        others = self._codes.size - np.bincount(self._codes).max()
        comes_again = 2 * self.count <= self._codes.size
        return bool(comes_again and self._changes.sum() >= max(self.count, _MIXED * others))

    @property
    def is_even(self) -> bool:
        is_rare = np.bincount(self._codes).max() <= _COMMONEST * self._codes.size
        return bool(is_rare and self._changes.mean() > _CHANGING)

    @property
    def is_regular(self) -> bool:
        """Whether its names go round in one order."""
        return any(
            np.mean(own[self.count :] == own[: -self.count]) >= _REGULAR
            and np.mean(np.diff(own) != 0) >= _REGULAR
            for own in (self._codes[self._in_time], self._codes)
        )

    @property
    def ties(self) -> int:
        """How many rows would still repeat a time."""
        return self._after[0]

    @property
    def settles_ties(self) -> bool:
        before = self._before[0]
        return before >= _TIED * self._codes.size and self.ties <= (1 - _SETTLED) * before

    @property
    def settles_turns(self) -> bool:
        """Whether time turns back just where the name changes."""
        before, after = self._before[1], self._after[1]
        changes = int(np.count_nonzero(np.diff(self._codes)))
        return before > 0 and changes <= 2 * before and 2 * after <= before

    def keeps_apart(self, all_values: Floats) -> bool:
        values = all_values[self._sample.rows]
        by_name = self._in_time[np.argsort(self._codes[self._in_time], kind="stable")]
        within = abs(np.diff(values[by_name]))[np.diff(self._codes[by_name]) == 0]
        across = abs(np.diff(values[self._in_time]))[self._changes]
        within, across = within[np.isfinite(within)], across[np.isfinite(across)]
        return bool(within.size and across.size and np.median(across) > _APART * np.median(within))

    @cached_property
    def _before(self) -> tuple[int, int]:
        return self._disorder(self._known)

    @cached_property
    def _after(self) -> tuple[int, int]:
        return self._disorder(self._known * self.count + self._codes)

    def _disorder(self, series: Codes) -> tuple[int, int]:
        """Within these series: how many rows repeat a time, and how often time turns back."""
        times = self._sample.times
        in_time, in_file = np.lexsort((times, series)), np.argsort(series, kind="stable")
        is_same = np.diff(series[in_file]) == 0
        ties = np.count_nonzero(is_same & (np.diff(times[in_time]) == 0))
        steps = np.diff(times[in_file])[is_same]
        return int(ties), int(min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))
