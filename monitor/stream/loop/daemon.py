"""The daemon's loop. `lifecycle` has its states; `Assignment` does the work of each turn."""

import gc
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from monitor.core.clocks import LAST_DATE, Interval
from monitor.ingest.messages.registry import RegistryAway
from monitor.status import DaemonStatus, PartitionStatus
from monitor.stream.loop import lifecycle
from monitor.stream.loop.assignment import IDLE_POLL, PROBE_INTERVAL, Assignment
from monitor.stream.loop.connections import Connections
from monitor.stream.loop.lifecycle import DaemonEvent, DaemonState
from monitor.stream.loop.setup import Setup
from monitor.stream.transport import Cluster, OutOfStep, Partition, Unavailable

log = logging.getLogger(__name__)
_PAUSE_WHILE_AWAY = 0.5
_BUSY_POLL_INTERVAL = 2.0  # Jobs come before new input, but the group must hear from us.
_UPKEEP_INTERVAL = 1.0  # How soon a changed reference is taken up.
_NOTE_SECONDS = 3600.0  # How long a note on the input is shown after it last applied.


class Daemon:
    """Owns the daemon's state, its clients and its current assignment."""

    def __init__(self, cluster: Cluster, setup: Setup, status: DaemonStatus) -> None:
        self._setup, self._status, self._clock = setup, status, setup.clock
        self._kafka = Connections(cluster, setup, status.problems)
        self._executor = ThreadPoolExecutor(1, "scoring")
        self._owned: set[Partition] = set()  # As the group last said.
        self._assignment: Assignment | None = None
        self._previous: Assignment | None = None  # From a rebalance until the next assignment.
        self._upkeep, self._busy_poll = Interval(_UPKEEP_INTERVAL), Interval(_BUSY_POLL_INTERVAL)
        self._joining_probe = Interval(PROBE_INTERVAL)  # A poll does not tell if Kafka is away.
        self.state = DaemonState.JOINING
        self._may_have_dropped = False  # Any task, since the last collection.

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises `Denied` if Kafka refuses us; outages are waited out."""
        try:
            while not stop.is_set():
                self.turn()
                self._free_dropped_tasks()
                if self.state is DaemonState.AWAY:
                    stop.wait(_PAUSE_WHILE_AWAY)
            if self._assignment and self.state is not DaemonState.AWAY:
                with suppress(Unavailable, OutOfStep):
                    self._assignment.checkpoint()
        finally:
            self.close()

    def turn(self) -> None:
        """One pass of the loop."""
        self._status.alive_until = self._clock.now() + self._setup.pace.stall_timeout
        try:
            self._keep_up()
            self._poll()
            if self.state is DaemonState.AWAY:
                self._come_back()
            if self.state is DaemonState.JOINING:
                self._join()
            if self._assignment:
                self._work(self._assignment)
        except OutOfStep as error:
            log.warning("restoring from the last checkpoint", extra={"cause": str(error)})
            self._drop_tasks()
        except Unavailable as error:
            if self.state is not DaemonState.AWAY:
                log.warning("Kafka is away; waiting for it", extra={"cause": str(error)})
            if self.state is DaemonState.RESTORING:
                self._drop_tasks()
            self._undergo(DaemonEvent.KAFKA_LOST)
        except RegistryAway as error:
            self._status.problems.report("registry", f"{error}; waiting for it")
            self._drop_tasks()  # They stopped in mid-message, so the last checkpoint counts.
            self._undergo(DaemonEvent.REGISTRY_LOST)

    def close(self) -> None:
        self._status.ready = False
        self._kafka.close()
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _undergo(self, event: DaemonEvent) -> None:
        """The one place where its state changes."""
        self.state = lifecycle.after(self.state, event)
        self._may_have_dropped = True
        self._status.ready = False
        if event is DaemonEvent.KAFKA_LOST:
            self._status.kafka_up = False

    def _free_dropped_tasks(self) -> None:
        """A task's parts refer to one another, so only a collection frees its open batches."""
        if self._may_have_dropped:
            self._may_have_dropped = False
            gc.collect()

    def _poll(self) -> None:
        assignment, member = self._assignment, self._kafka.member
        if assignment and assignment.has_jobs and not self._busy_poll.is_due(self._clock.now()):
            return
        try:
            fetched = member.poll(assignment.longest_wait() if assignment else IDLE_POLL)
        except Exception:
            self._take_rebalance()
            self._drop_tasks()  # Messages may have been lost with the error.
            raise
        if self._take_rebalance():
            self._previous = assignment or self._previous
            self._stop_tasks(DaemonEvent.REBALANCED)
        elif assignment:
            assignment.receive(fetched)

    def _take_rebalance(self) -> bool:
        owned = self._kafka.member.rebalanced()
        if owned is not None:
            self._owned = owned
        return owned is not None

    def _drop_tasks(self) -> None:
        if assignment := self._assignment or self._previous:
            assignment.abandon()
        self._previous = None
        self._stop_tasks(DaemonEvent.TASKS_DROPPED)

    def _stop_tasks(self, event: DaemonEvent) -> None:
        self._assignment = None
        # At once, or a poll that fails on a lost offset would fail again before any restore.
        for partition in self._owned:
            self._kafka.member.pause(partition, True)
        self._status.partitions = {number: PartitionStatus() for _, number in self._owned}
        self._undergo(event)

    def _come_back(self) -> None:
        """Raises `Unavailable` until all that the next state needs of Kafka is there."""
        if self._assignment:
            self._assignment.resume()
        else:
            self._prepare()
            self._kafka.cluster.end_offsets([*self._owned, (self._setup.topics.units, 0)])
        if not self._status.kafka_up:
            log.info("Kafka is back")
        self._status.kafka_up = True
        if not self._setup.topics.regrouped:  # Otherwise the regrouper waits for the registry.
            for decoder in self._setup.decoders.values():
                decoder.context.frames.check_registry()
            self._status.problems.clear("registry")
        has_tasks = self._assignment is not None
        self._undergo(DaemonEvent.BACK_WITH_TASKS if has_tasks else DaemonEvent.BACK_WITHOUT_TASKS)

    def _join(self) -> None:
        if self._kafka.member.joined and self._setup.references.are_current():
            self._prepare()
            shared = self._setup, self._kafka, self._executor, self._status
            self._assignment = Assignment(self._owned, *shared, self._previous)
            self._previous = None
            self._undergo(DaemonEvent.ASSIGNED)
        elif self._joining_probe.is_due(self._clock.now()):
            self._kafka.cluster.end_offsets([(self._setup.topics.units, 0)])
        self._status.kafka_up = True

    def _prepare(self) -> None:
        """Get ready to write. The input may have grown."""
        self._kafka.topics.prepare()
        if self._owned:
            self._kafka.member.settle([*self._setup.topics.outputs, *self._kafka.topics.optional])

    def _work(self, assignment: Assignment) -> None:
        if self.state is DaemonState.RESTORING and assignment.restore_some():
            self._undergo(DaemonEvent.RESTORED)
        assignment.probe_if_due()
        is_running = self.state is DaemonState.RUNNING and self._kafka.member.joined
        self._status.ready = is_running and not (
            assignment.is_stalled or self._status.regroup_stalled
        )
        assignment.process()
        assignment.checkpoint_if_due()

    def _keep_up(self) -> None:
        """Follow the wall clock, the reference files and the problems."""
        if not self._upkeep.is_due(self._clock.now()):
            return
        latest = min(self._clock.stamp() + self._setup.rules.most_seconds_ahead, LAST_DATE)
        for decoder in self._setup.decoders.values():
            decoder.refuse_times_after(latest)
            for subject, note in decoder.context.take_notes().items():
                until = self._clock.now() + _NOTE_SECONDS
                self._status.problems.report(f"input {subject}", note, until)
        if self._setup.references.refresh() and self._assignment:
            self._assignment.replan()
        self._status.problems.expire(self._clock.now())
        if self.state is DaemonState.RUNNING:
            self._kafka.topics.look_again()
