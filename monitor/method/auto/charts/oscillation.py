"""The strongest passing oscillation in a sensor's surprises, such as a loop that hunts.

It is the highest periodogram value of any short window. Slower swings are found in the same way
once neighbouring readings have been merged in pairs, again and again.
"""

import math
from typing import NamedTuple

import numpy as np

from monitor.batch import Floats
from monitor.compiling import compiled
from monitor.events import Cause
from monitor.method import wording
from monitor.method.auto.charts.kind import History, Plan, SensorChart, Signal, strongest_stretch
from monitor.method.auto.plant_model import Observation
from monitor.method.auto.surprises import typical_size

_LEAST_SD = 0.1
_BLOCK, _BLOCKS = 12, 4  # A window moves on by one block of readings at a time.
WINDOW = _BLOCK * _BLOCKS
_CYCLES = np.arange(2, WINDOW / 2, 0.5)  # In a window. Fewer than two are a bump, not a swing.
_ANGLES = 2 * np.pi * np.outer(np.arange(2 * WINDOW), _CYCLES) / WINDOW
WAVES = np.hstack([np.cos(_ANGLES), np.sin(_ANGLES)])  # They repeat after two windows.
_LARGEST_SURPRISE = 4.0  # Larger ones are cut, or a spike would show at every frequency.


class _Swing(NamedTuple):
    power: float  # About 1 for noise alone.
    first: int
    stop: int
    period: float  # In readings.


class Oscillation(SensorChart):
    name, family, weight = "oscillation", "dynamics", 1.0
    upward = True

    def measure(self, seen: Observation) -> float:
        surprises = seen.sensors[self.sensor].surprises
        if surprises is None or surprises.size < WINDOW:
            return np.nan
        return math.log1p(_strongest(surprises, WAVES)[0])

    def plan(self, history: History) -> Plan | None:
        return Plan(self.columns, [_LEAST_SD]) if self.model.forecast else None

    def own_t2(self, signal: Signal) -> float:
        usual, now = map(math.expm1, signal.compare(self).pair())
        return 2 * max(now - usual, 0.0)

    def explain(self, signal: Signal) -> Cause:
        measured = signal.seen.sensors[self.sensor]
        assert measured.surprises is not None
        swing = _Swing(*_strongest(measured.surprises, WAVES))
        size, first, stop = _extent(measured.deviations, swing)
        usual = size * math.sqrt(math.expm1(signal.compare(self).expected[0]) / (swing.power or 1))
        text = swing_text(size, self.plant.say(swing.period * self.model.sampling.period))
        where = measured.positions[first], measured.positions[stop - 1]
        return self.placed(self.cause(usual, size, text), signal.seen, where)


def swing_text(size: float, period: str) -> str:
    return f"a new oscillation with a period of {period}, by {wording.amount(size)} either way"


def _extent(deviations: Floats, swing: _Swing) -> tuple[float, int, int]:
    """The swing's (amplitude, first reading, stop), as it may fill only a part of its window."""
    off = deviations[swing.first : swing.stop]
    wave = np.exp(2j * np.pi * np.arange(off.size) / swing.period)
    turned = np.nan_to_num(off - np.nanmean(off)) * wave
    in_step = 2 * (turned * np.exp(-1j * np.angle(turned.sum()))).real
    cuts = np.linspace(0, off.size, max(int(off.size / swing.period), 1) + 1).round().astype(int)
    first, stop = cuts[list(strongest_stretch(np.add.reduceat(in_step, cuts[:-1])))]
    return float(in_step[first:stop].mean()), swing.first + first, swing.first + stop


@compiled
def _strongest(surprises: Floats, waves: Floats) -> tuple[float, int, int, float]:
    """The fields of a `_Swing`."""
    x, scale = np.zeros(surprises.size), max(typical_size(surprises), 1.0)
    for t in range(x.size):
        if np.isfinite(surprises[t]):
            x[t] = min(max(surprises[t] / scale, -_LARGEST_SURPRISE), _LARGEST_SURPRISE)
    best, merged = (0.0, 0, WINDOW, float(WINDOW)), 1
    while x.size >= WINDOW:
        power, first, cycles = strongest_window(x, waves)
        if power > best[0]:
            stop = min((first + WINDOW) * merged, surprises.size)
            best = power, first * merged, stop, WINDOW * merged / cycles
        x, merged = (x[: x.size - 1 : 2] + x[1::2]) / math.sqrt(2), 2 * merged
    return best


@compiled
def strongest_window(x: Floats, waves: Floats) -> tuple[float, int, float]:
    """Its (power, first reading, cycles). Sums run on from block to block, so none is redone."""
    blocks, count = -(-x.size // _BLOCK), waves.shape[1] // 2
    sums = np.zeros((blocks + 1, 2 * count))
    best = 0.0, 0, _CYCLES[0]
    for block in range(1, blocks + 1):
        own = sums[block]
        for j in range(2 * count):
            own[j] = sums[block - 1, j]
        for t in range((block - 1) * _BLOCK, min(block * _BLOCK, x.size)):
            wave, value = waves[t % len(waves)], x[t]
            for j in range(2 * count):
                own[j] += value * wave[j]
        if block >= _BLOCKS:
            before = sums[block - _BLOCKS]
            for j in range(count):
                cosine, sine = own[j] - before[j], own[count + j] - before[count + j]
                power = (cosine * cosine + sine * sine) / WINDOW
                if power > best[0]:
                    best = power, (block - _BLOCKS) * _BLOCK, _CYCLES[j]
    return best
