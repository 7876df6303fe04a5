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
    kept, kept_time = costs, before
    for i in range(times.size):
        phase = phases[max(np.searchsorted(phases[:, 0], times[i], "right") - 1, 0)]
        first, stop = round(phase[3] * last_cell), round(phase[4] * last_cell) + (phase[4] == 1)
        pace = (times[i] - before) * phase[2] * last_cell
        if before < phase[0]:  # A phase starts at its own first cell, wherever the last got to.
            costs = np.full(len(cells), np.inf)
            costs[first], pace = 0.0, (times[i] - phase[0]) * phase[2] * last_cell
        costs = _next_costs(costs, readings[i], cells, trust, pace, max(stop, first + 1), steps[i])
        before = times[i]
        if before < until:
            kept, kept_time = costs, before
    positions, cell = np.empty(times.size), int(costs.argmin())
    for i in range(times.size - 1, -1, -1):
        positions[i] = cell / last_cell
        cell -= steps[i, cell]
        phase = phases[max(np.searchsorted(phases[:, 0], times[i], "right") - 1, 0)]
        if i and times[i - 1] < phase[0]:
            cell = max(round(phase[3] * last_cell) - 1, 0)
    return positions, kept, kept_time


@compiled
def _next_costs(
    earlier: Floats,
    reading: Floats,
    cells: Floats,
    trust: Floats,
    pace: float,
    stop: int,
    steps: Floats,
) -> Floats:
    """`pace` is the usual number of cells since the last instant. It fills in the best `steps`."""
    first, last, least = len(cells), 0, earlier.min()
    for cell in range(len(cells)):
        if earlier[cell] < least + _BEAM:
            first, last = min(first, cell), cell
    unit = max(pace, 1.0)
    longest = int(min(FASTEST * unit, len(cells))) + 1
    prices = PACE_PRICE * ((np.arange(longest + 1) - pace) / unit) ** 2
    costs = np.full(len(cells), np.inf)
    for cell in range(first, min(last + longest + 1, stop)):
        best = np.inf
        for step in range(max(cell - last, 0), min(cell - first, longest) + 1):
            if earlier[cell - step] + prices[step] < best:
                best, steps[cell] = earlier[cell - step] + prices[step], step
        costs[cell] = best - least + misfit(reading, cells[cell], trust[cell])
    return costs
