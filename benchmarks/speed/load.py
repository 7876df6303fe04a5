"""The benchmarks' messages, and a quick way to get them into Kafka."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from confluent_kafka import Producer
from scipy.signal import lfilter

from monitor import Batch, fit, save_reference
from monitor.clocks import ReadingTime
from monitor.reading import Reading
from producers.replay import encode

START = 1.7e9


@dataclass(frozen=True)
class Load:
    """Units side by side, each making batches of ARMA(1,1) sensors. One batch in 20 is faulty."""

    units: int = 200
    sensors: int = 2
    length: int = 500
    rounds: int = 5
    run: int = 1  # Readings a message.
    staggered: bool = False

    @property
    def readings(self) -> int:
        return self.units * self.sensors * self.length * self.rounds

    def series(self, seed: int, faulty: bool = False) -> list[list[float]]:
        noise = np.random.default_rng(seed).normal(size=(self.sensors, self.length))
        return list(
            (70 + lfilter([1, 0.5], [1, -0.7 if faulty else -0.2], noise)).round(3).tolist()
        )

    def reference(self, folder: Path, method: str = "auto") -> Path:
        return _reference(Load(sensors=self.sensors, length=self.length), folder, method)

    def messages(self, ended: bool = True) -> Iterator[tuple[bytes, bytes]]:
        streams = [self._unit(unit, ended) for unit in range(self.units)]
        steps = self.length // self.run
        for step in range(steps * (self.rounds + self.staggered)):
            for unit, stream in enumerate(streams):
                if step >= self.staggered * unit * steps // self.units:
                    yield from map(encode, next(stream, []))

    def _unit(self, number: int, ended: bool) -> Iterator[list[Reading]]:
        for turn in range(self.rounds):
            series = self.series(1000 + number * self.rounds + turn, (number + turn) % 20 == 0)
            blank = Reading(f"R{number}", f"B{turn}")
            for at in range(0, self.length, self.run):
                time, step = ReadingTime(START + turn * self.length + at), []
                for sensor, values in enumerate(series):
                    step.append(reading := Reading(blank.unit, blank.batch, time, f"s{sensor}"))
                    if self.run == 1:
                        reading.value = values[at]
                    else:
                        reading.period, reading.samples = 1.0, values[at : at + self.run]
                if ended and at + self.run == self.length:
                    step.append(Reading(blank.unit, blank.batch, event="end"))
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


def producer(bootstrap: str) -> Any:
    return Producer({"bootstrap.servers": bootstrap, "enable.idempotence": True})


def fill(bootstrap: str, topic: str, messages: Iterable[tuple[bytes, bytes]]) -> int:
    sender, count = producer(bootstrap), 0
    for count, (key, value) in enumerate(messages, 1):
        sender.produce(topic, value, key)
        if not count % 20_000:
            sender.flush()
    sender.flush()
    return count
