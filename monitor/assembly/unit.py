"""One unit: its readings go through its tags into its batches, and its timers make jobs."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.block import Block
from monitor.assembly.checks import Planner
from monitor.assembly.labeller import Labeller
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.names import check_name
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.quota import Quota
from monitor.assembly.ready import CheckDue, Job, Outbox, Refusal, VerdictDue
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSize, LabellerSnapshot, UnitSnapshot
from monitor.clocks import NEVER, NO_STAMP, Instant, KafkaTime, ReadingTime, SteadyTime
from monitor.errors import Rejected
from monitor.reading import Plain, Reading


class Surroundings(NamedTuple):
    """What the units of one assembler share."""

    rules: Rules
    planner: Planner | None
    quota: Quota
    outbox: Outbox


class Unit:
    """Owns one unit's tags, batches and waiting jobs. Only its assembler holds it.

    A timer is due when the unit sends a message stamped after it, or when the watermark passes
    it. The stamp makes a backlog come out as it would have live; the watermark serves a unit
    that has gone quiet.
    """

    __slots__ = (
        "_batches", "_due_stamp", "_is_busy", "_jobs", "_labeller", "_latest", "_outbox",
        "_release_due", "_rules", "due", "name",
    )  # fmt: skip

    def __init__(self, name: str, around: Surroundings) -> None:
        self.name, self._rules, self._outbox = name, around.rules, around.outbox
        self._batches = BatchQueue(name, around.rules, around.planner, around.quota)
        self._labeller: Labeller | None = None
        self._release_due: Instant | None = None
        self._latest = -math.inf
        self._jobs: deque[Job] = deque()
        self._is_busy = False  # Whether the caller has one of its jobs.
        # The earliest of its timers, on each clock.
        self._due_stamp, self.due = NO_STAMP, NEVER
        self._note_change()

    def restore(self, saved: UnitSnapshot, now: SteadyTime) -> None:
        self._batches.restore(saved, now)
        self._jobs.extend(VerdictDue(b.snapshot()) for b in self._batches if _is_sealed(b))
        if saved.labeller:
            self._labeller = Labeller(self.name, self._rules.batches, saved.labeller)
        if saved.release_due is not None:
            self._release_due = Instant(saved.release_due, SteadyTime(now + self._holding_time))
        self.replan(now)

    def snapshot(self) -> UnitSnapshot:
        return UnitSnapshot(
            name=self.name,
            serial=self._batches.serial,
            batches=tuple(batch.snapshot() for batch in self._batches),
            sealed_ids=self._batches.sealed_ids,
            labeller=self._labeller.snapshot() if self._labeller else None,
            release_due=self._release_due.stamp if self._release_due else None,
            latest=self._latest,
        )

    def sizes(self) -> list[BatchSize]:
        return [BatchSize(b.unit, b.name, b.serial, b.bytes, _is_sealed(b)) for b in self._batches]

    # Readings.

    def add_plain(self, reading: Plain, stamp: KafkaTime, now: SteadyTime) -> bool:
        """The short way for one more value in the running batch. False if it needs `add`."""
        batch = self._batches.running
        if batch is None or batch.name != reading.batch or stamp > self._due_stamp:
            return False
        if self._labeller is not None or not batch.add_plain(reading):
            return False
        if reading.time > batch.checks.watch_from:
            batch.note_progress(reading.sensor, reading.time, Instant(stamp, now))
            self._note_change()
        return True

    def add(self, reading: Reading, at: Instant, message: int) -> None:
        if at.stamp > self._due_stamp:
            self.fire_timers(lambda timer: at.stamp > timer.stamp, at.steady, message)
        if self._rules.batches.follows_tags:
            self._hold(reading, at, message)
        else:
            self._place(reading, at, message)

    def add_block(self, block: Block, at: Instant) -> None:
        parts = self._tags().label_block(block) if self._rules.batches.follows_tags else [block]
        for part in parts:
            if isinstance(part, Reading):
                self._place(part, at, None)
            elif part.batch is None:
                self._outbox.idle_readings += part.readings
            else:
                self._place_block(part, at)
        self._note_change()

    def _tags(self) -> Labeller:
        if self._labeller is None:
            self._labeller = Labeller(self.name, self._rules.batches, LabellerSnapshot())
        return self._labeller

    @property
    def _holding_time(self) -> float:
        return self._rules.batches.disorder + self._rules.grace

    def _hold(self, reading: Reading, at: Instant, message: int) -> None:
        labeller, rule = self._tags(), self._rules.batches
        time: float | None = reading.time
        if time is None:
            # With nothing held, the stamp is the only hint of when an event happened.
            time = labeller.time_after_held() or at.stamp
        if rule.by != "reading":
            self._latest = time
        labeller.hold(reading, time)
        self._release(time - rule.disorder, at, message)
        self._release_due = at.later(self._holding_time)
        self._note_change()

    def _release(self, before: float, at: Instant, message: int | None) -> None:
        for reading in self._tags().release(before):
            if reading.batch is None and self._rules.batches.by != "reading":
                self._outbox.idle_readings += len(reading.values or reading.samples or ()) or 1
            else:
                self._place(reading, at, message)

    def _place(self, reading: Reading, at: Instant, message: int | None) -> None:
        """Put a reading in the batch that it names, or refuse it."""
        before = self._outline()
        try:
            self._check_names(reading)
            batch = self._batches.find(reading, at)
            if batch is None:
                return
            if reading.recipe and reading.recipe != batch.recipe:
                batch.set_recipe(check_name("recipe", reading.recipe))
            if reading.time is not None and (reading.values or reading.sensor is not None):
                self._outbox.readings += batch.add(reading, reading.time, at)
            if reading.event == "end" and batch.state is BatchState.RUNNING:
                self._batches.end_running(at)
            if batch.state is BatchState.ENDING:
                self._note_change()
        except Rejected as error:
            self._outbox.refusals.append(Refusal(message, error))
        finally:
            if self._outline() != before:
                self._note_change()

    def _place_block(self, block: Block, at: Instant) -> None:
        first_row = Reading(self.name, block.batch, ReadingTime(float(block.times[0])))
        batch = self._batches.find(first_row, at)
        assert batch  # Only an event can have none.
        if block.recipe:
            batch.set_recipe(block.recipe)
        batch.add_block(block)
        self._outbox.readings += block.readings

    def _check_names(self, reading: Reading) -> None:
        """Names are checked when they are new, which is seldom."""
        running = self._batches.running
        for sensor in reading.values or ([] if reading.sensor is None else [reading.sensor]):
            if running is None or not running.has_sensor(sensor):
                check_name("sensor", sensor)
        if reading.batch is not None and (running is None or running.name != reading.batch):
            check_name("batch", reading.batch)

    def _outline(self) -> tuple[object, ...]:
        """What a reading can change in the running batch, beside adding its values."""
        batch = self._batches.running
        if batch is None:
            return ()
        return batch.serial, batch.recipe, batch.start, batch.failure, batch.checks.timer

    # Timers.

    def fire_timers(
        self, is_due: Callable[[Instant], bool], now: SteadyTime, message: int | None = None
    ) -> None:
        if self._release_due and is_due(self._release_due):
            at, self._release_due = Instant(self._release_due.stamp, now), None
            self._release(math.inf, at, message)
        self.seal_ended(is_due)
        batch = self._batches.running
        if batch and batch.checks.timer and is_due(batch.checks.timer):
            self._jobs.append(CheckDue(batch.snapshot(), batch.checks.take_due()))
            batch.plan_checks()
        self._note_change()

    def seal_ended(self, is_due: Callable[[Instant], bool]) -> None:
        over = [b for b in self._batches.ending if b.grace_ends and is_due(b.grace_ends)]
        if over:
            self._seal_through(over[-1], BatchEvent.GRACE_OVER)

    def time_out(self) -> None:
        if self._batches.running:
            self._seal_through(self._batches.running, BatchEvent.WENT_SILENT)

    def _seal_through(self, last: OpenBatch, event: BatchEvent) -> None:
        self._jobs.extend(VerdictDue(b.snapshot()) for b in self._batches.seal_through(last, event))
        self._note_change()

    def _note_change(self) -> None:
        """More than its readings has changed, and so its timers may have."""
        running, ending = self._batches.running, next(self._batches.ending, None)
        self._due_stamp, self.due = NO_STAMP, NEVER
        for timer in (
            self._release_due,
            ending.grace_ends if ending else None,
            running.checks.timer if running else None,
        ):
            if timer:
                self._due_stamp = min(self._due_stamp, timer.stamp)
                self.due = min(self.due, timer.steady)
        self._outbox.changed[self.name] = None

    # Jobs.

    def next_job(self) -> Job | None:
        """The next job, unless one is out. It knows what came of the checks before it."""
        while self._jobs and not self._is_busy:
            job = self._jobs.popleft()
            batch = self._batches.with_serial(job.batch.serial)
            if isinstance(job, VerdictDue):
                self._is_busy = True
                return VerdictDue(batch.snapshot())
            if not batch.checks.warned:
                self._is_busy = True
                return replace(job, batch=replace(job.batch, failure=batch.failure))
        return None

    def done(self, job: Job, warned: bool) -> None:
        self._is_busy = False
        if isinstance(job, CheckDue):
            self._batches.with_serial(job.batch.serial).checks.checked(job.point, warned)
        else:
            self._batches.remove_judged(job.batch.serial)
        self._note_change()

    def replan(self, now: SteadyTime) -> None:
        if self._batches.running:
            self._batches.running.resume_checks(now)
        self._note_change()

    def drop_readings(self, serial: int, reason: str) -> None:
        self._batches.with_serial(serial).drop_readings(reason)
        self._note_change()


def _is_sealed(batch: OpenBatch) -> bool:
    return batch.state is BatchState.SEALED
