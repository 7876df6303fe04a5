"""kafka-python's clients: their settings, their records, and plain reading and writing."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.errors import KafkaConnectionError
from kafka.net.sasl.oauth import AbstractTokenProvider

from monitor.core.clocks import KafkaTime
from monitor.core.errors import InputError
from monitor.ingest.messages.message import Message
from monitor.stream.clients.failures import quietly, translated
from monitor.stream.clients.kafka_options import KafkaOptions
from monitor.stream.clients.tokens import Tokens
from monitor.stream.clients.workarounds import NetworkThreads, abandon
from monitor.stream.transport import Denied, Partition, Record, Unavailable

# The settings that each of kafka-python's clients is made with.


ANSWER_MS = 3000  # A broker that takes longer counts as away, and is asked again.
_LEAN = {"metrics_enabled": False, "allow_auto_create_topics": False}
_KNOWN = (
    KafkaAdminClient.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG
)


class PythonClients:
    """Makes clients. What the config passes through wins over batchmon's own tuning."""

    def __init__(
        self, bootstrap: str, options: KafkaOptions, tokens: Tokens | None, networks: NetworkThreads
    ) -> None:
        self._passed = dict(_typed(*setting) for setting in options.kafka_python.items())
        self._common: dict[str, Any] = {
            "bootstrap_servers": [address.strip() for address in bootstrap.split(",")],
            "client_id": "batchmon",
            "security_protocol": options.security_protocol,
            "ssl_context": options.tls_context("kafka") if options.tls else None,
            "sasl_mechanism": options.mechanism_on_the_wire,
            "sasl_plain_username": options.username,
            "sasl_plain_password": options.password_secret(),
            "sasl_oauth_token_provider": tokens and _Provider(tokens, options.oauth_extensions),
            "bootstrap_timeout_ms": ANSWER_MS,
            "reconnect_backoff_max_ms": 1000,
            "kafka_client": networks.start,
        }

    def admin(self, **config: Any) -> Any:
        return self._make(KafkaAdminClient, config)

    def consumer(self, **config: Any) -> Any:
        return self._make(KafkaConsumer, {**_LEAN, **config})

    def producer(self, **config: Any) -> Any:
        return self._make(KafkaProducer, {**_LEAN, **config})

    def _make(self, kind: Any, config: dict[str, Any]) -> Any:
        passed = {
            name: value for name, value in self._passed.items() if name in kind.DEFAULT_CONFIG
        }
        try:
            return kind(**self._common | config | passed)
        except (AssertionError, TypeError, ValueError) as error:
            if not passed:
                raise
            raise Denied(f"kafka-python cannot use [kafka.kafka_python]: {error}") from None


class _Provider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:
        try:
            return self._tokens.current().text
        except (InputError, Unavailable) as error:
            # Any other kind of error ends the client's heartbeats for good.
            raise KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def _typed(given: str, value: object) -> tuple[str, object]:
    """As the client wants it. From a variable, every value is text."""
    name = given.replace(".", "_")
    if name not in _KNOWN:
        near = "".join(f"; did you mean {near}?" for near in get_close_matches(name, _KNOWN, 1))
        raise InputError(f"kafka.kafka_python: that client has no setting {name}{near}")
    default = _KNOWN[name]
    if isinstance(value, str) and isinstance(default, bool):
        return name, value.lower() == "true"
    if isinstance(value, str) and isinstance(default, int | float):
        if not value.removeprefix("-").isdecimal():
            raise InputError(f"kafka.kafka_python: give {name} a whole number")
        return name, int(value)
    return name, value


# kafka-python's records as ours, and ours as its.


def send(producer: Any, record: Record) -> Any:
    stamp = None if record.stamp is None else int(record.stamp * 1000)
    return producer.send(record.topic, record.value, record.key, None, record.partition, stamp)


def as_message(r: Any) -> Message:
    stamp = KafkaTime((r.timestamp or 0) / 1000)  # The oldest format of messages has none.
    return Message(r.topic, r.partition, r.offset, stamp, r.key, r.value, r.headers)


def named(partitions: Collection[Partition]) -> list[Any]:
    return [TopicPartition(*partition) for partition in partitions]


def position_of(consumer: Any, partition: Partition) -> int:
    with translated():
        position = consumer.position(TopicPartition(*partition), 0)
    return -1 if position is None else int(position)


# Reading and writing outside any group or transaction, on kafka-python.


DELIVERY_SECONDS = 60
_FLUSH_SECONDS = DELIVERY_SECONDS + 10  # Long enough to hear why a record failed.
_MOST_UNSENT_BYTES = 8 << 20  # The client's own buffer has no bound.
_RECORD_BYTES = 200  # What the client keeps for a record, beside its value.


class KafkaReader:
    """A `Reader`."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    def seek(self, offsets: Mapping[Partition, int]) -> None:
        with translated():
            self._consumer.assign(named(offsets))
            for partition, offset in offsets.items():
                self._consumer.seek(TopicPartition(*partition), offset)

    def poll(self, timeout: float) -> list[Message]:
        with translated():
            fetched = self._consumer.poll(timeout * 1000)
        return [as_message(record) for records in fetched.values() for record in records]

    def position(self, partition: Partition) -> int:
        return position_of(self._consumer, partition)

    def close(self) -> None:
        quietly(self._consumer.close)


class KafkaWriter:
    """A `Writer`."""

    def __init__(self, producer: Any) -> None:
        self._producer = producer
        self._failures: list[Exception] = []
        self._unsent = 0

    def send(self, record: Record) -> None:
        with translated():
            send(self._producer, record).add_errback(self._failures.append)
            self._unsent += len(record.value or b"") + _RECORD_BYTES
            if self._unsent > _MOST_UNSENT_BYTES:
                self.flush()

    def close(self) -> None:
        try:
            with translated():
                self.flush()
        finally:
            abandon(self._producer)

    def flush(self) -> None:
        self._producer.flush(_FLUSH_SECONDS)
        self._unsent = 0
        if self._failures:
            raise self._failures[0]
