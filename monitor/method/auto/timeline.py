"""Where in the recipe each reading falls. Each phase is stretched to its usual share."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from monitor.batch import Batch, Floats, Trajectory
from monitor.method.reference import Stored


@dataclass(frozen=True, slots=True)
class Alignment:
    """One batch's times against positions, which run from 0 to 1 in a whole batch."""

    times: Floats
    positions: Floats
    durations: list[float]  # Of the batch, then of each phase; NaN if it names no phases.
    phase_end: float  # The position at which its latest phase ends.

    def place(self, times: Floats) -> Floats:
        return np.interp(times, self.times, self.positions)

    def elapsed(self, positions: ArrayLike) -> Floats:
        """How far into the batch it reached these positions."""
        return np.asarray(
            np.interp(np.asarray(positions), self.positions, self.times) - self.times[0]
        )


class Timeline(Stored):
    """The usual duration, and the position at which each phase usually starts."""

    duration: float = Field(ge=0)
    phases: dict[str, float] = {}

    @classmethod
    def learn(cls, batches: Sequence[Batch]) -> Self:
        duration = float(np.median([span(batch)[1] - span(batch)[0] for batch in batches]))
        sequences = Counter(tuple(name for _, name in batch.phases) for batch in batches)
        names = sequences.most_common(1)[0][0]
        if len(names) < 2:
            return cls(duration=duration)
        usual = [batch for batch in batches if tuple(n for _, n in batch.phases) == names]
        lengths = np.median(
            [np.diff([span(b)[0], *(t for t, _ in b.phases[1:]), span(b)[1]]) for b in usual], 0
        )
        lengths = np.maximum(lengths, 1e-3 * duration + 1e-9)
        starts = (np.cumsum(lengths) - lengths) / lengths.sum()
        return cls(duration=duration, phases=dict(zip(names, starts.tolist(), strict=True)))

    @cached_property
    def marks(self) -> list[tuple[float, str]]:
        return sorted((position, name) for name, position in self.phases.items())

    def phase_at(self, position: float) -> str | None:
        return next((name for start, name in reversed(self.marks) if start <= position), None)

    def align(self, batch: Batch, *, running: bool = False) -> Alignment:
        """A `running` batch's last phase is taken to go at the usual pace."""
        start, end = span(batch)
        times, positions = [start], [0.0]
        for time, name in batch.phases:
            has_begun = time <= end if running else time < end
            if times[-1] < time and has_begun and self.phases.get(name, -1.0) > positions[-1]:
                times.append(time)
                positions.append(self.phases[name])
        last = 1.0
        if self.phases and batch.phases:
            last = next((later for later, _ in self.marks if later > positions[-1]), 1.0)
            if batch.phases[-1][0] >= end and not running:
                last = max(last, self.phases.get(batch.phases[-1][1], 0.0))
        phase_end = last
        if running:  # It stays short of the next phase, whose course may start with a step.
            at_usual_pace = positions[-1] + (end - times[-1]) / (self.duration or 1.0)
            last = min(math.nextafter(last, 0.0), at_usual_pace)
        spent = dict.fromkeys(self.phases, 0.0 if batch.phases else np.nan)
        ends = [time for time, _ in batch.phases[1:]] + [end]
        for (began, name), ended in zip(batch.phases, ends, strict=False):
            if name in spent:
                spent[name] = max(min(ended, end) - max(began, start), 0.0)
        durations = [end - start, *spent.values()]
        return Alignment(
            np.array([*times, end]), np.array([*positions, last]), durations, phase_end
        )

    def without_strays(self, batch: Batch) -> Batch:
        """Drop the odd reading whose time is far from all the rest: a clock's slip."""
        start, end = span(batch)
        if end - start <= 3 * self.duration or not self.duration:
            return batch
        times = np.sort(np.concatenate([t.times for t in batch.sensors.values()]))
        clusters = np.split(times, np.flatnonzero(np.diff(times) > 2 * self.duration) + 1)
        main = max(clusters, key=len)
        return between(batch, main[0], main[-1]) if main.size >= 0.95 * times.size else batch


def span(batch: Batch) -> tuple[float, float]:
    return batch.start or 0.0, batch.end or 0.0


def between(batch: Batch, start: float, end: float) -> Batch:
    """The readings from `start` to `end`, both included."""
    sensors = {}
    for name, trajectory in batch.sensors.items():
        times = trajectory.times
        first, stop = times.searchsorted(start), times.searchsorted(end, "right")
        sensors[name] = Trajectory(times[first:stop], trajectory.values[first:stop])
    return replace(batch, sensors=sensors, phases=tuple(p for p in batch.phases if p[0] <= end))
