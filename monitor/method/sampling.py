"""How a sensor is sampled, and a batch's readings laid out by that rule.

Interpolating would change the autocorrelation, so readings stay at their own period, and values
are interpolated only where a sensor is logged on change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field

from monitor.core.batch import Batch, Floats, Trajectory
from monitor.core.compiling import compiled
from monitor.method import rates
from monitor.method.rates import GAP
from monitor.method.reference import Stored
from monitor.method.wording import listed

_SAME_RATE = 4 / 3
FEW_READINGS = 8  # Readings; fewer say nothing of a rate.
_LARGEST = 1e100  # Squares of larger values would overflow.
_MOST_STEPS = 1_000_000  # Points for a setting: more than a week's at one a second.
_ROUNDING = 1e-3  # Of a period.
_STUCK_SHARE = 0.2  # Shorter runs, if there are many, are a historian filling in.
_EXACT = 1e-12  # Of a value. A smaller bend is the rounding of floating point.
_FINE = 300  # Last digits in a sensor's range. A coarser one is straight by its rounding alone.
NO_READINGS = Trajectory(np.empty(0), np.empty(0))
mean_period = compiled(rates.mean_period)  # Each check of each sensor needs it.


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
    period: float
    # Why its dynamics cannot be measured: it has another rate, or is coarse for another reason.
    other_rate: str | None = None
    filled: str | None = None
    compressed: str | None = None
    # If its values were interpolated where it is logged on change, the readings as they came.
    bridged: "Series | None" = None
    # Whether it reports on change, and its value at the start is not known.
    is_partly_unknown: bool = False

    @property
    def as_sent(self) -> "Series":
        return self.bridged or self

    @property
    def why_coarse(self) -> str | None:
        return (self.other_rate or self.filled or self.compressed) if self.count else "no readings"

    @property
    def is_coarse(self) -> bool:
        """Whether it is all there, but logged more coarsely than the reference's."""
        return self.missing <= 0.5 and bool(self.count and self.why_coarse)

    @property
    def is_logged_coarsely(self) -> bool:
        """Whether it is coarse by how it is logged, and not for having been stuck."""
        return self.is_coarse and (self.is_filled_in or not self.filled)

    @property
    def is_filled_in(self) -> bool:
        """Whether its runs of one value are a historian's doing, and not a stuck sensor's."""
        longest = _STUCK_SHARE if self.filled else 1.0 if self.compressed else 0.0
        return 0 < self.longest_repeat <= longest * self.count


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
    # Whether the good batches came as straight lines between a few readings. None if not known.
    compressed: bool | None = None
    # The stretches of the recipe, by position, in which a scanned sensor is logged on change.
    on_change: list[tuple[float, float]] = []

    @classmethod
    def learn(cls, trajectories: Sequence[Trajectory]) -> Self:
        period, is_on_change = rates.usual_rate(trajectories)
        if is_on_change:
            return cls(period=period, fill="hold")
        repeats = [lay_out(t.times, t.values, period, 0.0, 0.0)[4] for t in trajectories]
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
            period = float(np.quantile(np.diff(times), 0.02))
            differs = period > GAP * self.period and times.size > 4 * FEW_READINGS
        else:
            period = mean_period(times)
            differs = not 1 / _SAME_RATE < period / self.period < _SAME_RATE
        if not differs:
            return None
        return f"sampled every {period:.3g} s, but the reference every {self.period:.3g} s"

    def is_faster(self, times: Floats) -> bool:
        is_scanned = self.fill == "none" and times.size >= FEW_READINGS
        return is_scanned and mean_period(times) / self.period <= 1 / _SAME_RATE

    def downsampled(self, trajectory: Trajectory, start: float, averaged: bool) -> Trajectory:
        """One value for each period from `start` on: its first reading, or the mean of them all."""
        times, values = trajectory.times, trajectory.values
        if times.size < 2:
            return trajectory
        # Half a step's leeway keeps a reading that is a little early in its own period.
        leeway = min(times[1] - times[0], self.period) / 2
        firsts = np.flatnonzero(np.diff((times - start + leeway) // self.period, prepend=-1))
        if not averaged:
            return Trajectory(times[firsts], values[firsts])
        known = np.isfinite(values)
        sums = np.add.reduceat(np.where(known, values.clip(-_LARGEST, _LARGEST), 0.0), firsts)
        counts = np.add.reduceat(known, firsts)
        return Trajectory(times[firsts], np.where(counts, sums / counts.clip(1), np.nan))

    def held(self, batch: Batch, sensor: str, times: Floats) -> Floats:
        """The value that stands at each of these times, or NaN before any is known."""
        trajectory = batch.sensors.get(sensor, NO_READINGS)
        carried = batch.carried.get(sensor, np.nan) if self.carries else np.nan
        latest = trajectory.times.searchsorted(times + self.period * _ROUNDING)
        return np.append(carried, trajectory.values)[latest]

    def series(self, batch: Batch, sensor: str, on_change: Floats | None = None) -> Series:
        """Lay out one sensor of a batch. `on_change` has the times of those stretches."""
        trajectory, (start, end) = batch.sensors.get(sensor, NO_READINGS), batch.span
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
            period = mean_period(times)
        series = Series(*lay_out(times, values, period, start, end), period, other_rate)
        if on_change is not None and times.size:
            series = _bridged(series, trajectory, on_change, batch)
        series.is_partly_unknown = is_partly_unknown
        if self.compressed is False and is_compressed(values):
            series.compressed = "its readings lie on straight lines, as after compression"
        elif series.repeats > self.most_repeats:
            series.filled = f"{series.repeats:.0%} of its readings repeat the one before"
        elif self.fill == "none" and series.missing > 0.5:
            series.filled = f"{series.missing:.0%} of its readings are missing"
        return series


def _bridged(sent: Series, trajectory: Trajectory, stretches: Floats, batch: Batch) -> Series:
    """With straight lines through the readings of these stretches, one value a period."""
    grids = [trajectory.times[-1:]]
    for first, last in stretches.clip(trajectory.times[0], trajectory.times[-1]):
        # A sensor may step where a phase starts, so each phase has its own grid.
        edges = [first, *(time for time, _ in batch.phases if first < time < last), last]
        grids += [
            np.arange(a, b, max(sent.period, (b - a) / _MOST_STEPS)) for a, b in pairwise(edges)
        ]
    is_inside = (
        (trajectory.times >= stretches[:, :1]) & (trajectory.times <= stretches[:, 1:])
    ).any(axis=0)
    times = np.unique(np.concatenate([trajectory.times[~is_inside], *grids]))
    values = np.interp(times, trajectory.times, trajectory.values)
    times, values, count, missing, *_ = lay_out(times, values, sent.period, *batch.span)
    return replace(sent, times=times, values=values, count=count, missing=missing, bridged=sent)


def compression_tolerance(values: Floats) -> float:
    """Of compressed values, about how far the true readings may have been from them.

    A reading is kept only if a line past it would miss by the tolerance. So that is about the
    distance from the slighter bends to the line between the bends on either side.
    """
    bends = np.abs(np.diff(values, 2))
    digit = bends[bends > _EXACT * np.abs(values[2:])].min(initial=np.inf)
    kept = np.concatenate(([0], 1 + np.flatnonzero(bends >= 2.5 * digit), [values.size - 1]))
    before, at, after = kept[:-2], kept[1:-1], kept[2:]
    line = values[before] + (values[after] - values[before]) * (at - before) / (after - before)
    misses = np.abs(values[at] - line)
    return (
        float(np.quantile(misses[np.isfinite(misses)], 0.25)) if np.isfinite(misses).any() else 0.0
    )


@compiled
def is_compressed(values: Floats) -> bool:
    """Whether most values that move lie on straight lines, with a few bends between the lines.

    Rounding bends a line by a last digit or two. That digit is taken to be the smallest bend.
    """
    digit, low, high = np.inf, np.inf, -np.inf
    for i in range(2, values.size):
        bend = abs(values[i] - 2 * values[i - 1] + values[i - 2])
        digit = bend if _EXACT * abs(values[i]) < bend < digit else digit
        low, high = min(low, values[i]), max(high, values[i])
    if not high - low > _FINE * digit:
        return False
    straight = bent = 0
    for i in range(2, values.size):
        bend = abs(values[i] - 2 * values[i - 1] + values[i - 2])
        is_moving = values[i] != values[i - 1] and values[i - 1] != values[i - 2]
        straight += is_moving and bend < 2.5 * digit
        bent += bend >= 2.5 * digit
    return straight > max(2 * bent, FEW_READINGS) and bent > 0


@compiled
def lay_out(
    times: Floats, values: Floats, period: float, start: float, end: float
) -> tuple[Floats, Floats, int, float, float, int, int]:
    """The first fields of a `Series`, for a batch or a window from `start` to `end`."""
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


# Finds the sensors that report only when they change, such as setpoints and valves.


_MOST_REPEATS = 0.1  # Of its values. A gateway sends all again when it reconnects.
# Its values are settings, not samples, if it has this few in all,
_FEW_SETTINGS = 12
# or if it has few readings in a batch, and under this share of all of them are distinct.
_SETTINGS_SHARE = 0.5
_EVEN_STEPS = 0.1  # How much a scan's steps may differ, as a share of its period.
_MOSTLY_BEFORE = 0.9  # The share of batches in which a value set beforehand sends nothing.
# A sensor whose first reading usually comes this far into a batch needs its value from before.
_LATE_START = 0.05
_SOME = 0.25  # The share of the batches that must show a sensor's whole course, to learn it from.
_SPARSE = 0.25  # A setting has under this share of the busiest sensor's readings.


def learn_samplings(names: Sequence[str], batches: Sequence[Batch]) -> dict[str, Sampling]:
    """Those that report on change are laid out at the usual period of the others."""
    samplings = {}
    for name in names:
        trajectories = [
            b.sensors[name] for b in batches if name in b.sensors and b.sensors[name].times.size
        ]
        samplings[name] = Sampling.learn(trajectories)
    stepping = stepping_sensors(batches)
    periods = [sampling.period for name, sampling in samplings.items() if name not in stepping]
    for name in stepping if periods else ():
        period = float(np.median(periods))
        samplings[name] = Sampling(period=period, fill="hold", steps=True)
    return {
        name: _carrying(name, sampling, batches) for name, sampling in sorted(samplings.items())
    }


def stepping_sensors(batches: Sequence[Batch]) -> set[str]:
    """Those with few readings, each of which is a change to one of a few settings."""
    most: dict[str, int] = {}
    for batch in batches:
        for name in (*batch.carried, *batch.sensors):
            size = batch.sensors[name].times.size if name in batch.sensors else 0
            most[name] = max(most.get(name, 0), size)
    busiest = max(most.values(), default=0)
    if batches[0].ordinal or busiest < 2 * FEW_READINGS:
        return set()
    sparse = [name for name, size in most.items() if size <= _SPARSE * busiest]
    return {name for name in sparse if _is_stepping(name, batches)}


def _is_stepping(name: str, batches: Sequence[Batch]) -> bool:
    within = [_values(batch, name) for batch in batches]
    is_set_before = [name in b.carried and not x.size for b, x in zip(batches, within, strict=True)]
    if np.mean(is_set_before) >= _MOSTLY_BEFORE:
        return True
    known = [
        np.append([batch.carried[name]] if name in batch.carried else [], values)
        for batch, values in zip(batches, within, strict=True)
    ]
    if np.mean([values.size > 0 for values in known]) < 2 * _SOME:
        return False
    every, changes = np.concatenate(within), np.concatenate([np.diff(values) for values in known])
    distinct, usual_count = np.unique(every).size, np.median([values.size for values in within])
    is_settings = distinct <= _FEW_SETTINGS or (
        usual_count < FEW_READINGS and distinct <= _SETTINGS_SHARE * every.size
    )
    if distinct > 2 and _is_scanned(name, batches):
        return False
    return bool(is_settings and changes.size and np.mean(changes == 0) <= _MOST_REPEATS)


def _is_scanned(name: str, batches: Sequence[Batch]) -> bool:
    """Whether its readings come at even steps, as those of a slow sensor do."""
    steps = [np.diff(batch.sensors[name].times) for batch in batches if name in batch.sensors]
    is_even = [step.size > 1 and np.ptp(step) <= _EVEN_STEPS * step.mean() for step in steps]
    return bool(np.mean(is_even) > 0.5)


def _carrying(name: str, sampling: Sampling, batches: Sequence[Batch]) -> Sampling:
    if sampling.fill != "hold" or np.mean([name in batch.carried for batch in batches]) < _SOME:
        return sampling
    is_late = np.median([_share_before_first(batch, name) for batch in batches]) > _LATE_START
    return sampling.model_copy(update={"carries": True}) if is_late or sampling.steps else sampling


def _share_before_first(batch: Batch, name: str) -> float:
    trajectory, start, end = batch.sensors.get(name), batch.start or 0.0, batch.end or 0.0
    if trajectory is None or not trajectory.times.size or end == start:
        return 1.0
    return (float(trajectory.times[0]) - start) / (end - start)


def _values(batch: Batch, name: str) -> Floats:
    values = batch.sensors[name].values if name in batch.sensors else np.empty(0)
    return values[np.isfinite(values)]


# Times cut to whole seconds, on data that comes faster than that.


_FIX = 'send finer times (Telegraf: json_timestamp_units = "1ms")'
_UNDER_A_SECOND = 0.9  # A reference with a longer period was learned from cut times too.


def cut_times(batch: Batch, samplings: Mapping[str, Sampling]) -> str | None:
    """Why the batch cannot be judged, if its times were cut to whole seconds."""
    periods = {name: samplings[name].period for name in batch.whole_seconds if name in samplings}
    names = [name for name, period in periods.items() if period < _UNDER_A_SECOND]
    if not names:
        return None
    return (
        f"the times of {listed(names)} are cut to whole seconds, but a reading comes every "
        f"{periods[names[0]]:.3g} s, so most were lost as duplicates; {_FIX}"
    )


def history_warning(batches: Sequence[Batch]) -> list[str]:
    names = sorted({name for batch in batches for name in batch.whole_seconds})
    what = f"the times of {listed(names)} are cut to whole seconds"
    return [f"{what}, so only one reading a second is used; {_FIX}"] if names else []
