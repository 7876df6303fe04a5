"""A table once its columns are understood."""

from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.assembly.names import unpadded
from monitor.assembly.rules import BatchRule
from monitor.core.batch import Floats, Mask, plain_name
from monitor.core.reading import Reading, Value, as_number, as_text

# A column of names, such as each row's batch.


Rows = NDArray[np.intp]
Codes = NDArray[np.integer[Any]]


def narrowed(codes: Codes, count: int) -> Codes:
    """In the smallest type that holds so many, which also sorts soonest."""
    return codes.astype(np.min_scalar_type(count), copy=False)


def groups_of(codes: Codes) -> list[Rows]:
    """The places of each code, in order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, run_starts(codes[order])[1:])


def run_starts(codes: NDArray[Any]) -> Rows:
    """Where each run of equal entries begins."""
    return np.flatnonzero(np.concatenate(([True], codes[1:] != codes[:-1]))[: codes.size])


@dataclass(frozen=True, eq=False)
class Labels:
    """Each name is there once. Code 0 is the empty one."""

    names: list[str]
    codes: Codes

    @classmethod
    def of(cls, names: Sequence[str], codes: Codes) -> "Labels":
        """These names may repeat."""
        index = {"": 0}
        renumbered = np.array([index.setdefault(name, len(index)) for name in names], np.intp)
        return cls(list(index), narrowed(renumbered, len(index))[codes])

    @classmethod
    def all_as(cls, name: str, size: int) -> "Labels":
        return cls.of([name], np.zeros(size, np.uint8))

    @classmethod
    def one_after_another(cls, parts: Sequence["Labels"]) -> "Labels":
        names = list(dict.fromkeys(name for part in parts for name in part.names))
        index = {name: code for code, name in enumerate(names)}
        tables = (narrowed(np.array([index[n] for n in part.names]), len(names)) for part in parts)
        codes = [table[part.codes] for table, part in zip(tables, parts, strict=True)]
        return cls(names, np.concatenate(codes))

    def counts(self) -> NDArray[np.intp]:
        """By code. In pieces, since NumPy would first widen all the codes."""
        pieces = np.array_split(self.codes, self.codes.size // (1 << 20) + 1)
        return np.asarray(sum(np.bincount(piece, minlength=len(self.names)) for piece in pieces))

    def used(self) -> list[str]:
        """The names that some row has, but for the empty one."""
        return [name for name, n in zip(self.names, self.counts(), strict=True) if n and name]

    def where(self, is_wanted: Callable[[str], object]) -> Mask:
        return np.array([bool(is_wanted(name)) for name in self.names])[self.codes]

    def renamed(self, rename: Callable[[str], str]) -> "Labels":
        return Labels.of([name and rename(name) for name in self.names], self.codes)

    def only(self, rows: Rows | Mask | slice) -> "Labels":
        return Labels(self.names, self.codes[rows])

    def joined_to(self, other: "Labels") -> "Labels":
        """Each row's two names, with a dot between."""
        width = len(other.names)
        pairs, codes = np.unique(
            self.codes.astype(np.int64) * width + other.codes, return_inverse=True
        )
        names = [(self.names[pair // width], other.names[pair % width]) for pair in pairs.tolist()]
        return Labels.of([dotted(*pair) for pair in names], codes)


def dotted(*parts: str) -> str:
    return ".".join(filter(None, parts))


def combined(labels: Sequence[Labels], rows: Rows) -> NDArray[np.int64]:
    """For each of these rows, one number for all its labels."""
    key = np.zeros(rows.size, np.int64)
    for column in labels:
        key *= len(column.names)
        key += column.codes[rows]
    return key


# The frame.


BLANK_TAG = " "  # A tag that was set to nothing, where the empty label means that it was not set.


class ValueColumn(NamedTuple):
    """A column of values. NaN is a missing reading, in the rows where a reading `is_there`."""

    values: Floats
    is_there: Mask | None = None  # None for all.


@dataclass(frozen=True, eq=False)
class Frame:
    """A reading's sensor is named by its row's `sensor` label and its measure, where each is there.

    `labels` may have `unit`, `batch`, `phase`, `recipe` and `sensor`. `tags` go by the batch rule's
    roles. Without `times`, order is time.
    """

    name: str  # For messages.
    size: int
    times: Floats | None
    measures: dict[str, ValueColumn]
    labels: dict[str, Labels] = field(default_factory=dict)
    tags: dict[str, Labels] = field(default_factory=dict)

    @cached_property
    def sensors(self) -> set[str]:
        if "sensor" not in self.labels:
            return set(self.measures)
        return {
            dotted(series, name)
            for name, (_, is_there) in self.measures.items()
            for series in self.labels["sensor"]
            .only(slice(None) if is_there is None else is_there)
            .used()
        }

    @cached_property
    def span(self) -> tuple[float, float]:
        if self.times is None or not self.size:
            return 0.0, float(self.size)
        return float(self.times.min()), float(self.times.max())

    def only(self, is_kept: Mask) -> "Frame":
        if is_kept.all():
            return self
        measures = {
            name: ValueColumn(values[is_kept], None if is_there is None else is_there[is_kept])
            for name, (values, is_there) in self.measures.items()
        }
        labels, tags = (
            {role: labels.only(is_kept) for role, labels in both.items()}
            for both in (self.labels, self.tags)
        )
        times = None if self.times is None else self.times[is_kept]
        return Frame(self.name, int(is_kept.sum()), times, measures, labels, tags)


def stacked(frames: Sequence[Frame]) -> Frame:
    """One frame with the rows of them all. They all have times, or none has."""
    if len(frames) == 1:
        return frames[0]
    if len({(*frame.measures, "sensor" in frame.labels) for frame in frames}) > 1:
        frames = [part for frame in frames for part in _as_long(frame)]

    def joined(tables: list[dict[str, Labels]]) -> dict[str, Labels]:
        return {
            role: Labels.one_after_another(
                [
                    t.get(role) or Labels.all_as("", f.size)
                    for t, f in zip(tables, frames, strict=True)
                ]
            )
            for role in {role for table in tables for role in table}
        }

    measures = {}
    for name in frames[0].measures:
        parts = [frame.measures[name] for frame in frames]
        masks = [np.ones(x.size, bool) if is_there is None else is_there for x, is_there in parts]
        measures[name] = ValueColumn(np.concatenate([x for x, _ in parts]), np.concatenate(masks))
    timed = [frame.times for frame in frames if frame.times is not None]
    return Frame(
        name=frames[0].name,
        size=sum(frame.size for frame in frames),
        times=np.concatenate(timed) if timed else None,
        measures=measures,
        labels=joined([frame.labels for frame in frames]),
        tags=joined([frame.tags for frame in frames]),
    )


def _as_long(frame: Frame) -> list[Frame]:
    """A frame for each measure, which is then named by its rows. The first has the tags."""
    nothing = ValueColumn(np.full(frame.size, np.nan), np.zeros(frame.size, bool))
    parts: list[Frame] = []
    for name, measure in (frame.measures or {"": nothing}).items():
        if series := frame.labels.get("sensor"):
            sensor = Labels.of([dotted(label, name) for label in series.names], series.codes)
        else:
            sensor = Labels.all_as(name, frame.size)
        labels, tags = frame.labels | {"sensor": sensor}, {} if parts else frame.tags
        parts.append(replace(frame, measures={"": measure}, labels=labels, tags=tags))
    return parts


# Messages' readings as the rows of a frame.


class ReadingRows:
    """A row for each value."""

    def __init__(self, rule: BatchRule) -> None:
        self._rule = rule
        self._times, self._values = array("d"), array("d")
        self._labels = {role: _Names() for role in ("unit", "sensor", "phase", "recipe")}
        self._tags = {role: _Names() for role in rule.roles.values()}
        self._roles: dict[str, str | None] = {}  # Of each name, as it is spelled.

    def add(self, reading: Reading) -> None:
        if reading.time is None or reading.ordinal:
            return
        if reading.samples is not None and reading.sensor:
            for number, sample in enumerate(reading.samples):
                self._add(
                    reading, reading.time + number * (reading.period or 0.0), reading.sensor, sample
                )
        else:
            for sensor in reading.sensors:
                value = reading.values[sensor] if reading.values else reading.value
                self._add(reading, reading.time, sensor, value)

    def frame(self, name: str) -> Frame:
        labels, tags = (
            {r: names.labels() for r, names in both.items()} for both in (self._labels, self._tags)
        )
        values = ValueColumn(np.array(self._values), labels["sensor"].codes > 0)
        return Frame(name, len(self._times), np.array(self._times), {"": values}, labels, tags)

    def _add(self, reading: Reading, time: float, sensor: str, value: Value) -> None:
        if sensor not in self._roles:
            self._roles[sensor] = self._rule.roles.get(plain_name(sensor))
        role = self._roles[sensor]
        self._times.append(time)
        self._values.append(as_number(value))
        names = reading.unit, "" if role else sensor, reading.phase, reading.recipe
        for labels, name in zip(self._labels.values(), names, strict=True):
            labels.add(name or "")
        for tag_role, labels in self._tags.items():
            labels.add(unpadded(as_text(value)).strip() or BLANK_TAG if tag_role == role else "")


class _Names:
    def __init__(self) -> None:
        self._index, self._codes = {"": 0}, array("I")

    def add(self, name: str) -> None:
        self._codes.append(self._index.setdefault(name, len(self._index)))

    def labels(self) -> Labels:
        return Labels.of(list(self._index), np.array(self._codes, np.uint32))
