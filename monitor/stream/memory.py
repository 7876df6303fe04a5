"""An in-process stand-in for Kafka, for the demo. Its group has one member at a time."""

import threading
import time
from collections.abc import Collection, Mapping, Sequence
from zlib import crc32

from monitor.ingest.messages.message import Message
from monitor.stream.transport import Fetched, Record, Slot

_POLL_RECORDS = 2000


class MemoryCluster:
    """Each partition keeps its latest `retained` messages, so an endless demo stays bounded."""

    def __init__(self, retained: int = 1 << 62) -> None:
        self.changed = threading.Condition()
        self.group_offsets: dict[Slot, int] = {}
        self._logs: dict[str, list[list[Message]]] = {}
        self._retained = retained

    def partitions(self, topic: str) -> int:
        return len(self._logs.get(topic, ()))

    def ensure(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        with self.changed:
            logs = self._logs.setdefault(topic, [])
            logs += [[] for _ in range(partitions - len(logs))]

    def first_offsets(self, slots: Collection[Slot]) -> dict[Slot, int]:
        return {slot: log[0].offset if (log := self._log(slot)) else 0 for slot in slots}

    def end_offsets(self, slots: Collection[Slot]) -> dict[Slot, int]:
        return {slot: log[-1].offset + 1 if (log := self._log(slot)) else 0 for slot in slots}

    def offsets_at(self, slots: Collection[Slot], stamp: float) -> dict[Slot, int]:
        with self.changed:
            return {s: m.offset for s in slots for m in reversed(self._log(s)) if m.stamp >= stamp}

    def member(self, topics: Sequence[str], group: str) -> "MemoryMember":
        return MemoryMember(self, {(t, p) for t in topics for p in range(self.partitions(t))})

    def reader(self, *, committed: bool = True) -> "MemoryReader":
        return MemoryReader(self)

    def writer(self) -> "MemoryCluster":
        return self

    def send(self, record: Record) -> None:
        topic, key, value, partition, stamp = record
        with self.changed:
            partition = crc32(key) % self.partitions(topic) if partition is None else partition
            log = self._log((topic, partition))
            offset = log[-1].offset + 1 if log else 0
            log.append(Message(topic, partition, offset, stamp or time.time(), key, value))
            if len(log) > 2 * self._retained:
                del log[: self._retained]
            self.changed.notify_all()

    def read(self, slot: Slot, offset: int) -> list[Message]:
        with self.changed:
            log = self._log(slot)
            first = max(offset - log[0].offset, 0) if log else 0
            return log[first : first + _POLL_RECORDS]

    def close(self) -> None:
        pass

    def _log(self, slot: Slot) -> list[Message]:
        return self._logs[slot[0]][slot[1]]


class MemoryReader:
    def __init__(self, cluster: MemoryCluster) -> None:
        self.cluster = cluster
        self.offsets: dict[Slot, int] = {}
        self.paused: set[Slot] = set()

    def seek(self, offsets: Mapping[Slot, int]) -> None:
        self.offsets = dict(offsets)

    def poll(self, timeout: float) -> list[Message]:
        with self.cluster.changed:
            messages = self.cluster.changed.wait_for(self._unread, timeout)
        self.offsets.update({(m.topic, m.partition): m.offset + 1 for m in messages})
        return messages

    def position(self, slot: Slot) -> int:
        return self.offsets.get(slot, -1)

    def close(self) -> None:
        pass

    def _unread(self) -> list[Message]:
        slots = sorted(self.offsets.keys() - self.paused)
        return [m for slot in slots for m in self.cluster.read(slot, self.offsets[slot])]


class MemoryMember:
    def __init__(self, cluster: MemoryCluster, slots: set[Slot]) -> None:
        self._cluster, self._reader = cluster, MemoryReader(cluster)
        self._change: set[Slot] | None = slots

    @property
    def joined(self) -> bool:
        return True

    def poll(self, timeout: float) -> list[Fetched]:
        runs: dict[Slot, list[Message]] = {}
        for message in self._reader.poll(timeout):
            runs.setdefault((message.topic, message.partition), []).append(message)
        return [
            Fetched(slot, [m.value for m in run], [m.stamp for m in run], run.__getitem__)
            for slot, run in runs.items()
        ]

    def rebalanced(self) -> set[Slot] | None:
        change, self._change = self._change, None
        return change

    def committed(self, slots: Collection[Slot]) -> dict[Slot, int]:
        return {s: offset for s, offset in self._cluster.group_offsets.items() if s in slots}

    def seek(self, slot: Slot, offset: int) -> None:
        self._reader.offsets[slot] = offset

    def pause(self, slot: Slot, paused: bool) -> None:
        (self._reader.paused.add if paused else self._reader.paused.discard)(slot)

    def position(self, slot: Slot) -> int:
        return self._reader.position(slot)

    def settle(self, topics: Sequence[str] = ()) -> None:
        pass

    def commit(self, records: Sequence[Record], offsets: Mapping[Slot, int]) -> None:
        with self._cluster.changed:
            for record in records:
                self._cluster.send(record)
            self._cluster.group_offsets.update(offsets)

    def close(self) -> None:
        pass
