"""Puts a batch, phase and recipe on a unit's readings, from its tags.

A gateway sends each tag by itself, so a reading can overtake the id that belongs to it.
Readings are therefore held for `disorder` seconds of their own time, and let go in order.
"""

import math
from bisect import insort
from collections.abc import Iterator
from functools import lru_cache

import msgspec
import numpy as np
from msgspec.structs import replace

from monitor.assembly.block import Block
from monitor.assembly.rules import ROLES, BatchRule
from monitor.assembly.snapshot import Held, LabellerSnapshot
from monitor.assembly.tags import TagState
from monitor.batch import plain_name
from monitor.clocks import ReadingTime
from monitor.reading import Reading, Value

_MOST_HELD_BYTES = 400_000  # What is held is saved as part of one Kafka record.
_HELD_TAG_BYTES = 50  # What a held tag takes there, beside its value.
_LONGEST_TAG_VALUE = 1000  # Longer than any name, so a value that is cut is still refused as one.
_plain = lru_cache(4096)(plain_name)


class Labeller:
    """Owns one unit's tags, and the readings that wait for them.

    What it lets go is what a plant would send if it named the batch on each reading: a start
    event, labelled readings, and an end event. A reading with no batch fell between batches.
    """

    def __init__(self, unit: str, rule: BatchRule, saved: LabellerSnapshot) -> None:
        self._unit, self._rule = unit, rule
        self._tags = saved.tags
        self._held, self._held_bytes = list(saved.held), saved.held_bytes

    def snapshot(self) -> LabellerSnapshot:
        return LabellerSnapshot(self._tags, tuple(self._held), self._held_bytes)

    def time_after_held(self) -> float | None:
        """A time that sorts after all that is held, for an event that has none of its own."""
        return math.nextafter(self._held[-1].time, math.inf) if self._held else None

    def hold(self, reading: Reading, time: float) -> None:
        reading, tags = self._without_tags(reading)
        for role, value in tags:
            value = value[:_LONGEST_TAG_VALUE] if isinstance(value, str) else value
            size = _HELD_TAG_BYTES + len(str(value))
            self._insert(Held(time, ROLES.index(role), size, role, value))
        if reading.values or reading.sensor is not None or reading.event:
            self._insert(Held(time, len(ROLES), len(msgspec.msgpack.encode(reading)), reading))

    def release(self, before: float) -> list[Reading]:
        """What was measured before this time, and more if too much is held."""
        released: list[Reading] = []
        count = 0
        for held in self._held:
            if held.time >= before and self._held_bytes <= _MOST_HELD_BYTES:
                break
            count += 1
            self._held_bytes -= held.size
            if isinstance(held.item, str):
                released += self._take_tag(held.item, held.value, held.time)
            else:
                released += self._enter_window(held.time)
                released.append(self._labelled(held.item, held.time))
        del self._held[:count]
        return released

    def label_block(self, block: Block) -> Iterator[Reading | Block]:
        """Cut a block wherever a tag changes. It is whole and in order, so nothing is held."""
        changes = sorted(block.tags, key=lambda tag: (tag.time, ROLES.index(tag.role)))
        cuts = {float(block.times[0]), *(change.time for change in changes)}
        if self._rule.by == "window" and self._rule.window:
            windows = block.times // self._rule.window
            cuts.update(block.times[np.unique(windows, return_index=True)[1]].tolist())
        firsts, taken = sorted(cuts), 0
        for first, stop in zip(firsts, [*firsts[1:], math.inf], strict=True):
            while taken < len(changes) and changes[taken].time == first:
                yield from self._take_tag(changes[taken].role, changes[taken].value, first)
                taken += 1
            yield from self._enter_window(first)
            tags = self._tags
            yield block.between(first, stop).labelled(tags.batch, tags.phase, tags.recipe)

    def _without_tags(self, reading: Reading) -> tuple[Reading, list[tuple[str, Value]]]:
        """(What is left of a reading, the role and value of each tag in it)."""
        roles = self._rule.roles
        found: dict[str, Value] = {}
        if reading.values is not None:
            found = {name: x for name, x in reading.values.items() if _plain(name) in roles}
            if found:
                rest = {name: x for name, x in reading.values.items() if name not in found}
                reading = replace(reading, values=rest or None)
        elif reading.sensor is not None and _plain(reading.sensor) in roles:
            found = {reading.sensor: reading.value}
            reading = replace(reading, sensor=None, value=None, samples=None)
        tags = [(roles[_plain(name)], value) for name, value in found.items()]
        if reading.event and self._rule.by == "events":
            if reading.batch:
                tags.append(("name", reading.batch))
            tags.append(("batch", reading.event))
            reading = replace(reading, event=None, batch=None)
        return reading, tags

    def _take_tag(self, role: str, value: Value, time: float) -> list[Reading]:
        return self._move_to(self._tags.after_tag(self._rule, role, value, time))

    def _enter_window(self, time: float) -> list[Reading]:
        if self._rule.by != "window":
            return []
        assert self._rule.window
        return self._move_to(self._tags.in_window_of(self._rule.window, time))

    def _move_to(self, tags: TagState) -> list[Reading]:
        """Returns the events of the batch that this ends, and of the one that it starts."""
        ended, self._tags = self._tags.batch, tags
        events = []
        if ended not in (None, tags.batch):
            events.append(Reading(self._unit, ended, event="end"))
        if tags.batch not in (None, ended):
            events.append(Reading(self._unit, tags.batch, ReadingTime(tags.since), event="start"))
        return events

    def _labelled(self, reading: Reading, time: float) -> Reading:
        tags = self._tags
        if time < tags.since:
            batch = tags.previous if time >= tags.previous_since else None
            return replace(reading, batch=reading.batch or batch)
        return replace(
            reading,
            batch=reading.batch or tags.batch,
            phase=reading.phase or tags.phase,
            recipe=reading.recipe or tags.recipe,
        )

    def _insert(self, held: Held) -> None:
        self._held_bytes += held.size
        insort(self._held, held, key=lambda other: (other.time, other.rank))
