"""The default reference: a panel for whole batches, and one for each early check."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Literal, Self

from pydantic import Field, model_validator

from monitor.batch import Batch, CheckPlan
from monitor.events import Drift, EarlyWarning, SensorScore, Trace, Verdict
from monitor.method import wording
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.diagnosis import Diagnosis
from monitor.method.auto.drift import DriftChart, DriftLayout
from monitor.method.auto.features import COEFFICIENTS
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.auto.plant_model import Observation, PlantModel
from monitor.method.auto.timeline import span
from monitor.method.paper.charts import t_limit
from monitor.method.reference import Reference, Stored


class EarlyChecks(Stored):
    """A panel at each share of the usual duration; one calibration covers their highest score."""

    shares: list[float]
    panels: list[Panel]
    calibration: Calibration


class AutoReference(Reference):
    method: Literal["auto"]
    batches: int = Field(ge=2)
    plant: PlantModel
    panel: Panel
    calibration: Calibration
    drift: DriftChart
    early: EarlyChecks | None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.early and len(self.early.shares) != len(self.early.panels):
            raise ValueError("each early check needs one panel")
        for panel in [self.panel, *(self.early.panels if self.early else [])]:
            sensors = {chart.sensor for chart in panel.charts}
            if len(panel.mean) != self.plant.width or sensors - {None} != set(self.plant.sensors):
                raise ValueError("a panel does not fit the sensors")
        return self

    @property
    def sensor_names(self) -> Collection[str]:
        return self.plant.sensors

    def score(self, batch: Batch) -> Verdict:
        return self._score(batch, None)[0]

    def follow(self, batch: Batch, memory: list[float]) -> tuple[Verdict, Drift | None]:
        return self._score(batch, memory)

    def check_plan(self, *, ordinal: bool) -> CheckPlan | None:
        return self._plans[ordinal] if self.early else None

    def check(self, batch: Batch, point: int) -> EarlyWarning | None:
        part = self.early and self.plant.beginning(
            self.respelled(batch), self._plans[batch.ordinal], point
        )
        if not self.early or not part:
            return None
        share, panel = self.early.shares[point], self.early.panels[point]
        seen = self.plant.observe(part, share)
        outcome = panel.judge(seen.features, seen.evidence)
        p_value = self.early.calibration.p_value(outcome.score)
        if p_value >= self.alpha:
            return None
        causes = Diagnosis(self.plant, panel, seen, outcome).causes()
        return EarlyWarning(
            id=f"{batch.id}-early",
            unit=batch.unit,
            batch=batch.name,
            recipe=batch.recipe,
            reference=self.hash,
            summary=f"at {share:.0%} of the batch, {causes[0].summary}",
            causes=causes,
            progress=share,
            p_value=p_value,
        )

    def traces(self, batch: Batch) -> dict[str, Trace]:
        batch = self.plant.on_clock(self.respelled(batch))
        alignment, traces = self.plant.timeline.align(batch), {}
        for name, model in self.plant.sensors.items():
            if name in batch.sensors:
                series = model.sampling.series(batch.sensors[name], *span(batch))
                positions = alignment.place(series.times)
                traces[name] = model.band.trace(positions, series.values, self.plant.timeline.marks)
        return traces

    def explain(self, batch: Batch, seen: Observation, outcome: Outcome) -> Verdict:
        """The verdict that goes with a batch's outcome on the panel."""
        p_value = self.calibration.p_value(outcome.score)
        alarm = p_value < self.alpha
        causes = Diagnosis(self.plant, self.panel, seen, outcome).causes() if alarm else []
        unchecked = {
            name: f"{name}: {measured.reason}"
            for name, measured in seen.sensors.items()
            if measured.reason and name in self._dynamics
        }
        blind = unchecked and len(unchecked) == len(self._dynamics)
        reason = wording.some(list(unchecked.values())) if blind else None
        verdict = self.verdict(batch, p_value=p_value, causes=causes, reason=reason)
        if unchecked and verdict.status == "in_control":
            verdict.summary += f"; dynamics not checked for {wording.some([*unchecked.values()])}"
        features, t2 = seen.features.tolist(), outcome.t2.tolist()
        for name, measured in seen.sensors.items():
            verdict.sensors[name] = self._sensor_score(name, measured.reason, features, t2)
        return verdict

    def _score(self, batch: Batch, memory: list[float] | None) -> tuple[Verdict, Drift | None]:
        batch = self.respelled(batch)
        if reason := self.plant.unusable(batch):
            return self.verdict(batch, reason=reason), None
        seen = self.plant.observe(self.plant.on_clock(batch))
        outcome = self.panel.judge(seen.features, seen.evidence)
        verdict = self.explain(batch, seen, outcome)
        if memory is None or verdict.status == "unscored":
            return verdict, None
        signal = self.drift.update(self._drift_layout, seen, outcome, memory)
        if signal is None:
            return verdict, None
        return verdict, Drift(
            id=f"{verdict.id}-drift",
            unit=batch.unit,
            batch=batch.name,
            recipe=batch.recipe,
            reference=self.hash,
            summary=signal[1].summary,
            causes=[signal[1]],
            statistic=signal[0],
            limit=self.drift.limit,
        )

    def _sensor_score(
        self, name: str, reason: str | None, features: list[float], t2: list[float]
    ) -> SensorScore:
        chart = self._dynamics.get(name)
        if chart is None or math.isnan(t2[chart]):
            return SensorScore(reason=reason or "it has no dynamics to fit in good batches")
        first = self.plant.offsets[name] + COEFFICIENTS
        at = dict(enumerate(self.plant.sensors[name].names, first))
        mean, sd = self.panel.mean, self.panel.sd
        return SensorScore(
            coefficients={c: features[i] for i, c in at.items()},
            t2=t2[chart],
            t2_limit=self._limits[chart],
            t={c: (features[i] - mean[i]) / max(sd[i], 1e-100) for i, c in at.items()},
            t_limit=self._t_limit,
        )

    @cached_property
    def _dynamics(self) -> dict[str | None, int]:
        return {c.sensor: i for i, c in enumerate(self.panel.charts) if c.name == "dynamics"}

    @cached_property
    def _limits(self) -> list[float]:
        return list(self.panel.limits(self.calibration.limit(self.alpha)).tolist())

    @cached_property
    def _t_limit(self) -> float:
        return t_limit(self.alpha / max(len(self._dynamics), 1), self.batches)

    @cached_property
    def _drift_layout(self) -> DriftLayout:
        return DriftLayout(self.plant, self.panel)

    @cached_property
    def _plans(self) -> dict[bool, CheckPlan]:
        shares = self.early.shares if self.early else []
        return {ordinal: self.plant.check_plan(shares, ordinal) for ordinal in (False, True)}
