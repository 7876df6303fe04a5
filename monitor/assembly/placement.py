"""Puts one unit's readings and tags where they belong, once their times can be trusted."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np
from msgspec.structs import replace

from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.block import Block
from monitor.assembly.buffer import samples_of
from monitor.assembly.by_id import IdPlacer
from monitor.assembly.by_tags import Hooks, TagPlacer
from monitor.assembly.clock_watch import MOST_NOTES, ClockWatch
from monitor.assembly.lifecycle import BatchState
from monitor.assembly.names import check_name, clock_name
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.past import UnitPast
from monitor.assembly.readings import PHASE, Columns, LastValues, latest_of
from monitor.assembly.ready import Outbox
from monitor.assembly.rules import TRAILING, Rules
from monitor.assembly.snapshot import TagChange, TagsSnapshot, UnitSnapshot
from monitor.assembly.tag_history import TagHistory
from monitor.assembly.tags import meaning_of
from monitor.clocks import FIRST_DATE, Instant, ReadingTime
from monitor.errors import Rejected
from monitor.reading import Reading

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
        rules: Rules,
        batches: BatchQueue,
        past: UnitPast,
        clock: ClockWatch,
        outbox: Outbox,
        on_refusal: Callable[[Rejected, int], None],
    ) -> None:
        self._unit, self._rule, self._outbox = saved.name, rules.batches, outbox
        self._batches, self._past, self._clock = batches, past, clock
        self._on_refusal = on_refusal
        self._punctual_changes = saved.tags.punctual_changes
        self.history = TagHistory(self._rule, saved.tags)
        self._by_id = IdPlacer(saved.name, batches, past, self._rule.disorder)
        hooks = Hooks(self._opened, self._received, on_refusal)
        self.by_tags = TagPlacer(saved, self._rule, self.history, batches, past, outbox, hooks)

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
        batch.learn(carried=latest_of(batch.about.carried, self._values_before(batch)))
        is_from_table = batch.about.first_stamp is None  # Those were labelled as they were read.
        if self._rule.roles and not is_from_table and not self._counts_from_zero(batch.start):
            until = batch.about.until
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
        elif reading.count and not batch.about.is_named:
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
        before = batch.start, batch.recipe, batch.failure, batch.checks.timer, batch.about
        batch.set_recipe(reading.recipe)
        if reading.time is not None and reading.count:
            notes = self._clock.take_notes()
            # A step before a batch that announces its own start does not bear on its verdict.
            if notes and (batch.count or not batch.about.has_start_event):
                batch.learn(notes=(*batch.about.notes, *notes)[:MOST_NOTES])
            if batch.start == math.inf:
                batch.learn(clock_offset=self._clock.offset)
            self._outbox.readings += batch.add(reading, reading.time, at)
        after = batch.start, batch.recipe, batch.failure, batch.checks.timer, batch.about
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
        batch.learn(first_stamp=None)  # A table was not sent.
        self._batches.note_change(batch)

    def _opened(self, batch: OpenBatch, time: float | None = None) -> None:
        batch.learn(clock_offset=self._clock.offset)
        since = batch.about.since
        if since is not None:
            # Now, since the idle values may be gone by the time that it is sealed.
            batch.learn(carried=self._past.values_before(since))
        begins = time if since is None else since
        if begins is not None and not self._counts_from_zero(begins):
            batch.set_recipe(self.history.value_at("recipe", begins))
        self._batches.note_change(batch)

    def _received(self, batch: OpenBatch, at: Instant) -> None:
        """More has come for a batch. If that was being waited for, it may now be complete."""
        if batch.state is BatchState.ENDING and (batch.about.is_awaited or not batch.count):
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
            if batch.about.is_awaited and time < batch.about.until:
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
    return batch.start if batch.about.since is None else min(batch.about.since, batch.start)
