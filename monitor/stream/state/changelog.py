"""A partition's state, written as changes to the state topic and read back from it."""

import math
import sys
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from monitor.assembly.readings import READING_BYTES, Cut, Piece, Readings, Series
from monitor.core.clocks import KafkaTime
from monitor.stream.state.records import (
    PART_BYTES,
    BatchHeader,
    IdleHeader,
    Key,
    Offsets,
    OpenRecord,
    Segment,
    UnitRecord,
)
from monitor.stream.state.unit_state import (
    Past,
    UnitState,
    open_record,
    past_of,
    state_from,
    unit_record,
)
from monitor.stream.transport import Denied, Record

# A batch's readings as numbered segments, so that a checkpoint writes only what is new.


# A week of one-second checkpoints would be 600,000 tiny segments. Each run of this many is
# written once more as one, which at most doubles what is written.
_MERGE_EVERY = 64
_LARGE_BYTES = 200_000  # Segments that average more than this are not worth merging.
assert sys.byteorder == "little"  # Readings are stored as they lie in memory.


class SegmentWriter:
    """Owns the account of how much of one batch is in the topic."""

    def __init__(self, saved: Mapping[str, int] | None = None, segments: int = 0) -> None:
        self._saved = saved or {}  # Readings by series, as `Readings.counts` has them.
        self._next = segments
        # The segments before this number stay as they are, and hold these readings.
        self._settled, self._settled_counts = segments, self._saved
        self.numbers_used = segments

    def next_segment(self, readings: Readings) -> tuple[int, list[Piece]] | None:
        """(Its number, its pieces), or None if nothing is new."""
        if readings.counts == self._saved:
            return None
        is_merge = self._next - self._settled >= _MERGE_EVERY
        number = self._settled if is_merge else self._next
        pieces = list(readings.since(self._settled_counts if is_merge else self._saved))
        self._saved, self._next = readings.counts, number + 1
        self.numbers_used = max(self.numbers_used, self._next)
        unsettled_bytes = READING_BYTES * (readings.total - sum(self._settled_counts.values()))
        if is_merge or unsettled_bytes >= _LARGE_BYTES * (self._next - self._settled):
            self._settled, self._settled_counts = self._next, self._saved
        return number, pieces


class SegmentReader:
    """Puts one batch's segments together again. They may overlap, and then they agree."""

    def __init__(self) -> None:
        self._series: dict[str, Series] = {}
        self._segments = 0
        self.has_hole = False

    def add(self, number: int, pieces: list[Piece]) -> bool:
        """Take the next segment by number. Returns whether any of it was new."""
        self._segments, is_new = number + 1, False
        for name, before, pairs in pieces:
            have = len(self._series.get(name, ())) // 2
            if before > have:
                self.has_hole = True
            elif fresh := pairs[READING_BYTES * (have - before) :]:
                self._series.setdefault(name, array("d")).frombytes(fresh)
                is_new = True
        return is_new

    def readings(self, cuts: Sequence[Cut] = ()) -> Readings:
        return Readings(self._series, cuts)

    def writer(self) -> SegmentWriter:
        """One that goes on from here."""
        return SegmentWriter(self.readings().counts, self._segments)


# Writing.


@dataclass(slots=True)
class _Written:
    """What the topic holds of one unit."""

    segments: dict[int, SegmentWriter] = field(default_factory=dict)  # By serial.
    past: Past = field(default_factory=Past)
    has_open_record: bool = False  # One of this version, which later segments can add to.


class Changelog:
    """Owns the account of what one partition of the state topic holds.

    It counts each record that it hands out as written, so it is of no use after a failed commit.
    """

    def __init__(self, topic: str, number: int, offsets: Offsets, parts: Mapping[Key, int]) -> None:
        self._topic, self._number = topic, number
        self._units: dict[str, _Written] = {}
        self._parts = dict(parts)  # Of the values that needed more than one.
        self.offsets = offsets

    def note_restored(self, state: UnitState, segments: dict[int, SegmentWriter]) -> None:
        self._units[state.assembly.name] = _Written(segments, past_of(state))

    def save_offsets(self, offsets: Offsets) -> list[Record]:
        self.offsets = offsets
        return list(self._put(Key("offsets"), offsets))

    def save_unit(self, state: UnitState, only_readings: bool) -> list[Record]:
        """`only_readings` says that nothing else in its open batches has changed."""
        name = state.assembly.name
        written = self._units.setdefault(name, _Written())
        segments = list(self._new_segments(state, written))
        records = [*self._drop_segments(name, written, _stores(state)), *segments]
        # A segment says when the unit was heard, so with one the open record can wait.
        if not (only_readings and segments and written.has_open_record):
            written.has_open_record = True
            records += self._put(Key("open", name), open_record(state))
        past = past_of(state)
        if past != written.past:
            written.past = past
            records += self._put(Key("unit", name), unit_record(past))
        return records

    def forget_unit(self, name: str) -> list[Record]:
        written = self._units.pop(name, _Written())
        tombstones = list(self._drop_segments(name, written, kept=()))
        return [
            *tombstones,
            *self._put(Key("open", name), None),
            *self._put(Key("unit", name), None),
        ]

    def _new_segments(self, state: UnitState, written: _Written) -> Iterator[Record]:
        for serial, (readings, latest, last_stamp) in _stores(state).items():
            writer = written.segments.setdefault(serial, SegmentWriter())
            if segment := writer.next_segment(readings):
                number, pieces = segment
                key = Key("segment", state.assembly.name, serial, number)
                yield from self._put(key, Segment(state.heard, latest, pieces, last_stamp))

    def _drop_segments(self, unit: str, written: _Written, kept: Iterable[int]) -> Iterator[Record]:
        for serial in written.segments.keys() - kept:
            for number in range(written.segments.pop(serial).numbers_used):
                yield from self._put(Key("segment", unit, serial, number), None)

    def _put(self, key: Key, content: msgspec.Struct | None) -> Iterator[Record]:
        """A value in parts, with tombstones for the parts that it no longer has."""
        value = b"" if content is None else msgspec.msgpack.encode(content)
        parts = [value[at : at + PART_BYTES] for at in range(0, len(value), PART_BYTES)]
        before = self._parts.pop(key, 1)
        if len(parts) > 1:
            self._parts[key] = len(parts)
        for part in range(max(before, len(parts))):
            piece = parts[part] if part < len(parts) else None
            yield Record(self._topic, key.encode(part), piece, self._number)


def _stores(state: UnitState) -> dict[int, tuple[Readings, float, KafkaTime]]:
    """By serial, all that holds readings: with the time of the last, and their highest stamp."""
    unit = state.assembly
    idle = {idle.serial: (idle.readings, idle.latest, idle.opened) for idle in unit.idle}
    return idle | {
        b.serial: (b.readings, b.latest, b.last_stamp) for b in unit.batches if not b.failure
    }


# Reading back.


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
        readings = {
            serial: segments.readings(headers[serial].cuts) for serial, segments in batches.items()
        }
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
