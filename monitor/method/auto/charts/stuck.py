"""The longest run of one value that a sensor sent."""

import math

import numpy as np

from monitor.events import Cause
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal
from monitor.method.auto.plant_model import Observation

_PADDING = 4  # Readings added to a run before its logarithm, so that a chance pair counts little.
_LEAST_SD = 0.12  # It puts a run of four at about four standard deviations, where none was seen.


class Stuck(SensorChart):
    name, family, weight = "stuck", "sensor_health", 1.0
    upward = explains_others = True

    def measure(self, seen: Observation) -> float:
        measured = seen.sensors[self.sensor]
        series = measured.series
        if series.is_filled_in or not series.count:
            return np.nan
        run = series.longest_repeat * min(measured.usual_count / series.count, 1.0)
        return math.log(run + _PADDING)

    def plan(self, history: History) -> Plan | None:
        return None if self.model.sampling.steps else Plan(self.columns, [_LEAST_SD])

    def explain(self, signal: Signal) -> Cause:
        measured = signal.seen.sensors[self.sensor]
        last, run = measured.series.repeat_end, measured.series.longest_repeat
        usual = self.quantity(0, signal.compare(self).expected[0])[1]
        text = f"stuck at {measured.series.values[last]:.6g} for {run} readings"
        where = measured.positions[max(last - run + 1, 0)], measured.positions[last]
        return self.placed(self.cause(usual, run, text), signal.seen, where)

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        return "its longest run of one value", math.exp(value) - _PADDING
