"""A sensor's ARMA coefficients and its noise, together: the paper's T2."""

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.behaviour import Behaviour, describe_change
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
        furthest = coefficients.indices[coefficients.furthest()]
        return self.moved(furthest, *signal.all_features(self))

    def moved(self, index: int, expected: Floats, observed: Floats, lead: str = "") -> Cause:
        """The sentence says what the change means, and the fields keep the coefficient."""
        usual, now = self._behaviour(expected), self._behaviour(observed)
        period = self.model.sampling.period
        text = describe_change(usual, now, lambda readings: self.plant.say(readings * period))
        cause = self.cause(float(expected[index]), float(observed[index]), lead + text)
        cause.coefficient = self.model.names[index]
        return cause

    def _behaviour(self, coefficients: Floats) -> Behaviour:
        assert self.model.order
        return Behaviour(*np.split(coefficients[int(self.model.intercept) :], self.model.order[:1]))
