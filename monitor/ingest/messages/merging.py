"""Merges partitions by their readings' own times, so that a scattered unit is in order again.

Units' clocks may differ, so only one unit's times are ever set against each other: a message
waits while another partition has an earlier one of its unit. Across units, a count that only
rises keeps the partitions roughly abreast, since only so much of each is in view.
"""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Generic, TypeVar

from monitor.assembly.rules import TRAILING
from monitor.clocks import KafkaTime
from monitor.reading import Reading

T = TypeVar("T")
# Seconds for which a message from far in the past lets others go first, though no other partition
# shows a step of the clock yet.
_GIVING_WAY = 5.0
_UNITS_A_SWEEP = 200_000  # After so many new names, those with nothing waiting are forgotten.


@dataclass(slots=True, eq=False)
class _Entry(Generic[T]):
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
    offset: float = 0.0  # From its times to the count.

    def rank(self, partition: Hashable) -> tuple[float, float]:
        """Of its first message there. One from after a step back follows all from before it."""
        entry, long_ago = self.lanes[partition].waiting[0], self.time - TRAILING
        time = entry.time or 0.0
        if time >= long_ago:
            return time, time
        others = (lane for own, lane in self.lanes.items() if own != partition and lane.jumps)
        if any((lane.jumps[0].time or 0.0) < long_ago for lane in others):
            return math.inf, time
        entry.gives_way_until = entry.gives_way_until or self.time + _GIVING_WAY
        return entry.gives_way_until, time

    def partition_of_earliest(self, or_else: Hashable) -> Hashable:
        ranks = {own: self.rank(own) for own, lane in self.lanes.items() if lane.waiting}
        # Once only messages from after a step are left, the earliest of them goes first.
        if all(rank[1] < self.time - TRAILING for rank in ranks.values()):
            return min(ranks, key=lambda own: ranks[own][1])
        earliest = min(ranks, key=ranks.__getitem__)
        return earliest if ranks[earliest] < ranks[or_else] else or_else


class TimeMerger(Generic[T]):
    """Owns a queue for each partition. A partition's own order is always kept."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, deque[_Entry[T]]] = {}
        self._units: dict[str | None, _Unit[T]] = {}
        self._admitted = 0
        self._reached = -math.inf  # The count, at the message that was taken last.

    def add(
        self, partition: Hashable, readings: Sequence[Reading], stamp: KafkaTime, content: T
    ) -> None:
        time: float | None = next((r.time for r in readings if r.time is not None), None)
        if time is not None and time > stamp + TRAILING and stamp > 0:
            time = stamp  # A time from the future would hold up all that is behind it.
        entry = _Entry(readings[0].unit if readings else None, time, stamp, content)
        self._queues.setdefault(partition, deque()).append(entry)
        if time is None:
            return
        unit = self._units.get(entry.unit) or self._admit(entry.unit)
        lane = unit.lanes.get(partition) or unit.lanes.setdefault(partition, _Lane())
        if time < lane.last_time - TRAILING:
            lane.jumps.append(entry)
        lane.waiting.append(entry)
        lane.last_time = time

    def waiting(self, partition: Hashable) -> int:
        return len(self._queues.get(partition, ()))

    def peek(self) -> tuple[Hashable, T] | None:
        """The next message, and its partition."""
        heads = {partition: queue[0] for partition, queue in self._queues.items() if queue}
        if not heads:
            return None
        stamps = (entry.stamp for entry in heads.values() if entry.time is not None)
        first_stamp = min(stamps, default=math.inf)
        partition = min(heads, key=lambda own: self._turn(heads[own], first_stamp))
        # What it must wait for may itself wait for another unit's message, and so on.
        seen: dict[Hashable, float] = {}
        while partition not in seen and (time := heads[partition].time) is not None:
            unit = self._units[heads[partition].unit]
            earliest = unit.partition_of_earliest(partition)
            seen[partition] = abs(time - (unit.lanes[earliest].waiting[0].time or 0.0))
            partition = earliest
        if partition in seen:  # If they wait in a ring, the one that is least early goes.
            ring = list(seen)[list(seen).index(partition) :]
            partition = min(ring, key=seen.__getitem__)
        return partition, heads[partition].content

    def take(self, partition: Hashable) -> None:
        entry = self._queues[partition].popleft()
        if entry.time is None:
            return
        unit = self._units[entry.unit]
        lane, unit.time = unit.lanes[partition], entry.time
        lane.waiting.popleft()
        if lane.jumps and lane.jumps[0] is entry:
            lane.jumps.popleft()
        if entry.time + unit.offset < self._reached - TRAILING:
            unit.offset = self._reached - entry.time
        self._reached = max(self._reached, entry.time + unit.offset)

    def _admit(self, name: str | None) -> _Unit[T]:
        self._admitted += 1
        if not self._admitted % _UNITS_A_SWEEP:
            is_busy = (any(lane.waiting for lane in u.lanes.values()) for u in self._units.values())
            self._units = dict(compress(self._units.items(), is_busy))
        return self._units.setdefault(name, _Unit())

    def _turn(self, entry: _Entry[T], first_stamp: float) -> tuple[float, float]:
        if entry.time is None:  # It goes once all that was sent before it has gone.
            is_due = entry.unit is None or entry.stamp < first_stamp
            return -math.inf if is_due else math.inf, entry.stamp
        return entry.time + self._units[entry.unit].offset, entry.stamp
