"""From scores to p-values, by the good batches' own out-of-sample scores."""

from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field

from monitor.batch import Floats
from monitor.method.reference import Stored

_ANCHOR = 3  # Beyond the third highest score, a fitted tail takes over from the ranks.
_LEAST_SCALE = 0.3
# A batch that was set aside may have been good. It counts as this much of one that beats any
# score, though that may at most double a p-value, or a small alpha could never be reached.
_ASIDE_WEIGHT, _MOST_ALLOWANCE = 0.4, 2.0


class Calibration(Stored):
    """`scores` rise. A new good batch beats the r-th highest of n with chance r / (n + 1).

    The tail is exponential with a `scale` fitted to the `top` highest scores. Its p-values
    allow for the error in that scale, which makes them fall off as a power.
    """

    scores: list[float] = Field(min_length=_ANCHOR + 1)
    scale: float = Field(gt=0)
    top: int = Field(ge=1)
    set_aside: int = Field(default=0, ge=0)

    @classmethod
    def learn(cls, scores: Floats, set_aside: int = 0) -> Self:
        scores = np.sort(scores)
        top = min(max(scores.size // 8, 8), scores.size - 1, 50)
        scale = max(float(scores[-top:].mean() - scores[-top - 1]), _LEAST_SCALE)
        # The spacings below the anchor set both it and the scale, so their errors add up.
        scale /= float(np.mean([j / (j + 1) if j >= _ANCHOR else 1 for j in range(1, top + 1)]))
        return cls(scores=scores.tolist(), scale=scale, top=top, set_aside=set_aside)

    @cached_property
    def _ranks(self) -> tuple[Floats, Floats]:
        n = len(self.scores)
        ranked = n - _ANCHOR + 1
        # Level with tied scores is no news, so the rise that breaks ties is too small to see.
        scores = np.array(self.scores[:ranked]) + 1e-9 * np.arange(1, ranked + 1)
        return scores, np.arange(n, _ANCHOR - 1, -1) / (n + 1)

    @property
    def share_set_aside(self) -> float:
        return self.set_aside / (len(self.scores) + self.set_aside + 1)

    def p_value(self, score: float) -> float:
        scores, chances = self._ranks
        if score <= scores[-1]:
            p = float(np.interp(score, scores, chances, left=1.0))
        else:
            p = float(chances[-1] * (1 + (score - scores[-1]) / self.top / self.scale) ** -self.top)
        return min(p + _ASIDE_WEIGHT * self.share_set_aside, _MOST_ALLOWANCE * p, 1.0)

    def limit(self, alpha: float) -> float:
        """The score whose p-value is `alpha`."""
        scores, chances = self._ranks
        if not self.extrapolates(alpha):
            return float(np.interp(self._among_kept(alpha), chances[::-1], scores[::-1]))
        return float(scores[-1] + self.scale * self._reach(alpha))

    def extrapolates(self, alpha: float) -> bool:
        return bool(self._among_kept(alpha) < self._ranks[1][-1])

    @staticmethod
    def batches_needed(alpha: float) -> int:
        """How many good batches reach `alpha` by ranks alone."""
        return int(np.ceil(_ANCHOR / alpha - 1e-9)) - 1

    def rate_range(self, alpha: float) -> tuple[float, float]:
        """Where this reference's true false-alarm rate lies, nine times in ten.

        The low end takes the batches set aside to have been bad, and the high end, good.
        """
        rng, n = np.random.default_rng(0), len(self.scores)
        rank = max(self._among_kept(alpha) * (n + 1), _ANCHOR)
        rates = rng.beta(rank, n + 1 - rank, 4000)
        if self.extrapolates(alpha):
            rates *= np.exp(-self._reach(alpha) * rng.gamma(self.top, 1 / self.top, 4000))
        gross = rng.beta(self.set_aside, n + 1, 4000) if self.set_aside else 0.0
        return float(np.quantile(rates, 0.05)), float(
            np.quantile(rates + gross * (1 - rates), 0.95)
        )

    def _among_kept(self, alpha: float) -> float:
        return max(alpha - _ASIDE_WEIGHT * self.share_set_aside, alpha / _MOST_ALLOWANCE)

    def _reach(self, alpha: float) -> float:
        ratio = self._ranks[1][-1] / self._among_kept(alpha)
        return float(self.top * (ratio ** (1 / self.top) - 1))
