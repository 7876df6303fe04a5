"""How long a warped batch took over each part of the usual course."""

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.charts.kind import BatchChart, History, Plan, Signal, oddest_stretch
from monitor.method.auto.plant_model import Observation

_PARTS = 8
_EDGES = np.linspace(0, 1, _PARTS + 1)
_LEAST_SD = 0.05  # The warp places a part's ends no more exactly than this.
_PADDING = 2  # Readings added to a time before its logarithm, so that one more counts little.


class Timing(BatchChart):
    """Its features are the logarithms of each part's time over an even share of the batch."""

    name, family, weight = "timing", "duration", 1.0
    explains_others = wanders = True

    def width(self) -> int:
        return _PARTS if self.plant.warp else 0

    def measure(self, seen: Observation) -> Floats:
        spent, even = self._times(seen)
        return np.asarray(np.log(spent / even))

    def plan(self, history: History) -> Plan:
        passed = max(round(_PARTS * history.share), 1)
        return Plan(self.columns[:passed], [_LEAST_SD] * passed, "pooled")

    def explain(self, signal: Signal) -> Cause:
        parts = signal.compare(self)
        first, stop = oddest_stretch(parts.off / np.maximum(parts.sd, _LEAST_SD))
        spent, even = (times[first:stop] for times in self._times(signal.seen))
        padding = _PADDING * self.plant.period * (stop - first)
        usual = max(float(even @ np.exp(parts.expected[first:stop])) - padding, 0.0)
        now = max(float(spent.sum()) - padding, 0.0)
        took = f"a stretch took {self.plant.say(now)} against the usual {self.plant.say(usual)}"
        cause, where = self.cause(usual, now, took), (_EDGES[first], _EDGES[stop])
        since, until = signal.seen.alignment.elapsed(where).tolist()
        cause.summary += f", {self.plant.locate(cause, (since, until), where)}"
        return cause

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        padding = _PADDING * self.plant.period
        even = self.plant.timeline.duration / _PARTS + padding
        place = self.plant.usual_place(_EDGES[index], _EDGES[index + 1])
        return f"the time for the stretch from {place}", max(
            float(even * np.exp(value) - padding), 0.0
        )

    def _times(self, seen: Observation) -> tuple[Floats, Floats]:
        """By part, the time spent, and an even share for as much of it as the batch covered."""
        alignment, padding = seen.alignment, _PADDING * self.plant.period
        edges = np.minimum(_EDGES, alignment.positions[-1])
        reached = np.interp(edges, alignment.positions, alignment.times)
        reached[0] = alignment.times[0]
        return np.diff(reached) + padding, np.diff(edges) * self.plant.timeline.duration + padding
