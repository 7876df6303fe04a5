"""ARMA models by least squares."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from monitor.core.batch import Floats
from monitor.core.errors import InputError
from monitor.method import kernel

MAX_ORDER = 50


class Unfittable(InputError):
    """A series that no model of the order asked for can describe."""


@dataclass(frozen=True, slots=True, eq=False)
class ArmaFit:
    """`estimates` and `standard_errors` follow `names`; `residuals` is NaN where undefined."""

    names: tuple[str, ...]
    estimates: Floats
    standard_errors: Floats
    variance: float
    residuals: Floats

    @property
    def coefficients(self) -> dict[str, float]:
        return dict(zip(self.names, self.estimates.tolist(), strict=True))


@cache
def coefficient_names(order: tuple[int, int], intercept: bool) -> tuple[str, ...]:
    v, w = order
    if not (0 <= v <= MAX_ORDER and 0 <= w <= MAX_ORDER) or not (v or w or intercept):
        raise InputError(
            f"the order {v},{w} is no model: give V,W from 0 to {MAX_ORDER}, "
            "and at least one coefficient"
        )
    phis = (f"phi{lag}" for lag in range(0 if intercept else 1, v + 1))
    return (*phis, *(f"theta{lag}" for lag in range(1, w + 1)))


def fit_arma(series: ArrayLike, *, order: tuple[int, int], intercept: bool = True) -> ArmaFit:
    """Fit ARMA(v, w) to the minimum of the conditional sum of squares.

        x[t] = phi0 + phi1 x[t-1] + ... + phiv x[t-v] + e[t] + theta1 e[t-1] + ... + thetaw e[t-w]

    `phi0` is the intercept, not the mean. Errors before t = v + 1 are taken as zero, and the MA
    part is kept invertible. NaN marks a gap. Raises `Unfittable` with the reason.

    >>> noise = np.random.default_rng(1).normal(size=2001)
    >>> fit = fit_arma(noise[1:] + 0.5 * noise[:-1], order=(0, 1))
    >>> round(fit.coefficients["theta1"], 1)
    0.5
    """
    v, w = order
    names = coefficient_names((v, w), intercept)
    x = np.require(series, np.float64, ("C", "W"))
    if x.ndim != 1:
        raise InputError(f"a series has one dimension, not {x.ndim}: fit each sensor by itself")
    outcome, estimates, variance, residuals, spread = kernel.fit(x, v, w, int(intercept))
    if outcome != kernel.FITTED:
        raise Unfittable(why_unfitted(outcome, x, (v, w), intercept))
    return ArmaFit(names, estimates, spread, variance, residuals)


def why_unfitted(outcome: int, x: Floats, order: tuple[int, int], intercept: bool) -> str:
    values, model = x[np.isfinite(x)], "ARMA({},{})".format(*order)
    if outcome == kernel.FLAT:
        return f"flat at {values[0]:.6g}"
    if outcome == kernel.TOO_SHORT:
        needed = kernel.shortest(*order, int(intercept))
        return f"too short: {values.size} usable readings, and {model} needs {needed} in a row"
    return f"{model} cannot be fitted: the readings follow an exact pattern or are out of range"
