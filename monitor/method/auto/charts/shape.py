"""A sensor's departure from its course in each part of the batch, its level aside."""

import math

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method import wording
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal, oddest_stretch
from monitor.method.auto.plant_model import Observation
from monitor.method.bands import bin_means

_WEIGHT_WITH_NO_COURSE = 0.25  # With no course to follow, there is less that can go wrong.
_FEWEST_FOR_ROUGHNESS = 4  # Parts; the median of fewer steps says nothing.
_USUAL_STEP = 0.6  # About the median size of a standard score.
_MOST_ROUGHNESS = 30.0


class Shape(SensorChart):
    name, family, weight = "shape", "shape", 1.5
    needs_evidence = wanders = True

    def width(self) -> int:
        return self.model.bins

    def measure(self, seen: Observation) -> Floats | float:
        measured = seen.sensors[self.sensor]
        if not (self.model.bins and measured.evenly_sampled):
            return np.nan
        off = measured.deviations - measured.level
        return bin_means(measured.positions, off, self.model.bins, 0.0)

    def plan(self, history: History) -> Plan | None:
        passed = round(self.model.bins * history.share)
        if passed < 2:
            return None
        floor = history.sensors[self.sensor].grain * math.sqrt(self.model.bins)
        weight = 1.0 if len(self.model.course) > 1 else _WEIGHT_WITH_NO_COURSE
        return Plan(self.columns[:passed], [floor] * passed, "pooled", weight)

    def own_t2(self, signal: Signal) -> float:
        return signal.t2 / roughness(self, signal)

    def explain(self, signal: Signal) -> Cause:
        if self.model.sampling.steps:
            return self.wrong_setting(signal.seen)
        parts = signal.compare(self)
        off = parts.off - np.median(parts.off)
        first, stop = oddest_stretch(off / np.maximum(np.hypot(parts.sd, parts.sd.mean()), 1e-300))
        gap = float(off[first:stop].mean())
        start, end = first / self.model.bins, stop / self.model.bins
        measured = signal.seen.sensors[self.sensor]
        inside = (measured.positions >= start) & (measured.positions <= end)
        values = measured.series.values[inside & np.isfinite(measured.series.values)]
        now = float(values.mean()) if values.size else gap
        text = f"ran {wording.amount(gap)} {'above' if gap > 0 else 'below'} its usual course"
        return self.placed(self.cause(now - gap, now, text), signal.seen, (start, end))

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        start, end = index / self.model.bins, (index + 1) / self.model.bins
        course = self.model.course
        usual = float(np.interp((start + end) / 2, np.linspace(0, 1, len(course)), course))
        return f"its course from {self.plant.usual_place(start, end)}", usual + value


def roughness(kind: SensorChart, signal: Signal) -> float:
    """How much more the kind's sensor wanders than usual, a step or a bump aside.

    Louder or slower noise lifts the level and shape charts by this factor on its own.
    """
    parts = signal.compare(kind.peers[Shape])
    if len(parts.indices) < _FEWEST_FOR_ROUGHNESS:
        return 1.0
    steps = np.abs(np.diff(parts.off)) / np.maximum(np.hypot(parts.sd[1:], parts.sd[:-1]), 1e-300)
    ratio = min(float(np.median(steps)) / _USUAL_STEP, _MOST_ROUGHNESS)
    return max(ratio**2, 1.0) if math.isfinite(ratio) else 1.0
