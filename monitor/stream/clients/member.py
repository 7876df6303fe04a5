"""What a group member does whichever client it is on: above all, the steps of a checkpoint."""

import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from monitor.stream.clients.failures import within
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.transport import Fetched, OutOfStep, Partition, Record, Unavailable

FETCH_WAIT_MS = 100  # How long the broker holds a fetch with nothing in it.
POLL_RECORDS = 10_000  # About 50 ms of work, so that timers and checkpoints get their turn.
# A turn of the loop costs as much as hundreds of messages, so after a few, more are left to gather.
FEW_RECORDS, GATHERING_SECONDS = 2000, 0.025
# A member hears of a rebalance in the answer to a heartbeat, so they are frequent.
_HEARTBEATS_A_SESSION, _LONGEST_HEARTBEAT_MS = 4, 1000


class TransactionalMember(ABC):
    """Owns the group's generation and the producer. A subclass adds the consumer."""

    def __init__(self, options: KafkaOptions, group: str) -> None:
        self._deadline = options.transaction_timeout
        self._transaction_ms = int(options.transaction_timeout * 1000)
        self._session_ms = int(options.session_timeout * 1000)
        self._heartbeat_ms = min(self._session_ms // _HEARTBEATS_A_SESSION, _LONGEST_HEARTBEAT_MS)
        self._transactional_id = f"{group}-{uuid.uuid4()}"
        self._producer: Any = None
        self._new_assignment: set[Partition] | None = None
        self._generation: Any = None
        self._polled, self._were_few = 0.0, False

    @property
    def joined(self) -> bool:
        return self._generation is not None

    def poll(self, timeout: float) -> list[Fetched]:
        rest = self._polled + GATHERING_SECONDS - time.monotonic()
        if self._were_few and rest > 0:
            time.sleep(min(rest, timeout))
        runs = self._fetch(timeout, was_busy=rest < 0)
        self._polled = time.monotonic()
        self._were_few = 0 < sum(len(run.values) for run in runs) < FEW_RECORDS
        return runs

    def rebalanced(self) -> set[Partition] | None:
        assignment, self._new_assignment = self._new_assignment, None
        return assignment

    def settle(self, topics: Sequence[str] = ()) -> None:
        if self._producer is None:
            self._producer = self._start_producer(topics)

    def commit(self, records: Sequence[Record], offsets: Mapping[Partition, int]) -> None:
        producer, generation = self._producer, self._generation
        if producer is None or generation is None:
            raise OutOfStep("the group is rebalancing")

        def transact() -> None:
            # Records first: a new owner waits for them if the offsets got past the fence.
            self._begin_with(producer, records)
            self._commit_with(producer, offsets, generation)

        try:
            # Sending offsets can outlast its own time-out for good once a coordinator is lost.
            within(self._deadline, transact)
        except Unavailable as error:
            # A new producer next time: kafka-python's sends an aborted transaction's offsets again.
            self._producer = None
            self._abandon(producer)
            raise OutOfStep(str(error)) from error

    def _assigned(self, partitions: set[Partition], generation: Any) -> None:
        # Kept from now: once expelled, a client reports no generation, which fences nothing.
        self._new_assignment, self._generation = partitions, generation

    def _revoked(self) -> None:
        self._new_assignment, self._generation = set(), None

    @abstractmethod
    def _fetch(self, timeout: float, was_busy: bool) -> list[Fetched]:
        """`was_busy` says that the last poll was a while ago."""

    @abstractmethod
    def _start_producer(self, topics: Sequence[str]) -> Any:
        """One that is ready for transactions, and knows the topics, so that no alarm waits."""

    @abstractmethod
    def _begin_with(self, producer: Any, records: Sequence[Record]) -> None:
        """Begin a transaction, and wait until the broker has these records."""

    @abstractmethod
    def _commit_with(
        self, producer: Any, offsets: Mapping[Partition, int], generation: Any
    ) -> None:
        """Add the offsets, which the broker refuses from an old generation, and commit."""

    @abstractmethod
    def _abandon(self, producer: Any) -> None:
        """Stop a producer without waiting for what it has not sent."""
