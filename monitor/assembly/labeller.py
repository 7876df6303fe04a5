"""Puts a batch, phase and recipe on a unit's readings, from its tags.

A gateway sends each tag by itself, so a reading can overtake the id that belongs to it.
Readings are therefore held for `disorder` seconds of their own time, and let go in order.
"""

from bisect import insort
from collections.abc import Iterator
from functools import lru_cache

import msgspec
from msgspec.structs import replace

from monitor.assembly.boundaries import ROLES, BatchRule, Tracker
from monitor.batch import plain_name
from monitor.reading import Reading, Value

_MOST_HELD_BYTES = 400_000  # They are saved as part of one Kafka record.
_plain = lru_cache(4096)(plain_name)


class Held(msgspec.Struct, array_like=True):
    time: float
    rank: int  # At one time, tags go before readings.
    size: int
    item: Reading | str
    value: Value = None


class Labeller(msgspec.Struct):
    tracker: Tracker = msgspec.field(default_factory=Tracker)
    held: list[Held] = []
    held_bytes: int = 0

    def add(self, rule: BatchRule, reading: Reading, time: float) -> None:
        tags: dict[str, Value] = {}
        if reading.values is not None:
            tags = {k: v for k, v in reading.values.items() if _plain(k) in rule.roles}
            if tags:
                rest = {k: v for k, v in reading.values.items() if k not in tags}
                reading = replace(reading, values=rest or None)
        elif reading.sensor is not None and _plain(reading.sensor) in rule.roles:
            tags = {reading.sensor: reading.value}
            reading = replace(reading, sensor=None, value=None, samples=None)
        marks = [(rule.roles[_plain(tag)], value) for tag, value in tags.items()]
        if reading.event and rule.by == "events":
            marks += [("name", reading.batch or ""), ("batch", reading.event)][not reading.batch :]
            reading = replace(reading, event=None, batch=None)
        for role, value in marks:
            value = value[:1000] if isinstance(value, str) else value
            self._hold(Held(time, ROLES.index(role), 50 + len(str(value)), role, value))
        if reading.values or reading.sensor is not None or reading.event:
            self._hold(Held(time, len(ROLES), len(msgspec.msgpack.encode(reading)), reading))

    def release(self, rule: BatchRule, unit: str, before: float) -> Iterator[Reading]:
        """Labelled readings and events, up to a time. One with no batch fell between batches."""
        count, tracker = 0, self.tracker
        for held in self.held:
            if held.time >= before and self.held_bytes <= _MOST_HELD_BYTES:
                break
            count, self.held_bytes, was = count + 1, self.held_bytes - held.size, tracker.batch
            if isinstance(held.item, str):
                tracker.mark(rule, held.item, held.value, held.time)
            elif rule.by == "window":
                tracker.enter_window(rule, held.time)
            if tracker.batch != was:
                if was is not None:
                    yield Reading(unit, was, event="end")
                if tracker.batch is not None:
                    yield Reading(unit, tracker.batch, tracker.since, event="start")
            if not isinstance(held.item, str):
                yield self._label(held.item, held.time)
        del self.held[:count]

    def _label(self, reading: Reading, time: float) -> Reading:
        tracker = self.tracker
        if time < tracker.since:
            batch = tracker.previous if time >= tracker.previous_since else None
            return replace(reading, batch=reading.batch or batch)
        return replace(
            reading,
            batch=reading.batch or tracker.batch,
            phase=reading.phase or tracker.phase,
            recipe=reading.recipe or tracker.recipe,
        )

    def _hold(self, held: Held) -> None:
        self.held_bytes += held.size
        insort(self.held, held, key=lambda other: (other.time, other.rank))
