"""Recent events for the page, read back from the topics: so any instance can show any alarm."""

import threading
import time
from collections import Counter, deque
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing, suppress

import msgspec

from monitor.core.events import Acknowledgement, Event, Mark, RunningBatch, Trace, Traces
from monitor.core.shelf import Choice
from monitor.ingest.messages.message import Message
from monitor.stream.library import write_choice
from monitor.stream.marks import MarkTable, write_marks
from monitor.stream.topics import Topics, partitions_of
from monitor.stream.transport import Cluster, Denied, Partition, Reader, Unavailable, scan

_KEPT, _KEPT_BYTES = 10_000, 64 << 20  # Of verdicts, and of alarms.
_FRESH_SECONDS = 0.5  # The requests of one page load share one look at the topics.
_WAIT_SECONDS = 2  # A person is waiting, so an open transaction is not waited out.
# Traces are committed with their verdict, but a broker may stamp each topic itself. So they are
# looked for in these stretches of offsets around the verdict's stamp, the nearest first.
_AROUND = ((-8, 24), (24, 200), (-200, -8), (200, 2000), (-2000, -200))
_events = msgspec.json.Decoder(Event)


class RecentEvents:
    """An `Archive` that reads only when asked, so it costs nothing while no one looks."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self._topics = cluster, topics
        self._lock = threading.Lock()
        self._reader: Reader | None = None
        self._next: dict[Partition, int] = {}
        self._kept: dict[str, deque[tuple[float, Event, int]]] = {
            topic: deque() for topic in (topics.verdicts, topics.alarms)
        }
        self._bytes: Counter[str] = Counter()
        self._recent: list[tuple[float, Event]] = []
        self._running, self._marks = (
            RunningBatches(cluster, topics.live),
            MarkTable(cluster, topics),
        )
        self._refreshed = -float("inf")
        self._is_cut = False  # Whether older verdicts have been passed over or let go.

    def recent(self) -> Sequence[tuple[float, Event]]:
        with self._lock:
            if time.monotonic() > self._refreshed + _FRESH_SECONDS:
                try:
                    self._refresh()
                except Denied as error:
                    raise Unavailable(str(error)) from None
                self._refreshed = time.monotonic()
            return self._recent

    def reach(self) -> float:
        with self._lock:
            verdicts = self._kept[self._topics.verdicts]
            return verdicts[0][0] if verdicts and self._is_cut else 0.0

    def running(self) -> Mapping[str, tuple[float, RunningBatch]]:
        return self._running.by_unit

    def marks(self) -> Mapping[str, Mark]:
        return dict(self._marks.by_id)

    def acknowledgements(self) -> Mapping[str, Acknowledgement]:
        return dict(self._marks.acknowledgements)

    def write_marks(self, marks: Sequence[Mark | Acknowledgement]) -> None:
        with self._lock:
            write_marks(self._cluster, self._topics, marks)
            self._refreshed = -float("inf")

    def write_choice(self, choice: Choice) -> None:
        with self._lock:
            write_choice(self._cluster, self._topics, choice)

    def traces(self, verdict_id: str) -> dict[str, Trace]:
        stamp = next((at for at, event in self._recent if event.id == verdict_id), None)
        if stamp is None:
            return {}
        with (
            self._lock,
            suppress(Denied, msgspec.MsgspecError),
            closing(self._traces_around(stamp)) as messages,
        ):
            for message in messages:
                if message.key == verdict_id.encode() and message.value:
                    return msgspec.msgpack.decode(message.value, type=Traces).sensors
        return {}

    def _traces_around(self, stamp: float) -> Generator[Message, None, None]:
        partitions = partitions_of(self._cluster, self._topics.traces)
        firsts, ends = (
            self._cluster.first_offsets(partitions),
            self._cluster.end_offsets(partitions),
        )
        middles = ends | self._cluster.offsets_at(partitions, stamp)
        for start, stop in _AROUND:
            starts = {p: max(middles[p] + start, firsts[p]) for p in partitions}
            stops = {p: min(middles[p] + stop, ends[p]) for p in partitions}
            with suppress(Unavailable):  # Only a later transaction, which is still open.
                yield from scan(self._open(), starts, stops, _WAIT_SECONDS)

    def _open(self) -> Reader:
        self._reader = self._reader or self._cluster.reader()
        return self._reader

    def _keep(self, topic: str, stamp: float, value: bytes) -> None:
        kept = self._kept[topic]
        kept.append((stamp, _events.decode(value), len(value)))
        self._bytes[topic] += len(value)
        while len(kept) > _KEPT or self._bytes[topic] > _KEPT_BYTES:
            self._bytes[topic] -= kept.popleft()[2]
            self._is_cut |= topic == self._topics.verdicts

    def _refresh(self) -> None:
        partitions = partitions_of(self._cluster, *self._kept)
        firsts, ends = (
            self._cluster.first_offsets(partitions),
            self._cluster.end_offsets(partitions),
        )
        # Transaction markers take up to every second offset.
        starts = {p: max(firsts[p], ends[p] - 2 * _KEPT, self._next.get(p, 0)) for p in partitions}
        self._is_cut |= any(starts[p] > max(firsts[p], self._next.get(p, 0)) for p in partitions)
        try:
            for message in scan(self._open(), starts, ends, _WAIT_SECONDS):
                self._next[message.topic, message.partition] = message.offset + 1
                with suppress(msgspec.MsgspecError):
                    self._keep(message.topic, message.stamp, message.value or b"")
            self._next = ends
        except Unavailable:
            # If Kafka answers, it was only an open transaction.
            self._cluster.end_offsets(partitions)
        unique = {event.id: (at, event) for kept in self._kept.values() for at, event, _ in kept}
        self._recent = sorted(unique.values(), key=lambda entry: entry[0])
        with suppress(Denied):  # The daemon reports that it must do without these.
            self._running.catch_up(self._open(), _WAIT_SECONDS)
        with suppress(Denied):
            self._marks.catch_up()


# The running batches of all instances, read back from the live topic for the page.


_LIVE_BYTES = 64 << 20  # Beyond it, batches are kept without their traces.


class RunningBatches:
    """Owns a copy of the topic, as compaction would leave it."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._partition = cluster, (topic, 0)
        self._next = 0
        self._sizes: dict[str, int] = {}
        self.by_unit: dict[str, tuple[float, RunningBatch]] = {}  # With when it was published.

    def catch_up(self, reader: Reader, patience: float) -> None:
        if not self._cluster.partitions(self._partition[0]):
            return
        ends = self._cluster.end_offsets([self._partition])
        if ends[self._partition] < self._next:  # The topic was deleted and made again.
            self._next = 0
        latest = {}
        with suppress(Unavailable):  # An open transaction is not waited out.
            for message in scan(reader, {self._partition: self._next}, ends, patience):
                latest[(message.key or b"").decode(errors="replace")] = message
                self._next = message.offset + 1
        by_unit = {unit: view for unit, view in self.by_unit.items() if unit not in latest}
        room = _LIVE_BYTES - sum(self._sizes.get(unit, 0) for unit in by_unit)
        for unit, message in latest.items():
            self._sizes.pop(unit, None)
            with suppress(msgspec.MsgspecError):  # As for a tombstone.
                view = msgspec.msgpack.decode(message.value or b"", type=RunningBatch)
                if room > 0:
                    self._sizes[unit] = len(message.value or b"")
                    room -= self._sizes[unit]
                else:
                    view.traces = {}
                by_unit[unit] = message.stamp, view
        self.by_unit = by_unit
