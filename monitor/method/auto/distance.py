"""Drift of a followed chart: how far a unit's baseline has moved since it was fitted.

No verdict shows this, as each batch is judged against the baseline just before it.
"""

import numpy as np
from scipy import sparse

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.drift import Movement
from monitor.method.auto.following import Follower
from monitor.method.auto.panel import Panel
from monitor.method.memory import Baseline

# As shares of the step that is sure to alarm: where an episode begins, with room for the lag of
# the baseline; where a sensor is named in another's episode; and where an episode ends.
_REPORTED, _JOINS, _ENDED = 0.55, 0.35, 0.2


class DistanceChart:
    def __init__(self, follower: Follower, panel: Panel, limits: Floats) -> None:
        """`limits` has, for each of the panel's charts, the T2 that alarms by itself."""
        self._follower, self._panel = follower, panel
        noise, limit = panel.centre[follower.charts] ** 3, limits[follower.charts]
        # Two baselines differ by their own errors too, which must not pass for a movement.
        own_error = 2 * follower.gains * (1 - follower.gains) * limit / _REPORTED**2
        self._step = np.sqrt(np.max([limit - noise, noise, own_error], axis=0))
        # Each chart is drawn on its own features alone, so no sensor answers for another's move.
        blocks = []
        for number, index in enumerate(follower.charts):
            chart, own = panel.charts[index], follower.columns[follower.chart_of == number]
            blocks.append(np.array(chart.whitener)[:, np.isin(chart.columns, own)])
        self._whitener = sparse.block_diag(blocks, format="csr")
        self._starts = np.cumsum([0, *(len(block) for block in blocks[:-1])])

    def update(
        self, baseline: Baseline, away: list[str | None]
    ) -> tuple[list[str | None], Movement | None]:
        """Who is away now, and the movement if it begins an episode. `away` is who was."""
        moved = np.subtract(baseline.shift, baseline.anchor)
        shares = np.sqrt(np.add.reduceat((self._whitener @ moved) ** 2, self._starts)) / self._step
        furthest: dict[str | None, int] = {}
        for chart in np.argsort(-shares).tolist():
            furthest.setdefault(self._follower.kinds[chart].subject, chart)
        still = [subject for subject in away if shares[furthest[subject]] >= _ENDED]
        new = {s: c for s, c in furthest.items() if s not in still and shares[c] >= _JOINS}
        largest = max((float(shares[chart]) for chart in new.values()), default=0.0)
        if largest <= _REPORTED:
            return still, None
        causes = [self._cause(chart, baseline, moved) for chart in new.values()]
        return [*still, *new], Movement(largest, _REPORTED, causes)

    def _cause(self, chart: int, baseline: Baseline, moved: Floats) -> Cause:
        own = np.flatnonzero(self._follower.chart_of == chart)
        sd = self._panel.sd[self._follower.columns[own]].clip(1e-300)
        entry = own[np.argmax(np.abs(moved[own]) / sd)]
        kind, column = self._follower.kinds[chart], int(self._follower.columns[entry])
        was, now = self._panel.mean.copy(), self._panel.mean.copy()
        was[self._follower.columns] += baseline.anchor
        now[self._follower.columns] += baseline.shift
        lead = "since the reference was fitted, "
        return kind.moved(kind.columns.index(column), was[kind.columns], now[kind.columns], lead)
