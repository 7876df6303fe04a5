"""The group member, on kafka-python."""

import uuid
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from kafka import (
    ConsumerRebalanceListener,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    TopicPartition,
)
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.errors import CorruptRecordError

from monitor.ingest.messages.message import Message
from monitor.stream.kafka_errors import quietly, translated, within
from monitor.stream.kafka_options import KafkaOptions
from monitor.stream.transport import Fetched, OutOfStep, Record, Slot, Unavailable

_POLL_RECORDS = 4000


class KafkaMember(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self, config: Mapping[str, Any], options: KafkaOptions, topics: Sequence[str], group: str
    ) -> None:
        self._deadline = options.transaction_timeout
        self._producer_config = {
            **config,
            "transactional_id": f"{group}-{uuid.uuid4()}",
            "transaction_timeout_ms": int(options.transaction_timeout * 1000),
            "max_block_ms": 5000,
            "retry_backoff_ms": 10,
            "batch_size": 1 << 18,
            "linger_ms": 50,
        }
        self._producer: Any = None
        self._change: set[Slot] | None = None
        self._generation: Any = None
        self._consumer = KafkaConsumer(
            **config,
            group_id=group,
            enable_auto_commit=False,
            auto_offset_reset="none",
            isolation_level="read_committed",
            # Range gives one member the same partition number of every input topic.
            partition_assignment_strategy=[RangePartitionAssignor],
            session_timeout_ms=int(options.session_timeout * 1000),
            heartbeat_interval_ms=min(int(options.session_timeout * 250), 1000),
            metadata_max_age_ms=int(options.session_timeout * 1000),
            max_poll_records=_POLL_RECORDS,
            fetch_max_wait_ms=100,
            retry_backoff_ms=20,
        )
        self._consumer.subscribe(list(topics), listener=self)

    # The listeners run on the client's I/O thread, where a call that waits would raise.
    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self._change, self._generation = set(), None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        for slot in assigned:
            self._consumer.pause(slot)
            self._consumer.seek(slot, 0)
        # Kept from now: once expelled, the client reports no generation, which fences nothing.
        self._change, self._generation = set(assigned), self._consumer.group_metadata()

    @property
    def joined(self) -> bool:
        return self._generation is not None

    def poll(self, timeout: float) -> list[Fetched]:
        with translated():
            # A join that ends between two polls is thrown away, so until then polls are long.
            try:
                fetched = self._consumer.poll(timeout * 1000 if self._generation else 500)
            except (UnicodeError, CorruptRecordError) as error:
                return [self._step_over(error)]
            for _ in range(6):
                if self._generation or fetched:
                    break
                fetched = self._consumer.poll(500)
        return [_fetched(slot, records) for slot, records in fetched.items() if records]

    def _step_over(self, error: Exception) -> Fetched:
        """A header whose name is not UTF-8 stops the client for good, so its record is rejected."""
        stuck = self._consumer._fetcher._next_partition_records
        if stuck is None or "utf-8" not in str(error):
            raise error
        slot, self._consumer._fetcher._next_partition_records = stuck.topic_partition, None
        offset, value = self.position(slot), b"(a header's name in this record batch is not UTF-8)"
        self.seek(slot, offset + 1)
        message = Message(slot.topic, slot.partition, offset, 0.0, None, value)
        return Fetched(slot, [value], [0.0], lambda index: message)

    def rebalanced(self) -> set[Slot] | None:
        change, self._change = self._change, None
        return change

    def committed(self, slots: Collection[Slot]) -> dict[Slot, int]:
        with translated():
            found = {
                s: self._consumer.committed(TopicPartition(*s), timeout_ms=3000) for s in slots
            }
        return {slot: offset for slot, offset in found.items() if offset is not None}

    def seek(self, slot: Slot, offset: int) -> None:
        self._consumer.seek(TopicPartition(*slot), offset)

    def pause(self, slot: Slot, paused: bool) -> None:
        (self._consumer.pause if paused else self._consumer.resume)(TopicPartition(*slot))

    def position(self, slot: Slot) -> int:
        with translated():
            position = self._consumer.position(TopicPartition(*slot), 0)
        return -1 if position is None else int(position)

    def settle(self, topics: Sequence[str] = ()) -> None:
        # A new producer, because an old one sends an aborted transaction's offsets again.
        if self._producer is None:
            with translated():
                producer = KafkaProducer(**self._producer_config)
                try:
                    producer.init_transactions()
                    for topic in topics:  # Or the first alarm would wait for these look-ups.
                        producer.partitions_for(topic)
                except Exception:
                    _abandon(producer)
                    raise
            self._producer = producer

    def commit(self, records: Sequence[Record], offsets: Mapping[Slot, int]) -> None:
        producer, generation = self._producer, self._generation
        if producer is None or generation is None:
            raise OutOfStep("the group is rebalancing")

        def transact() -> None:
            with translated():
                producer.begin_transaction()
                sent = [send(producer, record) for record in records]
                # Records first: a new owner waits for them if the offsets got past the fence.
                producer.flush(self._deadline)
                for outcome in sent:
                    outcome.get(self._deadline)
                marks = {
                    TopicPartition(*s): OffsetAndMetadata(o, "", -1) for s, o in offsets.items()
                }
                producer.send_offsets_to_transaction(marks, generation)
                producer.commit_transaction()

        try:
            within(self._deadline, transact)
        except (Unavailable, ValueError) as error:  # ValueError: a partition it has not heard of.
            self._producer = None
            _abandon(producer)
            raise OutOfStep(str(error)) from error

    def close(self) -> None:
        quietly(lambda: self._consumer.close(autocommit=False, timeout_ms=1500))
        if self._producer:
            _abandon(self._producer)


def _abandon(producer: Any) -> None:
    # `close` flushes first, and stops there if that times out.
    producer._sender.force_close()
    quietly(lambda: producer.close(0))


def send(producer: Any, record: Record) -> Any:
    stamp = None if record.stamp is None else int(record.stamp * 1000)
    return producer.send(record.topic, record.value, record.key, None, record.partition, stamp)


def as_message(r: Any) -> Message:
    return Message(r.topic, r.partition, r.offset, r.timestamp / 1000, r.key, r.value, r.headers)


def _fetched(slot: Slot, records: list[Any]) -> Fetched:
    values, stamps = [r.value for r in records], [r.timestamp / 1000 for r in records]
    return Fetched(slot, values, stamps, lambda index: as_message(records[index]))
