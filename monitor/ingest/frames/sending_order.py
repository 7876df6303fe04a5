"""Puts a table's rows in the order that a gateway would have sent them.

That is time order. But a table can hold what no one unit sends: batches side by side, as when
each counts seconds from zero. Each of those is sent whole.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from monitor.batch import Floats
from monitor.ingest.frames.labels import Rows, run_starts

# A batch runs beside others if it shares more of its times with them than this,
_MOST_SHARED_TIMES = 0.1
# or if their rows come between its own more often than this.
_MOST_INTERRUPTIONS = 0.2
# Sensors' clocks differ a little, so rows of two batches can cross at a change-over. Fewer rows
# than this, of a batch that goes on elsewhere, are such a crossing.
_CROSSING_ROWS = 5


def in_time_order(rows: Rows, times: Floats) -> Rows:
    own = times[rows]
    return rows if (own[1:] >= own[:-1]).all() else rows[np.argsort(own, kind="stable")]


def runs_in_sending_order(rows_by_id: list[Rows], times: Floats) -> list[Rows]:
    """One unit's rows, as runs that have one batch id. The assembler says which are one batch."""
    rows_by_id = [in_time_order(rows, times) for rows in rows_by_id]
    rows_by_id.sort(key=lambda rows: (times[rows[0]], rows[0]))
    if all(times[one[-1]] < times[then[0]] for one, then in pairwise(rows_by_id)):
        return rows_by_id
    in_order = (times[rows] for rows in rows_by_id)
    unit = _UnitTimes([own[run_starts(own)] for own in in_order])
    runs: list[Rows] = []
    for rows, resumptions in zip(rows_by_id, unit.resumptions(), strict=True):
        runs += np.split(rows, times[rows].searchsorted(resumptions))
    return sorted(runs, key=lambda rows: (times[rows[0]], rows[0]))


class _UnitTimes:
    """The times at which each of a unit's batch ids has rows."""

    def __init__(self, times_by_id: list[Floats]) -> None:
        self._times_by_id = times_by_id
        self._all = np.sort(np.concatenate(times_by_id))
        self._firsts, self._lasts = np.array([own[[0, -1]] for own in times_by_id]).T

    def resumptions(self) -> Iterator[Floats]:
        """For each id, the times at which it comes back after the unit did something else."""
        for own in self._times_by_id:
            before, through = self._all.searchsorted(own), self._all.searchsorted(own, "right")
            between = before[1:] - through[:-1]  # Other ids' rows, in each of its gaps.
            gaps = np.flatnonzero(between)
            is_shared = through - before > 1
            if is_shared.mean() >= _MOST_SHARED_TIMES or gaps.size > _most_gaps(own.size):
                yield own[:0]
                continue
            yield np.array(
                [
                    own[gap + 1]
                    for gap in gaps
                    if between[gap] >= _CROSSING_ROWS or self._has_whole_id(*own[gap : gap + 2])
                ]
            )

    def _has_whole_id(self, after: float, before: float) -> bool:
        return bool(((self._firsts > after) & (self._lasts < before)).any())


def _most_gaps(rows: int) -> float:
    return max(_MOST_INTERRUPTIONS * rows, 1)
