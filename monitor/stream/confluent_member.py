"""The group member, on confluent-kafka (librdkafka): the same promises, and faster."""

import logging
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from typing import Any

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from monitor.ingest.messages.message import Message
from monitor.stream.kafka_errors import LOGIN_REFUSED, NOT_ALLOWED, quietly, within
from monitor.stream.kafka_options import KafkaOptions
from monitor.stream.transport import Denied, Fetched, OutOfStep, Record, Slot, Unavailable

_POLL_RECORDS = 10_000
_Raw: Any = confluent_kafka.Message


class ConfluentMember:
    def __init__(
        self, bootstrap: str, options: KafkaOptions, topics: Sequence[str], group: str
    ) -> None:
        settings = {
            "bootstrap.servers": bootstrap,
            "client.id": "batchmon",
            "logger": logging.getLogger("kafka.librdkafka"),
            "reconnect.backoff.max.ms": 1000,
            "security.protocol": options.security_protocol,
            "ssl.ca.location": options.ca_file and str(options.ca_file),
            "ssl.certificate.location": options.cert_file and str(options.cert_file),
            "ssl.key.location": options.cert_file and str(options.key_file or options.cert_file),
            "ssl.key.password": options.secret("key_password"),
            "sasl.mechanism": options.sasl_mechanism if options.sasl else None,
            "sasl.username": options.username,
            "sasl.password": options.secret("password"),
        }
        config: dict[str, Any] = {k: v for k, v in settings.items() if v is not None}
        self._deadline, self._one_topic = options.transaction_timeout, len(topics) == 1
        self._producer_config = {
            **config,
            "transactional.id": f"{group}-{uuid.uuid4()}",
            "transaction.timeout.ms": int(options.transaction_timeout * 1000),
            "partitioner": "murmur2_random",  # As Java and kafka-python place a key.
            "queue.buffering.max.messages": 10_000_000,
            "retry.backoff.ms": 10,
        }
        self._producer: Any = None
        self._change: set[Slot] | None = None
        self._generation: Any = None
        self._consumer: Any = Consumer(
            {
                **config,
                "group.id": group,
                "enable.auto.commit": False,
                "enable.auto.offset.store": False,
                "auto.offset.reset": "error",
                "enable.partition.eof": True,
                "isolation.level": "read_committed",
                "partition.assignment.strategy": "range",
                "session.timeout.ms": int(options.session_timeout * 1000),
                "heartbeat.interval.ms": min(int(options.session_timeout * 250), 1000),
                "topic.metadata.refresh.interval.ms": int(options.session_timeout * 1000),
                "fetch.wait.max.ms": 100,
                "fetch.queue.backoff.ms": 10,
                "queued.max.messages.kbytes": 16_384,
            }
        )
        # The client's own seek, pause and position take effect later, and race its fetches.
        # So positions are kept here, and each change is a fresh assignment of what should flow.
        self._next: dict[Slot, int] = {}
        self._flowing: set[Slot] = set()
        self._reassign = False
        self._consumer.subscribe(
            list(topics), on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._revoked
        )

    def _assigned(self, consumer: Any, partitions: list[Any]) -> None:
        consumer.assign([])
        self._change = {(p.topic, p.partition) for p in partitions}
        self._generation = consumer.consumer_group_metadata()

    def _revoked(self, consumer: Any, partitions: list[Any]) -> None:
        self._change, self._generation, self._next, self._flowing = set(), None, {}, set()

    @property
    def joined(self) -> bool:
        return self._generation is not None

    def poll(self, timeout: float) -> list[Fetched]:
        with _translated():
            if self._reassign and self._generation:
                self._consumer.assign([TopicPartition(*s, self._next[s]) for s in self._flowing])
                self._reassign = False
            raw = self._consumer.consume(_POLL_RECORDS, timeout)
        if any(map(_Raw.error, raw)):
            for error in filter(None, map(_Raw.error, raw)):
                _refuse(error)
                if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                    raise OutOfStep(f"the next offset is gone: {error.str()}")
                if error.code() in (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG):
                    raise OutOfStep(error.str())
            for m in raw:
                if m.error() and m.error().code() == KafkaError._PARTITION_EOF:
                    self._reach((m.topic(), m.partition()), m.offset())
            raw = [message for message in raw if not message.error()]
        key = _Raw.partition if self._one_topic else lambda m: (m.topic(), m.partition())
        runs = [list(run) for _, run in groupby(raw, key)]
        for run in runs:
            self._reach((run[0].topic(), run[0].partition()), run[-1].offset() + 1)
        return list(map(_fetched, runs))

    def _reach(self, slot: Slot, offset: int) -> None:
        if slot in self._flowing:
            self._next[slot] = max(self._next[slot], offset)

    def rebalanced(self) -> set[Slot] | None:
        change, self._change = self._change, None
        return change

    def committed(self, slots: Collection[Slot]) -> dict[Slot, int]:
        with _translated():
            found = (
                self._consumer.committed([TopicPartition(*s) for s in slots], 3) if slots else []
            )
        return {(p.topic, p.partition): p.offset for p in found if p.offset >= 0}

    def seek(self, slot: Slot, offset: int) -> None:
        self._next[slot], self._reassign = offset, True

    def pause(self, slot: Slot, paused: bool) -> None:
        (self._flowing.discard if paused else self._flowing.add)(slot)
        self._reassign = True

    def position(self, slot: Slot) -> int:
        return self._next.get(slot, -1)

    def settle(self, topics: Sequence[str] = ()) -> None:
        if self._producer is None:
            producer = Producer(self._producer_config)
            with _translated():
                within(10, lambda: producer.init_transactions(5))
                for topic in topics:
                    producer.list_topics(topic, 3)
            self._producer = producer

    def commit(self, records: Sequence[Record], offsets: Mapping[Slot, int]) -> None:
        producer, generation = self._producer, self._generation
        if producer is None or generation is None:
            raise OutOfStep("the group is rebalancing")

        def transact() -> None:
            with _translated():
                producer.begin_transaction()
                for topic, key, value, partition, stamp in records:
                    place = -1 if partition is None else partition
                    producer.produce(topic, value, key, place, timestamp=int((stamp or 0) * 1000))
                # Records first: a new owner waits for them if the offsets got past the fence.
                if producer.flush(self._deadline):
                    raise Unavailable(f"no answer within {self._deadline:g} s")
                marks = [TopicPartition(*slot, offset) for slot, offset in offsets.items()]
                producer.send_offsets_to_transaction(marks, generation, self._deadline)
                producer.commit_transaction(self._deadline)

        try:
            # Sending offsets can outlast its own time-out for good once a coordinator is lost.
            within(self._deadline, transact)
        except (Unavailable, BufferError) as error:
            self._producer = None
            producer.purge(blocking=False)
            raise OutOfStep(str(error)) from None

    def close(self) -> None:
        quietly(self._consumer.close)
        self._producer = None


def _refuse(error: Any) -> None:
    if "AUTHENTICATION" in error.name():
        raise Denied(LOGIN_REFUSED)
    if "AUTHORIZATION" in error.name():
        raise Denied(NOT_ALLOWED.format(error.str()[:200]))


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except KafkaException as error:
        _refuse(error.args[0])
        raise Unavailable(error.args[0].str()) from None


def _fetched(run: list[Any]) -> Fetched:
    slot = run[0].topic(), run[0].partition()
    stamps = [stamp / 1000 for _, stamp in map(_Raw.timestamp, run)]

    def message(index: int) -> Message:
        m, headers = run[index], ()
        with suppress(UnicodeError, SystemError):  # A header's name may not be UTF-8.
            headers = m.headers() or ()
        return Message(*slot, m.offset(), stamps[index], m.key(), m.value(), headers)

    return Fetched(slot, list(map(_Raw.value, run)), stamps, message)
