"""One unit: its readings go past the clock watch into its batches, and its timers make jobs."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from monitor.assembly.block import Block
from monitor.assembly.clock_watch import MOST_NOTES, Admitted, ClockWatch, Item, UnitRecords
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.open_batch import BatchQueue, OpenBatch, Planner
from monitor.assembly.past import (
    IdleReadings,
    UnitPast,
    awaits_back_fill,
    doubts_from_silence,
    looks_incomplete,
)
from monitor.assembly.placement import Placement
from monitor.assembly.ready import CheckDue, ClockStep, Job, Outbox, Refusal, SilenceDue, VerdictDue
from monitor.assembly.rules import TRAILING, Quota, Rules
from monitor.assembly.snapshot import BatchSize, BatchSnapshot, TagChange, UnitSnapshot
from monitor.assembly.tags import TagHistory, split_tags
from monitor.core.batch import Concerns, Doubt
from monitor.core.clocks import NEVER, NO_STAMP, Instant, KafkaTime, SteadyTime
from monitor.core.errors import Rejected
from monitor.core.reading import Reading

# Decides what follows when a batch's timer is due, and hands out the jobs that come of it.


IsDue = Callable[[Instant], bool]
_POSTPONEMENT = 5.0  # Seconds until a check that had to wait is tried again.


class UnitJobs:
    """Seals a unit's batches and calls their checks. It owns the jobs that wait their turn."""

    def __init__(self, batches: BatchQueue, past: UnitPast, placement: Placement) -> None:
        self._batches, self._past, self._placement = batches, past, placement
        sealed = (batch for batch in batches if batch.state is BatchState.SEALED)
        self._waiting: deque[Job] = deque(VerdictDue(batch.snapshot()) for batch in sealed)
        self._is_busy = False  # Whether the caller has one of them.

    def seal_due(self, is_due: IsDue, now: SteadyTime) -> None:
        """Those that are due, and any that ended before them, so that verdicts keep their order.

        A batch that looks incomplete is first given longer, and then holds up no other.
        """
        ending = list(self._batches.ending())
        while ending and not _is_over(ending[-1], is_due):
            ending.pop()
        for batch in ending:
            if (
                not batch.circumstances.is_awaited
                and batch.grace_ends
                and self._looks_incomplete(batch)
            ):
                batch.start_grace(Instant(batch.grace_ends.stamp, now), is_awaited=True)
            if not batch.circumstances.is_awaited or _is_over(batch, is_due):
                self._seal(batch, BatchEvent.GRACE_OVER)

    def seal_ended(self) -> None:
        for batch in list(self._batches.ending()):
            self._seal(batch, BatchEvent.GRACE_OVER)

    def seal_running(self, doubt: Doubt | None) -> None:
        if batch := self._batches.running:
            batch.doubt(*filter(None, [doubt]))
            self._seal(batch, BatchEvent.WENT_SILENT)

    def check_if_due(self, is_due: IsDue, now: SteadyTime) -> None:
        """A check waits while tags or back-fill that would change its outcome may yet come."""
        batch = self._batches.running
        if not (batch and batch.checks.timer and is_due(batch.checks.timer)):
            return
        # The last batch's verdict may move the baseline. One that is awaited would take too long.
        for earlier in self._batches.ending():
            if earlier.grace_ends and not earlier.circumstances.is_awaited:
                batch.checks.postpone(earlier.grace_ends)
                return
        self._placement.bring_up_to_date(batch)
        so_far, stop = batch.snapshot(), None
        if not awaits_back_fill(so_far):
            stop = batch.checks.take_due(self._settled(batch))
        if stop is None:
            batch.checks.postpone(Instant(batch.last_stamp, now).later(_POSTPONEMENT))
            return
        if self._waiting and isinstance(self._waiting[-1], CheckDue):
            self._waiting.pop()  # This check, or that batch's verdict, takes in its points too.
        self._waiting.append(CheckDue(so_far, stop))
        batch.resume_checks(now)

    def look_at_silence(self, caught_up: float) -> bool:
        """`caught_up` counts the seconds in which readings could have been seen. True for a job."""
        batch = self._batches.running
        seconds = batch.checks.silence_due(batch.count, caught_up) if batch else None
        if not (batch and seconds and batch.count):
            return False
        self._placement.bring_up_to_date(batch)
        expects_end = batch.circumstances.has_start_event or self._past.recent.ended_promptly
        self._waiting.append(SilenceDue(batch.snapshot(), seconds, expects_end))
        return True

    def next(self) -> Job | None:
        """The next job, unless one is out. It knows what came of the checks before it."""
        while self._waiting and not self._is_busy:
            job = self._waiting.popleft()
            batch = self._batches.with_serial(job.batch.serial)
            if batch and isinstance(job, VerdictDue):
                self._is_busy = True
                return VerdictDue(batch.snapshot())
            if batch and batch.checks.plan:  # With no plan, it has had its warnings or has ended.
                self._is_busy, checks = True, batch.checks
                so_far = job.batch._replace(checks_done=checks.done, warned=checks.warned)
                return job._replace(batch=so_far)
        return None

    def done(self, job: Job, warned: Concerns) -> None:
        self._is_busy = False
        if isinstance(job, VerdictDue):
            self._batches.remove_judged(job.batch.serial)
        elif batch := self._batches.with_serial(job.batch.serial):
            batch.checks.checked(job.stop if isinstance(job, CheckDue) else 0, warned)

    def _settled(self, batch: OpenBatch) -> float:
        """The time up to which no tag that is still on its way could change the batch.

        A punctual unit's tags are taken at their word, except once its phase or the batch has
        lasted as long as a good one may. There, the first to come late would raise a warning.
        """
        circumstances, shortest = (
            batch.circumstances,
            batch.checks.plan.shortest if batch.checks.plan else {},
        )
        if self._placement.tags_trail:
            return batch.latest - TRAILING
        may_change = math.inf
        if circumstances.since is not None:
            may_change = batch.start + shortest.get(None, math.inf)
        if circumstances.phase_changes:
            began, phase = circumstances.phase_changes[-1]
            may_change = min(may_change, began + shortest.get(phase or "", math.inf))
        return min(max(may_change, batch.latest - TRAILING), batch.latest)

    def _looks_incomplete(self, batch: OpenBatch) -> bool:
        if batch.circumstances.since is None:
            return batch.circumstances.is_late
        self._placement.bring_up_to_date(batch)
        return looks_incomplete(batch.snapshot(), self._past.recent)

    def _seal(self, batch: OpenBatch, event: BatchEvent) -> None:
        self._placement.bring_up_to_date(batch)
        if batch.circumstances.since is not None:
            batch.doubt(*doubts_from_silence(batch.snapshot(), self._past.recent))
        self._batches.seal(batch, event)
        sealed = batch.snapshot()
        self._past.remember_batch(sealed, timed_out=event is BatchEvent.WENT_SILENT)
        self._placement.sealed(batch)
        self._waiting.append(VerdictDue(sealed))


def _is_over(batch: OpenBatch, is_due: IsDue) -> bool:
    return batch.grace_ends is not None and is_due(batch.grace_ends)


# The unit.


class Surroundings(NamedTuple):
    """What the units of one assembler share."""

    rules: Rules
    planner: Planner | None
    quota: Quota
    outbox: Outbox
    lanes: dict[str, OpenBatch]  # By unit, for `open_batch.add_plain`.


class Unit:
    """Owns one unit's parts, and knows when its next timer is due.

    A timer is due when the unit sends a message stamped after it, or when the watermark passes
    it. The stamp makes a backlog come out as it would have live; the watermark serves a unit
    that has gone quiet.
    """

    def __init__(self, saved: UnitSnapshot, around: Surroundings, now: SteadyTime) -> None:
        rules = self._rules = around.rules
        self.name, self._outbox, self._lanes = saved.name, around.outbox, around.lanes
        self.batches = batches = BatchQueue(
            self.name, rules, around.planner, around.quota, self._note_batch
        )
        batches.restore(saved, now)
        self._past = past = UnitPast(rules.limits, saved.sealed_ids, saved.recent)
        tags, idle = TagHistory(rules.batches, saved.tags), IdleReadings(saved.idle)
        records = UnitRecords(rules.batches, batches, past, tags, idle)
        self._clock = ClockWatch(saved.clock, records, self._note_step, now)
        self._placement = Placement(saved, records, self._clock, self._outbox, self._refuse)
        self._jobs = UnitJobs(batches, past, self._placement)
        # What a refusal is to cite: the message in hand, and the held reading being placed.
        self._source: tuple[int | None, Reading | None] = None, None
        self._due_stamp, self.due = NO_STAMP, NEVER  # No timer is earlier, on either clock.
        # Whether the fast paths may be used, by ids and by tags.
        self._takes_plain = self._takes_by_tags = False
        for buffer in (*batches.unsealed(), *idle):
            self._clock.reached(buffer.latest, saved.clock.last_stamp)
        self.replan(now)

    def snapshot(self) -> UnitSnapshot:
        self._catch_up_clock()
        return UnitSnapshot(
            name=self.name,
            serial=self.batches.serial,
            batches=tuple(batch.snapshot() for batch in self.batches),
            idle=self._placement.by_tags.idle.snapshot(),
            sealed_ids=self._past.ids,
            recent=self._past.recent,
            tags=self._placement.snapshot(),
            clock=self._clock.snapshot(),
        )

    def running_batch(self) -> BatchSnapshot | None:
        if batch := self.batches.running:
            self._placement.bring_up_to_date(batch)
        return batch.snapshot() if batch else None

    def sizes(self) -> list[BatchSize]:
        return [BatchSize(b.unit, b.name, b.serial, b.bytes, _is_sealed(b)) for b in self.batches]

    # Readings.

    def add_next(self, reading: Reading, at: Instant) -> bool:
        """The fast path for the running batch's next values. False if the reading needs `add`."""
        batch = self.batches.running
        if batch is None or reading.time is None or at.stamp > self._due_stamp:
            return False
        if reading.batch is None:
            if not self._takes_by_tags or batch.circumstances.since is None:
                return False
        elif not self._takes_plain or reading.batch != batch.name:
            return False
        if reading.event or reading.samples or reading.recipe not in (None, batch.recipe):
            return False
        time = reading.time + self._clock.offset
        taken = batch.add_next(reading, time, at.stamp)
        self._outbox.readings += taken
        if taken and time > batch.checks.watch_from:
            for sensor in reading.sensors:
                batch.note_progress(sensor, time, at)
            self._note_batch(batch)
        return bool(taken)

    def add(self, reading: Reading, at: Instant, message: int) -> None:
        if reading.note:
            if (
                running := self.batches.running
            ) and reading.note not in running.circumstances.notes:
                running.learn(notes=(*running.circumstances.notes, reading.note)[:MOST_NOTES])
                self._note_batch(running)
            return
        clock, rule = self._clock, self._rules.batches
        self._catch_up_clock()
        if reading.batch and reading.time is not None and reading.count:
            self._allow_for_skew(reading.batch, reading.time + clock.offset, at.stamp)
        if at.stamp > self._due_stamp:
            self.fire_timers(lambda timer: at.stamp > timer.stamp, at.steady, message)
        items: Iterable[Item] = [reading]
        if rule.follows_tags:
            items = split_tags(reading, rule, self._time_of(reading, at))
        was_holding, outline = bool(clock.due), clock.outline
        for item in items:
            self._place(clock.admit(item, at, reading.is_historical), at.steady, message)
        if was_holding and not clock.due:  # No timer fires while readings are held, so catch up.
            self.fire_timers(lambda timer: at.stamp > timer.stamp, at.steady, message)
        elif clock.outline != outline or clock.due:
            self._note_timer(clock.due)
            self._open_fast_paths()
            self._outbox.note_change(self.name)

    def add_block(self, block: Block, at: Instant) -> None:
        self._placement.place_block(block, at)

    def _catch_up_clock(self) -> None:
        """Tell the clock watch of the readings that the fast paths took without it."""
        running = self.batches.running
        if running and (self._takes_plain or self._takes_by_tags):
            self._clock.reached(running.latest, running.last_stamp)

    def _time_of(self, reading: Reading, at: Instant) -> float:
        """An event with no time follows the readings. Before any, its stamp is the only hint."""
        if reading.time is not None:
            return reading.time
        last = self._clock.last_plant_time
        return at.stamp if last == -math.inf else math.nextafter(last, math.inf)

    def _allow_for_skew(self, name: str, time: float, stamp: KafkaTime) -> None:
        batch = self.batches.unsealed_named(name)
        if batch and batch.grace_ends:
            batch.allow_for_skew(time, stamp)

    def _place(self, admitted: list[Admitted], now: SteadyTime, message: int | None) -> None:
        for item, stamp, was_held, is_placed in admitted:
            self._source = message, item if was_held and isinstance(item, Reading) else None
            if isinstance(item, TagChange):
                self._placement.place_tag(item, Instant(stamp, now))
            elif is_placed:
                self._past.remember_reading(item)
            else:
                self._placement.place_reading(item, Instant(stamp, now))

    def _refuse(self, error: Rejected, readings: int) -> None:
        message, held = self._source
        self._outbox.refusals.append(Refusal(message, error, readings, held))

    def _note_step(self, seconds: float) -> None:
        self._outbox.clock_steps.append(ClockStep(self.name, seconds))

    def note_gap(self, reason: str) -> None:
        """Input is lost here, so every batch that could still take readings may have a hole."""
        self._source = None, None
        self._placement.by_tags.let_go_of_idle()
        for batch in self.batches.unsealed():
            batch.drop_readings(reason)
        self._past.note_gap(reason)
        self._reset_timers()

    def forget_gap(self) -> None:
        self._past.take_gap()

    # Timers.

    def fire_timers(self, is_due: IsDue, now: SteadyTime, message: int | None = None) -> None:
        if self._clock.due and is_due(self._clock.due):
            self._place(self._clock.release(), now, message)
        if not self._clock.due:  # What is held may belong to a batch that is about to be judged.
            self._jobs.seal_due(is_due, now)
            self._jobs.check_if_due(is_due, now)
        self._reset_timers()

    def look_at_silence(self, caught_up: float) -> None:
        if not self._clock.due and self._jobs.look_at_silence(caught_up):
            self._outbox.note_change(self.name)

    def cut_grace(self) -> None:
        self._jobs.seal_ended()
        self._reset_timers()

    def close(self, doubt: Doubt | None, now: SteadyTime) -> None:
        """No more is expected, so seal every batch. The running one gets this doubt."""
        if self._clock.due:
            self._place(self._clock.release(), now, None)
        self._place(self._clock.give_up_on_strays(), now, None)
        self._jobs.seal_ended()
        self._jobs.seal_running(doubt)
        self._reset_timers()

    def let_go_of_idle(self) -> None:
        self._source = None, None
        self._placement.by_tags.let_go_of_idle()

    @property
    def is_running(self) -> bool:
        return self.batches.running is not None

    def _note_batch(self, batch: OpenBatch) -> None:
        """More than its readings has changed, and so its timers may have."""
        self._note_timer(batch.grace_ends or batch.checks.timer)
        self._open_fast_paths()
        self._outbox.note_change(self.name)

    def _reset_timers(self) -> None:
        self._due_stamp, self.due = NO_STAMP, NEVER
        timers = [batch.grace_ends or batch.checks.timer for batch in self.batches.unsealed()]
        for timer in [self._clock.due] if self._clock.due else timers:
            self._note_timer(timer)
        self._open_fast_paths()
        self._outbox.note_change(self.name)

    def _open_fast_paths(self) -> None:
        rule, is_calm = self._rules.batches, self._clock.is_calm
        self._takes_plain = is_calm and not rule.follows_tags
        self._takes_by_tags = is_calm and rule.by in ("tag", "flag", "events")
        if (self._takes_plain or self._takes_by_tags) and (running := self.batches.running):
            self._lanes[self.name] = running
            running.open_lane(self._clock.offset, self._due_stamp, by_tags=self._takes_by_tags)
        else:
            self._lanes.pop(self.name, None)

    def _note_timer(self, timer: Instant | None) -> None:
        if timer:
            self._due_stamp = min(self._due_stamp, timer.stamp)
            self.due = min(self.due, timer.steady)

    # Jobs.

    def next_job(self) -> Job | None:
        return self._jobs.next()

    def done(self, job: Job, warned: Concerns) -> None:
        self._jobs.done(job, warned)
        self._outbox.note_change(self.name)

    def replan(self, now: SteadyTime) -> None:
        if self.batches.running:
            self.batches.running.resume_checks(now)
        self._reset_timers()


def _is_sealed(batch: OpenBatch) -> bool:
    return batch.state is BatchState.SEALED
