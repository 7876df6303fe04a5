"""Where each unit's normal lies: a Kalman filter that alarms and marks steer.

Theory of operation. Each feature's usual value is a random walk seen through noise, the local
level model (Durbin and Koopman 2012, chapter 2). Variances are shares of the variance of a usual
one-step error. With a steady-state gain g, the noise has 1 - g and the walk adds g^2 a batch:

    predict    P <- P + g^2 * batches        the next batch's error has variance S = P + 1 - g
    correct    shift <- shift + K * error,   P <- (1 - K) P,   where K = P / S

A feature that does not wander has g = 0 and P = 0, so only a mark can move it.

One batch cannot tell a lasting change from a passing one. So beside its `current` estimate, a unit
may have an `alternative` that takes the other view of a batch. A batch that alarms on the one is
tried on the other, and the estimate that fits becomes the current one. The charts that are high in
an alarm are its blamed charts, and the rest are always corrected.

    The batch                     The current estimate       The alternative
    ----------------------------  -------------------------  -----------------------------------
    is in control                 is corrected               skips it, if it moved the baseline far
    alarms, by a usual jump       skips the blamed charts    jumps to it, for the next batch
    alarms, by a larger jump      skips and holds them       stays as it was
    alarms, and is marked good    as for any alarm           jumps to it, and waits some batches
    takes the baseline too far    holds it at its origin     as for any batch in control

A held chart is judged with S = 1, so that time does not excuse a fault. It is let go when the unit
has come halfway back. The origin is where the history left the unit, or where a mark last put it.
A process that has moved may also scatter more, so marks can add to a chart's noise.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from monitor.core.batch import Batch, Floats, Mask
from monitor.core.events import BaselineAction
from monitor.method.auto import tuning
from monitor.method.auto.features import Layout
from monitor.method.auto.scoring import Scorer, Scores
from monitor.method.memory import Baseline, Journal, JournalEntry, UnitMemory
from monitor.method.reference import Stored

JOURNAL_LENGTH = 30  # Batches. Each takes about 400 bytes a sensor in the unit's saved state.
# The gap, in batches, where there is no clock to say how long ago the history ended.
_UNTIMED_GAP = 1e6
# The share of a chart's z that is left at half the error, as z grows with its 2/3 power.
_HALFWAY = 0.6
_LARGEST_VARIANCE = 1e12  # It keeps sums finite.


class Followed(Stored):
    """The features of one chart. A `gain` of 0 is for units that differ but do not wander."""

    columns: list[int] = Field(min_length=1)
    history_sd: list[NonNegativeFloat]  # Of each, over one unit's batches.
    group: int = Field(ge=0)  # Levels that move together are corrected or held together.
    gain: float = Field(ge=0, le=1)
    variance_cap: NonNegativeFloat  # A pause allows no more movement than the history showed.
    new_unit_variance: PositiveFloat
    usual_jump: PositiveFloat  # The largest z that wander can account for.


class UnitStart(Stored):
    """A unit's estimate of the followed features, as the history left it."""

    shift: list[float]
    variance: list[NonNegativeFloat]
    start: float | None


class Wander(Stored):
    """`spacing` is the longest usual time from one batch's start to the next, given a clock."""

    followed: list[Followed] = []
    units: dict[str, UnitStart] = {}  # Empty if the history's units are not known.
    spacing: PositiveFloat | None = None

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        sizes = {
            len(numbers) for unit in self.units.values() for numbers in (unit.shift, unit.variance)
        }
        if sizes - {len(self.columns)} or any(
            len(f.columns) != len(f.history_sd) for f in self.followed
        ):
            raise ValueError("a baseline does not fit the features that are followed")
        return self

    @property
    def columns(self) -> list[int]:
        return [column for chart in self.followed for column in chart.columns]


def predict_variance(variance: Floats, gain: Floats, cap: Floats, batches: float) -> Floats:
    """P + batches * g^2. One batch always adds its share, but a pause stops at the cap."""
    return np.asarray(np.maximum(np.minimum(variance + gain**2 * batches, cap), variance + gain**2))


def correct(shift: Floats, variance: Floats, noise: Floats, error: Floats) -> tuple[Floats, Floats]:
    """The shift and its variance once a batch's error is known. A NaN error teaches nothing."""
    is_known = ~np.isnan(error)
    kalman_gain = is_known * variance / (variance + noise)
    return shift + kalman_gain * np.where(is_known, error, 0.0), variance * (1 - kalman_gain)


def batches_between(earlier: float | None, later: float | None, spacing: float | None) -> float:
    """A pause counts as batches that were not seen."""
    if earlier is None or later is None or spacing is None:
        return 1.0
    return max(abs(later - earlier) / spacing, 1.0)


def group_maximum(values: Floats, groups: NDArray[np.int64]) -> Floats:
    """For each entry, the highest value in its group. NaN is skipped."""
    highest = np.full(groups.max() + 1, np.nan)
    np.fmax.at(highest, groups, values)
    return highest[groups]


class Estimate(NamedTuple):
    """Each has an entry for each feature. Shifts are from the good batches' mean."""

    shift: Floats
    variance: Floats
    origin: Floats  # NaN until a new unit has shown its level.
    held: Floats  # The z of the jump that holds it still, or 0.
    marked: Floats  # The part of the shift that marks have made.
    scatter: Floats  # What marks have added to the noise's variance.

    @classmethod
    def decode(cls, stored: bytes) -> "Estimate":
        return cls(*np.frombuffer(stored).reshape(len(cls._fields), -1))

    def encode(self) -> bytes:
        return np.concatenate(self).tobytes()


class Turn(NamedTuple):
    """Which unit made a batch, and when it began, if it has a clock."""

    unit: str
    start: float | None
    max_drifts: dict[str, float] = {}  # By sensor, where an engineer has set one.

    @classmethod
    def of(cls, batch: Batch) -> "Turn":
        limits = {name: facts.max_drift for name, facts in batch.facts.items() if facts.max_drift}
        return cls(batch.unit, None if batch.ordinal else batch.start, limits)


class Update(NamedTuple):
    """A batch judged against its unit's baseline, and what that did to the baseline."""

    scores: Scores
    reached: Estimate  # Where the baseline had got to, if `after` has gone back to the origin.
    after: Estimate
    blamed: Mask  # By feature.
    action: BaselineAction
    baseline: Baseline | None
    chosen: int = 0  # Which of the predicted estimates became the current one.


class BaselineFilter:
    """It keeps no state of its own. A score over `limit` alarms."""

    def __init__(self, wander: Wander, layout: Layout, scorer: Scorer, limit: float) -> None:
        self._wander, self._scorer, self._limit = wander, scorer, limit
        size, index = len(layout.features), scorer.arrays.index
        # A feature with no chart of its own points past the last one.
        self.charts = np.array([index.get(f[:2], len(index)) for f in layout.features])
        self._columns = layout.columns
        self._levels, self._all_levels = layout.levels, index.get((None, "level"), len(index))
        self.gain, self._cap, self._new_unit_variance, self._usual_jump, sd = np.zeros((5, size))
        self._groups = self.charts.copy()
        for chart in wander.followed:
            columns = chart.columns
            self.gain[columns], self._cap[columns] = chart.gain, chart.variance_cap
            self._new_unit_variance[columns] = chart.new_unit_variance
            self._usual_jump[columns], sd[columns] = chart.usual_jump, chart.history_sd
            self._groups[columns] = len(index) + 1 + chart.group
        self._is_followed = self._usual_jump > 0
        self.history_sd = np.maximum(sd, scorer.arrays.scale)

    def predict(self, turn: Turn, baseline: Baseline | None) -> list[Estimate]:
        """The unit's estimates at the start of its next batch, the current one first."""
        wander = self._wander
        if baseline:
            gap = batches_between(baseline.start, turn.start, wander.spacing)
            stored = filter(None, (baseline.current, baseline.alternative))
            return [self._ahead(Estimate.decode(saved), gap) for saved in stored]
        first = Estimate(*np.zeros((len(Estimate._fields), self.gain.size)))
        if unit := wander.units.get(turn.unit):
            first.shift[wander.columns], first.variance[wander.columns] = unit.shift, unit.variance
            is_timed = unit.start is not None and turn.start is not None
            gap = (
                batches_between(unit.start, turn.start, wander.spacing)
                if is_timed
                else _UNTIMED_GAP
            )
            return [self._ahead(first._replace(origin=first.shift), gap)]
        if len(wander.units) == 1:  # Likely the history's unit, by the name that Kafka gives it.
            first.shift[wander.columns] = next(iter(wander.units.values())).shift
        first.origin[self._is_followed] = np.nan
        return [first._replace(variance=self._new_unit_variance)]

    def precision(self, estimate: Estimate) -> Floats:
        """The inverse of the prediction error's variance, 1 / S."""
        return np.where(
            estimate.held > 0,
            1 / (1 + estimate.scatter),
            1 / (estimate.variance + self._noise(estimate)),
        )

    def distances(self, estimate: Estimate) -> Floats:
        """How far each feature's baseline lies from its origin, in the history's deviations."""
        return np.asarray(np.fmax(np.abs(estimate.shift - estimate.origin) / self.history_sd, 0.0))

    def limits(self, turn: Turn) -> Floats:
        """The distance up to which each feature is followed."""
        limits = np.full(self.gain.size, tuning.WANDER_LIMIT)
        for sensor, most in turn.max_drifts.items():
            for kind in ("level", "shape") if (sensor, "level") in self._columns else ():
                columns = self._columns[sensor, kind]
                limits[columns] = most / self.history_sd[columns]
        return limits

    def update(
        self, turn: Turn, values: Floats, precision: Floats, baseline: Baseline | None,
        is_marked_good: bool = False,
    ) -> Update:  # fmt: skip
        """Apply the row of the module's table that fits this batch."""
        estimates = self.predict(turn, baseline)
        patience = max(baseline.patience if baseline else 0, min(len(estimates) - 1, 1))
        trials = [self._try(estimates[0], values, precision)]
        if trials[0][0].total > self._limit:
            trials += [self._try(estimate, values, precision) for estimate in estimates[1:]]
        best = min(range(len(trials)), key=lambda i: trials[i][0].total)
        scores, used = trials[best]
        alternative, blamed = estimates[1] if estimates[1:] else None, used.held > 0
        if scores.total <= self._limit:
            if not (self._wander.followed or baseline):
                return Update(scores, used, used, blamed, BaselineAction.FIXED, None)
            after = self._settled(self._corrected(used, values, blamed), scores)
            patience = patience - 1
            action = BaselineAction.SWITCHED if best else BaselineAction.FOLLOWED
            if action is BaselineAction.SWITCHED or self._is_far(scores, used):
                alternative, patience = estimates[0], 1
        else:
            outcomes = [self._after_alarm(*trial) for trial in trials]
            after, blamed, _ = outcomes[0]
            alternative = outcomes[1][0] if alternative else None
            jumped, best = outcomes[best][2], 0
            if is_marked_good:
                alternative, patience = self._after_mark(used, scores), tuning.MARK_PATIENCE
            elif jumped and patience < 2:
                alternative, patience = jumped, 1
            action = BaselineAction.HELD if after.held.any() else BaselineAction.SKIPPED
        reached = after
        if (is_too_far := self.distances(after) > self.limits(turn)).any():
            after, action = self._at_origin(after, is_too_far), BaselineAction.AT_LIMIT
        kept = alternative.encode() if alternative and patience > 0 else b""
        if not (self._wander.followed or kept or after.variance.any()):
            return Update(scores, after, after, blamed, BaselineAction.FIXED, None, best)
        baseline = Baseline(after.encode(), turn.start, kept, patience if kept else 0)
        return Update(scores, reached, after, blamed, action, baseline, best)

    def _noise(self, estimate: Estimate) -> Floats:
        return 1 - self.gain + estimate.scatter

    def _ahead(self, estimate: Estimate, batches: float) -> Estimate:
        variance = predict_variance(estimate.variance, self.gain, self._cap, batches)
        return estimate._replace(variance=variance)

    def _try(
        self, estimate: Estimate, values: Floats, precision: Floats
    ) -> tuple[Scores, Estimate]:
        """The batch's scores, once any hold that it ends has been let go."""
        scores = self._scorer.score(values, estimate.shift, precision * self.precision(estimate))
        if not estimate.held.any():
            return scores, estimate
        z, held = self._z(scores), estimate.held
        size = np.where(np.isnan(z), held, (held + z) / 2)
        is_back = (held > 0) & ((z < _HALFWAY * held) | (size <= self._usual_jump))
        estimate = estimate._replace(held=np.where((held > 0) & ~is_back, size, 0.0))
        if is_back.any():  # The unit wandered while it was held, so allow for that.
            scores = self._scorer.score(
                values, estimate.shift, precision * self.precision(estimate)
            )
        return scores, estimate

    def _z(self, scores: Scores) -> Floats:
        """By feature, its group's highest z. A level counts alone as well as given the others."""
        t2 = np.fmax(scores.t2, self._scorer.marginal_t2(scores.deviations))
        return group_maximum(self._by_feature(np.minimum(self._scorer.z(t2), 1e3)), self._groups)

    def _by_feature(self, by_chart: Floats) -> Floats:
        return np.asarray(np.append(by_chart, np.nan)[self.charts])

    def _corrected(self, estimate: Estimate, values: Floats, skipped: Mask) -> Estimate:
        error = np.where(skipped, np.nan, values - self._scorer.arrays.mean - estimate.shift)
        shift, variance = correct(estimate.shift, estimate.variance, self._noise(estimate), error)
        # With a gain of 0, a correction refines the unit's origin and is no wander.
        is_first = np.isnan(estimate.origin) & ~np.isnan(error)
        origin = np.where(is_first | (self.gain == 0), shift, estimate.origin)
        return estimate._replace(shift=shift, variance=variance, origin=origin)

    def _excess(self, scores: Scores) -> Floats:
        """By feature, the variance that would make its chart usual, if that chart is high."""
        t2 = np.fmax(scores.t2, self._scorer.marginal_t2(scores.deviations))
        is_high = self._scorer.z(t2) > tuning.BLAMED_Z
        by_chart = np.append(np.where(is_high, t2 / self._scorer.arrays.mean_t2, 1.0), 1.0)
        ratios = by_chart[self.charts]
        ratios[self._levels] = np.maximum(ratios[self._levels], by_chart[self._all_levels])
        excess = (group_maximum(ratios, self._groups) - 1).clip(0) / scores.precision.clip(1e-12)
        return np.asarray(np.minimum(excess, _LARGEST_VARIANCE) * np.isfinite(scores.values))

    def _after_alarm(
        self, scores: Scores, estimate: Estimate
    ) -> tuple[Estimate, Mask, Estimate | None]:
        """The estimate, the blamed features, and the estimate if a usual jump of theirs lasts."""
        z, is_held = self._z(scores), estimate.held > 0
        blamed = is_held | (z > tuning.BLAMED_Z)
        is_jump = (z > tuning.BLAMED_Z) & self._is_followed & ~is_held
        is_usual = is_jump & (z <= self._usual_jump)
        estimate = estimate._replace(held=np.where(is_jump & ~is_usual, z, estimate.held))
        jumped = None
        if is_usual.any():
            wider = estimate._replace(variance=estimate.variance + is_usual * self._excess(scores))
            jumped = self._corrected(wider, scores.values, blamed & ~is_usual)
        return self._corrected(estimate, scores.values, blamed), blamed, jumped

    def _after_mark(self, estimate: Estimate, scores: Scores) -> Estimate:
        """A chart that alarms again after a mark moved it is taken to scatter more than it did."""
        excess = self._excess(scores)
        growth = np.minimum(
            1 + tuning.SCATTER_GROWTH * excess * scores.precision, tuning.MOST_SCATTER_GROWTH
        )
        scatter = np.where(estimate.marked != 0, (1 + estimate.scatter) * growth - 1, 0.0)
        wider = estimate._replace(
            variance=estimate.variance + excess, held=0 * excess, scatter=scatter
        )
        after = self._corrected(wider, scores.values, np.zeros(excess.size, bool))
        return after._replace(
            origin=np.where(excess > 0, after.shift, after.origin),
            marked=estimate.marked + np.where(excess > 0, after.shift - estimate.shift, 0.0),
        )

    def _settled(self, estimate: Estimate, scores: Scores) -> Estimate:
        """Batches in control refine that scatter, by a moving average of their charts' T2."""
        if not estimate.marked.any():
            return estimate
        ratios = np.nan_to_num(self._by_feature(scores.t2 / self._scorer.arrays.mean_t2), nan=1.0)
        change = tuning.SCATTER_WEIGHT * (group_maximum(ratios, self._groups) - 1)
        scatter = ((1 + estimate.scatter) * (1 + change) - 1).clip(0)
        return estimate._replace(scatter=scatter * (estimate.marked != 0))

    def _is_far(self, scores: Scores, estimate: Estimate) -> bool:
        """Whether a batch moved the baseline so far that one at the old place could alarm."""
        kalman_gain = estimate.variance / (estimate.variance + self._noise(estimate))
        moved = np.nan_to_num(kalman_gain * (scores.values - scores.expected))
        return bool((self._scorer.z(self._scorer.t2(moved)) > tuning.FAR_MOVE_Z).any())

    def _at_origin(self, estimate: Estimate, is_too_far: Mask) -> Estimate:
        is_in_far_group = group_maximum(is_too_far.astype(float), self._groups) > 0
        reset = is_in_far_group & np.isfinite(estimate.origin)
        shift = np.where(reset, estimate.origin, estimate.shift)
        at_limit = self._scorer.arrays.mean + estimate.shift
        z = self._z(self._scorer.score(at_limit, shift, np.ones(shift.size)))
        # A creep after a mark looks like scatter, which would otherwise grow to excuse it.
        held, scatter = np.where(reset, z.clip(0), estimate.held), estimate.scatter * ~reset
        return estimate._replace(shift=shift, held=held, scatter=scatter)


Filters = Callable[[int], BaselineFilter]  # By the number of a reference's model.


def recorded(
    journal: Journal | None, before: Baseline | None, entry: JournalEntry, filters: Filters
) -> Journal | None:
    """The journal with one more batch. It starts at an alarm, since only those need marks."""
    if journal is None:
        return Journal(before, (entry,)) if entry.alarmed else None
    before, entries = journal.before, [*journal.entries, entry]
    while entries and (len(entries) > JOURNAL_LENGTH or not entries[0].alarmed):
        before = _replay(entries.pop(0), before, filters)
    return Journal(before, tuple(entries)) if entries else None


def remarked(memory: UnitMemory, is_good: Mapping[str, bool], filters: Filters) -> UnitMemory:
    """Replay the journal with these marks, so their order and timing do not matter."""
    journal = memory.journal
    if not journal or all(is_good.get(e.id, e.is_good) == e.is_good for e in journal.entries):
        return memory
    entries = tuple(replace(e, is_good=is_good.get(e.id, e.is_good)) for e in journal.entries)
    baseline = journal.before
    for entry in entries:
        baseline = _replay(entry, baseline, filters)
    return replace(memory, journal=Journal(journal.before, entries), baseline=baseline)


def _replay(entry: JournalEntry, baseline: Baseline | None, filters: Filters) -> Baseline | None:
    values = np.frombuffer(entry.values)
    precision = np.frombuffer(entry.precision) if entry.precision else np.ones(values.size)
    turn = Turn(entry.unit, entry.start, entry.max_drifts)
    return filters(entry.model).update(turn, values, precision, baseline, entry.is_good).baseline
