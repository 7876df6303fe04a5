"""A batch, or one of its phases, that has gone on for longer than any good one."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field
from scipy import special

from monitor.batch import Batch, Floats
from monitor.events import Cause
from monitor.method.auto.plant_model import PlantModel
from monitor.method.reference import Stored

# However alike good batches were, the limit is this share and so many readings past the longest.
_MARGIN, _MARGIN_READINGS = 0.05, 2
_LEAST_SD = 0.01  # Of a log length, as on the duration chart.


class Length(Stored):
    """Of the batch or of a phase. A good batch passes some limit with the `chance` at this one."""

    shortest: float = Field(ge=0)
    longest: float = Field(ge=0)
    limit: float = Field(gt=0)
    chance: float = Field(ge=0, le=1)

    @classmethod
    def learn(cls, lengths: Floats, period: float, chance: float, tests: int) -> Self:
        """One good batch in n + 1 is the longest yet, so the limit also allows for their spread."""
        lengths = lengths[lengths > 0] if (lengths > 0).any() else np.array([period])
        logs = np.log(lengths + period)
        middle = float(np.median(logs))
        above = logs[logs >= middle] - middle  # Short batches say nothing of how long they get.
        sd = max(math.sqrt(np.mean(above**2) * (1 + 1 / logs.size)), _LEAST_SD)
        by_spread = math.exp(min(middle - sd * special.stdtrit(logs.size, chance / tests), 100))
        longest = float(lengths.max())
        limit = max(by_spread, longest * (1 + _MARGIN) + _MARGIN_READINGS * period)
        beyond = tests * special.stdtr(logs.size, (middle - math.log(limit + period)) / sd)
        return cls(shortest=float(lengths.min()), longest=longest, limit=limit, chance=beyond)

    @property
    def least(self) -> float:
        """The next good batch may be the shortest yet, by as much as it may be the longest."""
        return self.shortest * self.longest / self.limit


class Deadline(NamedTuple):
    """When the batch, or the phase that began at `began`, passes its limit."""

    time: float
    began: float
    phase: str | None
    length: Length


class Overrun:
    """`lengths` has the batch's and then each phase's. `stretches` scale them for one unit."""

    def __init__(self, plant: PlantModel, lengths: Sequence[Length], stretches: Floats) -> None:
        self._plant = plant
        self._lengths = dict(zip([None, *plant.timeline.phases], lengths, strict=True))
        self._stretches = dict(zip(self._lengths, stretches.tolist(), strict=True))

    def first_deadline(self, batch: Batch) -> Deadline:
        """The earliest that the batch has passed, or will pass if it stays as it is."""
        start = batch.start or 0.0
        deadlines = [self._deadline(None, start)]
        ends = [*(time for time, _ in batch.phases[1:]), math.inf]
        for (began, name), end in zip(batch.phases, ends, strict=False):
            if (
                name in self._lengths
                and (own := self._deadline(name, max(began, start))).time < end
            ):
                deadlines.append(own)
        return min(deadlines, key=lambda deadline: deadline.time)

    def may_be_finished(self, batch: Batch) -> bool:
        marks = self._plant.timeline.marks
        if marks and batch.phases and batch.phases[-1][1] in self._lengths:
            return batch.phases[-1][1] == marks[-1][1]
        return (batch.end or 0.0) - (batch.start or 0.0) >= self._lengths[None].least

    def cause(self, batch: Batch, deadline: Deadline) -> Cause:
        say, start, lasted = self._plant.say, batch.start or 0.0, deadline.time - deadline.began
        what = "the batch" if deadline.phase is None else f"phase {deadline.phase}"
        longest = deadline.length.longest * self._stretches[deadline.phase]
        running = [name for time, name in batch.phases if time <= deadline.time]
        phase = deadline.phase or (running[-1] if running else None)
        where = f", and is in phase {phase}" if phase and not deadline.phase else ""
        return Cause(
            sensor=None,
            chart="duration",
            direction="up",
            phase=phase,
            expected=longest,
            observed=lasted,
            since=deadline.began - start + longest,
            until=deadline.time - start,
            summary=(
                f"{what} has overrun: it has gone on for over {say(lasted)}{where}, "
                f"where the longest good one took {say(longest)}"
            ),
        )

    def _deadline(self, phase: str | None, began: float) -> Deadline:
        length = self._lengths[phase]
        return Deadline(began + length.limit * self._stretches[phase], began, phase, length)
