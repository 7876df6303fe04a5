"""The warp of `warp_path`, taken one slice further each time and never done again."""

import numpy as np

from monitor.batch import Floats
from monitor.compiling import compiled
from monitor.method.auto.warp_path import FASTEST, PACE_PRICE, misfit

# Cells that cost this much more than the best are given up. A step that is half its usual length
# must still be within reach of its end.
_BEAM = 80.0


@compiled
def warp_further(
    times: Floats,
    readings: Floats,
    cells: Floats,
    trust: Floats,
    phases: Floats,
    costs: Floats,
    before: float,
    until: float,
) -> tuple[Floats, Floats, float]:
    """Each instant's position, and the costs and time of the last instant before `until`.

    `costs` are those of the instant at the time `before`. `phases` has a `Leg` for each phase.
    """
    last_cell = len(cells) - 1
    steps = np.zeros((times.size, len(cells)), np.int16)
    kept, kept_time = (0, costs), before
    band = kept  # The first cell that is within reach, and the costs from there on.
    for i in range(times.size):
        phase = phases[max(np.searchsorted(phases[:, 0], times[i], "right") - 1, 0)]
        first, stop = round(phase[3] * last_cell), round(phase[4] * last_cell) + (phase[4] == 1)
        pace = (times[i] - before) * phase[2] * last_cell
        if before < phase[0]:  # A phase starts at its own first cell, wherever the last got to.
            band, pace = (first, np.zeros(1)), (times[i] - phase[0]) * phase[2] * last_cell
        band = _next_band(band, readings[i], cells, trust, pace, max(stop, first + 1), steps[i])
        before = times[i]
        if before < until:
            kept, kept_time = band, before
    positions, cell = np.empty(times.size), int(_of_all_cells(band, len(cells)).argmin())
    for i in range(times.size - 1, -1, -1):
        positions[i] = cell / last_cell
        cell -= steps[i, cell]
        phase = phases[max(np.searchsorted(phases[:, 0], times[i], "right") - 1, 0)]
        if i and times[i - 1] < phase[0]:
            cell = max(round(phase[3] * last_cell) - 1, 0)
    return positions, _of_all_cells(kept, len(cells)), kept_time


@compiled
def _of_all_cells(band: tuple[int, Floats], cells: int) -> Floats:
    costs = np.full(cells, np.inf)
    costs[band[0] : band[0] + band[1].size] = band[1]
    return costs


@compiled
def _next_band(
    band: tuple[int, Floats],
    reading: Floats,
    cells: Floats,
    trust: Floats,
    pace: float,
    stop: int,
    steps: Floats,
) -> tuple[int, Floats]:
    """`pace` is the usual number of cells since the last instant. It fills in the best `steps`."""
    start, earlier = band
    first, last, least = len(cells), 0, earlier.min() if earlier.size else np.inf
    for cell in range(start, start + earlier.size):
        if earlier[cell - start] < least + _BEAM:
            first, last = min(first, cell), cell
    unit = max(pace, 1.0)
    longest = int(min(FASTEST * unit, len(cells))) + 1
    prices = PACE_PRICE * ((np.arange(longest + 1) - pace) / unit) ** 2
    costs = np.empty(max(min(last + longest + 1, stop) - first, 0))
    for cell in range(first, first + costs.size):
        best, best_step = np.inf, 0
        for step in range(max(cell - last, 0), min(cell - first, longest) + 1):
            cost = earlier[cell - step - start] + prices[step]
            if cost < best:
                best, best_step = cost, step
        steps[cell] = best_step
        costs[cell - first] = best - least + misfit(reading, cells, trust, cell)
    return first, costs
