"""Profiles over a batch's positions: reading them, and learning them from good batches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.batch import Floats
from monitor.compiling import compiled
from monitor.method.bands import bin_means

Placed = tuple[Floats, Floats]  # One batch's (positions, values).

_CLEAR_COURSE = 3  # Times the variance that a mean of these batches would show with no course.
_NEAR_AN_EDGE = 2  # Points. A reading further from an edge than this says nothing of it.
_ABSURD = 1e15  # Times the course, which is then lost in rounding.
_INTERPOLATED = 0.01  # The weight of a value between readings, which may straddle a step.


@dataclass(frozen=True)
class Profile:
    """Values at even steps from position 0 to 1."""

    of_all: Floats
    without: Floats  # A row for each batch, learned from the others.


@compiled
def along(profile: Floats, positions: Floats) -> Floats:
    """The profile's value at each position."""
    values, last = np.empty(positions.size), profile.size - 1
    for i in range(positions.size):
        at = positions[i] * last
        before = max(min(int(at), last - 1), 0)
        after = min(before + 1, last)
        values[i] = profile[before] + (at - before) * (profile[after] - profile[before])
    return values


@compiled
def deviations(positions: Floats, values: Floats, course: Floats) -> tuple[Floats, float]:
    """Each reading less the course at its position, and their mean.

    An absurd reading stands for the mean, since its opposite would cancel it and all the rest.
    """
    off, total, count = values - along(course, positions), 0.0, 0
    absurd = _ABSURD * max(np.abs(course).max(), 1.0)
    for deviation in off:
        if abs(deviation) > absurd:
            return off, math.copysign(absurd, deviation)
        if np.isfinite(deviation):
            total, count = total + deviation, count + 1
    return off, total / count if count else np.nan


def sharpened(positions: Floats, edges: Sequence[float], points: int) -> Floats:
    """Move the readings on either side of each edge to the course's point on their own side.

    A sensor may step where a phase starts, and a course read between those points blurs the step.
    """
    positions, last = positions.copy(), points - 1
    for edge in edges:
        after, first = math.ceil(edge * last), int(positions.searchsorted(edge))
        if first and positions[first - 1] > (after - 1 - _NEAR_AN_EDGE) / last:
            positions[first - 1] = edge
        positions[:first] = np.minimum(positions[:first], (after - 1) / last)
        positions[first:] = np.maximum(positions[first:], after / last)
    return positions


def learn_course(batches: Sequence[Placed], points: int, *, warped: bool) -> Profile:
    """The mean trajectory, or just the mean if the batches share no course."""
    grid, table, weights = np.linspace(0, 1, points), [], np.ones((len(batches), points))
    for row, (positions, values) in enumerate(batches):
        positions, values = positions[np.isfinite(values)], values[np.isfinite(values)]
        own = np.interp(grid, positions, values)
        if warped or values.size > 2 * points:
            means = _point_means(positions, values, points)
            own = np.where(np.isnan(means), own, means)
            weights[row, np.isnan(means) & warped] = _INTERPOLATED
        table.append(own)
    rows = np.array(table)
    levels = rows.mean(axis=1, keepdims=True)
    error = (rows - levels).var(axis=0).mean() / len(rows)
    if not rows.mean(axis=0).var() > _CLEAR_COURSE * error:
        rows, weights = levels, np.ones_like(levels)
    course, weight = np.average(rows, axis=0, weights=weights, returned=True)
    return Profile(course, course + (course - rows) * weights / (weight - weights))


def learn_spread(batches: Sequence[Placed], points: int, quietest: float) -> Profile:
    """The root mean square about each point and its neighbours.

    It is never below its own `quietest` quantile, as a quiet point may be quiet by chance.
    """
    own = np.array([_point_means(positions, values**2, points) for positions, values in batches])
    squares, counts = _with_neighbours(np.nan_to_num(own)), _with_neighbours(np.isfinite(own) * 1.0)
    overall = max(squares.sum() / max(counts.sum(), 1), 1e-300)  # It counts as one more batch.
    total, count = squares.sum(axis=0), counts.sum(axis=0)
    variance = (total + overall) / (count + 1)
    without = ((total - squares).clip(0) + overall) / (count - counts + 1)
    least = np.quantile(variance, quietest)
    return Profile(np.sqrt(variance.clip(least)), np.sqrt(without.clip(least)))


def evenly_spaced(count: int, most: int) -> list[int]:
    """Up to `most` of the numbers below `count`, for learning from a sample of many batches."""
    return list(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist())


def _point_means(positions: Floats, values: Floats, points: int) -> Floats:
    """The mean of the values nearest to each point, or NaN."""
    return bin_means((positions * (points - 1) + 0.5) / points, values, points, np.nan)


def _with_neighbours(table: Floats) -> Floats:
    padded = np.pad(table, [(0, 0), (1, 1)])
    return np.asarray(padded[:, :-2] + table + padded[:, 2:])
