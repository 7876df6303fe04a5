"""A panel: all the charts on a batch's features, joined into one score."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import sparse, special

from monitor.batch import Floats
from monitor.events import Chart as ChartName
from monitor.method.reference import Stored

# A chart's standard score is read as Student's t, so no single wild chart swamps the scale.
_FREEDOM = 15
# 1 would take about the worst chart; more lets several mildly odd charts add up.
_SOFTNESS = 2.0


class Chart(Stored):
    """T2 = |whitener (features[columns] - mean)|^2.

    The cube root of T2 is close to normal (Wilson and Hilferty); over good batches scored out
    of sample it has mean `centre` and standard deviation `spread`.
    """

    name: ChartName
    sensor: str | None
    columns: list[int] = Field(min_length=1)
    whitener: list[list[float]] = Field(min_length=1)
    weight: float = Field(gt=0)
    centre: float
    spread: float = Field(gt=0)


@dataclass(slots=True)
class Outcome:
    """A batch on a panel. A chart that could not be drawn has a T2 of NaN."""

    white: Floats
    t2: Floats
    surprise: Floats
    score: float


class Panel(Stored):
    mean: list[float]
    sd: list[float]
    charts: list[Chart] = Field(min_length=1)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        for chart in self.charts:
            if not (
                all(len(row) == len(chart.columns) for row in chart.whitener)
                and 0 <= min(chart.columns) <= max(chart.columns) < len(self.mean) == len(self.sd)
            ):
                raise ValueError(f"the arrays of a {chart.name} chart do not fit together")
        return self

    @cached_property
    def arrays(self) -> "PanelArrays":
        return PanelArrays(self)

    def judge(self, features: Floats, evidence: Floats) -> Outcome:
        """`evidence` is, for each feature, the share of the usual readings behind it."""
        a = self.arrays
        off = features - a.mean
        off[a.optional & np.isnan(off)] = 0.0
        white = a.matrix @ (off * np.sqrt(evidence))
        white[a.upward & (white < 0)] = 0.0
        t2 = np.minimum(np.add.reduceat(white * white, a.starts), 1e200)
        surprise = surprise_of((np.cbrt(t2) - a.centre) / a.spread)
        return Outcome(white, t2, surprise, float(combine(surprise, a.weight)))

    def limits(self, score: float) -> Floats:
        """For each chart, the T2 that is sure to bring the panel to `score` by itself."""
        a = self.arrays
        surprise = _SOFTNESS * np.log1p(np.exp(min(score, 500) / _SOFTNESS) / a.weight)
        return np.asarray((a.centre - a.spread * special.stdtrit(_FREEDOM, np.exp(-surprise))) ** 3)


class PanelArrays:
    """A panel laid out so that one sparse product draws all its charts."""

    def __init__(self, panel: Panel) -> None:
        charts = panel.charts
        self.mean, self.sd = np.array(panel.mean), np.array(panel.sd)
        self.centre = np.array([chart.centre for chart in charts])
        self.spread = np.array([chart.spread for chart in charts])
        self.weight = np.array([chart.weight for chart in charts])
        self.weight /= self.weight.sum()
        heights = [len(chart.whitener) for chart in charts]
        self.starts = np.cumsum([0, *heights[:-1]])
        self.rows = [slice(s, s + h) for s, h in zip(self.starts.tolist(), heights, strict=True)]
        self.upward = np.repeat([chart.name == "sensor_health" for chart in charts], heights)
        self.optional: NDArray[np.bool_] = np.zeros(self.mean.size, bool)
        for chart in charts:
            self.optional[chart.columns] |= chart.name in SHARED
        widths = np.repeat([len(chart.columns) for chart in charts], heights)
        self.matrix = sparse.csr_array(
            (
                np.concatenate([np.ravel(chart.whitener) for chart in charts]),
                np.concatenate([chart.columns * len(chart.whitener) for chart in charts]),
                np.cumsum([0, *widths]),
            ),
            shape=(sum(heights), self.mean.size),
        )


# Charts that several sensors or phases share. One that is absent is taken to be as usual.
SHARED = ("level", "duration")


def surprise_of(z: Floats) -> Floats:
    """Minus the log of the chance of so high a standard score; 0 for a chart not drawn."""
    surprise = -np.log(special.stdtr(_FREEDOM, -np.minimum(z, 1e12)))
    return np.where(np.isnan(surprise), 0.0, surprise)


def combine(surprise: Floats, weight: Floats) -> Floats:
    """A soft maximum over the last axis. The weights sum to 1."""
    return np.asarray(_SOFTNESS * np.log(np.expm1(surprise / _SOFTNESS) @ weight + 1e-12))
