"""The course that good batches take, and trajectories thinned to be drawn over it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from monitor.core.batch import Floats
from monitor.core.compiling import compiled
from monitor.core.events import Cause, Trace
from monitor.method import wording
from monitor.method.reference import Stored

MAX_STEPS = 120
BAND_SDS = 3
GROSS = 5.0  # Standard deviations, which no good batch's reading should reach.
LEAST_SD = 0.002  # Of the range of a sensor's course, where good batches happen to agree exactly.
_ROUNDING = 1e-6  # Of its size, for one that never varied at all.


@compiled
def bin_means(positions: Floats, values: Floats, bins: int, empty: float) -> Floats:
    """The mean value in each of `bins` equal parts of the positions 0 to 1."""
    total, count = np.zeros(bins), np.zeros(bins)
    for i in range(values.size):
        if np.isfinite(values[i]):
            part = max(min(int(positions[i] * bins), bins - 1), 0)
            total[part] += values[i]
            count[part] += 1
    for part in range(bins):
        total[part] = total[part] / count[part] if count[part] else empty
    return total


@compiled
def thin(positions: Floats, values: Floats, steps: int) -> Floats:
    """The reading nearest to each step: real readings, so that their spread is true to life."""
    thinned, at = np.full(steps, np.nan), 0
    for step in range(steps if values.size else 0):
        position = step / max(steps - 1, 1)
        while at + 1 < values.size and positions[at + 1] - position < position - positions[at]:
            at += 1
        if abs(positions[at] - position) < max(2 / steps, 1 / values.size):
            thinned[step] = values[at]
    return thinned


class Band(Stored):
    """Three standard deviations either side of the good batches' mean, at even steps."""

    low: list[float]
    high: list[float]

    @classmethod
    def learn(cls, courses: Sequence[tuple[Floats, Floats]]) -> Self:
        """From each good batch's (positions, values)."""
        steps = int(np.clip(np.median([values.size for _, values in courses]), 2, MAX_STEPS))
        table = np.ma.masked_invalid([thin(*course, steps) for course in courses])
        middle, spread = table.mean(axis=0).filled(table.mean()), table.std(axis=0).filled(0)
        return cls(
            low=(middle - BAND_SDS * spread).tolist(), high=(middle + BAND_SDS * spread).tolist()
        )

    def sds(self) -> Floats:
        return self._sds

    @cached_property
    def _sds(self) -> Floats:
        bounds = np.array([self.low, self.high])
        least = max(LEAST_SD * np.ptp(bounds), _ROUNDING * abs(bounds).max(), 1e-100)
        return np.asarray(np.maximum((bounds[1] - bounds[0]) / (2 * BAND_SDS), least))

    @cached_property
    def _bounds(self) -> Floats:
        return np.array([self.low, self.high])

    def trace(
        self,
        positions: Floats,
        values: Floats,
        phases: Sequence[tuple[float, str]] = (),
        offsets: Floats | None = None,
    ) -> Trace:
        """`offsets` move the band at each step."""
        steps = len(self.low)
        marks = [(round(position * (steps - 1)), name) for position, name in phases]
        thinned = thin(positions, values, steps)
        bounds = self._bounds if offsets is None else self._bounds + offsets
        margin = (GROSS - BAND_SDS) * self._sds
        _keep_excursions(thinned, positions, values, bounds[0] - margin, bounds[1] + margin)
        low, high = (self.low, self.high) if offsets is None else bounds.tolist()
        return Trace(values=thinned.tolist(), low=low, high=high, phases=marks)


@compiled
def _keep_excursions(
    thinned: Floats, positions: Floats, values: Floats, low: Floats, high: Floats
) -> None:
    """A spike that falls between two steps must still show."""
    last, furthest = thinned.size - 1, np.zeros(thinned.size)
    for i in range(values.size):
        before = max(min(int(positions[i] * last), last - 1), 0)
        below = min(low[before], low[before + 1]) - values[i]
        beyond = max(below, values[i] - max(high[before], high[before + 1]))
        step = max(min(round(positions[i] * last), last), 0)
        if beyond > furthest[step]:
            thinned[step], furthest[step] = values[i], beyond


# Gross departures from the band of good batches, by readings whose place in a batch is unsure.


STRETCHES = 10  # Of what was seen. Each is judged by its median, as if that were one reading.


class Departure(NamedTuple):
    """Something abnormal in what was seen, and by how many standard deviations."""

    z: float
    cause: Cause

    def chance(self, tests: int, freedom: int) -> float:
        """A bound on the chance that a good batch departs so far in any of so many tests."""
        return min(2 * tests * float(special.stdtr(freedom, -min(self.z, 1e12))), 1.0)


class Places(NamedTuple):
    """The times that bound the stretches, and the earliest and latest position of each time."""

    times: Floats
    earliest: Floats
    latest: Floats

    @classmethod
    def anywhere(cls, start: float, end: float) -> "Places":
        times = np.linspace(start, end, STRETCHES + 1)
        return cls(times, np.zeros(times.size), np.ones(times.size))


def worst_stretch(
    sensor: str,
    band: Band,
    times: Floats,
    values: Floats,
    places: Places,
    shift: float = 0.0,
    unit: str | None = None,
) -> list[Departure]:
    """The stretch furthest outside the band, wherever it may belong, if that is grossly far.

    The band is widened by `shift`, which is how far the unit's level has wandered.
    """
    last_step, found = len(band.low) - 1, []
    for part in range(STRETCHES):
        inside = (times >= places.times[part]) & (times <= places.times[part + 1])
        readings = values[inside & np.isfinite(values)]
        if not readings.size:
            continue
        first, last = places.earliest[part] * last_step, places.latest[part + 1] * last_step
        steps = slice(int(first), int(np.ceil(last)) + 1)
        low, high = min(band.low[steps]) + min(shift, 0), max(band.high[steps]) + max(shift, 0)
        level = float(np.median(readings))
        nearest = float(np.clip(level, low, high))
        z = BAND_SDS + abs(level - nearest) / float(band.sds()[steps].max())
        found.append(Departure(z, _cause(sensor, nearest, level, unit)))
    worst = max(found, key=lambda departure: departure.z, default=None)
    return [worst] if worst and worst.z > GROSS else []


def _cause(sensor: str, nearest: float, level: float, unit: str | None) -> Cause:
    side = "above" if level > nearest else "below"
    amount = wording.amount(level - nearest, unit)
    return Cause(
        sensor=sensor,
        chart="level",
        direction="up" if level > nearest else "down",
        expected=nearest,
        observed=level,
        summary=f"{sensor}: ran {amount} {side} the band of good batches",
    )
