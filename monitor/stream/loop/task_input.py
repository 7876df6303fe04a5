"""One partition number's input: its offsets, the order across topics, and its watermark."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field

from monitor.core.clocks import SteadyTime
from monitor.stream.losses import Loss, around_holes
from monitor.stream.transport import Fetched, Member, Partition, part_of

_MOST_HELD = 20_000  # Messages of one topic that wait for another; then its fetching pauses.
BEHIND_SECONDS = 1.5  # A watermark that trails by three probes means a backlog.
_MOST_PROBES = 100  # In a long backlog, newer probes replace the last of these.


@dataclass(slots=True)
class _Topic:
    """One input topic's share."""

    offset: int  # Of the next message to hand out.
    end: int
    watermark: SteadyTime
    runs: deque[tuple[Fetched, SteadyTime]] = field(default_factory=deque)  # With their arrivals.
    probes: deque[tuple[SteadyTime, int]] = field(default_factory=deque)  # (When, the end then).
    is_paused: bool = False

    @property
    def next_stamp(self) -> float:
        return self.runs[0][0].stamps[0]


class TaskInput:
    """Owns a task's place in the input topics, which it merges by Kafka's timestamps.

    The watermark is a steady time by which all that was sent has been handed out. It moves to
    the time of a probe once the messages up to that probe's end have been.
    """

    def __init__(self, member: Member, compacted: Set[str], now: SteadyTime) -> None:
        self._member, self._compacted = member, compacted
        self._topics: dict[Partition, _Topic] = {}
        self._progressed = now
        self.watermark = now
        self._last_run: tuple[Fetched, SteadyTime] | None = None  # While it is handed out.
        self.is_halted = False  # Nothing is handed out meanwhile.

    def start(self, offsets: Mapping[Partition, int], ends: Mapping[Partition, int]) -> None:
        for partition, offset in offsets.items():
            self._topics[partition] = _Topic(offset, ends[partition], self.watermark)
        self.resume(self.watermark)
        self.note_ends(ends, self.watermark)

    def resume(self, now: SteadyTime) -> None:
        """Fetch from its offsets on, also what it was holding. A rebalance pauses the client."""
        self.is_halted = False
        for partition, topic in self._topics.items():
            topic.runs.clear()
            topic.is_paused = False
            self._member.seek(partition, topic.offset)
            self._member.pause(partition, False)
        self.restart_stall_timer(now)

    @property
    def offsets(self) -> dict[Partition, int]:
        return {partition: topic.offset for partition, topic in self._topics.items()}

    @property
    def lag(self) -> dict[str, int]:
        return {name: max(topic.end - topic.offset, 0) for (name, _), topic in self._topics.items()}

    @property
    def is_holding(self) -> bool:
        """Whether it holds messages back: it is halted, or another topic may have earlier ones."""
        return any(topic.runs for topic in self._topics.values())

    def is_behind(self, now: SteadyTime) -> bool:
        return self.watermark < now - BEHIND_SECONDS

    def seconds_stalled(self, now: SteadyTime) -> float:
        """For how long it has been behind without moving."""
        return now - self._progressed

    def restart_stall_timer(self, now: SteadyTime) -> None:
        self._progressed = now

    def note_ends(self, ends: Mapping[Partition, int], asked: SteadyTime) -> None:
        for partition, topic in self._topics.items():
            topic.end = ends[partition]
            if len(topic.probes) > _MOST_PROBES:
                topic.probes.pop()
            topic.probes.append((asked, topic.end))

    def receive(self, run: Fetched, now: SteadyTime) -> None:
        self._topics[run.partition].runs.append((run, now))

    def take(self, now: SteadyTime) -> Iterator[Fetched | Loss]:
        """The messages whose turn it is, and among them what compaction has taken."""
        before = self.offsets
        self._move_watermarks()
        while not self.is_halted and (run := self._next_run()):
            topic, end = self._topics[run.partition], run.message(len(run.values) - 1).offset + 1
            expected, topic.offset = topic.offset, end
            is_compacted = run.partition[0] in self._compacted
            for part in around_holes(run, expected) if is_compacted else [run]:
                yield part
                if topic.offset < end:  # The rest was put back.
                    break
        self._last_run = None
        self._move_watermarks()
        self.watermark = min(topic.watermark for topic in self._topics.values())
        if self.offsets != before or not any(self.lag.values()):
            self._progressed = now
        for partition, topic in self._topics.items():
            is_full = sum(len(run.values) for run, _ in topic.runs) > _MOST_HELD
            if is_full != topic.is_paused:
                self._member.pause(partition, is_full)
                topic.is_paused = is_full

    def halt_at(self, offset: int) -> None:
        """Put the last run back from this offset on."""
        assert self._last_run
        run, arrived = self._last_run
        size, topic = len(run.values), self._topics[run.partition]
        first = bisect_left(range(size), offset, key=lambda index: run.message(index).offset)
        topic.runs.appendleft((part_of(run, first, size), arrived))
        topic.offset, self.is_halted = offset, True

    def _next_run(self) -> Fetched | None:
        topics = [topic for _, topic in sorted(self._topics.items())]
        holding = sorted((t for t in topics if t.runs), key=lambda topic: topic.next_stamp)
        if not holding:
            return None
        first, *others = holding
        run, arrived = first.runs[0]
        # A topic with nothing in hand may yet bring something earlier.
        if any(not topic.runs and topic.watermark < arrived for topic in topics):
            return None
        run, rest = _split(run, others[0].next_stamp if others else math.inf)
        if rest:
            first.runs[0] = rest, arrived
        else:
            first.runs.popleft()
        self._last_run = run, arrived
        return run

    def _move_watermarks(self) -> None:
        for partition, topic in self._topics.items():
            # The end may lie past transaction markers, which are never delivered.
            if topic.probes and not topic.runs and topic.offset < topic.probes[0][1]:
                topic.offset = max(topic.offset, self._member.position(partition))
            while topic.probes and topic.offset >= topic.probes[0][1]:
                topic.watermark = max(topic.watermark, topic.probes.popleft()[0])


def _split(run: Fetched, until: float) -> tuple[Fetched, Fetched | None]:
    """(The messages before the first that is stamped after `until`, the rest)."""
    later = (index for index, stamp in enumerate(run.stamps) if stamp > until)
    stop = next(later, None) if until < math.inf else None
    if stop is None:
        return run, None
    return part_of(run, 0, stop), part_of(run, stop, len(run.values))
