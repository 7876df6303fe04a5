"""Apache Kafka through kafka-python: topics, offsets, and reading and writing outside a group."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition, errors
from kafka.net.compat import KafkaNetClient

from monitor.errors import InputError
from monitor.ingest.messages.message import Message
from monitor.stream.kafka_errors import LOGIN_REFUSED, quietly, refused_logins, translated
from monitor.stream.kafka_member import KafkaMember, as_message, send
from monitor.stream.kafka_options import KafkaOptions, addresses
from monitor.stream.transport import Denied, Member, Record, Slot, Unavailable

Client = Literal["kafka-python", "confluent"]
_ANSWER_MS = 3000


class KafkaCluster:
    """Connects when first used. `client` chooses who does the heavy work, that of the member."""

    def __init__(self, bootstrap: str, options: KafkaOptions, client: Client = "kafka-python"):
        addresses(bootstrap)
        self.bootstrap, self.options, self.client = bootstrap, options, client
        self._config: dict[str, Any] = {
            "bootstrap_servers": [address.strip() for address in bootstrap.split(",")],
            "client_id": "batchmon",
            "security_protocol": options.security_protocol,
            "ssl_context": options.tls_context() if options.tls else None,
            "sasl_mechanism": options.sasl_mechanism if options.sasl else None,
            "sasl_plain_username": options.username,
            "sasl_plain_password": options.secret("password"),
            "bootstrap_timeout_ms": _ANSWER_MS,
            "reconnect_backoff_max_ms": 1000,
            "kafka_client": self._network,
        }
        self._networks: list[Any] = []
        self._client_config = {
            **self._config,
            "metrics_enabled": False,
            "allow_auto_create_topics": False,
        }
        self._prober: Any = None
        self._admin: Any = None

    def partitions(self, topic: str) -> int:
        with self._administering() as admin:
            found = admin.describe_topics([topic])[0]
            error = errors.for_code(found["error_code"])
            if error not in (errors.NoError, errors.UnknownTopicOrPartitionError):
                raise error(topic)
            return len(found["partitions"])

    def ensure(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        have = self.partitions(topic)
        if have >= partitions:
            return
        with self._administering() as admin:
            try:
                if have:
                    admin.create_partitions({topic: partitions})
                else:
                    self._create(admin, topic, partitions, config)
            except (errors.TopicAlreadyExistsError, errors.InvalidPartitionsError):
                pass  # Another instance was quicker.
            except (
                errors.TopicAuthorizationFailedError,
                errors.ClusterAuthorizationFailedError,
                errors.PolicyViolationError,
                errors.InvalidReplicationFactorError,
            ) as error:
                settings = "".join(f", {key}={value}" for key, value in config.items())
                raise Denied(
                    f"cannot create or grow the topic {topic} ({type(error).__name__}); "
                    f"make it with {partitions} partitions{settings}"
                ) from None
        for _ in range(100):
            if self.partitions(topic) >= partitions:
                return
            time.sleep(0.05)
        raise Unavailable(f"the topic {topic} has not appeared yet")

    def first_offsets(self, slots: Collection[Slot]) -> dict[Slot, int]:
        return self._offsets("beginning_offsets", slots)

    def end_offsets(self, slots: Collection[Slot]) -> dict[Slot, int]:
        return self._offsets("end_offsets", slots)

    def offsets_at(self, slots: Collection[Slot], stamp: float) -> dict[Slot, int]:
        self.end_offsets(slots)  # Finds every leader, or a partition would be passed over.
        with self._probing() as prober:
            wanted = dict.fromkeys(_named(slots), max(int(stamp * 1000), 0))
            found = prober.offsets_for_times(wanted, _ANSWER_MS)
        return {slot: at.offset for slot, at in found.items() if at is not None}

    def member(self, topics: Sequence[str], group: str) -> Member:
        if self.client == "kafka-python":
            with self._connecting():
                return KafkaMember(self._client_config, self.options, topics, group)
        try:
            from monitor.stream.confluent_member import ConfluentMember
        except ImportError:
            raise InputError("--client confluent needs: pip install confluent-kafka") from None
        return ConfluentMember(self.bootstrap, self.options, topics, group)

    def reader(self, *, committed: bool = True) -> "KafkaReader":
        with self._connecting():
            return KafkaReader(self._consumer(committed))

    def writer(self) -> "KafkaWriter":
        with self._connecting():
            config = {"linger_ms": 20, "batch_size": 1 << 18, "delivery_timeout_ms": 60_000}
            return KafkaWriter(KafkaProducer(**self._client_config, **config))

    def close(self) -> None:
        for client in (self._prober, self._admin):
            if client:
                quietly(client.close)
        self._prober = self._admin = None

    def _offsets(self, question: str, slots: Collection[Slot]) -> dict[Slot, int]:
        for _ in range(60):
            # The client raises KeyError for a partition whose leader it does not know yet.
            with self._probing() as prober, suppress(KeyError):
                return dict(getattr(prober, question)(_named(slots), _ANSWER_MS))
            time.sleep(0.05)
        raise Unavailable("a partition has no leader, or its topic is gone")

    def _create(self, admin: Any, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        copies = self.options.replication_factor or min(len(admin.describe_cluster()["brokers"]), 3)
        config = {**config, "min.insync.replicas": str(2 if copies > 2 else 1)}
        plan = {"num_partitions": partitions, "replication_factor": copies, "configs": config}
        admin.create_topics({topic: plan})

    def _consumer(self, committed: bool) -> Any:
        return KafkaConsumer(
            **self._client_config,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed" if committed else "read_uncommitted",
            fetch_max_wait_ms=100 if committed else 500,
            max_partition_fetch_bytes=4 << 20,
            max_poll_records=5000,
            retry_backoff_ms=20,
        )

    def _network(self, **config: Any) -> Any:
        self._networks.append(KafkaNetClient(**config))
        return self._networks[-1]

    @contextmanager
    def _connecting(self) -> Iterator[None]:
        self._networks.clear()
        refused = refused_logins.count
        try:
            with translated():
                yield
        except Unavailable as error:
            # A client that fails to start leaves its thread running.
            for network in self._networks if "bootstrap" in str(error) else ():
                quietly(network.close)
            if refused_logins.count > refused:
                raise Denied(LOGIN_REFUSED) from None
            if refusal := self.options.tls_refusal(self.bootstrap):
                raise Denied(refusal) from None
            raise Unavailable(f"cannot reach Kafka at {self.bootstrap}: {error}") from None

    @contextmanager
    def _probing(self) -> Iterator[Any]:
        with self._connecting():
            self._prober = self._prober or self._consumer(committed=False)
            yield self._prober

    @contextmanager
    def _administering(self) -> Iterator[Any]:
        try:
            with self._connecting():
                self._admin = self._admin or KafkaAdminClient(
                    **self._config, request_timeout_ms=10_000
                )
                yield self._admin
        except Unavailable:
            self.close()
            raise


class KafkaReader:
    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer

    def seek(self, offsets: Mapping[Slot, int]) -> None:
        with translated():
            self._consumer.assign(_named(offsets))
            for slot, offset in offsets.items():
                self._consumer.seek(TopicPartition(*slot), offset)

    def poll(self, timeout: float) -> list[Message]:
        with translated():
            fetched = self._consumer.poll(timeout * 1000)
        return [as_message(record) for records in fetched.values() for record in records]

    def position(self, slot: Slot) -> int:
        with translated():
            position = self._consumer.position(TopicPartition(*slot), 0)
        return -1 if position is None else int(position)

    def close(self) -> None:
        quietly(self._consumer.close)


class KafkaWriter:
    def __init__(self, producer: Any) -> None:
        self._producer = producer
        self._failures: list[Exception] = []
        self._unsent = 0

    def send(self, record: Record) -> None:
        with translated():
            send(self._producer, record).add_errback(self._failures.append)
            self._unsent += len(record.value or b"") + 200
            if self._unsent > 8 << 20:  # The client's own buffer has no bound.
                self.flush()

    def close(self) -> None:
        try:
            with translated():
                self.flush()
        finally:
            quietly(lambda: self._producer.close(1))

    def flush(self) -> None:
        self._producer.flush(70)
        self._unsent = 0
        if self._failures:
            raise self._failures[0]


def _named(slots: Collection[Slot]) -> list[Any]:
    return [TopicPartition(*slot) for slot in slots]
