"""How a sensor is sampled, and a batch's readings laid out by that rule.

Interpolating would change the autocorrelation, so readings stay at their own period.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field

from monitor.batch import Batch, Floats, Trajectory
from monitor.compiling import compiled
from monitor.method import rates
from monitor.method.rates import GAP
from monitor.method.reference import Stored

_SAME_RATE = 4 / 3
FEW_READINGS = 8  # Readings; fewer say nothing of a rate.
_LARGEST = 1e100  # Squares of larger values would overflow.
_MOST_STEPS = 1_000_000  # Points for a setting: more than a week's at one a second.
_ROUNDING = 1e-3  # Of a period.
_STUCK_SHARE = 0.2  # Shorter runs, if there are many, are a historian filling in.
NO_READINGS = Trajectory(np.empty(0), np.empty(0))
own_period = compiled(rates.own_period)  # Each check of each sensor needs it.


@dataclass(slots=True)
class Series:
    """Readings a period apart, with one NaN in each gap."""

    times: Floats
    values: Floats
    count: int
    missing: float  # The share of the batch that has no reading.
    repeats: float  # The share of readings equal to the one before.
    longest_repeat: int
    repeat_end: int
    other_rate: str | None = None
    filled: str | None = None
    # It reports on change, and its value at the start is not known.
    is_partly_unknown: bool = False

    @property
    def is_filled_in(self) -> bool:
        """Whether its runs of one value are a historian's doing, and not a stuck sensor's."""
        return bool(self.filled) and self.longest_repeat <= _STUCK_SHARE * self.count


class Sampling(Stored):
    """`fill` is "hold" for a sensor that reports by exception: its last value stands.

    Such a sensor `carries` if its value from before the batch counts until its first reading. It
    `steps` if it is a setting, with no dynamics of its own.
    """

    period: float = Field(gt=0)
    fill: Literal["none", "hold"] = "none"
    repeats: float = 1.0  # The most that good batches show.
    steps: bool = False
    carries: bool = False

    @classmethod
    def learn(cls, trajectories: Sequence[Trajectory]) -> Self:
        period, is_on_change = rates.usual_rate(trajectories)
        if is_on_change:
            return cls(period=period, fill="hold")
        repeats = [_lay_out(t.times, t.values, period, 0.0, 0.0)[4] for t in trajectories]
        return cls(period=period, repeats=float(np.quantile(repeats, 0.9)))

    @property
    def most_repeats(self) -> float:
        """With a larger share of repeats, a batch's readings have been filled in."""
        return max(0.5, self.repeats + 0.25)

    def other_rate(self, times: Floats) -> str | None:
        """What is wrong, if these readings did not come at the reference's rate."""
        if times.size < FEW_READINGS or self.steps:
            return None
        if self.fill == "hold":
            own = float(np.quantile(np.diff(times), 0.02))
            differs = own > GAP * self.period and times.size > 4 * FEW_READINGS
        else:
            own = own_period(times)
            differs = not 1 / _SAME_RATE < own / self.period < _SAME_RATE
        if not differs:
            return None
        return f"sampled every {own:.3g} s, but the reference every {self.period:.3g} s"

    def held(self, batch: Batch, sensor: str, times: Floats) -> Floats:
        """The value that stands at each of these times, or NaN before any is known."""
        own = batch.sensors.get(sensor, NO_READINGS)
        carried = batch.carried.get(sensor, np.nan) if self.carries else np.nan
        latest = own.times.searchsorted(times + self.period * _ROUNDING)
        return np.append(carried, own.values)[latest]

    def series(self, batch: Batch, sensor: str) -> Series:
        """Lay out one sensor of a batch."""
        trajectory = batch.sensors.get(sensor, NO_READINGS)
        start, end = batch.start or 0.0, batch.end or 0.0
        times, values, period = trajectory.times, trajectory.values, self.period
        other_rate = self.other_rate(times)
        is_partly_unknown = False
        if self.carries and not (times.size and times[0] <= start):
            if sensor in batch.carried:
                times, values = np.append(start, times), np.append(batch.carried[sensor], values)
            else:
                is_partly_unknown, start = True, times[0] if times.size else start
        if self.fill == "hold" and times.size:
            # The cap bounds memory when times are wild.
            most = _MOST_STEPS if self.steps else 100 * times.size + 10_000
            steps = min(int((end - start) / period + 0.5), most) + 1
            grid = np.linspace(start, end, steps)
            period = max(period, (end - start) / max(steps - 1, 1))
            # A setting steps when it was sent. Another sensor's reading goes to the nearest point.
            reach = period * (_ROUNDING if self.steps else 0.5)
            latest = np.searchsorted(times, grid + reach) - 1
            times, values = grid, values[np.maximum(latest, 0)]
        elif other_rate:
            period = own_period(times)
        series = Series(*_lay_out(times, values, period, start, end), other_rate=other_rate)
        series.is_partly_unknown = is_partly_unknown
        if series.repeats > self.most_repeats:
            series.filled = f"{series.repeats:.0%} of its readings repeat the one before"
        elif self.fill == "none" and series.missing > 0.5:
            series.filled = f"{series.missing:.0%} of its readings are missing"
        return series


@compiled
def _lay_out(
    times: Floats, values: Floats, period: float, start: float, end: float
) -> tuple[Floats, Floats, int, float, float, int, int]:
    size = times.size + 1
    for i in range(1, times.size):
        size += times[i] - times[i - 1] > GAP * period
    when, x = np.empty(size), np.empty(size)
    n = count = repeats = run = longest = longest_end = 0
    absent, last_time, last_value, skipped = 0.0, start - period, np.nan, False
    for i in range(times.size):
        if np.isnan(values[i]):
            skipped = True
            continue
        step = times[i] - last_time
        if skipped or step > GAP * period:
            absent += max(step - period, 0.0)
            if n:
                when[n], x[n] = last_time + step / 2, np.nan
                n += 1
        when[n], x[n] = times[i], min(max(values[i], -_LARGEST), _LARGEST)
        run = run + 1 if values[i] == last_value else 1
        repeats += run > 1
        if run > longest:
            longest, longest_end = run, n
        n, count, last_time, last_value, skipped = n + 1, count + 1, times[i], values[i], False
    if end - last_time > GAP * period:
        absent += end - last_time
    missing = min(absent / (end - start + period), 1.0) if count else 1.0
    return when[:n], x[:n], count, missing, repeats / max(count - 1, 1), longest, longest_end
