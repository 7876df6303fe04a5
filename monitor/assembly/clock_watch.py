"""Keeps a unit's times running forward when its clock steps back.

A reading that is older than its sensor's last may be back-fill, a replay, or the first from a
clock that has stepped. It is held, with all that follows, until the unit goes on from where it
was, or falls silent, or enough has come. `has_stepped_back` then decides. After a step, an offset
is added to the unit's times. So all else in assembly sees one steady count of seconds.

A quiet unit may send only a setpoint or an id, which is too little to decide on. Such strays are
kept until its next reading shows which clock it is on. The tags among them wait for that too.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from monitor.assembly.open_batch import BatchQueue
from monitor.assembly.past import IdleReadings, UnitPast
from monitor.assembly.readings import Columns, ReadingBuffer, Readings, samples_of
from monitor.assembly.ready import describe_step
from monitor.assembly.rules import JUMP, TRAILING, BatchRule
from monitor.assembly.snapshot import ClockSnapshot, Held, Span, TagChange
from monitor.assembly.tags import TagHistory, meaning_of
from monitor.core.batch import Floats, Trajectory
from monitor.core.clocks import (
    FIRST_DATE,
    NO_STAMP,
    ZONE_STEP,
    Instant,
    KafkaTime,
    ReadingTime,
    SteadyTime,
)
from monitor.core.reading import Reading, as_number

# Tells a clock that has stepped back from the other causes of old times.
#
# Back-fill fills a gap in what the unit has sent, and a replay repeats what it has sent. Readings
# from a clock that has stepped do neither: they contradict it, or lie before all of it.


FEWEST_READINGS = 5  # Of one sensor. Fewer are stragglers, or wild times.
_MOSTLY = 0.8  # The share of readings that must rise in time for a step, or repeat for a replay.
_NO_ROOM = 1.5  # Periods. Between two readings as close as this, none was missing.
_CROWDED_READINGS = 2  # One new value in such a place may be a correction.
_SAME_TIME = 1e-3  # Seconds. Adding a clock's offset rounds a time, but by far less.
# Readings come as they are measured if they take at least this share of their span to arrive,
_LIVE_PACE = 0.5
# and at least this many seconds.
_LIVE_SECONDS = 3.0
_FITTING_SHARE = 0.2  # How far the lengths of a hole and of what was measured in it may differ.


class Known(NamedTuple):
    """What the unit had sent before its times went back."""

    buffers: Sequence[Readings]  # Of its unsealed batches, and of idle stretches.
    spans: Sequence[Span]  # Of its sealed batches.
    running: tuple[str, float] | None  # The name and start of its running batch.
    head: float


class Resumed(NamedTuple):
    """A message that came after the readings with old times, and went on past the head."""

    time: float
    sensors: Collection[str]


class Suspects(NamedTuple):
    """The readings with old times, and how their coming ended."""

    readings: Sequence[Reading]
    cuts_a_sealed_batch: bool  # A tag among them would.
    seconds_to_arrive: float
    resumed: Resumed | None
    is_cut_short: bool  # More of them are probably on their way.


def has_stepped_back(suspects: Suspects, known: Known) -> bool:
    columns = _columns_of(suspects.readings)
    if not columns:
        return False
    sensor = max(
        columns, key=lambda name: (np.unique(columns[name][1]).size, columns[name][0].size)
    )
    times, values = columns[sensor]
    if np.unique(times).size < FEWEST_READINGS or np.mean(np.diff(times) >= 0) < _MOSTLY:
        return False
    earlier = _earlier_readings(sensor, known)
    samples = [_agrees(span, columns) for span in known.spans]
    if True in samples or _repeats(times, values, earlier):
        return False

    first, last = float(times.min()), float(times.max())
    period = float(np.median(np.diff(np.unique(times))))
    contradicts = False in samples or _crowd(times, earlier.times) >= _CROWDED_READINGS
    is_out_of_place = (
        contradicts
        or suspects.cuts_a_sealed_batch
        or _lies_before_all(first, last, period, known)
        or (not suspects.is_cut_short and _is_far_before_own_batch(suspects, last, known))
    )
    resumed = suspects.resumed
    if known.running and resumed and resumed.time - last > FEWEST_READINGS * period:
        pause = resumed.time - known.head
        is_seamless = sensor in resumed.sensors and pause <= FEWEST_READINGS * period
        if contradicts and not is_seamless:
            return True  # The new clock has passed the head during one of the unit's pauses.
        # The unit carried on where it was. If these fit the pause exactly, the clock was away.
        is_amid_batches = any(span.first < first < span.last for span in known.spans)
        misfit = abs(pause - (last - first + 2 * period))
        fits_the_pause = misfit <= _FITTING_SHARE * (last - first) + period
        return (is_out_of_place or is_amid_batches) and fits_the_pause
    is_live = suspects.seconds_to_arrive >= max(_LIVE_PACE * (last - first), _LIVE_SECONDS)
    return is_out_of_place or (is_live and not _fills_a_gap(sensor, first, known))


def _columns_of(readings: Sequence[Reading]) -> Columns:
    pairs: dict[str, list[tuple[float, float]]] = {}
    for reading in readings:
        if reading.time is None or not reading.count:
            continue
        if reading.samples is not None:
            samples = zip(*samples_of(reading, reading.time), strict=True)
            pairs.setdefault(reading.sensor or "", []).extend(samples)
            continue
        for sensor, value in (reading.values or {reading.sensor or "": reading.value}).items():
            pairs.setdefault(sensor, []).append((reading.time, as_number(value)))
    tables = {sensor: np.array(points) for sensor, points in pairs.items()}
    return {sensor: (table[:, 0], table[:, 1]) for sensor, table in tables.items()}


def _earlier_readings(sensor: str, known: Known) -> Trajectory:
    parts = [buffer.of(sensor) for buffer in known.buffers if sensor in buffer.counts]
    times, values = (np.concatenate([np.empty(0), *(part[i] for part in parts)]) for i in (0, 1))
    return Trajectory.ordered(times, values)


def _agrees(span: Span, columns: Columns) -> bool | None:
    """Whether they repeat a sealed batch's sample. None if they do not reach its time."""
    if span.sample is None or span.sample[0] not in columns:
        return None
    sensor, time, value = span.sample
    times, values = columns[sensor]
    if not times.min() - _SAME_TIME <= time <= times.max() + _SAME_TIME:
        return None
    return bool((values[abs(times - time) < _SAME_TIME] == value).any())


def _repeats(times: Floats, values: Floats, earlier: Trajectory) -> bool:
    if not earlier.times.size:
        return False
    places = earlier.times.searchsorted(times - _SAME_TIME).clip(max=earlier.times.size - 1)
    is_same_time = abs(earlier.times[places] - times) < _SAME_TIME
    is_same = np.isclose(earlier.values[places], values, rtol=0, atol=0, equal_nan=True)
    return bool(is_same_time.any() and is_same[is_same_time].mean() >= _MOSTLY)


def _crowd(times: Floats, earlier: Floats) -> int:
    """How many of the times fall where the sensor had no reading missing."""
    steps = np.diff(earlier)
    if not steps.size:
        return 0
    places = earlier.searchsorted(times, "right") - 1
    places = places[(places >= 0) & (places < steps.size)]
    return int(np.count_nonzero(steps[places] <= _NO_ROOM * np.median(steps)))


def _fills_a_gap(sensor: str, time: float, known: Known) -> bool:
    """Whether one batch, or one idle stretch, has readings from before and after this time."""
    sensor_times = (buffer.of(sensor)[0] for buffer in known.buffers if sensor in buffer.counts)
    return any(times.size and times.min() < time < times.max() for times in sensor_times)


def _lies_before_all(first: float, last: float, period: float, known: Known) -> bool:
    """Back-fill from before the unit was first heard would end where its running batch begins."""
    firsts = [float(times.min()) for buffer in known.buffers for _, times, _ in buffer.each()]
    earliest = min([*firsts, *(span.first for span in known.spans)], default=first)
    joins_on = (
        known.running is not None and abs(known.running[1] - last) <= FEWEST_READINGS * period
    )
    return first < earliest - TRAILING and not joins_on


def _is_far_before_own_batch(suspects: Suspects, last: float, known: Known) -> bool:
    if known.running is None:
        return False
    name, start = known.running
    return suspects.readings[0].batch == name and last < start - TRAILING


Item = Reading | TagChange
# In a file no batch is sealed before the end. Older ones than these count as if they were.
_NEWEST_BATCHES = 64


@dataclass(frozen=True)
class UnitRecords:
    """What a unit holds already, against which an old time is weighed. It only reads."""

    rule: BatchRule
    batches: BatchQueue
    past: UnitPast
    tags: TagHistory
    idle: IdleReadings

    def is_out_of_turn(self, item: Item, time: float, head: float) -> bool:
        """Whether an item that is behind the head is also behind its own source."""
        if self.rule.by == "reading" and head < FIRST_DATE:
            return False  # Each batch may count from zero.
        if isinstance(item, TagChange):
            own_last = self.tags.last_time(item.role)
            if time == own_last:  # Some gateways send it again and again, with its first time.
                return False
            return time < head - TRAILING or time < own_last - self.rule.disorder
        if item.ordinal or self._is_straggler(item, time):
            return False
        sensors = item.sensors
        return not sensors or any(time < self._last_time(s) - self.rule.disorder for s in sensors)

    def cuts_a_sealed_batch(self, change: TagChange) -> bool:
        """Whether it would end or begin a batch in the midst of one that is over."""
        if change.role != "batch":
            return False
        values, spans = meaning_of(change, self.rule, 0.0), self.past.recent.spans
        is_news = any(self.tags.denies("batch", change.time, x) for x in values)
        return is_news and any(span.first < change.time < span.last for span in spans)

    def period(self) -> float:
        periods = (buffer.recent_period() for buffer in self._buffers())
        return next(filter(None, periods), 0.0)

    def known(self, head: float) -> Known:
        running = self.batches.running
        older = islice(self.batches.newest_first(), _NEWEST_BATCHES, None)
        return Known(
            buffers=[buffer.view() for buffer in self._buffers()],
            spans=[*self.past.recent.spans, *(Span(b.start, b.latest) for b in older)],
            running=(running.name, running.start) if running else None,
            head=head,
        )

    def _is_straggler(self, reading: Reading, time: float) -> bool:
        """Whether it names a batch that has ended, and fits in with that batch's times."""
        if reading.batch is None or reading.event == "start":
            return False
        batch = self.batches.unsealed_named(reading.batch)
        if batch is not None:
            return batch is not self.batches.running
        last = self.past.last_time_of_id(reading.batch)
        if last is None:
            return False
        its_spans = [span for span in self.past.recent.spans if span.first <= last <= span.last]
        return not its_spans or time >= min(span.first for span in its_spans)

    def _last_time(self, sensor: str) -> float:
        running = self.batches.running
        if running and running.has_sensor(sensor):
            return running.last_time(sensor)
        times = (buffer.last_time(sensor) for buffer in self._buffers())
        return max([*times, self.past.last_time_of_sensor(sensor)])

    def _buffers(self) -> list[ReadingBuffer]:
        batches = islice(self.batches.newest_first(), _NEWEST_BATCHES)
        return [*batches, *self.idle]


# The watch.


_MOST_HELD = 5000  # Values. What is held is saved again at each checkpoint.
_MOST_STRAYS = 500  # Enough for a gateway that sends each of its tags once when it reconnects.
_STRAY_SECONDS = 86400.0  # A stray from longer before a step's readings is not from their clock.
MOST_NOTES = 5  # Notes on one batch. More would tell nothing new.
# The silence that ends a burst of old readings, in seconds or in the unit's periods.
_SILENCE, _SILENT_PERIODS = 3.0, 3
# The longest that a trickle of them is held, likewise.
_PATIENCE, _PATIENT_PERIODS = 10.0, FEWEST_READINGS + 1
_LONGEST_PERIOD = 600.0  # A sensor that is slower than this reports on change, and sets no pace.


class Admitted(NamedTuple):
    """An item with its time on the steady count, and the stamp that it came with."""

    item: Item
    stamp: KafkaTime
    was_held: bool
    is_placed: bool = False  # It was placed as a stray, and is given again for its value alone.


class ClockWatch:
    """Owns a unit's clock offset, the latest time that it has reached, and what is held."""

    def __init__(
        self,
        saved: ClockSnapshot,
        records: UnitRecords,
        on_step: Callable[[float], None],
        now: SteadyTime,
    ) -> None:
        self._records, self._disorder, self._on_step = records, records.rule.disorder, on_step
        self.offset, self.head, self.notes = saved.offset, saved.head, saved.notes
        self.due: Instant | None = None  # While anything is held.
        self._last_jump, self._last_stamp = saved.last_jump, saved.last_stamp
        self._held: list[Held] = []
        self._strays = list(saved.strays)
        self._held_values = 0
        self._held_times: dict[str, float] = {}  # The last, by sensor or tag.
        self._period = 0.0
        self._first_held = self._last_held = SteadyTime(0.0)
        for held in saved.held:
            self._hold(held.item, Instant(held.stamp, now))

    def snapshot(self) -> ClockSnapshot:
        times = self.offset, self.head, self._last_jump, self._last_stamp
        return ClockSnapshot(*times, tuple(self._held), tuple(self._strays), self.notes)

    @property
    def outline(self) -> tuple[object, ...]:
        """What must be saved when it changes. The head is left out, since the saved readings give
        it.
        """
        return self.offset, self._last_jump, self.notes, len(self._held), len(self._strays)

    @property
    def is_calm(self) -> bool:
        """Whether no reading or note is being held back."""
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
        return [
            *overflow,
            *(self._admitted(held) for held in few if isinstance(held.item, Reading)),
        ]

    def give_up_on_strays(self) -> list[Admitted]:
        """The clock has not stepped after all. Returns the tags that were waiting."""
        strays, self._strays = self._strays, []
        return [self._admitted(held) for held in strays if isinstance(held.item, TagChange)]

    def _goes_back_again(self, item: Item) -> bool:
        """Whether the time jumps back a second time, so that what is held must be decided first."""
        if item.time is None or _is_end(item):
            return False
        first = self._held[0].item.time or -math.inf
        return any(
            item.time < self._held_times.get(source, first) - JUMP for source in _sources(item)
        )

    def _is_suspect(self, item: Item, time: float) -> bool:
        if time >= self.head - self._disorder:
            return False
        if self._last_jump:
            before, after = self._last_jump
            if self.head <= after + self._disorder and time >= before - self._disorder:
                self.head, self._last_jump = before, None  # It was one wild time.
                return False
        return self._records.is_out_of_turn(item, time, self.head)

    def _advance(self, time: float) -> None:
        if time > self.head + JUMP > -math.inf:
            self._last_jump = self.head, time
        self.head = max(self.head, time)

    def _retire_offset(self, time: float) -> None:
        """Drop the offset once the plant's own times have passed the latest reading again."""
        if self.offset > JUMP and time > self.head:
            if time < self.head + JUMP and self._records.known(self.head).running:
                self._report(self.offset)  # No pause explains that: the clock was put right.
            self.offset = 0.0

    def _hold(self, item: Item, at: Instant) -> None:
        if not self._held:
            self._period = min(self._records.period(), _LONGEST_PERIOD)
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
        """Whether Kafka's stamps went on rising. If not, they copy the plant's clock and are no
        evidence.
        """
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
            cuts = any(map(self._records.cuts_a_sealed_batch, changes))
            suspects = Suspects(readings, cuts, self._seconds_to_arrive(), resumed, is_cut_short)
            known = self._records.known(self.head)
        if known and has_stepped_back(suspects, known):
            running = known.running
            strays = self._step_back(
                running is not None and readings[0].batch in (None, running[0])
            )
        else:
            strays = self.give_up_on_strays()
        released = [*strays, *map(self._admitted, self._take_held())]
        self.head = max([self.head, *_times_of(admitted.item for admitted in released)])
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
            stray
            for stray in self._strays
            if 0 <= first - (stray.item.time or 0.0) < _STRAY_SECONDS
        ]
        self._strays = [stray for stray in self._strays if stray not in strays]
        others = self.give_up_on_strays()
        first = min([first, *_times_of(stray.item for stray in strays)])
        seconds = self.head + (self._period or 1.0) - (first + self.offset)
        by_zone = round(seconds / ZONE_STEP) * ZONE_STEP
        if by_zone and abs(seconds - by_zone) <= 2 * self._period:
            seconds = by_zone
        elif not is_in_batch:
            seconds = math.ceil(seconds)  # Whole seconds can be taken off again without rounding.
        self.offset += seconds
        self._last_jump, self._last_stamp = None, self._held[-1].stamp
        self._report(-seconds)
        return [
            *others,
            *(self._admitted(stray, isinstance(stray.item, Reading)) for stray in strays),
        ]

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
        i for i, item in enumerate(items) if isinstance(item, Reading) and busiest in item.sensors
    )
    first = min(_times_of(items[: begun + 1]))
    return min(time for time in _times_of(items) if time > first - JUMP)


def _times_of(items: Iterable[Item]) -> list[float]:
    return [item.time for item in items if item.time is not None and not _is_end(item)]


def _is_end(item: Item) -> bool:
    """An end event may come from another clock than the readings, so its time is no evidence."""
    return isinstance(item, Reading) and item.event == "end" and not item.count
