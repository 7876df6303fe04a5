"""Where in the recipe each reading of a running batch falls, as that was known at the time.

A finished batch is aligned with hindsight. A path is only ever added to, so a check costs no more
than the readings that are new.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.batch import Batch, Floats
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.running.warp_step import warp_further
from monitor.method.auto.warp import Warp
from monitor.method.sampling import NO_READINGS

STEP = 0.05  # Of the usual duration, from one check to the next.
# A warp leaves its last instants for the next check, since one alone may not show a new step.
_INSTANTS_HELD_BACK = 2


class Leg(NamedTuple):
    """From `time` on, the position goes on at `pace`, but stays in a phase or another stretch."""

    time: float
    position: float
    pace: float
    lowest: float = 0.0
    highest: float = 1.0


@dataclass(frozen=True)
class Bookmark:
    """How far a batch has been warped. It is only a cache, which `read` shows to be still true."""

    slices: int
    read: object
    legs: Floats
    costs: Floats  # Of the cheapest way to each cell.
    time: float  # Of the instant that has those costs.


class Tracker:
    """Cuts a batch into slices, one for each check, and finds the path through them."""

    def __init__(self, plant: PlantModel) -> None:
        self._plant, self._timeline, self._warp = plant, plant.timeline, plant.warp
        self._step, self._lag = STEP * plant.timeline.duration, 0.0
        if self._warp:
            guides = {name: plant.sensors[name].readings for name in self._warp.template}
            self._guide = max(guides, key=guides.__getitem__)
            self._guiding = [list(plant.sensors).index(name) for name in guides]
            self._stride = int(guides[self._guide] // self._warp.cells) + 1
            self._spacing = self._stride * plant.sensors[self._guide].sampling.period
            self._lag = min(_INSTANTS_HELD_BACK * self._spacing, self._step / 2)

    def edges(self, batch: Batch, checks: range) -> Floats:
        """Three times in a row bound a check's own slice, and the one before it."""
        numbers = np.arange(checks.start - 1, checks.stop + 1)
        return np.asarray((batch.start or 0.0) + numbers * self._step - self._lag)

    def path(
        self, batch: Batch, slices: int, levels: Floats, bookmark: Bookmark | None = None
    ) -> tuple[Floats, Bookmark | None]:
        """A row for each `Leg` of the first so many slices.

        `levels` has how far each sensor is expected to lie from its course.
        """
        phases = self._phases(batch)
        if not self._warp:
            return np.array(phases), None
        offsets = levels[self._guiding]
        is_true = bookmark and bookmark.read == self._read(batch, bookmark.slices, offsets)
        if not (bookmark and is_true and bookmark.slices <= slices):
            costs = np.full(self._warp.cells, np.inf)
            bookmark = Bookmark(0, None, np.array(phases[:1]), costs, -np.inf)
        bookmark = self._warped(batch, self._warp, np.array(phases), offsets, bookmark, slices)
        return bookmark.legs, bookmark

    def _phases(self, batch: Batch) -> list[Leg]:
        """Each phase goes at the usual pace, and then waits at its end."""
        starts = [*(start for start, _ in self._timeline.marks or [(0.0, "")]), 1.0]
        pace = 1 / self._timeline.duration
        legs = [Leg(batch.start or 0.0, 0.0, pace, 0.0, starts[1])]
        for time, name in batch.phases:
            start = self._timeline.phases.get(name, 0.0)
            if start > legs[-1].position:
                end = starts[starts.index(start) + 1]
                legs.append(Leg(max(time, legs[-1].time), start, pace, start, end))
        return legs

    def _read(self, batch: Batch, slices: int, offsets: Floats) -> object:
        """It changes if a reading or a phase comes late, or the baseline or reference does."""
        cut = (batch.start or 0.0) + slices * self._step
        counts = [int(own.times.searchsorted(cut, "right")) for own in batch.sensors.values()]
        phases = [phase for phase in batch.phases if phase[0] <= cut]
        return self, cut, counts, phases, offsets.tolist()

    def _warped(
        self, batch: Batch, warp: Warp, phases: Floats, offsets: Floats, done: Bookmark, slices: int
    ) -> Bookmark:
        legs, costs, time = [done.legs], done.costs, done.time
        edges = self.edges(batch, range(done.slices, slices))[1:]
        for number, (since, until) in enumerate(pairwise(edges), done.slices):
            cut = (batch.start or 0.0) + (number + 1) * self._step
            times, readings = self._instants(batch, warp, since, cut)
            if times.size:
                scaled = (readings - offsets) / warp.spreads
                search = warp.scaled_template, warp.trust, phases, costs, time, until
                positions, costs, time = warp_further(times, scaled, *search)
                legs.append(_legs_through(times, positions, since, until))
        return Bookmark(slices, self._read(batch, slices, offsets), np.vstack(legs), costs, time)

    def _instants(
        self, batch: Batch, warp: Warp, since: float, cut: float
    ) -> tuple[Floats, Floats]:
        """The busiest sensor's times in a slice, and a row of all the guiding sensors at each."""
        guide = batch.sensors.get(self._guide, NO_READINGS).times
        times = guide[guide.searchsorted(since) : guide.searchsorted(cut, "right") : self._stride]
        if not times.size or self._plant.samplings[self._guide].fill == "hold":
            times = np.arange(max(since, batch.start or 0.0), cut, self._spacing)
        readings = np.full((times.size, len(warp.template)), np.nan)
        for column, name in enumerate(warp.template):
            own, sampling = batch.sensors.get(name, NO_READINGS), self._plant.samplings[name]
            first, stop = own.times.searchsorted([since, cut], "right").tolist()
            if sampling.fill == "hold":
                readings[:, column] = sampling.held(batch, name, times)
            elif first < stop:
                near = slice(max(first - 1, 0), stop)
                readings[:, column] = np.interp(times, own.times[near], own.values[near])
        return times, readings


def _legs_through(times: Floats, positions: Floats, since: float, until: float) -> Floats:
    knots = np.concatenate(([since], times[(times > since) & (times < until)], [until]))
    at = np.interp(knots, times, positions)
    legs = np.zeros((knots.size - 1, len(Leg._fields)))
    legs[:, 0], legs[:, 1], legs[:, 4] = knots[:-1], at[:-1], 1.0
    legs[:, 2] = (at[1:] - at[:-1]) / (knots[1:] - knots[:-1])
    return legs
