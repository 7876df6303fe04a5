"""A simulated jacketed reactor under PI control, read every 30 seconds.

A batch is charged, heated, reacted, cooled and discharged. Most steps end on a reading, so a
change to one sensor also changes the others and the timing, as it does in a real plant.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.core.batch import Batch, Floats, Trajectory

PERIOD = 30.0
START = 1_790_000_000.0
SPACING = 10_000.0  # Seconds from one batch's start to the next.
# By sensor, the standard deviation of its noise and the tolerance of a historian's compression.
SENSORS = {
    "temp": (0.05, 0.3),
    "jacket": (0.15, 0.8),
    "valve": (0.1, 1.0),
    "press": (0.004, 0.02),
    "weight": (1.0, 5.0),
    "amps": (0.1, 0.4),
}


@dataclass(frozen=True)
class Change:
    """How one batch differs from a usual one."""

    set_point: float = 0.0  # Degrees.
    probe: float = 0.0  # Degrees by which temp reads too high.
    press: float = 0.0
    amps: float = 0.0
    transfer: float = 1.0  # Times the usual heat transfer.
    size: float = 1.0  # Times the usual charge.
    reaction: int = 100  # Readings.
    stuck_at: float | None = None  # The valve's opening through the middle of the reaction.
    hold: int = 0  # Readings in a phase `hold`, in the middle of the reaction.
    adjustments: int = 0  # Rounds of the phases `sample` and `adjust`, after the reaction.


USUAL = Change()
FAULTS = {
    "too hot": Change(set_point=8),
    "probe offset": Change(probe=2),
    "pressure offset": Change(press=0.05),
    "fouled": Change(transfer=0.8),
    "heavy stirring": Change(amps=0.6),
    "stuck valve": Change(stuck_at=75),
}


@dataclass(frozen=True)
class Jacketed:
    """Batch `number` of a given seed is always the same, whatever else was drawn."""

    seed: int = 0

    def batch(self, number: int, change: Change = USUAL, *, unit: str = "R1") -> Batch:
        rng = np.random.default_rng([self.seed, number])
        phases, rows = zip(*_Vessel(change, rng).run(), strict=True)
        noise = rng.normal(size=(len(rows), len(SENSORS))) * [sd for sd, _ in SENSORS.values()]
        readings = (np.array(rows) + noise).round(3).T.copy()
        times: Floats = START + SPACING * number + PERIOD * np.arange(len(rows), dtype=float)
        sensors = {name: Trajectory(times, x) for name, x in zip(SENSORS, readings, strict=True)}
        return Batch(unit, f"B{number:04d}", dict(sorted(sensors.items())), _starts(times, phases))


class _Vessel:
    def __init__(self, change: Change, rng: np.random.Generator) -> None:
        self._change, self._rng = change, rng
        self._charge = 1000 * change.size * rng.normal(1, 0.004)
        self._coupling = 60 / self._charge * change.transfer * rng.normal(1, 0.015)
        self._temp = self._jacket = rng.normal(22, 1)
        self._press = rng.normal(0.76 + change.press, 0.004)
        self._amps = rng.normal(8 + change.amps, 0.08)
        self._weight = self._integral = self._steam = 0.0

    def run(self) -> Iterator[tuple[str, list[float]]]:
        change, target = self._change, 70 + self._change.set_point
        feed, exotherm = self._rng.normal(40, 1.6), self._rng.normal(0.12, 0.0036)
        while self._weight < self._charge - 1e-6:
            yield "charge", self._advance(None, feed=min(feed, self._charge - self._weight))
        while self._temp + change.probe < target - 1:
            yield "heat", self._advance(target)
        for reading in range(change.reaction):
            progress = reading / change.reaction
            for _ in range(change.hold if progress == 0.5 else 0):
                yield "hold", self._advance(target)
            opening = change.stuck_at if 0.4 < progress < 0.7 else None
            yield "react", self._advance(target, exotherm * np.exp(-1.5 * progress), 0.0, opening)
        for _ in range(change.adjustments):
            yield from (("sample", self._advance(target)) for _ in range(6))
            yield from (("adjust", self._advance(target, feed=0.7)) for _ in range(14))
        while self._temp + change.probe > 35:
            yield "cool", self._advance(20)
        while self._weight > 0:
            yield "discharge", self._advance(None, feed=-min(70, self._weight))

    def _advance(
        self,
        target: float | None,
        heat: float = 0.0,
        feed: float = 0.0,
        opening: float | None = None,
    ) -> list[float]:
        """One period on. With no `target`, the valve is shut and the jacket follows the batch."""
        valve, supply = 0.0, self._temp
        if target is not None:
            error = target - self._temp - self._change.probe
            demand = 50 + 6 * error + self._integral
            if 0 < demand < 100:  # Anti-windup.
                self._integral += 0.35 * error
            valve = min(max(demand, 0.0), 100.0) if opening is None else opening
            supply = 10 + 1.1 * valve
        self._steam = 0.8 * self._steam + self._rng.normal(0, 0.25)
        self._jacket += 0.4 * (supply + self._steam - self._jacket)
        self._temp += self._coupling * (self._jacket - self._temp) + heat
        self._weight += feed
        press, amps = self._press + 0.012 * self._temp, self._amps + 0.006 * self._weight
        return [self._temp + self._change.probe, self._jacket, valve, press, self._weight, amps]


def _starts(times: Floats, phases: tuple[str, ...]) -> tuple[tuple[float, str], ...]:
    """As assembly names them: a phase that comes round again is "react (2)"."""
    starts: list[tuple[float, str]] = []
    for i, name in enumerate(phases):
        if not i or name != phases[i - 1]:
            turn = 1 + sum(earlier.partition(" ")[0] == name for _, earlier in starts)
            starts.append((float(times[i]), name if turn == 1 else f"{name} ({turn})"))
    return tuple(starts)


def sampled(batch: Batch, stride: int = 3) -> Batch:
    """As a historian exports it when asked for one reading in every `stride`."""
    return _coarser(batch, stride, lambda values: values[::stride])


def averaged(batch: Batch, stride: int = 3) -> Batch:
    def means(values: Floats) -> Floats:
        firsts = np.arange(0, values.size, stride)
        return np.asarray(np.add.reduceat(values, firsts) / np.diff([*firsts, values.size]))

    return _coarser(batch, stride, lambda values: means(values).round(3))


def _coarser(batch: Batch, stride: int, thin: Callable[[Floats], Floats]) -> Batch:
    times = batch.sensors["temp"].times[::stride]
    sensors = {
        name: Trajectory(times, thin(series.values)) for name, series in batch.sensors.items()
    }
    phases = ((float(times[times.searchsorted(start)]), name) for start, name in batch.phases)
    return replace(batch, sensors=sensors, phases=tuple(phases))


def compressed(batch: Batch) -> Batch:
    """As a historian gives it back, with straight lines between the few readings that it kept."""
    sensors = {}
    for name, series in batch.sensors.items():
        x, kept = series.values, [0]
        lowest, highest = -np.inf, np.inf  # The slopes that pass every reading since the last kept.
        for i in range(1, x.size):
            if not lowest <= (x[i] - x[kept[-1]]) / (i - kept[-1]) <= highest:
                kept.append(i - 1)
                lowest, highest = -np.inf, np.inf
            rise, run, tolerance = x[i] - x[kept[-1]], i - kept[-1], SENSORS[name][1]
            lowest = max(lowest, (rise - tolerance) / run)
            highest = min(highest, (rise + tolerance) / run)
        kept.append(x.size - 1)
        sensors[name] = Trajectory(series.times, np.interp(range(x.size), kept, x[kept]).round(3))
    return replace(batch, sensors=sensors)
