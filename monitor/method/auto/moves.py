"""How a good batch moves its unit's features, once a mark has said that the unit has changed.

Each feature has a Kalman filter. An alarm that is marked good makes its high charts doubtful, so
they jump to it. The good batches that follow then refine both the new place and its scatter.
Variances are shares of the history's.
"""

import numpy as np

from monitor.batch import Floats
from monitor.method.auto.layout import Features
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.memory import Move

# Surprise. One good batch in seven reaches it on a given chart, so less is no sign of a change.
_HIGH = 2.0
_LARGEST_RATIO = 1e12  # It keeps sums finite.
# A chart that alarms again after it has moved scatters more than it did. One batch widens it by
# this share of its excess, but only so far, since that batch may be a second step instead.
_WIDENING, _MOST_WIDENING = 0.5, 10.0
_SETTLING = 0.1  # The weight of a batch that is in control in the scatter.


def moved(features: Features, move: Move | None) -> Features:
    if move is None:
        return features
    shift, doubt, scatter = _arrays(move)
    return Features(features.values, features.evidence / (scatter + doubt), features.shift + shift)


class Mover:
    def __init__(self, panel: Panel) -> None:
        self._panel, zeros = panel, np.zeros(panel.layout.width)
        self.none = Move(zeros.tobytes(), zeros.tobytes(), (zeros + 1).tobytes())
        self._usual_t2 = panel.centre**3 + 3 * panel.centre * panel.spread**2
        # A chart speaks for its own features, and the one of all levels together for them all.
        columns = [
            panel.charts[i].columns if panel.sums_up(i) else kind.columns
            for i, kind in enumerate(panel.kinds)
        ]
        self._columns = np.concatenate(columns)
        self._charts = np.repeat(range(len(columns)), [len(own) for own in columns])

    def after(self, move: Move, off: Floats, outcome: Outcome, has_alarmed: bool) -> Move:
        """`off` is the batch less the history's mean, and `outcome` is with this move."""
        shift, doubt, scatter = _arrays(move)
        is_known, ratios = np.isfinite(off), np.nan_to_num(outcome.t2 / self._usual_t2, nan=1.0)
        has_moved = is_known & (doubt > 0)
        if has_alarmed:
            excess = (self._by_feature(ratios * (outcome.surprise > _HIGH)) - 1).clip(0) * is_known
            jump = (excess / outcome.features.evidence.clip(1e-12)).clip(0, _LARGEST_RATIO)
            widening = np.minimum(1 + _WIDENING * excess, _MOST_WIDENING)
            doubt, scatter = doubt + jump, np.where(has_moved, scatter * widening, scatter)
        else:
            settled = scatter * (1 + _SETTLING * (self._by_feature(ratios) - 1))
            scatter = np.where(has_moved, settled.clip(1), scatter)
        weight = is_known * doubt / (doubt + scatter)
        shift = shift + weight * np.nan_to_num(off - shift)
        return Move(shift.tobytes(), (doubt * (1 - weight)).tobytes(), scatter.tobytes())

    def _by_feature(self, by_chart: Floats) -> Floats:
        """The highest among the charts that speak for it."""
        highest = np.zeros(self._panel.layout.width)
        np.maximum.at(highest, self._columns, by_chart[self._charts])
        return highest


def _arrays(move: Move) -> tuple[Floats, Floats, Floats]:
    return np.frombuffer(move.shift), np.frombuffer(move.doubt), np.frombuffer(move.scatter)
