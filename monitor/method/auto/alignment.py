"""Where in the recipe each moment of a batch lies, as a position from 0 to 1.

Each named phase is stretched linearly to its usual share of the batch. `warp` refines that by
the readings. Alignment never changes a reading's time or value.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PositiveFloat

from monitor.core.batch import Batch, Floats, Trajectory, first_turn
from monitor.core.compiling import compiled
from monitor.method.auto import tuning
from monitor.method.reference import Stored

Phases = Sequence[tuple[float, str]]  # When each began, and its name.


class Alignment(NamedTuple):
    """A rising, piecewise linear map from a batch's times to positions."""

    times: Floats
    positions: Floats
    phase_end: float  # The position at which the latest phase ends.

    def place(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.positions)

    def elapsed(self, positions: ArrayLike) -> Floats:
        """How far into the batch it reached these positions."""
        reached = np.interp(np.asarray(positions), self.positions, self.times)
        return np.asarray(reached - self.times[0])


class Irregularity(NamedTuple):
    """A phase that good batches do not have, or that they have and this one lacks."""

    phase: str
    kind: Literal["added", "repeated", "missing"]
    start: float
    end: float


class Timeline(Stored):
    """The usual duration, and the position at which each phase of the usual sequence starts."""

    duration: float = Field(ge=0)
    phases: dict[str, float] = {}
    optional: list[str] = []  # Phases that only some good batches had.
    # The standard deviation of each phase's log duration, or the batch's under "", where it varies.
    log_duration_sd: dict[str, PositiveFloat] = {}
    starts_on_readings: bool = True  # Whether phases came with the readings, and not as events.

    @classmethod
    def learn(cls, batches: Sequence[Batch]) -> Self:
        duration = float(np.median([batch.duration for batch in batches]))
        sequences = Counter(tuple(name for _, name in batch.phases) for batch in batches)
        names = sequences.most_common(1)[0][0]
        timeline = cls(duration=duration)
        if len(names) > 1:
            usual = [batch for batch in batches if tuple(n for _, n in batch.phases) == names]
            edges = [[b.span[0], *(time for time, _ in b.phases[1:]), b.span[1]] for b in usual]
            lengths = np.maximum(np.median(np.diff(edges), axis=0), 1e-3 * duration + 1e-9)
            starts = (np.cumsum(lengths) - lengths) / lengths.sum()
            reading_times = np.concatenate(
                [trajectory.times for trajectory in usual[0].sensors.values()]
            )
            timeline = cls(
                duration=duration,
                phases=dict(zip(names, starts.tolist(), strict=True)),
                optional=sorted({name for names in sequences for name in names} - set(names)),
                starts_on_readings=bool(np.isin(edges[0], reading_times).all()),
            )
        columns = np.transpose([timeline.durations(batch) for batch in batches])
        named = zip(timeline.phases or [""], columns[bool(timeline.phases) :], strict=True)
        sds = {name: float(np.log(x[x > 0]).std()) for name, x in named if (x > 0).any()}
        varying = {name: sd for name, sd in sds.items() if sd > tuning.FIXED_DURATION_SD}
        return timeline.model_copy(update={"log_duration_sd": varying})

    @cached_property
    def marks(self) -> list[tuple[float, str]]:
        return sorted((position, name) for name, position in self.phases.items())

    def phase_at(self, position: float) -> str | None:
        return next((name for start, name in reversed(self.marks) if start <= position), None)

    def stage_at(self, position: float) -> tuple[str | None, int]:
        """Its phase, and which quarter of that. With no phases, which twelfth of the batch."""
        phase = self.phase_at(position)
        start = 0.0 if phase is None else self.phases[phase]
        end = next((later for later, _ in self.marks if later > start), 1.0)
        parts = 4 if self.phases else 12
        return phase, min(int(parts * (position - start) / (end - start)), parts - 1)

    def align(
        self, start: float, end: float, phases: Phases, *, running: bool = False
    ) -> Alignment:
        """A `running` batch's latest phase is taken to go at the usual pace."""
        times, positions = [start], [0.0]
        for time, name in phases:
            has_begun = time <= end if running else time < end
            if times[-1] < time and has_begun and self.phases.get(name, -1.0) > positions[-1]:
                times.append(time)
                positions.append(self.phases[name])
        phase_end = 1.0
        if self.phases and phases:
            phase_end = next((later for later, _ in self.marks if later > positions[-1]), 1.0)
            if phases[-1][0] >= end and not running:
                phase_end = max(phase_end, self.phases.get(phases[-1][1], 0.0))
        reached = phase_end
        if running:  # It stays short of the next phase, whose course may start with a step.
            at_usual_pace = positions[-1] + (end - times[-1]) / (self.duration or 1.0)
            reached = min(math.nextafter(phase_end, 0.0), at_usual_pace)
        return Alignment(np.array([*times, end]), np.array([*positions, reached]), phase_end)

    def durations(self, batch: Batch) -> list[float]:
        """Of the batch, and then of each phase with its repeats. NaN if it names no phases."""
        spent = dict.fromkeys(self.phases, 0.0 if batch.phases else math.nan)
        for name, start, end in _stays(batch):
            if (phase := name if name in spent else first_turn(name)) in spent:
                spent[phase] += end - start
        return [batch.duration, *spent.values()]

    def irregularities(self, batch: Batch) -> list[Irregularity]:
        """In time order, with the missing phases last."""
        if not (self.phases and batch.phases):
            return []
        found = [
            Irregularity(name, "added", start, end)
            if first_turn(name) == name
            else Irregularity(first_turn(name), "repeated", start, end)
            for name, start, end in _stays(batch)
            if name not in self.phases and name not in self.optional
        ]
        named = {name for _, name in batch.phases}
        absent = (name for name in self.phases if name not in named)
        return found + [Irregularity(name, "missing", math.nan, math.nan) for name in absent]


def _stays(batch: Batch) -> Iterable[tuple[str, float, float]]:
    """Each phase with its start and end, both within the batch's readings."""
    start, end = batch.span
    edges = [min(max(time, start), end) for time, _ in batch.phases] + [end]
    return ((name, *stay) for (_, name), stay in zip(batch.phases, pairwise(edges), strict=True))


class Guide(NamedTuple):
    """A sensor's readings, its usual course, and their usual spread about that."""

    times: Floats
    values: Floats
    course: Floats
    spread: float


def fit_pace(steady: Alignment, guides: Iterable[Guide], duration: float, sd: float) -> Alignment:
    """A running batch's latest phase at its most probable pace, by the slopes of its readings.

    Otherwise a ramp that is only slower than usual would look like a sensor that reads low.
    The prior of the log pace is normal with this `sd`. `duration` is that of a usual batch.
    """
    (began, now), first = steady.times[-2:].tolist(), steady.positions.item(-2)
    reached = first + (now - began) / duration * np.exp(sd * tuning.LOG_PACES)
    reached = np.minimum(reached, math.nextafter(steady.phase_end, 0))
    costs = tuning.LOG_PACES**2 / 2
    for guide in guides if now > began else ():
        _add_pace_costs(costs, *guide, began, now, first, reached)
    positions = steady.positions.copy()
    positions[-1] = reached[costs.argmin()]
    return steady._replace(positions=positions)


@compiled
def _add_pace_costs(
    costs: Floats, times: Floats, values: Floats, course: Floats, spread: float,
    began: float, now: float, first: float, reached: Floats,
) -> None:  # fmt: skip
    """Student's t negative log likelihood for each position that may have been reached.

    The sensor's level is left free. It uses a few readings, far enough apart to be independent.
    """
    start, dof = np.searchsorted(times, began), tuning.MISFIT_DEGREES_OF_FREEDOM
    stride = (times.size - start) // tuning.PACE_READINGS + 1
    start += (times.size - 1 - start) % stride  # The latest reading tells the most.
    misfits = np.empty(tuning.PACE_READINGS + 1)
    for pace in range(reached.size):
        count, product = 0, 1.0
        for i in range(start, times.size, stride):
            if np.isfinite(values[i]):
                position = first + (times[i] - began) / (now - began) * (reached[pace] - first)
                misfits[count] = (values[i] - value_at(course, position)) / spread
                count += 1
        level = misfits[:count].sum() / max(count, 1)
        for i in range(count):
            product *= 1 + min((misfits[i] - level) ** 2, 1e20) / dof
        costs[pace] += (dof + 1) / 2 * np.log(product)


@compiled
def value_at(profile: Floats, position: float) -> float:
    """Linear interpolation in values that lie at even steps from position 0 to 1."""
    last = profile.size - 1
    at = position * last
    before = max(min(int(at), last - 1), 0)
    after = min(before + 1, last)
    return float(profile[before] + (at - before) * (profile[after] - profile[before]))


@compiled
def values_at(profile: Floats, positions: Floats) -> Floats:
    values = np.empty(positions.size)
    for i in range(positions.size):
        values[i] = value_at(profile, positions[i])
    return values


def between(batch: Batch, start: float, end: float) -> Batch:
    """The readings from `start` to `end`, both included."""
    sensors = {}
    for name, trajectory in batch.sensors.items():
        times = trajectory.times
        first, stop = times.searchsorted(start), times.searchsorted(end, "right")
        sensors[name] = Trajectory(times[first:stop], trajectory.values[first:stop])
    return replace(batch, sensors=sensors, phases=tuple(p for p in batch.phases if p[0] <= end))
