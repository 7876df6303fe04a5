"""From a row of features to one p-value.

1. Each chart is Hotelling's T2 of a few features: the squared length of W (x - expected).
2. The cube root of T2 is close to normal (Wilson and Hilferty 1931). Its mean and standard
   deviation over good batches, each scored by a W that was learned without it, give a z.
3. z is read as Student's t, and the charts' negative log p are joined by a weighted soft maximum.
4. That score is ranked among the good batches' own, as in conformal prediction (Vovk et al. 2005).

Nothing here knows what a feature means, so finished and running batches are scored alike.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse, special

from monitor.core.batch import Floats, Mask
from monitor.method.auto import tuning
from monitor.method.reference import Stored

_LARGEST_T2 = 1e200  # It keeps sums finite.
ROOT_CHI2 = 7 / 9  # The mean cube root of chi-squared on one degree of freedom.


class Chart(Stored):
    """A chart with no sensor is of the whole batch, or of all the sensors' levels together."""

    kind: str
    sensor: str | None
    columns: list[int] = Field(min_length=1)
    whitener: list[list[float]] = Field(min_length=1)
    weight: float = Field(gt=0)
    root_mean: float  # Of the cube root of T2.
    root_sd: float = Field(gt=0)
    upward: bool = False  # Only a rise counts.
    lenient: bool = False  # A feature that could not be measured is taken to be as expected.
    subject: int | None = None  # The column that it sets against the others, if it does that.
    diagonal: bool = False  # The whitener's one row is its diagonal.


class Scores(NamedTuple):
    """A batch on all the charts. One that could not be drawn has a T2 of NaN."""

    values: Floats  # By feature, as are the next two.
    expected: Floats
    precision: Floats  # The feature's usual variance over its variance in this batch.
    t2: Floats  # By chart, as is the next.
    neg_log_p: Floats
    total: float

    @property
    def deviations(self) -> Floats:
        """From what was expected, scaled to a batch of the usual precision."""
        return np.asarray((self.values - self.expected) * np.sqrt(self.precision))


class Scorer(Stored):
    """Each feature's usual mean and standard deviation, and the charts on them."""

    mean: list[float]
    sd: list[float]
    charts: list[Chart] = Field(min_length=1)
    degrees_of_freedom: int = Field(gt=0)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        for chart in self.charts:
            if not (
                all(len(row) == len(chart.columns) for row in chart.whitener)
                and 0 <= min(chart.columns) <= max(chart.columns) < len(self.mean) == len(self.sd)
            ):
                raise ValueError(f"the arrays of a {chart.kind} chart do not fit together")
        return self

    @cached_property
    def arrays(self) -> "_Arrays":
        return _Arrays(self)

    def score(self, values: Floats, shift: Floats | float, precision: Floats) -> Scores:
        """`shift` is how far this batch is expected to lie from the mean."""
        expected = self.arrays.mean + shift
        t2 = self.t2((values - expected) * np.sqrt(precision))
        neg_log_p = self.neg_log_p(t2)
        total = float(soft_maximum(neg_log_p, self.arrays.weights))
        return Scores(values, expected, precision, t2, neg_log_p, total)

    def t2(self, deviations: Floats) -> Floats:
        arrays = self.arrays
        known = np.where(arrays.lenient & np.isnan(deviations), 0.0, deviations)
        white = np.maximum(arrays.whitener @ known, arrays.least)
        return np.asarray(np.minimum(np.add.reduceat(white * white, arrays.starts), _LARGEST_T2))

    def marginal_t2(self, deviations: Floats) -> Floats:
        """As `t2`, but a feature that is charted given the others is taken by itself."""
        t2, (charts, columns) = self.t2(deviations), self.arrays.subjects
        t2[charts] = np.minimum(
            (deviations[columns] / self.arrays.scale[columns]) ** 2, _LARGEST_T2
        )
        return t2

    def neg_log_p(self, t2: Floats) -> Floats:
        return neg_log_p_of(self.z(t2), self.degrees_of_freedom)

    def z(self, t2: Floats) -> Floats:
        return np.asarray((np.cbrt(t2) - self.arrays.root_mean) / self.arrays.root_sd)

    def size(self, scores: Scores) -> float:
        """The highest chart's root T2 over its usual one: for one feature, standard deviations."""
        return float(np.sqrt(np.nanmax(scores.t2 / self.arrays.mean_t2, initial=0.0)))

    def t2_limits(self, total: float) -> Floats:
        """For each chart, the T2 that is sure to bring the score to `total` by itself."""
        arrays, softness = self.arrays, tuning.SOFTNESS
        neg_log_p = softness * np.log1p(np.exp(min(total, 500) / softness) / arrays.weights)
        return self.t2_at(neg_log_p)

    def t2_at(self, neg_log_p: Floats | float) -> Floats:
        """The inverse of `neg_log_p`."""
        chance = np.exp(-np.clip(neg_log_p, 1e-9, 700))
        root = self.arrays.root_mean - self.arrays.root_sd * special.stdtrit(
            self.degrees_of_freedom, chance
        )
        return np.asarray(root.clip(0) ** 3)


class _Arrays:
    """A scorer laid out so that one sparse product draws all its charts."""

    def __init__(self, scorer: Scorer) -> None:
        charts = scorer.charts
        self.mean, self.sd = np.array(scorer.mean), np.array(scorer.sd)
        self.root_mean = np.array([chart.root_mean for chart in charts])
        self.root_sd = np.array([chart.root_sd for chart in charts])
        self.mean_t2 = self.root_mean**3 + 3 * self.root_mean * self.root_sd**2
        self.weights = np.array([chart.weight for chart in charts])
        self.weights /= self.weights.sum()
        self.index = {(chart.sensor, chart.kind): i for i, chart in enumerate(charts)}
        pairs = [(i, chart.subject) for i, chart in enumerate(charts) if chart.subject is not None]
        self.subjects = np.array(pairs, int).reshape(-1, 2).T
        matrices = [np.diag(c.whitener[0]) if c.diagonal else np.array(c.whitener) for c in charts]
        heights = [len(matrix) for matrix in matrices]
        self.starts = np.cumsum([0, *heights[:-1]])
        self.least = np.repeat([0.0 if chart.upward else -np.inf for chart in charts], heights)
        self.lenient = np.zeros(self.mean.size, bool)
        self.lenient[[column for c in charts if c.lenient for column in c.columns]] = True
        self.whitener = sparse.csr_array(
            (
                np.concatenate([matrix.ravel() for matrix in matrices]),
                np.concatenate([c.columns * rows for c, rows in zip(charts, heights, strict=True)]),
                np.cumsum([0, *np.repeat([len(chart.columns) for chart in charts], heights)]),
            ),
            shape=(sum(heights), self.mean.size),
        )
        # Each feature's standard deviation as its chart has it, which is never 0, and the same
        # given the chart's other features. Both are infinite for a feature that no chart has.
        self.scale, self.conditional_scale = np.full((2, self.mean.size), np.inf)
        for chart, matrix in zip(charts, matrices, strict=True):
            if len(matrix) == len(chart.columns):
                self.scale[chart.columns] = np.linalg.norm(np.linalg.inv(matrix), axis=1)
                self.conditional_scale[chart.columns] = 1 / np.linalg.norm(matrix, axis=0)


def neg_log_p_of(z: Floats, degrees_of_freedom: int) -> Floats:
    """Student's t keeps one wild chart from swamping the scale. A chart not drawn has 0."""
    return np.asarray(np.fmax(-np.log(special.stdtr(degrees_of_freedom, -np.minimum(z, 1e12))), 0))


def soft_maximum(neg_log_p: Floats, weights: Floats) -> Floats:
    """k log(sum of w (exp(x / k) - 1)), over the last axis. The weights sum to 1."""
    k = tuning.SOFTNESS
    return np.asarray(k * np.log(np.expm1(neg_log_p / k) @ weights + 1e-12))


class Plan(NamedTuple):
    """A chart that is to be learned. `floor` is the least standard deviation of each feature.

    `covariance` says how theirs is estimated from few batches. "shrunk" pulls the correlations
    toward zero. "pooled" also pulls the variances together, for features of one sort. "full"
    keeps both, for features whose narrow directions are the ones that show faults.
    With `members`, each feature also gets a chart of its own under that name, given the others
    (Hawkins 1991), and these charts share half of the weight.
    """

    kind: str
    sensor: str | None
    columns: Sequence[int]
    floor: Sequence[float]
    weight: float
    covariance: Literal["shrunk", "pooled", "full"] = "shrunk"
    upward: bool = False
    lenient: bool = False
    members: Sequence[str] = ()


class FeatureTable(NamedTuple):
    """A row for each good batch, as `Scorer.score` takes them."""

    values: Floats
    shift: Floats
    precision: Floats

    @classmethod
    def of(cls, values: Floats) -> "FeatureTable":
        return cls(values, np.zeros_like(values), np.ones_like(values))

    def rows(self, chosen: Sequence[int]) -> "FeatureTable":
        return FeatureTable(*(array[list(chosen)] for array in self))


def is_measurable(features: Floats) -> bool:
    """Whether enough of the good batches have all of a chart's features."""
    least = max(min(6, len(features) - 1), len(features) / 2, 2)
    return bool(np.isfinite(features).all(axis=1).sum() >= least)


def learn_scorer(
    plans: Sequence[Plan],
    table: FeatureTable,
    degrees_of_freedom: int,
    centre: Floats | None = None,
    folds: int = tuning.FOLDS,
) -> tuple[Scorer, list[Scores]]:
    """The scorer, and each good batch's scores as if it were new.

    Features that a baseline follows are learned about their `centre`, which is NaN for the rest.
    Their own mean would keep the baseline's lag behind a trend, and the trend may stop or turn.
    """
    centre = np.full(table.values.shape[1], np.nan) if centre is None else centre
    followed, scale = np.isfinite(centre), np.sqrt(table.precision)
    errors = (table.values - table.shift - centre) * scale
    values = np.where(followed, centre + errors, table.values)
    scale = np.where(followed, 1.0, scale)
    count = np.isfinite(values).sum(axis=0)
    mean = np.where(followed, centre, np.nansum(values, axis=0) / count.clip(1))
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (count - 1).clip(1))
    charts, t2, z = [], [], []
    for plan in plans:
        columns = list(plan.columns)
        deviations = values[:, columns] - mean[columns]
        if plan.lenient:
            deviations[np.isnan(deviations)] = 0.0
        if not is_measurable(deviations):
            continue
        whitener, white = _cross_fit(plan, deviations, scale[:, columns], followed[columns], folds)
        for part in parts_of(plan):
            t2.append(part.t2(white))
            root_mean, root_sd, own_z = _standardise(np.cbrt(t2[-1]), part.dimensions)
            z.append(own_z)
            charts.append(part.chart(whitener[part.rows], root_mean, root_sd))
    scorer = Scorer(
        mean=mean.tolist(), sd=sd.tolist(), charts=charts, degrees_of_freedom=degrees_of_freedom
    )
    neg_log_p = neg_log_p_of(np.transpose(z), degrees_of_freedom)
    totals = soft_maximum(neg_log_p, scorer.arrays.weights).tolist()
    rows_of = table.values, mean + table.shift, table.precision, np.transpose(t2), neg_log_p, totals
    return scorer, [Scores(*row) for row in zip(*rows_of, strict=True)]


def _rounded(matrix: Floats) -> Floats:
    """To about nine digits, which halves the size of a reference."""
    power = 10.0 ** (8 - np.floor(np.log10(np.abs(matrix) + 1e-200)))
    return np.asarray(np.rint(matrix * power) / power)


class Part(NamedTuple):
    """One of a plan's charts, with its rows of the plan's whitener."""

    plan: Plan
    sensor: str | None
    subject: int | None
    rows: slice
    weight: float

    @property
    def dimensions(self) -> int:
        return int(self.rows.stop - self.rows.start)

    def t2(self, white: Floats) -> Floats:
        """From a row of whitened features for each batch."""
        whitened = white[:, self.rows].clip(0.0 if self.plan.upward else -1e100, 1e100)
        return np.asarray(np.minimum((whitened**2).sum(axis=1), _LARGEST_T2))

    def chart(self, whitener: Floats, root_mean: float, root_sd: float) -> Chart:
        """A whitener with one axis is a diagonal."""
        return Chart(
            kind=self.plan.kind,
            sensor=self.sensor,
            columns=list(self.plan.columns),
            whitener=_rounded(np.atleast_2d(whitener)).tolist(),
            weight=self.weight,
            root_mean=root_mean,
            root_sd=root_sd,
            upward=self.plan.upward,
            lenient=self.plan.lenient,
            subject=self.subject,
            diagonal=whitener.ndim == 1,
        )


def parts_of(plan: Plan) -> Iterator[Part]:
    d = len(plan.columns)
    for j, name in enumerate(plan.members):
        yield Part(plan, name, plan.columns[j], slice(d + j, d + j + 1), plan.weight / 2 / d)
    yield Part(plan, plan.sensor, None, slice(0, d), plan.weight / (2 if plan.members else 1))


def _cross_fit(
    plan: Plan, deviations: Floats, scale: Floats, followed: Mask, folds: int
) -> tuple[Floats, Floats]:
    """The whitener of all the batches, and each batch whitened by one learned without its fold."""
    usable = np.isfinite(deviations).all(axis=1)
    x = deviations[usable]
    fold = np.arange(len(x)) % folds
    # The last row is the sample of all the batches.
    members = (fold != np.arange(fold.max() + 2)[:, None]) * 1.0
    counts = members.sum(axis=1)
    means = np.where(followed, 0.0, members @ x / counts[:, None])
    matrices = whiteners(plan, (x - means[:, None]) * members[..., None], counts)
    white = np.full((usable.size, matrices.shape[1]), np.nan)
    white[usable] = (matrices[fold] @ ((x - means[fold]) * scale[usable])[..., None])[..., 0]
    return matrices[-1], white


def whiteners(plan: Plan, samples: Floats, counts: Floats) -> Floats:
    """For each sample, a matrix W whose W'W is the inverse of the estimated covariance.

    `samples[k]` has a centred row for each of `counts[k]` batches, and rows of zeros. With
    `plan.members`, W has a further row for each feature: its error given the others.
    """
    n, d = counts[:, None, None], samples.shape[-1]
    variance = (samples * samples).sum(axis=1, keepdims=True) / (n - 1)
    if plan.covariance == "pooled":  # A quiet part may be quiet by chance.
        variance = (variance + variance.mean(axis=-1, keepdims=True)) / 2
    sd = np.sqrt(variance + np.square(plan.floor))
    if d == 1:
        return np.asarray(1 / sd)
    z, diagonal = samples / sd, np.arange(d)
    correlation = z.swapaxes(1, 2) @ z / (n - 1)
    is_full = plan.covariance == "full" and tuning.BATCHES_A_FEATURE * d <= counts.min()
    shrinkage = np.full_like(n, 1e-6) if is_full else _shrinkage(z, correlation, n)
    correlation[:, diagonal, diagonal] += np.square(plan.floor) / sd[:, 0] ** 2
    return np.asarray(inverse_root(plan, correlation, shrinkage) / sd)


def inverse_root(plan: Plan, correlation: Floats, shrinkage: Floats | float) -> Floats:
    """The whitener of standardised features, over the last two axes."""
    shrunk = (1 - shrinkage) * correlation + shrinkage * np.eye(correlation.shape[-1])
    root = np.tril(np.linalg.inv(np.linalg.cholesky(shrunk)))
    if plan.members:
        precision = root.swapaxes(-1, -2) @ root
        given_others = precision / np.sqrt(precision.diagonal(0, -1, -2))[..., None]
        root = np.concatenate([root, given_others], axis=-2)
    return np.asarray(root)


def _shrinkage(z: Floats, correlation: Floats, n: Floats) -> Floats:
    """The correlations' summed variances over their summed squares (Schafer and Strimmer 2005)."""
    squares = z * z
    products = (squares.sum(axis=2) ** 2 - (squares * squares).sum(axis=2)).sum(axis=1)
    signal = (correlation**2).sum(axis=(1, 2)) - (correlation.diagonal(0, 1, 2) ** 2).sum(axis=1)
    count = n.ravel()
    noise = (products / count - signal * ((count - 1) / count) ** 2) / count
    ratio = (noise / np.maximum(signal, 1e-12)).clip(1e-3, 1.0)
    return np.where(signal > 1e-12, ratio, 1.0)[:, None, None]


def least_variation(dimensions: int) -> float:
    """The coefficient of variation of the cube root of chi-squared."""
    k = 2 / (9 * dimensions)
    return float(np.sqrt(k) / (1 - k))


def _standardise(roots: Floats, dimensions: int) -> tuple[float, float, Floats]:
    """The mean and standard deviation of the cube roots, and each root's z among the others.

    Neither may be lower than for chi-squared, or a chart that never moves would be magnified.
    """
    known = roots[np.isfinite(roots)]
    n, mean = known.size, known.mean()
    squares, deviations = ((known - mean) ** 2).sum(), roots - mean
    least = least_variation(dimensions)
    # The others were whitened with this batch in the covariance, which made their T2 smaller by
    # its leverage. A new batch would not do that, so it is undone.
    leverage = 1 - n / (n + np.minimum(roots**3, 1e3))
    undone = np.cbrt((dimensions - np.nanmean(leverage)) / (dimensions - leverage))
    means = np.maximum(undone * (mean - deviations / (n - 1)), ROOT_CHI2)
    sds = undone * np.sqrt(np.maximum(squares - deviations**2 * n / (n - 1), 0.0) / (n - 2))
    root_mean = max(float(mean), ROOT_CHI2)
    root_sd = float(max(np.sqrt(squares / (n - 1)), least * root_mean))
    return root_mean, root_sd, (roots - means) / np.maximum(sds, least * means)


class Calibration(Stored):
    """A new good batch beats the r-th highest of n good `scores` with chance r / (n + 1).

    Beyond rank a, the tail is exponential, with a `scale` fitted to the `top` highest scores.
    Averaging over the error in that scale gives

        p(score) = a / (n + 1) * (1 + (score - score at rank a) / (top * scale)) ^ -top

    A batch that was `set_aside` may have been good, so it counts as a part of one that beats any
    score. That may at most double a p-value, or a small alpha could never be reached.
    """

    scores: list[float] = Field(min_length=tuning.LAST_RANK + 1)  # They rise.
    scale: float = Field(gt=0)
    top: int = Field(ge=1)
    set_aside: int = Field(default=0, ge=0)

    @classmethod
    def learn(cls, scores: Sequence[float] | Floats, set_aside: int = 0) -> Self:
        rising = np.sort(scores)
        top = min(max(rising.size // 8, 8), rising.size - 1, 50)
        scale = max(float(rising[-top:].mean() - rising[-top - 1]), tuning.LEAST_TAIL_SCALE)
        # The spacings below rank a set both that rank's score and the scale, so errors add up.
        ranks = np.arange(1, top + 1)
        scale /= float(np.where(ranks >= tuning.LAST_RANK, ranks / (ranks + 1), 1).mean())
        return cls(scores=rising.tolist(), scale=scale, top=top, set_aside=set_aside)

    def p_value(self, score: float) -> float:
        scores, chances = self._ranks
        if score <= scores[-1]:
            p = float(np.interp(score, scores, chances, left=1.0))
        else:
            p = float(chances[-1] * (1 + (score - scores[-1]) / self.top / self.scale) ** -self.top)
        return min(p + self._allowance, 2 * p, 1.0)

    def limit(self, alpha: float) -> float:
        """The score whose p-value is `alpha`."""
        scores, chances = self._ranks
        if not self.extrapolates(alpha):
            return float(np.interp(self._among_kept(alpha), chances[::-1], scores[::-1]))
        return float(scores[-1] + self.scale * self._scales_beyond(alpha))

    def extrapolates(self, alpha: float) -> bool:
        return bool(self._among_kept(alpha) < self._ranks[1][-1])

    @staticmethod
    def batches_needed(alpha: float) -> int:
        """How many good batches reach `alpha` by ranks alone."""
        return int(np.ceil(tuning.LAST_RANK / alpha - 1e-9)) - 1

    def rate_range(self, alpha: float) -> tuple[float, float]:
        """Where this reference's true false-alarm rate lies, nine times in ten.

        The low end takes the batches set aside to have been bad, and the high end, good.
        """
        rng, n, draws = np.random.default_rng(0), len(self.scores), 4000
        rank = max(self._among_kept(alpha) * (n + 1), tuning.LAST_RANK)
        rates = rng.beta(rank, n + 1 - rank, draws)
        if self.extrapolates(alpha):
            rates *= np.exp(-self._scales_beyond(alpha) * rng.gamma(self.top, 1 / self.top, draws))
        gross = rng.beta(self.set_aside, n + 1, draws) if self.set_aside else 0.0
        high = np.quantile(rates + gross * (1 - rates), 0.95)
        return float(np.quantile(rates, 0.05)), float(high)

    @cached_property
    def _ranks(self) -> tuple[Floats, Floats]:
        n = len(self.scores)
        ranked = n - tuning.LAST_RANK + 1
        # Ties are broken upward, so a score that only equals them gets their highest p-value.
        scores = np.array(self.scores[:ranked]) + 1e-9 * np.arange(1, ranked + 1)
        return scores, np.arange(n, tuning.LAST_RANK - 1, -1) / (n + 1)

    @property
    def _allowance(self) -> float:
        return tuning.SET_ASIDE_WEIGHT * (self.set_aside / (len(self.scores) + self.set_aside + 1))

    def _among_kept(self, alpha: float) -> float:
        return max(alpha - self._allowance, alpha / 2)

    def _scales_beyond(self, alpha: float) -> float:
        ratio = self._ranks[1][-1] / self._among_kept(alpha)
        return float(self.top * (ratio ** (1 / self.top) - 1))
