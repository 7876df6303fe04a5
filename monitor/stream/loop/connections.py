"""The daemon's clients, and its watch on the topics and on the regrouper."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from monitor.core.clocks import LONG_AGO, Interval, SteadyTime
from monitor.status import Problems
from monitor.stream.loop.handover import Standbys
from monitor.stream.loop.setup import Setup
from monitor.stream.marks import MarkTable
from monitor.stream.regrouped import TAIL, position_in
from monitor.stream.state.directory import UnitDirectory
from monitor.stream.topics import (
    Topics,
    check_marks_topic,
    check_own_topics,
    compaction_warning,
    input_facts,
    is_empty,
    near_names,
    partitions_of,
)
from monitor.stream.transport import (
    Cluster,
    Denied,
    Member,
    OutOfStep,
    Partition,
    Reader,
    Unavailable,
)

# Makes the daemon's topics, and reports what is wrong with them.


class TopicWatch:
    """Owns the problems that concern topics."""

    def __init__(self, cluster: Cluster, topics: Topics, problems: Problems) -> None:
        self._cluster, self._topics, self._problems = cluster, topics, problems
        self._is_checked = False
        self.optional: list[str] = []  # Those of the live and marks topics that can be used.

    def prepare(self) -> None:
        """Raises `Denied` for a harmful setting."""
        cluster, topics = self._cluster, self._topics
        missing = [topic for topic in topics.readings if not cluster.partitions(topic)]
        topics.create(cluster)
        self.optional = list(self._optional())
        for topic in missing:
            self._report_empty(topic, "did not exist and had to be created", always=True)
        if not self._is_checked:
            warnings = check_own_topics(cluster, topics)
            if topics.marks in self.optional:
                warnings += check_marks_topic(cluster, topics.marks)
            for warning in warnings:
                self._problems.report(warning, warning)
            for topic in input_facts(cluster, topics.readings).compacted:
                self._problems.report(f"compacted {topic}", compaction_warning(topic))
            for topic in set(topics.readings) - set(missing):
                if is_empty(cluster, topic):
                    self._report_empty(topic, "has never had a message", always=False)
            self._is_checked = True

    def look_again(self) -> None:
        """An input that has had a message is evidently the right one."""
        for topic in self._topics.readings:
            key = f"empty {topic}"
            if key in self._problems and not is_empty(self._cluster, topic):
                self._problems.clear(key)

    def _optional(self) -> Iterator[str]:
        """Batches are judged without these, so an upgrade needs no new permission."""
        topics = self._topics
        for topic, create, without in (
            (topics.live, topics.create_live, "the page cannot draw running batches"),
            (topics.marks, topics.create_marks, "marks have no effect"),
        ):
            try:
                create(self._cluster)
            except Denied as error:
                self._problems.report(f"without {topic}", f"{without}: {error}; then restart")
            else:
                self._problems.clear(f"without {topic}")
                yield topic

    def _report_empty(self, topic: str, what: str, always: bool) -> None:
        topics = self._topics
        near = near_names(self._cluster, topic, [*topics.own, *topics.readings])
        if always or near:
            text = f"the input topic {topic} {what}; check --topic or --prefix{near}"
            self._problems.report(f"empty {topic}", text)


# How far the regrouper has come, whichever instance it runs on.
#
# While it is away or behind, the regrouped topic only looks quiet. No timer may fire on that, or a
# batch would be judged without readings that were sent in good time.


_LISTING_INTERVAL = 2.0  # How soon a new partition of the input counts.
_MOST_PROBES = 100  # In a long outage, newer probes replace the last of these.


class RegroupWatch:
    """Owns the input's ends at recent moments, until the regrouper has passed them."""

    def __init__(self, cluster: Cluster, topics: Topics, reader: Reader) -> None:
        assert topics.regroup
        self._cluster, self._topics, self._reader = cluster, topics, reader
        self._inputs: list[Partition] = []
        self._listing = Interval(_LISTING_INTERVAL)
        self._probes: list[tuple[SteadyTime, dict[Partition, int]]] = []
        self._copied: dict[Partition, int] = {}
        self._copied_until = LONG_AGO
        position = topics.regroup, 0
        first, end = (
            cluster.first_offsets([position])[position],
            cluster.end_offsets([position])[position],
        )
        reader.seek({position: max(first, end - TAIL)})

    def copied_until(self, now: SteadyTime) -> SteadyTime:
        """A time by which all that had been sent is in the regrouped topic."""
        with suppress(Unavailable):  # An input may have been deleted. The regrouper sees to that.
            if self._listing.is_due(now):
                self._inputs = partitions_of(self._cluster, *self._topics.readings)
            ends = self._cluster.end_offsets(self._inputs) if self._inputs else {}
            if len(self._probes) > _MOST_PROBES:
                self._probes.pop()
            self._probes.append((now, ends))
        if position := position_in(self._reader.poll(0.0)):
            self._copied = position.offsets
        # The latest that it has passed, since an input that was made again has lower offsets.
        for place in reversed(range(len(self._probes))):
            asked, ends = self._probes[place]
            if all(self._copied.get(partition, 0) >= end for partition, end in ends.items()):
                self._copied_until = asked
                del self._probes[: place + 1]
                break
        return self._copied_until


# The clients, each made when it is first needed.


class Connections:
    """Owns the clients. Making one can raise `Unavailable`, and is then tried again next time."""

    def __init__(self, cluster: Cluster, setup: Setup, problems: Problems) -> None:
        self.cluster, self._setup = cluster, setup
        self.topics = TopicWatch(cluster, setup.topics, problems)
        self.marks = MarkTable(cluster, setup.topics)
        self.standbys = Standbys(cluster, setup.topics.state)
        self._made: list[Member | Reader | UnitDirectory | MarkTable | Standbys]
        self._made = [self.marks, self.standbys]

    @cached_property
    def member(self) -> Member:
        topics = self._setup.topics
        self.topics.prepare()
        member = self.cluster.member(topics.consumed, topics.group)
        self._made.append(member)
        return member

    @cached_property
    def changelog_reader(self) -> Reader:
        reader = self.cluster.reader()
        self._made.append(reader)
        return reader

    @cached_property
    def directory(self) -> UnitDirectory:
        # Uncommitted, so that one instance's open transaction hides nothing from the others.
        reader = self.cluster.reader(committed=False)
        directory = UnitDirectory(self._setup.topics.units, self._setup.rules, reader)
        self._made.append(directory)
        return directory

    @cached_property
    def regroup_watch(self) -> RegroupWatch:
        reader = self.cluster.reader()
        self._made.append(reader)
        return RegroupWatch(self.cluster, self._setup.topics, reader)

    def ends_with_marks(self, partitions: list[Partition]) -> dict[Partition, int]:
        """Also reads new marks, so that one counts before any reading that was sent after it."""
        marks = self.marks.partition
        if marks[0] not in self.topics.optional:
            return self.cluster.end_offsets(partitions)
        try:
            ends = self.cluster.end_offsets([*partitions, marks])
        except Unavailable:
            if not self.cluster.partitions(marks[0]):
                raise OutOfStep(f"the topic {marks[0]} is gone, and will be made again") from None
            raise
        self.marks.read_to(ends[marks])
        return ends

    def close(self) -> None:
        for client in self._made:
            client.close()
        self.cluster.close()
