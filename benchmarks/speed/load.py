"""The benchmarks' batches, and the references that judge them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

from monitor import Batch, fit, save_reference
from monitor.core.clocks import ReadingTime
from monitor.core.reading import Reading

START = 1.7e9
_PAUSE = 20  # Seconds between one batch and the next.


@dataclass(frozen=True)
class Load:
    """Units side by side, each making batches of ARMA(1,1) sensors. One batch in 20 is faulty.

    In a round, each unit makes one batch.
    """

    units: int = 200
    sensors: int = 2
    length: int = 500
    rounds: int = 2
    run: int = 1  # Samples a message.

    @property
    def batches(self) -> int:
        return self.units * self.rounds

    @property
    def readings(self) -> int:
        return self.batches * self.sensors * self.length

    def series(self, seed: int, faulty: bool = False) -> list[list[float]]:
        noise = np.random.default_rng(seed).normal(size=(self.sensors, self.length))
        return list(
            (70 + lfilter([1, 0.5], [1, -0.7 if faulty else -0.2], noise)).round(3).tolist()
        )

    def reference(self, folder: Path, method: str = "auto") -> Path:
        return _reference(Load(sensors=self.sensors, length=self.length), folder, method)

    def stream(self, turn: int = 0, *, staggered: bool = False) -> Iterator[Reading]:
        """Its rounds, which in each `turn` follow on from the last turn's."""
        rounds = range(turn * self.rounds, (turn + 1) * self.rounds)
        units = [self._steps(unit, rounds) for unit in range(self.units)]
        steps = self.length // self.run
        for step in range(steps * (self.rounds + staggered)):
            for number, unit in enumerate(units):
                if step >= staggered * number * steps // self.units:
                    yield from next(unit, [])

    def _steps(self, number: int, rounds: range) -> Iterator[list[Reading]]:
        """What one unit sends at each moment."""
        for lap in rounds:
            series = self.series(1000 + lap * self.units + number, (number + lap) % 20 == 0)
            unit, batch, start = f"L.R{number}", f"B{lap}", START + lap * (self.length + _PAUSE)
            for at in range(0, self.length, self.run):
                step = []
                for sensor, values in enumerate(series):
                    reading = Reading(unit, batch, ReadingTime(start + at), f"s{sensor}")
                    if self.run == 1:
                        reading.value = values[at]
                    else:
                        reading.period, reading.samples = 1.0, values[at : at + self.run]
                    step.append(reading)
                if at + self.run == self.length:
                    step.append(Reading(unit, batch, event="end"))
                yield step


@cache
def _reference(load: Load, folder: Path, method: Any) -> Path:
    times = START + np.arange(load.length)
    good = (
        Batch.from_arrays(str(n), {f"s{i}": x for i, x in enumerate(load.series(n))}, times=times)
        for n in range(100)
    )
    path = folder / f"{method}-{load.sensors}-{load.length}.json"
    save_reference(fit(good, method=method).reference, path)
    return path
