"""Turns a partition's state into records for the state topic, and those records back."""

import sys
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec

from monitor.assembly.assembler import Assembler
from monitor.assembly.schedule import PATIENCE, Job
from monitor.assembly.state import LiveBatch, Timer, Unit
from monitor.judge import Memories
from monitor.status import Signal, SignalKind
from monitor.stream.state_format import (
    PART_BYTES,
    BatchHeader,
    Key,
    Offsets,
    OpenRecord,
    Segment,
    UnitRecord,
)
from monitor.stream.transport import Denied, Record

T = TypeVar("T")
# A week of one-second checkpoints would be 600,000 tiny segments. Each run of this many is
# written once more as one, which at most doubles what is written.
_MERGE_EVERY = 64
_MERGE_BYTES = 200_000
assert sys.byteorder == "little"


@dataclass(slots=True)
class UnitHistory:
    """The daemon's part of a unit's state."""

    heard: float = 0.0
    memories: Memories = field(default_factory=dict)
    signals: dict[SignalKind, Signal] = field(default_factory=dict)
    changed: bool = False


@dataclass(slots=True)
class _Saved:
    """How much of a batch is in the topic. Lengths are of its series, by sensor."""

    count: int = 0
    lengths: dict[str, int] = field(default_factory=dict)
    merged_count: int = 0
    merged_lengths: dict[str, int] = field(default_factory=dict)
    merged: int = 0  # Segments that stay as they are.
    next: int = 0
    written: int = 0  # Numbers ever used, and so to be tombstoned.


class Ledger:
    def __init__(self, topic: str, partition: int) -> None:
        self._topic, self._partition = topic, partition
        self._saved: dict[str, dict[int, _Saved]] = {}
        self._parts: dict[Key, int] = {}  # Of values that needed more than one.
        self._loaded: dict[bytes, bytes] = {}

    def offsets(self, offsets: dict[str, int]) -> Iterator[Record]:
        return self._put(Key("offsets"), Offsets(offsets))

    def changes(self, unit: Unit, history: UnitHistory) -> Iterator[Record]:
        """Records for what has happened to a unit since the last call."""
        saved, told = self._saved.setdefault(unit.name, {}), False
        lives = {live.serial: live for live in unit.batches if not live.failure}
        for serial in saved.keys() - lives.keys():
            for number in range(saved.pop(serial).written):
                yield from self._put(Key("segment", unit.name, serial, number), None)
        for serial, live in lives.items():
            own = saved.get(serial) or saved.setdefault(serial, _Saved())
            if live.count > own.count:
                told = True
                yield from self._segment(live, own, history.heard)
        if unit.changed or not told:
            headers = [_header(live) for live in unit.batches]
            quiet = unit.quiet_timer and unit.quiet_timer.stamp
            record = OpenRecord(unit.serial, history.heard, headers, unit.labeller, quiet)
            yield from self._put(Key("open", unit.name), record)
        if history.changed:
            past = UnitRecord(
                unit.closed, unit.newest, history.signals, history.memories, version=2
            )
            yield from self._put(Key("unit", unit.name), past)
        unit.changed = history.changed = False

    def forget(self, unit: str) -> Iterator[Record]:
        self._saved.pop(unit, None)
        yield from self._put(Key("open", unit), None)
        yield from self._put(Key("unit", unit), None)

    def load(self, key: bytes | None, value: bytes | None) -> None:
        """Take the topic's next record."""
        if value is None:
            self._loaded.pop(key or b"", None)
        else:
            self._loaded[key or b""] = value

    def restore(self, assembler: Assembler) -> tuple[dict[str, int], dict[str, UnitHistory]]:
        """Rebuild what was loaded in an empty assembler. Returns (offsets, units' histories)."""
        raws: dict[Key, list[bytes]] = {}
        for (key, _), raw in sorted((Key.decode(raw), raw) for raw in self._loaded):
            raws.setdefault(key, []).append(raw)
        self._parts = {key: len(parts) for key, parts in raws.items() if len(parts) > 1}

        def read(key: Key, kind: type[T]) -> T:
            try:
                value = b"".join(self._loaded.pop(raw) for raw in raws[key])
                return msgspec.msgpack.decode(value, type=kind)
            except msgspec.MsgspecError as error:
                raise Denied(
                    f"a record of {self._topic} is damaged or of a later version ({error}); "
                    "upgrade batchmon, restore the topic, or delete it to start again without "
                    "the open batches"
                ) from None

        histories: dict[str, UnitHistory] = {}
        lives: dict[tuple[str, int], LiveBatch] = {}
        for key in [key for key in raws if key.kind == "open"]:
            record, unit = read(key, OpenRecord), Unit(key.unit)
            has_past = Key("unit", key.unit) in raws
            past = read(Key("unit", key.unit), UnitRecord) if has_past else UnitRecord()
            histories[unit.name] = UnitHistory(record.heard, past.all_memories(), past.signals)
            unit.closed, unit.newest = past.closed, past.newest
            _revive(unit, record, assembler)
            lives.update({(unit.name, live.serial): live for live in unit.batches})
        for key in [key for key in raws if key.kind == "segment"]:
            if live := lives.get((key.unit, key.serial)):
                segment, history = read(key, Segment), histories[key.unit]
                history.heard = max(history.heard, segment.heard)
                self._append(live, segment, key.number)
        for unit in assembler.units.values():
            assembler.resume(unit)
            unit.changed = False
        assembler.touched.clear()
        offsets = read(Key("offsets"), Offsets).next if Key("offsets") in raws else {}
        self._loaded.clear()
        return offsets, histories

    def _segment(self, live: LiveBatch, saved: _Saved, heard: float) -> Iterator[Record]:
        merge = saved.next - saved.merged >= _MERGE_EVERY
        lengths = saved.merged_lengths if merge else saved.lengths
        parts = [
            (sensor, have // 2, series[have:].tobytes())
            for sensor, series in live.series.items()
            if len(series) > (have := lengths.get(sensor, 0))
        ]
        number = saved.merged if merge else saved.next
        saved.count, saved.lengths = live.count, {s: len(own) for s, own in live.series.items()}
        saved.next, saved.written = number + 1, max(saved.written, number + 1)
        small = 16 * (live.count - saved.merged_count) < _MERGE_BYTES * (number - saved.merged + 1)
        if merge or not small:
            saved.merged, saved.merged_count = saved.next, saved.count
            saved.merged_lengths = saved.lengths
        key = Key("segment", live.unit, live.serial, number)
        return self._put(key, Segment(heard, live.latest, parts))

    def _append(self, live: LiveBatch, segment: Segment, number: int) -> None:
        for sensor, before, pairs in segment.parts:
            series = live.series.setdefault(sensor, array("d"))
            have = len(series) // 2
            if before > have:
                live.failure = f"part of it is gone from {self._topic}, which must be compacted"
            elif fresh := pairs[16 * (have - before) :]:
                series.frombytes(fresh)
                live.count += len(fresh) // 16
                live.latest = segment.latest
        lengths = {sensor: len(series) for sensor, series in live.series.items()}
        after = number + 1
        saved = _Saved(live.count, lengths, live.count, lengths, after, after, after)
        self._saved.setdefault(live.unit, {})[live.serial] = saved

    def _put(self, key: Key, content: msgspec.Struct | None) -> Iterator[Record]:
        value = b"" if content is None else msgspec.msgpack.encode(content)
        parts = [value[at : at + PART_BYTES] for at in range(0, len(value), PART_BYTES)]
        before = self._parts.pop(key, 1)
        if len(parts) > 1:
            self._parts[key] = len(parts)
        for part in range(max(before, len(parts))):
            piece = parts[part] if part < len(parts) else None
            yield Record(self._topic, key.encode(part), piece, self._partition)


def _header(live: LiveBatch) -> BatchHeader:
    return BatchHeader(
        live.serial,
        live.name,
        live.recipe,
        live.ordinal,
        live.start,
        live.latest,
        live.end_timer and live.end_timer.stamp,
        live.sealed,
        live.failure,
        live.checks_done,
        live.check_timer and live.check_timer.stamp,
    )


def _revive(unit: Unit, record: OpenRecord, assembler: Assembler) -> None:
    def timer(stamp: float | None, delay: float) -> Timer | None:
        return None if stamp is None else Timer(stamp, assembler.now + delay)

    rules = assembler.rules
    unit.serial, unit.labeller, unit.seen = record.serial, record.labeller, assembler.now - 1e-6
    unit.quiet_timer = timer(record.quiet, rules.grace + rules.batches.disorder)
    for header in record.batches:
        live = LiveBatch(unit.name, header.name, header.serial)
        live.recipe, live.ordinal, live.failure = header.recipe, header.ordinal, header.failure
        live.start, live.latest, live.sealed = header.start, header.latest, header.sealed
        live.end_timer = timer(header.ended, rules.grace)
        live.checks_begun = live.checks_done = header.checks_done
        live.check_timer = timer(header.check, rules.grace + PATIENCE)
        unit.batches.append(live)
        if live.sealed:
            assembler.jobs.append(Job(live))
        elif live.end_timer is None:
            unit.current = live
    assembler.units[unit.name] = unit
    assembler.census.units += 1
    assembler.census.open_batches += len(unit.batches)
