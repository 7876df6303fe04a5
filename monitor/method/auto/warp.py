"""Dynamic time warping, for recipes whose steps vary in length (Sakoe and Chiba 1978).

A path gives each instant i of a batch a cell c[i] of the template, and never goes back. It
minimises

    sum of  misfit(readings[i], template[c[i]])  +  price * ((c[i] - c[i-1] - pace) / pace)^2

The misfit is Student's t negative log likelihood, so a fault costs little and is not warped away.
One recursion, `_advance`, serves both kinds of batch. A running batch takes it a few instants
further at each check, within a beam. A finished batch has a known length and end, and is searched
from coarse to fine (Salvador and Chan 2007). Either way the cost is linear in the batch's length.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PositiveFloat, model_validator

from monitor.core.batch import Floats
from monitor.core.compiling import compiled
from monitor.core.parallel import side_by_side
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment
from monitor.method.reference import Stored
from monitor.method.sampling import Series

Cells = NDArray[np.int64]
_Integer = TypeVar("_Integer", np.int64, np.int16)
LaidOut = tuple[Mapping[str, Series], Alignment]  # A batch's series by sensor, and its alignment.

CELLS_AN_INSTANT = 2  # So that a reading can be placed between two usual ones.
_MOST_INSTANTS = 1000
_UNBANDED, _THINNING, _BAND = 100, 4, 16  # Instants searched in full; each coarsening; cells.
_WORST_MISFIT, _FACTORS = 1e4, 64  # So many capped squares can be multiplied with no overflow.


class Lattice(NamedTuple):
    """The state of a search. Each instant has a band of cells, and each cell its best step."""

    firsts: Cells  # By instant, the first cell of its band.
    offsets: Cells  # By instant, where its band starts in `steps`.
    steps: NDArray[np.int16]
    costs: Floats  # Of the cheapest path to each cell of the last band.

    @classmethod
    def starting_at(cls, cell: int) -> "Lattice":
        return cls(np.array([cell]), np.zeros(1, np.int64), np.zeros(1, np.int16), np.zeros(1))

    def path(self) -> Cells:
        """Traced back from the cheapest last cell."""
        return _trace_back(*self)[1:]


class Warp(Stored):
    """`template` has each guiding sensor's median course, and `spread` its usual misfit."""

    template: dict[str, list[float]] = Field(min_length=1)
    spread: dict[str, PositiveFloat]

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        sizes = {len(course) for course in self.template.values()}
        if len(sizes) > 1 or min(sizes) < 2 or list(self.spread) != list(self.template):
            raise ValueError("the warp's courses and spreads do not fit together")
        return self

    @cached_property
    def cells(self) -> int:
        return len(next(iter(self.template.values())))

    def align(self, series: Mapping[str, Series], steady: Alignment) -> Alignment:
        """Refine a finished batch's alignment, within each phase."""
        times, readings = _instants(series, self.template, steady, self.cells)
        if times.size < 4:
            return steady
        lowest, highest = self._bounds(times, steady)
        highest[0], lowest[-1] = lowest[0], highest[-1]
        path = self._path(readings / self._spreads, steady.place(times), lowest, highest)
        return Alignment(times, path / (self.cells - 1), steady.phase_end)

    def extend(
        self, lattice: Lattice, times: Floats, readings: Floats, paces: Floats, steady: Alignment
    ) -> Lattice:
        """Take a running batch some instants further. `paces` are the usual changes of position."""
        bounds, cell_paces = self._bounds(times, steady), paces * (self.cells - 1)
        scaled = readings / self._spreads
        return Lattice(
            *_advance(*lattice, scaled, *self._thinned(1), cell_paces, *bounds, tuning.WARP_BEAM)
        )

    def _bounds(self, times: Floats, steady: Alignment) -> tuple[Cells, Cells]:
        """The first and last cell of each instant's phase."""
        edges = np.rint(steady.positions * (self.cells - 1)).astype(np.int64)
        edges[-1] = round(steady.phase_end * (self.cells - 1)) + 1
        phase = steady.times[1:-1].searchsorted(times, "right")
        return edges[phase], np.maximum(edges[phase + 1] - 1, edges[phase])

    def _path(self, readings: Floats, steady: Floats, lowest: Cells, highest: Cells) -> Floats:
        """On a ramp, a sensor that reads high looks like a batch that is early. So where sensors
        seem to be off by a constant, the path is also sought without that, at a price."""
        steady = steady * (self.cells - 1)
        path, cost = self._search(readings, steady, lowest, highest)
        other, other_cost, template = steady, np.inf, self._thinned(1)[0].T
        for _ in range(tuning.WARP_OFFSET_ROUNDS):
            offsets = _medians(readings - template[np.rint(other).astype(int)])
            offsets = np.where(np.abs(offsets) > tuning.WARP_LEAST_OFFSET, offsets, 0.0)
            if not offsets.any():
                break
            other, other_cost = self._search(readings - offsets, steady, lowest, highest)
            other_cost += tuning.WARP_OFFSET_PRICE * len(readings) * np.count_nonzero(offsets)
        return other if other_cost < cost else path

    def _search(
        self, readings: Floats, steady: Floats, lowest: Cells, highest: Cells
    ) -> tuple[Floats, float]:
        """The path and its cost. Each finer search keeps to a band about the coarser path."""
        stride, count = 1, len(readings)
        while count > stride * _UNBANDED:
            stride *= _THINNING
        path, band, cost = steady, self.cells, np.inf
        while stride:
            rows, (cells, weights) = np.arange(0, count - 1 + stride, stride), self._thinned(stride)
            rows[-1] = count - 1
            low, high = (
                np.minimum(b[rows] // stride, cells.shape[1] - 1) for b in (lowest, highest)
            )
            guide = np.minimum(np.maximum(np.rint(path[rows] / stride).astype(np.int64), low), high)
            bounds = np.maximum(guide - band, low), np.minimum(guide + band, high)
            paces = np.concatenate(([0.0], np.diff(steady[rows]) / stride))
            start = Lattice.starting_at(low[0])
            lattice = Lattice(
                *_advance(*start, readings[rows], cells, weights, paces, *bounds, np.inf)
            )
            if (cost := lattice.costs.min(initial=np.inf)) < np.inf:
                path = np.interp(np.arange(count), rows, lattice.path() * stride)
            stride, band = stride // _THINNING, _BAND
        return path, cost

    def _thinned(self, stride: int) -> tuple[Floats, Floats]:
        """Every n-th cell of the template, standardised by each sensor's spread, with weights.

        A reading may fall anywhere in its cell, which adds slope^2 / 12 to its misfit's variance.
        """
        if stride not in self._templates:
            cells = np.array(list(self.template.values()))[:, ::stride] / self._spreads[:, None]
            steps, slopes = np.abs(np.diff(cells)), np.zeros_like(cells)
            slopes[:, 1:-1] = np.minimum(steps[:, :-1], steps[:, 1:])
            self._templates[stride] = cells, 1 / (1 + slopes**2 / 12)
        return self._templates[stride]

    @cached_property
    def _templates(self) -> dict[int, tuple[Floats, Floats]]:
        return {}

    @cached_property
    def _spreads(self) -> Floats:
        return np.array(list(self.spread.values()))


@compiled
def _advance(
    firsts: Cells, offsets: Cells, steps: NDArray[np.int16], costs: Floats,
    readings: Floats, cells: Floats, weights: Floats,
    paces: Floats, lowest: Cells, highest: Cells, beam: float,
) -> tuple[Cells, Cells, NDArray[np.int16], Floats]:  # fmt: skip
    """The lattice with further instants. Its costs are empty if no path keeps to the bounds.

    Cells that cost `beam` more than the best are given up. A search that does so may have lost the
    end of a phase, and is then allowed to jump to the next.
    """
    done, used, width = firsts.size, steps.size, (highest - lowest).max() + 1
    firsts, offsets = _grown(firsts, paces.size), _grown(offsets, paces.size)
    steps, work = _grown(steps, paces.size * width), np.empty((4, width))
    for i in range(paces.size):
        start, unit = firsts[done + i - 1], max(paces[i], 1.0)
        least, low, high = costs.min(), 0, costs.size - 1
        while not costs[low] < least + beam:
            low += 1
        while not costs[high] < least + beam:
            high -= 1
        longest = int(min(tuning.WARP_FASTEST * unit, cells.shape[1])) + 1
        if beam < np.inf:
            longest = max(longest, lowest[i] - start - high)
            low = min(low, max(highest[i] - start, 0))
        first = max(start + low, lowest[i])
        size = min(start + high + longest, highest[i]) - first + 1
        if size < 1:
            return firsts[:done], offsets[:done], steps[:0], costs[:0]
        best, best_steps = work[i % 2, :size], work[2, :size]
        best[:] = np.inf
        for step in range(
            max(first - start - high, 0), min(first + size - start - low, longest + 1)
        ):
            shift = first - start - step
            reached = slice(max(low - shift, 0), min(high + 1 - shift, size))
            price = tuning.WARP_PRICE * ((step - paces[i]) / unit) ** 2
            _relax(best[reached], best_steps[reached], costs[reached.start + shift :], price, step)
        _add_misfits(best, readings[i], cells, weights, first, work[3, :size])
        for cell in range(size):
            steps[used + cell] = best_steps[cell]
        firsts[done + i], offsets[done + i], used, costs = first, used, used + size, best
    return firsts, offsets, steps[:used], costs.copy()


@compiled
def _grown(array: NDArray[_Integer], more: int) -> NDArray[_Integer]:
    larger = np.empty(array.size + more, array.dtype)
    for i in range(array.size):
        larger[i] = array[i]
    return larger


@compiled
def _relax(best: Floats, best_steps: Floats, earlier: Floats, price: float, step: float) -> None:
    for cell in range(best.size):
        cost = earlier[cell] + price
        is_better = cost < best[cell]
        best_steps[cell] = step if is_better else best_steps[cell]
        best[cell] = cost if is_better else best[cell]


@compiled
def _add_misfits(
    costs: Floats, reading: Floats, cells: Floats, weights: Floats, first: int, products: Floats
) -> None:
    """(v + 1) / 2 * sum of log(1 + z^2 / v). One log of a product is far quicker than many."""
    dof = tuning.MISFIT_DEGREES_OF_FREEDOM
    for group in range(0, reading.size, _FACTORS):
        products[:] = 1.0
        for sensor in range(group, min(group + _FACTORS, reading.size)):
            value, course, weight = reading[sensor], cells[sensor, first:], weights[sensor, first:]
            for cell in range(0 if np.isnan(value) else costs.size):
                square = min((value - course[cell]) ** 2 * weight[cell], _WORST_MISFIT)
                products[cell] *= 1 + square * (1 / dof)
        for cell in range(costs.size):
            costs[cell] += (dof + 1) / 2 * np.log(products[cell])


@compiled
def _trace_back(firsts: Cells, offsets: Cells, steps: NDArray[np.int16], costs: Floats) -> Cells:
    path = np.empty(firsts.size, np.int64)
    path[-1] = firsts[-1] + costs.argmin()
    for i in range(firsts.size - 1, 0, -1):
        path[i - 1] = path[i] - steps[offsets[i] + path[i] - firsts[i]]
    return path


def _instants(
    series: Mapping[str, Series], names: Collection[str], steady: Alignment, most: int
) -> tuple[Floats, Floats]:
    """Up to about `most` times that span the batch, and a row of the sensors' values at each."""
    densest = max((series[name].times for name in names), key=len)
    start, end = steady.times[0], steady.times[-1]
    thinned = densest[:: densest.size // most + 1]
    times = np.concatenate(([start], thinned[(thinned > start) & (thinned < end)], [end]))
    readings = np.full((times.size, len(names)), np.nan)
    for column, name in enumerate(names):
        if (laid_out := series[name]).count:
            readings[:, column] = np.interp(times, laid_out.times, laid_out.values, np.nan, np.nan)
    return times, readings


def _medians(values: Floats) -> Floats:
    """Over the first axis, skipping NaN. Of two middle values it takes the upper."""
    middle = np.isfinite(values).sum(axis=0, keepdims=True) // 2
    return np.asarray(np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0])


def learn_warp(batches: Sequence[LaidOut]) -> tuple[Warp, list[Warp]] | None:
    """The warp, and for each batch one that was learned without it.

    The template is the median of the aligned batches, which are then aligned again (Petitjean et
    al. 2011). Any warp hides some noise and a part of each fault, so there is none unless it
    brings the batches much closer together than a steady pace does.
    """
    readings = int(
        np.median([max(laid_out.count for laid_out in series.values()) for series, _ in batches])
    )
    if readings < tuning.WARP_FEWEST_READINGS:
        return None
    cells = CELLS_AN_INSTANT * (min(readings, _MOST_INSTANTS) - 1) + 1
    trial = [batches[i] for i in evenly_spaced(len(batches), tuning.SMALL_SAMPLE)]
    names = _Overlay(trial, list(batches[0][0]), cells).sensors_with_a_course()
    if not names:
        return None
    overlay = steady = _Overlay(trial, names, cells)
    for _ in range(tuning.WARP_TRIAL_ROUNDS):
        overlay = overlay.realigned(trial)
    if np.log(steady.misfit / overlay.misfit).clip(0).sum() < tuning.WARP_LEAST_GAIN:
        return None
    chosen = evenly_spaced(len(batches), tuning.LARGE_SAMPLE)
    for _ in range(tuning.WARP_FINAL_ROUNDS):
        overlay = overlay.realigned([batches[i] for i in chosen])
    warp, folds = overlay.warp(), [overlay.warp(fold) for fold in range(_Overlay.FOLDS)]
    held_out = {i: folds[row % len(folds)] for row, i in enumerate(chosen)}
    return warp, [held_out.get(i, warp) for i in range(len(batches))]


def warp_each(batches: Sequence[LaidOut], warps: Sequence[Warp]) -> list[LaidOut]:
    def warped(row: int) -> LaidOut:
        return batches[row][0], warps[row].align(*batches[row])

    readings = sum(laid_out.count for laid_out in batches[0][0].values())
    return list(side_by_side(warped, range(len(batches)), readings))


def evenly_spaced(count: int, most: int) -> list[int]:
    """Up to `most` of the numbers below `count`, for learning from a sample of many batches."""
    return list(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist())


class _Overlay:
    """Aligned batches laid over one another, with each sensor's misfit in a typical batch."""

    FOLDS = 10

    def __init__(self, batches: Sequence[LaidOut], names: list[str], cells: int) -> None:
        self._names, self._values, placed = names, np.empty((len(batches), cells, len(names))), []
        for row, (series, alignment) in enumerate(batches):
            times, readings = _instants(series, names, alignment, cells)
            at = np.rint(alignment.place(times) * (cells - 1)).astype(int)
            # Every cell takes its nearest reading, or a cell that few visit could hold anything.
            self._values[row] = readings[np.searchsorted((at[1:] + at[:-1]) / 2, np.arange(cells))]
            placed.append((at, readings))
        self._course = course = _median_course(self._values)
        squares = [(readings - course[at]) ** 2 for at, readings in placed]
        with np.errstate(invalid="ignore"):  # A batch may lack a sensor.
            means = [np.nansum(table, axis=0) / np.isfinite(table).sum(axis=0) for table in squares]
        least = 0.01 * course.std(axis=0) + 1e-9 * abs(course).max(axis=0) + 1e-30  # With no noise.
        self.misfit = np.fmax(np.sqrt(_medians(np.array(means))), least)

    def realigned(self, batches: Sequence[LaidOut]) -> "_Overlay":
        warps = [self.warp()] * len(batches)
        return _Overlay(warp_each(batches, warps), self._names, len(self._course))

    def sensors_with_a_course(self) -> list[str]:
        is_clear = self._course.std(axis=0) > tuning.WARP_CLEAR_COURSE * self.misfit
        return [name for name, clear in zip(self._names, is_clear, strict=True) if clear]

    def warp(self, without_fold: int | None = None) -> Warp:
        course = self._course
        if without_fold is not None:
            others = np.delete(self._values, np.s_[without_fold :: self.FOLDS], axis=0)
            course = _median_course(others)
        return Warp(
            template=dict(zip(self._names, course.T.tolist(), strict=True)),
            spread=dict(zip(self._names, self.misfit.tolist(), strict=True)),
        )


def _median_course(values: Floats) -> Floats:
    """A median keeps a step sharp, where a mean would blur it. Empty cells are interpolated."""
    course = _medians(values)
    cells = np.arange(len(course))
    for column in course.T:
        known = np.isfinite(column)
        column[:] = np.interp(cells, cells[known], column[known]) if known.any() else 0.0
    return course
