"""A growing store of readings, of a batch or of a stretch between batches."""

import math
from array import array
from struct import pack

import numpy as np

from monitor.assembly.readings import (
    PHASE,
    READING_BYTES,
    Columns,
    Cut,
    Readings,
    Series,
    between,
    series_of,
)
from monitor.batch import Floats
from monitor.reading import Reading, as_number

SERIES_BYTES = 256  # What Python takes for an empty array and its name.
_RECENT_READINGS = 32  # Enough for a median, and quick in a week-long batch.


class ReadingBuffer:
    """Owns some series, which only ever grow at their ends, and the cuts that hide parts."""

    __slots__ = ("_cuts", "_series", "count", "latest")

    def __init__(self) -> None:
        self._series: dict[str, Series] = {}
        self._cuts: list[Cut] = []
        self.count = 0  # Of all that is stored.
        # Of the reading that came last, so that a wild time does not stick.
        self.latest = -math.inf

    def load(self, saved: Readings, latest: float) -> None:
        self._series = {own.series: array("d", own.pairs) for own in saved.since({})}
        self._cuts, self.count, self.latest = list(saved.cuts), saved.total, latest

    def view(self) -> Readings:
        return Readings(self._series, self._cuts)

    @property
    def bytes(self) -> int:
        return READING_BYTES * self.count + SERIES_BYTES * len(self._series)

    def has_sensor(self, name: str) -> bool:
        return name in self._series and not name.startswith(PHASE)

    def last_time(self, sensor: str) -> float:
        """Of the sensor's reading that came last."""
        series = self._series.get(sensor)
        return series[-2] if series else -math.inf

    def recent_period(self) -> float:
        """The usual step of its busiest series of late, or 0 if it has none."""
        busiest = max(self._series.values(), key=len, default=array("d"))
        steps = np.diff(np.unique(np.frombuffer(busiest[-2 * _RECENT_READINGS :])[0::2]))
        return float(np.median(steps)) if steps.size else 0.0

    def store(self, reading: Reading, time: float) -> None:
        self.latest = time
        if reading.samples is not None and reading.sensor is not None:
            times, values = samples_of(reading, time)
            self._extend(reading.sensor, series_of(times, values))
            self.latest = float(times[-1])
        else:
            for sensor, value in (reading.values or {reading.sensor or "": reading.value}).items():
                series = self._series.get(sensor) or self._series.setdefault(sensor, array("d"))
                series.append(time)
                series.append(value if type(value) is float else as_number(value))
                self.count += 1
        if reading.phase and self.last_time(PHASE + reading.phase) != time:
            self._extend(PHASE + reading.phase, array("d", (time, 0.0)))

    def store_columns(self, columns: Columns) -> None:
        for name, (times, values) in columns.items():
            self._extend(name, series_of(times, values))
            self.latest = max(self.latest, float(times[-1]))

    def take(self, first: float, stop: float) -> Columns:
        """Give up the readings in a span of time."""
        view = self.view()
        taken = between({name: view.of(name) for name in view.counts}, first, stop)
        if taken:
            self._cuts.append(Cut(first, stop, {name: view.counts[name] for name in taken}))
        return taken

    def clear(self) -> None:
        self._series, self._cuts, self.count = {}, [], 0

    def _extend(self, name: str, more: Series) -> None:
        if name in self._series:
            self._series[name].extend(more)
        else:
            self._series[name] = more
        self.count += len(more) // 2


def samples_of(reading: Reading, time: float) -> tuple[Floats, Floats]:
    """The times and values of a run of samples."""
    samples = reading.samples or []
    times = time + (reading.period or 0.0) * np.arange(len(samples), dtype=np.float64)
    return times, np.frombuffer(pack(f"{times.size}d", *samples))  # Quicker than np.array.
