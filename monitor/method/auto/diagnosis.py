"""From the charts that are high to ranked causes. Each kind of chart writes its own sentence."""

import math

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.charts.kind import ChartKind, Comparison, Signal
from monitor.method.auto.panel import Chart, Outcome, Panel
from monitor.method.auto.plant_model import Observation

_MOST = 5
_NOTABLE = 4.5  # Surprise: about one good batch in a hundred reaches it on a given chart.
_BEYOND_DOUBT = 6.0  # And one in four hundred reaches this.


class Diagnosis:
    """Why one batch is unusual on a panel."""

    def __init__(self, panel: Panel, seen: Observation, outcome: Outcome) -> None:
        self._panel, self._seen, self._outcome = panel, seen, outcome

    def causes(self) -> list[Cause]:
        """Likeliest first, and never none."""
        panel, surprise = self._panel, self._outcome.surprise
        named = [i for i in range(len(panel.charts)) if not panel.sums_up(i)]
        least = min(_NOTABLE, surprise[named].max())
        signals = {
            i: self._signal(i)
            for i in named
            if surprise[i] >= least and not np.isnan(self._outcome.t2[i])
        }
        strength = {
            i: _strength(panel.charts[i], panel.kinds[i].own_t2(signal))
            for i, signal in signals.items()
        }
        for i in sorted(strength, key=strength.__getitem__):
            if panel.kinds[i].explains_others and surprise[i] > _BEYOND_DOUBT:
                sensor = panel.charts[i].sensor
                explained = (j for j in strength if sensor in (None, panel.charts[j].sensor))
                strength[i] = 1.01 * max(abs(strength[j]) for j in explained) + 1  # Just ahead.
        ranked = sorted(strength, key=lambda i: -strength[i])[:_MOST]
        causes: dict[str, Cause] = {}  # Two charts may find the same thing to say.
        for cause in (panel.kinds[i].explain(signals[i]) for i in ranked):
            causes.setdefault(cause.summary, cause)
        return list(causes.values())

    def _signal(self, index: int) -> Signal:
        given_others = self._given_others(index) if self._panel.kinds[index].joint else math.nan
        t2 = float(self._outcome.t2[index])
        return Signal(self._seen, t2, self._compare, self._all_features, given_others)

    def _all_features(self, kind: ChartKind) -> tuple[Floats, Floats]:
        return self._outcome.expected[kind.columns], self._outcome.features.values[kind.columns]

    def _given_others(self, index: int) -> float:
        """A joint chart's one whitened value, back in its own feature's units."""
        chart, column = self._panel.charts[index], self._panel.kinds[index].columns[0]
        white = self._outcome.white[self._panel.rows[index]][0]
        offset = white / chart.whitener[0][chart.columns.index(column)]
        return float(offset / (math.sqrt(self._outcome.features.evidence[column]) or 1.0))

    def _compare(self, kind: ChartKind) -> Comparison:
        columns = [column for column in kind.columns if self._panel.charted[column]]
        return Comparison(
            indices=[column - kind.columns.start for column in columns],
            expected=self._outcome.expected[columns],
            observed=self._outcome.features.values[columns],
            sd=self._panel.sd[columns],
            evidence=self._outcome.features.evidence[columns],
        )


def _strength(chart: Chart, t2: float) -> float:
    """About twice the log likelihood that the chart's own kind of change would gain.

    T2 is read as a multiple of chi-squared, whose freedom follows from its cube root's spread.
    """
    freedom = min(2 / 9 * (chart.centre / chart.spread) ** 2 + 0.4, len(chart.whitener))
    usual = chart.centre**3 + 3 * chart.centre * chart.spread**2
    return float(freedom * t2 / usual - freedom - 2 * math.sqrt(2 * freedom))
