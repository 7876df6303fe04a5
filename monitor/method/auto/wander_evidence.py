"""Which charts wander in a history, or differ between its units, and the gain to follow each by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse, special

from monitor.batch import Floats, Mask
from monitor.method.auto.wander import UNKNOWN, Track, follow

_GAINS = np.array([0.0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0])
# The chance that a steady plant is taken to wander. Once one chart does, others are likely to,
# and each of them is tested at this level by itself.
_FALSE_FINDINGS = 0.02
_IN_STEP = 0.7  # The correlation of their changes from which two levels form a team.


@dataclass(frozen=True)
class Candidate:
    """A chart's own features, and the least standard deviation of each."""

    columns: list[int]
    floor: list[float]
    joint: bool  # Whether its one feature is charted against the other joint ones.


def find_teams(values: Floats, units: list[str], candidates: Sequence[Candidate]) -> list[int]:
    """A number for each candidate, which levels that change in step have in common.

    They are charted against one another, so their baselines must move alike or they would part.
    """
    own, of_unit = values[:, [chart.columns[0] for chart in candidates]], np.array(units)
    changes = np.vstack([np.diff(own[of_unit == unit], axis=0) for unit in np.unique(of_unit)])
    scores = np.nan_to_num(_normal_scores(changes, [chart.floor[0] for chart in candidates]))
    scores *= [chart.joint for chart in candidates]
    scores /= np.sqrt((scores**2).sum(axis=0)) + 1e-150
    return list(sparse.csgraph.connected_components(abs(scores.T @ scores) > _IN_STEP)[1].tolist())


def choose_gains(
    values: Floats, units: list[str], candidates: Sequence[Candidate]
) -> dict[int, float]:
    """By candidate, its gain, if following it foretells the next batch clearly better.

    Normal scores stand in for the values, so that a bad batch neither makes nor hides a finding.
    """
    scores = [_normal_scores(values[:, c.columns], c.floor) for c in candidates]
    x = np.hstack(scores)
    by_unit = follow(x[:, None], units, _GAINS[:, None])
    pooled = follow(x[:, None], [""] * len(units), np.zeros((1, 1)))
    counted = (by_unit.variance[:, :1] < UNKNOWN) & np.isfinite(x[:, None])
    misfit = np.vstack([_misfit(x[:, None], run, counted) for run in (pooled, by_unit)])
    parts = np.split(misfit, np.cumsum([own.shape[1] for own in scores])[:-1], axis=1)
    misfits = np.array(
        [part.sum(axis=1) * _independence(own) for part, own in zip(parts, scores, strict=True)]
    )
    units_differ = _clear(misfits[:, 0] - misfits[:, 1])
    # The likelihood sees a slow walk best; likeness, a wander that keeps turning back.
    likeness = [_likeness(own, np.array(units)) for own in scores]
    wanders = _clear(np.maximum(misfits[:, 1] - misfits[:, 2:].min(axis=1), likeness))
    best = np.where(wanders, _GAINS[1:][misfits[:, 2:].argmin(axis=1)], 0.0)
    return {int(i): float(best[i]) for i in np.flatnonzero(wanders | units_differ)}


def _clear(ratios: Floats) -> Mask:
    """Which likelihood ratios are beyond chance. At most half of them are above 0 by chance."""
    strict, lenient = special.chdtri(1, 2 * _FALSE_FINDINGS / np.array([ratios.size, 1]))
    return np.asarray(ratios > (lenient if ratios.max() > strict else strict))


def _misfit(x: Floats, run: Track, counted: Mask) -> Floats:
    """Minus twice the log likelihood, by gain and feature, with the errors' scale fitted."""
    count = counted.sum(axis=0)
    squares = np.where(counted, (x - run.shift) ** 2 / run.variance, 0.0).sum(axis=0)
    widening = np.where(counted, np.log(run.variance), 0.0).sum(axis=0)
    return np.asarray(widening + count * np.log(squares / count.clip(1) + 1e-6))


def _likeness(scores: Floats, units: Floats) -> float:
    """How alike a unit's successive batches are, on the scale of a likelihood ratio."""
    products, squares, pairs = np.zeros(scores.shape[1]), np.zeros(scores.shape[1]), 0
    for unit in np.unique(units):
        own = np.ma.masked_invalid(scores[units == unit])
        x = (own - own.mean(axis=0)).filled(0.0)
        products += (x[1:] * x[:-1]).sum(axis=0)
        squares += (x * x).sum(axis=0)
        pairs += len(x) - 1
    correlations = products[squares > 0] / squares[squares > 0]
    total = max(float(correlations.sum()), 0.0)
    return pairs * total**2 * _independence(scores) / max(correlations.size, 1)


def _normal_scores(x: Floats, floor: Sequence[float]) -> Floats:
    """A feature that varies by less than its floor has none."""
    ranks = scipy.stats.rankdata(x, axis=0, nan_policy="omit")
    scores = special.ndtri(ranks / (np.isfinite(x).sum(axis=0) + 1))
    return np.where(np.ma.masked_invalid(x).std(axis=0).filled(0.0) > floor, scores, np.nan)


def _independence(scores: Floats) -> float:
    """The share of a chart's features that count as separate evidence."""
    x = np.nan_to_num(scores)
    products = x.T @ x
    total, squares = np.trace(products), np.sum(products**2)
    return float(total**2 / squares / np.count_nonzero(products.diagonal())) if total else 0.0
