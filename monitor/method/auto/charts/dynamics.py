"""A sensor's ARMA coefficients and its noise, together: the paper's T2."""

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.charts import noise
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal
from monitor.method.auto.plant_model import Observation

_LEAST_SD = 1e-4  # About how closely the fit finds its minimum.


class Dynamics(SensorChart):
    name, family, weight = "dynamics", "dynamics", 4.0
    needs_evidence = drifts = wanders = True

    def width(self) -> int:
        return len(self.model.names)

    def measure(self, seen: Observation) -> Floats | float:
        fit = seen.sensors[self.sensor].fit
        return fit.estimates if fit else np.nan

    def plan(self, history: History) -> Plan | None:
        charted = history.sensors[self.sensor].checks.charted
        if not charted:
            return None
        own = [self.columns[self.model.names.index(name)] for name in charted]
        floor = [noise.LEAST_SD] + [_LEAST_SD] * len(own)
        return Plan([*self.peers[noise.Noise].columns, *own], floor, "full")

    def own_t2(self, signal: Signal) -> float:
        variance = signal.compare(self.peers[noise.Noise])
        z = variance.off[0] / max(variance.sd[0], 1e-9)
        return max(signal.t2 - float(z * z * variance.evidence[0]), 0.0)

    def explain(self, signal: Signal) -> Cause:
        coefficients = signal.compare(self)
        entry = coefficients.furthest()
        return self.changed(coefficients.indices[entry], *coefficients.pair(entry))

    def changed(self, index: int, expected: float, observed: float, lead: str = "") -> Cause:
        cause = super().changed(index, expected, observed, lead)
        cause.coefficient = self.model.names[index]
        return cause

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        return self.model.names[index], value
