"""Creates topics, and finds the broker settings under which the daemon could never run."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from kafka import errors
from kafka.admin import ConfigResource, ConfigResourceType
from kafka.protocol.api_key import ApiKey

from monitor.stream.clients.failures import TOO_OLD
from monitor.stream.clients.kafka_options import KafkaOptions, as_property
from monitor.stream.clients.workarounds import api_versions
from monitor.stream.transport import Denied

log = logging.getLogger(__name__)
_MOST_COPIES = 3  # Kafka's usual replication factor, where there are brokers enough.
_FENCED_OFFSET_COMMIT = 3  # The version of TxnOffsetCommit that names the generation (KIP-447).
# A managed service may forbid settings. Only the last of these is needed for the guarantees.
_FALLBACKS = (("cleanup.policy", "retention.ms"), ("cleanup.policy",))
_FORBIDDEN = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidRequestError,
)
_NOT_ALLOWED = (
    errors.TopicAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.InvalidReplicationFactorError,
)
# Kafka's own topics, and the setting that says how many brokers it needs to make each.
_INTERNAL_TOPICS = {
    "__transaction_state": "transaction.state.log.replication.factor",
    "__consumer_offsets": "offsets.topic.replication.factor",
}


def create_or_grow(
    admin: Any, options: KafkaOptions, topic: str, partitions: int, config: Mapping[str, str] | None
) -> None:
    """With no `config`, the topic exists already."""
    try:
        if config is None:
            admin.create_partitions({topic: partitions})
        else:
            _create(admin, options, topic, partitions, config)
    except (errors.TopicAlreadyExistsError, errors.InvalidPartitionsError):
        pass  # Another instance was quicker.
    except (*_NOT_ALLOWED, *_FORBIDDEN) as error:
        needed = "".join(f", {k}={v}" for k, v in (config or {}).items() if k in _FALLBACKS[-1])
        raise Denied(
            f"cannot create or grow the topic {topic} ({_cause(error)}); make it with {partitions} "
            f"partitions{needed}, or check kafka.replication_factor and [kafka.topic_settings]"
        ) from None


def check_version(admin: Any) -> None:
    """It goes by the request that the guarantees need, since other brokers than Apache's have
    versions of their own."""
    _, newest = api_versions(admin).get(ApiKey.TxnOffsetCommit, (0, 0))
    if newest < _FENCED_OFFSET_COMMIT:
        raise Denied(TOO_OLD)


def lack_of_brokers(admin: Any) -> str | None:
    """Why Kafka cannot make a topic of its own. Clients report only that they are waiting."""
    brokers = admin.describe_cluster()["brokers"]
    absent = [
        found["name"]
        for found in admin.describe_topics(list(_INTERNAL_TOPICS))
        if errors.for_code(found["error_code"]) is errors.UnknownTopicOrPartitionError
    ]
    settings = _broker_settings(admin, brokers[0]["broker_id"]) if absent and brokers else {}
    wanted = {
        name: int(settings.get(name) or 0) for name in map(_INTERNAL_TOPICS.__getitem__, absent)
    }
    too_high = sorted(name for name, copies in wanted.items() if copies > len(brokers))
    if not too_high:
        return None
    fixes = [f"{name}={len(brokers)}" for name in too_high]
    fixes += ["transaction.state.log.min.isr=1"] * ("__transaction_state" in absent)
    return (
        f"Kafka needs {max(wanted.values())} brokers for its own topics, and has {len(brokers)}; "
        f"start the others, or set {', '.join(fixes)} on the broker and restart it"
    )


def _broker_settings(admin: Any, broker: int) -> dict[str, str]:
    """Empty if we may not read them, as on most managed services."""
    resource = ConfigResource(ConfigResourceType.BROKER, str(broker))
    with suppress(errors.KafkaError):
        found = admin.describe_configs([resource], config_filter="all")
        return {
            key: setting["value"]
            for key, setting in found.get("broker", {}).get(str(broker), {}).items()
        }
    return {}


def _create(
    admin: Any, options: KafkaOptions, topic: str, partitions: int, config: Mapping[str, str]
) -> None:
    copies = options.replication_factor or min(
        len(admin.describe_cluster()["brokers"]), _MOST_COPIES
    )
    ours = {**config, "min.insync.replicas": str(2 if copies > 2 else 1)}
    passed = {name: as_property(value) for name, value in options.topic_settings.items()}
    for names in (ours, *_FALLBACKS):
        settings = {name: ours[name] for name in names if name in ours} | passed
        plan = {"num_partitions": partitions, "replication_factor": copies, "configs": settings}
        try:
            admin.create_topics({topic: plan})
        except _FORBIDDEN:
            if names is _FALLBACKS[-1]:
                raise
        else:
            if left_out := sorted(ours.keys() - settings.keys()):
                about = {"topic": topic, "left_out": left_out}
                log.info("Kafka forbids some settings, so its own defaults hold", extra=about)
            return


def _cause(error: Exception) -> str:
    """The client quotes its whole request, and then the broker's answer."""
    _, found, rest = str(error).rpartition("error_message=")
    said = rest.split(rest[:1])[1] if found and rest[:1] in ("'", '"') else ""
    return f"{type(error).__name__}: {said:.200}" if said else type(error).__name__
