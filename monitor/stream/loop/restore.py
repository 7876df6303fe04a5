"""Reads the changelogs of newly owned partitions, and starts a task on each."""

import logging
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from monitor.core.clocks import Interval
from monitor.status import PartitionStatus
from monitor.stream import losses
from monitor.stream.loop.connections import Connections
from monitor.stream.loop.task import PartitionTask, Shared
from monitor.stream.state.changelog import ChangelogReader
from monitor.stream.transport import Partition

log = logging.getLogger(__name__)
POLL_SECONDS = 0.05  # Short, since tasks that have started are waiting for their turn.


class Restore:
    """Owns what has been read of each changelog, until its task starts."""

    def __init__(self, owned: Collection[Partition], kafka: Connections, shared: Shared) -> None:
        self._owned, self._kafka, self._shared = owned, kafka, shared
        self._topics = topics = shared.setup.topics
        self._changelogs = {number: ChangelogReader(topics.state, number) for _, number in owned}
        partitions = [(topics.state, number) for number in self._changelogs]
        # The end of all that is written: so we wait out the last owner's open transaction.
        self._ends = kafka.cluster.end_offsets([*partitions, (topics.units, 0)])
        self._waiting = Interval(shared.setup.pace.stall_timeout, shared.setup.clock.now())
        if partitions:
            kafka.changelog_reader.seek(kafka.cluster.first_offsets(partitions))

    @property
    def is_done(self) -> bool:
        return not self._changelogs

    def step(self) -> Iterator[PartitionTask]:
        """Read some more, and yield the tasks that can now start."""
        if self.is_done:
            return
        reader, directory = self._kafka.changelog_reader, self._shared.directory
        messages = reader.poll(POLL_SECONDS)
        if not messages and self._waiting.is_due(self._shared.setup.clock.now()):
            log.error(
                "a restore is still waiting: look for a hanging transaction with Kafka's "
                "kafka-transactions.sh find-hanging",
                extra={"topic": self._topics.state, "partitions": sorted(self._changelogs)},
            )
        for message in messages:
            if changelog := self._changelogs.get(message.partition):
                changelog.add(message.key, message.value)
        if directory.catch_up() < self._ends[self._topics.units, 0]:
            return
        for number in list(self._changelogs):
            partition = self._topics.state, number
            if reader.position(partition) >= self._ends[partition]:
                yield self._start(number)
                del self._changelogs[number]
        if self.is_done:
            reader.seek({})

    def _start(self, number: int) -> PartitionTask:
        cluster, member = self._kafka.cluster, self._kafka.member
        inputs = [partition for partition in self._owned if partition[1] == number]
        firsts, ends = cluster.first_offsets(inputs), cluster.end_offsets(inputs)
        task = PartitionTask(number, self._shared, self._changelogs[number], member)
        # Offsets that were saved with the state agree with it. The group's serve a first run.
        saved = task.saved_offsets
        wanted = {p: saved.next[p[0]] for p in inputs if p[0] in saved.next}
        wanted |= member.committed([p for p in inputs if p not in wanted])
        offsets = dict(firsts)
        for partition, offset in wanted.items():
            topic, bounds = partition[0], (firsts[partition], ends[partition])
            is_new = losses.has_new_id(topic, saved.topic_ids, self._shared.inputs.ids)
            offsets[partition], loss = losses.resume_point(topic, offset, *bounds, is_new)
            if loss:
                task.lose_input(loss)
        task.input.start(offsets, ends)
        return task


# Lets the tasks of partitions that stay put through a rebalance carry on, with no restore.
#
# To own a partition before and after is not enough, since another instance may have had it between.
# So a task carries on only if the last checkpoint in its changelog is still its own.


_TAIL = 4  # Offsets. A checkpoint ends with its offsets record, and then the transaction's marker.


class Suspended(NamedTuple):
    """A task from before the rebalance, and what was shown of it."""

    task: PartitionTask
    shown: PartitionStatus


class CarryOver:
    """Owns the suspended tasks, until each has resumed or been given up."""

    def __init__(
        self,
        suspended: Mapping[int, Suspended],
        owned: Collection[Partition],
        kafka: Connections,
        state_topic: str,
    ) -> None:
        self.suspended, self._kafka, self._topic = dict(suspended), kafka, state_topic
        self._tails = {
            number: ChangelogReader(state_topic, number)
            for number, (task, _) in suspended.items()
            if task.input.offsets.keys()
            == {partition for partition in owned if partition[1] == number}
        }
        if partitions := [(state_topic, number) for number in self._tails]:
            # The end of all that is written: so we wait out another owner's open transaction.
            self._ends = kafka.cluster.end_offsets(partitions)
            firsts = kafka.cluster.first_offsets(partitions)
            starts = {
                partition: max(firsts[partition], self._ends[partition] - _TAIL)
                for partition in partitions
            }
            kafka.changelog_reader.seek(starts)

    def step(self) -> Iterator[Suspended]:
        """Read some more, and yield the tasks that have resumed."""
        for number in self.suspended.keys() - self._tails.keys():
            self.suspended.pop(number).task.abandon()
        if not self._tails:
            return
        reader = self._kafka.changelog_reader
        for message in reader.poll(POLL_SECONDS):
            if tail := self._tails.get(message.partition):
                tail.add(message.key, message.value)
        for number in list(self._tails):
            if reader.position((self._topic, number)) < self._ends[self._topic, number]:
                continue
            kept, tail = self.suspended.pop(number), self._tails.pop(number)
            if tail.last_offsets() == kept.task.saved_offsets:
                kept.task.resume()
                yield kept
            else:
                kept.task.abandon()
        if not self._tails:
            reader.seek({})
