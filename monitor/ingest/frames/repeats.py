"""Readings of one sensor that have the same time and differ. Only one of them could be kept."""

from typing import Literal

import numpy as np

from monitor.assembly.names import clock_name
from monitor.batch import Floats, Mask
from monitor.errors import InputError
from monitor.ingest.frames.frame import Frame
from monitor.ingest.frames.labels import Rows, run_starts

Choice = Literal["auto", "spread", "first"]
_TICKS = {1.0: "seconds", 60.0: "minutes"}  # What exports cut their times to.
# So many lost readings are a real share: of the table's, or of one sensor's in a batch.
_OF_A_TABLE, _OF_A_SERIES, _FEWEST_IN_A_SERIES = 0.1, 0.3, 10
_FEWEST_TO_SPREAD = 0.15  # Of a series' readings.
# Series that take turns jump this much more from row to row than from one round to the next.
_TAKING_TURNS = 2.0


class Repeats:
    """Spreads times that were cut short, and refuses a table that would lose many readings."""

    def __init__(self, frame: Frame, choice: Choice) -> None:
        self._frame, self._choice = frame, choice
        self._lost, self._is_a_series_hit = 0, False
        self._example: float | None = None
        self._spread_over: str | None = None

    def settle(self, rows: Rows) -> Rows | None:
        """`rows` are one series, in time order. If their times are changed, their new order."""
        times = self._frame.times
        if times is None or self._choice == "first":
            return None
        own = times[rows]
        ties = np.flatnonzero(own[1:] == own[:-1])
        if not ties.size or not (clashes := ties[self._differ(rows[ties], rows[ties + 1])]).size:
            return None
        if rows[0] > rows[-1]:  # The newest comes first, so also among those with one time.
            rows = rows[np.lexsort((-rows, own))]
        firsts = run_starts(own)
        counts = np.diff(firsts, append=own.size)
        tick = float(np.median(np.diff(own[firsts]))) if firsts.size > 1 else 1.0
        is_frequent = clashes.size >= _FEWEST_TO_SPREAD * rows.size
        if self._choice == "spread" or (is_frequent and self._is_cut(rows, counts, tick)):
            times[rows] = _spread(own, counts, tick)
            self._spread_over = (
                f"whole {_TICKS[tick]}" if tick in _TICKS else f"steps of {tick:g} s"
            )
            return rows
        self._lost += clashes.size
        self._is_a_series_hit |= clashes.size >= max(_OF_A_SERIES * rows.size, _FEWEST_IN_A_SERIES)
        self._example = self._example or float(own[clashes[0]])
        return None

    def conclude(self, notes: list[str]) -> None:
        if self._is_a_series_hit or self._lost > max(_OF_A_TABLE * self._frame.size, 1):
            when = clock_name(self._example or 0.0).removeprefix("t")
            raise InputError(
                f"{self._frame.name}: {self._lost} of its {self._frame.size} rows repeat the time "
                f"of an earlier one with other values, as at {when}. If the times were cut short, "
                "give --repeated-times spread; to keep only the first of each, give "
                "--repeated-times first; if they are different series or batches, add a column "
                "that names them"
            )
        if self._spread_over:
            notes.append(
                f"times are cut to {self._spread_over}, on faster data, so the readings of each "
                "are spread evenly over it; export finer times if you can"
            )

    def _differ(self, rows: Rows, others: Rows) -> Mask:
        differ = np.zeros(rows.size, bool)
        for values, _ in self._frame.measures.values():
            differ |= abs(values[rows] - values[others]) > 0
        return differ

    def _is_cut(self, rows: Rows, counts: Rows, tick: float) -> bool:
        """Whether they are one series at a steady rate, and in the order of their real times."""
        usual, steps = _usual_count(counts), np.diff(rows)
        is_steady = np.mean(abs(counts - usual) <= max(1, usual / 4)) >= min(
            0.9, 1 - 2 / counts.size
        )
        if tick not in _TICKS or counts.size < 2 or not is_steady:
            return False
        if not ((steps > 0).all() or (steps < 0).all()):
            return False
        lag = max(usual, 2)
        for values, _ in self._frame.measures.values():
            own = values[rows]
            near, far = np.nansum(abs(own[1:] - own[:-1])), np.nansum(abs(own[lag:] - own[:-lag]))
            if near / (own.size - 1) > _TAKING_TURNS * far / max(own.size - lag, 1) and near:
                return False
        return True


def _usual_count(counts: Rows) -> int:
    """The first and the last tick may be only partly in the batch."""
    return int(np.median(counts[1:-1]) if counts.size > 2 else counts.max())


def _spread(times: Floats, counts: Rows, tick: float) -> Floats:
    firsts = np.cumsum(counts) - counts
    slots = counts.copy()
    slots[[0, -1]] = np.maximum(counts[[0, -1]], _usual_count(counts))
    places = np.arange(times.size) - np.repeat(firsts, counts)
    places[: counts[0]] += slots[0] - counts[0]
    room = np.minimum(np.diff(times[firsts], append=np.inf), tick)
    return np.asarray(times + places * np.repeat(room / slots, counts))
