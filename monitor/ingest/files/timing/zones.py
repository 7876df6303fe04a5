"""Times on the wall to UTC, through the changes of daylight saving."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from monitor.batch import Floats, Mask
from monitor.ingest.files.timing.dates import DAY
from monitor.ingest.frames.labels import Labels, Rows, combined, run_starts

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SUNDAY, _MONTHS_OF_CHANGE, _LAST_HOUR_OF_CHANGE = 6, (3, 4, 9, 10, 11), 4


class BadLocalTime(Exception):
    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


class WallClock:
    """Some rows of a table. Only the days around a change need them put in order."""

    def __init__(self, times: Floats, is_local: Mask, series: Sequence[Labels]) -> None:
        self._times, self._is_local, self._series = times, is_local, series
        days = (times / DAY).astype(np.int32)
        starts = run_starts(days)
        self._lengths = np.diff(starts, append=days.size)
        distinct, self._codes = np.unique(days[starts], return_inverse=True)
        self._days = [_EPOCH + timedelta(days=day) for day in distinct.tolist()]

    def refuse_change(self) -> None:
        """For times that are taken as UTC. Raises `BadLocalTime` where they jump by an hour."""
        may_change = [d.weekday() == _SUNDAY and d.month in _MONTHS_OF_CHANGE for d in self._days]
        rows, is_same = self._in_order(self._rows_on(may_change))
        steps = np.diff(self._times[rows])
        if not (is_same & (steps > 0)).any():
            return
        usual = float(np.median(steps[is_same & (steps > 0)]))
        jumps = is_same & (abs(abs(steps - usual) - 3600) <= usual / 2) & (usual < 1800)
        jumps &= self._times[rows[1:]] % DAY // 3600 <= _LAST_HOUR_OF_CHANGE
        if jumps.any():
            raise BadLocalTime(
                int(rows[1:][jumps.argmax()]),
                "the time jumps by an hour, as when daylight saving starts or ends; give the zone, "
                "as in --timezone Europe/Berlin, or --timezone UTC if it is right",
            )

    def move_to_utc(self, zone: str) -> None:
        """In place. Raises `BadLocalTime`."""

        def offset(day: datetime, days_later: int) -> float:
            moment = (day + timedelta(days_later)).replace(tzinfo=ZoneInfo(zone))
            return (moment.utcoffset() or timedelta()).total_seconds()

        before, after = (np.array([offset(day, n) for day in self._days]) for n in (-1, 2))
        rows, is_same = self._in_order(self._rows_on((before != after).tolist()))
        changing = _through_changes(self._times[rows], rows, is_same, zone) if rows.size else rows
        offsets = np.repeat(before[self._codes], self._lengths)
        np.subtract(self._times, offsets, out=self._times, where=self._is_local)
        self._times[rows] = changing

    def _rows_on(self, is_wanted: list[bool]) -> Rows:
        return np.flatnonzero(
            np.repeat(np.array(is_wanted)[self._codes], self._lengths) & self._is_local
        )

    def _in_order(self, rows: Rows) -> tuple[Rows, Mask]:
        """By series, and oldest first. With it, whether each has the series of the next."""
        key = combined(self._series, rows)
        order = np.argsort(key, kind="stable")
        rows, is_same = rows[order], np.diff(key[order]) == 0
        steps = np.diff(self._times[rows])
        if np.count_nonzero(is_same & (steps < 0)) > np.count_nonzero(is_same & (steps > 0)):
            return rows[::-1], is_same[::-1]
        return rows, is_same


def _through_changes(times: Floats, rows: Rows, is_same: Mask, zone: str) -> Floats:
    import pandas as pd

    whole = np.floor(times)
    index = pd.DatetimeIndex(whole.astype("datetime64[s]"))
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(whole.size, first), nonexistent="NaT")
        for first in (True, False)
    )
    if summer.hasnans:
        raise BadLocalTime(
            int(rows[summer.isna().argmax()]),
            f"{zone} skips this time; if the clock does not change, give --timezone UTC",
        )
    early, late = summer.as_unit("s").asi8, winter.as_unit("s").asi8
    # In the hour that comes twice, rows after the clock stepped back belong to the second.
    twice = early != late
    joined = np.concatenate(([False], is_same & twice[:-1] & twice[1:]))
    stepped = np.cumsum(joined & np.concatenate(([False], np.diff(times) < 0)))
    run_start = np.maximum.accumulate(np.where(joined, 0, np.arange(twice.size)))
    second = stepped > stepped[run_start]
    # A batch that starts in that hour and runs on without a step began in the second.
    opens = np.concatenate(([True], ~is_same))[run_start] & twice
    leaves = np.flatnonzero(twice[:-1] & ~twice[1:] & is_same & ~second[:-1])
    second |= opens & np.isin(run_start, run_start[leaves])
    return np.asarray(np.where(second, late, early) + (times - whole))
