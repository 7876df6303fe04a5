"""The default reference: a panel for whole batches, and one for each early check."""

from collections.abc import Collection, Mapping
from functools import cached_property, partial
from typing import ClassVar, Literal, Self, cast

import numpy as np
from msgspec.structs import replace
from pydantic import Field, model_validator

from monitor.batch import Batch, CheckPlan, Concerns, Floats
from monitor.events import Drift, EarlyWarning, RunningBatch, Trace, Verdict
from monitor.method import wording
from monitor.method.auto import drawing, journal, jumps
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.charts import KINDS
from monitor.method.auto.diagnosis import Diagnosis
from monitor.method.auto.distance import DistanceChart
from monitor.method.auto.drift import DriftChart, DriftLayout, Movement
from monitor.method.auto.figures import Figures
from monitor.method.auto.following import Follower, Turn
from monitor.method.auto.layout import Layout
from monitor.method.auto.panel import Outcome, Panel, PanelModel
from monitor.method.auto.partial import confirmed_doubts, likeliest_alignment
from monitor.method.auto.plant_model import Observation, PlantModel
from monitor.method.auto.running.allowance import Allowance
from monitor.method.auto.running.checks import Bookmarks, Finding, RunningChecks
from monitor.method.auto.running.model import EarlyChecks
from monitor.method.auto.standing import Standings
from monitor.method.auto.triage import Judged, Triage
from monitor.method.auto.usual import Usual
from monitor.method.auto.wander import Wander
from monitor.method.memory import NEW_UNIT, Standing, UnitMemory
from monitor.method.reference import ALL_POINTS, Checked, Reference, Step
from monitor.method.renaming import renaming_notes

_KINDS_OF_VERSION_1: dict[str, dict[str, list[float]]] = {
    name: {} for name in ("level", "missing", "stuck", "noise", "dynamics", "shape", "duration")
}


class AutoReference(Reference):
    takes_marks: ClassVar[bool] = True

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
        if self.early and self.early.quick and not self.early.fits(self.plant, self.panel):
            raise ValueError("the quick check does not fit the sensors")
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
        verdict, outcome, standing, features = self._judge(batch, memory)
        if not (outcome and standing and features) or verdict.status == "unscored":
            return Step(verdict, None, memory)
        entry = journal.entry_of(verdict.id, Turn.of(batch), features, verdict.status == "alarm")
        extended = journal.extended(memory, entry, self._standings)
        memory, far, slow = replace(memory.at(standing), journal=extended), None, None
        if self._distance and standing.baseline:
            away, far = self._distance.update(standing.baseline, memory.away)
            memory = replace(memory, away=away)
            if away and verdict.status == "in_control":  # A drift is reported only once.
                names = wording.some([subject or "timing" for subject in away])
                verdict.summary += f"; drifted since the reference was fitted: {names}"
        if standing.move and verdict.status == "in_control":
            verdict.summary += "; its baseline has been moved by marks"
        if self.drift and self._drift_layout:
            memory, slow = self.drift.update(self._drift_layout, outcome, memory)
        movements = [movement for movement in (far, slow) if movement]
        return Step(verdict, self._drift_event(verdict, movements) if movements else None, memory)

    def with_marks(self, memory: UnitMemory, is_good: Mapping[str, bool]) -> UnitMemory:
        return journal.with_marks(memory, is_good, self._standings)

    def check_plan(self, *, ordinal: bool) -> CheckPlan | None:
        return self._checks.plans[ordinal] if self._checks else None

    def check(
        self,
        batch: Batch,
        points: range,
        memory: UnitMemory = NEW_UNIT,
        warned: Concerns = frozenset(),
        bookmark: object = None,
    ) -> Checked:
        if not self._checks or batch.start is None:
            return Checked([])
        batch, found = self.respelled(batch), list[Finding | None]()
        allowances = self._allowances(self._checks, batch, memory)
        if "readings" not in warned:
            known = cast(Bookmarks, bookmark or ())
            finding, bookmark = self._checks.on_readings(batch, points, allowances, known)
            found.append(finding)
        if "overrun" not in warned:
            found.append(self._checks.on_length(batch, points, allowances))
        in_order = sorted(filter(None, found), key=lambda finding: finding.progress)
        return Checked([self._warning(batch, finding) for finding in in_order], bookmark)

    def check_silence(
        self, batch: Batch, seconds: float, expects_end: bool, memory: UnitMemory
    ) -> EarlyWarning | None:
        if not self._checks:
            return None
        batch = self.respelled(batch)
        allowances = self._allowances(self._checks, batch, memory)
        finding = self._checks.on_silence(batch, seconds, expects_end, allowances)
        return self._warning(batch, finding) if finding else None

    def traces(self, batch: Batch) -> dict[str, Trace]:
        batch = self.respelled(batch)
        jump = jumps.jump_in(batch, self.plant.period, self._unmoved)
        batch = self.plant.on_clock(jump.removed_from(batch) if jump else batch)
        series, alignment = self.plant.align(batch)
        if batch.doubts and (doubts := confirmed_doubts(batch, self.plant, self._unmoved)):
            alignment = likeliest_alignment(batch, doubts, self.plant)
        return drawing.traces_of(batch, self.plant, series, alignment)

    def view(self, batch: Batch) -> RunningBatch:
        return drawing.view_of(self.respelled(batch), self.plant)

    def explain(self, batch: Batch, seen: Observation, outcome: Outcome) -> Verdict:
        """The verdict that goes with a batch's outcome on the panel."""
        p_value = self.calibration.p_value(outcome.score)
        alarm = p_value < self.alpha
        causes = Diagnosis(self._panel, seen, outcome).causes() if alarm else []
        unchecked = {
            name: f"{name}: {measured.reason}"
            for name, measured in seen.sensors.items()
            if measured.reason and name in self._figures.dynamics
        }
        blind = unchecked and len(unchecked) == len(self._figures.dynamics)
        reason = wording.some(list(unchecked.values())) if blind else None
        verdict = self.verdict(batch, p_value=p_value, causes=causes, reason=reason)
        if unchecked and verdict.status == "in_control":
            verdict.summary += f"; dynamics not checked for {wording.some([*unchecked.values()])}"
        series = {name: measured.series for name, measured in seen.sensors.items()}
        if unheard := [n for n, own in series.items() if own.is_partly_unknown and not own.count]:
            verdict.noting(f"no value is known yet for {wording.listed(unheard)}")
        verdict.sensors = self._figures.of_sensors(seen, outcome)
        verdict.duration = self._figures.duration(seen, outcome)
        verdict.time_unit = self.plant.time_unit
        return verdict

    def _judge(self, batch: Batch, memory: UnitMemory) -> Judged:
        batch, standing = self.respelled(batch), memory.standing

        def first_warning(part: Batch) -> EarlyWarning | None:
            return next(iter(self.check(part, ALL_POINTS, memory).warnings), None)

        usual, on_panel = self._usual(batch, standing), partial(self._on_panel, standing=standing)
        return Triage(self, self.plant, self.batches, usual, on_panel, first_warning).judge(batch)

    def _usual(self, batch: Batch, standing: Standing) -> Usual:
        if self._is_unmoved(standing):
            return self._unmoved
        return Usual(self._panel, self._standings.expectations(Turn.of(batch), standing)[0].shift)

    def _allowances(
        self, checks: RunningChecks, batch: Batch, memory: UnitMemory
    ) -> list[Allowance]:
        if self._is_unmoved(memory.standing):
            return [checks.allowances.unmoved]
        turn, standing = Turn.of(batch), memory.standing
        expectations = self._standings.expectations(turn, standing)
        if standing.move:  # It was learned from whole batches, and may not hold for a part of one.
            expectations += self._standings.expectations(turn, Standing(standing.baseline))
        return [checks.allowances.of(expected) for expected in expectations]

    def _is_unmoved(self, standing: Standing) -> bool:
        return not (self.wander or standing.move or standing.proposal)

    def _on_panel(self, batch: Batch, standing: Standing) -> Judged:
        seen = self.plant.observe(self.plant.on_clock(batch))
        features = self._layout.measure(seen)
        outcome, standing = self._standings.step(Turn.of(batch), features, standing)
        return Judged(self.explain(batch, seen, outcome), outcome, standing, features)

    def _warning(self, batch: Batch, finding: Finding) -> EarlyWarning:
        renamed = renaming_notes(finding.part, finding.causes, self.sensor_names, ())
        return EarlyWarning(
            id=f"{batch.id}-{'early' if finding.about == 'readings' else 'overrun'}",
            unit=batch.unit,
            batch=batch.name,
            recipe=batch.recipe,
            reference=self.hash,
            summary="; ".join([finding.summary(self.plant), *renamed]),
            causes=finding.causes,
            progress=finding.progress,
            p_value=finding.p_value,
            about=finding.about,
        )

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
    def _checks(self) -> RunningChecks | None:
        early = self.early
        return RunningChecks(early, self._panel, self.alpha, self._unmoved) if early else None

    @cached_property
    def _standings(self) -> Standings:
        return Standings(self._panel, self._follower, self._limit)

    @cached_property
    def _figures(self) -> Figures:
        return Figures(self._panel, self._t2_limits, self.alpha, self.batches)

    @cached_property
    def _limit(self) -> float:
        return self.calibration.limit(self.alpha)

    @cached_property
    def _t2_limits(self) -> Floats:
        return self._panel.limits(self._limit)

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
