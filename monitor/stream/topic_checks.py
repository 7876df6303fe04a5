"""Looks at the topics that exist already, for settings that would lose data, and for typos."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import NamedTuple

from monitor.stream.losses import compaction_fix
from monitor.stream.topics import Topics, partitions_of
from monitor.stream.transport import Cluster, Denied

_NEAR_NAMES = 3


class InputFacts(NamedTuple):
    """What is known of some input topics."""

    ids: dict[str, str]  # Of those whose broker tells it.
    compacted: frozenset[str]


def input_facts(cluster: Cluster, inputs: Iterable[str]) -> InputFacts:
    ids = {topic: cluster.topic_id(topic) for topic in inputs}
    compacted = frozenset(topic for topic in ids if _is_compacted(cluster.settings(topic) or {}))
    return InputFacts({topic: own for topic, own in ids.items() if own}, compacted)


def compaction_warning(topic: str) -> str:
    return (
        f"the input {topic} is compacted, so Kafka may remove readings before they are read; "
        + compaction_fix(topic)
    )


def check_own_topics(cluster: Cluster, topics: Topics) -> list[str]:
    """Returns warnings. Raises `Denied` for a topic that would lose batches."""
    warnings = []
    for topic in topics.compacted:
        settings = cluster.settings(topic)
        if settings is None:
            warnings.append(f"cannot check that {topic} is compacted; grant DescribeConfigs on it")
        elif _expires(settings):
            raise Denied(
                f"the topic {topic} has cleanup.policy={settings['cleanup.policy']}, so Kafka "
                "would delete what batchmon keeps there; set cleanup.policy=compact on it"
            )
    if topics.regrouped and _is_compacted(cluster.settings(topics.regrouped) or {}):
        raise Denied(f"the topic {topics.regrouped} is compacted; set cleanup.policy=delete on it")
    return warnings + [
        f"the topic {topic} is compacted, so it keeps only each unit's last event; "
        "set cleanup.policy=delete on it"
        for topic in (topics.verdicts, topics.alarms)
        if _is_compacted(cluster.settings(topic) or {})
    ]


def check_marks_topic(cluster: Cluster, topic: str) -> list[str]:
    if not _expires(cluster.settings(topic) or {}):
        return []
    return [f"the topic {topic} will lose its old marks; set cleanup.policy=compact on it"]


def is_empty(cluster: Cluster, topic: str) -> bool:
    """Whether it has never had a message."""
    return not any(cluster.end_offsets(partitions_of(cluster, topic)).values())


def near_names(cluster: Cluster, topic: str, own: Iterable[str] = ()) -> str:
    """A phrase to end a sentence with, if topics with like names exist."""
    names = {name.lower(): name for name in set(cluster.topic_names()) - {topic, *own}}
    near = [names[name] for name in get_close_matches(topic.lower(), names, _NEAR_NAMES)]
    return f" (topics with like names: {', '.join(near)})" if near else ""


def _is_compacted(settings: Mapping[str, str]) -> bool:
    return "compact" in settings.get("cleanup.policy", "")


def _expires(settings: Mapping[str, str]) -> bool:
    limits = settings.get("retention.ms"), settings.get("retention.bytes")
    return "delete" in settings.get("cleanup.policy", "") and limits != ("-1", "-1")
