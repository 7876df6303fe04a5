"""A panel: all the charts on a batch's features, joined into one score."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse, special

from monitor.batch import Floats
from monitor.events import Chart as Family
from monitor.method.auto.charts.kind import ChartKind
from monitor.method.auto.layout import Features, Layout
from monitor.method.reference import Stored

# 1 would take about the worst chart; more lets several mildly odd charts add up.
_SOFTNESS = 2.0
LARGEST_T2 = 1e200  # It keeps sums finite.


class Chart(Stored):
    """T2 = |whitener (features[columns] - mean)|^2.

    The cube root of T2 is close to normal (Wilson and Hilferty); over good batches scored out
    of sample it has mean `centre` and standard deviation `spread`.
    """

    name: Family
    sensor: str | None
    columns: list[int] = Field(min_length=1)
    whitener: list[list[float]] = Field(min_length=1)
    weight: float = Field(gt=0)
    centre: float
    spread: float = Field(gt=0)


class PanelModel(Stored):
    """What a reference stores of a panel: each feature's usual value and spread, and the charts.

    A chart's standard score is read as Student's t with this `freedom`, so that no single wild
    chart swamps the scale.
    """

    mean: list[float]
    sd: list[float]
    charts: list[Chart] = Field(min_length=1)
    freedom: int = Field(default=15, gt=0)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        for chart in self.charts:
            if not (
                all(len(row) == len(chart.columns) for row in chart.whitener)
                and 0 <= min(chart.columns) <= max(chart.columns) < len(self.mean) == len(self.sd)
            ):
                raise ValueError(f"the arrays of a {chart.name} chart do not fit together")
        return self


@dataclass(slots=True)
class Outcome:
    """A batch on a panel. A chart that could not be drawn has a T2 of NaN."""

    features: Features
    expected: Floats
    white: Floats
    t2: Floats
    surprise: Floats
    score: float


class Panel:
    """A stored panel, laid out so that one sparse product draws all its charts."""

    def __init__(self, model: PanelModel, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.charts = charts = model.charts
        self.kinds = [self._kind_of(chart) for chart in charts]
        self.mean, self.sd = np.array(model.mean), np.array(model.sd)
        self.centre = np.array([chart.centre for chart in charts])
        self.spread = np.array([chart.spread for chart in charts])
        self.weight = np.array([chart.weight for chart in charts])
        self.weight /= self.weight.sum()
        heights = [len(chart.whitener) for chart in charts]
        self._starts = np.cumsum([0, *heights[:-1]])
        self.rows = [slice(s, s + h) for s, h in zip(self._starts.tolist(), heights, strict=True)]
        self.charted = np.zeros(layout.width, bool)
        self.charted[np.concatenate([chart.columns for chart in charts])] = True
        self._upward = np.repeat([kind.upward for kind in self.kinds], heights)
        self._optional = np.array([kind.absent_is_usual for kind in layout.owners])
        widths = np.repeat([len(chart.columns) for chart in charts], heights)
        self._matrix = sparse.csr_array(
            (
                np.concatenate([np.ravel(chart.whitener) for chart in charts]),
                np.concatenate([chart.columns * len(chart.whitener) for chart in charts]),
                np.cumsum([0, *widths]),
            ),
            shape=(sum(heights), self.mean.size),
        )

    def judge(self, features: Features) -> Outcome:
        expected = self.mean + features.shift
        off = features.values - expected
        off[self._optional & np.isnan(off)] = 0.0
        white = self._matrix @ (off * np.sqrt(features.evidence))
        white[self._upward & (white < 0)] = 0.0
        t2 = np.minimum(np.add.reduceat(white * white, self._starts), LARGEST_T2)
        surprise = surprise_of((np.cbrt(t2) - self.centre) / self.spread, self.model.freedom)
        score = float(combine(surprise, self.weight))
        return Outcome(features, expected, white, t2, surprise, score)

    def limits(self, score: float) -> Floats:
        """For each chart, the T2 that is sure to bring the panel to `score` by itself."""
        surprise = _SOFTNESS * np.log1p(np.exp(min(score, 500) / _SOFTNESS) / self.weight)
        z = -special.stdtrit(self.model.freedom, np.exp(-surprise))
        return np.asarray((self.centre + self.spread * z) ** 3)

    def sums_up(self, index: int) -> bool:
        """Whether a chart is of all sensors together, each of which has a chart of its own."""
        return self.kinds[index].joint and self.charts[index].sensor is None

    def _kind_of(self, chart: Chart) -> ChartKind:
        """A chart may borrow features, but its last is of its own kind."""
        last = self.layout.owners[chart.columns[-1]]
        return self.layout.find(type(last), chart.sensor) if chart.sensor else last


def surprise_of(z: Floats, freedom: int) -> Floats:
    """Minus the log of the chance of so high a standard score; 0 for a chart not drawn."""
    surprise = -np.log(special.stdtr(freedom, -np.minimum(z, 1e12)))
    return np.where(np.isnan(surprise), 0.0, surprise)


def combine(surprise: Floats, weight: Floats) -> Floats:
    """A soft maximum over the last axis. The weights sum to 1."""
    return np.asarray(_SOFTNESS * np.log(np.expm1(surprise / _SOFTNESS) @ weight + 1e-12))
