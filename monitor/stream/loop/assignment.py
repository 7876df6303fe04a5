"""The partitions that the group has given this instance, from their restore until it changes."""

import logging
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import Executor

from monitor.assembly.assembler import MOST_BYTES_A_READING
from monitor.assembly.rules import Quota
from monitor.core.clocks import LONG_AGO, NEVER, Interval, SteadyTime
from monitor.core.options import Limits
from monitor.status import DaemonStatus, PartitionStatus
from monitor.stream.loop.connections import Connections
from monitor.stream.loop.restore import CarryOver, Restore, Suspended
from monitor.stream.loop.setup import Setup
from monitor.stream.loop.task import PartitionTask, Shared
from monitor.stream.loop.task_input import BEHIND_SECONDS
from monitor.stream.losses import check_same_topics
from monitor.stream.topics import input_facts
from monitor.stream.transport import Fetched, OutOfStep, Partition, Unavailable

log = logging.getLogger(__name__)
# A probe asks where the input ends. That moves the watermark, and shows that Kafka is there.
PROBE_INTERVAL = 0.5
_URGENT_PROBE_INTERVAL = 0.025  # While a timer or a held message waits for the watermark.
IDLE_POLL = 0.1  # Seconds that a poll may wait when nothing else is due.
_EXPECTANT_POLL = 0.025  # While a verdict is near, a poll adds no more than this to its delay.
_DIRECTORY_INTERVAL = 0.2  # Well within the grace period, so a split is known by the verdict.
_JOB_SECONDS_A_TURN = 0.5  # Then what the jobs have found so far can be committed.
_TOPIC_ID_INTERVAL = 2.0  # How soon it is noticed that an input was deleted under us.
_FORGETTING_INTERVAL = 3600.0


class Assignment:
    """Owns a task for each partition number, and takes them through each turn of the loop."""

    def __init__(
        self,
        owned: Collection[Partition],
        setup: Setup,
        kafka: Connections,
        executor: Executor,
        status: DaemonStatus,
        previous: "Assignment | None",
    ) -> None:
        """The tasks of the `previous` one carry on where they can."""
        self._setup, self._kafka, self._status, self._clock = setup, kafka, status, setup.clock
        self._owned = owned
        shared = Shared(
            setup=setup,
            inputs=input_facts(kafka.cluster, setup.topics.consumed),
            quota=previous._shared.quota if previous else Quota(setup.rules.limits),
            directory=kafka.directory,
            standbys=kafka.standbys,
            executor=executor,
            marks=kafka.marks,
            has_live_topic=setup.topics.live in kafka.topics.optional,
        )
        self._shared: Shared = shared
        self._directory, self._quota, self._inputs = shared.directory, shared.quota, shared.inputs
        status.homes = self._directory.homes
        suspended = previous._suspended() if previous else {}
        may_stay = owned if previous and previous._shared == shared else ()
        self._carry_over: CarryOver = CarryOver(suspended, may_stay, kafka, setup.topics.state)
        self._restore: Restore | None = None  # Of the rest, once it is known which those are.
        self._tasks: dict[int, PartitionTask] = {}
        self._shown: dict[int, PartitionStatus] = {}
        self._carried_on: list[int] = []
        self._checkpointer = Checkpointer(kafka, shared, status)
        self._memory = MemoryLimit(setup.rules.limits, self._quota)
        self._probed = self._probed_until = LONG_AGO
        self._checking_topics = Interval(_TOPIC_ID_INTERVAL)
        self._reading_directory = Interval(_DIRECTORY_INTERVAL)
        # Not at once: after a long stop, a unit that looks departed may be in the backlog.
        self._forgetting = Interval(_FORGETTING_INTERVAL, last=self._clock.now())

    @property
    def has_jobs(self) -> bool:
        return any(task.has_jobs for task in self._tasks.values())

    @property
    def is_stalled(self) -> bool:
        return any(self._status.partitions[number].stalled for number in self._tasks)

    def longest_wait(self) -> float:
        """How long a poll may wait for input."""
        if self.has_jobs or not (self._restore and self._restore.is_done):
            return 0.0
        tasks = self._tasks.values()
        if any(task.is_expectant for task in tasks):
            return _EXPECTANT_POLL
        next_timer = (
            min((task.assembler.next_due() for task in tasks), default=NEVER) - self._clock.now()
        )
        return min(max(next_timer, _EXPECTANT_POLL), IDLE_POLL)

    def restore_some(self) -> bool:
        """Read a little of the changelogs, so that the group is kept. True once all have been."""
        if self._restore is None:
            for task, shown in self._carry_over.step():
                self._start(task, shown)
                self._carried_on.append(task.number)
            if self._carry_over.suspended:
                return False
            rest = [partition for partition in self._owned if partition[1] not in self._tasks]
            self._restore = Restore(rest, self._kafka, self._shared)
        for task in self._restore.step():
            self._start(task, PartitionStatus())
            task.overview().show(self._status, task.number, self._setup)
        if self._restore.is_done:
            self._probed = LONG_AGO
            about = {"partitions": sorted(self._tasks), "carried_on": sorted(self._carried_on)}
            log.info("running", extra={**about, "open_batches": self._quota.open_batches})
        return self._restore.is_done

    def receive(self, fetched: Iterable[Fetched]) -> None:
        now = self._clock.now()
        for run in fetched:
            if task := self._tasks.get(run.partition[1]):
                task.input.receive(run, now)

    def probe_if_due(self) -> None:
        now = self._clock.now()
        is_urgent = any(
            task.input.is_holding or self._probed_until < task.assembler.next_due() <= now
            for task in self._tasks.values()
        )
        if now >= self._probed + (_URGENT_PROBE_INTERVAL if is_urgent else PROBE_INTERVAL):
            self._probe()

    def resume(self) -> None:
        """After an outage, which does not count as a stall. Raises `Unavailable` if it lasts."""
        for task in self._tasks.values():
            task.input.restart_stall_timer(self._clock.now())
        self._probe()

    def process(self) -> None:
        """Assemble what has come, and run the jobs that are due."""
        tasks, now = list(self._tasks.values()), self._clock.now()
        for task in tasks:
            task.assemble(now)
        for task in tasks if self.has_jobs else ():
            task.post_units()
        if self._reading_directory.is_due(now):
            self._directory.catch_up()
            self._status.split_units = self._directory.split_units
            self._kafka.standbys.close_unused(now)
            for task in tasks:
                task.finish_moved_units()
        for task in tasks:
            task.run_jobs(_JOB_SECONDS_A_TURN / len(tasks))
            task.draw_running_batches(len(tasks))
        self._memory.enforce(tasks, self._status, now)
        if self._forgetting.is_due(now):
            for task in tasks:
                task.forget_departed_units()

    def checkpoint_if_due(self) -> None:
        if self._checkpointer.is_due(self._tasks.values()):
            self.checkpoint()

    def checkpoint(self) -> None:
        self._checkpointer.commit(self._tasks.values())

    def replan(self) -> None:
        for task in self._tasks.values():
            task.assembler.replan(self._clock.now())

    def abandon(self) -> None:
        """Nothing since the last checkpoint will be committed."""
        for task, _ in self._suspended().values():
            task.abandon()

    def _start(self, task: PartitionTask, shown: PartitionStatus) -> None:
        self._tasks[task.number] = task
        self._status.partitions[task.number] = self._shown[task.number] = shown

    def _suspended(self) -> dict[int, Suspended]:
        started = {n: Suspended(task, self._shown[n]) for n, task in self._tasks.items()}
        return self._carry_over.suspended | started

    def _probe(self) -> None:
        now = self._clock.now()
        if self._checking_topics.is_due(now):
            check_same_topics(self._kafka.cluster, self._inputs.ids)
        inputs = [partition for task in self._tasks.values() for partition in task.input.offsets]
        sent_until = now  # All that was sent by then lies before the ends.
        if self._setup.topics.regrouped and inputs:
            sent_until = self._kafka.regroup_watch.copied_until(now)
        ends = self._kafka.ends_with_marks(inputs or [(self._setup.topics.units, 0)])
        # A regrouper that is far behind is not worth asking after so often.
        is_far_behind = sent_until < now - BEHIND_SECONDS
        self._probed, self._probed_until = now, now if is_far_behind else sent_until
        for number, task in self._tasks.items():
            task.input.note_ends(ends, sent_until)
            shown, lag = self._status.partitions[number], task.input.lag
            is_stalled = task.input.seconds_stalled(now) > self._setup.pace.stall_timeout
            if is_stalled and not shown.stalled:
                why = "a partition has stalled: look for an open transaction or a corrupt record"
                log.error(why, extra={"partition": number, "lag": lag})
            shown.lag, shown.stalled = lag, is_stalled


# A checkpoint is one Kafka transaction: events, changes to the state, and the input's offsets.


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


# Keeps the open batches within the process's limits.


_CROWDED_SHARE = 0.8  # Of the limit on open batches. The rest is room for one more poll.
_GAUGE_INTERVAL = 0.5


class MemoryLimit:
    """Owns the last count of the open batches' size, and shows it in the status."""

    def __init__(self, limits: Limits, quota: Quota) -> None:
        self._limits, self._quota = limits, quota
        self._counting = Interval(_GAUGE_INTERVAL)
        self._bytes = 0
        self._readings_then = 0

    def enforce(
        self, tasks: Sequence[PartitionTask], status: DaemonStatus, now: SteadyTime
    ) -> None:
        most_bytes = self._limits.buffered_bytes
        is_crowded = self._quota.open_batches > _CROWDED_SHARE * self._limits.open_batches
        # Adding up every batch is slow, so it waits until the limit could have been reached.
        readings = sum(task.readings_taken for task in tasks)
        worst_case = self._bytes + MOST_BYTES_A_READING * (readings - self._readings_then)
        if not (is_crowded or worst_case > most_bytes or self._counting.is_due(now)):
            return
        self._bytes, self._readings_then = 0, readings
        for task in tasks:
            sizes, shown = task.assembler.sizes(), status.partitions[task.number]
            shown.open_batches, shown.buffered_bytes = len(sizes), sum(s.bytes for s in sizes)
            self._bytes += shown.buffered_bytes
        if is_crowded or self._bytes > most_bytes:
            self._make_room(tasks)

    def _make_room(self, tasks: Sequence[PartitionTask]) -> None:
        """First stop waiting for stragglers. If that is not enough, give up the largest batches."""
        most_bytes = self._limits.buffered_bytes
        for task in tasks:
            task.assembler.cut_grace()
        growing = [
            (task, size) for task in tasks for size in task.assembler.sizes() if not size.is_sealed
        ]
        growing.sort(key=lambda pair: pair[1].bytes)
        total = sum(size.bytes for _, size in growing)
        while total > most_bytes:
            task, size = growing.pop()
            total -= size.bytes
            reason = f"it was the largest when open batches passed {most_bytes} bytes"
            task.assembler.drop_readings(size, f"{reason} (limits.buffered_bytes)")
            log.error(
                "a batch's readings are dropped", extra={"unit": size.unit, "batch": size.name}
            )
