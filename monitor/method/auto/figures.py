"""The figures in a verdict from which a unit's control charts are drawn."""

import math

from monitor.batch import Floats
from monitor.events import Measure, SensorScore
from monitor.method.auto.charts.duration import Duration
from monitor.method.auto.charts.dynamics import Dynamics
from monitor.method.auto.charts.level import Level
from monitor.method.auto.charts.noise import Noise
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.auto.plant_model import Observation
from monitor.method.paper.charts import t_limit


class Figures:
    """They explain a verdict, and do not decide it. Ranges are as wide as the t charts' limits."""

    def __init__(self, panel: Panel, t2_limits: Floats, alpha: float, batches: int) -> None:
        self._panel, self._t2_limits, layout = panel, t2_limits, panel.layout
        self._plant = layout.plant
        # By sensor, the index of its chart.
        self.dynamics = {k.subject: i for i, k in enumerate(panel.kinds) if isinstance(k, Dynamics)}
        self._t_limit = t_limit(alpha / max(len(self.dynamics), 1), batches)
        self._courses = {name: float(s.profile.mean()) for name, s in self._plant.sensors.items()}

    def of_sensors(self, seen: Observation, outcome: Outcome) -> dict[str, SensorScore]:
        scores = {}
        for name, measured in seen.sensors.items():
            score = scores[name] = self._coefficients(name, measured.reason, outcome)
            if level := self._range(self._panel.layout.find(Level, name).columns[0], outcome):
                score.level = Measure(*(self._courses[name] + own for own in level))
            if noise := self._range(self._panel.layout.find(Noise, name).columns[0], outcome):
                score.noise = Measure(*(_exp(own / 2) for own in noise))
        return scores

    def duration(self, seen: Observation, outcome: Outcome) -> Measure | None:
        logs = self._range(self._panel.layout.find(Duration, None).columns[0], outcome)
        if logs is None:
            return None
        low, high = (max(_exp(own) - self._plant.period, 0.0) for own in logs[1:])
        return Measure(seen.alignment.durations[0], low, high)

    def _range(self, column: int, outcome: Outcome) -> tuple[float, float, float] | None:
        value, expected = outcome.features.values.item(column), outcome.expected.item(column)
        evidence = max(outcome.features.evidence.item(column), 1e-12)
        margin = self._t_limit * self._panel.sd.item(column) / math.sqrt(evidence)
        return (value, expected - margin, expected + margin) if math.isfinite(value) else None

    def _coefficients(self, name: str, reason: str | None, outcome: Outcome) -> SensorScore:
        chart = self.dynamics.get(name)
        if chart is None or math.isnan(outcome.t2[chart]):
            return SensorScore(reason=reason or "it has no dynamics to fit in good batches")
        names, columns = self._plant.sensors[name].names, self._panel.kinds[chart].columns
        own = slice(columns.start, columns.stop)
        estimates = outcome.features.values[own]
        t = (estimates - outcome.expected[own]) / self._panel.sd[own].clip(1e-100)
        return SensorScore(
            coefficients=dict(zip(names, estimates.tolist(), strict=True)),
            t2=float(outcome.t2[chart]),
            t2_limit=float(self._t2_limits[chart]),
            t=dict(zip(names, t.tolist(), strict=True)),
            t_limit=self._t_limit,
        )


def _exp(power: float) -> float:
    return math.exp(min(power, 700.0))  # More would overflow.
