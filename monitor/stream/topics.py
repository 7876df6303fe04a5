"""The daemon's topics: their names, their creation, and the checks of those that exist."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple, Self

from pydantic import Field, field_validator

from monitor.core.errors import InputError
from monitor.core.options import Options
from monitor.stream.losses import compaction_fix
from monitor.stream.transport import Cluster, Denied, Partition

# The daemon's topics: their names, and their creation.


_KEPT = {"retention.ms": str(30 * 86_400_000)}
# A copy keeps its original's stamp.
COPY_SETTINGS = {**_KEPT, "message.timestamp.type": "CreateTime"}
# Compaction reaches only closed segments, and tombstones must outlast the slowest restore.
_COMPACTED = {
    "cleanup.policy": "compact",
    "segment.ms": str(3_600_000),
    "segment.bytes": str(64 << 20),
    "delete.retention.ms": str(6 * 3_600_000),
}


class TopicOptions(Options):
    """The `[topics]` table of a config."""

    readings: tuple[str, ...] = ()
    verdicts: str | None = None
    alarms: str | None = None
    rejects: str | None = None
    state: str | None = None
    traces: str | None = None
    units: str | None = None
    live: str | None = None
    marks: str | None = None
    regrouped: str | None = None
    regroup: str | None = None
    history: str | None = None
    references: str | None = None
    partitions: int = Field(6, ge=1)

    @field_validator("readings", mode="before")
    @classmethod
    def _one_or_more(cls, given: object) -> object:
        return given.split(",") if isinstance(given, str) else given


@dataclass(frozen=True)
class Topics:
    """The names of one daemon's group and topics."""

    group: str
    readings: tuple[str, ...]
    verdicts: str
    alarms: str
    rejects: str
    state: str
    traces: str
    units: str
    live: str
    marks: str
    history: str
    references: str
    partitions: int
    learns: bool = False  # Only then are the history and the references made.
    # With --regroup: the copy of the input, and how far the copying has come.
    regrouped: str | None = None
    regroup: str | None = None

    @classmethod
    def named(
        cls,
        prefix: str,
        options: TopicOptions | None = None,
        regroup: bool = False,
        learns: bool = False,
    ) -> Self:
        options = options or TopicOptions()
        kinds = ["verdicts", "alarms", "rejects", "state", "traces", "units", "live", "marks"]
        kinds += ["history", "references"]
        kinds += ["regrouped", "regroup"] if regroup else []
        names = {kind: getattr(options, kind) or f"{prefix}.{kind}" for kind in kinds}
        readings = options.readings or (f"{prefix}.readings",)
        every = [*readings, *names.values()]
        for name in every:
            if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
                raise InputError(f"{name!r} is no topic name: use letters, digits, '.', '_', '-'")
            if every.count(name) > 1:
                raise InputError(f"the topic {name} is named twice: give each its own")
        return cls(
            group=prefix, readings=readings, partitions=options.partitions, learns=learns, **names
        )

    @property
    def outputs(self) -> tuple[str, ...]:
        published = self.verdicts, self.alarms, self.rejects, self.traces
        return *published, self.state, self.units, *self._of_learning

    @property
    def _of_learning(self) -> tuple[str, ...]:
        return (self.history, self.references) if self.learns else ()

    @property
    def own(self) -> tuple[str, ...]:
        """All that batchmon writes."""
        return *self.outputs, self.live, self.marks, *filter(None, [self.regrouped, self.regroup])

    @property
    def compacted(self) -> tuple[str, ...]:
        return self.state, self.units, *self._of_learning, *filter(None, [self.regroup])

    @property
    def consumed(self) -> tuple[str, ...]:
        """What the partition tasks read."""
        return (self.regrouped,) if self.regrouped else self.readings

    def create_inputs(self, cluster: Cluster) -> int:
        """Returns the most partitions that an input has."""
        counts = {topic: cluster.partitions(topic) for topic in self.readings}
        most = max(counts.values()) or self.partitions
        for topic in [topic for topic, count in counts.items() if not count]:
            cluster.ensure(topic, most, {})
        if len({count for count in counts.values() if count}) > 1 and not self.regrouped:
            found = ", ".join(f"{topic} has {count}" for topic, count in counts.items())
            raise Denied(
                f"the input topics need the same number of partitions, but {found}; "
                "give --regroup, add partitions, or give each topic a daemon with its own --prefix"
            )
        return most

    def create(self, cluster: Cluster) -> int:
        """Create what is missing. Returns how many partitions the tasks read of each topic."""
        partitions = self.create_inputs(cluster)
        if self.regrouped and self.regroup:
            # It never grows by itself, since that would move units in mid-batch.
            cluster.ensure(
                self.regrouped, cluster.partitions(self.regrouped) or self.partitions, COPY_SETTINGS
            )
            partitions = cluster.partitions(self.regrouped)
        cluster.ensure(self.state, partitions, _COMPACTED)
        for topic in (self.units, *self._of_learning):
            cluster.ensure(topic, 1, _COMPACTED)
        for topic in (self.verdicts, self.alarms, self.rejects, self.traces):
            cluster.ensure(topic, 1, _KEPT)
        if self.regroup:  # Last, since the regrouper starts when it sees this one.
            cluster.ensure(self.regroup, 1, _COMPACTED)
        return partitions

    def create_live(self, cluster: Cluster) -> None:
        cluster.ensure(self.live, 1, _COMPACTED)

    def create_marks(self, cluster: Cluster) -> None:
        cluster.ensure(self.marks, 1, _COMPACTED)


def partitions_of(cluster: Cluster, *topics: str) -> list[Partition]:
    return [(topic, number) for topic in topics for number in range(cluster.partitions(topic))]


# Looks at the topics that exist already, for settings that would lose data, and for typos.


_NEAR_NAMES = 3


class InputFacts(NamedTuple):
    """What is known of some input topics."""

    ids: dict[str, str]  # Of those whose broker tells it.
    compacted: frozenset[str]


def input_facts(cluster: Cluster, inputs: Iterable[str]) -> InputFacts:
    ids = {topic: cluster.topic_id(topic) for topic in inputs}
    compacted = frozenset(topic for topic in ids if _is_compacted(cluster.settings(topic) or {}))
    return InputFacts({topic: topic_id for topic, topic_id in ids.items() if topic_id}, compacted)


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


def near_names(cluster: Cluster, topic: str, others: Iterable[str] = ()) -> str:
    """A phrase to end a sentence with, if topics with like names exist."""
    names = {name.lower(): name for name in set(cluster.topic_names()) - {topic, *others}}
    near = [names[name] for name in get_close_matches(topic.lower(), names, _NEAR_NAMES)]
    return f" (topics with like names: {', '.join(near)})" if near else ""


def _is_compacted(settings: Mapping[str, str]) -> bool:
    return "compact" in settings.get("cleanup.policy", "")


def _expires(settings: Mapping[str, str]) -> bool:
    limits = settings.get("retention.ms"), settings.get("retention.bytes")
    return "delete" in settings.get("cleanup.policy", "") and limits != ("-1", "-1")
