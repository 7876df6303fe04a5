"""A jump forward in all of a batch's times: a clock's step, or a pause with nothing logged.

An outage also leaves a gap, but a batch of the usual length. So a gap is a jump only if the batch
is too long with it, and not without it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from monitor.batch import Batch, Trajectory
from monitor.clocks import ZONE_STEP
from monitor.method.auto.timeline import span
from monitor.method.auto.usual import Usual

_TOO_LONG = 3.0  # Standard deviations.
_LEAST_PERIODS = 10  # A shorter gap is a few lost readings.
_NO_PAUSE_IS_LONGER = 20 * 3600.0  # Than this many seconds, and
_NO_PAUSE_SHARE = 50  # than this many usual batches.
_STAMPS_TOLERANCE = 0.25  # The share by which the time to send a batch may differ from its length.


class Jump(NamedTuple):
    """The longest stretch of a batch in which no sensor has a reading."""

    after: float  # The time of the last reading before it.
    seconds: float  # Beyond one period.

    def removed_from(self, batch: Batch) -> Batch:
        sensors = {
            name: Trajectory.ordered(
                own.times - self.seconds * (own.times > self.after), own.values
            )
            for name, own in batch.sensors.items()
        }
        phases = tuple((t - self.seconds * (t > self.after), name) for t, name in batch.phases)
        return replace(batch, sensors=sensors, phases=phases)


def longest_gap(batch: Batch, period: float, *, with_strays: bool = False) -> Jump | None:
    """With two times or more on either side, since one alone is a stray, unless `with_strays`."""
    busiest = max((own.times for own in batch.sensors.values()), key=len, default=np.empty(0))
    busiest = np.concatenate((span(batch)[:1], busiest, span(batch)[1:]))
    if batch.ordinal or np.diff(busiest).max() < _LEAST_PERIODS * period:
        return None
    times = np.unique(np.concatenate([own.times for own in batch.sensors.values()]))
    times = times if with_strays else times[1:-1]
    steps = np.diff(times)
    if steps.max(initial=0.0) < _LEAST_PERIODS * period:
        return None
    seconds = float(steps.max()) - period
    by_zone = round(seconds / ZONE_STEP) * ZONE_STEP
    is_by_zone = by_zone and abs(seconds - by_zone) <= period
    return Jump(float(times[steps.argmax()]), by_zone if is_by_zone else seconds)


def jump_in(batch: Batch, period: float, usual: Usual) -> Jump | None:
    """Of a finished batch."""
    start, end = span(batch)
    gap = longest_gap(batch, period) if usual.length_score(end - start) > _TOO_LONG else None
    return gap if gap and abs(usual.length_score(end - start - gap.seconds)) < _TOO_LONG else None


def is_clock_step(jump: Jump, batch: Batch, usual_duration: float) -> bool:
    """Whether anything shows that the jump was the clock's, and that no time passed."""
    if jump.seconds % ZONE_STEP == 0:
        return True
    if jump.seconds > max(_NO_PAUSE_IS_LONGER, _NO_PAUSE_SHARE * usual_duration):
        return True
    start, end = span(batch)
    rest = end - start - jump.seconds
    tolerance = _STAMPS_TOLERANCE * min(rest, jump.seconds)
    return batch.sending_time is not None and abs(batch.sending_time - rest) < tolerance


def may_have_jumped(batch: Batch, period: float, before: float, usual_duration: float) -> bool:
    """Whether a running batch has a gap before this time that may turn out to be a jump."""
    gap = longest_gap(batch, period)
    if gap is None or gap.after >= before:
        return False
    return gap.seconds % ZONE_STEP == 0 or gap.seconds > usual_duration / 2
