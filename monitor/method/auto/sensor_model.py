"""What is usual for one sensor, and one batch's readings set against that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydantic import Field

from monitor.batch import Floats
from monitor.method import kernel
from monitor.method.arma import ArmaFit, coefficient_names, why_unfitted
from monitor.method.auto.course import deviations, sharpened
from monitor.method.auto.surprises import Forecast, Spreads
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
    scaled: Floats | None = None  # The deviations about their level, as standard scores.
    surprises: Floats | None = None  # Their errors under the usual ARMA model, likewise.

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


@dataclass(frozen=True, slots=True)
class HeldOut:
    """What was learned without one good batch, so that it is measured as a new one would be."""

    course: Floats
    spreads: Spreads | None


class SensorModel(Stored):
    """`course` is the good batches' mean trajectory: one value, if it does not vary with time.

    `noise` is the usual log variance of the errors in each tenth of a batch. `resolution` is
    the smallest step between two of its values, or 0 if that is not known. At `edges` the course
    may step.
    """

    sampling: Sampling
    readings: float = Field(gt=0)
    course: list[float] = Field(min_length=1)
    order: tuple[int, int] | None
    intercept: bool
    bins: int = Field(ge=0)
    noise: list[float] = []
    band: Band
    resolution: float = Field(default=0.0, ge=0)
    edges: list[float] = []
    forecast: Forecast | None = None

    @cached_property
    def names(self) -> tuple[str, ...]:
        return coefficient_names(self.order, self.intercept) if self.order else ()

    @cached_property
    def profile(self) -> Floats:
        return np.array(self.course)

    @cached_property
    def usual_spread(self) -> float:
        return float(np.median(self.band.sds()))

    def measure(
        self, series: Series, positions: Floats, share: float, held_out: HeldOut | None = None
    ) -> Measurement:
        """Measure a batch of which `share` has passed."""
        on_course = sharpened(positions, self.edges, self.profile.size) if self.edges else positions
        off, level = deviations(on_course, series.values, self.profile)
        measured = Measurement(series, positions, off, level, self.readings * share)
        measured.reason = series.other_rate or series.filled if series.count else "no readings"
        if not self.order or measured.reason:
            return measured
        if self.resolution and series.longest_repeat == series.count:
            measured.reason = "it did not move"  # A fit would be of the course, not the sensor.
            return measured
        if held_out:
            off = deviations(on_course, series.values, held_out.course)[0]
        outcome, b, variance, errors, spread = kernel.fit(off, *self.order, int(self.intercept))
        if outcome == kernel.FITTED:
            measured.fit = ArmaFit(self.names, b, spread, variance, errors)
        else:
            measured.reason = why_unfitted(outcome, series.values, self.order, self.intercept)
        if self.forecast:
            spreads = (held_out and held_out.spreads) or self.forecast.spreads
            measured.scaled, measured.surprises = self.forecast.measure(positions, off, spreads)
        return measured
