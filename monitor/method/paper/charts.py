"""The T2, t and residual-mean charts on coefficient estimates."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from monitor.core.batch import Floats
from monitor.core.errors import InputError


def t2_limit(alpha: float, p: int, batches: int) -> float:
    """p (I-1)(I+1) / (I (I-p)) F(1-alpha; p, I-p), for a batch outside the reference."""
    return float(_f_scale(p, batches) * special.fdtri(p, batches - p, 1 - alpha))


def t2_p_value(t2: float, p: int, batches: int) -> float:
    return float(special.fdtrc(p, batches - p, t2 / _f_scale(p, batches)))


def phase_one_limit(alpha: float, p: int, batches: int) -> float:
    """For a batch inside the reference, where T2 I / (I-1)^2 is Beta(p/2, (I-p-1)/2)."""
    share = special.betaincinv(p / 2, (batches - p - 1) / 2, 1 - alpha) if batches > p + 1 else 2
    return float((batches - 1) ** 2 / batches * share)


def phase_one_p_value(t2: float, p: int, batches: int) -> float:
    if batches <= p + 1:
        return 1.0
    share = min(t2 * batches / (batches - 1) ** 2, 1.0)
    return float(special.betaincc(p / 2, (batches - p - 1) / 2, share))


def t_limit(alpha: float, batches: int) -> float:
    """sqrt((I+1)/I) t(1-alpha/2; I-1)."""
    return float(np.sqrt((batches + 1) / batches) * special.stdtrit(batches - 1, 1 - alpha / 2))


def _f_scale(p: int, batches: int) -> float:
    return p * (batches - 1) * (batches + 1) / (batches * (batches - p))


@dataclass(frozen=True, eq=False)
class Hotelling:
    """T2 = (b - m)' S^-1 (b - m), as the squared length of `whitener` (b - m)."""

    mean: Floats
    whitener: Floats

    @classmethod
    def learn(cls, estimates: Floats) -> Self:
        batches, p = estimates.shape
        if batches <= p:
            raise InputError(
                f"charting {p} coefficients needs at least {p + 1} usable good batches, not "
                f"{batches}; add batches, lower --order, or chart fewer with --coefficients"
            )
        mean, spread = estimates.mean(axis=0), estimates.std(axis=0, ddof=1)
        if (spread > 1e-12 * np.abs(mean)).all():
            standard = (estimates - mean) / spread / np.sqrt(batches - 1)
            _, sizes, axes = np.linalg.svd(standard, full_matrices=False)
            if sizes[-1] > 1e-10:
                return cls(mean, axes / sizes[:, None] / spread)
        raise InputError(
            "the coefficients' covariance is singular: the batches may be copies of each other; "
            "give distinct batches, lower --order, or chart fewer with --coefficients"
        )

    def t2(self, estimates: Floats) -> Floats:
        """Of one estimate, or of one a row."""
        white = (estimates - self.mean) @ self.whitener.T
        return np.asarray((white * white).sum(axis=-1))


def residual_ewma(z: ArrayLike, *, alpha: float, weight: float = 0.2) -> tuple[Floats, Floats]:
    """The comparison chart over a run of batches' `residual_z`: (its values, its +- limits).

    w[i] = weight z[i] + (1 - weight) w[i-1], with limits at the normal quantile for `alpha`.
    """
    from scipy.signal import lfilter

    smooth = lfilter([weight], [1, weight - 1], np.asarray(z, dtype=float))
    settled = 1 - (1 - weight) ** (2 * np.arange(1, smooth.size + 1))
    return smooth, special.ndtri(1 - alpha / 2) * np.sqrt(weight / (2 - weight) * settled)
