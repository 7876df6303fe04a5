"""The scorer of a recipe with too few batches to learn its own, as in short-run SPC.

Each feature is expected at the recipe's own mean. With n batches, whose variance is s^2, a new
batch's deviation from that is given the variance

    v = max(s^2, (k p + (n - 1) s^2) / (k + n - 1)) * (1 + 1 / n)

where p is its relatives' pooled variance, which counts for k degrees of freedom (Smyth 2004).

No formula gives the tail of a score that rests on so little. So the relatives' batches are scored
as if they were as rare: each against n others of its recipe, with a p from the other recipes.
Those scores give the correlations, each chart's usual T2, and the calibration.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from monitor.core.batch import Floats
from monitor.method.auto import tuning
from monitor.method.auto.scoring import (
    ROOT_CHI2,
    FeatureTable,
    Part,
    Plan,
    Scorer,
    Scores,
    inverse_root,
    least_variation,
    neg_log_p_of,
    parts_of,
    soft_maximum,
)
from monitor.method.auto.warp import evenly_spaced

Key = tuple[str | None, str, object]  # A feature's sensor and kind, and which one of those it is.
# The most batches that are scored again as if their recipes were rare.
_MOST_ROWS, _MOST_OF_A_RECIPE = 400, 100
_WILD = 10.0  # Times the median of the recipes' variances. One recipe counts for no more.
_CLIP = 4.0  # Standard deviations, so that one odd batch makes no correlation.


def borrowed_variance(variance: Floats, count: Floats | int, pooled: Floats) -> Floats:
    """The variance v of the module's docstring."""
    k, count = tuning.BORROWED_WEIGHT, np.maximum(count, 1)
    mixed = (k * pooled + (count - 1) * variance) / (k + count - 1)
    return np.asarray(np.maximum(variance, mixed) * (1 + 1 / count))


class Spreads(NamedTuple):
    """One recipe's variances, from so many batches."""

    phases: tuple[str, ...]
    keys: Sequence[Key]
    variances: Floats
    batches: int


def pooled_variances(recipes: Mapping[int, Spreads]) -> dict[int, Floats]:
    """For each recipe, p of each feature, from the closest counterparts that have enough batches:
    in other recipes with the same phases, in any other, or anywhere on the same chart."""

    def circles(recipe: Spreads, key: Key) -> tuple[Hashable, ...]:
        return (recipe.phases, key), key, key[:2]

    found: dict[Hashable, dict[int, list[float]]] = {}
    for number, recipe in recipes.items():
        for key, variance in zip(recipe.keys, recipe.variances.tolist(), strict=True):
            for circle in circles(recipe, key) if np.isfinite(variance) else ():
                found.setdefault(circle, {}).setdefault(number, []).append(variance)
    weights = {
        number: min(recipe.batches - 1, tuning.SMALL_SAMPLE) for number, recipe in recipes.items()
    }
    sums: dict[Hashable, tuple[dict[int, float], float, int]] = {}
    for circle, by_recipe in found.items():
        means = np.array([sum(sums) / len(sums) for sums in by_recipe.values()])
        means = np.minimum(means, _WILD * np.median(means))
        terms = {n: weights[n] * mean for n, mean in zip(by_recipe, means.tolist(), strict=True)}
        sums[circle] = terms, sum(terms.values()), sum(weights[n] for n in by_recipe)

    def pooled(number: int, key: Key) -> float:
        known = [sums[circle] for circle in circles(recipes[number], key) if circle in sums]
        for terms, total, weight in known:
            if (
                others := weight - weights[number] * (number in terms)
            ) >= tuning.FEWEST_BATCHES - 1:
                return max(total - terms.get(number, 0.0), 0.0) / others
        return known[0][1] / known[0][2] if known else 0.0

    return {n: np.array([pooled(n, key) for key in recipe.keys]) for n, recipe in recipes.items()}


class PoolMember(NamedTuple):
    """One recipe's good batches, and the charts that it is to have. `numbers` name the rows."""

    numbers: Sequence[int]
    table: FeatureTable
    plans: Sequence[Plan]
    keys: Sequence[Key]
    phases: tuple[str, ...]
    least_sd: Floats | float = 0.0  # Of each feature, if it borrows.


class _Trial(NamedTuple):
    """What the batches showed when they were scored as if their recipes had so few."""

    roots: dict[tuple[Key, ...], Floats]  # By a chart's features, its correlations' inverse root.
    usual: dict[tuple[str | None, str], Floats]  # By chart, cube roots of T2 over its dimensions.
    totals: dict[tuple[int, int], float]  # By recipe and batch.


class Pool:
    """The recipes of one family, keyed by number. A size is a count of batches."""

    def __init__(self, members: Mapping[int, PoolMember]) -> None:
        self._members, spreads = members, {}
        for number, member in members.items():
            _, variance, count = _moments(member.table, np.arange(len(member.numbers)))
            variance[count < 2] = np.nan
            spreads[number] = Spreads(member.phases, member.keys, variance, len(member.numbers))
        self._pooled = pooled_variances(spreads)
        self._trial = cache(self._try)

    def totals(self, size: int) -> dict[tuple[int, int], float]:
        """The scores to calibrate by, for each recipe and batch that was tried."""
        return self._trial(_size_class(size)).totals

    def scorer(self, number: int, size: int) -> tuple[Scorer, list[Scores]]:
        """A recipe's scorer, and the scores of its batches, each against the others."""
        member, trial = self._members[number], self._trial(_size_class(size))
        count = len(member.numbers)
        mean, variance = self._expected(number, np.arange(count))
        sd, charts = np.maximum(np.sqrt(variance * tuning.BORROWED_MARGIN), member.least_sd), []
        for plan in member.plans:
            root, scale = _root(trial, member, plan), sd[list(plan.columns)]
            for part in parts_of(plan):
                whitener = 1 / scale if root is None else root[part.rows] / scale
                charts.append(part.chart(whitener, *_standard(trial, part)))
        scorer = Scorer(
            mean=mean.tolist(),
            sd=sd.tolist(),
            charts=charts,
            degrees_of_freedom=tuning.DEGREES_OF_FREEDOM,
        )
        means, variances = self._expected(number, _others(np.arange(count), count, count - 1))
        values, shift, precision = member.table
        rows = zip(values, shift + means - mean, precision * variance / variances, strict=True)
        return scorer, [scorer.score(*row) for row in rows]

    def _expected(self, number: int, rows: np.typing.ArrayLike) -> tuple[Floats, Floats]:
        """Each feature's mean and v, from these rows, or from each line of a table of rows."""
        member = self._members[number]
        mean, own_variance, count = _moments(member.table, rows)
        variance = borrowed_variance(own_variance, count, self._pooled[number])
        floors = np.full(mean.shape[-1], 1e-100)
        for plan in member.plans:
            floors[list(plan.columns)] = plan.floor
            if plan.covariance == "pooled":
                block = variance[..., plan.columns]
                variance[..., plan.columns] = (block + block.mean(axis=-1, keepdims=True)) / 2
        return mean, variance + floors**2

    def _try(self, size: int) -> _Trial:
        members, z = self._members, {}
        share = _MOST_ROWS / sum(min(len(m.numbers), _MOST_OF_A_RECIPE) for m in members.values())
        chosen = evenly_spaced(len(members), max(int(share * len(members)), 4))
        tried: dict[int, list[int]] = {}
        for number in (list(members)[i] for i in chosen):
            table, count = members[number].table, len(members[number].numbers)
            rows = tried[number] = evenly_spaced(count, _MOST_OF_A_RECIPE)
            others = _others(np.array(rows), count, min(size, count - 1))
            mean, variance = self._expected(number, others)
            errors = (table.values - table.shift)[rows] - mean
            z[number] = errors * np.sqrt(table.precision[rows] / variance)

        trial = _Trial({}, {}, {})
        samples: dict[tuple[Key, ...], tuple[Plan, list[Floats]]] = {}
        for number, values in z.items():
            for plan in members[number].plans:
                if len(plan.columns) > 1 and plan.covariance != "pooled":
                    key = tuple(members[number].keys[column] for column in plan.columns)
                    samples.setdefault(key, (plan, []))[1].append(values[:, plan.columns])
        for key, (plan, parts) in samples.items():
            x = np.nan_to_num(np.vstack(parts)).clip(-_CLIP, _CLIP)
            x /= np.linalg.norm(x, axis=0) + 1e-150
            correlation = x.T @ x
            np.fill_diagonal(correlation, 1.0)
            shrinkage = min(tuning.BORROWED_SHRINKAGE + len(key) / len(x), 1.0)
            trial.roots[key] = inverse_root(plan, correlation, shrinkage)

        drawn = {
            number: _cube_roots(trial, members[number], standardised)
            for number, standardised in z.items()
        }
        by_chart: dict[tuple[str | None, str], list[Floats]] = {}
        for part, roots in (pair for pairs in drawn.values() for pair in pairs):
            values = roots[np.isfinite(roots)] / np.cbrt(part.dimensions)
            by_chart.setdefault((part.sensor, part.plan.kind), []).append(values)
        trial.usual.update({chart: np.concatenate(roots) for chart, roots in by_chart.items()})
        for number, pairs in drawn.items():
            mean, sd = np.transpose([_standard(trial, part) for part, _ in pairs])
            weights = np.array([part.weight for part, _ in pairs])
            standardised = (np.transpose([roots for _, roots in pairs]) - mean) / sd
            neg_log_p = neg_log_p_of(standardised, tuning.DEGREES_OF_FREEDOM)
            totals = soft_maximum(neg_log_p, weights / weights.sum()).tolist()
            names = [(number, members[number].numbers[row]) for row in tried[number]]
            trial.totals.update(zip(names, totals, strict=True))
        return trial


def _size_class(size: int) -> int:
    return max(
        step for step in tuning.BORROWING_SIZES if step <= max(size, tuning.BORROWING_SIZES[0])
    )


def _others(rows: np.typing.NDArray[np.int64], count: int, size: int) -> np.typing.ArrayLike:
    """For each batch, `size` successive others from far off in the history, to learn from."""
    return (rows[:, None] + (count - size + 1) // 2 + np.arange(size)) % count


def _moments(table: FeatureTable, rows: np.typing.ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The weighted mean and variance of the errors in these rows, and how many are known."""
    errors = (table.values - table.shift)[np.asarray(rows)].clip(-1e50, 1e50)
    weights = np.isfinite(errors) * table.precision[np.asarray(rows)]
    errors, count = np.nan_to_num(errors), np.isfinite(errors).sum(axis=-2) * 1.0
    mean = (weights * errors).sum(axis=-2) / weights.sum(axis=-2).clip(1e-300)
    squares = (weights * (errors - mean[..., None, :]) ** 2).sum(axis=-2)
    return mean, squares / (count - 1).clip(1), count


def _root(trial: _Trial, member: PoolMember, plan: Plan) -> Floats | None:
    """The whitener of a chart's standardised features, or None if they are taken as independent."""
    root = trial.roots.get(tuple(member.keys[column] for column in plan.columns))
    if root is None and plan.members:
        return inverse_root(plan, np.eye(len(plan.columns)), 0.0)
    return root


def _cube_roots(trial: _Trial, member: PoolMember, z: Floats) -> list[tuple[Part, Floats]]:
    """Of T2, for each chart and each row of standardised features."""
    found = []
    for plan in member.plans:
        columns = np.nan_to_num(z[:, plan.columns]) if plan.lenient else z[:, plan.columns]
        root = _root(trial, member, plan)
        white = columns if root is None else columns @ root.T
        found += [(part, np.cbrt(part.t2(white))) for part in parts_of(plan)]
    return found


def _standard(trial: _Trial, part: Part) -> tuple[float, float]:
    """The mean and standard deviation of the cube root of a chart's T2.

    Neither may be lower than for chi-squared. With nothing to go by, its features move as one.
    """
    d, known = part.dimensions, trial.usual.get((part.sensor, part.plan.kind), np.empty(0))
    if known.size < tuning.FEWEST_BATCHES:
        return ROOT_CHI2 * d ** (1 / 3), least_variation(1) * ROOT_CHI2 * d ** (1 / 3)
    mean = max(float(known.mean()), 1 - 2 / (9 * d))
    return mean * d ** (1 / 3), max(float(known.std()), least_variation(d) * mean) * d ** (1 / 3)
