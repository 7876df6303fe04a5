"""Checks on a batch while it runs, for early warnings.

A check aligns what has been seen, measures it, and scores it as a finished batch is scored. At
every check it looks at the window of the latest readings. At a few it also looks at the whole
batch so far, the prefix. Each look is calibrated on a good batch's highest score at any check,
so checking often brings no more false warnings. A phase that overruns is warned of separately.

A check uses no reading from beyond its point. So it comes out the same whether it is made live,
after a restart, or with all the others when the batch has ended.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import Field

from monitor.core.batch import Batch, CheckPlan, Concern, Floats
from monitor.core.events import Cause
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment, between
from monitor.method.auto.baseline import BaselineFilter, Turn
from monitor.method.auto.explain import Explanation
from monitor.method.auto.features import (
    WINDOW_KINDS,
    Layout,
    Window,
    WindowMeter,
    readings_until,
)
from monitor.method.auto.process import Observation, ProcessModel
from monitor.method.auto.scoring import Calibration, Scorer, Scores
from monitor.method.auto.sensors import Profile
from monitor.method.auto.tolerance import excusing, is_excused, within_tolerance
from monitor.method.auto.triage import Triage, longest_gap
from monitor.method.auto.warp import Lattice, Warp
from monitor.method.memory import UnitMemory
from monitor.method.reference import Stored
from monitor.method.sampling import NO_READINGS, cut_times

STEP = 0.05  # Of the usual duration, from one check to the next. Stored references depend on it.
_FURTHEST = 5.0  # Usual durations. By then a batch has overrun, and more checks would only err.


class Look(Stored):
    """One way of looking at a running batch, with its share of alpha."""

    scorers: list[Scorer] = Field(min_length=1)
    calibration: Calibration
    budget: float = Field(gt=0, le=1)


class Length(Stored):
    """Of the good batches, or of one of their phases. Passing the limit has this p-value."""

    shortest: float = Field(ge=0)
    longest: float = Field(ge=0)
    limit: float = Field(gt=0)
    p_value: float = Field(ge=0)

    @property
    def least(self) -> float:
        """The shortest likely length, which mirrors the upper limit."""
        return self.shortest * self.longest / self.limit


class RunningModel(Stored):
    """`prefix` has a scorer for each of `shares` of the usual duration, and `window` has one."""

    shares: list[float]
    prefix: Look
    window: Look | None = None
    lengths: list[Length] = []  # Of the batch, and then of each phase.


def check_shares(lengths: Sequence[Length], duration: float) -> list[float]:
    """Of the usual duration, for every check."""
    furthest = min(max(_FURTHEST, lengths[0].limit / duration + STEP), 10 * _FURTHEST)
    return [round(STEP * number, 2) for number in range(1, math.ceil(furthest / STEP) + 1)]


class Tracker:
    """Aligns one running batch, check by check. With a warp, each reading is searched only once.

    `levels` has how far each sensor is expected to lie from its course.
    """

    def __init__(
        self, process: ProcessModel, warp: Warp | None, levels: Mapping[str, float]
    ) -> None:
        self._process, self._warp, self._levels = process, warp, levels
        self._step, self.lag = STEP * process.timeline.duration, 0.0
        self._slices: int
        self._seen: list[object]
        self._restart()
        if warp:
            self._guide = max(warp.template, key=lambda name: process.sensors[name].readings)
            self._stride = int(process.sensors[self._guide].readings // warp.cells) + 1
            self._spacing = self._stride * process.samplings[self._guide].period
            # One instant alone may not show that a new step has begun.
            self.lag = min(tuning.WARP_LAG * self._spacing, self._step / 2)

    def align(self, batch: Batch, cut: float) -> Alignment:
        start = batch.span[0]
        steady = self._steady(batch, cut)
        if not self._warp:
            return steady
        slices = math.ceil((cut - start) / self._step - 1e-6)
        if slices < self._slices or (self._slices and self._seen != self._fingerprint(batch)):
            self._restart()
        for number in range(self._slices, slices):
            until = min(start + (number + 1) * self._step, cut)
            self._extend(self._warp, batch, until, self._steady(batch, until))
        self._slices, self._seen = slices, self._fingerprint(batch)
        if not self._times.size:
            return steady
        return Alignment(
            self._times, self._lattice.path() / (self._warp.cells - 1), steady.phase_end
        )

    def window(self, cut: float) -> Window:
        end = cut - self.lag
        return Window(end - 2 * self._step, end - self._step, end)

    def _steady(self, batch: Batch, cut: float) -> Alignment:
        phases = [phase for phase in batch.phases if phase[0] <= cut]
        return self._process.timeline.align(batch.span[0], cut, phases, running=True)

    def _restart(self) -> None:
        self._lattice, self._times = Lattice.starting_at(0), np.empty(0)
        self._slices, self._until, self._seen = 0, -math.inf, []

    def _fingerprint(self, batch: Batch) -> list[object]:
        """It changes if a reading or a phase from the searched stretch comes late."""
        counts = (
            int(trajectory.times.searchsorted(self._until, "right"))
            for trajectory in batch.sensors.values()
        )
        return [*counts, *(phase for phase in batch.phases if phase[0] <= self._until)]

    def _extend(self, warp: Warp, batch: Batch, until: float, steady: Alignment) -> None:
        process, since, start = self._process, self._until, batch.span[0]
        guide = batch.sensors.get(self._guide, NO_READINGS).times
        first, stop = guide.searchsorted((since, until), "right").tolist()
        times = guide[first : stop : self._stride]
        if not times.size or process.samplings[self._guide].fill == "hold":
            times = np.arange(max(since + self._spacing, start), until, self._spacing)
        self._until = until
        if not times.size:
            return
        readings = np.full((times.size, len(warp.template)), np.nan)
        for column, name in enumerate(warp.template):
            own_times, values = readings_until(batch, name, process.sensors[name], until)
            first, stop = own_times.searchsorted((since, until), "right").tolist()
            if first < stop:
                near = slice(max(first - 1, 0), stop)
                readings[:, column] = (
                    np.interp(times, own_times[near], values[near]) - self._levels[name]
                )
        self._times = np.concatenate((self._times, times))
        earlier = np.concatenate(([start], self._times))[-times.size - 1 : -1]
        paces = (times - earlier) / process.timeline.duration
        self._lattice = warp.extend(self._lattice, times, readings, paces, steady)


def observe_prefix(
    process: ProcessModel, part: Batch, tracked: Alignment, share: float,
    held_out: Mapping[str, Profile] | None = None,
) -> Observation:  # fmt: skip
    series, steady = process.lay_out(part, running=True)
    alignment = tracked if process.warp else process.at_own_pace(series, steady)
    return process.measure(part, series, alignment, share, held_out)


class Evidence(NamedTuple):
    """What a warning is made of."""

    about: Concern
    progress: float
    p_value: float
    causes: list[Cause]
    part: Batch  # What had been seen by then, on the reference's clock.
    size: float = math.inf  # Of its highest chart, in standard deviations.

    def summary(self, process: ProcessModel) -> str:
        first = self.causes[0]
        if first.since is not None:  # It gives its own place.
            return first.summary
        phase = f"in phase {self.part.phases[-1][1]}, " if self.part.phases else ""
        elapsed = process.say(self.progress * process.timeline.duration)
        return f"{first.summary}; seen {phase}{elapsed} into the batch ({self.progress:.0%})"


class _Expectation(NamedTuple):
    """One place at which a unit may be. A batch must depart from them all to be warned of."""

    shift: Floats
    precision: Floats
    levels: list[tuple[float, float]]  # By sensor, the expected level and its standard deviation.
    window_precision: Floats
    tracker: Tracker
    coarse: list[str]


class Bookmark(NamedTuple):
    """What one check of a batch has worked out that the next can use. It is only a cache."""

    owner: object
    expectations: list[_Expectation]
    # The factors by which the unit's batch, and each phase, may be longer than usual.
    stretches: list[float]


class _Deadline(NamedTuple):
    time: float
    began: float
    phase: str | None
    length: Length
    stretch: float


class RunningChecks:
    def __init__(
        self, model: RunningModel, layout: Layout, scorer: Scorer, baselines: BaselineFilter,
        alpha: float,
    ) -> None:  # fmt: skip
        self._model, self._layout, self._scorer = model, layout, scorer
        self._baselines, self._alpha = baselines, alpha
        self._process = process = layout.process
        duration = process.timeline.duration
        self._shares = check_shares(model.lengths, duration) if model.window else model.shares
        self._points = [share * duration for share in self._shares]
        self._prefixes = dict(zip(model.shares, model.prefix.scorers, strict=True))
        self._meter = WindowMeter(
            process, {n: sensor.running_profile for n, sensor in process.sensors.items()}
        )
        self._triage = Triage(layout, scorer, np.zeros(len(layout.features)))
        self.plans = {ordinal: self._plan(ordinal) for ordinal in (False, True)}

    def check(
        self, batch: Batch, points: range, memory: UnitMemory, warned: frozenset[Concern],
        bookmark: object,
    ) -> tuple[list[Evidence], Bookmark]:  # fmt: skip
        """The first finding of each concern, at these points of the plan."""
        process, bookmark = self._process, self._bookmark(batch, memory, bookmark)
        batch = process.on_clock(batch, running=True)
        (start, end), delay = batch.span, 0
        points = range(
            points.start, min(points.stop, bisect_left(self._points, end, key=start.__add__))
        )
        overrun = (
            None if "overrun" in warned else self._first_overrun(batch, points, bookmark.stretches)
        )
        if memory.downsampling and points:
            sensors, averaged = memory.downsampling.sensors, memory.downsampling.averaged
            batch = process.downsampled(batch, sensors, averaged)
            # A period's mean is known only when the period is over, so such checks come later.
            period = max(process.samplings[name].period for name in sensors)
            delay = math.ceil(period / self._points[0]) * averaged
        found = None
        for point in () if "readings" in warned else points:
            if point >= delay and (
                found := self._on_readings(batch, point - delay, bookmark.expectations)
            ):
                found = found._replace(progress=self._shares[point])
                break
        return sorted(filter(None, (found, overrun)), key=lambda record: record.progress), bookmark

    def check_silence(
        self, batch: Batch, seconds: float, expects_end: bool, memory: UnitMemory
    ) -> Evidence | None:
        """Where no message ends a batch, silence is also how a good one finishes."""
        process = self._process
        if not self._model.lengths or batch.ordinal or not batch.duration:
            return None
        part = process.on_clock(batch, running=True)
        silence, part = seconds * part.duration / batch.duration, self._without_gap(part)
        deadline = self._first_deadline(part, self._bookmark(batch, memory, None).stretches)
        if deadline.time >= part.span[1] + silence:
            return None
        if not expects_end and (self._may_be_finished(part) or self._triage.is_joined_late(part)):
            return None
        progress = round((deadline.time - part.span[0]) / process.timeline.duration, 2)
        finding = self._overran(part, deadline, progress)
        last = process.say(part.duration)
        finding.causes[0].summary += f"; it has sent nothing since {last} into the batch"
        return finding

    def _bookmark(self, batch: Batch, memory: UnitMemory, known: object) -> Bookmark:
        owner = self, batch.start, memory.baseline, memory.downsampling, memory.coarse
        if isinstance(known, Bookmark) and known.owner == owner:
            return known
        estimates = self._baselines.predict(Turn.of(batch), memory.baseline)
        places = [(estimate.shift, self._baselines.precision(estimate)) for estimate in estimates]
        if estimates[0].marked.any():  # A mark speaks of whole batches, and may not fit a part.
            places.append((estimates[0].shift - estimates[0].marked, places[0][1]))
        durations = self._layout.columns[None, "duration"]
        longest = np.max([shift[durations] for shift, _ in places], axis=0)
        expectations = [self._expectation(*place, memory.coarse) for place in places]
        return Bookmark(owner, expectations, np.exp(longest.clip(0, 50)).tolist())

    def _expectation(self, shift: Floats, precision: Floats, coarse: list[str]) -> _Expectation:
        """Levels hold for a part of a batch too. Where anything else has moved far, what a part
        should look like is not known, so that sensor is not checked; nor any, if timing has."""
        layout, arrays, names = self._layout, self._scorer.arrays, list(self._process.sensors)
        far = np.flatnonzero(np.abs(shift) > tuning.FAR_BASELINE * self._baselines.history_sd)
        moved = {layout.features[j].sensor for j in far if layout.features[j].kind != "level"}
        means = (arrays.mean + shift)[layout.levels].tolist()
        sds = (arrays.sd / np.sqrt(precision))[layout.levels].tolist()
        is_checked = np.array(
            [not (moved & {name, None} or name in coarse) for name in names], float
        )
        if moved:
            precision = precision * [not moved & {f.sensor, None} for f in layout.features]
        tracker = Tracker(self._process, self._process.warp, dict(zip(names, means, strict=True)))
        levels = list(zip(means, sds, strict=True))
        return _Expectation(
            shift, precision, levels, is_checked.repeat(len(WINDOW_KINDS)), tracker, coarse
        )

    def _on_readings(
        self, batch: Batch, point: int, expectations: Sequence[_Expectation]
    ) -> Evidence | None:
        """The clearest of its looks that departs from every expectation."""
        share, cut, found = self._shares[point], batch.span[0] + self._points[point], []
        looks = [self._on_prefix] * (share in self._prefixes) + [self._on_window] * bool(
            self._model.window
        )
        for look in looks:
            departures = []
            for expectation in expectations:
                if (departure := look(batch, cut, share, expectation)) is None:
                    break
                departures.append(departure)
            else:
                found.append(max(departures, key=lambda pair: pair[0]))
        if not found:
            return None
        p_value, explanation = min(found, key=lambda pair: pair[0])
        part = explanation.seen.batch
        if self._is_misplaced(part, cut):
            return None
        return Evidence(
            "readings",
            share,
            p_value,
            explanation.causes(),
            part,
            explanation.scorer.size(explanation.scores),
        )

    def _on_prefix(
        self, batch: Batch, cut: float, share: float, expected: _Expectation
    ) -> tuple[float, Explanation] | None:
        process = self._process
        scorer = self._prefixes[share]
        part = between(batch, -math.inf, cut - expected.tracker.lag)
        if process.why_unusable(part):
            return None
        observation = observe_prefix(process, part, expected.tracker.align(batch, cut), share)
        values, precision = self._layout.measure(observation, scorer.arrays.conditional_scale)
        for name in expected.coarse:  # So few readings may not yet show how they are logged.
            if not observation.sensors[name].series.is_coarse:
                precision[self._layout.of_sensor(name)] = 0.0
        scores = scorer.score(values, expected.shift, precision * expected.precision)
        if within := within_tolerance(self._layout, observation, expected.shift):
            values = excusing(self._layout, scorer, scores, within)
            scores = scorer.score(values, expected.shift, scores.precision)
        p_value = self._p_value(self._model.prefix, scores)
        explanation = Explanation(self._layout, observation, scorer, scores, expected.shift)
        return (p_value, explanation) if p_value < self._alpha else None

    def _on_window(
        self, batch: Batch, cut: float, share: float, expected: _Expectation
    ) -> tuple[float, Explanation] | None:
        process, look = self._process, self._model.window
        if not look or (
            process.timeline.phases and not (batch.phases and batch.phases[0][0] <= cut)
        ):
            return None
        alignment, window = expected.tracker.align(batch, cut), expected.tracker.window(cut)
        values = self._meter.measure(batch, alignment, window, expected.levels)
        if not np.count_nonzero(values.ravel() > self._window_floor):
            return None
        scorer, precision = look.scorers[0], expected.window_precision
        if self._p_value(look, scorer.score(values.ravel(), 0.0, precision)) >= self._alpha:
            return None
        # This test is slow, so it is made only once there is something to warn of.
        part = between(batch, -math.inf, cut)
        gap = longest_gap(part, process.period)
        if part.span[1] < window.middle or (gap and gap.seconds > window.end - window.middle):
            return None  # The clock may have stepped, and then no reading is in its place.
        series = process.lay_out(part, running=True)[0]
        values[[laid_out.is_logged_coarsely for laid_out in series.values()]] = np.nan
        observation = process.measure(part, series, alignment, min(share, 1 - STEP))
        tracks = self._meter.tracks(batch, alignment, window)
        for measured, track in zip(observation.sensors.values(), tracks, strict=True):
            measured.track = measured.scanned = track
        within = within_tolerance(self._layout, observation, expected.shift)
        for row, name in zip(values, series, strict=True):
            row[[is_excused(self._layout, name, kind, within) for kind in WINDOW_KINDS]] = np.nan
        scores = scorer.score(values.ravel(), 0.0, precision)
        if (p_value := self._p_value(look, scores)) >= self._alpha:
            return None
        return p_value, Explanation(self._layout, observation, scorer, scores, expected.shift, True)

    @staticmethod
    def _p_value(look: Look, scores: Scores) -> float:
        return look.calibration.p_value(scores.total) / look.budget

    @cached_property
    def _window_floor(self) -> Floats:
        """A soft maximum is never above the highest chart, so a warning needs one past this."""
        look = self._model.window
        assert look
        scorer, floor = look.scorers[0], np.full(len(look.scorers[0].mean), np.inf)
        t2 = scorer.t2_at(look.calibration.limit(self._alpha * look.budget))
        for chart, least in zip(scorer.charts, t2, strict=True):
            floor[chart.columns] = (
                scorer.mean[chart.columns[0]] + math.sqrt(least) / chart.whitener[0][0]
            )
        return floor

    def _is_misplaced(self, part: Batch, cut: float) -> bool:
        """Whether gaps or late tags could explain the finding. The verdict then decides."""
        process, gap = self._process, longest_gap(part, self._process.period)
        silence = max(cut - part.span[1], gap.seconds if gap else 0.0)
        return bool(
            self._triage.is_joined_late(part)
            or cut_times(part, process.samplings)
            or process.faster_sensors(part)
            or silence > tuning.MISPLACING_GAP * process.timeline.duration
        )

    def _first_overrun(
        self, batch: Batch, points: range, stretches: list[float]
    ) -> Evidence | None:
        if not (self._model.lengths and points):
            return None
        start, earliest = batch.span[0], self._first_deadline(batch, stretches).time
        for point in points[max(bisect_right(self._points, earliest - start) - points.start, 0) :]:
            part = self._without_gap(between(batch, start, start + self._points[point]))
            if (deadline := self._first_deadline(part, stretches)).time < part.span[1]:
                return self._overran(part, deadline, self._shares[point])
        return None

    def _first_deadline(self, batch: Batch, stretches: list[float]) -> _Deadline:
        """The earliest that the batch has passed, or will pass if it stays as it is."""
        lengths, start, phases = self._model.lengths, batch.span[0], batch.phases
        first = _Deadline(
            start + lengths[0].limit * stretches[0], start, None, lengths[0], stretches[0]
        )
        for turn, (began, phase) in enumerate(phases, 1):
            if i := self._length_numbers.get(phase):
                time = max(began, start) + lengths[i].limit * stretches[i]
                if time < first.time and (turn == len(phases) or time < phases[turn][0]):
                    first = _Deadline(time, max(began, start), phase, lengths[i], stretches[i])
        return first

    @cached_property
    def _length_numbers(self) -> dict[str | None, int]:
        return {name: i for i, name in enumerate([None, *self._process.timeline.phases])}

    def _overran(self, part: Batch, deadline: _Deadline, progress: float) -> Evidence:
        say, start, lasted = self._process.say, part.span[0], deadline.time - deadline.began
        what = "the batch" if deadline.phase is None else f"phase {deadline.phase}"
        longest = deadline.length.longest * deadline.stretch
        begun = [name for time, name in part.phases if time <= deadline.time]
        phase = deadline.phase or (begun[-1] if begun else None)
        where = f", and is in phase {phase}" if phase and not deadline.phase else ""
        cause = Cause(
            sensor=None,
            chart="duration",
            direction="up",
            phase=phase,
            expected=longest,
            observed=lasted,
            since=deadline.began - start + longest,
            until=deadline.time - start,
            summary=(
                f"{what} has overrun: it has gone on for over {say(lasted)}{where}, "
                f"where the longest good one took {say(longest)}"
            ),
        )
        return Evidence("overrun", progress, deadline.length.p_value, [cause], part)

    def _may_be_finished(self, part: Batch) -> bool:
        timeline = self._process.timeline
        if part.phases and part.phases[-1][1] in timeline.phases:
            return part.phases[-1][1] == timeline.marks[-1][1]
        return part.duration >= self._model.lengths[0].least

    def _without_gap(self, part: Batch) -> Batch:
        """A gap in all its readings may be a step of the clock, or lead to a stray time."""
        gap = longest_gap(part, self._process.period)
        return gap.removed_from(part) if gap else part

    def _plan(self, ordinal: bool) -> CheckPlan:
        process, lengths = self._process, self._model.lengths
        unit = process.period if ordinal and not process.ordinal else 1.0
        plan = CheckPlan(
            points=tuple(point / unit for point in self._points),
            sensors=frozenset(
                name for name, sampling in process.samplings.items() if sampling.fill == "none"
            ),
            by_count=process.ordinal and not ordinal,
        )
        if lengths:
            plan = replace(plan, concerns=frozenset(("readings", "overrun")))
        if lengths and not (plan.by_count or ordinal):
            shortest = {name: lengths[i].least for name, i in self._length_numbers.items()}
            plan = replace(plan, shortest=shortest, usual_seconds=process.timeline.duration)
        return plan
