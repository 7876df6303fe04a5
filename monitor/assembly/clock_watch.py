"""Keeps a unit's times running forward when its clock steps back.

A reading that is older than its sensor's last may be back-fill, a replay, or the first from a
clock that has stepped. It is held, with all that follows, until the unit goes on from where it
was, or falls silent, or enough has come. `clock_evidence` then decides. After a step, an offset
is added to the unit's times. So all else in assembly sees one steady count of seconds.

A quiet unit may send only a setpoint or an id, which is too little to decide on. Such strays are
kept until its next reading shows which clock it is on. The tags among them wait for that too.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from monitor.assembly.clock_evidence import (
    FEWEST_READINGS,
    Known,
    Resumed,
    Suspects,
    has_stepped_back,
)
from monitor.assembly.ready import describe_step
from monitor.assembly.rules import TRAILING
from monitor.assembly.snapshot import ClockSnapshot, Held, TagChange
from monitor.clocks import NO_STAMP, ZONE_STEP, Instant, KafkaTime, ReadingTime, SteadyTime
from monitor.reading import Reading

Item = Reading | TagChange
JUMP = TRAILING  # Seconds. A longer step forward may be one wild time.
_MOST_HELD = 5000  # Values. What is held is saved again at each checkpoint.
_MOST_STRAYS = 500  # Enough for a gateway that sends each of its tags once when it reconnects.
_STRAY_SECONDS = 86400.0  # A stray from longer before a step's readings is not from their clock.
MOST_NOTES = 5  # A clock that keeps stepping says no more by a sixth note.
# The silence that ends a burst of old readings, in seconds or in the unit's periods.
_SILENCE, _SILENT_PERIODS = 3.0, 3
# The longest that a trickle of them is held, likewise.
_PATIENCE, _PATIENT_PERIODS = 10.0, FEWEST_READINGS + 1
_LONGEST_PERIOD = 600.0  # A sensor that is slower than this reports on change, and sets no pace.


class Witness(Protocol):
    """What the watch asks of its unit."""

    def is_out_of_turn(self, item: Item, time: float, head: float) -> bool:
        """Whether an item that is behind the head is also behind its own source."""

    def cuts_a_sealed_batch(self, change: TagChange) -> bool:
        """Whether it would end or begin a batch in the midst of one that is over."""

    def period(self) -> float: ...

    def known(self, head: float) -> Known: ...


class Admitted(NamedTuple):
    """An item with its time on the steady count, and the stamp that it came with."""

    item: Item
    stamp: KafkaTime
    was_held: bool
    is_placed: bool = False  # It was placed as a stray, and is given again for its value alone.


class ClockWatch:
    """Owns a unit's clock offset, the latest time that it has reached, and what is held."""

    _witness: Witness  # Given by `start`, since it is made of parts that need this watch.

    def __init__(self, disorder: float, on_step: Callable[[float], None]) -> None:
        self._disorder, self._on_step = disorder, on_step
        self.offset, self.head = 0.0, -math.inf
        self.notes: tuple[str, ...] = ()
        self.due: Instant | None = None  # While anything is held.
        self._last_jump: tuple[float, float] | None = None
        self._last_stamp = KafkaTime(0.0)
        self._held: list[Held] = []
        self._strays: list[Held] = []
        self._held_values = 0
        self._held_times: dict[str, float] = {}  # The last, by sensor or tag.
        self._period = 0.0
        self._first_held = self._last_held = SteadyTime(0.0)

    def start(self, witness: Witness, saved: ClockSnapshot, now: SteadyTime) -> None:
        self._witness = witness
        self.offset, self.head, self.notes = saved.offset, saved.head, saved.notes
        self._strays = list(saved.strays)
        self._last_jump, self._last_stamp = saved.last_jump, saved.last_stamp
        for held in saved.held:
            self._hold(held.item, Instant(held.stamp, now))

    def snapshot(self) -> ClockSnapshot:
        times = self.offset, self.head, self._last_jump, self._last_stamp
        return ClockSnapshot(*times, tuple(self._held), tuple(self._strays), self.notes)

    @property
    def outline(self) -> tuple[object, ...]:
        """What must be saved when it changes. The head can be told from the saved readings."""
        return self.offset, self._last_jump, self.notes, len(self._held), len(self._strays)

    @property
    def is_calm(self) -> bool:
        """Whether nothing here waits for the next reading."""
        return not (self._held or self._strays or self.notes)

    @property
    def last_plant_time(self) -> float:
        """The time of what came last, by the plant's clock."""
        times = (held.item.time for held in reversed(self._held))
        return next((time for time in times if time is not None), self.head - self.offset)

    def reached(self, time: float, stamp: KafkaTime) -> None:
        """The unit has taken readings that did not pass through here."""
        self.head, self._last_stamp = max(self.head, time), max(self._last_stamp, stamp)

    def take_notes(self) -> tuple[str, ...]:
        notes, self.notes = self.notes, ()
        return notes

    def admit(self, item: Item, at: Instant, is_historical: bool = False) -> list[Admitted]:
        """What can now be placed, in order. A historical time says nothing of the clock."""
        if is_historical and item.time is not None and item.time + self.offset <= self.head:
            return [Admitted(self._shifted(item), at.stamp, False)]
        released: list[Admitted] = []
        if self._held and self._goes_back_again(item):
            released = self._release(None, False)
        elif self._held:
            if item.time is None or _is_end(item) or item.time + self.offset <= self.head:
                self._hold(item, at)
                return self._release(None, True) if self._held_values >= _MOST_HELD else []
            released = self._release(Resumed(item.time + self.offset, _sources(item)), False)
        if item.time is not None and not _is_end(item):
            self._retire_offset(item.time)
            if self._is_suspect(item, item.time + self.offset):
                self._hold(item, at)
                return released
            released += self.give_up_on_strays()
            self._advance(item.time + self.offset)
            self._last_stamp = max(self._last_stamp, at.stamp)
        return [*released, Admitted(self._shifted(item), at.stamp, False)]

    def release(self) -> list[Admitted]:
        """The timer is due, or no more is coming."""
        times = {held.item.time for held in self._held if isinstance(held.item, Reading)}
        has_samples = any(isinstance(h.item, Reading) and h.item.samples for h in self._held)
        if len(times) >= FEWEST_READINGS or has_samples or self._held_values >= _MOST_STRAYS:
            return self._release(None, False)
        few = self._take_held()
        self._strays += few
        overflow = self.give_up_on_strays() if len(self._strays) > _MOST_STRAYS else []
        return [*overflow, *(self._admitted(own) for own in few if isinstance(own.item, Reading))]

    def give_up_on_strays(self) -> list[Admitted]:
        """The clock has not stepped after all. Returns the tags that were waiting."""
        strays, self._strays = self._strays, []
        return [self._admitted(own) for own in strays if isinstance(own.item, TagChange)]

    def _goes_back_again(self, item: Item) -> bool:
        """Then what is held is one story, and what follows is another."""
        if item.time is None or _is_end(item):
            return False
        first = self._held[0].item.time or -math.inf
        return any(item.time < self._held_times.get(own, first) - JUMP for own in _sources(item))

    def _is_suspect(self, item: Item, time: float) -> bool:
        if time >= self.head - self._disorder:
            return False
        if self._last_jump:
            before, after = self._last_jump
            if self.head <= after + self._disorder and time >= before - self._disorder:
                self.head, self._last_jump = before, None  # It was one wild time.
                return False
        return self._witness.is_out_of_turn(item, time, self.head)

    def _advance(self, time: float) -> None:
        if time > self.head + JUMP > -math.inf:
            self._last_jump = self.head, time
        self.head = max(self.head, time)

    def _retire_offset(self, time: float) -> None:
        """Once the plant's own times are past the head again, they need no help."""
        if self.offset > JUMP and time > self.head:
            if time < self.head + JUMP and self._witness.known(self.head).running:
                self._report(self.offset)  # No pause explains that: the clock was put right.
            self.offset = 0.0

    def _hold(self, item: Item, at: Instant) -> None:
        if not self._held:
            self._period = min(self._witness.period(), _LONGEST_PERIOD)
            self._first_held, self._held_times = at.steady, {}
        if item.time is not None:
            self._held_times |= dict.fromkeys(_sources(item), item.time)
        self._held.append(Held(item, at.stamp))
        self._held_values += max(item.count, 1) if isinstance(item, Reading) else 1
        self._last_held = at.steady
        silent = at.later(max(_SILENCE, _SILENT_PERIODS * self._period))
        first = Instant(self._held[0].stamp, self._first_held)
        tired = first.later(max(_PATIENCE, _PATIENT_PERIODS * self._period))
        stamp = min(silent.stamp, tired.stamp) if self._stamps_run_on() else NO_STAMP
        self.due = Instant(stamp, min(silent.steady, tired.steady))

    def _stamps_run_on(self) -> bool:
        """If the stamps went back too, they are the plant's times again, and say nothing new."""
        return self._held[0].stamp >= self._last_stamp - self._disorder - self._period

    def _seconds_to_arrive(self) -> float:
        by_stamps = self._held[-1].stamp - self._held[0].stamp if self._stamps_run_on() else 0.0
        return max(by_stamps, self._last_held - self._first_held)

    def _release(self, resumed: Resumed | None, is_cut_short: bool) -> list[Admitted]:
        items = [self._shifted(held.item) for held in self._held]
        readings = [item for item in items if isinstance(item, Reading)]
        known = None
        if sum(reading.count for reading in readings) >= FEWEST_READINGS:
            changes = (item for item in items if isinstance(item, TagChange))
            cuts = any(map(self._witness.cuts_a_sealed_batch, changes))
            suspects = Suspects(readings, cuts, self._seconds_to_arrive(), resumed, is_cut_short)
            known = self._witness.known(self.head)
        if known and has_stepped_back(suspects, known):
            running = known.running
            strays = self._step_back(
                running is not None and readings[0].batch in (None, running[0])
            )
        else:
            strays = self.give_up_on_strays()
        released = [*strays, *map(self._admitted, self._take_held())]
        self.head = max([self.head, *_times_of(own.item for own in released)])
        return released

    def _take_held(self) -> list[Held]:
        held, self._held, self._held_values, self.due = self._held, [], 0, None
        return held

    def _admitted(self, held: Held, is_placed: bool = False) -> Admitted:
        return Admitted(self._shifted(held.item), held.stamp, True, is_placed)

    def _step_back(self, is_in_batch: bool) -> list[Admitted]:
        """Make the first item from the new clock follow the head. Returns the strays."""
        first = _first_time([held.item for held in self._held])
        strays = [
            own for own in self._strays if 0 <= first - (own.item.time or 0.0) < _STRAY_SECONDS
        ]
        self._strays = [own for own in self._strays if own not in strays]
        others = self.give_up_on_strays()
        first = min([first, *_times_of(own.item for own in strays)])
        seconds = self.head + (self._period or 1.0) - (first + self.offset)
        by_zone = round(seconds / ZONE_STEP) * ZONE_STEP
        if by_zone and abs(seconds - by_zone) <= 2 * self._period:
            seconds = by_zone
        elif not is_in_batch:
            seconds = math.ceil(seconds)  # Whole seconds can be taken off again without rounding.
        self.offset += seconds
        self._last_jump, self._last_stamp = None, self._held[-1].stamp
        self._report(-seconds)
        return [*others, *(self._admitted(own, isinstance(own.item, Reading)) for own in strays)]

    def _report(self, seconds: float) -> None:
        self.notes = (*self.notes, f"the unit's clock {describe_step(seconds)}")[-MOST_NOTES:]
        self._on_step(seconds)

    def _shifted(self, item: Item) -> Item:
        if not self.offset or item.time is None:
            return item
        time = ReadingTime(item.time + self.offset)
        return item._replace(time=time) if isinstance(item, TagChange) else replace(item, time=time)


def _sources(item: Item) -> Collection[str]:
    return item.sensors if isinstance(item, Reading) else (f"\0{item.role}",)


def _first_time(items: list[Item]) -> float:
    """The earliest of their times, but for wild ones that came once the readings had begun."""
    counts = Counter(s for item in items if isinstance(item, Reading) for s in item.sensors)
    busiest = counts.most_common(1)[0][0]
    begun = next(
        i for i, own in enumerate(items) if isinstance(own, Reading) and busiest in own.sensors
    )
    first = min(_times_of(items[: begun + 1]))
    return min(time for time in _times_of(items) if time > first - JUMP)


def _times_of(items: Iterable[Item]) -> list[float]:
    return [item.time for item in items if item.time is not None and not _is_end(item)]


def _is_end(item: Item) -> bool:
    """An end event may come from another clock than the readings, so its time is no evidence."""
    return isinstance(item, Reading) and item.event == "end" and not item.count
