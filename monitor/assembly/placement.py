"""Puts one unit's readings and tags where they belong, once their times can be trusted."""

import math
from bisect import bisect_left, insort
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from monitor.assembly.block import Block
from monitor.assembly.clock_watch import MOST_NOTES, ClockWatch, UnitRecords
from monitor.assembly.lifecycle import BatchState
from monitor.assembly.names import check_name, clock_name
from monitor.assembly.open_batch import BatchQueue, OpenBatch
from monitor.assembly.past import UnitPast
from monitor.assembly.readings import (
    PHASE,
    Columns,
    LastValues,
    ReadingBuffer,
    Readings,
    between,
    count_of,
    latest_of,
    samples_of,
)
from monitor.assembly.ready import Outbox
from monitor.assembly.rules import TRAILING
from monitor.assembly.snapshot import TagChange, TagsSnapshot, UnitSnapshot
from monitor.assembly.tags import Stretch, meaning_of
from monitor.core.batch import Doubt
from monitor.core.clocks import FIRST_DATE, Instant, ReadingTime
from monitor.core.errors import Rejected
from monitor.core.reading import Reading

# Finds the batch of a reading that names it. This is the one rule for a reused id.


FIRST_SEEN = Doubt("start", "possible", "it may have begun before its unit was first heard")
RESUMED = Doubt(
    "start", "likely", "it resumed after it had been closed, and its first part has its own verdict"
)
_AFTER_SILENCE = Doubt("start", "possible", "it may have begun while its unit was silent")


def gap_doubt(reason: str, is_certain: bool) -> Doubt:
    return Doubt("start", "certain" if is_certain else "likely", f"it began while {reason}")


class IdPlacer:
    """Opens and ends a unit's batches by the ids and events in its messages. It keeps no state."""

    def __init__(self, unit: str, batches: BatchQueue, past: UnitPast, disorder: float) -> None:
        self._unit, self._batches, self._past, self._disorder = unit, batches, past, disorder

    def find(self, reading: Reading, at: Instant) -> OpenBatch | None:
        """Its batch, opened if it is new. None for an event of a batch that is over."""
        name, running = reading.batch, self._batches.running
        if name is None:
            if reading.event != "end":
                raise Rejected("no_batch", "it has no batch; add one, or set [batches] by")
            return running
        unsealed = self._batches.unsealed_named(name)
        if running and unsealed is running:
            return running
        last = unsealed.latest if unsealed else self._past.last_time_of_id(name)
        if last is None or self._uses_id_again(reading, last):
            return self._open(reading, check_name("batch", name), at)
        if unsealed or (reading.event and not reading.count):
            return unsealed
        raise Rejected(
            "late",
            f"batch {name!r} of unit {self._unit!r} ended more than the grace period ago; "
            'to use its id again, send "event":"start" with a later time',
        )

    def take_event(self, reading: Reading, batch: OpenBatch, at: Instant) -> None:
        if reading.event == "start":
            doubts = tuple(doubt for doubt in batch.circumstances.doubts if doubt.side != "start")
            batch.learn(has_start_event=True, doubts=doubts)
        elif batch is self._batches.running or batch.circumstances.is_late:
            usual_delay = batch.last_stamp - batch.latest
            batch.learn(is_late=False, has_end_event=True, usual_delay=usual_delay)
            self._batches.end(batch, at)

    def _uses_id_again(self, reading: Reading, last: float) -> bool:
        """A later batch with an old id follows a start event, another batch, or a timeout."""
        if reading.time is None or reading.time <= last or reading.event == "end":
            return False
        if reading.event == "start" or self._resumes(reading):
            return True
        newest = next(self._batches.newest_first(), None)
        between = (newest.name, newest.start, newest.latest) if newest else self._past.ids.newest
        if between is None:
            return False
        name, start, latest = between
        return name != reading.batch and last <= start <= latest < reading.time

    def _resumes(self, reading: Reading) -> bool:
        """Whether its id is that of the unit's last batch, which the idle timeout closed."""
        newest, is_alone = self._past.ids.newest, not any(self._batches.unsealed())
        return bool(
            is_alone and self._past.recent.timed_out and newest and newest[0] == reading.batch
        )

    def _open(self, reading: Reading, name: str, at: Instant) -> OpenBatch:
        doubts, running, time = self._start_doubts(reading), self._batches.running, reading.time
        # Where each batch counts from zero, an earlier time does not make an earlier batch.
        is_late = bool(
            running
            and time is not None
            and FIRST_DATE < time < running.start - self._disorder < float("inf")
            and reading.event != "end"
        )
        # Neither a late batch, nor an end that overtook its readings, ends the one that is running.
        batch = self._batches.open(name, at, has_ended=is_late or reading.event == "end")
        batch.learn(is_named=True, is_late=is_late, doubts=doubts)
        return batch

    def _start_doubts(self, reading: Reading) -> tuple[Doubt, ...]:
        """They stand unless a start event comes."""
        if gap := self._past.take_gap():
            return (gap_doubt(gap, is_certain=True),)
        if self._resumes(reading):
            return (RESUMED,)
        if any(self._batches.unsealed()):
            return ()
        if self._past.ids.newest is None:
            return (FIRST_SEEN,)
        return (_AFTER_SILENCE,) if self._past.recent.timed_out else ()


# Places a unit's readings by their own times, against the history of its tags.
#
# A reading is placed at once, by the history as it stands. When a tag comes late and changes the
# history, the batches are fitted to it again, and readings move to where they now belong.


class Hooks(NamedTuple):
    """What the placer tells its unit."""

    opened: Callable[[OpenBatch], None]
    received: Callable[[OpenBatch, Instant], None]  # Readings have moved into it.
    refused: Callable[[Rejected, int], None]  # With the number of readings.


class TagPlacer:
    """Owns the unit's idle readings, and keeps a batch open for each stretch that needs one."""

    def __init__(
        self, saved: UnitSnapshot, records: UnitRecords, outbox: Outbox, hooks: Hooks
    ) -> None:
        self._unit, self._rule, self._history = saved.name, records.rule, records.tags
        self._batches, self._past, self.idle = records.batches, records.past, records.idle
        self._outbox, self._hooks = outbox, hooks
        self.idle_since = saved.tags.idle_since
        # The unsealed batches that have a stretch, in time order.
        self._tagged = sorted(
            (b for b in records.batches.unsealed() if b.circumstances.since is not None), key=_since
        )

    def batch_at(self, time: float, at: Instant) -> OpenBatch | None:
        """None between batches. Raises `Rejected` if the time's batch is sealed."""
        if time < self._history.forgotten_before:
            raise self._too_late("is older than all that is remembered of its tags")
        stretch = self._history.stretch_at(time)
        if stretch.batch is None:
            return None
        place = bisect_left(self._tagged, stretch.since, key=_since)
        if place < len(self._tagged) and _since(self._tagged[place]) < stretch.until:
            batch = self._tagged[place]
            if time >= _since(batch):
                return batch
        else:
            sealed = self._past.spans_between(stretch.since, stretch.until)
            if not sealed:
                return self.open(stretch, at)
            last = max(span.last for span in sealed)
            if time > last and stretch.until == math.inf:
                rest = stretch._replace(since=math.nextafter(last, math.inf))
                return self.open(rest, at, RESUMED)
        raise self._too_late(f"belongs to batch {stretch.batch!r}, which has had its verdict")

    def idle_buffer(self, time: float, count: int, at: Instant) -> ReadingBuffer:
        """Where to put this many readings from between batches."""
        if self.idle.needs_new_generation(time, at.stamp):
            self._let_go(self.idle.start_generation(self._batches.next_serial(), time, at.stamp))
            self._outbox.note_change(self._unit)
        if self.idle_since is None and self._history.stretch_at(time).until == math.inf:
            self.idle_since = time
            self._outbox.note_change(self._unit)
        self._outbox.idle_readings += count
        return self.idle.newest

    def place_columns(self, columns: Columns, at: Instant) -> None:
        """Place readings that may lie in several stretches."""
        while columns:
            time = min(float(times.min()) for times, _ in columns.values())
            until = self._history.stretch_at(time).until
            part, columns = between(columns, time, until), between(columns, until, math.inf)
            try:
                if batch := self.batch_at(time, at):
                    self._outbox.readings += batch.add_columns(part, False, at)
                    self._hooks.received(batch, at)
                else:
                    self.idle_buffer(time, count_of(part), at).store_columns(part)
            except Rejected as error:
                self._hooks.refused(error, count_of(part))

    def follow(self, stretches: list[Stretch], at: Instant) -> None:
        """Fit the batches to these stretches, which run from some time to the end."""
        place = bisect_left(self._tagged, stretches[0].since, key=_since)
        unmatched, self._tagged = self._tagged[place:], self._tagged[:place]
        loose: list[Columns] = []
        new = []
        for stretch in [stretch for stretch in stretches if stretch.batch is not None]:
            if batch := self._match(stretch, unmatched):
                loose += self._refit(batch, stretch, at)
            elif not self._past.spans_between(stretch.since, stretch.until):
                new.append(stretch)
        for batch in unmatched:
            loose += self._disown(batch, at)
        for stretch in new:
            try:
                self.open(stretch, at)
                loose += self._take_idle(stretch.since, stretch.until)
            except Rejected as error:
                self._hooks.refused(error, 0)
        for columns in loose:
            self.place_columns(columns, at)

    def open(self, stretch: Stretch, at: Instant, doubt: Doubt | None = None) -> OpenBatch:
        assert stretch.batch
        batch = self._batches.open(stretch.batch, at, has_ended=stretch.until < math.inf)
        batch.learn(since=stretch.since, until=stretch.until)
        if gap := self._past.recent.gap:
            doubt = gap_doubt(gap, is_certain=False)
        elif stretch.since <= self._history.first_time("batch"):
            doubt = FIRST_SEEN
        batch.doubt(*filter(None, [doubt]))
        insort(self._tagged, batch, key=_since)
        self.idle_since = None
        self._hooks.opened(batch)
        if batch.state is BatchState.ENDING:
            self._batches.end(batch, at)  # Restart the grace period, which depends on its bounds.
        return batch

    def sealed(self, batch: OpenBatch) -> None:
        if batch.circumstances.since is not None and batch in self._tagged:
            self._tagged.remove(batch)

    def let_go_of_idle(self) -> None:
        self._let_go(self.idle.expire_all())

    def _match(self, stretch: Stretch, unmatched: list[OpenBatch]) -> OpenBatch | None:
        for batch in unmatched:
            overlaps = _since(batch) < stretch.until and stretch.since < batch.circumstances.until
            if batch.name == stretch.batch and overlaps:
                unmatched.remove(batch)
                return batch
        named = self._batches.unsealed_named(stretch.batch or "")
        return (
            named if named and named.circumstances.since is None else None
        )  # Readings that named it came before its tag.

    def _refit(self, batch: OpenBatch, stretch: Stretch, at: Instant) -> list[Columns]:
        """Give it new bounds. Returns the readings that must be placed again."""
        since, until = stretch.since, stretch.until
        if RESUMED in batch.circumstances.doubts:
            since = max(since, _since(batch))
        loose = []
        if (since, until) != (batch.circumstances.since, batch.circumstances.until):
            loose = batch.give_up_outside(since, until)
            self._outbox.readings -= sum(map(count_of, loose))
            loose += self._take_idle(since, until)
            batch.learn(since=since, until=until)
            if until < math.inf:
                self._batches.end(batch, at)
            else:
                self._batches.resume(batch, at)
                self.idle_since = None
            self._batches.note_change(batch)
        insort(self._tagged, batch, key=_since)
        return loose

    def _disown(self, batch: OpenBatch, at: Instant) -> list[Columns]:
        """No stretch is this batch's any more. Returns its readings, unless they name it."""
        if batch.circumstances.is_named:
            batch.learn(since=None, until=math.inf)
            if batch.state is BatchState.RUNNING:
                self._batches.end(batch, at)
            return []
        loose = batch.take(-math.inf, math.inf)
        self._outbox.readings -= count_of(loose)
        self._batches.withdraw(batch)
        return [loose]

    def _take_idle(self, since: float, until: float) -> list[Columns]:
        taken = self.idle.take(since, until)
        self._outbox.idle_readings -= sum(map(count_of, taken))
        return taken

    def _let_go(self, expired: list[Readings]) -> None:
        """No id has claimed these readings. Only each sensor's last value is kept."""
        for readings in expired:
            spans = [(float(times.min()), times.size) for _, times, _ in readings.each()]
            if not spans:
                continue
            first = min(time for time, _ in spans)
            for batch in self._tagged[bisect_left(self._tagged, first, key=_since) :]:
                earlier = readings.last_values(_since(batch))
                batch.learn(carried=latest_of(batch.circumstances.carried, earlier))
            self._past.remember_values(readings.last_values(math.inf))
            if why := self._why_not_known_idle():
                count = sum(size for _, size in spans)
                self._outbox.idle_readings -= count
                detail = f"{count} readings of unit {self._unit!r} have no batch: {why}"
                self._hooks.refused(Rejected("no_batch", detail), count)

    def _why_not_known_idle(self) -> str | None:
        if gap := self._past.recent.gap:
            return f"their id may have come while {gap}"
        if self._history.first_time("batch") == math.inf:
            return f"its tag {self._rule.deciding_tag!r} has never been seen; check --batch-tag"
        return None

    def _too_late(self, why: str) -> Rejected:
        return Rejected("late", f"this reading of unit {self._unit!r} {why}; raise grace")


def _since(batch: OpenBatch) -> float:
    return -math.inf if batch.circumstances.since is None else batch.circumstances.since


# The choice between the two.


# A unit's first window would pass for a short batch if more than this share of it went unseen.
_MOST_UNSEEN_SHARE = 0.05
_PUNCTUAL_CHANGES = 8  # After this many changes in time, a unit's tags no longer count as trailing.
_MOST_RUNS_A_BATCH = 1000  # A phase or recipe that changes more often than this is a reading.
_NEIGHBOURS = 4  # Of the unsealed batches, only so many are searched for a value to carry.


class Placement:
    """Owns a unit's tag history. It hands each reading to the placer that can find its batch."""

    def __init__(
        self,
        saved: UnitSnapshot,
        records: UnitRecords,
        clock: ClockWatch,
        outbox: Outbox,
        on_refusal: Callable[[Rejected, int], None],
    ) -> None:
        self._unit, self._rule, self._outbox = saved.name, records.rule, outbox
        self._batches, self._past, self._clock = records.batches, records.past, clock
        self._on_refusal = on_refusal
        self._punctual_changes = saved.tags.punctual_changes
        self.history = records.tags
        self._by_id = IdPlacer(saved.name, records.batches, records.past, self._rule.disorder)
        hooks = Hooks(self._opened, self._received, on_refusal)
        self.by_tags = TagPlacer(saved, records, outbox, hooks)

    def snapshot(self) -> TagsSnapshot:
        history, idle_since = self.history, self.by_tags.idle_since
        return TagsSnapshot(
            history.runs, history.forgotten_before, self._punctual_changes, idle_since
        )

    @property
    def tags_trail(self) -> bool:
        """Whether the unit's tags have lately come after the readings that they speak of."""
        return self._punctual_changes is not None

    def place_tag(self, change: TagChange, at: Instant) -> None:
        if change.time < self.history.forgotten_before:
            return
        if self._counts_from_zero(change.time):
            self.history.restart(change.role, change.time)
        for value in meaning_of(change, self._rule, self._clock.offset):
            if self.history.add(change.role, change.time, value):
                self._note_punctuality(self._clock.head - change.time)
                self._follow(change.role, change.time, at)
            if change.role == "batch" and self._past.recent.gap:
                self.by_tags.let_go_of_idle()
                self._past.take_gap()
        self._outbox.note_change(self._unit)

    def place_reading(self, reading: Reading, at: Instant) -> None:
        try:
            self._check_names(reading)
            if reading.batch is not None or self._rule.by == "reading" or not reading.count:
                self._place_by_id(reading, at)
            elif reading.time is not None:
                self._place_by_time(reading, reading.time, at)
        except Rejected as error:
            self._on_refusal(error, reading.count)

    def place_block(self, block: Block, at: Instant) -> None:
        """A table's rows are whole and in order, so all its tags are known before any reading."""
        for role in {change.role for change in block.tags}:
            self.history.restart(role, float(block.times[0]))
        for change in block.tags:
            for value in meaning_of(change, self._rule, 0.0):
                self.history.add(change.role, change.time, value)
        if block.batch is not None:
            first_row = Reading(self._unit, block.batch, ReadingTime(float(block.times[0])))
            batch = self._by_id.find(first_row, at)
            assert batch  # Only an event can have none.
            batch.learn(doubts=())  # A table that names its batches has them whole.
            self._fill(batch, block, at)
            return
        if self._rule.window:
            firsts = np.unique(block.times // self._rule.window, return_index=True)[1]
            for time in block.times[firsts].tolist():
                self._enter_window(self._rule.window, time)
        for stretch in self.history.recut_from(-math.inf):
            part = block.between(stretch.since, stretch.until)
            if stretch.batch is not None:
                self._fill(self.by_tags.open(stretch, at), part, at)
            elif part.sensors:
                self._outbox.idle_readings += part.readings
                last = {s: (float(t[-1]), float(x[-1])) for s, (t, x) in part.sensors.items()}
                self._past.remember_values(last)

    def bring_up_to_date(self, batch: OpenBatch) -> None:
        """Before it is checked or sealed: its phases, its recipe and the values that it carries."""
        if batch.start == math.inf:
            return
        batch.learn(carried=latest_of(batch.circumstances.carried, self._values_before(batch)))
        is_from_table = (
            batch.circumstances.first_stamp is None
        )  # Those were labelled as they were read.
        if self._rule.roles and not is_from_table and not self._counts_from_zero(batch.start):
            until = batch.circumstances.until
            changes = self.history.phase_changes(batch.start, min(until, self._clock.head))
            batch.learn(phase_changes=tuple(change for change in changes if change[0] < until))
            batch.set_recipe(self.history.value_at("recipe", batch.latest))

    def sealed(self, batch: OpenBatch) -> None:
        self.by_tags.sealed(batch)
        # In a file, thousands may be waiting. The history can be trimmed when they have gone.
        waiting = list(islice(self._batches.unsealed(), _NEIGHBOURS))
        if self._rule.follows_tags and len(waiting) < _NEIGHBOURS:
            self.history.forget_before(min(map(_beginning, waiting), default=self._clock.head))

    def _counts_from_zero(self, time: float) -> bool:
        """Batches with ids may each count their own seconds. A tag then holds as it comes."""
        return self._rule.by == "reading" and time < FIRST_DATE

    def _place_by_id(self, reading: Reading, at: Instant) -> None:
        if reading.batch is None and reading.event == "start" and self._rule.by != "reading":
            return  # The tags say when a batch starts.
        if self._rule.roles and reading.time is not None and self._counts_from_zero(reading.time):
            phase, recipe = (self.history.value_at(role, math.inf) for role in ("phase", "recipe"))
            reading = replace(
                reading, phase=reading.phase or phase, recipe=reading.recipe or recipe
            )
        serial = self._batches.serial
        batch = self._by_id.find(reading, at)
        if batch is None:
            return
        if batch.serial > serial:
            self._opened(batch, reading.time)
        elif reading.count and not batch.circumstances.is_named:
            batch.learn(is_named=True)
        if batch.failure and batch is self._batches.running:
            self._past.take_gap()  # The unit is still in this batch, so none began in the gap.
        if reading.carried and reading.time is not None:
            before = math.nextafter(reading.time, -math.inf)
            batch.learn(carried={name: (before, x) for name, x in reading.carried.items()})
        if reading.event == "start":
            self._by_id.take_event(reading, batch, at)
        self._store(batch, reading, at)
        if reading.event == "end":
            self._by_id.take_event(reading, batch, at)
        if reading.event:
            self._batches.note_change(batch)

    def _place_by_time(self, reading: Reading, time: float, at: Instant) -> None:
        if self._rule.window and self._enter_window(self._rule.window, time):
            self._follow("batch", time, at)
        if reading.samples is not None and reading.sensor is not None:
            times, values = samples_of(reading, time)
            if times[-1] >= self.history.stretch_at(time).until:
                self.by_tags.place_columns({reading.sensor: (times, values)}, at)
                return
        if batch := self.by_tags.batch_at(time, at):
            self._store(batch, reading, at)
            if reading.event == "end":
                self._by_id.take_event(reading, batch, at)
        else:
            self.by_tags.idle_buffer(time, reading.count, at).store(reading, time)

    def _store(self, batch: OpenBatch, reading: Reading, at: Instant) -> None:
        before = batch.start, batch.recipe, batch.failure, batch.checks.timer, batch.circumstances
        batch.set_recipe(reading.recipe)
        if reading.time is not None and reading.count:
            notes = self._clock.take_notes()
            # A step before a batch that announces its own start does not bear on its verdict.
            if notes and (batch.count or not batch.circumstances.has_start_event):
                batch.learn(notes=(*batch.circumstances.notes, *notes)[:MOST_NOTES])
            if batch.start == math.inf:
                batch.learn(clock_offset=self._clock.offset)
            self._outbox.readings += batch.add(reading, reading.time, at)
        after = batch.start, batch.recipe, batch.failure, batch.checks.timer, batch.circumstances
        if after != before or batch.state is BatchState.ENDING:
            self._received(batch, at)

    def _fill(self, batch: OpenBatch, block: Block, at: Instant) -> None:
        if not block.times.size:
            return
        first, last = float(block.times[0]), float(block.times[-1])
        if changes := self.history.phase_changes(first, last):
            block = block.in_phases(changes)
        batch.set_recipe(self.history.value_at("recipe", last) or block.recipe)
        columns: Columns = dict(block.sensors)
        columns |= {PHASE + name: (times, 0 * times) for name, times in block.phases.items()}
        self._outbox.readings += batch.add_columns(columns, block.ordinal, at)
        batch.learn(first_stamp=None)  # Rows of a table have no Kafka timestamp.
        self._batches.note_change(batch)

    def _opened(self, batch: OpenBatch, time: float | None = None) -> None:
        batch.learn(clock_offset=self._clock.offset)
        since = batch.circumstances.since
        if since is not None:
            # Now, since the idle values may be gone by the time that it is sealed.
            batch.learn(carried=self._past.values_before(since))
        begins = time if since is None else since
        if begins is not None and not self._counts_from_zero(begins):
            batch.set_recipe(self.history.value_at("recipe", begins))
        self._batches.note_change(batch)

    def _received(self, batch: OpenBatch, at: Instant) -> None:
        """More has come for a batch. If that was being waited for, it may now be complete."""
        if batch.state is BatchState.ENDING and (batch.circumstances.is_awaited or not batch.count):
            batch.start_grace(at)
        self._batches.note_change(batch)

    def _follow(self, role: str, time: float, at: Instant) -> None:
        """The history of a tag has changed from this time."""
        if role in ("batch", "name"):
            self.by_tags.follow(self.history.recut_from(time), at)
            return
        self.history.keep_last(role, _MOST_RUNS_A_BATCH * (len(self._batches) + 1))
        for batch in islice(self._batches.newest_first(), _NEIGHBOURS):
            if role == "recipe" and _beginning(batch) <= time <= max(
                batch.latest, _beginning(batch)
            ):
                batch.set_recipe(self.history.value_at("recipe", time))
            if batch.circumstances.is_awaited and time < batch.circumstances.until:
                self._received(batch, at)

    def _enter_window(self, window: float, time: float) -> bool:
        """Put a time's window in the history. Returns whether it is new there."""
        start = time // window * window
        first = self.history.first_time("batch")
        if start <= first < math.inf or start < self.history.forgotten_before:
            return False
        is_whole = first < math.inf or time - start <= _MOST_UNSEEN_SHARE * window
        if self.history.stretch_at(time).since == start:
            return False
        name = clock_name(start - self._clock.offset) if is_whole else None
        self._past.take_gap()
        return self.history.add("batch", start, name)

    def _note_punctuality(self, lag: float) -> None:
        if self._rule.disorder < lag <= 1.5 * TRAILING:
            self._punctual_changes = 0
        elif self._punctual_changes is not None:
            count = self._punctual_changes + 1
            self._punctual_changes = count if count < _PUNCTUAL_CHANGES else None

    def _values_before(self, batch: OpenBatch) -> LastValues:
        time = _beginning(batch)
        others = [b for b in islice(self._batches.unsealed(), _NEIGHBOURS) if b.start < time]
        buffers = [*others, *self.by_tags.idle]
        found = (buffer.view().last_values(time) for buffer in buffers)
        return latest_of(self._past.values_before(time), *found)

    def _check_names(self, reading: Reading) -> None:
        """Names are checked when they are new, which is seldom."""
        running = self._batches.running
        for sensor in reading.sensors:
            if running is None or not running.has_sensor(sensor):
                check_name("sensor", sensor)
        for what, name in (("phase", reading.phase), ("recipe", reading.recipe)):
            if name:
                check_name(what, name)


def _beginning(batch: OpenBatch) -> float:
    return (
        batch.start
        if batch.circumstances.since is None
        else min(batch.circumstances.since, batch.start)
    )
