"""The cheapest path of a batch's readings along a template, by dynamic programming.

A path gives each instant of the batch a cell of the template, and never goes back. It is found
on every 4th (or 16th, or 64th) instant and cell first, and then refined in a narrow band about
that, so its cost grows only linearly with the batch's length.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from monitor.batch import Floats
from monitor.compiling import compiled

Cells = NDArray[np.int64]

_MOST_UNBANDED = 100  # Instants; up to this many are tried against every cell.
_THINNING = 4
_BAND = 16  # Cells either side of the coarser path, which is four of its own cells.
FASTEST = 4.0  # Times the steady pace.
# Misfits are priced as by Student's t, so that a fault costs little and is not warped away.
_FREEDOM = 3.0
_WORST_MISFIT = 1e4  # Beyond this many squared spreads, all misfits are alike.
_FACTORS = 64  # So many of the worst misfits can be multiplied with no overflow.
PACE_PRICE = 2.0  # For standing still at one instant, or doubling the pace, in log likelihood.
_LEAST_OFFSET = 2.0  # Spreads. A smaller one bends the path no more than noise does.
_OFFSET_PRICE = 0.5  # For each sensor and instant, so that slow noise does not buy one.
_OFFSET_ROUNDS = 2  # An offset is first measured at a steady pace, and then along its own path.


@dataclass(frozen=True)
class Route:
    """For each instant, its cell at a steady pace, and the first and last cells it may take."""

    steady: Floats
    first: Floats
    last: Floats


def cheapest_path(readings: Floats, template: Floats, route: Route) -> Floats:
    """`readings` has a row an instant and `template` a row a cell, both in units of spread.

    On a ramp, a sensor that reads high looks like a batch that is early. So where sensors seem
    to be off by a constant, the path is also sought without it.
    """
    path, cost = _refined(readings, template, route)
    moved, moved_cost = route.steady, np.inf
    for _ in range(_OFFSET_ROUNDS):
        offsets = _offsets(readings, template, moved)
        if not offsets.any():
            break
        moved, moved_cost = _refined(readings - offsets, template, route)
        moved_cost += _OFFSET_PRICE * len(readings) * np.count_nonzero(offsets)
    return moved if moved_cost < cost else path


def _offsets(readings: Floats, template: Floats, path: Floats) -> Floats:
    """Each sensor's median misfit along a path, or 0 if that is small."""
    middle = medians(readings - template[np.rint(path).astype(int)])
    return np.where(np.abs(middle) > _LEAST_OFFSET, middle, 0.0)


def medians(values: Floats) -> Floats:
    """Over the first axis, skipping NaN. Of two middle values it takes one, and not a blend."""
    middle = np.isfinite(values).sum(axis=0, keepdims=True) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0])


def _refined(readings: Floats, template: Floats, route: Route) -> tuple[Floats, float]:
    """The path, from coarse to fine, and its cost."""
    stride = 1
    while len(readings) > stride * _MOST_UNBANDED:
        stride *= _THINNING
    path, band = route.steady, len(template)
    while stride:
        instants = np.append(np.arange(0, len(readings) - 1, stride), len(readings) - 1)
        cells = np.ascontiguousarray(template[::stride])
        lowest, highest = (
            np.minimum(bound[instants] // stride, len(cells) - 1).astype(np.int64)
            for bound in (route.first, route.last)
        )
        guide = np.clip(np.rint(path[instants] / stride).astype(np.int64), lowest, highest)
        found, cost = _search(
            readings[instants],
            cells,
            trust_in(cells),
            np.diff(route.steady[instants]) / stride,
            np.maximum(guide - band, lowest),
            np.minimum(guide + band, highest),
        )
        if found.size:
            path = np.interp(np.arange(len(readings)), instants, found * stride)
        stride, band = stride // _THINNING, _BAND
    return path, cost


@compiled
def trust_in(cells: Floats) -> Floats:
    """One over each misfit's variance. A reading may fall anywhere in its cell, slope or not."""
    trust = np.ones_like(cells)
    for cell in range(1, len(cells) - 1):
        for sensor in range(cells.shape[1]):
            before = abs(cells[cell, sensor] - cells[cell - 1, sensor])
            after = abs(cells[cell + 1, sensor] - cells[cell, sensor])
            trust[cell, sensor] = 1 / (1 + min(before, after) ** 2 / 12)
    return trust


@compiled
def misfit(reading: Floats, cells: Floats, trust: Floats, cell: int) -> float:
    """One logarithm of a product costs far less than a sum of many."""
    total = 0.0
    for first in range(0, reading.size, _FACTORS):
        product = 1.0
        for sensor in range(np.uint64(first), np.uint64(min(first + _FACTORS, reading.size))):
            square = (reading[sensor] - cells[cell, sensor]) ** 2 * trust[cell, sensor]
            known = square if square > 0 else 0.0  # It is NaN for a missing reading.
            product *= 1 + (known if known < _WORST_MISFIT else _WORST_MISFIT) * (1 / _FREEDOM)
        total += np.log(product)
    return float((_FREEDOM + 1) / 2 * total)


@compiled
def _search(
    readings: Floats, cells: Floats, trust: Floats, paces: Floats, first: Cells, last: Cells
) -> tuple[Cells, float]:
    """The cheapest path in bounds, and its cost. It is empty if none keeps to the speed limit."""
    width = (last - first).max() + 1
    steps = np.zeros((len(readings), width), np.int32)
    costs, earlier = np.full(width, np.inf), np.full(width, np.inf)
    for cell in range(first[0], last[0] + 1):
        costs[cell - first[0]] = misfit(readings[0], cells, trust, cell)
    for i in range(1, len(readings)):
        costs, earlier = earlier, costs
        pace = max(paces[i - 1], 1.0)
        longest, reading = int(min(FASTEST * pace, len(cells))) + 1, readings[i]
        prices = PACE_PRICE * ((np.arange(longest + 1) - paces[i - 1]) / pace) ** 2
        for cell in range(first[i], last[i] + 1):
            best, best_step = np.inf, 0
            for step in range(max(cell - last[i - 1], 0), min(cell - first[i - 1], longest) + 1):
                cost = earlier[cell - step - first[i - 1]] + prices[step]
                if cost < best:
                    best, best_step = cost, step
            steps[i, cell - first[i]] = best_step
            if best < np.inf:
                best += misfit(reading, cells, trust, cell)
            costs[cell - first[i]] = best
    ends = costs[: last[-1] - first[-1] + 1]
    if not ends.min() < np.inf:
        return np.empty(0, np.int64), np.inf
    path = np.empty(len(readings), np.int64)
    path[-1] = first[-1] + ends.argmin()
    for i in range(len(readings) - 1, 0, -1):
        path[i - 1] = path[i] - steps[i, path[i] - first[i]]
    return path, ends.min()
