"""The log variance of a sensor's ARMA errors."""

import math

import numpy as np

from monitor.events import Cause
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal, strongest_stretch
from monitor.method.auto.plant_model import Observation

LEAST_SD = 0.01  # No variance is known to better than a hundredth.


class Noise(SensorChart):
    name, family, weight = "noise", "noise", 1.0
    needs_evidence = wanders = True

    def measure(self, seen: Observation) -> float:
        fit = seen.sensors[self.sensor].fit
        # A coarse sensor cannot show noise below its own rounding error.
        return math.log(max(fit.variance, self.model.resolution**2 / 12)) if fit else np.nan

    def plan(self, history: History) -> Plan | None:
        return (
            Plan(self.columns, [LEAST_SD]) if history.sensors[self.sensor].checks.charted else None
        )

    def explain(self, signal: Signal) -> Cause:
        was, now = signal.compare(self).pair()
        excess = signal.seen.sensors[self.sensor].noise_profile() - self.model.noise
        first, stop = strongest_stretch(excess * math.copysign(1, now - was))
        where = first / excess.size, stop / excess.size
        return self.placed(self.changed(0, was, now), signal.seen, where, ", mostly")

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        return "noise (standard deviation)", math.exp(value / 2)
