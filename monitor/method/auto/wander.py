"""Learning from a history which charts wander or differ between units, how fast and how far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy import ndimage, sparse, special

from monitor.batch import Batch, Floats, Mask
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
from monitor.method.auto.scoring import Plan, Table

_DIFFUSE = 1e6  # The variance for a unit of which nothing is known.


class _Candidate(NamedTuple):
    """A chart's own features, and the least standard deviation of each."""

    columns: list[int]
    floor: list[float]
    is_level: bool


class _Run(NamedTuple):
    """The filter's prediction and its error's variance for each batch, and each unit's end."""

    shift: Floats
    variance: Floats
    ends: dict[str, tuple[Floats, Floats]]


def learn_wander(
    batches: Sequence[Batch], table: Table, layout: Layout, plans: Sequence[Plan]
) -> tuple[Wander, Table, Floats]:
    """The model, the table set against each batch's baseline, and the followed features' centres.

    The batches are in the order that they were made. With no `plans`, nothing is followed.
    """
    units, values = [batch.unit for batch in batches], table.values
    candidates, centres = _candidates(layout, plans), np.full(values.shape[1], np.nan)
    gains = _choose_gains(values, units, candidates) if candidates else {}
    if not gains:
        nothing = UnitStart(shift=[], variance=[], start=None)
        return Wander(units=dict.fromkeys(units, nothing)), table, centres
    groups = _find_groups(values, units, candidates)
    by_group = {groups[i]: max(gains[j] for j in gains if groups[j] == groups[i]) for i in gains}
    chosen = [i for i, group in enumerate(groups) if group in by_group]
    sizes = [len(candidates[i].columns) for i in chosen]
    columns = np.hstack([candidates[i].columns for i in chosen])
    floor = np.hstack([candidates[i].floor for i in chosen])
    group = np.repeat([groups[i] for i in chosen], sizes)
    gain = np.array([by_group[own] for own in group])

    x = _without_isolated(values[:, columns], units, floor)
    centres[columns] = np.nan_to_num(np.nanmean(x, axis=0))
    x -= centres[columns]
    plain = _filter(x, units, gain)
    is_settled = (plain.variance < _DIFFUSE) & np.isfinite(x)
    squares = np.where(is_settled, (x - plain.shift) ** 2 / plain.variance, 0.0)
    one_step = squares.sum(axis=0) / is_settled.sum(axis=0).clip(1) + floor**2
    within = np.nanmean(np.vstack([_centred(own) for own in _by_unit(x, units)]) ** 2, axis=0)
    # Two draws from all that was seen differ by twice its variance.
    cap = group_maximum(np.fmax(2 * within / one_step, 1.0), group)
    new_unit = group_maximum(np.fmax(2 * np.nanmean(x**2, axis=0) / one_step, 1.0), group)

    spacing = _spacing(batches)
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
    return wander, Table(values, shift, precision), centres


def _candidates(layout: Layout, plans: Sequence[Plan]) -> list[_Candidate]:
    blocks: dict[tuple[str | None, str], _Candidate] = {}
    for plan in plans:
        for column, floor in zip(plan.columns, plan.floor, strict=True):
            sensor, kind, _ = layout.features[column]
            if kind == plan.kind and KINDS[kind].wanders:
                own = blocks.setdefault((sensor, kind), _Candidate([], [], kind == "level"))
                own.columns.append(column)
                own.floor.append(floor)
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
    values: Floats, units: list[str], candidates: Sequence[_Candidate]
) -> dict[int, float]:
    """By candidate, its gain, if a likelihood ratio test finds that following it predicts better.

    Normal scores stand in for the values, so that a bad batch neither makes nor hides a finding.
    """
    scores = [_normal_scores(values[:, c.columns], c.floor) for c in candidates]
    x, gains = np.hstack(scores)[:, None], np.array([0.0, *tuning.GAINS])
    by_unit, pooled = _filter(x, units, gains[:, None]), _filter(x, [""] * len(x), np.zeros((1, 1)))
    counted = (by_unit.variance[:, :1] < _DIFFUSE) & np.isfinite(x)
    deviance = np.vstack([_deviance(x, run, counted) for run in (pooled, by_unit)])
    parts = np.split(deviance, np.cumsum([own.shape[1] for own in scores])[:-1], axis=1)
    shares = np.array([_independent_share(own) for own in scores])
    as_one, apart, *wandering = np.array([part.sum(axis=1) for part in parts]).T * shares
    units_differ = _is_significant(as_one - apart)
    # The likelihood sees a slow walk best, and autocorrelation a wander that keeps turning back.
    autocorrelated = shares * [_autocorrelation_test(own, units) for own in scores]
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
    runs = [np.nan_to_num(_centred(own)) for own in _by_unit(scores, units)]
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


def _find_groups(values: Floats, units: list[str], candidates: Sequence[_Candidate]) -> list[int]:
    """A number for each candidate, which levels that change in step have in common.

    They are charted against one another, so their baselines must move alike or they would part.
    """
    firsts = values[:, [chart.columns[0] for chart in candidates]]
    changes = np.vstack([np.diff(own, axis=0) for own in _by_unit(firsts, units)])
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


def _spacing(batches: Sequence[Batch]) -> float | None:
    """None if the batches have no clock, or each has one of its own."""
    latest, steps = dict[str, float](), []
    for batch in batches:
        steps += [batch.span[0] - latest[batch.unit]] if batch.unit in latest else []
        latest[batch.unit] = batch.span[0]
    usual = float(np.median(steps))
    if batches[0].ordinal or usual <= np.median([batch.duration for batch in batches]) / 2:
        return None
    return 1.5 * usual  # Batches come unevenly, and that is no pause.


def _gaps(batches: Sequence[Batch], spacing: float | None) -> list[float]:
    latest, gaps = dict[str, float | None](), []
    for batch in batches:
        gaps.append(batches_between(latest.get(batch.unit), batch.start, spacing))
        latest[batch.unit] = batch.start
    return gaps
