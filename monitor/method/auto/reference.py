"""The default reference: a panel for whole batches, and one for each early check."""

import math
from collections.abc import Collection
from functools import cached_property, partial
from typing import Literal, Self

import msgspec
import numpy as np
from pydantic import Field, model_validator

from monitor.batch import Batch, CheckPlan, Floats
from monitor.events import Drift, EarlyWarning, SensorScore, Trace, Verdict
from monitor.method import wording
from monitor.method.auto import jumps
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.charts import KINDS
from monitor.method.auto.charts.dynamics import Dynamics
from monitor.method.auto.diagnosis import Diagnosis
from monitor.method.auto.distance import DistanceChart
from monitor.method.auto.drift import DriftChart, DriftLayout, Movement
from monitor.method.auto.following import Follower
from monitor.method.auto.layout import Features, Layout
from monitor.method.auto.panel import Outcome, Panel, PanelModel
from monitor.method.auto.partial import confirmed_doubts, likeliest_alignment
from monitor.method.auto.plant_model import Observation, PlantModel
from monitor.method.auto.triage import Judged, Triage, is_misplaced
from monitor.method.auto.usual import Usual
from monitor.method.auto.wander import Wander
from monitor.method.memory import NEW_UNIT, Baseline, UnitMemory
from monitor.method.paper.charts import t_limit
from monitor.method.reference import Reference, Step, Stored
from monitor.method.renaming import renaming_notes

_KINDS_OF_VERSION_1: dict[str, dict[str, list[float]]] = {
    name: {} for name in ("level", "missing", "stuck", "noise", "dynamics", "shape", "duration")
}


class EarlyChecks(Stored):
    """A panel at each share of the usual duration; one calibration covers their highest score."""

    shares: list[float]
    panels: list[PanelModel]
    calibration: Calibration


class AutoReference(Reference):
    method: Literal["auto"]
    batches: int = Field(ge=2)
    plant: PlantModel
    kinds: dict[str, dict[str, list[float]]] = _KINDS_OF_VERSION_1
    panel: PanelModel
    calibration: Calibration
    drift: DriftChart | None
    early: EarlyChecks | None
    wander: Wander | None = None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if self.early and len(self.early.shares) != len(self.early.panels):
            raise ValueError("each early check needs one panel")
        if unknown := self.kinds.keys() - KINDS.keys():
            raise ValueError(f"there is no chart of the kind {unknown.pop()!r}; upgrade batchmon")
        for panel in [self.panel, *(self.early.panels if self.early else [])]:
            sensors = {chart.sensor for chart in panel.charts}
            if len(panel.mean) != self._layout.width or sensors - {None} != set(self.plant.sensors):
                raise ValueError("a panel does not fit the sensors")
        charted = {column for chart in self.panel.charts for column in chart.columns}
        if self.wander and not charted.issuperset(self.wander.columns):
            raise ValueError("a feature is followed that no chart has")
        if self.plant.warp and self.plant.warp.template.keys() - self.plant.sensors.keys():
            raise ValueError("the warp does not fit the sensors")
        return self

    @property
    def sensor_names(self) -> Collection[str]:
        return self.plant.sensors

    @property
    def phase_names(self) -> Collection[str]:
        return self.plant.timeline.phases

    def score(self, batch: Batch) -> Verdict:
        return self._judge(batch, NEW_UNIT).verdict

    def follow(self, batch: Batch, memory: UnitMemory) -> Step:
        verdict, outcome, baseline = self._judge(batch, memory)
        if outcome is None or verdict.status == "unscored":
            return Step(verdict, None, memory)
        far = slow = None
        if self._distance and baseline:
            away, far = self._distance.update(baseline, memory.away)
            memory = msgspec.structs.replace(memory, baseline=baseline, away=away)
            if away and verdict.status == "in_control":  # An episode is reported only once.
                names = wording.some([subject or "timing" for subject in away])
                verdict.summary += f"; drifted since the reference was fitted: {names}"
        if self.drift and self._drift_layout:
            memory, slow = self.drift.update(self._drift_layout, outcome, memory)
        movements = [movement for movement in (far, slow) if movement]
        return Step(verdict, self._drift_event(verdict, movements) if movements else None, memory)

    def check_plan(self, *, ordinal: bool) -> CheckPlan | None:
        return self._plans[ordinal] if self.early else None

    def check(self, batch: Batch, point: int, memory: UnitMemory = NEW_UNIT) -> EarlyWarning | None:
        batch, plan = self.respelled(batch), self._plans[batch.ordinal]
        part = self.early and self.plant.beginning(batch, plan, point)
        if not self.early or not part:
            return None
        share, panel = self.early.shares[point], self._early_panels[point]
        seen = self.plant.observe(part, share)
        features = self._layout.measure(seen)
        if self._follower:
            features = self._follower.expect(batch, features, memory.baseline)
        outcome = panel.judge(features)
        p_value = self.early.calibration.p_value(outcome.score)
        if p_value >= self.alpha:
            return None
        if is_misplaced(batch, part, plan.points[point], self.plant, self._unmoved):
            return None
        causes = Diagnosis(panel, seen, outcome).causes()
        renamed = renaming_notes(part, causes, self.sensor_names, ())
        return EarlyWarning(
            id=f"{batch.id}-early",
            unit=batch.unit,
            batch=batch.name,
            recipe=batch.recipe,
            reference=self.hash,
            summary="; ".join([f"at {share:.0%} of the batch, {causes[0].summary}", *renamed]),
            causes=causes,
            progress=share,
            p_value=p_value,
        )

    def traces(self, batch: Batch) -> dict[str, Trace]:
        batch = self.respelled(batch)
        jump = jumps.jump_in(batch, self.plant.period, self._unmoved)
        batch = self.plant.on_clock(jump.removed_from(batch) if jump else batch)
        (series, alignment), marks = self.plant.align(batch), self.plant.timeline.marks
        if batch.doubts and (doubts := confirmed_doubts(batch, self.plant, self._unmoved)):
            alignment = likeliest_alignment(batch, doubts, self.plant)
        return {
            name: self.plant.sensors[name].band.trace(alignment.place(own.times), own.values, marks)
            for name, own in series.items()
            if name in batch.sensors or own.count
        }

    def explain(self, batch: Batch, seen: Observation, outcome: Outcome) -> Verdict:
        """The verdict that goes with a batch's outcome on the panel."""
        p_value = self.calibration.p_value(outcome.score)
        alarm = p_value < self.alpha
        causes = Diagnosis(self._panel, seen, outcome).causes() if alarm else []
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
        series = {name: measured.series for name, measured in seen.sensors.items()}
        if unheard := [n for n, own in series.items() if own.is_partly_unknown and not own.count]:
            verdict.noting(f"no value is known yet for {wording.listed(unheard)}")
        for name, measured in seen.sensors.items():
            verdict.sensors[name] = self._sensor_score(name, measured.reason, outcome)
        return verdict

    def _judge(self, batch: Batch, memory: UnitMemory) -> Judged:
        batch, baseline = self.respelled(batch), memory.baseline
        points = range(len(self.early.shares)) if self.early else ()

        def first_warning(part: Batch) -> EarlyWarning | None:
            return next(filter(None, (self.check(part, point, memory) for point in points)), None)

        usual, on_panel = self._usual(batch, baseline), partial(self._on_panel, baseline=baseline)
        return Triage(self, self.plant, self.batches, usual, on_panel, first_warning).judge(batch)

    def _usual(self, batch: Batch, baseline: Baseline | None) -> Usual:
        if not self._follower:
            return self._unmoved
        unmeasured = Features.plain(np.zeros(self._layout.width))
        return Usual(self._panel, self._follower.expect(batch, unmeasured, baseline).shift)

    def _on_panel(self, batch: Batch, baseline: Baseline | None) -> Judged:
        seen = self.plant.observe(self.plant.on_clock(batch))
        features = self._layout.measure(seen)
        if self._follower:
            outcome, baseline = self._follower.judge(batch, features, baseline, self._limit)
        else:
            outcome = self._panel.judge(features)
        return Judged(self.explain(batch, seen, outcome), outcome, baseline)

    def _drift_event(self, verdict: Verdict, movements: list[Movement]) -> Drift:
        causes = [cause for movement in movements for cause in movement.causes]
        return Drift(
            id=f"{verdict.id}-drift",
            unit=verdict.unit,
            batch=verdict.batch,
            recipe=verdict.recipe,
            reference=self.hash,
            summary=causes[0].summary,
            causes=causes,
            statistic=movements[0].statistic,
            limit=movements[0].limit,
        )

    def _sensor_score(self, name: str, reason: str | None, outcome: Outcome) -> SensorScore:
        chart = self._dynamics.get(name)
        if chart is None or math.isnan(outcome.t2[chart]):
            return SensorScore(reason=reason or "it has no dynamics to fit in good batches")
        names, columns = self.plant.sensors[name].names, self._panel.kinds[chart].columns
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

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.plant, self.kinds)

    @cached_property
    def _panel(self) -> Panel:
        return Panel(self.panel, self._layout)

    @cached_property
    def _unmoved(self) -> Usual:
        return Usual(self._panel, np.zeros(self._layout.width))

    @cached_property
    def _early_panels(self) -> list[Panel]:
        return [Panel(model, self._layout) for model in self.early.panels] if self.early else []

    @cached_property
    def _dynamics(self) -> dict[str | None, int]:
        return {k.subject: i for i, k in enumerate(self._panel.kinds) if isinstance(k, Dynamics)}

    @cached_property
    def _limit(self) -> float:
        return self.calibration.limit(self.alpha)

    @cached_property
    def _t2_limits(self) -> Floats:
        return self._panel.limits(self._limit)

    @cached_property
    def _t_limit(self) -> float:
        return t_limit(self.alpha / max(len(self._dynamics), 1), self.batches)

    @cached_property
    def _drift_layout(self) -> DriftLayout | None:
        return DriftLayout.of(self._panel, self.wander)

    @cached_property
    def _follower(self) -> Follower | None:
        return Follower(self.wander, self._panel) if self.wander else None

    @cached_property
    def _distance(self) -> DistanceChart | None:
        follower = self._follower
        return DistanceChart(follower, self._panel, self._t2_limits) if follower else None

    @cached_property
    def _plans(self) -> dict[bool, CheckPlan]:
        shares = self.early.shares if self.early else []
        return {ordinal: self.plant.check_plan(shares, ordinal) for ordinal in (False, True)}
