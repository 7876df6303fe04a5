"""A sensor's latest two slices, set against its usual course, and the size of each sign in them."""

import math
from typing import NamedTuple

import numpy as np

from monitor.batch import Floats
from monitor.compiling import compiled
from monitor.method.auto.charts.oscillation import WINDOW, strongest_window
from monitor.method.auto.course import along
from monitor.method.auto.surprises import one_step_errors
from monitor.method.rates import GAP

OFFSET, STEP, SPIKE, NOISE, SWING, LINK, STUCK, MISSING = range(SIGNS := 8)
_RUN_UP = 8  # Readings before a window, beyond the AR order, on which the forecasts settle.
_LARGEST_SURPRISE = 4.0  # For noise and swings, larger ones are cut, or a spike would count thrice.
LARGEST = 1e100  # Squares of larger values would overflow.


class Habits(NamedTuple):
    """What is usual for one sensor of a running batch. The three profiles go by position."""

    period: float
    course: Floats
    deviations: Floats
    errors: Floats
    phi: Floats
    theta: Floats


class Window(NamedTuple):
    """The readings from `first` on are in the window, and from `split` on in its last slice."""

    start: int  # Where the arrays begin among the batch's readings.
    first: int
    split: int
    times: Floats
    positions: Floats
    off: Floats  # From the usual course.
    spread: Floats  # The usual size of that.
    scaled: Floats  # The offsets about their own mean, in those sizes.
    surprises: Floats


@compiled
def place(times: Floats, values: Floats, path: Floats, course: Floats) -> tuple[Floats, Floats]:
    """Each reading's position, and how far it is off the course.

    A sensor may step where a phase starts, so the course is read only within the phase.
    """
    positions, last = np.empty(times.size), max(course.size - 1, 1)
    leg = max(np.searchsorted(path[:, 0], times[0], "right") - 1, 0) if times.size else 0
    for i in range(times.size):
        while leg + 1 < len(path) and path[leg + 1, 0] <= times[i]:
            leg += 1
        lowest, highest = path[leg, 3], path[leg, 4]
        if course.size > 1:
            lowest = math.ceil(lowest * last) / last
            highest = max((math.ceil(highest * last) - (highest < 1)) / last, lowest)
        position = path[leg, 1] + (times[i] - path[leg, 0]) * path[leg, 2]
        positions[i] = min(max(position, lowest), highest)
    return positions, np.clip(values - along(course, positions), -LARGEST, LARGEST)


@compiled
def window_of(times: Floats, values: Floats, path: Floats, usual: Habits, edges: Floats) -> Window:
    first, split, stop = np.searchsorted(times, edges)
    start = max(first - usual.phi.size - _RUN_UP, 0)
    positions, off = place(times[start:stop], values[start:stop], path, usual.course)
    spread = along(usual.deviations, positions)
    total = weight = 0.0
    for i in range(off.size):
        if np.isfinite(off[i]):
            trust = (spread[0] / spread[i]) ** 2
            total, weight = total + trust * off[i], weight + trust
    scaled = (off - total / weight) / spread
    for i in range(1, off.size):  # No forecast reaches across a gap.
        if times[start + i] - times[start + i - 1] > GAP * usual.period:
            scaled[i] = np.nan
    surprises = one_step_errors(scaled, usual.phi, usual.theta) / along(usual.errors, positions)
    own = times[start:stop]
    return Window(
        start, first - start, split - start, own, positions, off, spread, scaled, surprises
    )


@compiled
def measure(
    times: Floats,
    values: Floats,
    path: Floats,
    usual: Habits,
    edges: Floats,
    level: tuple[float, float],
    waves: Floats,
) -> Floats:
    """A row of sizes for each check. `level` is the expected mean offset, with its spread."""
    sizes = np.zeros((edges.size - 2, SIGNS))
    expected = max((edges[1] - edges[0]) / usual.period, 1.0)  # Readings in a slice.
    for check in range(len(sizes)):
        seen, own = window_of(times, values, path, usual, edges[check : check + 3]), sizes[check]
        now, spread, count = mean_offset(seen, seen.split, seen.off.size)
        before, earlier_spread, earlier_count = mean_offset(seen, seen.first, seen.split)
        own[MISSING] = max(1 - (count + earlier_count) / math.floor(2 * expected), 0.0)
        if not count:
            continue
        evidence = math.sqrt(min(count / expected, 1.0))
        own[OFFSET] = evidence * abs(now - level[0]) / math.hypot(spread, level[1])
        # A new phase puts the path right, which would look like a step.
        if earlier_count and _phase_at(path, edges[check]) == _phase_at(path, edges[check + 2]):
            evidence = math.sqrt(min(min(count, earlier_count) / expected, 1.0))
            own[STEP] = evidence * abs(now - before) / math.hypot(spread, earlier_spread)
        squares = 0.0
        for i in range(seen.first, seen.off.size):
            if np.isfinite(seen.surprises[i]):
                squares += min(seen.surprises[i] ** 2, _LARGEST_SURPRISE**2)
                own[SPIKE] = max(own[SPIKE], abs(seen.surprises[i]) * (i >= seen.split))
        own[NOISE] = math.sqrt(squares / max(count + earlier_count, 2 * expected))
        own[SWING] = math.sqrt(swing_in(seen, waves)[0])
        own[STUCK] = longest_run(values, seen.start + seen.split, seen.start + seen.off.size)[0]
    return sizes


@compiled
def measure_link(
    pair: tuple[Floats, Floats, Floats, Floats],
    habits: tuple[Habits, Habits],
    path: Floats,
    edges: Floats,
    correlation: float,
) -> Floats:
    """For each check, the size of what a sensor's partner does not account for.

    `pair` has the times and values of the one, and then of the other.
    """
    sizes = np.zeros(edges.size - 2)
    expected = 2 * (edges[1] - edges[0]) / habits[0].period
    for check in range(sizes.size):
        own = window_of(pair[0], pair[1], path, habits[0], edges[check : check + 3])
        other = window_of(pair[2], pair[3], path, habits[1], edges[check : check + 3])
        if other.times.size > other.split:
            left = own.scaled - correlation * np.interp(own.times, other.times, other.scaled)
            squares = np.minimum(left**2 / (1 - correlation**2), _LARGEST_SURPRISE**2)
            sizes[check] = math.sqrt(np.nansum(squares[own.first :]) / max(expected, 1.0))
    return sizes


@compiled
def _phase_at(path: Floats, time: float) -> float:
    """The position at which it starts."""
    return float(path[max(int(np.searchsorted(path[:, 0], time)) - 1, 0), 3])


@compiled
def mean_offset(seen: Window, first: int, stop: int) -> tuple[float, float, int]:
    """Of some readings: their mean offset, their usual spread, and how many have a value.

    Each counts by how sure the course is at its position.
    """
    total = weight = 0.0
    count = 0
    for i in range(first, stop):
        if np.isfinite(seen.off[i]):
            trust = (seen.spread[first] / seen.spread[i]) ** 2
            total, weight, count = total + trust * seen.off[i], weight + trust, count + 1
    if not count:
        return 0.0, 0.0, 0
    return total / weight, seen.spread[first] * math.sqrt(count / weight), count


@compiled
def swing_in(seen: Window, waves: Floats) -> tuple[float, float, float]:
    """The strongest cycle's power, its period in readings, and its share of the energy."""
    count = seen.off.size - seen.first
    merged, x = max(-(-count // WINDOW), 1), np.zeros(WINDOW)
    for i in range(count):
        surprise = seen.surprises[seen.first + i]
        if np.isfinite(surprise):
            x[i // merged] += min(max(surprise, -_LARGEST_SURPRISE), _LARGEST_SURPRISE)
    power, _, cycles = strongest_window(x, waves)
    share = 2 * power * WINDOW / max(count / merged * np.sum(x * x), 1e-300)
    return power / merged, WINDOW * merged / cycles, share


@compiled
def longest_run(values: Floats, first: int, stop: int) -> tuple[int, int]:
    """Of one value, among the runs that reach into these readings: its length and its last."""
    start = first
    while start and values[start - 1] == values[first]:
        start -= 1
    longest, last = 0, first
    for i in range(first, stop):
        if i > first and values[i] != values[i - 1]:
            start = i
        if i - start + 1 > longest:
            longest, last = i - start + 1, i
    return longest, last
