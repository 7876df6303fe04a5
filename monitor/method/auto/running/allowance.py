"""What the checks on a running batch allow for, given where its unit's baseline stands.

A baseline is of whole batches. Its levels and lengths hold for a part of a batch too. Where
anything else has moved far, what a part should look like is not known, so that is not checked.
"""

from dataclasses import dataclass

import numpy as np

from monitor.batch import Floats, Mask
from monitor.method.auto.charts.duration import Duration
from monitor.method.auto.charts.level import Level
from monitor.method.auto.charts.shape import Shape
from monitor.method.auto.layout import Features
from monitor.method.auto.panel import Panel
from monitor.method.auto.running.quick import Levels

_FAR = 4.5  # Surprise: as far as one good batch in a hundred lies on a given chart.
_BEYOND_THE_HISTORY = 2.0  # And this much further than the baseline went in the history.


@dataclass(frozen=True)
class Allowance:
    expected: Features  # Its values mean nothing.
    levels: Levels
    stretches: Floats  # Of the batch's length and each phase's. None is under 1.
    is_unknown: Mask  # By sensor, for the quick check.
    is_charted: Mask  # By feature, for the panels.

    def applied_to(self, features: Features) -> Features:
        evidence = features.evidence * self.expected.evidence * self.is_charted
        return Features(features.values, evidence, self.expected.shift)


class Allowances:
    """`reach` has, by chart, how far the baseline went in the history. See `distances`."""

    def __init__(self, panel: Panel, reach: Floats) -> None:
        self._panel, layout = panel, panel.layout
        self._far = np.maximum(reach + _BEYOND_THE_HISTORY, _FAR)
        self._sensors = list(layout.plant.sensors)
        self._levels = [layout.find(Level, name).columns[0] for name in self._sensors]
        self._lengths = layout.find(Duration, None).columns
        self.unmoved = self.of(Features.plain(np.zeros(layout.width)))

    def distances(self, shift: Floats) -> Floats:
        """By chart, the surprise of a batch that lay on this baseline."""
        return self._panel.judge(Features.plain(self._panel.mean + shift)).surprise

    def levels(self, expected: Features) -> Levels:
        panel, own = self._panel, self._levels
        sd = panel.sd[own] / np.sqrt(expected.evidence[own].clip(1e-12))
        return Levels(panel.mean[own] + expected.shift[own], sd)

    def of(self, expected: Features) -> Allowance:
        panel = self._panel
        far = np.flatnonzero(self.distances(expected.shift) > self._far)
        kinds = [panel.kinds[i] for i in far if not isinstance(panel.kinds[i], Level)]
        is_retimed = any(kind.subject is None for kind in kinds)  # That moves every position.
        moved = {kind.subject for kind in kinds}
        is_charted = np.full(panel.layout.width, not is_retimed)
        if reshaped := {kind.subject for kind in kinds if isinstance(kind, Shape)}:
            is_charted &= [kind.subject not in reshaped for kind in panel.layout.owners]
            is_charted[self._levels] = False  # Each is charted against the others.
        return Allowance(
            expected=expected,
            levels=self.levels(expected),
            stretches=np.exp(expected.shift[self._lengths].clip(0, 50)),
            is_unknown=np.array([is_retimed or name in moved for name in self._sensors]),
            is_charted=is_charted,
        )
