"""How often a sensor sends, and whether only on change. `inspect` uses it, without Numba."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from monitor.core.batch import Floats, Trajectory

GAP = 1.75  # Periods between two readings, from which one is taken to be absent.
_SAMPLED_STEPS = 31
_LONGEST_STEP = 2.2  # Times the median. With times in whole seconds, a step may be twice that.
_LOOKED_AT = 5000  # Readings of each batch.
_VERY_UNEVEN = 0.15  # With a larger share of gaps among its steps, a sensor has no steady rate.


class Rate(NamedTuple):
    period: float
    is_on_change: bool


def mean_period(times: Floats) -> float:
    """The mean step, gaps aside. A median would jump about with times in whole seconds."""
    steps = times[1:] - times[:-1]
    count = min(steps.size, _SAMPLED_STEPS)
    sample = np.sort(steps[np.arange(count) * steps.size // count])
    return float(steps[steps <= _LONGEST_STEP * sample[count // 2]].mean())


def usual_rate(trajectories: Sequence[Trajectory]) -> Rate:
    """From one sensor's readings in several batches."""
    several = [trajectory for trajectory in trajectories if trajectory.times.size > 1]
    if not several:
        spans = np.diff(
            np.unique([trajectory.times[0] for trajectory in trajectories if trajectory.times.size])
        )
        return Rate(float(spans.min()) if spans.size else 1.0, True)
    steps = [np.diff(trajectory.times[:_LOOKED_AT]) for trajectory in several]
    period = float(np.median([mean_period(trajectory.times) for trajectory in several]))
    shortest = float(np.quantile(np.concatenate(steps), 0.1))
    if _share_over(GAP * period, steps) > _VERY_UNEVEN or _has_deadband(several, steps, shortest):
        return Rate(shortest, True)
    return Rate(period, False)


def _has_deadband(trajectories: Sequence[Trajectory], steps: Sequence[Floats], scan: float) -> bool:
    """It leaves out many points of a grid. Unlike a scan with losses, it never repeats a value."""
    if _share_over(GAP * scan, steps) <= 0.2 or _share_over(2.5 * scan, steps) <= 0.05:
        return False
    off_grid = np.abs((np.concatenate(steps) / scan + 0.5) % 1 - 0.5)
    repeats = np.mean([np.mean(np.diff(trajectory.values) == 0) for trajectory in trajectories])
    return bool(np.mean(off_grid < 0.2) > 0.8 and repeats < 0.05)


def _share_over(longest: float, steps: Sequence[Floats]) -> float:
    """The share of a typical batch's steps that are longer than this."""
    return float(np.median([np.count_nonzero(step > longest) / step.size for step in steps]))
