"""An in-process stand-in for Kafka, for the demo. Its group has one member at a time."""

import threading
import time
from collections.abc import Collection, Mapping, Sequence
from zlib import crc32

from monitor.core.clocks import KafkaTime
from monitor.ingest.messages.message import Message
from monitor.stream.transport import Fetched, Partition, Record

_POLL_RECORDS = 2000


class InProcessCluster:
    """Each partition keeps its latest `retained` messages, so an endless demo stays bounded."""

    def __init__(self, retained: int = 1 << 62) -> None:
        self.changed = threading.Condition()
        self.committed: dict[Partition, int] = {}
        self._logs: dict[str, list[list[Message]]] = {}
        self._retained = retained

    def partitions(self, topic: str) -> int:
        return len(self._logs.get(topic, ()))

    def topic_names(self) -> list[str]:
        return list(self._logs)

    def topic_id(self, topic: str) -> str | None:
        return None

    def settings(self, topic: str) -> Mapping[str, str] | None:
        return {}

    def group_offsets(self, group: str) -> dict[Partition, int]:
        return dict(self.committed)

    def ensure(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        with self.changed:
            logs = self._logs.setdefault(topic, [])
            logs += [[] for _ in range(partitions - len(logs))]

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return {p: log[0].offset if (log := self._log(p)) else 0 for p in partitions}

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return {p: log[-1].offset + 1 if (log := self._log(p)) else 0 for p in partitions}

    def offsets_at(self, partitions: Collection[Partition], stamp: float) -> dict[Partition, int]:
        with self.changed:
            return {
                p: m.offset for p in partitions for m in reversed(self._log(p)) if m.stamp >= stamp
            }

    def member(self, topics: Sequence[str], group: str) -> "InProcessMember":
        return InProcessMember(self, {(t, p) for t in topics for p in range(self.partitions(t))})

    def reader(self, *, committed: bool = True, is_busy: bool = False) -> "InProcessReader":
        return InProcessReader(self)

    def writer(self) -> "InProcessCluster":
        return self

    def send(self, record: Record) -> None:
        topic, key, value, partition, stamp = record
        with self.changed:
            partition = crc32(key) % self.partitions(topic) if partition is None else partition
            log = self._log((topic, partition))
            offset = log[-1].offset + 1 if log else 0
            sent = KafkaTime(stamp or time.time())
            log.append(Message(topic, partition, offset, sent, key, value))
            if len(log) > 2 * self._retained:
                del log[: self._retained]
            self.changed.notify_all()

    def read(self, partition: Partition, offset: int) -> list[Message]:
        with self.changed:
            log = self._log(partition)
            first = max(offset - log[0].offset, 0) if log else 0
            return log[first : first + _POLL_RECORDS]

    def close(self) -> None:
        pass

    def _log(self, partition: Partition) -> list[Message]:
        return self._logs[partition[0]][partition[1]]


class InProcessReader:
    """A `Reader`."""

    def __init__(self, cluster: InProcessCluster) -> None:
        self.cluster = cluster
        self.offsets: dict[Partition, int] = {}
        self.paused: set[Partition] = set()

    def seek(self, offsets: Mapping[Partition, int]) -> None:
        self.offsets = dict(offsets)

    def poll(self, timeout: float) -> list[Message]:
        with self.cluster.changed:
            messages = self.cluster.changed.wait_for(self._unread, timeout)
        self.offsets.update({(m.topic, m.partition): m.offset + 1 for m in messages})
        return messages

    def position(self, partition: Partition) -> int:
        return self.offsets.get(partition, -1)

    def close(self) -> None:
        pass

    def _unread(self) -> list[Message]:
        partitions = sorted(self.offsets.keys() - self.paused)
        return [
            m
            for partition in partitions
            for m in self.cluster.read(partition, self.offsets[partition])
        ]


class InProcessMember:
    """A `Member` that is given every partition at once."""

    def __init__(self, cluster: InProcessCluster, partitions: set[Partition]) -> None:
        self._cluster, self._reader = cluster, InProcessReader(cluster)
        self._change: set[Partition] | None = partitions

    @property
    def joined(self) -> bool:
        return True

    def poll(self, timeout: float) -> list[Fetched]:
        runs: dict[Partition, list[Message]] = {}
        for message in self._reader.poll(timeout):
            runs.setdefault((message.topic, message.partition), []).append(message)
        return [
            Fetched(partition, [m.value for m in run], [m.stamp for m in run], run.__getitem__)
            for partition, run in runs.items()
        ]

    def rebalanced(self) -> set[Partition] | None:
        change, self._change = self._change, None
        return change

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return {p: offset for p, offset in self._cluster.committed.items() if p in partitions}

    def seek(self, partition: Partition, offset: int) -> None:
        self._reader.offsets[partition] = offset

    def pause(self, partition: Partition, paused: bool) -> None:
        (self._reader.paused.add if paused else self._reader.paused.discard)(partition)

    def position(self, partition: Partition) -> int:
        return self._reader.position(partition)

    def settle(self, topics: Sequence[str] = ()) -> None:
        pass

    def commit(self, records: Sequence[Record], offsets: Mapping[Partition, int]) -> None:
        with self._cluster.changed:
            for record in records:
                self._cluster.send(record)
            self._cluster.committed.update(offsets)

    def close(self) -> None:
        pass
