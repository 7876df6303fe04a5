"""Reads a partition's state back from the state topic."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import msgspec

from monitor.stream.state.changelog import Changelog
from monitor.stream.state.records import (
    BatchHeader,
    IdleHeader,
    Key,
    Offsets,
    OpenRecord,
    Segment,
    UnitRecord,
)
from monitor.stream.state.segments import SegmentReader
from monitor.stream.state.unit_state import UnitState, state_from
from monitor.stream.transport import Denied

T = TypeVar("T")
_OFFSETS_KEY = Key("offsets").encode(0)


class ChangelogReader:
    """Holds the latest value of each key, as compaction would, until all have been read."""

    def __init__(self, topic: str, number: int) -> None:
        self._topic, self._number = topic, number
        self._values: dict[bytes, bytes] = {}
        self._parts: dict[Key, list[bytes]] = {}  # The raw keys of each value's parts, in order.
        self._is_between_checkpoints = True

    def add(self, key: bytes | None, value: bytes | None) -> None:
        """Take the partition's next record."""
        self._is_between_checkpoints = key == _OFFSETS_KEY  # Each ends with that one.
        if value is None:
            self._values.pop(key or b"", None)
        else:
            self._values[key or b""] = value

    def last_offsets(self) -> Offsets | None:
        """Of the last checkpoint among the records so far, if it can be read."""
        try:
            return msgspec.msgpack.decode(self._values[_OFFSETS_KEY], type=Offsets)
        except (KeyError, msgspec.MsgspecError):
            return None

    def has_committed(self, offsets: Mapping[str, int]) -> bool:
        """Whether the records so far are whole checkpoints, which reach these input offsets."""
        reached = (self.last_offsets() or Offsets({})).next
        return self._is_between_checkpoints and all(
            reached.get(topic, 0) >= offset for topic, offset in offsets.items()
        )

    def peek(self, unit: str) -> UnitState | None:
        """One unit as the records so far have it. More may be added afterwards."""
        part, ending = ChangelogReader(self._topic, self._number), f"|{unit}".encode()
        part._values = {key: value for key, value in self._values.items() if key.endswith(ending)}
        states: list[UnitState] = []
        part.restore(states.append)
        return next((state for state in states if state.assembly.name == unit), None)

    def restore(self, take: Callable[[UnitState], None]) -> Changelog:
        """Hand over one unit at a time, to spare memory. Returns the changelog to go on with."""
        for (key, _), raw in sorted((Key.decode(raw), raw) for raw in self._values):
            self._parts.setdefault(key, []).append(raw)
        segment_keys: dict[str, list[Key]] = {}
        for key in self._parts:
            if key.kind == "segment":
                segment_keys.setdefault(key.unit, []).append(key)

        offsets = (
            self._read(Key("offsets"), Offsets) if Key("offsets") in self._parts else Offsets({})
        )
        sizes = {key: len(parts) for key, parts in self._parts.items() if len(parts) > 1}
        changelog = Changelog(self._topic, self._number, offsets, sizes)
        for name in [key.unit for key in self._parts if key.kind == "open"]:
            state, batches = self._unit(name, segment_keys.get(name, []))
            changelog.note_restored(state, {serial: b.writer() for serial, b in batches.items()})
            take(state)
        return changelog

    def _unit(
        self, name: str, segment_keys: list[Key]
    ) -> tuple[UnitState, dict[int, SegmentReader]]:
        record = self._read(Key("open", name), OpenRecord)
        has_past = Key("unit", name) in self._parts
        past = self._read(Key("unit", name), UnitRecord) if has_past else UnitRecord()
        headers: dict[int, BatchHeader | IdleHeader] = {h.serial: h for h in record.idle}
        headers |= {header.serial: header for header in record.batches}
        batches = {serial: SegmentReader() for serial in headers}
        # Segments are written more often than the open record, so they bring it up to date.
        for key in [key for key in segment_keys if key.serial in headers]:
            segment, header = self._read(key, Segment), headers[key.serial]
            record.heard = max(record.heard, segment.heard)
            if batches[key.serial].add(key.number, segment.parts):
                header.latest = segment.latest
            if isinstance(header, BatchHeader):
                header.last_stamp = max(header.last_stamp, segment.last_stamp)
        for batch in record.batches:
            if batches[batch.serial].has_hole or _lacks_start(batch, batches[batch.serial]):
                batch.failure = f"part of it is gone from {self._topic}, which must be compacted"
        readings = {serial: own.readings(headers[serial].cuts) for serial, own in batches.items()}
        return state_from(name, record, past, readings), batches

    def _read(self, key: Key, kind: type[T]) -> T:
        try:
            value = b"".join(self._values.pop(raw) for raw in self._parts[key])
            return msgspec.msgpack.decode(value, type=kind)
        except msgspec.MsgspecError as error:
            raise Denied(
                f"a record of {self._topic} is damaged or of a later version ({error}); "
                "upgrade batchmon, restore the topic, or delete it to start again without "
                "the open batches"
            ) from None


def _lacks_start(header: BatchHeader, segments: SegmentReader) -> bool:
    """Whether it had readings when the open record was written, and now has no segment at all."""
    return header.start < math.inf and not header.failure and not segments.readings().total
