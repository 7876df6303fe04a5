"""Merges partitions by their readings' own times, so that a scattered unit is in order again.

Units' clocks may differ, and may step back. So the merge keeps a count of its own that only
rises, and gives a unit that turns out to be behind it an offset onto that count.
"""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, TypeVar

from monitor.assembly.rules import TRAILING
from monitor.clocks import KafkaTime
from monitor.reading import Reading

T = TypeVar("T")
# A message from far in the past lets others go first, in case a clock has stepped back and they
# are from before the step. It does so for this many seconds of their time,
_GIVING_WAY = 5.0
# or for twice the longest of its partition's last pauses, since the step lay within such a pause.
_PAUSES_KEPT = 64
_OFFSETS_KEPT = 3  # For each unit, since back-fill ends, and a clock may be put right again.


@dataclass(slots=True)
class _Entry(Generic[T]):
    """A message that waits its turn. Events may have no time, and rejects have no unit."""

    unit: str | None
    time: float | None
    stamp: KafkaTime
    content: T
    gives_way_until: float | None = None


class TimeMerger(Generic[T]):
    """Owns a queue for each partition. A partition's own order is always kept."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, deque[_Entry[T]]] = {}
        self._reached = -math.inf  # The count, at the message that was taken last.
        self._taken_at: dict[Hashable, deque[float]] = {}  # The same for each partition's last few.
        self._offsets: dict[str | None, tuple[float, ...]] = {}

    def add(
        self, partition: Hashable, readings: Sequence[Reading], stamp: KafkaTime, content: T
    ) -> None:
        time: float | None = next((r.time for r in readings if r.time is not None), None)
        if time is not None and time > stamp + TRAILING and stamp > 0:
            time = stamp  # A time from the future would hold up all that is behind it.
        entry = _Entry(readings[0].unit if readings else None, time, stamp, content)
        self._queues.setdefault(partition, deque()).append(entry)

    def waiting(self, partition: Hashable) -> int:
        return len(self._queues.get(partition, ()))

    def peek(self) -> tuple[Hashable, T] | None:
        """The next message in time, and its partition."""
        heads = {partition: queue[0] for partition, queue in self._queues.items() if queue}
        if not heads:
            return None
        stamps = (entry.stamp for entry in heads.values() if entry.time is not None)
        first_stamp = min(stamps, default=math.inf)
        partition = min(heads, key=lambda own: self._turn(own, heads[own], first_stamp))
        return partition, heads[partition].content

    def take(self, partition: Hashable) -> None:
        entry = self._queues[partition].popleft()
        if entry.time is None:
            return
        count = self._on_count(entry.unit, entry.time)
        if count is None:
            known = self._offsets.get(entry.unit, ())
            self._offsets[entry.unit] = (*known, self._reached - entry.time)[-_OFFSETS_KEPT:]
        else:
            self._reached = max(self._reached, count)
        self._taken_at.setdefault(partition, deque(maxlen=_PAUSES_KEPT)).append(self._reached)

    def _on_count(self, unit: str | None, time: float) -> float | None:
        """The earliest place that its unit's offsets give a time. None if all are far behind."""
        counts = (time + offset for offset in (0.0, *self._offsets.get(unit, ())))
        return min((count for count in counts if count >= self._reached - TRAILING), default=None)

    def _turn(
        self, partition: Hashable, entry: _Entry[T], first_stamp: float
    ) -> tuple[float, float]:
        if entry.time is None:  # It goes once all that was sent before it has gone.
            is_due = entry.unit is None or entry.stamp < first_stamp
            return -math.inf if is_due else math.inf, entry.stamp
        count = self._on_count(entry.unit, entry.time)
        if count is not None:
            return count, entry.stamp
        if entry.gives_way_until is None:
            pauses = (later - at for at, later in pairwise(self._taken_at.get(partition, ())))
            entry.gives_way_until = self._reached + max(_GIVING_WAY, 2 * max(pauses, default=0.0))
        return entry.gives_way_until, entry.time
