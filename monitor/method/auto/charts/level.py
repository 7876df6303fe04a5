"""A sensor's mean, given the other sensors' means."""

import numpy as np

from monitor.events import Cause
from monitor.method import wording
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal
from monitor.method.auto.charts.shape import roughness
from monitor.method.auto.plant_model import Observation

_OTHERS_MATTER = 0.5  # The share of a shift that the other sensors must explain to be mentioned.


class Level(SensorChart):
    name, family, weight = "level", "level", 4.0
    joint = absent_is_usual = needs_evidence = drifts = wanders = True

    def measure(self, seen: Observation) -> float:
        return seen.sensors[self.sensor].level

    def plan(self, history: History) -> Plan:
        return Plan(self.columns, [history.sensors[self.sensor].grain])

    def own_t2(self, signal: Signal) -> float:
        return signal.t2 / roughness(self, signal)

    def explain(self, signal: Signal) -> Cause:
        if self.model.sampling.steps:
            return self.wrong_setting(signal.seen)
        off, shift = float(signal.compare(self).off[0]), signal.given_others
        if np.isnan(off):
            return self.cause(0.0, shift, "has no readings to set the others' levels against")
        now = float(np.nanmean(signal.seen.sensors[self.sensor].series.values))
        alone = abs(shift - off) <= _OTHERS_MATTER * abs(shift)
        how = " on average" if alone else ", given the other sensors' levels"
        return self.cause(now - shift, now, f"level {wording.change(now - shift, now)}{how}")

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        return "level", float(np.mean(self.model.course)) + value
