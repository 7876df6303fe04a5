"""Times with no date: whether `12:30` has hours or minutes first, and when they start again."""

from collections.abc import Sequence

import numpy as np

from monitor.batch import Floats
from monitor.ingest.files.cells.moments import TWO_FIELDS, Moments
from monitor.ingest.files.timing.dates import DAY
from monitor.ingest.frames.labels import Labels, combined

_HOUR = 3600.0


def has_minutes_first(moments: Moments, unit: str | None) -> bool | None:
    """None if it could be either. `unit` is the header's, if it gives one."""
    is_short, clock = moments.dates == TWO_FIELDS, moments.clock
    if not is_short.any():
        return False
    if not is_short.all():  # The longer ones beside them show which.
        as_minutes = np.where(is_short, clock / 60, clock)
        return bool(abs(np.diff(as_minutes)).sum() < abs(np.diff(clock)).sum())
    if unit in ("h", "min", "s"):
        return unit != "h"
    steps = np.diff(clock)
    usual = float(np.median(abs(steps[steps != 0]))) if steps.any() else 0.0
    if clock.max() <= DAY:
        # A count from zero is the one time of day that could as well be a stopwatch's.
        is_whole_day = clock.max() >= DAY - 2 * usual
        return False if is_whole_day or clock.min() >= _HOUR else None
    starts_again = abs(abs(steps) - 60 * _HOUR) <= 2 * usual
    return True if clock.max() < 60 * _HOUR and starts_again.any() else None


def unwound(clock: Floats, series: Sequence[Labels], has_no_hours: bool) -> Floats:
    """Within each series, the clock goes on where it starts again."""
    turn = _HOUR if has_no_hours and clock.max() < _HOUR else DAY
    if clock.max() >= turn or np.ptp(clock) <= turn / 2:
        return clock
    key = combined(series, np.arange(clock.size))
    order = np.argsort(key, kind="stable")
    is_same, steps = np.diff(key[order]) == 0, np.diff(clock[order])
    if np.sign(steps[is_same & (abs(steps) < turn / 2)]).sum() < 0:  # The newest comes first.
        order, is_same, steps = order[::-1], is_same[::-1], -steps[::-1]
    turns = np.concatenate(([0], np.cumsum(is_same & (steps < -turn / 2))))
    starts = np.flatnonzero(np.concatenate(([True], ~is_same)))
    turns -= np.repeat(turns[starts], np.diff(starts, append=clock.size))
    clock[order] += turn * turns
    return clock
