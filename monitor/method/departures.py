"""Gross departures from the band of good batches, by readings whose place in a batch is unsure."""

from typing import NamedTuple

import numpy as np
from scipy import special

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method import wording
from monitor.method.bands import BAND_SDS, GROSS, Band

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
        own = values[inside & np.isfinite(values)]
        if not own.size:
            continue
        first, last = places.earliest[part] * last_step, places.latest[part + 1] * last_step
        steps = slice(int(first), int(np.ceil(last)) + 1)
        low, high = min(band.low[steps]) + min(shift, 0), max(band.high[steps]) + max(shift, 0)
        level = float(np.median(own))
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
