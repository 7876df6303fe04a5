"""A partition task: messages in, and records for the next checkpoint out."""

import logging
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from monitor.assembly.assembler import Assembler
from monitor.assembly.names import unpadded
from monitor.assembly.readings import READING_BYTES
from monitor.assembly.ready import ClockStep, Job, Ready, Refusal, VerdictDue
from monitor.assembly.rules import Quota, Rules
from monitor.assembly.symptoms import symptom_of
from monitor.core.clocks import Instant, KafkaTime, SteadyTime
from monitor.core.errors import Rejected
from monitor.core.events import Event, Verdict
from monitor.core.reading import Reading
from monitor.ingest.messages.decoder import Decoded, internal_fault
from monitor.ingest.messages.message import Message
from monitor.status import DaemonStatus, UnitStatus
from monitor.stream.library import history_records
from monitor.stream.loop.handover import Handover, Standbys, UnitMove
from monitor.stream.loop.jobs import Inputs, JobQueue, Outcome, event_records
from monitor.stream.loop.live_views import LiveViews
from monitor.stream.loop.setup import Setup
from monitor.stream.loop.task_input import TaskInput
from monitor.stream.loop.unit_store import UnitStore
from monitor.stream.losses import InputLost, Loss
from monitor.stream.marks import MarkTable
from monitor.stream.regrouped import unbundled
from monitor.stream.rejects import reject_record, report_rejects
from monitor.stream.state.changelog import ChangelogReader
from monitor.stream.state.directory import UnitDirectory
from monitor.stream.state.records import Offsets
from monitor.stream.state.unit_state import UnitState
from monitor.stream.topics import InputFacts
from monitor.stream.transport import Fetched, Member, Partition, Record

log = logging.getLogger(__name__)


# What a task has done. It reaches the status, and the log, only once it is committed.


@dataclass
class Progress:
    """One task's counts, events and changed units since its last checkpoint."""

    readings: int = 0
    idle_readings: int = 0
    skipped_messages: int = 0
    rejects: list[Rejected] = field(default_factory=list)
    clock_steps: list[ClockStep] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    scoring_seconds: list[float] = field(default_factory=list)
    units: list[UnitState] = field(default_factory=list)
    departed: list[str] = field(default_factory=list)

    def take_debts(self) -> "Progress":
        """Carry negative counts to the next checkpoint, since Prometheus counters never fall."""
        debts = Progress(readings=min(self.readings, 0), idle_readings=min(self.idle_readings, 0))
        self.readings -= debts.readings
        self.idle_readings -= debts.idle_readings
        return debts

    def show(self, status: DaemonStatus, number: int, setup: Setup) -> None:
        status.readings += self.readings
        status.idle_readings += self.idle_readings
        status.skipped_messages += self.skipped_messages
        report_rejects(self.rejects, status, setup.clock.now())
        for seconds in self.scoring_seconds:
            status.on_scored(seconds)
        for name, seconds in self.clock_steps:
            direction = "back" if seconds < 0 else "forward"
            status.clock_steps[direction] += 1
            about = {"unit": name, "seconds": round(abs(seconds), 3)}
            log.warning(f"a unit's clock stepped {direction}", extra=about)
        units = status.partitions[number].units
        for name in self.departed:
            units.pop(name, None)
        for state in self.units:
            _show_unit(state, units.setdefault(state.assembly.name, UnitStatus()), setup.rules)
        self._show_events(status, units)

    def _show_events(self, status: DaemonStatus, units: dict[str, UnitStatus]) -> None:
        for event in self.events:
            if isinstance(event, Verdict):
                status.verdicts[event.state] += 1
                if event.exempt != "ignored":
                    units[event.unit].verdict = event
            if event.is_alarm:
                status.alarms[event.kind] += 1
            if not event.is_routine:
                about = {"unit": event.unit, "batch": event.batch, "summary": event.summary}
                log.warning(event.state, extra=about)


def _show_unit(state: UnitState, unit: UnitStatus, rules: Rules) -> None:
    unit.last_reading, unit.open_batch = state.heard, state.assembly.running
    unit.signals, unit.idle_seconds = dict(state.history.signals), state.assembly.idle_seconds
    symptom = symptom_of(state.assembly, rules)
    if symptom and not unit.symptom:
        log.warning(symptom, extra={"unit": state.assembly.name})
    unit.symptom = symptom


# The task.


_RECORD_BYTES = 8000  # A guess at an event's size, to know when a transaction is large.
# A unit that is back within so many seconds is not moving but scattered, and is not waited for.
_SETTLING_SECONDS = 600.0


class Shared(NamedTuple):
    """What all the tasks have in common."""

    setup: Setup
    inputs: InputFacts
    quota: Quota
    directory: UnitDirectory
    standbys: Standbys
    executor: Executor
    marks: MarkTable
    has_live_topic: bool


class CheckpointPart(NamedTuple):
    """One task's share of a checkpoint, and what it will have done once that is committed."""

    records: list[Record]
    offsets: Mapping[Partition, int]
    progress: Progress


class PartitionTask:
    """Owns one partition number of every input topic, with its assembler and its unsent records."""

    def __init__(self, number: int, shared: Shared, saved: ChangelogReader, member: Member) -> None:
        self.number, self._setup, self._directory = number, shared.setup, shared.directory
        self._clock, setup = shared.setup.clock, shared.setup
        now = self._clock.now()
        self.input = TaskInput(member, shared.inputs.compacted, now)
        self._topic_ids = shared.inputs.ids
        self.assembler = Assembler(setup.rules, now, setup.references.check_plan, shared.quota)
        self._units = UnitStore(self.assembler, saved, setup.units_of, now)
        self._jobs = JobQueue(self._inputs_for, shared.executor, self._clock)
        self._marks, self._has_live_topic = shared.marks, shared.has_live_topic
        self._views = LiveViews(self.assembler, self._units, setup)
        self._unsent: list[Record] = []
        self._kept_bytes = 0  # Of those, for the history.
        self._progress = Progress()
        self._unposted = set(self._units.heard)  # Units that the directory may not know.
        self._standbys = shared.standbys
        self._handover: Handover | None = None
        # A refusal that a timer brings about is reported at the latest message.
        self._latest = Message(setup.topics.consumed[0], number, -1, KafkaTime(0), None, None)
        self.readings_taken = 0
        restored = self.assembler.ready()  # None of it needs saving again.
        self._jobs.add(restored.jobs)
        self._views.note(batch.unit for batch in self.assembler.sizes())
        self.post_units()  # Before another task meets one of them.

    @property
    def saved_offsets(self) -> Offsets:
        return self._units.saved_offsets

    @property
    def has_jobs(self) -> bool:
        return self._jobs.has_waiting

    @property
    def has_events(self) -> bool:
        return bool(self._progress.events)

    @property
    def is_expectant(self) -> bool:
        """Whether it will soon have something to publish, even with no more input."""
        return self.has_events or self._jobs.has_running or self.input.is_holding

    @property
    def unsaved_bytes(self) -> int:
        unsent = _RECORD_BYTES * len(self._unsent) + self._kept_bytes
        return READING_BYTES * self._progress.readings + unsent

    def assemble(self, now: SteadyTime) -> None:
        """Give the assembler the input that has come, and the watermark."""
        self._advance_handover(now)
        for part in self.input.take(now):
            if isinstance(part, Loss):
                self.lose_input(part)
            else:
                self._consume(unbundled(part) if self._setup.topics.regrouped else part, now)
                self._advance_handover(now)
        self.assembler.advance(self.input.watermark, now)
        self._apply(self.assembler.ready())

    def post_units(self) -> None:
        """Tell the directory of its units. Only a job or a checkpoint needs that."""
        for name in self._unposted:
            self._directory.post(self._units.state_of(name), self.number)
        self._unposted.clear()

    def finish_moved_units(self) -> None:
        """No stragglers will come for a unit that has moved, and its new partition is waiting."""
        if self._directory.homes:
            self.assembler.cut_grace(self._has_left)
            self._apply(self.assembler.ready())

    def run_jobs(self, seconds: float) -> None:
        for job, outcome in self._jobs.run(seconds):
            self._publish(job, outcome)
            self.assembler.done(job, outcome.warned)
            self._apply(self.assembler.ready())

    def draw_running_batches(self, tasks: int) -> None:
        """Not in a backlog, where the picture would be stale and the time is needed."""
        if self._has_live_topic and not (self.has_jobs or self.input.is_behind(self._clock.now())):
            self._unsent += self._views.draw_some(tasks)

    def take_checkpoint(self) -> CheckpointPart:
        self._apply(self.assembler.ready())
        self.post_units()
        records, self._unsent, self._kept_bytes = self._unsent, [], 0
        progress, self._progress = self._progress, self._progress.take_debts()
        progress.units, changes = self._units.save()
        records += changes
        by_topic = {topic: offset for (topic, _), offset in self.input.offsets.items()}
        saved = self.saved_offsets
        has_moved_on = (by_topic, self._topic_ids) != (saved.next, saved.topic_ids)
        if records or has_moved_on or self._directory.has_unsent(self.number):
            offsets = Offsets(by_topic, self._topic_ids, checkpoint=saved.checkpoint + 1)
            records += self._units.save_offsets(offsets)
        return CheckpointPart(records, self.input.offsets if records else {}, progress)

    def overview(self) -> Progress:
        """All its units, as they were restored."""
        return Progress(units=self._units.all_states())

    def resume(self) -> None:
        """After a rebalance that has left it its partitions."""
        self._handover = None  # The message that began it will be fetched again.
        self.input.resume(self._clock.now())
        self.assembler.replan(self._clock.now())  # The references may have changed meanwhile.

    def abandon(self) -> None:
        """Nothing since its last checkpoint will be committed."""
        self.assembler.release_quota()
        self._directory.drop_unsent(self.number)

    def lose_input(self, loss: Loss) -> None:
        if not self._progress.skipped_messages and loss.messages:  # Compaction makes many holes.
            log.error(loss.reason, extra={"partition": self.number, "messages": loss.messages})
        self._progress.skipped_messages += loss.messages
        self.assembler.note_gap(loss.reason)

    def forget_departed_units(self) -> None:
        names, tombstones = self._units.forget_departed(self._clock.stamp())
        self._unsent += tombstones
        self._progress.departed += names
        self._unposted.difference_update(names)
        for name in names:
            self._directory.withdraw(name, self.number)

    def _consume(self, run: Fetched, now: SteadyTime) -> None:
        decoder, assembler = self._setup.decoders[run.partition[0]], self.assembler
        unreadable = []
        last = len(run.values) - 1
        met: set[str] = set()  # Asking the directory at every message would cost a tenth more.
        with closing(assembler.add_plain(decoder.skim(run.values), run.stamps, now)) as others:
            for index, skimmed in others:
                try:
                    if isinstance(skimmed, Reading):
                        readings, reject = Decoded([skimmed], None)
                    else:
                        readings, reject = decoder.read(run.message(index))
                except InputLost as notice:
                    self.lose_input(notice.loss)
                    continue
                if len(readings) != 1 or readings[0].unit not in met:
                    if handover := self._handover_for(readings, run.stamps[index]):
                        self._handover, last = handover, index
                        self.input.halt_at(run.message(index).offset)
                        break
                    met.update(reading.unit for reading in readings)
                try:
                    for reading in readings:
                        assembler.add(reading, Instant(run.stamps[index], now), index)
                except Exception as error:
                    reject = internal_fault(error)
                if reject:
                    unreadable.append(Refusal(index, reject))
        self._latest = run.message(last)
        self._apply(assembler.ready(), run, unreadable)

    def _has_left(self, unit: str) -> bool:
        home, heard = self._directory.homes.get(unit), self._units.heard.get(unit, 0.0)
        return bool(home and home.has_taken_from(self.number, heard))

    def _handover_for(self, readings: Sequence[Reading], stamp: KafkaTime) -> Handover | None:
        """If one is of a unit that another partition has had since this one."""
        for reading in readings:
            unit = unpadded(reading.unit) if "\0" in reading.unit else reading.unit
            if source := self._directory.elsewhere(unit, self.number):
                arrived = self._units.arrived(unit)
                settled = self._clock.stamp() - _SETTLING_SECONDS
                if arrived is None or arrived < min(source.since, settled):
                    move = UnitMove(unit, source.partition, self.number, stamp)
                    return Handover(move, self._setup, self._standbys, self._directory)
        return None

    def _advance_handover(self, now: SteadyTime) -> None:
        if self._handover and (arrival := self._handover.step(now)):
            self._unsent += self._units.adopt(arrival, now)
            self._unposted.add(arrival.unit)
            self._handover, self.input.is_halted = None, False

    def _apply(
        self, ready: Ready, run: Fetched | None = None, unreadable: list[Refusal] | None = None
    ) -> None:
        """Do, or note for later, all that the assembler asks for."""
        self._jobs.add(ready.jobs)
        self._units.note(ready, self._clock.stamp())
        self._views.note(ready.heard)
        self._views.note(ready.changed)
        self._unposted |= ready.changed
        # By tags, the directory also needs each unit's latest time.
        if self._setup.rules.batches.by != "reading":
            self._unposted |= ready.heard
        self._progress.readings += ready.readings
        self._progress.idle_readings += ready.idle_readings
        self._progress.clock_steps += ready.clock_steps
        self.readings_taken += max(ready.readings, 0)
        refusals = [*ready.rejects(), *(unreadable or ())]
        for refusal in sorted(refusals, key=lambda refusal: refusal.message or 0):
            self._reject(refusal, run)

    def _reject(self, refusal: Refusal, run: Fetched | None) -> None:
        index = refusal.message
        message = self._latest if run is None or index is None else run.message(index)
        if refusal.held:
            message = msgspec.structs.replace(message, value=msgspec.json.encode(refusal.held))
        self._unsent.append(reject_record(refusal.error, message, self._setup.topics))
        self._progress.rejects.append(refusal.error)

    def _inputs_for(self, job: Job) -> Inputs:
        failure = job.batch.failure or self._directory.why_split(job.batch, self.number)
        judge, renames = self._setup.references.judge, self._setup.rules.rename
        unit, units = job.batch.unit, self._units
        is_good, bookmark = self._marks.is_good(unit), units.bookmark(unit)
        librarian = self._setup.references.librarian
        kept_bytes = librarian.options.batch_bytes if librarian else 0
        return Inputs(
            judge,
            renames,
            units.memories(unit),
            failure,
            is_good,
            bookmark,
            kept_bytes,
            units.engineering_units(unit),
        )

    def _publish(self, job: Job, outcome: Outcome) -> None:
        stamp = self._clock.stamp()
        self._unsent += event_records(outcome, self._setup.topics, stamp)
        if outcome.kept and (librarian := self._setup.references.librarian):
            librarian.note(outcome.kept[0])
            self._unsent += history_records(*outcome.kept, self._setup.topics)
            self._kept_bytes += outcome.kept[0].size
        self._units.remember(job.batch.unit, outcome, stamp)
        self._progress.events += outcome.events
        self._progress.clock_steps += [ClockStep(job.batch.unit, s) for s in outcome.clock_jumps]
        if isinstance(job, VerdictDue):
            self._progress.scoring_seconds.append(outcome.seconds)
