"""The daemon's clients, each made when it is first needed."""

from functools import cached_property

from monitor.problems import Problems
from monitor.stream.loop.handover import Standbys
from monitor.stream.loop.regroup_watch import RegroupWatch
from monitor.stream.loop.setup import Setup
from monitor.stream.loop.topic_watch import TopicWatch
from monitor.stream.marks import MarkTable
from monitor.stream.state.directory import UnitDirectory
from monitor.stream.transport import Cluster, Member, OutOfStep, Partition, Reader, Unavailable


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
