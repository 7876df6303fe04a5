"""Writes a partition's state as changes to the state topic."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import msgspec

from monitor.assembly.readings import Readings
from monitor.clocks import KafkaTime
from monitor.stream.state.records import PART_BYTES, Key, Offsets, Segment
from monitor.stream.state.segments import SegmentWriter
from monitor.stream.state.unit_state import Past, UnitState, open_record, past_of, unit_record
from monitor.stream.transport import Record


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
    idle = {own.serial: (own.readings, own.latest, own.opened) for own in unit.idle}
    return idle | {
        b.serial: (b.readings, b.latest, b.last_stamp) for b in unit.batches if not b.failure
    }
