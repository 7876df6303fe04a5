"""Readings as they stood at one moment, in the order that they came."""

import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from struct import pack
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from monitor.core.batch import Floats
from monitor.core.reading import Reading, as_number

# Time, value, time, value, and so on. It only ever grows at its end.
Series: TypeAlias = "array[float]"
# Times and values, by series.
Columns: TypeAlias = dict[str, tuple[Floats, Floats]]
# A time and a value, by sensor.
LastValues: TypeAlias = dict[str, tuple[float, float]]
READING_BYTES = 16
# The times seen in a phase are kept as a series too. No sensor's name can start with this.
PHASE = "\0"


class Piece(NamedTuple):
    """More of a series: how many of its readings go before, and then the bytes of the rest."""

    series: str
    before: int
    pairs: bytes


class Cut(NamedTuple):
    """Readings that have moved elsewhere: those in a span of time, among each series' first.

    They are hidden and not removed, or all of a week-long batch would have to be saved again.
    """

    first: float
    stop: float
    counts: dict[str, int]


class Readings:
    """A fixed view of series that may go on growing. Taking one copies no readings."""

    __slots__ = ("_series", "counts", "cuts")

    def __init__(self, series: Mapping[str, Series], cuts: Sequence[Cut] = ()) -> None:
        self._series, self.cuts = dict(series), tuple(cuts)
        # Of what is stored, hidden readings too.
        self.counts: Mapping[str, int] = {name: len(pairs) // 2 for name, pairs in series.items()}

    @classmethod
    def from_columns(cls, columns: Columns) -> "Readings":
        return cls({name: series_of(*column) for name, column in columns.items()})

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def sensors(self) -> list[str]:
        return [name for name in self.counts if not name.startswith(PHASE)]

    @property
    def phases(self) -> dict[str, Floats]:
        """The times seen in each phase."""
        names = sorted(name for name in self.counts if name.startswith(PHASE))
        times = {name.removeprefix(PHASE): _distinct(self.of(name)[0]) for name in names}
        return {phase: phase_times for phase, phase_times in times.items() if phase_times.size}

    def of(self, name: str) -> tuple[Floats, Floats]:
        """(Times, values). They are a copy, since an array cannot grow while it is viewed."""
        pairs = np.frombuffer(self._series[name][: 2 * self.counts[name]])
        times, values = pairs[0::2], pairs[1::2]
        if not self.cuts:
            return times, values
        is_here = np.ones(times.size, bool)
        for first, stop, counts in self.cuts:
            then = times[: counts.get(name, 0)]
            is_here[: then.size] &= (then < first) | (then >= stop)
        return times[is_here], values[is_here]

    def each(self) -> Iterator[tuple[str, Floats, Floats]]:
        """The name, times and values of each sensor that has readings."""
        for name in self.sensors:
            times, values = self.of(name)
            if times.size:
                yield name, times, values

    def newest_values(self, name: str, count: int) -> list[float]:
        """Of the readings that came last."""
        if self.cuts:
            return list(self.of(name)[1][-count:].tolist())
        stop = 2 * self.counts[name]
        return self._series[name][max(stop - 2 * count, 0) + 1 : stop : 2].tolist()

    def last_values(self, before: float) -> LastValues:
        found = {}
        for name in self.sensors:
            if last := self._last_reading(name, before):
                found[name] = last
        return found

    def _last_reading(self, name: str, before: float) -> tuple[float, float] | None:
        if self.cuts:
            times, values = self.of(name)
        else:  # No copy is needed: only the thread that adds readings asks for this.
            pairs = np.frombuffer(self._series[name], count=2 * self.counts[name])
            times, values = pairs[0::2], pairs[1::2]
        if not times.size:
            return None
        last = times.argmax()
        if times[last] >= before:
            last = np.where(times < before, times, -np.inf).argmax()
        return (float(times[last]), float(values[last])) if times[last] < before else None

    def since(self, earlier: Mapping[str, int]) -> Iterator[Piece]:
        """What has been stored since a view that had these counts."""
        for name, count in self.counts.items():
            before = earlier.get(name, 0)
            if count > before:
                yield Piece(name, before, self._series[name][2 * before : 2 * count].tobytes())

    def thinned(self, most: int) -> "Readings":
        """About so many of each series, with its last. It copies no others."""
        strides = {name: count // most + 1 for name, count in self.counts.items()}
        series = {}
        for name, pairs in self._series.items():
            stop, step = 2 * self.counts[name], 2 * strides[name]
            series[name] = series_of(np.array(pairs[0:stop:step]), pairs[1:stop:step])
            series[name] += pairs[stop - 2 : stop] if (stop - 2) % step else pairs[:0]
        cuts = [
            cut._replace(counts={n: -(-count // strides[n]) for n, count in cut.counts.items()})
            for cut in self.cuts
        ]
        return Readings(series, cuts)

    def renamed(self, names: Mapping[str, str]) -> "Readings":
        return Readings.from_columns({names.get(name, name): self.of(name) for name in self.counts})

    def followed_by(self, more: "Readings") -> "Readings":
        joined: dict[str, Series] = {}
        for part in (self, more):
            for name in part.counts:
                joined.setdefault(name, array("d")).extend(series_of(*part.of(name)))
        return Readings(joined)


def series_of(times: Floats, values: ArrayLike) -> Series:
    series = array("d", (0.0,)) * (2 * len(times))
    pairs = np.frombuffer(series)
    pairs[0::2], pairs[1::2] = times, values
    return series


def _distinct(times: Floats) -> Floats:
    """In order, as they nearly always are already."""
    return times if (times[1:] > times[:-1]).all() else np.unique(times)


def count_of(columns: Columns) -> int:
    """How many sensor readings they hold."""
    return sum(times.size for name, (times, _) in columns.items() if not name.startswith(PHASE))


def between(columns: Columns, first: float, stop: float) -> Columns:
    inside = {name: (times >= first) & (times < stop) for name, (times, _) in columns.items()}
    return {
        name: (times[inside[name]], values[inside[name]])
        for name, (times, values) in columns.items()
        if inside[name].any()
    }


def latest_of(*candidates: LastValues) -> LastValues:
    found: LastValues = {}
    for candidate in candidates:
        found |= {
            name: last for name, last in candidate.items() if last[0] > found.get(name, _NONE)[0]
        }
    return found


_NONE = -np.inf, np.nan


# A growing store of readings, of a batch or of a stretch between batches.


SERIES_BYTES = 256  # What Python takes for an empty array and its name.
_RECENT_READINGS = 32  # Enough for a median, and quick in a week-long batch.


class ReadingBuffer:
    """Owns some series, which only ever grow at their ends, and the cuts that hide parts."""

    __slots__ = ("_cuts", "_series", "count", "latest")

    def __init__(self) -> None:
        self._series: dict[str, Series] = {}
        self._cuts: list[Cut] = []
        self.count = 0  # Of all that is stored.
        # The time of the last reading to come. The greatest time could be a corrupt one.
        self.latest = -math.inf

    def load(self, saved: Readings, latest: float) -> None:
        self._series = {piece.series: array("d", piece.pairs) for piece in saved.since({})}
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
