"""Makes the checks that are due on a running batch: quick ones, panels, and for an overrun."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from monitor.batch import Batch, CheckPlan, Concern
from monitor.events import Cause
from monitor.method.auto import jumps
from monitor.method.auto.diagnosis import Diagnosis
from monitor.method.auto.panel import Panel
from monitor.method.auto.partial import looks_joined_late
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.running.allowance import Allowance, Allowances
from monitor.method.auto.running.model import (
    OVERRUN_SHARE,
    PANEL_SHARE,
    QUICK_SHARE,
    EarlyChecks,
    check_shares,
)
from monitor.method.auto.running.overrun import Deadline, Overrun
from monitor.method.auto.running.path import STEP, Bookmark, Tracker
from monitor.method.auto.running.quick import QuickCheck, Slices
from monitor.method.auto.timeline import between, span
from monitor.method.auto.triage import is_misplaced
from monitor.method.auto.usual import Usual

Bookmarks = tuple[Bookmark | None, ...]  # One for each allowance.


class Finding(NamedTuple):
    """What a warning is made of."""

    about: Concern
    progress: float
    p_value: float
    causes: list[Cause]
    part: Batch  # What had been seen by then, on the reference's clock.

    def summary(self, plant: PlantModel) -> str:
        first = self.causes[0]
        if first.since is not None:  # It gives its own place.
            return first.summary
        phase = f"in phase {self.part.phases[-1][1]}, " if self.part.phases else ""
        elapsed = plant.say(self.progress * plant.timeline.duration)
        so_far = first.summary.replace("most of the batch", "most of the batch so far")
        return f"{so_far}; seen {phase}{elapsed} into the batch ({self.progress:.0%})"


class RunningChecks:
    """With marks, a unit has several `allowances`. A batch must depart from all of them."""

    def __init__(self, model: EarlyChecks, panel: Panel, alpha: float, unmoved: Usual) -> None:
        self._model, self._layout, self._alpha, self._unmoved = model, panel.layout, alpha, unmoved
        self._plant = plant = panel.layout.plant
        self._shares, self._panel_share = model.shares, 1.0
        self._quick = QuickCheck(model.quick, plant, QUICK_SHARE * alpha) if model.quick else None
        if model.quick:
            self._shares = check_shares(model.lengths, plant.timeline.duration)
            self._panel_share = PANEL_SHARE
        reach = np.array(model.reach) if model.reach else np.full(len(panel.charts), np.inf)
        self.allowances = Allowances(panel, reach)
        self.plans = {ordinal: self._plan(ordinal) for ordinal in (False, True)}

    def on_readings(
        self,
        batch: Batch,
        points: range,
        allowances: Sequence[Allowance],
        bookmarks: Bookmarks = (),
    ) -> tuple[Finding | None, Bookmarks]:
        """The first finding at these points of the plan."""
        clocked, quick = self._plant.on_running_clock(batch), dict[int, Iterator[Finding]]()
        points = self._passed(clocked, points)
        if self._quick and points and (clocked.phases or not self._plant.timeline.phases):
            known = chain(bookmarks, repeat(None))
            paths = [
                self._tracker.path(clocked, points.stop, allowance.levels.expected, bookmark)
                for allowance, bookmark in zip(allowances, known, strict=False)
            ]
            edges, bookmarks = self._tracker.edges(clocked, points), tuple(own for _, own in paths)
            slices = [Slices(clocked, edges, path) for path, _ in paths]
            quick = self._quick_findings(self._quick, slices, points, allowances)
        for point in sorted(quick.keys() | {own for own in self._panels if own in points}):
            found = [*self._on_panel(batch, point, allowances), *quick.get(point, ())]
            cut = self._shares[point] * self._plant.timeline.duration
            if found and not is_misplaced(clocked, found[0].part, cut, self._plant, self._unmoved):
                return min(found, key=lambda finding: finding.p_value), bookmarks
        return None, bookmarks

    def on_length(
        self, batch: Batch, points: range, allowances: Sequence[Allowance]
    ) -> Finding | None:
        """At the first of these points by which it has overrun."""
        if not self._model.lengths:
            return None
        batch, overrun = self._plant.on_running_clock(batch), self._overrun(allowances)
        (start, end), earliest = span(batch), overrun.first_deadline(batch).time
        for point in self._passed(batch, points) if earliest < end else ():
            cut = start + self._shares[point] * self._plant.timeline.duration
            if cut > earliest:
                part = self._without_gap(between(batch, start, cut))
                if (deadline := overrun.first_deadline(part)).time < span(part)[1]:
                    return self._overran(overrun, part, deadline, self._shares[point])
        return None

    def on_silence(
        self, batch: Batch, seconds: float, expects_end: bool, allowances: Sequence[Allowance]
    ) -> Finding | None:
        """Where no message ends a batch, silence is also how a good one finishes."""
        plant, (start, end) = self._plant, span(batch)
        if not self._model.lengths or batch.ordinal or end <= start:
            return None
        part, overrun = plant.on_running_clock(batch), self._overrun(allowances)
        silence = seconds * (span(part)[1] - span(part)[0]) / (end - start)
        part = self._without_gap(part)
        deadline, (start, end) = overrun.first_deadline(part), span(part)
        if deadline.time >= end + silence:
            return None
        if not expects_end and (overrun.may_be_finished(part) or self._is_joined_late(part)):
            return None
        progress = round((deadline.time - start) / plant.timeline.duration, 2)
        finding = self._overran(overrun, part, deadline, progress)
        last = f"; it has sent nothing since {plant.say(end - start)} into the batch"
        finding.causes[0].summary += last
        return finding

    def _passed(self, batch: Batch, points: range) -> range:
        start, end = span(batch)
        duration = self._plant.timeline.duration
        passed = bisect_left(self._shares, end, key=lambda share: start + share * duration)
        return range(points.start, min(points.stop, passed))

    def _on_panel(
        self, batch: Batch, point: int, allowances: Sequence[Allowance]
    ) -> Iterator[Finding]:
        panel, share = self._panels.get(point), self._shares[point]
        part = panel and self._plant.beginning(batch, self.plans[batch.ordinal], point)
        if not panel or not part:
            return
        seen = self._plant.observe(part, share)
        features = self._layout.measure(seen)
        outcomes = [panel.judge(allowance.applied_to(features)) for allowance in allowances]
        outcome = min(outcomes, key=lambda own: own.score)
        p_value = self._model.calibration.p_value(outcome.score) / self._panel_share
        if p_value < self._alpha:
            yield Finding(
                "readings", share, p_value, Diagnosis(panel, seen, outcome).causes(), part
            )

    def _quick_findings(
        self,
        quick: QuickCheck,
        slices: Sequence[Slices],
        points: range,
        allowances: Sequence[Allowance],
    ) -> dict[int, Iterator[Finding]]:
        """By point. They are worked out only when asked for, since the first is enough."""
        batch, edges, pairs = slices[0].batch, slices[0].edges, zip(slices, allowances, strict=True)
        z = np.array([quick.standard_scores(own, allowance.levels) for own, allowance in pairs])
        if z.max() < quick.limit:
            return {}
        for own, allowance in zip(z, allowances, strict=True):
            own[:, allowance.is_unknown] = -np.inf
        scores = z.max(axis=(-2, -1))

        def finding(row: int) -> Iterator[Finding]:
            share, nearest = self._shares[points[row]], int(scores[:, row].argmin())
            start, duration = span(batch)[0], self._plant.timeline.duration
            part = between(batch, start, start + share * duration)
            gap = jumps.longest_gap(part, self._plant.period, with_strays=True)
            if span(part)[1] < edges[row + 1] or (gap and gap.seconds > STEP * duration):
                return  # The clock may have stepped, and then no reading is in its place.
            real = quick.without_artefacts(z[nearest, row], part)
            if (p_value := quick.p_value(real) / QUICK_SHARE) < self._alpha:
                causes = quick.causes(real, slices[nearest].only(row), allowances[nearest].levels)
                yield Finding("readings", share, p_value, causes, part)

        high = np.flatnonzero(scores.min(axis=0) > quick.limit)
        return {points[row]: finding(row) for row in high.tolist()}

    def _overrun(self, allowances: Sequence[Allowance]) -> Overrun:
        stretches = reduce(np.maximum, (allowance.stretches for allowance in allowances))
        return Overrun(self._plant, self._model.lengths, stretches)

    def _overran(self, overrun: Overrun, part: Batch, deadline: Deadline, share: float) -> Finding:
        p_value = deadline.length.chance / OVERRUN_SHARE
        return Finding("overrun", share, p_value, [overrun.cause(part, deadline)], part)

    def _without_gap(self, part: Batch) -> Batch:
        """A gap in all its readings may be a step of the clock, or lead to a stray time."""
        gap = jumps.longest_gap(part, self._plant.period, with_strays=True)
        return gap.removed_from(part) if gap else part

    def _is_joined_late(self, part: Batch) -> bool:
        is_in_doubt = any(doubt.side == "start" for doubt in part.doubts)
        return is_in_doubt and looks_joined_late(part, self._plant, self._unmoved)

    def _plan(self, ordinal: bool) -> CheckPlan:
        plan, lengths = self._plant.check_plan(self._shares, ordinal), self._model.lengths
        if not lengths:
            return plan
        names = [None, *self._plant.timeline.phases]
        shortest = {name: own.least for name, own in zip(names, lengths, strict=True)}
        is_timed = not (plan.by_count or ordinal)
        return replace(
            plan,
            concerns=frozenset(("readings", "overrun")),
            shortest=shortest if is_timed else {},
            usual_seconds=self._plant.timeline.duration if is_timed else None,
        )

    @cached_property
    def _panels(self) -> dict[int, Panel]:
        """By point."""
        pairs = zip(self._model.shares, self._model.panels, strict=True)
        return {self._shares.index(share): Panel(model, self._layout) for share, model in pairs}

    @cached_property
    def _tracker(self) -> Tracker:
        return Tracker(self._plant)
