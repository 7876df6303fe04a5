"""What a chart's x-axis stands for, and where its ticks go."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from monitor.batch import Floats
from monitor.clocks import FIRST_DATE, LAST_DATE

_MOST_TICKS = 5
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
# Steps in seconds that a clock makes round.
_ROUND_TIMES = (
    *(_MINUTE * n for n in (1, 2, 5, 10, 15, 30)),
    *(_HOUR * n for n in (1, 2, 3, 6, 12)),
    *(_DAY * n for n in (1, 2, 7, 14, 28)),
)


class Tick(NamedTuple):
    """`clock` says that it is a moment, which the viewer's browser rewrites for its own zone."""

    at: float
    label: str
    anchor: str = "middle"
    clock: str | None = None


class Axis(NamedTuple):
    """Each point's place along it."""

    places: Floats
    ticks: list[Tick]

    @classmethod
    def between(cls, count: int, first: str, last: str) -> "Axis":
        """Even steps, with only the ends named."""
        ticks = [Tick(0, first[:30], "start"), Tick(count - 1, last[:30], "end")]
        return cls(np.arange(count, dtype=np.float64), ticks[: min(count, 2)])

    @classmethod
    def elapsed(cls, times: ArrayLike, unit: str) -> "Axis":
        places = np.asarray(times, dtype=np.float64)
        step, size = round_step(float(np.ptp(places))), 1
        if unit == "s" and step >= 2 * _MINUTE:
            step = _round_time(float(np.ptp(places)))
            unit, size = ("min", _MINUTE) if step < _HOUR else ("h", _HOUR)
        name = "" if unit == "readings" else f" {unit}"
        ticks = [Tick(at, f"{at / size:.6g}{name}") for at in multiples(step, *_ends(places))]
        return cls(places, ticks)

    @classmethod
    def clock(cls, moments: Sequence[float]) -> "Axis":
        places = np.array(moments, dtype=np.float64)
        length = float(np.ptp(places))
        step = _round_time(length) if length > 2 * _MINUTE else max(round_step(length), 1)
        style, form = ("second", "%H:%M:%S") if step < _MINUTE else ("minute", "%H:%M")
        if length > _DAY:
            style, form = ("day", "%d %b") if step >= _DAY else ("hour", "%d %b %H:%M")
        ticks = [
            Tick(at, datetime.fromtimestamp(at, UTC).strftime(form), clock=style)
            for at in multiples(step, *_ends(places))
        ]
        return cls(places, ticks[:: 1 + (style == "hour" and len(ticks) > 3)])


def is_moment(seconds: float | None) -> bool:
    """Whether a time is on a calendar, and does not just count from a batch's start."""
    return seconds is not None and FIRST_DATE < seconds < LAST_DATE


def round_step(length: float) -> float:
    rough = length / _MOST_TICKS or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    return next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)


def multiples(step: float, low: float, high: float) -> list[float]:
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _round_time(length: float) -> float:
    steps = (step for step in _ROUND_TIMES if step >= length / _MOST_TICKS)
    return next(steps, None) or _DAY * round_step(length / _DAY)


def _ends(places: Floats) -> tuple[float, float]:
    return float(places.min()), float(places.max())
