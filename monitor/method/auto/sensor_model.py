"""What is usual for one sensor, and one batch's readings set against that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from monitor.batch import Floats
from monitor.method import kernel
from monitor.method.arma import ArmaFit, coefficient_names, why_unfitted
from monitor.method.bands import Band, bin_means
from monitor.method.reference import Stored
from monitor.method.sampling import Sampling, Series

NOISE_PARTS = 10
_QUIETEST_PART = 1e-3  # Of the batch's error variance; it keeps a flat part's logarithm finite.


@dataclass(slots=True)
class Measurement:
    """One sensor in one batch. The arrays have an entry for each of the series' values."""

    series: Series
    positions: Floats
    deviations: Floats  # From the usual course.
    level: float  # The mean deviation; NaN with no readings.
    usual_count: float  # How many readings a good batch has by this point.
    fit: ArmaFit | None = None
    reason: str | None = None  # Why its dynamics were not fitted.

    @property
    def evidence(self) -> float:
        """Its share of the usual number of readings, at most 1."""
        return min(self.series.count / self.usual_count, 1.0)

    @property
    def evenly_sampled(self) -> bool:
        """Whether it has readings, at the reference's rate, that nobody has filled in."""
        return bool(self.series.count) and not (self.series.other_rate or self.series.filled)

    def noise_profile(self) -> Floats:
        """The log variance of the ARMA errors in each part of the batch."""
        assert self.fit is not None
        squares = bin_means(self.positions, self.fit.residuals**2, NOISE_PARTS, np.nan)
        floor = _QUIETEST_PART * self.fit.variance
        return np.log(np.where(np.isnan(squares), self.fit.variance, squares + floor))


class SensorModel(Stored):
    """`course` is the good batches' mean trajectory: one value, if it does not vary with time.

    `noise` is the usual log variance of the errors in each tenth of a batch.
    """

    sampling: Sampling
    readings: float = Field(gt=0)
    course: list[float] = Field(min_length=1)
    order: tuple[int, int] | None
    intercept: bool
    bins: int = Field(ge=0)
    noise: list[float] = []
    band: Band

    @cached_property
    def names(self) -> tuple[str, ...]:
        return coefficient_names(self.order, self.intercept) if self.order else ()

    @cached_property
    def _course(self) -> Floats:
        return np.array(self.course)

    def measure(
        self, series: Series, positions: Floats, share: float, course: Floats | None = None
    ) -> Measurement:
        """Measure a batch of which `share` has passed.

        A good batch's dynamics are fitted about the `course` learned without it.
        """
        off, level = deviations(positions, series.values, self._course)
        measured = Measurement(series, positions, off, level, self.readings * share)
        measured.reason = series.other_rate or series.filled if series.count else "no readings"
        if self.order and not measured.reason:
            if course is not None:
                off = deviations(positions, series.values, course)[0]
            outcome, b, variance, errors, spread = kernel.fit(off, *self.order, int(self.intercept))
            if outcome == kernel.FITTED:
                measured.fit = ArmaFit(self.names, b, spread, variance, errors)
            else:
                measured.reason = why_unfitted(outcome, series.values, self.order, self.intercept)
        return measured


@kernel.compiled
def deviations(positions: Floats, values: Floats, course: Floats) -> tuple[Floats, float]:
    """Each reading less the course at its position, and their mean."""
    off, last, total, count = np.empty(values.size), course.size - 1, 0.0, 0
    for i in range(values.size):
        at = positions[i] * last
        before = max(min(int(at), last - 1), 0)
        after = min(before + 1, last)
        off[i] = values[i] - (course[before] + (at - before) * (course[after] - course[before]))
        if np.isfinite(off[i]):
            total, count = total + off[i], count + 1
    return off, total / count if count else np.nan
