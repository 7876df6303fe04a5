"""How closely a sensor moves with its partner: the sensor that it is usually most like."""

import math

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal
from monitor.method.auto.plant_model import Observation, PlantModel
from monitor.method.auto.sensor_model import Measurement
from monitor.method.auto.surprises import typical_size

_LEAST_SD = 0.05
_LINKED = 0.5  # The correlation, in a typical good batch, from which two sensors are partners.
_CLOSEST = 0.999  # It keeps Fisher's transform finite for a sensor that copies another.
_LARGEST = 3.0  # Standard scores are cut here, so that one spike neither makes nor breaks a link.
_SAMPLED_BATCHES = 50


class Link(SensorChart):
    """It learns (the partner's place among the sensors, the sign of their correlation).

    Its feature is Fisher's transform of the correlation, signed so that a weaker link is higher.
    """

    name, family, weight = "link", "dynamics", 1.0
    upward = True

    @classmethod
    def learn(cls, plant: PlantModel, history: History) -> dict[str, list[float]]:
        sample = history.sample(_SAMPLED_BATCHES)
        usual = np.median([_correlations(list(seen.sensors.values())) for seen in sample], axis=0)
        np.fill_diagonal(usual, 0.0)
        partners, learned = np.abs(usual).argmax(axis=1).tolist(), {}
        for own, (name, partner) in enumerate(zip(plant.sensors, partners, strict=True)):
            charted_already = partner < own and partners[partner] == own
            if abs(usual[own, partner]) >= _LINKED and not charted_already:
                learned[name] = [float(partner), float(np.sign(usual[own, partner]))]
        return learned

    @property
    def partner(self) -> str:
        return list(self.plant.sensors)[int(self.learned[0])]

    def width(self) -> int:
        return int(self.learned.size > 0)

    def measure(self, seen: Observation) -> float:
        pair = [seen.sensors[self.sensor], seen.sensors[self.partner]]
        if not all(own.fit for own in pair):
            return np.nan
        return -math.atanh(_CLOSEST * self.learned[1] * _correlations(pair)[0, 1])

    def plan(self, history: History) -> Plan:
        return Plan(self.columns, [_LEAST_SD])

    def own_t2(self, signal: Signal) -> float:
        """A sensor that swings more than usual by itself weakens the link by that factor."""
        pair = (signal.seen.sensors[name].scaled for name in (self.sensor, self.partner))
        wider = math.prod(max(float(np.nanstd(own)), 1.0) for own in pair if own is not None)
        usual, now = signal.compare(self).pair()
        left = max(now - math.atanh(math.tanh(usual) / wider), 0.0)
        return signal.t2 * (left / (now - usual)) ** 2 if now > usual else 0.0

    def explain(self, signal: Signal) -> Cause:
        lead = f"moved less with {self.partner} than usual: "
        return self.changed(0, *signal.compare(self).pair(), lead)

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        return "their correlation", -self.learned[1] * math.tanh(value) / _CLOSEST


def _correlations(sensors: list[Measurement]) -> Floats:
    """At the times of the first sensor that has the most readings; 0 where one has none."""
    times = max((own.series.times for own in sensors), key=len)
    rows = np.zeros((len(sensors), times.size))
    for row, own in zip(rows, sensors, strict=True):
        if own.scaled is not None:
            largest = _LARGEST * typical_size(own.scaled)
            row[:] = np.interp(times, own.series.times, own.scaled).clip(-largest, largest)
    rows[np.isnan(rows)] = 0.0
    rows -= rows.mean(axis=1, keepdims=True)
    products = rows @ rows.T
    sizes = np.sqrt(products.diagonal()) + 1e-150
    return np.asarray(products / np.outer(sizes, sizes))
