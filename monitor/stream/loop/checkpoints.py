"""A checkpoint is one Kafka transaction: events, changes to the state, and the input's offsets."""

from collections.abc import Collection

from monitor.clocks import LONG_AGO
from monitor.status import DaemonStatus
from monitor.stream.loop.connections import Connections
from monitor.stream.loop.task import PartitionTask, Shared
from monitor.stream.losses import check_same_topics
from monitor.stream.transport import OutOfStep, Unavailable

_MOST_UNSAVED_BYTES = 64_000_000  # Keeps a transaction well within its time-out.
# The pause after a checkpoint, in multiples of the time that it took: short if events are
# waiting, and otherwise long enough that saving takes a seventh of the loop's time at most.
_PAUSE_WITH_EVENTS, _USUAL_PAUSE = 0.5, 6
_LONGEST_PAUSE_SECONDS = 30  # Bounds the work that is redone after a crash.


class Checkpointer:
    """Decides when to checkpoint, and commits. Only then does the status show what was done."""

    def __init__(self, kafka: Connections, shared: Shared, status: DaemonStatus) -> None:
        self._kafka, self._status, self._setup = kafka, status, shared.setup
        self._directory, self._topic_ids = shared.directory, shared.inputs.ids
        self._clock, self._interval = shared.setup.clock, shared.setup.pace.checkpoint_interval
        self._last = LONG_AGO
        self._took = 0.0

    def is_due(self, tasks: Collection[PartitionTask]) -> bool:
        """Events go out at once, unless that would leave too little time for catching up."""
        now = self._clock.now()
        waited = now - self._last
        is_behind = any(task.input.is_behind(now) for task in tasks)
        if not is_behind and any(task.has_events for task in tasks):
            return waited >= _PAUSE_WITH_EVENTS * self._took
        if sum(task.unsaved_bytes for task in tasks) > _MOST_UNSAVED_BYTES:
            return True
        return waited >= max(self._interval, min(_USUAL_PAUSE * self._took, _LONGEST_PAUSE_SECONDS))

    def commit(self, tasks: Collection[PartitionTask]) -> None:
        """Raises `OutOfStep`, after which the tasks must be dropped."""
        began = self._clock.now()
        parts = {task.number: task.take_checkpoint() for task in tasks}
        records = [record for part in parts.values() for record in part.records]
        if records:
            offsets = {p: offset for part in parts.values() for p, offset in part.offsets.items()}
            records += self._directory.take_records()
            try:
                self._check_inputs()
                self._kafka.member.commit(records, offsets)
            except OutOfStep:
                self._status.checkpoint_failures += 1
                raise
            self._took = self._clock.now() - began
            self._status.on_checkpoint(self._took)
        self._last = self._clock.now()
        for number, part in parts.items():
            part.progress.show(self._status, number, self._setup)

    def _check_inputs(self) -> None:
        """A client goes on at its old offset in a topic that was made again, and says nothing."""
        try:
            check_same_topics(self._kafka.cluster, self._topic_ids)
        except Unavailable as error:
            raise OutOfStep(str(error)) from error
