"""What is measured on one sensor in one batch."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from monitor.batch import Floats
from monitor.method import kernel
from monitor.method.arma import coefficient_names, why_unfitted
from monitor.method.bands import Band, bin_means
from monitor.method.reference import Stored
from monitor.method.sampling import Sampling, Series

# A sensor's features, in order. Its ARMA coefficients follow, and then its shape.
LEVEL, MISSING, STUCK, NOISE, COEFFICIENTS = range(5)
NOISE_PARTS = 10


@dataclass(slots=True)
class Measurement:
    features: Floats  # NaN where one cannot be measured.
    evidence: float  # Its share of the usual number of readings, at most 1.
    series: Series
    positions: Floats
    errors: Floats | None
    reason: str | None  # Why its dynamics were not fitted.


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
    def width(self) -> int:
        return COEFFICIENTS + len(self.names) + self.bins

    @cached_property
    def _course(self) -> Floats:
        return np.array(self.course)

    def measure(
        self, series: Series, positions: Floats, share: float, course: Floats | None = None
    ) -> Measurement:
        """Measure a batch of which `share` has passed.

        A good batch's dynamics are fitted about the `course` learned without it.
        """
        features = np.full(self.width, np.nan)
        usual, errors = self.readings * share, None
        reason = series.other_rate or series.filled if series.count else "no readings"
        features[MISSING] = series.missing
        if series.count:
            off, level = deviations(positions, series.values, self._course)
            features[LEVEL] = level
            # Many short repeats are a historian filling in, not a sensor that has stuck.
            if not series.filled or series.longest_repeat > series.count / 5:
                run = series.longest_repeat * min(usual / series.count, 1.0)
                features[STUCK] = math.log(run + 4)  # The 4 keeps a chance pair from counting.
            shape = COEFFICIENTS + len(self.names)
            if self.bins and not reason:
                features[shape:] = bin_means(positions, off - level, self.bins, 0.0)
            if self.order and not reason:
                if course is not None:
                    off = deviations(positions, series.values, course)[0]
                outcome, b, variance, e, _ = kernel.fit(off, *self.order, int(self.intercept))
                if outcome == kernel.FITTED:
                    features[NOISE], features[COEFFICIENTS:shape], errors = math.log(variance), b, e
                else:
                    reason = why_unfitted(outcome, series.values, self.order, self.intercept)
        evidence = min(series.count / usual, 1.0)
        return Measurement(features, evidence, series, positions, errors, reason)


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
    return off, total / count


def noise_profile(measurement: Measurement) -> Floats:
    """The log variance of the errors in each part of the batch."""
    assert measurement.errors is not None
    squares = bin_means(measurement.positions, measurement.errors**2, NOISE_PARTS, np.nan)
    floor = 1e-3 * math.exp(measurement.features[NOISE])
    return np.log(np.where(np.isnan(squares), 1e3 * floor, squares + floor))
