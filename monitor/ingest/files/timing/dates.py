"""Dates to seconds, and which of their fields is the day."""

from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

from monitor.batch import Floats
from monitor.ingest.files.cells.moments import Dates, Moments
from monitor.ingest.frames.labels import run_starts

DAY = 86400.0
_LAST_YEAR = 2200
_RUNS_ON = 3600.0  # Seconds. Rows this close, on either side of midnight, are on consecutive days.


def midnights(dates: Dates, order: str) -> Floats:
    """As if in UTC. NaN where there is no such day."""
    starts = run_starts(dates)
    distinct, codes = np.unique(dates[starts], return_inverse=True)
    seconds = np.array([_midnight(date, order) for date in distinct.tolist()])
    return np.repeat(seconds[codes], np.diff(starts, append=dates.size))


def possible_orders(moments: Moments) -> list[str]:
    """Those that the dates allow, the likeliest first. Empty if the order makes no difference."""
    starts = run_starts(moments.dates)
    dates = np.unique(moments.dates[starts])
    dates = dates[dates < 0]
    orders = ["day-first", "month-first", *["year-first"] * ("short year" in moments.seen)]
    days = {order: midnights(dates, order) if dates.size else np.empty(0) for order in orders}
    impossible = {order: int(np.isnan(own).sum()) for order, own in days.items()}
    orders = [order for order in orders if impossible[order] == min(impossible.values())]
    if len(orders) > 1 and starts.size > 1:
        crossings = {order: _midnights_crossed(moments, starts[1:], order) for order in orders}
        orders = [order for order in orders if crossings[order] == max(crossings.values())]
    # A year of two digits comes first so seldom that it has to be proved.
    orders = [order for order in orders if order != "year-first"] or orders
    is_moot = len(orders) > 1 and np.array_equal(days[orders[0]], days[orders[1]], equal_nan=True)
    return [] if is_moot else orders


def _midnights_crossed(moments: Moments, changes: np.typing.NDArray[np.intp], order: str) -> int:
    before, after = (
        midnights(moments.dates[rows], order) + moments.clock[rows]
        for rows in (changes - 1, changes)
    )
    return int(np.count_nonzero(abs(after - before) <= _RUNS_ON))


@lru_cache(maxsize=1 << 14)
def _midnight(date: int, order: str) -> float:
    year, month, day = abs(date) // 10_000, abs(date) // 100 % 100, abs(date) % 100
    if date < 0 and order == "month-first":
        month, day = day, month
    elif date < 0 and order == "year-first":
        year, day = 2000 + day, year % 100
    try:
        return datetime(year, month, day, tzinfo=UTC).timestamp() if year < _LAST_YEAR else np.nan
    except ValueError:
        return np.nan
