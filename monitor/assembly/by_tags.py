"""Places a unit's readings by their own times, against the history of its tags.

A reading is placed at once, by the history as it stands. When a tag comes late and changes the
history, the batches are fitted to it again, and readings move to where they now belong.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Callable
from typing import NamedTuple

from monitor.assembly.batch_queue import BatchQueue
from monitor.assembly.buffer import ReadingBuffer
from monitor.assembly.by_id import FIRST_SEEN, RESUMED, gap_doubt
from monitor.assembly.idle import IdleReadings
from monitor.assembly.lifecycle import BatchState
from monitor.assembly.open_batch import OpenBatch
from monitor.assembly.past import UnitPast
from monitor.assembly.readings import Columns, Readings, between, count_of, latest_of
from monitor.assembly.ready import Outbox
from monitor.assembly.rules import BatchRule
from monitor.assembly.snapshot import UnitSnapshot
from monitor.assembly.tag_history import Stretch, TagHistory
from monitor.batch import Doubt
from monitor.clocks import Instant
from monitor.errors import Rejected


class Hooks(NamedTuple):
    """What the placer tells its unit."""

    opened: Callable[[OpenBatch], None]
    received: Callable[[OpenBatch, Instant], None]  # Readings have moved into it.
    refused: Callable[[Rejected, int], None]  # With the number of readings.


class TagPlacer:
    """Owns the unit's idle readings, and keeps a batch open for each stretch that needs one."""

    def __init__(
        self,
        saved: UnitSnapshot,
        rule: BatchRule,
        history: TagHistory,
        batches: BatchQueue,
        past: UnitPast,
        outbox: Outbox,
        hooks: Hooks,
    ) -> None:
        self._unit, self._rule, self._history = saved.name, rule, history
        self._batches, self._past, self._outbox, self._hooks = batches, past, outbox, hooks
        self.idle = IdleReadings(saved.idle)
        self.idle_since = saved.tags.idle_since
        # The unsealed batches that have a stretch, in time order.
        self._tagged = sorted(
            (b for b in batches.unsealed() if b.about.since is not None), key=_since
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
            self._batches.end(batch, at)  # Its bounds say how long to wait.
        return batch

    def sealed(self, batch: OpenBatch) -> None:
        if batch.about.since is not None and batch in self._tagged:
            self._tagged.remove(batch)

    def let_go_of_idle(self) -> None:
        self._let_go(self.idle.expire_all())

    def _match(self, stretch: Stretch, unmatched: list[OpenBatch]) -> OpenBatch | None:
        for batch in unmatched:
            overlaps = _since(batch) < stretch.until and stretch.since < batch.about.until
            if batch.name == stretch.batch and overlaps:
                unmatched.remove(batch)
                return batch
        named = self._batches.unsealed_named(stretch.batch or "")
        return named if named and named.about.since is None else None  # Its readings came first.

    def _refit(self, batch: OpenBatch, stretch: Stretch, at: Instant) -> list[Columns]:
        """Give it new bounds. Returns the readings that must be placed again."""
        since, until = stretch.since, stretch.until
        if RESUMED in batch.about.doubts:
            since = max(since, _since(batch))
        loose = []
        if (since, until) != (batch.about.since, batch.about.until):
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
        if batch.about.is_named:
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
                batch.learn(carried=latest_of(batch.about.carried, earlier))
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
    return -math.inf if batch.about.since is None else batch.about.since
