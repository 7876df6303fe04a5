"""Apache Kafka's topics and offsets through kafka-python, and the making of other clients."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Literal

from kafka import errors
from kafka.admin import ConfigResource, ConfigResourceType

from monitor.core.errors import InputError
from monitor.stream.clients.administration import check_version, create_or_grow, lack_of_brokers
from monitor.stream.clients.failures import LOGIN_REFUSED, quietly, translated
from monitor.stream.clients.kafka_options import KafkaOptions, addresses
from monitor.stream.clients.python_clients import (
    ANSWER_MS,
    DELIVERY_SECONDS,
    KafkaReader,
    KafkaWriter,
    PythonClients,
    named,
)
from monitor.stream.clients.tokens import tokens_for
from monitor.stream.clients.workarounds import NetworkThreads, refused_logins
from monitor.stream.transport import Denied, Member, Partition, Unavailable

Client = Literal["kafka-python", "confluent"]
# A new topic or leader takes a moment to be known everywhere: 5 s for one, 3 s for the other.
_RETRY_PAUSE, _TOPIC_TRIES, _LEADER_TRIES = 0.05, 100, 60
_BUSY_POLL_RECORDS = 40_000  # Each step of regrouping costs a transaction.
_BROKER_PAUSE, _BROKER_TRIES = 0.5, 12  # The brokers of a new cluster come up a little apart.


class KafkaCluster:
    """Connects when first used. `client` chooses who does the heavy work, that of the member."""

    def __init__(self, bootstrap: str, options: KafkaOptions, client: Client = "kafka-python"):
        addresses(bootstrap)
        self.bootstrap, self.options, self.client = bootstrap, options, client
        self._networks = NetworkThreads()
        self._tokens = tokens_for(options)
        self._clients = PythonClients(bootstrap, options, self._tokens, self._networks)
        self._prober: Any = None
        self._admin: Any = None

    def partitions(self, topic: str) -> int:
        with self._administering() as admin:
            found = admin.describe_topics([topic])[0]
            error = errors.for_code(found["error_code"])
            if error not in (errors.NoError, errors.UnknownTopicOrPartitionError):
                raise error(topic)
            return len(found["partitions"])

    def topic_names(self) -> list[str]:
        with self._administering() as admin:
            return list(admin.list_topics())

    def topic_id(self, topic: str) -> str | None:
        with self._administering() as admin:
            found = admin.describe_topics([topic])[0].get("topic_id")
        return str(found) if found and str(found).strip("0-") else None

    def settings(self, topic: str) -> Mapping[str, str] | None:
        resource = ConfigResource(ConfigResourceType.TOPIC, topic)
        with self._administering() as admin, suppress(errors.TopicAuthorizationFailedError):
            found = admin.describe_configs([resource], config_filter="all")
            settings = found.get("topic", {}).get(topic, {})
            return {key: setting["value"] for key, setting in settings.items()} or None
        return None

    def group_offsets(self, group: str) -> dict[Partition, int]:
        with self._administering() as admin:
            found = admin.list_group_offsets(group).get(group, {})
        return {(p.topic, p.partition): at.offset for p, at in found.items() if at.offset >= 0}

    def ensure(self, topic: str, partitions: int, config: Mapping[str, str]) -> None:
        have = self.partitions(topic)
        if have >= partitions:
            return
        with self._administering() as admin:
            create_or_grow(admin, self.options, topic, partitions, None if have else config)
        for _ in range(_TOPIC_TRIES):
            if self.partitions(topic) >= partitions:
                return
            time.sleep(_RETRY_PAUSE)
        raise Unavailable(f"the topic {topic} has not appeared yet")

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets("beginning_offsets", partitions)

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets("end_offsets", partitions)

    def offsets_at(self, partitions: Collection[Partition], stamp: float) -> dict[Partition, int]:
        self.end_offsets(partitions)  # Finds every leader, or a partition would be passed over.
        with self._probing() as prober:
            wanted = dict.fromkeys(named(partitions), max(int(stamp * 1000), 0))
            found = prober.offsets_for_times(wanted, ANSWER_MS)
        return {partition: at.offset for partition, at in found.items() if at is not None}

    def member(self, topics: Sequence[str], group: str) -> Member:
        self._check_brokers()
        if self.client == "kafka-python":
            from monitor.stream.clients.python_member import PythonMember  # It loads Numba.

            with self._connecting():
                return PythonMember(self._clients, self.options, topics, group)
        try:
            from monitor.stream.clients.confluent_member import ConfluentMember
        except ImportError:
            raise InputError("--client confluent needs: pip install confluent-kafka") from None
        return ConfluentMember(self.bootstrap, self.options, self._tokens, topics, group)

    def reader(self, *, committed: bool = True, is_busy: bool = False) -> KafkaReader:
        with self._connecting():
            if is_busy:
                from monitor.stream.clients.record_batches import BatchReader  # It loads Numba.

                return BatchReader(self._consumer(committed, _BUSY_POLL_RECORDS))
            return KafkaReader(self._consumer(committed))

    def writer(self) -> KafkaWriter:
        with self._connecting():
            config = {"linger_ms": 20, "batch_size": 1 << 18}
            config["delivery_timeout_ms"] = DELIVERY_SECONDS * 1000
            return KafkaWriter(self._clients.producer(**config))

    def close(self) -> None:
        for client in (self._prober, self._admin):
            if client:
                quietly(client.close)
        self._prober = self._admin = None

    def _offsets(self, question: str, partitions: Collection[Partition]) -> dict[Partition, int]:
        for _ in range(_LEADER_TRIES):
            # The client raises KeyError for a partition whose leader it does not know yet.
            with self._probing() as prober, suppress(KeyError):
                return dict(getattr(prober, question)(named(partitions), ANSWER_MS))
            time.sleep(_RETRY_PAUSE)
        raise Unavailable("a partition has no leader, or its topic is gone")

    def _check_brokers(self) -> None:
        for _ in range(_BROKER_TRIES):
            with self._administering() as admin:
                check_version(admin)
                if (lack := lack_of_brokers(admin)) is None:
                    return
            time.sleep(_BROKER_PAUSE)
        raise Denied(lack)

    def _consumer(self, committed: bool, poll_records: int = 5000) -> Any:
        return self._clients.consumer(
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed" if committed else "read_uncommitted",
            fetch_max_wait_ms=100 if committed else 500,
            max_partition_fetch_bytes=4 << 20,
            max_poll_records=poll_records,
            retry_backoff_ms=20,
        )

    @contextmanager
    def _connecting(self) -> Iterator[None]:
        if self._tokens:  # On a client's own thread, the cause of a failure would be lost.
            self._tokens.current()
        self._networks.forget()
        refused = refused_logins.count
        try:
            with translated():
                yield
        except Unavailable as error:
            if "bootstrap" in str(error):
                self._networks.close()
            if refused_logins.count > refused:
                if self._tokens:  # One that expired while its server is away is an outage.
                    self._tokens.current()
                raise Denied(LOGIN_REFUSED) from None
            if refusal := self.options.tls_refusal(self.bootstrap):
                raise Denied(refusal) from None
            raise Unavailable(f"cannot reach Kafka at {self.bootstrap}: {error}") from None

    @contextmanager
    def _probing(self) -> Iterator[Any]:
        try:
            with self._connecting():
                self._prober = self._prober or self._consumer(committed=False)
                yield self._prober
        except Unavailable:
            self.close()  # After a leader is lost, a client can go on asking the wrong broker.
            raise

    @contextmanager
    def _administering(self) -> Iterator[Any]:
        try:
            with self._connecting():
                self._admin = self._admin or self._clients.admin(request_timeout_ms=10_000)
                yield self._admin
        except Unavailable:
            self.close()
            raise
