"""The daemon's clients, each made when it is first needed."""

from functools import cached_property

from monitor.problems import Problems
from monitor.stream.loop.setup import Setup
from monitor.stream.loop.topic_watch import TopicWatch
from monitor.stream.state.directory import UnitDirectory
from monitor.stream.transport import Cluster, Member, Reader


class Connections:
    """Owns the clients. Making one can raise `Unavailable`, and is then tried again next time."""

    def __init__(self, cluster: Cluster, setup: Setup, problems: Problems) -> None:
        self.cluster, self._setup = cluster, setup
        self.topics = TopicWatch(cluster, setup.topics, problems)
        self._made: list[Member | Reader | UnitDirectory] = []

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

    def close(self) -> None:
        for client in self._made:
            client.close()
        self.cluster.close()
