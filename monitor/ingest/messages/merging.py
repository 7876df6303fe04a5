"""Merges partitions by their readings' own times, so that a scattered unit is in order again."""

import math
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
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


@dataclass(slots=True)
class _Entry(Generic[T]):
    """A message that waits its turn. Events may have no time."""

    time: float | None
    stamp: KafkaTime
    content: T
    gives_way_until: float | None = None


class TimeMerger(Generic[T]):
    """Owns a queue for each partition. A partition's own order is always kept."""

    def __init__(self) -> None:
        self._queues: dict[Hashable, deque[_Entry[T]]] = {}
        self._taken: dict[Hashable, deque[float]] = {}  # Each partition's last times.
        self._reached = -math.inf  # The time of the message that was taken last.

    def add(
        self, partition: Hashable, readings: Sequence[Reading], stamp: KafkaTime, content: T
    ) -> None:
        time: float | None = next((r.time for r in readings if r.time is not None), None)
        if not readings:
            time = -math.inf  # It is a reject, and need not wait.
        elif time is not None and time > stamp + TRAILING and stamp > 0:
            time = stamp  # A time from the future would hold up all that is behind it.
        self._queues.setdefault(partition, deque()).append(_Entry(time, stamp, content))

    def waiting(self, partition: Hashable) -> int:
        return len(self._queues.get(partition, ()))

    def peek(self) -> tuple[Hashable, T] | None:
        """The next message in time, and its partition."""
        heads = [(partition, queue[0]) for partition, queue in self._queues.items() if queue]
        if not heads:
            return None
        first_stamp = min((e.stamp for _, e in heads if e.time is not None), default=math.inf)
        partition, entry = min(heads, key=lambda head: self._turn(head[0], head[1], first_stamp))
        return partition, entry.content

    def take(self, partition: Hashable) -> None:
        time = self._queues[partition].popleft().time
        if time is not None and time > -math.inf:
            self._reached = time
            self._taken.setdefault(partition, deque(maxlen=_PAUSES_KEPT)).append(time)

    def _turn(
        self, partition: Hashable, entry: _Entry[T], first_stamp: float
    ) -> tuple[float, float]:
        if entry.time is None:  # It goes once all that was sent before it has gone.
            return -math.inf if entry.stamp < first_stamp else math.inf, entry.stamp
        if entry.time == -math.inf or entry.time >= self._reached - TRAILING:
            return entry.time, entry.stamp
        if entry.gives_way_until is None:
            # By the highest time so far, so that the return from an old time is no pause.
            times = accumulate(self._taken.get(partition, ()), max)
            longest = max((later - time for time, later in pairwise(times)), default=0.0)
            entry.gives_way_until = self._reached + max(_GIVING_WAY, 2 * longest)
        return entry.gives_way_until, entry.time
