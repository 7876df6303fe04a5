"""One unit: its readings go past the clock watch into its batches, and its timers make jobs."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.block import Block
from monitor.assembly.checks import Planner
from monitor.assembly.clock_watch import MOST_NOTES, Admitted, ClockWatch, Item
from monitor.assembly.jobs import IsDue, UnitJobs
from monitor.assembly.lifecycle import BatchState
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.past import UnitPast
from monitor.assembly.placement import Placement
from monitor.assembly.quota import Quota
from monitor.assembly.ready import ClockStep, Job, Outbox, Refusal
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSize, BatchSnapshot, TagChange, UnitSnapshot
from monitor.assembly.tags import split_tags
from monitor.assembly.witness import UnitWitness
from monitor.batch import Concerns, Doubt
from monitor.clocks import NEVER, NO_STAMP, Instant, KafkaTime, SteadyTime
from monitor.errors import Rejected
from monitor.reading import Reading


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
        self._batches = batches = BatchQueue(
            self.name, rules, around.planner, around.quota, self._note_batch
        )
        batches.restore(saved, now)
        self._past = past = UnitPast(rules.limits, saved.sealed_ids, saved.recent)
        self._clock = ClockWatch(rules.batches.disorder, self._note_step)
        self._placement = Placement(
            saved, rules, batches, past, self._clock, self._outbox, self._refuse
        )
        self._clock.start(
            UnitWitness(rules.batches, batches, past, self._placement), saved.clock, now
        )
        self._jobs = UnitJobs(batches, past, self._placement)
        # What a refusal is to cite: the message in hand, and the held reading being placed.
        self._source: tuple[int | None, Reading | None] = None, None
        self._due_stamp, self.due = NO_STAMP, NEVER  # No timer is earlier, on either clock.
        self._takes_plain = self._takes_by_tags = False  # Whether the short ways are open.
        for buffer in (*batches.unsealed(), *self._placement.by_tags.idle):
            self._clock.reached(buffer.latest, saved.clock.last_stamp)
        self.replan(now)

    def snapshot(self) -> UnitSnapshot:
        self._catch_up_clock()
        return UnitSnapshot(
            name=self.name,
            serial=self._batches.serial,
            batches=tuple(batch.snapshot() for batch in self._batches),
            idle=self._placement.by_tags.idle.snapshot(),
            sealed_ids=self._past.ids,
            recent=self._past.recent,
            tags=self._placement.snapshot(),
            clock=self._clock.snapshot(),
        )

    def running_batch(self) -> BatchSnapshot | None:
        if batch := self._batches.running:
            self._placement.bring_up_to_date(batch)
        return batch.snapshot() if batch else None

    def sizes(self) -> list[BatchSize]:
        return [BatchSize(b.unit, b.name, b.serial, b.bytes, _is_sealed(b)) for b in self._batches]

    # Readings.

    def add_next(self, reading: Reading, at: Instant) -> bool:
        """The short way for the next values in the running batch. False if it needs `add`."""
        batch = self._batches.running
        if batch is None or reading.time is None or at.stamp > self._due_stamp:
            return False
        if reading.batch is None:
            if not self._takes_by_tags or batch.about.since is None:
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
            if (running := self._batches.running) and reading.note not in running.about.notes:
                running.learn(notes=(*running.about.notes, reading.note)[:MOST_NOTES])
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
        if was_holding and not clock.due:  # Timers stood still meanwhile.
            self.fire_timers(lambda timer: at.stamp > timer.stamp, at.steady, message)
        elif clock.outline != outline or clock.due:
            self._note_timer(clock.due)
            self._open_short_ways()
            self._outbox.note_change(self.name)

    def add_block(self, block: Block, at: Instant) -> None:
        self._placement.place_block(block, at)

    def _catch_up_clock(self) -> None:
        """The short ways pass the clock watch by."""
        running = self._batches.running
        if running and (self._takes_plain or self._takes_by_tags):
            self._clock.reached(running.latest, running.last_stamp)

    def _time_of(self, reading: Reading, at: Instant) -> float:
        """An event with no time follows the readings. Before any, its stamp is the only hint."""
        if reading.time is not None:
            return reading.time
        last = self._clock.last_plant_time
        return at.stamp if last == -math.inf else math.nextafter(last, math.inf)

    def _allow_for_skew(self, name: str, time: float, stamp: KafkaTime) -> None:
        batch = self._batches.unsealed_named(name)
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
        for batch in self._batches.unsealed():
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
        return self._batches.running is not None

    def _note_batch(self, batch: OpenBatch) -> None:
        """More than its readings has changed, and so its timers may have."""
        self._note_timer(batch.grace_ends or batch.checks.timer)
        self._open_short_ways()
        self._outbox.note_change(self.name)

    def _reset_timers(self) -> None:
        self._due_stamp, self.due = NO_STAMP, NEVER
        timers = [batch.grace_ends or batch.checks.timer for batch in self._batches.unsealed()]
        for timer in [self._clock.due] if self._clock.due else timers:
            self._note_timer(timer)
        self._open_short_ways()
        self._outbox.note_change(self.name)

    def _open_short_ways(self) -> None:
        rule, is_calm = self._rules.batches, self._clock.is_calm
        self._takes_plain = is_calm and not rule.follows_tags
        self._takes_by_tags = is_calm and rule.by in ("tag", "flag", "events")
        if (self._takes_plain or self._takes_by_tags) and (running := self._batches.running):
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
        if self._batches.running:
            self._batches.running.resume_checks(now)
        self._reset_timers()

    def drop_readings(self, serial: int, reason: str) -> None:
        if batch := self._batches.with_serial(serial):
            batch.drop_readings(reason)
            self._note_batch(batch)


def _is_sealed(batch: OpenBatch) -> bool:
    return batch.state is BatchState.SEALED
