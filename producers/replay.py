"""Batches as the messages that a plant would have sent."""

import heapq
import math
import time
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise
from typing import Literal

import msgspec
import numpy as np

from monitor.core.batch import Batch, Floats
from monitor.core.clocks import ReadingTime
from monitor.core.reading import Reading, Value

Form = Literal["auto", "single", "values", "samples"]
_RUN = 500  # Samples a message.


def readings_of(batch: Batch, form: Form = "auto") -> Iterator[Reading]:
    """A start event, the readings in time order, and an end event."""
    first, last = (None if at is None else ReadingTime(at) for at in (batch.start, batch.end))
    carried = dict(batch.carried) or None
    yield Reading(
        batch.unit,
        batch.name,
        first,
        event="start",
        recipe=batch.recipe,
        carried=carried,
        units=batch.units or None,
    )
    starts = [start for start, _ in batch.phases]
    runs = _runs(batch, starts) if form in ("auto", "samples") else None
    for reading in _rows(batch, form == "single") if runs is None else runs:
        reading.ordinal = batch.ordinal
        if phase := bisect_right(starts, reading.time or 0.0):
            reading.phase = batch.phases[phase - 1][1]
        yield reading
    yield Reading(batch.unit, batch.name, last, event="end")


def encode(reading: Reading) -> tuple[bytes, bytes]:
    """(Key, value). The key keeps a unit on one partition."""
    return reading.unit.encode(), msgspec.json.encode(reading)


def paced(
    batches: Iterable[Batch],
    form: Form,
    speed: float,
    sleep: Callable[[float], object] = time.sleep,
) -> Iterator[Reading]:
    """Units side by side, at `speed` times the pace of their clocks. Long gaps are cut short."""
    units: dict[str, list[Batch]] = {}
    for batch in batches:
        units.setdefault(batch.unit, []).append(batch)
    form = "values" if form == "auto" else form
    streams = [
        chain.from_iterable(readings_of(b, form) for b in of_unit) for of_unit in units.values()
    ]
    due, last = time.monotonic(), None
    for reading in heapq.merge(*streams, key=lambda reading: reading.time or 0.0):
        now = reading.time or 0.0
        due += 0.0 if last is None else min(max(now - last, 0.0), 3600.0) / speed
        last = now
        if (wait := due - time.monotonic()) > 0.002:
            sleep(wait)
        yield reading


def _rows(batch: Batch, single: bool) -> Iterator[Reading]:
    def cells(sensor: str) -> Iterator[tuple[ReadingTime, str, float]]:
        series = batch.sensors[sensor]
        pairs = zip(series.times.tolist(), series.values.tolist(), strict=True)
        return ((at, sensor, value) for at, value in pairs)

    row: dict[str, Value] = {}
    last = ReadingTime(math.nan)
    for at, sensor, value in heapq.merge(*map(cells, batch.sensors)):
        if single:
            yield Reading(batch.unit, batch.name, at, sensor, value)
            continue
        if row and at != last:
            yield Reading(batch.unit, batch.name, last, values=row)
            row = {}
        row[sensor], last = value, at
    if row:
        yield Reading(batch.unit, batch.name, last, values=row)


def _runs(batch: Batch, phase_starts: list[float]) -> list[Reading] | None:
    """None unless a start and a period give back every time exactly."""
    runs = []
    for sensor, series in batch.sensors.items():
        size = series.times.size
        cuts = {*range(0, size, _RUN), *series.times.searchsorted(phase_starts).tolist(), size}
        for first, stop in pairwise(sorted(cuts)):
            period = _period(series.times[first:stop])
            if period is None:
                return None
            samples = series.values[first:stop].tolist()
            at = ReadingTime(float(series.times[first]))
            runs.append(Reading(batch.unit, batch.name, at, sensor, period=period, samples=samples))
    return sorted(runs, key=lambda reading: reading.time or 0.0)


def _period(times: Floats) -> float | None:
    period = float(f"{np.ptp(times) / (times.size - 1):.6g}") if times.size > 1 else 1.0
    exact = np.array_equal(times[0] + period * np.arange(times.size), times)
    return period if exact and period < 1e9 else None
