"""Messages' readings as the rows of a frame."""

from array import array

import numpy as np

from monitor.assembly.names import unpadded
from monitor.assembly.rules import BatchRule
from monitor.batch import plain_name
from monitor.ingest.frames.frame import BLANK_TAG, Frame, Measure
from monitor.ingest.frames.labels import Labels
from monitor.reading import Reading, Value, as_number, as_text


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
            {r: own.labels() for r, own in both.items()} for both in (self._labels, self._tags)
        )
        values = Measure(np.array(self._values), labels["sensor"].codes > 0)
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
        for own, labels in self._tags.items():
            labels.add(unpadded(as_text(value)).strip() or BLANK_TAG if own == role else "")


class _Names:
    def __init__(self) -> None:
        self._index, self._codes = {"": 0}, array("I")

    def add(self, name: str) -> None:
        self._codes.append(self._index.setdefault(name, len(self._index)))

    def labels(self) -> Labels:
        return Labels.of(list(self._index), np.array(self._codes, np.uint32))
