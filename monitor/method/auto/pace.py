"""How fast a running batch is going through its latest phase, by the slopes of its readings.

Without this, a ramp that is only slower than usual would look like a sensor that reads low.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monitor.batch import Floats
from monitor.compiling import compiled
from monitor.method.auto.course import along
from monitor.method.auto.timeline import Alignment

_TRIED = np.linspace(-4, 4, 41)  # Log paces, in standard deviations of the good batches' own.
_READINGS = 12  # Of each sensor. So few are far enough apart to count as independent.
_FREEDOM = 3.0  # Misfits are priced as in the warp, so that a fault costs little.


class Guide(NamedTuple):
    """A sensor's readings, its usual course, and their usual spread about it."""

    times: Floats
    values: Floats
    course: Floats
    spread: float


def paced(steady: Alignment, guides: Iterable[Guide], usual: float, sd: float) -> Alignment:
    """`usual` is the duration of a usual batch, and `sd` that of the log length of this phase."""
    (began, now), first = steady.times[-2:], steady.positions[-2]
    reached = first + (now - began) / usual * np.exp(sd * _TRIED)
    reached, costs = np.minimum(reached, np.nextafter(steady.phase_end, 0)), _TRIED**2 / 2
    for guide in guides if now > began else ():
        costs = costs + _misfits(*guide, began, now, first, reached)
    return replace(steady, positions=np.append(steady.positions[:-1], reached[costs.argmin()]))


@compiled
def _misfits(
    times: Floats,
    values: Floats,
    course: Floats,
    spread: float,
    began: float,
    now: float,
    first: float,
    reached: Floats,
) -> Floats:
    """For each position that may have been reached. The sensor's level is left free."""
    start, costs = np.searchsorted(times, began), np.zeros(reached.size)
    stride = (times.size - start) // _READINGS + 1
    start += (times.size - 1 - start) % stride  # The latest reading tells the most.
    shares, own = (times[start::stride] - began) / (now - began), values[start::stride]
    for i in range(reached.size if np.isfinite(own).any() else 0):
        off = own - along(course, first + shares * (reached[i] - first))
        z = (off - np.nanmean(off)) / spread
        costs[i] = (_FREEDOM + 1) / 2 * np.nansum(np.log1p(z * z / _FREEDOM))
    return costs
