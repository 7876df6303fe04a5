"""How far each reading lies from what the good batches' own ARMA model foretold.

Good batches scatter more at some positions, such as where a valve opens. Readings there are
scaled down, so that they neither hide a fault elsewhere nor pass for one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat

from monitor.batch import Floats
from monitor.compiling import compiled
from monitor.method import kernel
from monitor.method.auto.course import Placed, along, learn_spread
from monitor.method.reference import Stored

_SD_OF_MEAN_SIZE = 1.2533  # A normal variable's standard deviation over its mean absolute value.


@dataclass(frozen=True, slots=True)
class Spreads:
    """By position, the usual size of deviations from the course and of the errors left of them."""

    deviations: Floats
    errors: Floats


class Forecast(Stored):
    """The good batches' mean ARMA coefficients, with their `Spreads`."""

    phi: list[float]
    theta: list[float]
    deviations: list[PositiveFloat] = Field(min_length=1)
    errors: list[PositiveFloat] = Field(min_length=1)

    @classmethod
    def learn(
        cls, batches: Sequence[Placed], order: tuple[int, int], points: int, quietest: float = 0.5
    ) -> tuple[Self, list[Spreads]] | None:
        """From deviations about each batch's level. Also gives the spreads without each batch."""
        wide = learn_spread(batches, points, quietest)
        scaled = [
            _scaled(off, along(spread, at))
            for (at, off), spread in zip(batches, wide.without, strict=True)
        ]
        fits = [kernel.fit(x, *order, 0) for x in scaled]
        estimates = [b for outcome, b, *_ in fits if outcome == kernel.FITTED]
        if not estimates:
            return None
        phi, theta = np.split(np.mean(estimates, axis=0), [order[0]])
        errors = [
            (at, one_step_errors(x, phi, theta)) for (at, _), x in zip(batches, scaled, strict=True)
        ]
        left = learn_spread(errors, points, quietest)
        forecast = cls(
            phi=phi.tolist(),
            theta=theta.tolist(),
            deviations=wide.of_all.tolist(),
            errors=left.of_all.tolist(),
        )
        return forecast, list(map(Spreads, wide.without, left.without))

    @cached_property
    def spreads(self) -> Spreads:
        return Spreads(np.array(self.deviations), np.array(self.errors))

    @cached_property
    def _coefficients(self) -> tuple[Floats, Floats]:
        return np.array(self.phi), np.array(self.theta)

    def measure(self, positions: Floats, off: Floats, spreads: Spreads) -> tuple[Floats, Floats]:
        """The deviations about their own level, and the surprises, both as standard scores."""
        scaled = _scaled(off, along(spreads.deviations, positions))
        return scaled, one_step_errors(scaled, *self._coefficients) / along(
            spreads.errors, positions
        )


@compiled
def typical_size(scores: Floats) -> float:
    """About their standard deviation, but less moved by a few large ones. NaN is skipped."""
    total, count = 0.0, 0
    for score in scores:
        if np.isfinite(score):
            total, count = total + abs(score), count + 1
    return _SD_OF_MEAN_SIZE * total / max(count, 1)


@compiled
def _scaled(off: Floats, spread: Floats) -> Floats:
    total = weight = 0.0
    for i in range(off.size):
        if np.isfinite(off[i]):
            trust = (spread[0] / spread[i]) ** 2
            total, weight = total + trust * off[i], weight + trust
    return (off - total / weight) / spread


@compiled
def one_step_errors(x: Floats, phi: Floats, theta: Floats) -> Floats:
    """One-step errors, with NaN for those that would need a missing reading."""
    errors, unbroken = np.full(x.size, np.nan), 0
    for t in range(x.size):
        unbroken = unbroken + 1 if np.isfinite(x[t]) else 0
        if unbroken > phi.size:
            error = x[t]
            for lag in range(phi.size):
                error -= phi[lag] * x[t - 1 - lag]
            for lag in range(min(theta.size, unbroken - phi.size - 1)):
                error -= theta[lag] * errors[t - 1 - lag]
            errors[t] = error
    return errors
