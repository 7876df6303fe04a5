"""A sensor's largest single surprise: one reading far from what those before it foretold."""

import math

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method import wording
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal
from monitor.method.auto.plant_model import Observation
from monitor.method.auto.sensor_model import Measurement
from monitor.method.auto.surprises import typical_size

_LEAST_SD = 0.1  # About how the logarithm varies for normal noise.
_NEIGHBOURS = 5  # Readings on either side, which show what the sensor read around the spike.


class Spike(SensorChart):
    name, family, weight = "spike", "shape", 1.0
    upward = True

    def measure(self, seen: Observation) -> float:
        surprises = seen.sensors[self.sensor].surprises
        return np.nan if surprises is None else math.log1p(np.fmax.reduce(np.abs(surprises)))

    def plan(self, history: History) -> Plan | None:
        return Plan(self.columns, [_LEAST_SD]) if self.model.forecast else None

    def own_t2(self, signal: Signal) -> float:
        """Louder noise has larger peaks too, and a jump that lasts is a change of shape."""
        measured = signal.seen.sensors[self.sensor]
        assert measured.surprises is not None
        _, jump, back = _largest_jump(measured)
        brief = min(max(back / jump, 0.0), 1.0) if jump else 0.0
        peak = np.nanmax(np.abs(measured.surprises)) / max(typical_size(measured.surprises), 1.0)
        usual = math.expm1(signal.compare(self).expected[0])
        return max(float((brief * peak) ** 2 - usual**2), 0.0)

    def explain(self, signal: Signal) -> Cause:
        measured = signal.seen.sensors[self.sensor]
        at, jump, _ = _largest_jump(measured)
        now, position = float(measured.series.values[at]), float(measured.positions[at])
        way = "up" if jump > 0 else "down"
        cause = self.cause(now - jump, now, f"jumped {way} by {wording.amount(jump)}")
        time = float(measured.series.times[at] - signal.seen.alignment.times[0])
        cause.summary += f", {self.plant.locate(cause, (time, time), (position, position))}"
        return cause


def _largest_jump(measured: Measurement) -> tuple[int, float, float]:
    """The reading, and how far it lies from those just before it and from those just after."""
    assert measured.surprises is not None
    off, largest = measured.deviations, int(np.nanargmax(np.abs(measured.surprises)))
    # The largest surprise may be the return from a spike, so the reading before it is tried too.
    jumps = {
        at: off[at] - _middle(off[max(at - _NEIGHBOURS, 0) : at])
        for at in (largest, largest - 1)
        if at >= 0 and np.isfinite(off[at])
    }
    at = max(jumps, key=lambda at: abs(jumps[at]))
    return at, float(jumps[at]), float(off[at] - _middle(off[at + 1 : at + 1 + _NEIGHBOURS]))


def _middle(deviations: Floats) -> float:
    known = deviations[np.isfinite(deviations)]
    return float(np.median(known)) if known.size else 0.0
