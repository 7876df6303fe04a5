"""Merges partitions by their readings' own times, so that a scattered unit is in order again.

Units' clocks may differ, so only one unit's times are ever set against each other: a message
waits while another partition has an earlier one of its unit. Across units, a shared time that only
rises keeps the partitions roughly abreast, since only so much of each is in view.
"""

import math
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from itertools import compress
from typing import Generic, TypeVar

import msgspec

from monitor.assembly.rules import TRAILING
from monitor.core.clocks import KafkaTime
from monitor.ingest.messages.decoder import Opened

T = TypeVar("T")
# Seconds for which a message from far in the past lets others go first, though no other partition
# shows a step of the clock yet.
_GIVING_WAY = 5.0
_UNITS_A_SWEEP = 200_000  # After so many new names, those with nothing waiting are forgotten.


class _Entry(msgspec.Struct, Generic[T], eq=False, gc=False):
    """A message that waits its turn. Events may have no time, and rejects have no unit."""

    unit: str | None
    time: float | None
    stamp: KafkaTime
    content: T
    gives_way_until: float | None = None


@dataclass(slots=True)
class _Lane(Generic[T]):
    """One unit's timed messages in one partition, and those of them whose time jumps back."""

    waiting: deque[_Entry[T]] = field(default_factory=deque)
    jumps: deque[_Entry[T]] = field(default_factory=deque)
    last_time: float = -math.inf


@dataclass(slots=True)
class _Unit(Generic[T]):
    lanes: dict[Hashable, _Lane[T]] = field(default_factory=dict)  # By partition.
    time: float = -math.inf  # Of its message that was taken last.
    offset: float = 0.0  # Added to its times, to compare them with other units'.

    def is_plainly_next(self, entry: _Entry[T]) -> bool:
        """Whether no clock has stepped, and nothing earlier is waiting, as is usual."""
        time = entry.time or 0.0
        for lane in self.lanes.values():
            if lane.waiting and (lane.waiting[0].time or 0.0) < time:
                return False
        return time >= self.time - TRAILING

    def rank(self, partition: Hashable) -> tuple[float, float]:
        """Of its first message there. One from after a step back follows all from before it."""
        entry, long_ago = self.lanes[partition].waiting[0], self.time - TRAILING
        time = entry.time or 0.0
        if time >= long_ago:
            return time, time
        others = (lane for other, lane in self.lanes.items() if other != partition and lane.jumps)
        if any((lane.jumps[0].time or 0.0) < long_ago for lane in others):
            return math.inf, time
        entry.gives_way_until = entry.gives_way_until or self.time + _GIVING_WAY
        return entry.gives_way_until, time

    def partition_of_earliest(self, or_else: Hashable) -> Hashable:
        ranks = {number: self.rank(number) for number, lane in self.lanes.items() if lane.waiting}
        # Once only messages from after a step are left, the earliest of them goes first.
        if all(rank[1] < self.time - TRAILING for rank in ranks.values()):
            return min(ranks, key=lambda number: ranks[number][1])
        earliest = min(ranks, key=ranks.__getitem__)
        return earliest if ranks[earliest] < ranks[or_else] else or_else


class TimeMerger(Generic[T]):
    """Owns a queue for each partition. A partition's own order is always kept."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, deque[_Entry[T]]] = {}
        self._units: dict[str | None, _Unit[T]] = {}
        # Of the partitions that have a message waiting: its turn, or that it has no time.
        self._turns: dict[Hashable, tuple[float, float]] = {}
        self._untimed: dict[Hashable, None] = {}
        self._admitted = 0
        self._reached = -math.inf  # The greatest time taken so far, with its unit's offset.

    def add(self, partition: Hashable, opened: Opened, stamp: KafkaTime, content: T) -> None:
        name, time = opened.sender, opened.time
        if time is not None:
            # A time from the future would hold up all that is behind it.
            time = (stamp if time > stamp + TRAILING and stamp > 0 else time) - opened.lead
            unit = self._units.get(name) or self._admit(name)
            lane = unit.lanes.get(partition) or unit.lanes.setdefault(partition, _Lane())
            entry = _Entry(name, time, stamp, content)
            if time < lane.last_time - TRAILING:
                lane.jumps.append(entry)
            lane.waiting.append(entry)
            lane.last_time = time
        else:
            entry = _Entry(name, time, stamp, content)
        if queue := self._queues.get(partition):
            queue.append(entry)
        else:
            self._queues[partition] = deque([entry])
            self._note_head(partition, entry)

    def waiting(self, partition: Hashable) -> int:
        return len(self._queues.get(partition, ()))

    def peek(self) -> tuple[Hashable, T] | None:
        """The next message, and its partition."""
        queues, turns = self._queues, self._turns
        if self._untimed:  # Such a message goes once all that was sent before it has gone.
            first_stamp = min((queues[number][0].stamp for number in turns), default=math.inf)
            for partition in sorted(self._untimed, key=lambda number: queues[number][0].stamp):
                head = queues[partition][0]
                if head.unit is None or head.stamp < first_stamp:
                    return partition, head.content
        if not turns:
            return None
        partition = min(turns, key=turns.__getitem__)
        head = queues[partition][0]
        if not self._units[head.unit].is_plainly_next(head):
            head = queues[partition := self._awaited_by(partition)][0]
        return partition, head.content

    def take(self, partition: Hashable) -> None:
        queue = self._queues[partition]
        entry = queue.popleft()
        if (time := entry.time) is None:
            del self._untimed[partition]
        else:
            unit = self._units[entry.unit]
            lane, unit.time = unit.lanes[partition], time
            lane.waiting.popleft()
            if lane.jumps and lane.jumps[0] is entry:
                lane.jumps.popleft()
            if time + unit.offset > self._reached:
                self._reached = time + unit.offset
            elif time + unit.offset < self._reached - TRAILING:
                unit.offset = self._reached - time
                for other in [other for other in self._turns if other != partition]:
                    self._note_head(other, self._queues[other][0])
        if queue:
            self._note_head(partition, queue[0])
        else:
            self._turns.pop(partition, None)

    def _note_head(self, partition: Hashable, head: _Entry[T]) -> None:
        if head.time is None:
            self._untimed[partition] = None
            self._turns.pop(partition, None)
        else:
            self._turns[partition] = head.time + self._units[head.unit].offset, head.stamp

    def _awaited_by(self, partition: Hashable) -> Hashable:
        """What a message must wait for may itself wait for another unit's message, and so on."""
        lead_of: dict[Hashable, float] = {}
        while partition not in lead_of and (head := self._queues[partition][0]).time is not None:
            unit = self._units[head.unit]
            earliest = unit.partition_of_earliest(partition)
            lead_of[partition] = abs(head.time - (unit.lanes[earliest].waiting[0].time or 0.0))
            partition = earliest
        if partition in lead_of:  # If they wait in a ring, the one that is least early goes.
            ring = list(lead_of)[list(lead_of).index(partition) :]
            partition = min(ring, key=lead_of.__getitem__)
        return partition

    def _admit(self, name: str | None) -> _Unit[T]:
        self._admitted += 1
        if not self._admitted % _UNITS_A_SWEEP:
            is_busy = (any(lane.waiting for lane in u.lanes.values()) for u in self._units.values())
            self._units = dict(compress(self._units.items(), is_busy))
        return self._units.setdefault(name, _Unit())
