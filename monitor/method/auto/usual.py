"""How long a unit's batches usually are, and how far its sensors' levels have moved."""

import math
from collections.abc import Sequence

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.charts.duration import Duration
from monitor.method.auto.charts.level import Level
from monitor.method.auto.panel import Panel

_LEAST_SD = 0.02  # Of a log length: a batch that is a few percent off is not in doubt.


class Usual:
    """What the panel expects of one unit's next batch, outside any chart."""

    def __init__(self, panel: Panel, shift: Floats) -> None:
        self._layout, self._shift = panel.layout, shift
        self._duration = panel.layout.find(Duration, None)
        columns = list(self._duration.columns)
        self._log_lengths = (panel.mean + shift)[columns]
        one_reading = self._layout.plant.period / np.exp(self._log_lengths)
        self._sd = np.maximum(panel.sd[columns], np.maximum(_LEAST_SD, one_reading))

    def length_scores(self, durations: Sequence[float]) -> Floats:
        """Standard scores of the batch's length, and then of each phase's."""
        return np.asarray((self._logs(durations) - self._log_lengths) / self._sd)

    def length_score(self, duration: float) -> float:
        log_length = math.log(duration + self._layout.plant.period)
        return float((log_length - self._log_lengths[0]) / self._sd[0])

    def length_cause(self, index: int, durations: Sequence[float]) -> Cause:
        expected, observed = self._log_lengths[index], self._logs(durations)[index]
        return self._duration.changed(index, float(expected), float(observed))

    def level_shift(self, sensor: str) -> float:
        shift = float(self._shift[self._layout.find(Level, sensor).columns[0]])
        return shift if math.isfinite(shift) else 0.0

    def _logs(self, durations: Sequence[float]) -> Floats:
        return np.asarray(np.log(np.add(durations, self._layout.plant.period)))
