"""Learning a warp from good batches, and finding out whether they need one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from monitor.batch import Floats
from monitor.method.auto.course import evenly_spaced
from monitor.method.auto.timeline import Alignment
from monitor.method.auto.warp import CELLS_AN_INSTANT, Warp, instants
from monitor.method.auto.warp_path import medians
from monitor.method.sampling import Series
from monitor.parallel import side_by_side

_MOST_INSTANTS = 1000
_FEWEST_INSTANTS = 15  # A shorter batch has too few readings to tell a step's end from noise.
_TRIAL_BATCHES, _TRIAL_ROUNDS = 30, 4
_FINAL_BATCHES, _FINAL_ROUNDS = 100, 2
_FOLDS = 10
_CLEAR_COURSE = 0.5  # Of the misfit. A flatter course cannot say where a reading belongs.
_LEAST_MISFIT = 0.01  # Of the course's own standard deviation, for a sensor with no noise.
# In log likelihood an instant. A warp gains up to about 0.6 just by hiding noise, and it hides a
# part of every fault too, so a small gain is not worth having.
_LEAST_GAIN = 1.5

# A batch's series by sensor, and its alignment at a steady pace.
LaidOut = tuple[Mapping[str, Series], Alignment]


@dataclass(frozen=True)
class LearnedWarp:
    warp: Warp
    without: list[Warp]  # For each good batch, a warp that was learned without it.


def learn_warp(batches: Sequence[LaidOut]) -> LearnedWarp | None:
    """The warp, if it brings the good batches much closer to one course than a steady pace does."""
    usual = int(np.median([max(own.count for own in series.values()) for series, _ in batches]))
    if usual < _FEWEST_INSTANTS:
        return None
    cells = CELLS_AN_INSTANT * (min(usual, _MOST_INSTANTS) - 1) + 1
    trial = [batches[i] for i in evenly_spaced(len(batches), _TRIAL_BATCHES)]
    names = _Overlay(trial, list(batches[0][0]), cells).sensors_with_a_course()
    if not names:
        return None
    overlay = steady = _Overlay(trial, names, cells)
    for _ in range(_TRIAL_ROUNDS):
        overlay = _Overlay.warped(trial, overlay.warp())
    if np.log(steady.misfit / overlay.misfit).clip(0).sum() < _LEAST_GAIN:
        return None
    chosen = evenly_spaced(len(batches), _FINAL_BATCHES)
    for _ in range(_FINAL_ROUNDS):
        overlay = _Overlay.warped([batches[i] for i in chosen], overlay.warp())
    warp, folds = overlay.warp(), [overlay.warp(without_fold=k) for k in range(_FOLDS)]
    held_out = {i: folds[row % _FOLDS] for row, i in enumerate(chosen)}
    return LearnedWarp(warp, [held_out.get(i, warp) for i in range(len(batches))])


def aligned(batches: Sequence[LaidOut], warps: Sequence[Warp]) -> list[LaidOut]:
    """Each batch by its own warp."""

    def align(row: int) -> LaidOut:
        series, steady = batches[row]
        return series, warps[row].align(series, steady, running=False)

    readings = sum(own.count for own in batches[0][0].values())
    return list(side_by_side(align, range(len(batches)), readings))


class _Overlay:
    """Aligned batches laid over one another, with each sensor's misfit in a typical batch."""

    def __init__(self, batches: Sequence[LaidOut], names: list[str], cells: int) -> None:
        self._names = names
        self._values = np.empty((len(batches), cells, len(names)))
        placed = []
        for row, (series, alignment) in enumerate(batches):
            times, readings = instants(series, names, alignment, cells)
            at = np.rint(alignment.place(times) * (cells - 1)).astype(int)
            # Every cell takes its nearest reading, or a cell that few visit could hold anything.
            self._values[row] = readings[np.searchsorted((at[1:] + at[:-1]) / 2, np.arange(cells))]
            placed.append((at, readings))
        self._course = _median_course(self._values)
        squares = [np.ma.masked_invalid(x - self._course[at]) ** 2 for at, x in placed]
        typical = medians(np.array([own.mean(axis=0).filled(np.nan) for own in squares]))
        least = _LEAST_MISFIT * self._course.std(axis=0) + 1e-9 * abs(self._course).max(axis=0)
        self.misfit = np.fmax(np.sqrt(typical), least + 1e-30)

    @classmethod
    def warped(cls, batches: Sequence[LaidOut], warp: Warp) -> Self:
        return cls(aligned(batches, [warp] * len(batches)), list(warp.template), warp.cells)

    def sensors_with_a_course(self) -> list[str]:
        clear = self._course.std(axis=0) > _CLEAR_COURSE * self.misfit
        return [name for name, is_clear in zip(self._names, clear, strict=True) if is_clear]

    def warp(self, without_fold: int | None = None) -> Warp:
        course = self._course
        if without_fold is not None:
            course = _median_course(np.delete(self._values, np.s_[without_fold::_FOLDS], axis=0))
        return Warp(
            template=dict(zip(self._names, course.T.tolist(), strict=True)),
            spread=dict(zip(self._names, self.misfit.tolist(), strict=True)),
        )


def _median_course(values: Floats) -> Floats:
    """A median keeps a step sharp, where a mean would blur it. Empty cells are interpolated."""
    course = medians(values)
    cells = np.arange(len(course))
    for column in course.T:
        known = np.isfinite(column)
        column[:] = np.interp(cells, cells[known], column[known]) if known.any() else 0.0
    return course
