"""Lets the tasks of partitions that stay put through a rebalance carry on, with no restore.

To own a partition before and after is not enough, since another instance may have had it between.
So a task carries on only if the last checkpoint in its changelog is still its own.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from monitor.status import PartitionStatus
from monitor.stream.loop.connections import Connections
from monitor.stream.loop.restore import POLL_SECONDS
from monitor.stream.loop.task import PartitionTask
from monitor.stream.state.changelog_reader import ChangelogReader
from monitor.stream.transport import Partition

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
            if task.input.offsets.keys() == {own for own in owned if own[1] == number}
        }
        if partitions := [(state_topic, number) for number in self._tails]:
            # The end of all that is written: so we wait out another owner's open transaction.
            self._ends = kafka.cluster.end_offsets(partitions)
            firsts = kafka.cluster.first_offsets(partitions)
            starts = {own: max(firsts[own], self._ends[own] - _TAIL) for own in partitions}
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
