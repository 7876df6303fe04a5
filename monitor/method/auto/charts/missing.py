"""The share of a batch in which a sensor sent nothing."""

import numpy as np

from monitor.events import Cause
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal
from monitor.method.auto.plant_model import Observation

_LEAST_SD = 0.02  # Any link loses a reading now and then, even if it lost none in the history.


class Missing(SensorChart):
    name, family, weight = "missing", "sensor_health", 1.0
    upward = explains_others = True

    def measure(self, seen: Observation) -> float:
        series = seen.sensors[self.sensor].series
        is_unheard = series.is_partly_unknown and not series.count  # It may just not have changed.
        return np.nan if series.other_rate or is_unheard else series.missing

    def plan(self, history: History) -> Plan:
        one_reading = 1 / self.model.readings / history.share
        return Plan(self.columns, [max(_LEAST_SD, one_reading)])

    def explain(self, signal: Signal) -> Cause:
        measured, (was, now) = signal.seen.sensors[self.sensor], signal.compare(self).pair()
        if not measured.series.count:
            return self.cause(was, now, "sent no usable readings")
        cause = self.cause(was, now, f"{now:.0%} of its readings are missing")
        reached = signal.seen.alignment.positions[-1]
        present = measured.positions[np.isfinite(measured.series.values)]
        present = np.concatenate(([0.0], present, [reached]))
        gap = int(np.diff(present).argmax())
        start, end = present[gap], present[gap + 1]
        if end - start < now * reached / 2:  # They are scattered.
            return cause
        return self.placed(cause, signal.seen, (start, end), ", mostly")
