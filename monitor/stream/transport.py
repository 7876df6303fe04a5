"""What batchmon needs of Kafka. The `clients` package provides it."""

import time
from collections.abc import Callable, Collection, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from monitor.core.clocks import KafkaTime
from monitor.core.errors import InputError
from monitor.ingest.messages.message import Message

Partition = tuple[str, int]  # A topic, and the number of one of its partitions.


class Unavailable(ConnectionError):
    """Kafka did not answer, or not in time. Try again."""


class Denied(InputError):
    """Kafka refused us, and will until someone changes the settings or the cluster."""


class OutOfStep(Exception):
    """A checkpoint may have failed, or an offset is gone. Restore from the state topic."""


class Record(NamedTuple):
    """A message to be written."""

    topic: str
    key: bytes
    value: bytes | None
    partition: int | None = None  # By default, chosen from the key as Java's client would.
    stamp: float | None = None


@dataclass(slots=True)
class Fetched:
    """A run of one partition's messages. The loop needs the whole of only a few."""

    partition: Partition
    values: Sequence[bytes | None]
    stamps: Sequence[KafkaTime]
    message: Callable[[int], Message]


def part_of(run: Fetched, first: int, stop: int) -> Fetched:
    return Fetched(
        run.partition, run.values[first:stop], run.stamps[first:stop], _Shifted(run, first)
    )


class _Shifted:
    """Finds a message in a part of a run. It never nests, however often the run is split."""

    def __init__(self, run: Fetched, by: int) -> None:
        earlier = run.message
        self.message, self.by = earlier, by
        if isinstance(earlier, _Shifted):
            self.message, self.by = earlier.message, earlier.by + by

    def __call__(self, index: int) -> Message:
        return self.message(index + self.by)


class Member(Protocol):
    """A member of the consumer group, with its transactional producer."""

    @property
    def joined(self) -> bool: ...

    def poll(self, timeout: float) -> list[Fetched]: ...

    def rebalanced(self) -> set[Partition] | None:
        """What it now owns, if that was settled or revoked since the last call. All is paused."""

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    def seek(self, partition: Partition, offset: int) -> None: ...

    def pause(self, partition: Partition, paused: bool) -> None: ...

    def position(self, partition: Partition) -> int:
        """The offset after all that `poll` has passed, transaction markers too; -1 if unknown."""

    def settle(self, topics: Sequence[str] = ()) -> None:
        """End any transaction that a failed commit left open, and get ready to write `topics`."""

    def commit(self, records: Sequence[Record], offsets: Mapping[Partition, int]) -> None:
        """All or nothing, and only if the group has not moved on. Raises `OutOfStep`."""

    def close(self) -> None: ...


class Reader(Protocol):
    """Reads chosen partitions, outside any group."""

    def seek(self, offsets: Mapping[Partition, int]) -> None:
        """Read these from here on, and no others."""

    def poll(self, timeout: float) -> list[Message]: ...

    def position(self, partition: Partition) -> int: ...

    def close(self) -> None: ...


class Writer(Protocol):
    """Writes outside any transaction."""

    def send(self, record: Record) -> None: ...

    def close(self) -> None:
        """Wait for all that was sent, and raise if any of it was lost."""


class Cluster(Protocol):
    """Knows the topics and their offsets, and makes the other clients."""

    def partitions(self, topic: str) -> int:
        """0 if there is no such topic."""

    def topic_names(self) -> list[str]: ...

    def topic_id(self, topic: str) -> str | None:
        """It changes when a topic is deleted and made again. Brokers before 2.8 have none."""

    def settings(self, topic: str) -> Mapping[str, str] | None:
        """None if we may not read them."""

    def group_offsets(self, group: str) -> dict[Partition, int]: ...

    def ensure(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        """Create the topic, or grow it to this many partitions."""

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]: ...

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The end of all that is written, open transactions too."""

    def offsets_at(self, partitions: Collection[Partition], stamp: float) -> dict[Partition, int]:
        """The first offset stamped at or after this time, where there is one."""

    def member(self, topics: Sequence[str], group: str) -> Member: ...

    def reader(self, *, committed: bool = True, is_busy: bool = False) -> Reader:
        """One that `is_busy` reads far faster, but takes a moment to start."""

    def writer(self) -> Writer: ...

    def close(self) -> None: ...


# Reads a stretch of topics, outside any group.


def scan(
    reader: Reader,
    starts: Mapping[Partition, int],
    ends: Mapping[Partition, int],
    patience: float = 60.0,
) -> Generator[Message, None, None]:
    """Each partition's messages from its start up to its end, in order."""
    left = {partition: start for partition, start in starts.items() if start < ends[partition]}
    reader.seek(left)
    deadline = time.monotonic() + patience
    try:
        while left:
            for message in reader.poll(0.1):
                if message.offset < ends[message.topic, message.partition]:
                    yield message
                    deadline = time.monotonic() + patience
            left = {
                partition: start
                for partition, start in left.items()
                if reader.position(partition) < ends[partition]
            }
            if left and time.monotonic() > deadline:
                raise Unavailable(f"reading {next(iter(left))[0]} has stalled")
    finally:
        reader.seek({})
