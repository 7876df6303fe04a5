"""One partition number's input: its offsets, the order across topics, and how far behind it is."""

import math
from collections import deque
from collections.abc import Iterator, Mapping

from monitor.ingest.messages.message import Message
from monitor.stream.transport import Fetched, Member, Slot

_MOST_BUFFERED = 20_000


class Feed:
    """Several topics are merged by Kafka's timestamps, so that a backlog keeps its order.

    `horizon` is a time, on the caller's clock, by which all that was sent has been handed out.
    """

    def __init__(self, member: Member, offsets: Mapping[Slot, int], now: float) -> None:
        self._member = member
        self.offsets = dict(offsets)  # Of the next message to hand out.
        self.ends = dict(offsets)
        self.horizon = self.progressed = now
        self._queues: dict[Slot, deque[Fetched]] = {slot: deque() for slot in offsets}
        self._arrivals: dict[Slot, deque[float]] = {slot: deque() for slot in offsets}
        self._probes: dict[Slot, deque[tuple[float, int]]] = {slot: deque() for slot in offsets}
        self._drained = dict.fromkeys(offsets, now)  # Each topic's own horizon.
        self._paused: set[Slot] = set()
        for slot, offset in offsets.items():
            member.seek(slot, offset)
            member.pause(slot, False)

    @property
    def lag(self) -> dict[str, int]:
        return {slot[0]: max(end - self.offsets[slot], 0) for slot, end in self.ends.items()}

    @property
    def waiting(self) -> bool:
        """Whether it holds messages until a probe shows that another topic has none earlier."""
        return any(self._queues.values())

    def probed(self, ends: Mapping[Slot, int], at: float) -> None:
        for slot, probes in self._probes.items():
            self.ends[slot] = ends[slot]
            if len(probes) > 100:
                probes.pop()
            probes.append((at, ends[slot]))

    def receive(self, fetched: Fetched, now: float) -> None:
        self._queues[fetched.slot].append(fetched)
        self._arrivals[fetched.slot].append(now)

    def take(self, now: float) -> Iterator[Fetched]:
        before = dict(self.offsets)
        self._advance()
        while ready := [slot for slot, queue in self._queues.items() if queue]:
            slot = min(ready, key=lambda slot: (self._queues[slot][0].stamps[0], slot))
            empty = (self._drained[other] for other in self._queues if other not in ready)
            if min(empty, default=math.inf) < self._arrivals[slot][0]:
                break
            rivals = (self._queues[other][0].stamps[0] for other in ready if other != slot)
            run = self._cut(slot, min(rivals, default=math.inf))
            self.offsets[slot] = run.message(len(run.values) - 1).offset + 1
            yield run
        self._advance()
        self.horizon = min(self._drained.values())
        if self.offsets != before or not any(self.lag.values()):
            self.progressed = now
        for slot, queue in self._queues.items():
            full = sum(len(run.values) for run in queue) > _MOST_BUFFERED
            if full != (slot in self._paused):
                self._member.pause(slot, full)
                self._paused ^= {slot}

    def _advance(self) -> None:
        for slot, probes in self._probes.items():
            # The end may lie past transaction markers, which are never delivered.
            if probes and not self._queues[slot] and self.offsets[slot] < probes[0][1]:
                self.offsets[slot] = max(self.offsets[slot], self._member.position(slot))
            while probes and self.offsets[slot] >= probes[0][1]:
                self._drained[slot] = probes.popleft()[0]

    def _cut(self, slot: Slot, until: float) -> Fetched:
        queue = self._queues[slot]
        run = queue[0]
        stop = len(run.values)
        if until < math.inf:
            stop = next((i for i, stamp in enumerate(run.stamps) if stamp > until), stop)
        if stop == len(run.values):
            self._arrivals[slot].popleft()
            return queue.popleft()
        queue[0] = Fetched(slot, run.values[stop:], run.stamps[stop:], _Shifted(run, stop))
        return Fetched(slot, run.values[:stop], run.stamps[:stop], run.message)


class _Shifted:
    def __init__(self, run: Fetched, by: int) -> None:
        earlier = run.message
        self.message, self.by = earlier, by
        if isinstance(earlier, _Shifted):
            self.message, self.by = earlier.message, earlier.by + by

    def __call__(self, index: int) -> Message:
        return self.message(index + self.by)
