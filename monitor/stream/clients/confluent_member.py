"""The group member, on confluent-kafka (librdkafka)."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any

import confluent_kafka
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition

from monitor.ingest.messages.message import Message
from monitor.stream.clients.failures import (
    LOGIN_REFUSED,
    NOT_ALLOWED,
    SESSION_TIMEOUT,
    TOO_LARGE,
    TRANSACTION_TIMEOUT,
    quietly,
    within,
)
from monitor.stream.clients.kafka_options import KafkaOptions, as_property
from monitor.stream.clients.member import FETCH_WAIT_MS, POLL_RECORDS, TransactionalMember
from monitor.stream.clients.tokens import Tokens
from monitor.stream.clients.workarounds import confluent_headers
from monitor.stream.transport import Denied, Fetched, OutOfStep, Partition, Record, Unavailable

_POLL_INTERVAL_MS = 300_000  # librdkafka's default, which no session time-out may exceed.
_REFUSALS = {
    KafkaError.INVALID_SESSION_TIMEOUT: SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT: TRANSACTION_TIMEOUT,
    KafkaError.MSG_SIZE_TOO_LARGE: TOO_LARGE,
}
_Raw: Any = confluent_kafka.Message


class ConfluentMember(TransactionalMember):
    """A `Member`."""

    def __init__(
        self,
        bootstrap: str,
        options: KafkaOptions,
        tokens: Tokens | None,
        topics: Sequence[str],
        group: str,
    ) -> None:
        super().__init__(options, group)
        settings = {
            "bootstrap.servers": bootstrap,
            "client.id": "batchmon",
            "logger": logging.getLogger("kafka.librdkafka"),
            "reconnect.backoff.max.ms": 1000,
            "security.protocol": options.security_protocol,
            "ssl.ca.location": options.ca_file and str(options.ca_file),
            "ssl.certificate.location": options.cert_file and str(options.cert_file),
            "ssl.key.location": options.cert_file and str(options.key_file or options.cert_file),
            "ssl.key.password": options.key_secret("kafka"),
            "sasl.mechanism": options.mechanism_on_the_wire,
            "sasl.username": options.username,
            "sasl.password": options.password_secret(),
            "oauth_cb": tokens and partial(_token, tokens, options.oauth_extensions),
        }
        config: dict[str, Any] = {k: v for k, v in settings.items() if v is not None}
        passed = {name: as_property(value) for name, value in options.confluent.items()}
        _check_session_timeout(self._session_ms, passed)
        self._has_tokens = tokens is not None
        self._one_topic = len(topics) == 1
        self._producer_config = {
            **config,
            "transactional.id": self._transactional_id,
            "transaction.timeout.ms": self._transaction_ms,
            "partitioner": "murmur2_random",  # As Java and kafka-python place a key.
            "queue.buffering.max.messages": 10_000_000,
            "retry.backoff.ms": 10,
            **passed,
        }
        self._consumer: Any = _made(
            Consumer,
            {
                **config,
                "group.id": group,
                "enable.auto.commit": False,
                "enable.auto.offset.store": False,
                "auto.offset.reset": "error",
                "enable.partition.eof": True,
                "isolation.level": "read_committed",
                "partition.assignment.strategy": "range",
                "session.timeout.ms": self._session_ms,
                "heartbeat.interval.ms": self._heartbeat_ms,
                "topic.metadata.refresh.interval.ms": self._session_ms,
                "fetch.wait.max.ms": FETCH_WAIT_MS,
                "fetch.queue.backoff.ms": 10,
                "queued.max.messages.kbytes": 16_384,
                **passed,
            },
        )
        # The client's own seek, pause and position take effect later, and race its fetches.
        # So positions are kept here, and each change is a fresh assignment of what should flow.
        self._next: dict[Partition, int] = {}
        self._flowing: set[Partition] = set()
        self._reassign = False
        self._consumer.subscribe(
            list(topics),
            on_assign=self._on_assign,
            on_revoke=self._on_revoke,
            on_lost=self._on_revoke,
        )

    def _on_assign(self, consumer: Any, partitions: list[Any]) -> None:
        consumer.assign([])
        owned = {(p.topic, p.partition) for p in partitions}
        self._assigned(owned, consumer.consumer_group_metadata())

    def _on_revoke(self, consumer: Any, partitions: list[Any]) -> None:
        self._revoked()
        self._next, self._flowing = {}, set()

    def _fetch(self, timeout: float, was_busy: bool) -> list[Fetched]:
        with self._translated():
            if self._reassign and self.joined:
                self._consumer.assign([TopicPartition(*p, self._next[p]) for p in self._flowing])
                self._reassign = False
            if self._producer is not None:
                self._producer.poll(0)  # It renews its token only within a poll or a flush.
            # Asked for many, the client would wait out the time-out with the first in hand.
            raw = self._consumer.consume(1, timeout)
            if raw:
                raw += self._consumer.consume(POLL_RECORDS, 0)
        if any(map(_Raw.error, raw)):
            for error in filter(None, map(_Raw.error, raw)):
                self._refuse(error)
                if error.code() in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
                    raise OutOfStep(f"the next offset is gone: {error.str()}")
                if error.code() in (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG):
                    raise OutOfStep(error.str())
            for m in raw:
                if m.error() and m.error().code() == KafkaError._PARTITION_EOF:
                    self._reach((m.topic(), m.partition()), m.offset())
            raw = [message for message in raw if not message.error()]
        key = _Raw.partition if self._one_topic else lambda m: (m.topic(), m.partition())
        runs: dict[object, list[Any]] = {}
        for partition, run in groupby(raw, key):
            runs.setdefault(partition, []).extend(run)
        for last in (run[-1] for run in runs.values()):
            self._reach((last.topic(), last.partition()), last.offset() + 1)
        return list(map(_fetched, runs.values()))

    def _reach(self, partition: Partition, offset: int) -> None:
        if partition in self._flowing:
            self._next[partition] = max(self._next[partition], offset)

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        with self._translated():
            found = (
                self._consumer.committed([TopicPartition(*p) for p in partitions], 3)
                if partitions
                else []
            )
        return {(p.topic, p.partition): p.offset for p in found if p.offset >= 0}

    def seek(self, partition: Partition, offset: int) -> None:
        self._next[partition], self._reassign = offset, True

    def pause(self, partition: Partition, paused: bool) -> None:
        (self._flowing.discard if paused else self._flowing.add)(partition)
        self._reassign = True

    def position(self, partition: Partition) -> int:
        return self._next.get(partition, -1)

    def close(self) -> None:
        quietly(self._consumer.close)
        self._producer = None

    def _start_producer(self, topics: Sequence[str]) -> Any:
        producer = _made(Producer, self._producer_config)
        with self._translated():
            producer.poll(0)  # For its first token.
            within(10, lambda: producer.init_transactions(5))
            for topic in topics:
                producer.list_topics(topic, 3)
        return producer

    def _begin_with(self, producer: Any, records: Sequence[Record]) -> None:
        with self._translated():
            producer.begin_transaction()
            for topic, key, value, number, stamp in records:
                place = -1 if number is None else number
                producer.produce(topic, value, key, place, timestamp=int((stamp or 0) * 1000))
            if producer.flush(self._deadline):
                raise Unavailable(f"no answer within {self._deadline:g} s")

    def _commit_with(
        self, producer: Any, offsets: Mapping[Partition, int], generation: Any
    ) -> None:
        marks = [TopicPartition(*partition, offset) for partition, offset in offsets.items()]
        with self._translated():
            producer.send_offsets_to_transaction(marks, generation, self._deadline)
            producer.commit_transaction(self._deadline)

    def _abandon(self, producer: Any) -> None:
        producer.purge(blocking=False)

    def _refuse(self, error: Any) -> None:
        if refusal := _REFUSALS.get(error.code()):
            raise Denied(refusal)
        if "AUTHENTICATION" in error.name():
            if self._has_tokens:
                # librdkafka goes on trying an expired one. Our other clients check a fresh one.
                raise Unavailable("a login failed, perhaps because its token had expired")
            raise Denied(LOGIN_REFUSED)
        if "AUTHORIZATION" in error.name():
            raise Denied(NOT_ALLOWED.format(error.str()[:200]))

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            self._refuse(error.args[0])
            raise Unavailable(error.args[0].str()) from None
        except BufferError as error:  # The producer's queue is full.
            raise Unavailable(str(error)) from None


def _made(kind: Any, config: dict[str, Any]) -> Any:
    try:
        return kind(config)
    except KafkaException as error:
        cause = error.args[0].str()
        raise Denied(f"confluent-kafka cannot start ({cause}); check [kafka.confluent]") from None


def _check_session_timeout(session_ms: int, passed: Mapping[str, str]) -> None:
    longest = passed.get("max.poll.interval.ms", str(_POLL_INTERVAL_MS))
    if longest.isdecimal() and session_ms > int(longest):
        raise Denied(
            f"confluent-kafka needs a kafka.session_timeout of at most {int(longest) / 1000:g} s; "
            "lower it, or raise max.poll.interval.ms in [kafka.confluent]"
        )


def _token(tokens: Tokens, extensions: dict[str, str], _: str) -> tuple[Any, ...]:
    return *tokens.current(), "batchmon", extensions


def _fetched(run: list[Any]) -> Fetched:
    partition = run[0].topic(), run[0].partition()
    stamps = [stamp / 1000 for _, stamp in map(_Raw.timestamp, run)]

    def message(index: int) -> Message:
        m = run[index]
        headers = confluent_headers(m)
        return Message(*partition, m.offset(), stamps[index], m.key(), m.value(), headers)

    return Fetched(partition, list(map(_Raw.value, run)), stamps, message)
