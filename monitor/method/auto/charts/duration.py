"""The log length of the batch, and of each of its phases."""

import math

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.charts.kind import BatchChart, History, Plan, Signal
from monitor.method.auto.plant_model import Observation

_LEAST_SD = 0.01  # A length that is a hundredth off is no fault, however exact the history was.


class Duration(BatchChart):
    name, family, weight = "duration", "duration", 0.5
    absent_is_usual = explains_others = wanders = True

    def width(self) -> int:
        return 1 + len(self.plant.timeline.phases)

    def measure(self, seen: Observation) -> Floats:
        return np.asarray(np.log(np.add(seen.alignment.durations, self.plant.period)))

    def plan(self, history: History) -> Plan | None:
        if history.share < 1:
            return None
        logs = np.ma.masked_invalid(np.log(history.durations + self.plant.period))
        half_a_reading = self.plant.period / np.exp(logs.mean(axis=0).filled(0.0)) / 2
        return Plan(self.columns, np.maximum(_LEAST_SD, half_a_reading).tolist())

    def own_t2(self, signal: Signal) -> float:
        """With a warp and no phases, the timing chart can say where the time went."""
        return 0.0 if self.plant.warp and not self.plant.timeline.phases else signal.t2

    def explain(self, signal: Signal) -> Cause:
        lengths = signal.compare(self)
        entry = lengths.furthest()
        return self.changed(entry, *lengths.pair(entry))

    def changed(self, index: int, expected: float, observed: float, lead: str = "") -> Cause:
        cause = super().changed(index, expected, observed, lead)
        cause.phase = self._phase(index)
        return cause

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        phase = self._phase(index)
        what = "the batch's duration" if phase is None else f"the duration of phase {phase}"
        return what, max(math.exp(value) - self.plant.period, 0.0)

    def _phase(self, index: int) -> str | None:
        return list(self.plant.timeline.phases)[index - 1] if index else None
