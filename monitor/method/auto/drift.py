"""The drift chart: a multivariate EWMA over a unit's batches (Lowry et al. 1992).

It shows what no single verdict can: a shift that is too small for one batch, or a movement that
the baseline has followed. Each feature's distance from the baseline's origin is smoothed,

    y <- y + w * (x - origin - y)

and scored on the same charts as a batch. With no movement, y has the relative variance
w / (2 - w), plus the origin's own, which is about g / 2 for a gain g, and 1 / n for a mean of
n batches. A unit that the history lacks may differ a little, so its first batches set its anchor.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import special

from monitor.core.batch import Floats
from monitor.method.auto import tuning
from monitor.method.auto.baseline import BaselineFilter, Update
from monitor.method.auto.features import KINDS, Layout
from monitor.method.auto.scoring import Scorer
from monitor.method.memory import DriftState


class Movement(NamedTuple):
    """One sensor's drift. `was` and `now` are rows of features, of which `column` moved most."""

    z: float
    column: int
    was: Floats
    now: Floats


class DriftChart:
    def __init__(
        self, layout: Layout, scorer: Scorer, baselines: BaselineFilter, batches: int
    ) -> None:
        self._scorer, self._baselines, self._batches = scorer, baselines, batches
        watched = [KINDS[feature.kind].drifts for feature in layout.features] | (baselines.gain > 0)
        charts = np.unique(baselines.charts[watched & (baselines.charts < len(scorer.charts))])
        self._charts: dict[str | None, list[int]] = {}
        for chart in charts.tolist():
            self._charts.setdefault(scorer.charts[chart].sensor, []).append(chart)
        self.columns = np.unique([c for chart in charts for c in self._columns_of(chart)])
        self._by_sensor = {
            sensor: [column for chart in charts for column in self._columns_of(chart)]
            for sensor, charts in self._charts.items()
        }
        self.sensors = set(self._charts)
        self.limit = -float(special.ndtri(tuning.DRIFT_CHANCE / charts.size))

    def update(
        self,
        state: DriftState,
        update: Update,
        is_known_unit: bool,
        tolerated: Collection[str] = (),
    ) -> tuple[DriftState, list[Movement]]:
        """The state after a batch, and the drifts that are news, the strongest first."""
        scorer, columns, weight = self._scorer, self.columns, tuning.DRIFT_WEIGHT
        smoothed, anchor = (
            np.frombuffer(packed) if packed else np.zeros(columns.size)
            for packed in (state.smoothed, state.anchor)
        )
        origin = scorer.arrays.mean + update.after.origin
        news = np.where(update.blamed, np.nan, update.scores.values - origin)[columns] - anchor
        count = min(state.batches + 1, tuning.DRIFT_ANCHOR_BATCHES + 1)
        if not is_known_unit and count <= tuning.DRIFT_ANCHOR_BATCHES:
            anchor = anchor + np.where(np.isnan(news), 0.0, news) / count
            return DriftState(b"", anchor.tobytes(), count), []
        smoothed = smoothed + weight * np.where(np.isnan(news), 0.0, news - smoothed)
        averaged = self._batches if is_known_unit else tuning.DRIFT_ANCHOR_BATCHES
        variance = weight / (2 - weight) + 1 / averaged + self._baselines.gain[columns] / 2
        scaled = np.zeros(origin.size)
        scaled[columns] = smoothed / np.sqrt(variance)
        z = scorer.z(scorer.marginal_t2(scaled)).tolist()
        highest = {
            sensor: max(z[chart] for chart in charts) for sensor, charts in self._charts.items()
        }
        reported = {
            sensor: at for sensor, at in state.reported if highest[sensor] > tuning.DRIFT_ENDED_Z
        }
        movements = []
        if max(highest.values()) > self.limit:
            distances = self._baselines.distances(update.after)
            now_at = {
                s: float(distances[its_columns].max()) for s, its_columns in self._by_sensor.items()
            }
            fresh = [
                s
                for s in highest
                if s not in tolerated
                and (s not in reported or now_at[s] >= 2 * max(reported[s], 1.0))
            ]
            if any(highest[sensor] > self.limit for sensor in fresh):
                was = origin.copy()
                was[columns] += anchor
                now = was.copy()
                now[columns] += smoothed
                for sensor in (s for s in fresh if highest[s] > tuning.DRIFT_JOINS * self.limit):
                    its_columns = self._columns_of(max(self._charts[sensor], key=z.__getitem__))
                    column = its_columns[
                        int(
                            np.argmax(
                                np.abs(scaled[its_columns]) / scorer.arrays.scale[its_columns]
                            )
                        )
                    ]
                    movements.append(Movement(highest[sensor], column, was, now))
                    reported[sensor] = now_at[sensor]
        state = DriftState(smoothed.tobytes(), state.anchor, count, list(reported.items()))
        return state, sorted(movements, key=lambda movement: -movement.z)

    def _columns_of(self, index: int) -> list[int]:
        chart = self._scorer.charts[index]
        return chart.columns if chart.subject is None else [chart.subject]
