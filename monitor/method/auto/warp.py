"""Aligning a batch by what its sensors read, for recipes whose steps vary in length.

Only each reading's position moves. Its value and its time stay as they were.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from monitor.batch import Floats
from monitor.method.auto.timeline import Alignment
from monitor.method.auto.warp_path import Route, cheapest_path, trust_in
from monitor.method.reference import Stored
from monitor.method.sampling import Series

_FEWEST_INSTANTS = 4
CELLS_AN_INSTANT = 2  # So that a reading can be placed between two usual ones.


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

    @cached_property
    def spreads(self) -> Floats:
        return np.array(list(self.spread.values()))

    @cached_property
    def scaled_template(self) -> Floats:
        return np.asarray(np.column_stack(list(self.template.values())) / self.spreads)

    @cached_property
    def trust(self) -> Floats:
        return trust_in(self.scaled_template)

    def align(self, series: Mapping[str, Series], steady: Alignment, *, running: bool) -> Alignment:
        """Refine the `steady` alignment, within each phase. A `running` batch may end anywhere."""
        times, readings = instants(series, self.template, steady, self.cells)
        if times.size < _FEWEST_INSTANTS:
            return steady
        path = cheapest_path(
            readings / self.spreads, self.scaled_template, self._route(times, steady, running)
        )
        return replace(steady, times=times, positions=path / (self.cells - 1))

    def _route(self, times: Floats, steady: Alignment, running: bool) -> Route:
        last_cell = self.cells - 1
        starts = np.rint(steady.positions[:-1] * last_cell)
        ends = np.append(starts[1:] - 1, np.rint(steady.phase_end * last_cell))
        phase = np.searchsorted(steady.times[1:-1], times, "right")
        first, last = starts[phase], np.maximum(starts, ends)[phase]
        last[0] = first[0]
        if not running:
            first[-1] = last[-1]
        return Route(steady.place(times) * last_cell, first, last)


def instants(
    series: Mapping[str, Series], names: Collection[str], steady: Alignment, most: int
) -> tuple[Floats, Floats]:
    """Up to about `most` times that span the batch, and a row of the sensors' values at each."""
    densest = max((series[name].times for name in names), key=len)
    start, end = steady.times[0], steady.times[-1]
    thinned = densest[:: densest.size // most + 1]
    times = np.concatenate(([start], thinned[(thinned > start) & (thinned < end)], [end]))
    readings = np.full((times.size, len(names)), np.nan)
    for column, name in enumerate(names):
        own = series[name]
        if own.count:
            readings[:, column] = np.interp(times, own.times, own.values, np.nan, np.nan)
    return times, readings
