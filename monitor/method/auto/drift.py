"""A multivariate EWMA over a unit's batches, for shifts too small to show in one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from msgspec.structs import replace
from pydantic import Field
from scipy import special

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.auto.wander import Wander
from monitor.method.memory import UnitMemory
from monitor.method.reference import Stored

RUN_LENGTH = 150  # Good batches between false signals, by design.
_WEIGHT = 0.2
_RUNS, _STEPS = 300, 120
_ENDED = 0.5  # The standard score below which a sensor's episode is over.


@dataclass(frozen=True)
class Movement:
    """What a drift event reports."""

    statistic: float
    limit: float
    causes: list[Cause]


class DriftChart(Stored):
    """Each sensor's whitened level, noise and coefficients, smoothed; the worst sensor signals.

    A chart that does not signal `once_an_episode` starts afresh after each signal.
    """

    weight: float = Field(gt=0, le=1)
    limit: float
    once_an_episode: bool = False

    @classmethod
    def learn(cls, layout: "DriftLayout", outcomes: Sequence[Outcome]) -> Self:
        """Set the limit on runs resampled from the good batches' out-of-sample outcomes."""
        rng = np.random.default_rng(0)
        steps = np.array([layout.step(outcome)[0] for outcome in outcomes])
        steps -= steps.mean(axis=0)
        n = len(steps)
        # The reference's own mean is off by a draw like this, and that error never averages out.
        error = rng.multinomial(n, np.full(n, 1 / n), _RUNS) @ steps / n
        smooth, paths = np.zeros_like(error), np.empty((_STEPS, _RUNS))
        for step in range(_STEPS):
            smooth += _WEIGHT * (steps[rng.integers(n, size=_RUNS)] - error - smooth)
            paths[step] = layout.statistics(smooth, _WEIGHT).max(axis=-1)
        highest = np.maximum.accumulate(paths)
        for limit in np.sort(highest[-1]):
            signals = np.count_nonzero(highest[-1] > limit)
            if np.count_nonzero(highest <= limit) + signals >= RUN_LENGTH * signals:
                break
        return cls(weight=_WEIGHT, limit=max(float(limit), 2.0), once_an_episode=True)

    def update(
        self, layout: "DriftLayout", outcome: Outcome, memory: UnitMemory
    ) -> tuple[UnitMemory, Movement | None]:
        """Add a batch to a unit's memory."""
        white, shrink = layout.step(outcome)
        off = (outcome.features.values - outcome.expected)[layout.columns]
        step = np.concatenate((white, np.where(np.isnan(off), 0.0, off * shrink[layout.sensor_of])))
        known = len(memory.smoothed) == step.size
        smooth = np.array(memory.smoothed) if known else np.zeros(step.size)
        smooth += self.weight * (step - smooth)
        statistics = layout.statistics(smooth[: white.size], self.weight).tolist()
        by_sensor = dict(zip(layout.sensors, statistics, strict=True))
        drifting = [sensor for sensor in memory.drifting if by_sensor[sensor] > _ENDED]
        reported = {*drifting, *memory.away}
        new = [s for s in layout.sensors if by_sensor[s] > self.limit and s not in reported]
        new.sort(key=lambda sensor: -by_sensor[sensor])
        memory = replace(memory, smoothed=smooth.tolist(), drifting=drifting + new)
        if not new:
            return memory, None
        if not self.once_an_episode:
            memory, new = replace(memory, smoothed=[], drifting=[]), new[:1]
        causes = [layout.cause(sensor, outcome.expected, smooth[white.size :]) for sensor in new]
        return memory, Movement(by_sensor[new[0]], self.limit, causes)


class DriftLayout:
    """Which of a panel's whitened rows, and of its features, belong to each sensor."""

    def __init__(self, panel: Panel, charts: Sequence[int]) -> None:
        self.panel = panel
        rows: dict[str | None, list[int]] = {name: [] for name in panel.layout.plant.sensors}
        columns: dict[str | None, list[int]] = {name: [] for name in rows}
        for index in charts:
            chart, kind = panel.charts[index], panel.kinds[index]
            rows[chart.sensor] += range(panel.rows[index].start, panel.rows[index].stop)
            columns[chart.sensor] += kind.columns if kind.joint else chart.columns
        self.sensors = [name for name in panel.layout.plant.sensors if rows[name]]
        rows = {name: rows[name] for name in self.sensors}
        columns = {name: sorted(columns[name]) for name in self.sensors}
        self.rows = np.concatenate(list(rows.values()))
        self.sizes = np.array([len(own) for own in rows.values()])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.radius = special.chdtri(self.sizes, 0.01)
        self.columns = np.concatenate(list(columns.values()))
        self.sensor_of = np.repeat(range(len(columns)), [len(c) for c in columns.values()])

    @classmethod
    def of(cls, panel: Panel, wander: Wander | None) -> Self | None:
        """It leaves out the charts that wander, as their baselines show their drift."""
        followed = wander.followed if wander else []
        wandering = {panel.layout.owners[chart.columns[0]] for chart in followed if chart.gain}
        charts = [
            index
            for index, kind in enumerate(panel.kinds)
            if kind.drifts and kind not in wandering and not panel.sums_up(index)
        ]
        return cls(panel, charts) if charts else None

    def step(self, outcome: Outcome) -> tuple[Floats, Floats]:
        """A batch's vector, cut to a length that one wild batch cannot pass for a drift."""
        white = outcome.white[self.rows]
        white[np.isnan(white)] = 0.0
        squares = np.add.reduceat(white * white, self.starts)
        shrink = np.sqrt(self.radius / np.maximum(squares, self.radius))
        return white * shrink.repeat(self.sizes), shrink

    def statistics(self, smooth: Floats, weight: float) -> Floats:
        """Each sensor's T2 as a standard score, so that sensors of any order compare."""
        t2 = np.add.reduceat(smooth * smooth, self.starts, axis=-1) * ((2 - weight) / weight)
        k = 2 / (9 * self.sizes)
        return np.asarray((np.cbrt(t2 / self.sizes) - (1 - k)) / np.sqrt(k))

    def cause(self, sensor: str, expected: Floats, smooth: Floats) -> Cause:
        own = self.sensor_of == self.sensors.index(sensor)
        columns, off = self.columns[own], smooth[own]
        furthest = int(np.argmax(np.abs(off) / np.maximum(self.panel.sd[columns], 1e-300)))
        column = int(columns[furthest])
        kind, now = self.panel.layout.owners[column], expected.copy()
        now[columns] += off
        index, lead = kind.columns.index(column), "over recent batches, "
        return kind.moved(index, expected[kind.columns], now[kind.columns], lead)
