"""Judging a batch against its unit's baseline, and moving that baseline on.

A good batch moves the baseline. A chart that is high in an alarm does not: if its jump is more
than wander can account for, the chart is held still, and so goes on alarming, until the unit
comes back. After a smaller jump the next batch may fall on either side of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.batch import Batch, Floats, Mask
from monitor.method.auto import wander
from monitor.method.auto.layout import Features
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.auto.wander import Wander
from monitor.method.memory import Baseline

_NOTABLE = 2.0  # The standard score from which a chart counts as a part of an alarm.
_HALVED = 0.6  # Of a standard score, which grows with the 2/3 power of an error: half the error.
_UNTIMED_GAP = 1e6  # Batches. With no clock, any time may have passed since the history ended.
_LARGEST_JUMP = 1e3  # It keeps the doubt finite.


class Turn(NamedTuple):
    """Which unit made a batch, and when it began, if it has a clock."""

    unit: str
    start: float | None

    @classmethod
    def of(cls, batch: Batch) -> "Turn":
        return cls(batch.unit, None if batch.ordinal else batch.start)


@dataclass(frozen=True)
class _Forecast:
    """A unit's baseline, carried forward to the start of its next batch."""

    shift: Floats
    doubt: Floats
    faults: Floats
    anchor: list[float] | None  # None for a unit that has not shown its level yet.


class Follower:
    def __init__(self, model: Wander, panel: Panel) -> None:
        self._model, self._panel = model, panel
        followed = model.followed
        self.columns = np.array(model.columns)
        self.kinds = [panel.layout.owners[chart.columns[0]] for chart in followed]
        own = {kind: i for i, kind in enumerate(panel.kinds) if not panel.sums_up(i)}
        self.charts = np.array([own[kind] for kind in self.kinds])
        self.chart_of = np.repeat(range(len(followed)), [len(c.columns) for c in followed])
        self.gains = np.array([chart.gain for chart in followed])
        self._gain = self.gains[self.chart_of]
        self._reach = np.array([chart.reach for chart in followed])[self.chart_of]
        self._newcomer = np.array([chart.newcomer for chart in followed])[self.chart_of]
        self._usual_jump = np.array([chart.usual_jump for chart in followed])
        self._teams = np.array([chart.team for chart in followed])
        self._joint = np.array([kind.joint for kind in self.kinds])
        self._firsts = np.array([chart.columns[0] for chart in followed])

    def expect(self, turn: Turn, features: Features, baseline: Baseline | None) -> Features:
        """A running batch's features, set against its unit's baseline."""
        forecast = self._forecast(turn, baseline)
        return self._about(features, forecast, forecast.faults > 0)

    def judge(
        self, turn: Turn, features: Features, baseline: Baseline | None, limit: float
    ) -> tuple[Outcome, Baseline]:
        """A finished batch's outcome, and the baseline after it. A score over `limit` alarms."""
        forecast = self._forecast(turn, baseline)
        held = forecast.faults > 0
        outcome = self._panel.judge(self._about(features, forecast, held))
        scores = self._scores(outcome)
        faults = np.where(np.isnan(scores), forecast.faults, (forecast.faults + scores) / 2)
        come_back = held & ((scores < _HALVED * forecast.faults) | (faults <= self._usual_jump))
        if come_back.any():  # The unit wandered while it was held, so allow for that.
            held &= ~come_back
            outcome = self._panel.judge(self._about(features, forecast, held))
            scores = self._scores(outcome)

        notable = ~held & (scores > _NOTABLE) & (outcome.score > limit)
        stepped = notable & (scores > self._usual_jump)
        faults = np.select([held, stepped], [faults, scores], 0.0)
        error = (features.values - outcome.expected)[self.columns]
        error[(held | notable)[self.chart_of]] = np.nan
        shift, doubt = wander.corrected(forecast.shift, forecast.doubt, self._gain, error)
        undecided = np.where(notable & ~stepped, scores / _NOTABLE, 0.0)[self.chart_of]
        doubt += undecided**2 * wander.error_variance(doubt, self._gain)
        anchor = forecast.anchor or shift.tolist()
        after = Baseline(shift.tolist(), doubt.tolist(), anchor, faults.tolist(), turn.start)
        return outcome, after

    def _scores(self, outcome: Outcome) -> Floats:
        """By chart, its team's highest standard score. A level also counts by itself alone."""
        panel, first, t2 = self._panel, self._firsts, outcome.t2[self.charts]
        off = (outcome.features.values - outcome.expected)[first] / panel.sd[first].clip(1e-100)
        t2 = np.where(self._joint, np.fmax(t2, off**2 * outcome.features.evidence[first]), t2)
        scores = (np.cbrt(t2) - panel.centre[self.charts]) / panel.spread[self.charts]
        return wander.team_max(np.minimum(scores, _LARGEST_JUMP), self._teams)

    def _about(self, features: Features, forecast: _Forecast, held: Mask) -> Features:
        variance = wander.error_variance(forecast.doubt, self._gain)
        return features.about(
            self.columns, forecast.shift, np.where(held[self.chart_of], 1.0, variance)
        )

    def _forecast(self, turn: Turn, baseline: Baseline | None) -> _Forecast:
        model, no_faults = self._model, np.zeros(len(self.kinds))
        start = turn.start
        if baseline:
            gap = wander.batches_between(baseline.start, start, model.spacing)
            faults = np.array(baseline.faults)
            doubt = self._ahead(baseline.doubt, gap)
            return _Forecast(np.array(baseline.shift), doubt, faults, baseline.anchor)
        if end := model.units.get(turn.unit):
            timed = end.start is not None and start is not None
            gap = wander.batches_between(end.start, start, model.spacing) if timed else _UNTIMED_GAP
            return _Forecast(np.array(end.shift), self._ahead(end.doubt, gap), no_faults, end.shift)
        if len(model.units) == 1:  # Likely the history's own unit, by the name that Kafka gives it.
            (end,) = model.units.values()
            return _Forecast(np.array(end.shift), self._newcomer, no_faults, end.shift)
        return _Forecast(np.zeros(self.columns.size), self._newcomer, no_faults, None)

    def _ahead(self, doubt: list[float], batches: float) -> Floats:
        return wander.doubt_ahead(np.array(doubt), self._gain, self._reach, batches)
