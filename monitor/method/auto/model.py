"""The default reference: the way of a finished batch from its readings to its verdict."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from pydantic import Field, model_validator

from monitor.core.batch import Batch, CheckPlan, Concerns, Doubt, Floats, plain_name
from monitor.core.events import BaselineAction, Drift, EarlyWarning, RunningBatch, Trace, Verdict
from monitor.method import wording
from monitor.method.auto import tuning
from monitor.method.auto.baseline import (
    BaselineFilter,
    Filters,
    Turn,
    Update,
    Wander,
    recorded,
    remarked,
)
from monitor.method.auto.drift import DriftChart, Movement
from monitor.method.auto.explain import Explanation, changed, irregular_phase
from monitor.method.auto.features import KINDS, WINDOW_KINDS, Layout
from monitor.method.auto.figures import Figures, baseline_report, traces_of
from monitor.method.auto.process import Observation, ProcessModel
from monitor.method.auto.running import Evidence, RunningChecks, RunningModel, Tracker
from monitor.method.auto.scoring import Calibration, Scorer, Scores
from monitor.method.auto.tolerance import excusing, within_tolerance
from monitor.method.auto.triage import Gap, Triage, is_clock_step, without_strays
from monitor.method.memory import NEW_UNIT, Downsampling, JournalEntry, UnitMemory
from monitor.method.reference import ALL_POINTS, Checked, Learned, Origin, Reference, Step
from monitor.method.renaming import renaming_notes
from monitor.method.sampling import cut_times
from monitor.method.views import most_telling, outline_of


class Decision(NamedTuple):
    """All that went into the verdict on a whole batch. Its memory and plot are made from it too."""

    seen: Observation
    precision: Floats  # Each feature's precision, given this batch's readings.
    update: Update
    downsampling: Downsampling | None
    measured: Scores  # As they were before any sensor was let pass.
    tolerated: Mapping[str, float] = {}  # Those sensors, each with how far off it was.


class _Judged(NamedTuple):
    """A batch that could not be judged as a whole has no decision, and moves no baseline."""

    verdict: Verdict
    draw: Callable[[], dict[str, Trace]]
    decision: Decision | None = None


class AutoReference(Reference):
    takes_marks: ClassVar[bool] = True

    method: Literal["auto"]
    batches: int = Field(ge=2)
    process: ProcessModel
    scorer: Scorer
    calibration: Calibration
    wander: Wander
    running: RunningModel | None
    recipe: str | None = None  # The recipe that its batches named.

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        process, running, sensors = self.process, self.running, self.process.sensors
        for scorer in [self.scorer, *(running.prefix.scorers if running else [])]:
            if unknown := {chart.kind for chart in scorer.charts} - KINDS.keys():
                raise ValueError(
                    f"there is no chart of the kind {unknown.pop()!r}; upgrade batchmon"
                )
            charted = {chart.sensor for chart in scorer.charts} - {None}
            if len(scorer.mean) != len(self.layout.features) or charted != set(sensors):
                raise ValueError("the charts do not fit the sensors")
        if running and len(running.shares) != len(running.prefix.scorers):
            raise ValueError("each early check needs its charts")
        if (
            running
            and running.window
            and not (
                len(running.window.scorers[0].mean) == len(sensors) * len(WINDOW_KINDS)
                and all(sensor.running_noise for sensor in sensors.values())
                and len(running.lengths) == 1 + len(process.timeline.phases)
            )
        ):
            raise ValueError("the early checks do not fit the sensors")
        if set(self.wander.columns) - {c for chart in self.scorer.charts for c in chart.columns}:
            raise ValueError("a feature is followed that no chart has")
        named = [sensor.link.sensor for sensor in sensors.values() if sensor.link]
        if {*named, *(process.warp.template if process.warp else ())} - sensors.keys():
            raise ValueError("a link or the warp names a sensor that is not there")
        return self

    @property
    def sensor_names(self) -> Collection[str]:
        return self.process.sensors

    @cached_property
    def phase_names(self) -> Collection[str]:
        return self.process.timeline.phases

    def score(self, batch: Batch) -> Verdict:
        return self._judge(batch, NEW_UNIT).verdict

    def traces(self, batch: Batch) -> dict[str, Trace]:
        return self._judge(batch, NEW_UNIT).draw()

    def follow(self, batch: Batch, memory: UnitMemory) -> Step:
        return self.follow_as(0, lambda _: self.baselines, batch, memory)

    def follow_as(self, model: int, filters: Filters, batch: Batch, memory: UnitMemory) -> Step:
        """As one of several models, whose batches share the unit's journal."""
        verdict, draw, decision = self._judge(batch, memory)
        if decision is None:
            return Step(verdict, None, memory, draw)
        update, precision = decision.update, decision.precision
        values = update.scores.values.tobytes()
        precisions = precision.tobytes() * bool(precision.min() < 1)
        alarmed = verdict.status == "alarm"
        unit, start, max_drifts = Turn.of(decision.seen.batch)._replace(start=Turn.of(batch).start)
        entry = JournalEntry(
            verdict.id, unit, start, values, precisions, alarmed, False, model, max_drifts
        )
        # A baseline may have followed a drift, so that is measured from the origin.
        quiet = within_tolerance(self.layout, decision.seen, np.nan_to_num(update.after.origin))
        drift, movements = self.drift_chart.update(
            memory.drift, update, self.has_unit(batch.unit), quiet
        )
        memory = replace(
            memory,
            baseline=update.baseline,
            journal=recorded(memory.journal, memory.baseline, entry, filters),
            drift=drift,
            downsampling=decision.downsampling,
            coarse=[
                n for n, sensor in decision.seen.sensors.items() if sensor.series.is_logged_coarsely
            ],
        )
        if verdict.status == "in_control":
            verdict.summary += self._baseline_remarks(verdict, update, dict(drift.reported))
        return Step(
            verdict,
            self._drift_event(verdict, decision.seen.batch, movements) if movements else None,
            memory,
            draw,
        )

    def with_marks(self, memory: UnitMemory, is_good: Mapping[str, bool]) -> UnitMemory:
        return remarked(memory, is_good, lambda _: self.baselines)

    def is_for(self, recipe: str | None) -> bool:
        return None in (recipe, self.recipe) or plain_name(recipe or "") == plain_name(
            self.recipe or ""
        )

    def was_made_on(self, unit: str, recipe: str | None) -> bool:
        return unit in self.wander.units and self.is_for(recipe)

    def learned_from(self, unit: str, recipe: str | None) -> Learned | None:
        return Learned(self.name, self.batches) if self.is_for(recipe) else None

    def origins(self) -> list[Origin]:
        return super().origins() or [self.origin]

    @property
    def made_on(self) -> list[str]:
        return sorted(self.wander.units)

    @property
    def name(self) -> str:
        return wording.model_name(self.recipe, self.made_on)

    @property
    def origin(self) -> Origin:
        means = self.scorer.arrays.mean[self.layout.levels].tolist()
        sds = self.baselines.history_sd[self.layout.levels].clip(max=1e300).tolist()
        rows = zip(self.process.sensors.items(), means, sds, strict=True)
        levels = {name: (sensor.mean + mean, sd) for (name, sensor), mean, sd in rows}
        return Origin(recipe=self.recipe, units=self.made_on, levels=levels)

    def has_unit(self, unit: str) -> bool:
        """Whether it was learned from batches of this unit."""
        return not self.wander.units or unit in self.wander.units

    def check_plan(
        self, *, ordinal: bool, unit: str = "", recipe: str | None = None
    ) -> CheckPlan | None:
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
        findings, bookmark = self._checks.check(
            self.respelled(batch), points, memory, warned, bookmark
        )
        return Checked([self._warning(batch, finding) for finding in findings], bookmark)

    def check_silence(
        self, batch: Batch, seconds: float, expects_end: bool, memory: UnitMemory
    ) -> EarlyWarning | None:
        checks = self._checks
        finding = checks and checks.check_silence(
            self.respelled(batch), seconds, expects_end, memory
        )
        return self._warning(batch, finding) if finding else None

    def view(self, batch: Batch, memory: UnitMemory = NEW_UNIT) -> RunningBatch:
        view, process = outline_of(batch), self.process
        if batch.start is None:
            return view
        shift = self.baselines.predict(Turn.of(batch), memory.baseline)[0].shift
        batch = without_strays(
            process.on_clock(self.respelled(batch), running=True), process.timeline
        )
        series, alignment = process.lay_out(batch, running=True)
        if not process.warp:
            alignment = process.at_own_pace(series, alignment)
        elif batch.duration < 50 * process.timeline.duration:  # Beyond that there are no checks.
            levels = dict(zip(process.sensors, shift[self.layout.levels], strict=True))
            alignment = Tracker(process, process.warp, levels).align(batch, batch.span[1])
        view.elapsed = batch.duration
        view.usual = process.timeline.duration
        view.time_unit = process.time_unit
        traces = traces_of(self.layout, batch, series, alignment, shift)
        for trace in traces.values():
            reached = round(alignment.positions[-1] * (len(trace.values) - 1))
            trace.values[reached + 1 :] = [None] * (len(trace.values) - reached - 1)
        view.traces = most_telling(traces)
        return view

    def verdict_on(
        self, batch: Batch, observation: Observation, scores: Scores, measured: Scores | None = None
    ) -> Verdict:
        """The verdict that goes with a batch's scores."""
        p_value, causes = self.calibration.p_value(scores.total), []
        if p_value < self.alpha:
            shift = scores.expected - self.scorer.arrays.mean
            causes = Explanation(self.layout, observation, self.scorer, scores, shift).causes()
        verdict = self.verdict(batch, p_value=p_value, causes=causes, size=self.scorer.size(scores))
        self._figures.add_to(verdict, observation, measured or scores, scores)
        if not causes:
            irregular = self.process.timeline.irregularities(observation.batch)
            verdict.noting(
                *(irregular_phase(phase, observation).summary for phase in irregular[:3])
            )
        return verdict.noting(*self._unchecked(observation))

    def draw(self, observation: Observation, scores: Scores) -> dict[str, Trace]:
        series = {name: measured.series for name, measured in observation.sensors.items()}
        shift = scores.expected - self.scorer.arrays.mean
        return traces_of(self.layout, observation.batch, series, observation.alignment, shift)

    def _judge(self, batch: Batch, memory: UnitMemory) -> _Judged:
        sent, process = self.respelled(batch), self.process
        on_clock = process.on_clock(sent)
        batch = without_strays(on_clock, process.timeline)
        shift = self.baselines.predict(Turn.of(sent), memory.baseline)[0].shift
        triage = Triage(self.layout, self.scorer, shift)
        doubts = triage.confirmed_doubts(batch) if sent.start is not None else []
        if reason := cut_times(sent, process.samplings) or process.why_unusable(sent):
            judged = _Judged(
                self.verdict(sent, reason=reason), partial(triage.draw_part, batch, doubts)
            )
            judged.verdict.partial = bool(doubts)
        elif doubts:
            judged = self._judge_part(sent, batch, doubts, triage, memory)
        else:
            judged = self._judge_whole(sent, batch, triage.jump_in(batch), memory)
            # With no phases to show it, a batch in doubt may alarm for the little that it lacks.
            first = [(cause.chart, cause.direction) for cause in judged.verdict.causes[:1]]
            if sent.doubts and not sent.phases and first == [("duration", "down")]:
                judged = self._judge_part(sent, batch, list(sent.doubts), triage, memory)
        if batch is not on_clock:
            judged.verdict.noting("a reading whose time is far from all the others was left out")
        if judged.verdict.causes and not self.is_for(sent.recipe):
            judged.verdict.noting(f"the reference was learned from recipe {self.recipe}")
        self.with_notes(judged.verdict, sent)
        return judged

    def _judge_part(
        self, sent: Batch, batch: Batch, doubts: list[Doubt], triage: Triage, memory: UnitMemory
    ) -> _Judged:
        found = [
            departure
            for departure in triage.departures(batch, doubts, self.batches)
            if departure[0] < self.alpha
        ]
        if all(doubt.side == "end" for doubt in doubts):  # Then the early checks hold for it.
            for warning in self.check(sent, ALL_POINTS, memory).warnings[:1]:
                found += [(warning.p_value, cause) for cause in warning.causes]
        return _Judged(
            self.partial_verdict(sent, doubts, found), partial(triage.draw_part, batch, doubts)
        )

    def _judge_whole(
        self, sent: Batch, batch: Batch, jump: Gap | None, memory: UnitMemory
    ) -> _Judged:
        decision = self._decide(Turn.of(sent), jump.removed_from(batch) if jump else batch, memory)
        observation, _, update, downsampling, measured, tolerated = decision
        verdict = self.verdict_on(sent, observation, update.scores, measured)
        if tolerated:
            verdict.tolerated = list(tolerated)
            offs = [
                f"{n} (up to {wording.amount(x, sent.unit_of(n))} off)"
                for n, x in tolerated.items()
            ]
            verdict.noting(f"unusual, but let pass within its tolerance: {wording.listed(offs)}")
        draw = partial(self.draw, observation, update.scores)
        verdict.baseline = baseline_report(self.layout, self.baselines, update, Turn.of(sent))
        if downsampling:
            how = "averaged" if downsampling.averaged else "thinned"
            verdict.noting(
                f"the readings of {wording.listed(downsampling.sensors)} were {how} "
                "to the reference's rate"
            )
        if jump and is_clock_step(jump, batch, self.process.period):
            verdict.clock_jump = jump.seconds
            verdict.noting(f"the unit's clock stepped forward by about {jump.seconds:.0f} s")
        elif jump:
            why = (
                f"all its times jump {jump.seconds:.0f} s, so either the unit's clock stepped "
                "forward or the batch stood still with nothing logged"
            )
            if not verdict.causes:
                return _Judged(self.verdict(sent, reason=f"{why}; the rest is normal"), draw)
            verdict.noting(why)
        return _Judged(verdict, draw, decision)

    def _decide(self, turn: Turn, batch: Batch, memory: UnitMemory) -> Decision:
        """Faster readings are brought to the reference's rate. Nothing tells whether its history
        was thinned or averaged, so the way that fitted the unit's last batch is tried first."""
        faster, last = self.process.faster_sensors(batch), memory.downsampling
        first = bool(last and last.averaged)
        ways = [Downsampling(faster, first), Downsampling(faster, not first)] if faster else [None]
        decisions = []
        for way in ways:
            thinned = self.process.downsampled(batch, way.sensors, way.averaged) if way else batch
            observation = self.process.observe(thinned)
            values, precision = self.layout.measure(
                observation, self.scorer.arrays.conditional_scale
            )
            update = self.baselines.update(turn, values, precision, memory.baseline)
            decisions.append(Decision(observation, precision, update, way, update.scores))
            if last and update.scores.total <= self.limit:
                break
        best = min(decisions, key=lambda decision: decision.update.scores.total)
        if best.update.scores.total <= self.limit:
            return best
        return self._tolerating(decisions[0] if last else best, turn, memory)

    def _tolerating(self, alarm: Decision, turn: Turn, memory: UnitMemory) -> Decision:
        """Judged again without the sensors that stayed within their tolerances."""
        layout, scorer, scores = self.layout, self.scorer, alarm.measured
        within = within_tolerance(layout, alarm.seen, scores.expected - scorer.arrays.mean)
        if not within:
            return alarm
        values = excusing(layout, scorer, scores, within)
        update = self.baselines.update(turn, values, alarm.precision, memory.baseline)
        pairs = zip(
            scorer.charts, scorer.neg_log_p(scorer.marginal_t2(scores.deviations)), strict=True
        )
        odd = {chart.sensor for chart, height in pairs if height > tuning.NOTABLE} & within.keys()
        named = odd or (within if update.scores.total <= self.limit else ())
        return alarm._replace(
            update=update, tolerated={n: x for n, x in within.items() if n in named}
        )

    def _unchecked(self, observation: Observation) -> list[str]:
        """Notes of what this batch's readings, or the history's, could not show."""
        by_reason: dict[str, list[str]] = {}
        unheard = []
        for name, measured in observation.sensors.items():
            series = measured.series
            if series.is_partly_unknown and not series.count:
                unheard.append(name)
            elif measured.unchecked and series.count and name in self._figures.dynamics:
                by_reason.setdefault(measured.unchecked, []).append(name)
            elif self.process.samplings[name].compressed:
                by_reason.setdefault("its history lies on straight lines", []).append(name)
        reasons = [f"{wording.listed(names)}: {reason}" for reason, names in by_reason.items()]
        notes = [f"dynamics not checked for {wording.some(reasons)}"] if reasons else []
        return notes + [f"no value is known yet for {wording.listed(unheard)}"] * bool(unheard)

    def _baseline_remarks(
        self, verdict: Verdict, update: Update, drifted: Mapping[str | None, float]
    ) -> str:
        assert verdict.baseline
        remarks, furthest = [], dict[str | None, float]()
        for moved_chart in verdict.baseline.distances:
            furthest.setdefault(moved_chart.sensor, moved_chart.distance)
        if named := [
            f"{s or 'timing'} by {d:.1f}" for s, d in furthest.items() if s in drifted and d >= 0.5
        ]:
            moved = wording.listed(named)
            remarks.append(f"drifted since the reference was fitted: {moved} standard deviations")
        if update.action is BaselineAction.AT_LIMIT:
            remarks.append(verdict.baseline.summary)
        if update.after.marked.any():
            remarks.append("its baseline has been moved by marks")
        return "".join(f"; {remark}" for remark in remarks)

    def _warning(self, batch: Batch, finding: Evidence) -> EarlyWarning:
        renamed = renaming_notes(finding.part, finding.causes, self.sensor_names, ())
        # A single odd reading of a running batch may only have been misplaced.
        first = finding.causes[0]
        size = 0.0 if first.since is not None and first.since == first.until else finding.size
        return EarlyWarning(
            id=f"{batch.id}-{'early' if finding.about == 'readings' else 'overrun'}",
            unit=batch.unit,
            batch=batch.name,
            recipe=batch.recipe,
            reference=self.hash,
            summary="; ".join([finding.summary(self.process), *renamed]),
            causes=finding.causes,
            progress=finding.progress,
            p_value=finding.p_value,
            severity=self.severity(finding.p_value, size),
            about=finding.about,
        )

    def _drift_event(self, verdict: Verdict, batch: Batch, movements: list[Movement]) -> Drift:
        lead = "since the reference was fitted, "
        causes = [
            changed(
                self.layout,
                move.column,
                move.was,
                move.now,
                lead,
                batch.unit_of(self.layout.features[move.column].sensor),
            )
            for move in movements
        ]
        return Drift(
            id=f"{verdict.id}-drift",
            unit=verdict.unit,
            batch=verdict.batch,
            recipe=verdict.recipe,
            reference=self.hash,
            summary=causes[0].summary,
            causes=causes,
            statistic=movements[0].z,
            limit=self.drift_chart.limit,
        )

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.process)

    @cached_property
    def limit(self) -> float:
        """The score beyond which a batch alarms."""
        return self.calibration.limit(self.alpha)

    @cached_property
    def baselines(self) -> BaselineFilter:
        return BaselineFilter(self.wander, self.layout, self.scorer, self.limit)

    @cached_property
    def drift_chart(self) -> DriftChart:
        return DriftChart(self.layout, self.scorer, self.baselines, self.batches)

    @cached_property
    def _checks(self) -> RunningChecks | None:
        parts = self.layout, self.scorer, self.baselines, self.alpha
        return RunningChecks(self.running, *parts) if self.running else None

    @cached_property
    def _figures(self) -> Figures:
        return Figures(self.layout, self.scorer, self.limit, self.alpha, self.batches)
