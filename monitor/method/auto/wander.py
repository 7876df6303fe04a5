"""Learning from a history which charts wander or differ between units, how fast and how far."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import ndimage, sparse, special
from scipy.sparse.linalg import spsolve

from monitor.core.batch import Batch, Floats, Mask
from monitor.method.auto import tuning
from monitor.method.auto.baseline import (
    Followed,
    UnitStart,
    Wander,
    batches_between,
    correct,
    group_maximum,
    predict_variance,
)
from monitor.method.auto.features import KINDS, Layout
from monitor.method.auto.scoring import FeatureTable, Plan

Rows = NDArray[np.int64]
_DIFFUSE = 1e6  # The variance for a unit of which nothing is known.


class Candidate(NamedTuple):
    """A chart's own features, and the least standard deviation of each."""

    columns: list[int]
    floor: list[float]
    is_level: bool


class _Run(NamedTuple):
    """The filter's prediction and its error's variance for each batch, and each unit's end."""

    shift: Floats
    variance: Floats
    ends: dict[str, tuple[Floats, Floats]]


class Wandering(NamedTuple):
    """A model, a table set against each batch's baseline, and the followed features' centres."""

    wander: Wander
    table: FeatureTable
    centres: Floats


def learn_wander(
    batches: Sequence[Batch],
    table: FeatureTable,
    candidates: Sequence[Candidate],
    spacing: float | None,
) -> Wandering:
    """The batches are in the order that they were made."""
    units, values = [batch.unit for batch in batches], table.values
    centres = np.full(values.shape[1], np.nan)
    gains = _choose_gains(values, units, candidates) if candidates else {}
    if not gains:
        nothing = UnitStart(shift=[], variance=[], start=None)
        return Wandering(Wander(units=dict.fromkeys(units, nothing)), table, centres)
    groups = _find_groups(values, units, candidates)
    by_group = {groups[i]: max(gains[j] for j in gains if groups[j] == groups[i]) for i in gains}
    chosen = [i for i, group in enumerate(groups) if group in by_group]
    sizes = [len(candidates[i].columns) for i in chosen]
    columns = np.hstack([candidates[i].columns for i in chosen])
    floor = np.hstack([candidates[i].floor for i in chosen])
    group = np.repeat([groups[i] for i in chosen], sizes)
    gain = np.array([by_group[name] for name in group])

    x = _without_isolated(values[:, columns], units, floor)
    centres[columns] = np.nan_to_num(np.nanmean(x, axis=0))
    x -= centres[columns]
    plain = _filter(x, units, gain)
    is_settled = (plain.variance < _DIFFUSE) & np.isfinite(x)
    squares = np.where(is_settled, (x - plain.shift) ** 2 / plain.variance, 0.0)
    one_step = squares.sum(axis=0) / is_settled.sum(axis=0).clip(1) + floor**2
    within = np.nanmean(
        np.vstack([_centred(of_unit) for of_unit in _by_unit(x, units)]) ** 2, axis=0
    )
    # The difference of two independent batches has twice the history's variance.
    cap = group_maximum(np.fmax(2 * within / one_step, 1.0), group)
    new_unit = group_maximum(np.fmax(2 * np.nanmean(x**2, axis=0) / one_step, 1.0), group)

    run = _filter(x, units, gain, _gaps(batches, spacing), cap, new_unit)
    usual_jump = 1 + tuning.JUMP_DEVIATIONS * np.sqrt(gain)
    followed = [
        Followed(
            columns=columns[first : first + size].tolist(),
            history_sd=np.sqrt(np.nan_to_num(within[first : first + size])).tolist(),
            group=group[first],
            gain=gain[first],
            variance_cap=cap[first],
            new_unit_variance=new_unit[first],
            usual_jump=usual_jump[first],
        )
        for first, size in zip(np.cumsum([0, *sizes]), sizes, strict=False)
    ]
    latest = {batch.unit: batch.start if spacing else None for batch in batches}
    starts = {
        unit: UnitStart(shift=shift.tolist(), variance=variance.tolist(), start=latest[unit])
        for unit, (shift, variance) in run.ends.items()
    }
    shift, precision = table.shift.copy(), table.precision.copy()
    shift[:, columns], precision[:, columns] = run.shift, precision[:, columns] / run.variance
    wander = Wander(followed=followed, units=starts, spacing=spacing)
    return Wandering(wander, FeatureTable(values, shift, precision), centres)


class Recipe(NamedTuple):
    """One recipe's part of a history. `numbers` are its batches' places in that."""

    numbers: Sequence[int]
    table: FeatureTable
    kept: Sequence[int]  # The rows that are not outliers.
    layout: Layout
    candidates: Sequence[Candidate]


def learn_shared_wander(history: Sequence[Batch], recipes: Sequence[Recipe]) -> list[Wandering]:
    """For each recipe. Levels, noises and durations follow one baseline for each unit, whatever it
    makes. Shapes and dynamics do not correspond between recipes, so each has its own."""
    numbers = sorted(number for recipe in recipes for number in recipe.numbers)
    batches, rows = (
        [history[i] for i in numbers],
        [np.searchsorted(numbers, r.numbers) for r in recipes],
    )
    floors, counts = dict[str, list[float]](), Counter[str]()
    for recipe in recipes:
        floor = {j: f for c in recipe.candidates for j, f in zip(c.columns, c.floor, strict=True)}
        for name, column in recipe.layout.shared.items():
            if column in floor:
                floors.setdefault(name, []).append(floor[column])
                counts[name] += len(recipe.numbers)
    least = max(tuning.FEWEST_BATCHES, len(batches) / 10)
    names = [name for name in floors if counts[name] >= least]
    candidates = [
        Candidate([j], [float(np.median(floors[name]))], name.startswith("level"))
        for j, name in enumerate(names)
    ]
    x, is_kept = np.full((len(batches), len(names)), np.nan), np.zeros(len(batches), bool)
    of_row, columns = np.zeros(len(batches), np.int64), []
    for number, (recipe, recipe_rows) in enumerate(zip(recipes, rows, strict=True)):
        shared, charted = recipe.layout.shared, {j for c in recipe.candidates for j in c.columns}
        columns.append({j: shared[n] for j, n in enumerate(names) if shared.get(n) in charted})
        for j, column in columns[-1].items():
            x[recipe_rows, j] = recipe.table.values[:, column]
        of_row[recipe_rows], is_kept[recipe_rows[list(recipe.kept)]] = number, True
    units, spacing, gains = [b.unit for b in batches], spacing_of(batches), np.zeros(len(names))
    for _ in range(2):  # The recipes' means depend on the gains, and the gains on the means.
        centred = x.copy()
        for j, gain in enumerate(gains):
            known = np.where(is_kept, x[:, j], np.nan)
            centred[:, j] -= recipe_means(known, of_row, units, gain)[of_row]
        joint = learn_wander(batches, FeatureTable.of(centred), candidates, spacing)
        gains[joint.wander.columns] = [chart.gain for chart in joint.wander.followed]
    return [
        _joined(joint, own_rows, own_columns, recipe, [history[i] for i in recipe.numbers], spacing)
        for recipe, own_rows, own_columns in zip(recipes, rows, columns, strict=True)
    ]


def recipe_means(x: Floats, recipes: Rows, units: Sequence[str], gain: float) -> Floats:
    """Each recipe's mean m, told apart from the baseline b of the unit at the time.

    It minimises  sum of (x - m - b)^2 / (1 - g)  +  sum of (b - the unit's b before)^2 / g^2,
    which is the local level model's smoother with a regressor for each recipe.
    """
    count, known, gain = x.size, np.flatnonzero(np.isfinite(x)), min(max(gain, 1e-3), 0.9)
    by_unit = np.argsort(units, kind="stable")
    follows = np.array(units)[by_unit[1:]] == np.array(units)[by_unit[:-1]]
    identity = sparse.eye_array(count + recipes.max() + 1, format="csr")
    observed = identity[known] + identity[count + recipes[known]]
    steps = identity[by_unit[1:][follows]] - identity[by_unit[:-1][follows]]
    # What only one recipe and one unit have in common is taken to be the recipe's.
    ridge = sparse.diags_array(np.where(np.arange(identity.shape[0]) < count, 1e-4, 1e-9))
    normal = observed.T @ observed + (1 - gain) / gain**2 * steps.T @ steps + ridge
    return np.asarray(spsolve(normal.tocsc(), observed.T @ x[known])[count:])


def _joined(
    joint: Wandering, rows: Rows, columns: Mapping[int, int], recipe: Recipe,
    batches: Sequence[Batch], spacing: float | None,
) -> Wandering:  # fmt: skip
    """The units' baselines in a recipe's own `columns`, after what it learns for the others."""
    taken, others = set(columns.values()), []
    for c in recipe.candidates if len(batches) >= tuning.ENOUGH_OF_A_RECIPE else ():
        if left := {j: f for j, f in zip(c.columns, c.floor, strict=True) if j not in taken}:
            others.append(Candidate(list(left), list(left.values()), c.is_level))
    own_wander, table, centres = learn_wander(batches, recipe.table, others, spacing)
    shift, precision = table.shift.copy(), table.precision.copy()
    followed, places, kept = list(own_wander.followed), [], list(recipe.kept)
    for place, chart in enumerate(joint.wander.followed):
        if (column := columns.get(j := chart.columns[0])) is not None:
            shift[:, column] = joint.table.shift[rows, j]
            precision[:, column] *= joint.table.precision[rows, j]
            errors = np.ma.masked_invalid((table.values - shift)[kept, column])
            centres[column] = np.ma.average(errors, weights=precision[kept, column])
            moved = {"columns": [column], "group": len(others) + chart.group}
            followed.append(chart.model_copy(update=moved))
            places.append(place)
    sizes = [len(chart.columns) for chart in own_wander.followed]
    gain, cap, unknown = (
        np.repeat([getattr(chart, field) for chart in own_wander.followed], sizes)
        for field in ("gain", "variance_cap", "new_unit_variance")
    )
    starts = {}
    for unit, end in joint.wander.units.items():
        start = own_wander.units.get(unit) or UnitStart(
            shift=[0.0] * sum(sizes), variance=unknown.tolist(), start=None
        )
        gap = batches_between(start.start, end.start, spacing)
        starts[unit] = UnitStart(
            shift=start.shift + [end.shift[place] for place in places],
            variance=predict_variance(np.array(start.variance), gain, cap, gap).tolist()
            + [end.variance[place] for place in places],
            start=start.start if end.start is None else end.start,
        )
    wander = Wander(followed=followed, units=starts, spacing=spacing)
    return Wandering(wander, FeatureTable(table.values, shift, precision), centres)


def candidates_in(layout: Layout, plans: Sequence[Plan]) -> list[Candidate]:
    blocks: dict[tuple[str | None, str], Candidate] = {}
    for plan in plans:
        for column, floor in zip(plan.columns, plan.floor, strict=True):
            sensor, kind, _ = layout.features[column]
            if kind == plan.kind and KINDS[kind].wanders:
                candidate = blocks.setdefault((sensor, kind), Candidate([], [], kind == "level"))
                candidate.columns.append(column)
                candidate.floor.append(floor)
    return list(blocks.values())


def _filter(
    x: Floats, units: Sequence[str], gain: Floats,
    gaps: Sequence[float] = (), cap: Floats | float = 0.0,
    first_variance: Floats | float = _DIFFUSE,
) -> _Run:  # fmt: skip
    zeros = np.zeros(np.broadcast_shapes(x.shape[1:], gain.shape))
    first, caps = (zeros, zeros + first_variance), zeros + cap
    shifts, variances, ends = [], [], dict[str, tuple[Floats, Floats]]()
    for row, unit in enumerate(units):
        shift, variance = ends.get(unit, first)
        variance = predict_variance(variance, gain, caps, gaps[row] if gaps else 1.0)
        shifts.append(shift)
        variances.append(variance + 1 - gain)
        ends[unit] = correct(shift, variance, 1 - gain, x[row] - shift)
    return _Run(np.array(shifts), np.array(variances), ends)


def _choose_gains(
    values: Floats, units: list[str], candidates: Sequence[Candidate]
) -> dict[int, float]:
    """By candidate, its gain, if a likelihood ratio test finds that following it predicts better.

    Normal scores stand in for the values, so that a bad batch neither makes nor hides a finding.
    """
    scores = [_normal_scores(values[:, c.columns], c.floor) for c in candidates]
    x, gains = np.hstack(scores)[:, None], np.array([0.0, *tuning.GAINS])
    by_unit, pooled = _filter(x, units, gains[:, None]), _filter(x, [""] * len(x), np.zeros((1, 1)))
    counted = (by_unit.variance[:, :1] < _DIFFUSE) & np.isfinite(x)
    deviance = np.vstack([_deviance(x, run, counted) for run in (pooled, by_unit)])
    parts = np.split(deviance, np.cumsum([score.shape[1] for score in scores])[:-1], axis=1)
    shares = np.array([_independent_share(score) for score in scores])
    as_one, apart, *wandering = np.array([part.sum(axis=1) for part in parts]).T * shares
    units_differ = _is_significant(as_one - apart)
    # The likelihood sees a slow walk best, and autocorrelation a wander that keeps turning back.
    autocorrelated = shares * [_autocorrelation_test(score, units) for score in scores]
    wanders = _is_significant(np.maximum(apart - np.min(wandering, axis=0), autocorrelated))
    best = np.where(wanders, gains[1:][np.argmin(wandering, axis=0)], 0.0)
    return {int(i): float(best[i]) for i in np.flatnonzero(wanders | units_differ)}


def _is_significant(ratios: Floats) -> Mask:
    """One-sided, with Bonferroni's bound. Once one chart passes that, each is tested by itself."""
    strict, lenient = special.chdtri(1, 2 * tuning.FALSE_WANDER / np.array([ratios.size, 1]))
    return np.asarray(ratios > (lenient if ratios.max() > strict else strict))


def _deviance(x: Floats, run: _Run, counted: Mask) -> Floats:
    """Minus twice the log likelihood, by gain and feature, with the errors' scale fitted."""
    count = counted.sum(axis=0)
    squares = np.where(counted, (x - run.shift) ** 2 / run.variance, 0.0).sum(axis=0)
    log_variances = np.where(counted, np.log(run.variance), 0.0).sum(axis=0)
    return np.asarray(log_variances + count * np.log(squares / count.clip(1) + 1e-6))


def _autocorrelation_test(scores: Floats, units: list[str]) -> float:
    """n r^2 for a positive correlation r of a unit's successive batches, over all the features."""
    runs = [np.nan_to_num(_centred(of_unit)) for of_unit in _by_unit(scores, units)]
    products = np.sum([(x[1:] * x[:-1]).sum(axis=0) for x in runs], axis=0)
    squares = np.sum([(x * x).sum(axis=0) for x in runs], axis=0)
    correlations = products[squares > 0] / squares[squares > 0]
    total = max(float(correlations.sum()), 0.0)
    return (len(scores) - len(runs)) * total**2 / max(int(correlations.size), 1)


def _independent_share(scores: Floats) -> float:
    """The share of a chart's features that count as separate evidence (Satterthwaite)."""
    x = np.nan_to_num(scores)
    products = x.T @ x
    total, squares = np.trace(products), np.sum(products**2)
    return float(total**2 / squares / np.count_nonzero(products.diagonal())) if total else 0.0


def _normal_scores(x: Floats, floor: Sequence[float]) -> Floats:
    """A feature that varies by less than its floor has none."""
    count = np.isfinite(x).sum(axis=0)
    ranks = scipy.stats.rankdata(np.where(np.isnan(x), np.inf, x), axis=0)
    varies = np.nansum(_centred(x) ** 2, axis=0) > count * np.square(floor)
    return np.where(varies & np.isfinite(x), special.ndtri(ranks / (count + 1)), np.nan)


def _find_groups(values: Floats, units: list[str], candidates: Sequence[Candidate]) -> list[int]:
    """A number for each candidate, which levels that change in step have in common.

    They are charted against one another, so their baselines must move alike or they would part.
    """
    firsts = values[:, [chart.columns[0] for chart in candidates]]
    changes = np.vstack([np.diff(of_unit, axis=0) for of_unit in _by_unit(firsts, units)])
    scores = np.nan_to_num(_normal_scores(changes, [chart.floor[0] for chart in candidates]))
    scores *= [chart.is_level for chart in candidates]
    scores /= np.sqrt((scores**2).sum(axis=0)) + 1e-150
    is_in_step = abs(scores.T @ scores) > tuning.IN_STEP
    return list(sparse.csgraph.connected_components(is_in_step)[1].tolist())


def _without_isolated(x: Floats, units: list[str], floor: Floats) -> Floats:
    """NaN for values far from the median of five in a row, as a Hampel filter finds them.

    In the plant an alarm would keep such a batch from moving the baseline.
    """
    filled = np.where(np.isnan(x), np.nan_to_num(np.nanmedian(x, axis=0)), x)
    medians, changes = np.empty_like(x), []
    for rows in (np.array(units) == unit for unit in dict.fromkeys(units)):
        medians[rows] = ndimage.median_filter(filled[rows], (5, 1), mode="mirror")
        changes.append(np.abs(np.diff(filled[rows], axis=0)))
    usual = np.maximum(np.quantile(np.vstack(changes), 0.8, axis=0), floor)
    return np.where(np.abs(x - medians) > tuning.ISOLATED * usual, np.nan, x)


def _by_unit(x: Floats, units: list[str]) -> list[Floats]:
    of_row = np.array(units)
    return [x[of_row == unit] for unit in dict.fromkeys(units)]


def _centred(x: Floats) -> Floats:
    return np.asarray(x - np.nansum(x, axis=0) / np.isfinite(x).sum(axis=0).clip(1))


def spacing_of(batches: Sequence[Batch]) -> float | None:
    """None if the batches have no clock, or each has one of its own."""
    latest, steps = dict[str, float](), []
    for batch in batches:
        steps += [batch.span[0] - latest[batch.unit]] if batch.unit in latest else []
        latest[batch.unit] = batch.span[0]
    usual = float(np.median(steps or [0.0]))
    if batches[0].ordinal or usual <= np.median([batch.duration for batch in batches]) / 2:
        return None
    return 1.5 * usual  # A margin, so that uneven starts do not count as a pause.


def _gaps(batches: Sequence[Batch], spacing: float | None) -> list[float]:
    latest, gaps = dict[str, float | None](), []
    for batch in batches:
        gaps.append(batches_between(latest.get(batch.unit), batch.start, spacing))
        latest[batch.unit] = batch.start
    return gaps
