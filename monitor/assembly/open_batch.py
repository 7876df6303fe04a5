"""A batch from its first reading to its verdict, and the queue of a unit's open batches."""

import math
from bisect import bisect_left
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from monitor.assembly import lifecycle
from monitor.assembly.lifecycle import BatchEvent, BatchState
from monitor.assembly.readings import PHASE, Columns, ReadingBuffer, count_of
from monitor.assembly.ready import Outbox
from monitor.assembly.rules import JUMP, TRAILING, Quota, Rules
from monitor.assembly.snapshot import BatchSnapshot, Circumstances, UnitSnapshot
from monitor.core.batch import CheckPlan, Concerns, Doubt
from monitor.core.clocks import NO_STAMP, Instant, KafkaTime, SteadyTime
from monitor.core.reading import Reading, Skimmed

# When a running batch is due its next early check.


# Given a batch's unit and recipe, and whether its times count rows.
Planner = Callable[[str, str | None, bool], CheckPlan | None]
# Seconds that a check waits for a sensor that has not reached its point, and may be dead.
DEAD_SENSOR_WAIT = 60.0
_LOOK_SHARE = 0.05  # Of the usual duration, from one look at a silent batch to the next.


class CheckSchedule:
    """Watches a batch's sensors pass the points of its plan.

    The first sensor to pass the next point starts a long timer, and the last one shortens it to
    the grace period. When the timer is due, so are all the points that they had passed by then.
    """

    __slots__ = (
        "_behind", "_next", "_reached", "_silence", "_start", "done", "plan", "timer", "warned",
        "watch_from",
    )  # fmt: skip

    def __init__(self, done: int = 0, warned: Concerns = frozenset()) -> None:
        self.done, self.warned = done, warned  # The points that have been checked, and with what.
        self.plan: CheckPlan | None = None
        self.timer: Instant | None = None
        self.watch_from = math.inf  # Only readings after this time need be shown to `passed`.
        self._start = math.inf
        self._next = done  # The first point whose check is not yet due.
        self._behind: set[str] = set()  # Sensors that have not passed that point.
        self._reached = math.inf  # The least time, or count, that one of the others has reached.
        self._silence = (-1, 0.0, 0.0)  # Its count of readings, since when, and the last look.

    def follow(self, plan: CheckPlan | None, start: float) -> None:
        """Watch for the plan's next point, in a batch whose first reading is at `start`."""
        self.plan, self._start, self.timer = plan, start, None
        if plan is None or self.warned >= plan.concerns or self._next >= len(plan.points):
            self.watch_from = math.inf
        else:
            self._behind, self._reached = set(plan.sensors), math.inf
            self.watch_from = -math.inf if plan.by_count else start + plan.points[self._next]

    def passed(self, sensor: str, time: float, count: int, grace_ends: Instant) -> None:
        """A sensor's reading number `count` has come, and was measured at `time`."""
        plan = self.plan
        if plan is None or time <= self.watch_from:
            return
        reached = count - 1 if plan.by_count else time
        if plan.by_count and reached <= plan.points[self._next]:
            return
        if sensor in self._behind or self.timer is None:
            self._reached = min(self._reached, reached)
        self._behind.discard(sensor)
        if not self._behind:
            self.watch_from = math.inf
            sooner = self.timer or grace_ends
            self.timer = Instant(
                min(sooner.stamp, grace_ends.stamp), min(sooner.steady, grace_ends.steady)
            )
        elif self.timer is None:
            self.timer = grace_ends.later(DEAD_SENSOR_WAIT)

    def postpone(self, until: Instant) -> None:
        self.timer = until

    def take_due(self, settled: float) -> int | None:
        """The timer is due. Returns the stop of the points to check, if any is before this."""
        assert self.plan is not None
        points, start = self.plan.points, self._start
        if self.plan.by_count:
            stop = bisect_left(points, self._reached) if settled > start else 0
        else:
            stop = bisect_left(points, min(self._reached, settled), key=lambda point: start + point)
        if stop <= self._next:
            return None
        self.timer, self._next = None, stop
        return stop

    def silence_due(self, count: int, now: float) -> float | None:
        """For how long it has had `count` readings, if it is time to ask whether it has overrun."""
        if not self.plan or "overrun" not in self.plan.concerns - self.warned:
            return None
        before, since, looked = self._silence
        if count != before:
            self._silence = count, now, -math.inf
            return None
        # A gateway may send its readings in bundles, so a shorter silence is none.
        usual = self.plan.usual_seconds or TRAILING
        if now - since < min(usual, TRAILING) or now < looked + usual * _LOOK_SHARE:
            return None
        is_past_all_limits = not self.plan.by_count and looked - since > self.plan.points[-1]
        self._silence = count, since, math.inf if is_past_all_limits else now
        return now - since

    def checked(self, stop: int, warned: Concerns) -> None:
        self.done, self.warned = max(stop, self.done), self.warned | warned
        if self.plan and self.warned >= self.plan.concerns:
            self.stop()

    def stop(self) -> None:
        self.plan, self.timer, self.watch_from = None, None, math.inf


# The batch.


# Seconds. A late batch's readings follow its id closely; if none do, they went elsewhere.
_WAIT_WHILE_EMPTY = 15.0
_WEIGHTS = "certain", "likely", "possible"


class OpenBatch(ReadingBuffer):
    """Owns one batch's readings, its state and its timers. It never leaves its unit."""

    __slots__ = (
        "_lane_id",
        "_lane_offset",
        "_lane_until",
        "_most_readings",
        "_planner",
        "_rules",
        "checks",
        "circumstances",
        "failure",
        "grace_ends",
        "last_stamp",
        "name",
        "ordinal",
        "recipe",
        "serial",
        "start",
        "state",
        "unit",
    )  # fmt: skip

    def __init__(
        self, unit: str, name: str, serial: int, rules: Rules, planner: Planner | None
    ) -> None:
        super().__init__()
        self._rules, self._planner = rules, planner
        self._most_readings = rules.limits.readings_per_batch
        # `BatchSnapshot` says what the rest mean.
        self.unit, self.name, self.serial = unit, name, serial
        self.state = BatchState.RUNNING
        self.recipe: str | None = None
        self.ordinal = False
        self.start = math.inf
        self.last_stamp = KafkaTime(0.0)
        self.failure: str | None = None
        self.grace_ends: Instant | None = None
        self.checks = CheckSchedule()
        self.circumstances = Circumstances()

    @classmethod
    def restored(
        cls, saved: BatchSnapshot, rules: Rules, planner: Planner | None, now: SteadyTime
    ) -> "OpenBatch":
        """On the steady clock, its timers start again from now."""
        batch = cls(saved.unit, saved.name, saved.serial, rules, planner)
        batch.load(saved.readings, saved.latest)
        batch.state, batch.failure, batch.circumstances = (
            saved.state,
            saved.failure,
            saved.circumstances,
        )
        batch.recipe, batch.ordinal = saved.recipe, saved.ordinal
        batch.start, batch.last_stamp = saved.start, saved.last_stamp
        batch.checks = CheckSchedule(saved.checks_done, saved.warned)
        if saved.grace_ends is not None:
            batch.grace_ends = Instant(saved.grace_ends, SteadyTime(now + batch._grace))
        return batch

    def snapshot(self) -> BatchSnapshot:
        return BatchSnapshot(
            unit=self.unit,
            name=self.name,
            serial=self.serial,
            state=self.state,
            readings=self.view(),
            recipe=self.recipe,
            ordinal=self.ordinal,
            start=self.start,
            latest=self.latest,
            last_stamp=self.last_stamp,
            failure=self.failure,
            grace_ends=self.grace_ends.stamp if self.grace_ends else None,
            checks_done=self.checks.done,
            warned=self.checks.warned,
            circumstances=self.circumstances,
        )

    def learn(self, **circumstances: Any) -> None:
        self.circumstances = replace(self.circumstances, **circumstances)

    def doubt(self, *doubts: Doubt) -> None:
        """It keeps the weightiest doubt about each of its ends."""
        by_weight = sorted(
            (*self.circumstances.doubts, *doubts), key=lambda d: _WEIGHTS.index(d.weight)
        )
        by_side = {doubt.side: doubt for doubt in reversed(by_weight)}
        self.learn(doubts=tuple(by_side[side] for side in sorted(by_side, reverse=True)))

    # Its state, and the wait for stragglers.

    def undergo(self, event: BatchEvent) -> None:
        """The one place where its state changes."""
        self.state = lifecycle.after(self.state, event)
        self.checks.stop()
        self.grace_ends = None

    def start_grace(self, at: Instant, is_awaited: bool = False) -> None:
        """The end may be stamped by a slower clock than the readings, so theirs counts too."""
        self.learn(is_awaited=is_awaited)
        self.grace_ends = Instant(max(at.stamp, self.last_stamp), at.steady).later(self._grace)

    def allow_for_skew(self, time: float, stamp: KafkaTime) -> None:
        """The first reading after an end event is not late if it is as prompt as those before.

        The grace period then runs from its stamp, which is on the readings' own clock.
        """
        usual, ends, grace = self.circumstances.usual_delay, self.grace_ends, self._rules.grace
        if usual is None or ends is None:
            return
        self.learn(usual_delay=None)
        if stamp - time <= usual + grace and ends.stamp < stamp + grace <= ends.stamp + TRAILING:
            self.grace_ends = Instant(KafkaTime(stamp + grace), ends.steady)

    @property
    def _grace(self) -> float:
        if self.circumstances.is_awaited:
            return max(self._rules.grace, TRAILING if self.count else _WAIT_WHILE_EMPTY)
        return self._rules.wait_after(self.circumstances.since, self.circumstances.until)

    # Readings.

    def open_lane(self, clock_offset: float, until: KafkaTime, *, by_tags: bool) -> None:
        """Let `add_plain` add to it, up to the stamp at which one of its unit's timers is due."""
        self._lane_offset, self._lane_until = clock_offset, until
        self._lane_id = None if by_tags else self.name  # What its readings give as their batch.

    def add_next(self, reading: Reading, time: float, stamp: KafkaTime) -> int:
        """Take the next values of known sensors. Returns how many: all of them, or none."""
        all_series, values = self._series, reading.values or {reading.sensor or "": reading.value}
        if time < self.start or self.count + len(values) >= self._most_readings:
            return 0
        for sensor in values:
            series = all_series.get(sensor)
            if series is None or not 0 <= time - series[-2] <= JUMP or sensor[0] == PHASE:
                return 0
        if reading.phase is not None and PHASE + reading.phase not in all_series:
            return 0
        self.store(reading, time)
        if stamp > self.last_stamp:
            self.last_stamp = stamp
        return len(values)

    def add(self, reading: Reading, time: float, at: Instant) -> int:
        """Store a message's values. Returns how many were kept."""
        self._note_arrival(time, reading.ordinal, at.stamp)
        self.latest = time
        if self.failure:
            return 0
        self.store(reading, time)
        self._keep_within_limits()
        if self.latest > self.checks.watch_from:
            for sensor in reading.sensors:
                self.note_progress(sensor, self.latest, at)
        return reading.count

    def add_columns(self, columns: Columns, ordinal: bool, at: Instant) -> int:
        """Store readings from a table, or from where they were put before a late tag came."""
        first = min((float(times.min()) for times, _ in columns.values()), default=math.inf)
        self.ordinal = self.ordinal or ordinal
        self._note_arrival(first, ordinal, at.stamp)
        if self.failure:
            return 0
        self.store_columns(columns)
        self._keep_within_limits()
        for name in columns if self.checks.watch_from < math.inf else ():
            self.note_progress(name, self.last_time(name), at)
        return count_of(columns)

    def give_up_outside(self, since: float, until: float) -> list[Columns]:
        """Its readings from before `since`, and from `until` on."""
        if self.circumstances.is_named:
            return []
        parts = [self.take(-math.inf, since)] if self.start < since else []
        parts += [self.take(until, math.inf)] if until < self.circumstances.until else []
        if any(parts):
            kept = [times for _, times, _ in self.view().each()]
            self.start = min((float(times.min()) for times in kept), default=math.inf)
            self.latest = max((float(times[-1]) for times in kept), default=-math.inf)
            self.plan_checks()
        return [part for part in parts if part]

    def drop_readings(self, reason: str) -> None:
        """It runs on to its end, and is then unscored for this reason."""
        self.failure = self.failure or reason
        self.clear()
        self.checks.stop()

    def _note_arrival(self, time: float, ordinal: bool, stamp: KafkaTime) -> None:
        if self.circumstances.first_stamp is None:
            self.learn(first_stamp=stamp)
        self.last_stamp = max(self.last_stamp, stamp)
        if time < self.start:
            self.start, self.ordinal = time, ordinal
            self.plan_checks()

    def _keep_within_limits(self) -> None:
        most_sensors = self._rules.limits.sensors_per_batch
        if self.count > self._most_readings:
            most = self._most_readings
            self.drop_readings(f"it has over {most} readings (limits.readings_per_batch)")
        elif len(self._series) > most_sensors:
            self.drop_readings(f"it has over {most_sensors} sensors (limits.sensors_per_batch)")

    # Early checks.

    def set_recipe(self, recipe: str | None) -> None:
        if recipe and recipe != self.recipe:
            self.recipe = recipe
            self.plan_checks()

    def plan_checks(self) -> None:
        plan = None
        if self._planner and self.state is BatchState.RUNNING and not self.failure:
            plan = self._planner(self.unit, self.recipe, self.ordinal)
        self.checks.follow(plan, self.start)

    def resume_checks(self, now: SteadyTime) -> None:
        """Plan afresh, and see which sensors have passed the next point already."""
        self.plan_checks()
        at = Instant(self.last_stamp or NO_STAMP, now)  # The first release did not save it.
        for name, series in self._series.items() if self.checks.watch_from < math.inf else ():
            self.note_progress(name, series[-2], at)

    def note_progress(self, sensor: str, time: float, at: Instant) -> None:
        count, name = len(self._series[sensor]) // 2, self._rules.rename.sensor(sensor)
        self.checks.passed(name, time, count, at.later(self._rules.grace))


def add_plain(
    lanes: Mapping[str, OpenBatch],
    readings: Iterable[tuple[int, Any]],
    stamps: Sequence[KafkaTime],
    heard: set[str],
    outbox: Outbox,
) -> Generator[Skimmed, None, None]:
    """`add_next` for the commonest message, written out since a call would double its cost.

    `lanes` has the running batch of each unit that allows this. It yields each reading that means
    more than a next value, and counts the rest in the `outbox` when it ends or is closed.
    """
    taken = 0
    try:
        for index, reading in readings:
            if reading is not None and (batch := lanes.get(reading.unit)) is not None:
                time, stamp = reading.time + batch._lane_offset, stamps[index]
                series = batch._series.get(reading.sensor)
                if (
                    series is not None
                    and batch._lane_id == reading.batch
                    and (
                        reading.batch
                        or (batch.circumstances.since is not None and time >= batch.start)
                    )
                    and 0.0 <= time - series[-2] <= JUMP
                    and time <= batch.checks.watch_from
                    and stamp <= batch._lane_until
                    and batch.count < batch._most_readings
                    and (reading.phase is None or batch.last_time(PHASE + reading.phase) == time)
                ):
                    series.append(time)
                    series.append(reading.value)
                    batch.count += 1
                    batch.latest = time
                    if stamp > batch.last_stamp:
                        batch.last_stamp = stamp
                    heard.add(batch.unit)
                    taken += 1
                    continue
            yield index, reading
    finally:
        outbox.readings += taken


# A unit's open batches, by state, and in the order of their verdicts.


class BatchQueue:
    """Opens one unit's batches, and is the only one to move them from state to state.

    They stand in the order of their verdicts: those that are sealed, then those that are ending,
    then the one that is running.
    """

    def __init__(
        self,
        unit: str,
        rules: Rules,
        planner: Planner | None,
        quota: Quota,
        on_change: Callable[[OpenBatch], None],
    ) -> None:
        """`on_change` hears of each batch of which more than the readings has changed."""
        self.note_change = on_change
        self._unit, self._rules, self._planner, self._quota = unit, rules, planner, quota
        self._sealed: dict[int, OpenBatch] = {}  # By serial.
        self._ending: dict[int, OpenBatch] = {}
        self._unsealed_by_name: dict[str, OpenBatch] = {}  # The latest use of each name.
        self.running: OpenBatch | None = None
        self.serial = 0

    def restore(self, saved: UnitSnapshot, now: SteadyTime) -> None:
        self.serial = saved.serial
        for saved_batch in saved.batches:
            batch = OpenBatch.restored(saved_batch, self._rules, self._planner, now)
            if batch.state is BatchState.SEALED:
                self._sealed[batch.serial] = batch
                continue
            self._unsealed_by_name[batch.name] = batch
            if batch.state is BatchState.ENDING:
                self._ending[batch.serial] = batch
            else:
                self.running = batch

    def __iter__(self) -> Iterator[OpenBatch]:
        yield from self._sealed.values()
        yield from self.unsealed()

    def __len__(self) -> int:
        return len(self._sealed) + len(self._ending) + bool(self.running)

    def ending(self) -> Iterator[OpenBatch]:
        return iter(self._ending.values())

    def unsealed(self) -> Iterator[OpenBatch]:
        yield from self._ending.values()
        if self.running:
            yield self.running

    def newest_first(self) -> Iterator[OpenBatch]:
        """Those that are not sealed."""
        if self.running:
            yield self.running
        yield from reversed(self._ending.values())

    def unsealed_named(self, name: str) -> OpenBatch | None:
        is_running = self.running and self.running.name == name
        return self.running if is_running else self._unsealed_by_name.get(name)

    def with_serial(self, serial: int) -> OpenBatch | None:
        if self.running and self.running.serial == serial:
            return self.running
        return self._sealed.get(serial) or self._ending.get(serial)

    def next_serial(self) -> int:
        self.serial += 1
        return self.serial

    def open(self, name: str, at: Instant, has_ended: bool = False) -> OpenBatch:
        """A batch that has ended already leaves the running one alone. Raises `Rejected`."""
        self._quota.admit_batch()
        batch = OpenBatch(self._unit, name, self.next_serial(), self._rules, self._planner)
        self._unsealed_by_name[name] = batch
        if has_ended:
            self.end(batch, at)
        else:
            self._make_running(batch, at)
            self.note_change(batch)
        return batch

    def end(self, batch: OpenBatch, at: Instant) -> None:
        """If it is ending already, its grace period starts again."""
        if batch.state is BatchState.RUNNING:
            self._remove(batch)
            batch.undergo(BatchEvent.ENDED)
            self._ending[batch.serial] = batch
        batch.start_grace(at)
        self.note_change(batch)

    def resume(self, batch: OpenBatch, at: Instant) -> None:
        if batch.state is BatchState.ENDING:
            self._remove(batch)
            batch.undergo(BatchEvent.RESUMED)
            self._make_running(batch, at)
            batch.resume_checks(at.steady)
            self.note_change(batch)

    def withdraw(self, batch: OpenBatch) -> None:
        self._close(batch, BatchEvent.DISOWNED)
        self._quota.release_batch()

    def seal(self, batch: OpenBatch, event: BatchEvent) -> None:
        self._close(batch, event)
        self._sealed[batch.serial] = batch

    def remove_judged(self, serial: int) -> None:
        self._sealed.pop(serial).undergo(BatchEvent.VERDICT_GIVEN)
        self._quota.release_batch()

    def _make_running(self, batch: OpenBatch, at: Instant) -> None:
        if self.running:
            self.end(self.running, at)
        self.running = batch

    def _close(self, batch: OpenBatch, event: BatchEvent) -> None:
        self._remove(batch)
        batch.undergo(event)
        self.note_change(batch)
        if self._unsealed_by_name.get(batch.name) is batch:
            del self._unsealed_by_name[batch.name]

    def _remove(self, batch: OpenBatch) -> None:
        self._ending.pop(batch.serial, None)
        if batch is self.running:
            self.running = None
