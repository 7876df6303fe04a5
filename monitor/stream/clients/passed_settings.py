"""Settings that a config passes through to a client or a topic, and those that it may not."""

from collections.abc import Iterator, Mapping
from typing import Any

Passed = dict[str, bool | int | float | str]

_GUARANTEE = "batchmon's guarantees rest on it, so remove it"
_KEPT_FOR_CLIENTS = {
    **dict.fromkeys(
        """
        acks request.required.acks enable.idempotence retries message.send.max.retries
        transactional.id isolation.level enable.auto.commit auto.commit.enable
        enable.auto.offset.store auto.offset.reset enable.partition.eof check.crcs
        group.id group.instance.id group.protocol partition.assignment.strategy partitioner
        allow.auto.create.topics key.serializer value.serializer key.deserializer
        value.deserializer kafka.client default.topic.config delivery.report.only.error
        """.split(),
        _GUARANTEE,
    ),
    "bootstrap.servers": "set bootstrap in its place",
    "metadata.broker.list": "set bootstrap in its place",
    "session.timeout.ms": "set kafka.session_timeout in its place",
    "transaction.timeout.ms": "set kafka.transaction_timeout in its place",
}
_KEPT_FOR_TOPICS = dict.fromkeys(
    ["cleanup.policy", "delete.retention.ms", "unclean.leader.election.enable"], _GUARANTEE
)


def for_clients(given: object) -> object:
    return _checked(given, _KEPT_FOR_CLIENTS)


def for_topics(given: object) -> object:
    return _checked(given, _KEPT_FOR_TOPICS)


def as_property(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _checked(given: object, kept: Mapping[str, str]) -> object:
    """With the names as Kafka spells them, whether they came with dots or underscores."""
    if not isinstance(given, dict):
        return given
    settings = dict(_flat(given, ""))
    for name in settings:
        # librdkafka takes some settings with this before them too.
        if why := kept.get(name.removeprefix("topic.")):
            raise ValueError(f"{name} cannot be passed through: {why}")
    return settings


def _flat(table: Mapping[str, Any], start: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = start + key.lower().replace("_", ".")
        if isinstance(value, dict):  # In TOML, a dot outside quotes makes a table.
            yield from _flat(value, f"{name}.")
        else:
            yield name, value
