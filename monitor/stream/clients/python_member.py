"""The group member, on kafka-python."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

from kafka import (
    ConsumerRebalanceListener,
    OffsetAndMetadata,
    TopicPartition,
)
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.errors import UnknownError

from monitor.stream.clients import workarounds
from monitor.stream.clients.failures import quietly, translated
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.clients.member import FETCH_WAIT_MS, POLL_RECORDS, TransactionalMember
from monitor.stream.clients.python_clients import PythonClients, position_of, send
from monitor.stream.clients.record_batches import as_fetched, unpack
from monitor.stream.transport import Fetched, Partition, Record, Unavailable

_ROUND_TRIP_MS = 10  # Time for a broker nearby to answer a fetch.
# A join that ends between two polls is thrown away, so until then polls are long and unbroken.
_JOINING_POLL_MS, _JOINING_POLLS = 500, 6


class PythonMember(TransactionalMember, ConsumerRebalanceListener):  # type: ignore[misc]
    """A `Member`."""

    def __init__(
        self, clients: PythonClients, options: KafkaOptions, topics: Sequence[str], group: str
    ) -> None:
        super().__init__(options, group)
        self._clients = clients
        self._producer_config = {
            "transactional_id": self._transactional_id,
            "transaction_timeout_ms": self._transaction_ms,
            "max_block_ms": 5000,
            "retry_backoff_ms": 10,
            "batch_size": 1 << 18,
            "linger_ms": 50,
        }
        self._consumer = clients.consumer(
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            # Range gives one member the same partition number of every input topic.
            partition_assignment_strategy=[RangePartitionAssignor],
            session_timeout_ms=self._session_ms,
            heartbeat_interval_ms=self._heartbeat_ms,
            metadata_max_age_ms=self._session_ms,
            max_poll_records=POLL_RECORDS,
            fetch_max_wait_ms=FETCH_WAIT_MS,
            retry_backoff_ms=20,
        )
        workarounds.poll_whole_batches(self._consumer, unpack)
        self._consumer.subscribe(list(topics), listener=self)

    # The listeners run on the client's I/O thread, where a call that waits would raise.
    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self._revoked()

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        for partition in assigned:
            self._consumer.pause(partition)
            self._consumer.seek(partition, 0)
        self._assigned(set(assigned), self._consumer.group_metadata())

    def _fetch(self, timeout: float, was_busy: bool) -> list[Fetched]:
        with translated():
            runs = self._poll(timeout * 1000 if self.joined else _JOINING_POLL_MS)
            for _ in range(_JOINING_POLLS):
                if self.joined or runs:
                    break
                workarounds.see_join_through(self._consumer)
                runs = self._poll(_JOINING_POLL_MS)
            # The client fetches only within a poll, so these runs are as old as the last one.
            if was_busy and 0 < sum(len(run.values) for run in runs) < POLL_RECORDS:
                runs += self._poll(_ROUND_TRIP_MS)
        return runs

    def _poll(self, timeout_ms: float) -> list[Fetched]:
        polled = self._consumer.poll(timeout_ms)
        return [as_fetched(partition, batches) for partition, batches in polled.items() if batches]

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        with translated():
            found = {
                p: self._consumer.committed(TopicPartition(*p), timeout_ms=3000) for p in partitions
            }
        return {partition: offset for partition, offset in found.items() if offset is not None}

    def seek(self, partition: Partition, offset: int) -> None:
        self._consumer.seek(TopicPartition(*partition), offset)

    def pause(self, partition: Partition, paused: bool) -> None:
        (self._consumer.pause if paused else self._consumer.resume)(TopicPartition(*partition))

    def position(self, partition: Partition) -> int:
        return position_of(self._consumer, partition)

    def close(self) -> None:
        quietly(lambda: self._consumer.close(autocommit=False, timeout_ms=1500))
        if self._producer:
            self._abandon(self._producer)

    def _start_producer(self, topics: Sequence[str]) -> Any:
        with translated():
            producer = self._clients.producer(**self._producer_config)
            try:
                producer.init_transactions()
                for topic in topics:
                    producer.partitions_for(topic)
            except Exception:
                self._abandon(producer)
                raise
        return producer

    def _begin_with(self, producer: Any, records: Sequence[Record]) -> None:
        with translated():
            producer.begin_transaction()
            try:
                sent = [send(producer, record) for record in records]
            except ValueError as error:  # A partition that it has not heard of yet.
                raise Unavailable(str(error)) from error
            with suppress(UnknownError):  # It had to split a batch. Each outcome tells the truth.
                producer.flush(self._deadline)
            for outcome in sent:
                outcome.get(self._deadline)

    def _commit_with(
        self, producer: Any, offsets: Mapping[Partition, int], generation: Any
    ) -> None:
        marks = {TopicPartition(*p): OffsetAndMetadata(at, "", -1) for p, at in offsets.items()}
        with translated():
            producer.send_offsets_to_transaction(marks, generation)
            producer.commit_transaction()

    def _abandon(self, producer: Any) -> None:
        workarounds.abandon(producer)
