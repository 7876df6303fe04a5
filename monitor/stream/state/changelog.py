"""Writes a partition's state as changes to the state topic."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import msgspec

from monitor.assembly.snapshot import SealedIds
from monitor.stream.state.records import PART_BYTES, Key, Offsets, Segment
from monitor.stream.state.segments import SegmentWriter
from monitor.stream.state.unit_state import UnitHistory, UnitState, open_record, unit_record
from monitor.stream.transport import Record


@dataclass(slots=True)
class _Written:
    """What the topic holds of one unit."""

    segments: dict[int, SegmentWriter] = field(default_factory=dict)  # By the batch's serial.
    past: tuple[SealedIds, UnitHistory] = (SealedIds(), UnitHistory())


class Changelog:
    """Owns the account of what one partition of the state topic holds.

    It counts each record that it hands out as written, so it is of no use after a failed commit.
    """

    def __init__(
        self, topic: str, number: int, offsets: Mapping[str, int], parts: Mapping[Key, int]
    ) -> None:
        self._topic, self._number = topic, number
        self._units: dict[str, _Written] = {}
        self._parts = dict(parts)  # Of the values that needed more than one.
        self.offsets = offsets  # The next to read, by input topic.

    def note_restored(self, state: UnitState, segments: dict[int, SegmentWriter]) -> None:
        past = state.assembly.sealed_ids, state.history
        self._units[state.assembly.name] = _Written(segments, past)

    def save_offsets(self, offsets: dict[str, int]) -> list[Record]:
        self.offsets = offsets
        return list(self._put(Key("offsets"), Offsets(offsets)))

    def save_unit(self, state: UnitState, only_readings: bool) -> list[Record]:
        """`only_readings` says that nothing else in its open batches has changed."""
        name = state.assembly.name
        written = self._units.setdefault(name, _Written())
        segments = list(self._new_segments(state, written))
        records = [*self._drop_old_segments(state, written), *segments]
        # A segment says when the unit was heard, so with one the open record can wait.
        if not (only_readings and segments):
            records += self._put(Key("open", name), open_record(state))
        past = state.assembly.sealed_ids, state.history
        if past != written.past:
            written.past = past
            records += self._put(Key("unit", name), unit_record(*past))
        return records

    def forget_unit(self, name: str) -> list[Record]:
        self._units.pop(name, None)
        return [*self._put(Key("open", name), None), *self._put(Key("unit", name), None)]

    def _new_segments(self, state: UnitState, written: _Written) -> Iterator[Record]:
        for batch in state.assembly.batches:
            if batch.failure:
                continue
            writer = written.segments.setdefault(batch.serial, SegmentWriter())
            if segment := writer.next_segment(batch.readings):
                number, pieces = segment
                key = Key("segment", batch.unit, batch.serial, number)
                yield from self._put(key, Segment(state.heard, batch.latest, pieces))

    def _drop_old_segments(self, state: UnitState, written: _Written) -> Iterator[Record]:
        """Those of batches that have their verdict, or have lost their readings."""
        kept = {batch.serial for batch in state.assembly.batches if not batch.failure}
        for serial in written.segments.keys() - kept:
            for number in range(written.segments.pop(serial).numbers_used):
                yield from self._put(Key("segment", state.assembly.name, serial, number), None)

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
