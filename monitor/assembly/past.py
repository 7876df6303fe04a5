"""What a unit holds beside its open batches, and the signs that readings are missing."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from msgspec.structs import replace

from monitor.assembly.names import name_key
from monitor.assembly.readings import Columns, LastValues, ReadingBuffer, Readings, latest_of
from monitor.assembly.rules import TRAILING
from monitor.assembly.snapshot import BatchSnapshot, IdleSnapshot, Recent, SealedIds, Span
from monitor.assembly.tags import RUNS_KEPT
from monitor.core.batch import Doubt, Floats
from monitor.core.clocks import KafkaTime
from monitor.core.options import Limits
from monitor.core.reading import Reading, as_number

# Signs that a batch's readings have not all come, and may yet or may never.


_FEWEST_READINGS = 8  # A sensor with fewer has no pace to fall behind.
# A hole is an outage, rather than a few lost readings, from this many periods and seconds.
_HOLE_PERIODS, _HOLE_SECONDS = 10, 5.0
# A gateway forwards what it stored within this many seconds of coming back, if it ever does.
_FORWARDING_SECONDS = 300.0
# Silence at either end of a batch is odd from this many periods and seconds,
_SILENT_PERIODS, _SILENT_SECONDS = 3, 2.0
# and from this multiple of the last batch's: some plants set the id long before the work starts.
_SILENT_MULTIPLE = 2


def silences_of(batch: BatchSnapshot) -> tuple[float, float]:
    """The seconds without readings after the tags began the batch, and before they ended it."""
    circumstances, times = batch.circumstances, _busiest_times(batch.readings)
    if circumstances.since is None or times.size < _FEWEST_READINGS:
        return 0.0, 0.0
    tail = circumstances.until - float(times[-1]) if circumstances.until < math.inf else 0.0
    return float(times[0]) - circumstances.since, tail


def doubts_from_silence(batch: BatchSnapshot, recent: Recent) -> list[Doubt]:
    if batch.circumstances.since is None:
        return []
    (head, tail), period = silences_of(batch), _period_of(batch.readings)
    doubts = []
    if _is_odd(head, period, recent.silences[0]):
        doubts.append(Doubt("start", "likely", f"its readings begin {head:.0f} s after its start"))
    if _is_odd(tail, period, recent.silences[1]):
        doubts.append(Doubt("end", "likely", f"its readings stop {tail:.0f} s before its end"))
    return doubts


def looks_incomplete(batch: BatchSnapshot, recent: Recent) -> bool:
    """Whether a batch that has ended is worth waiting for."""
    circumstances = batch.circumstances
    if batch.failure or circumstances.since is None or circumstances.until == math.inf:
        return circumstances.is_late
    last_phase = circumstances.phase_changes[-1][1] if circumstances.phase_changes else None
    if not batch.readings.total or recent.last_phase not in (None, last_phase):
        return True
    if any(doubt.side == "end" for doubt in doubts_from_silence(batch, recent)):
        return True
    for _, times, _ in batch.readings.each():
        if (
            times.size >= _FEWEST_READINGS
            and (tail := circumstances.until - times.max()) <= TRAILING
        ):
            longest_step = float(np.diff(np.sort(times)).max())
            if _is_odd(tail, longest_step, recent.silences[1]):
                return True
    return _end_of_last_hole(batch.readings) > -math.inf


def awaits_back_fill(batch: BatchSnapshot) -> bool:
    """Whether a running batch has a hole so recent that its readings may be on their way."""
    return _end_of_last_hole(batch.readings) > batch.latest - _FORWARDING_SECONDS


def _period_of(readings: Readings) -> float:
    """The usual step of the busiest sensor, or 0 if it has none."""
    steps = np.diff(_busiest_times(readings))
    return float(np.median(steps)) if steps.size else 0.0


def _is_odd(silence: float, period: float, usual: float) -> bool:
    return silence > max(_SILENT_PERIODS * period, _SILENT_SECONDS, _SILENT_MULTIPLE * usual)


def _end_of_last_hole(readings: Readings) -> float:
    times = _busiest_as_sent(readings)
    # Readings that came in small steps have no hole, which spares most batches the sorting.
    if times.size < _FEWEST_READINGS or abs(times[1:] - times[:-1]).max() <= _HOLE_SECONDS:
        return -math.inf
    times = np.unique(times)
    steps = np.diff(times)
    is_hole = steps > max(_HOLE_PERIODS * float(np.median(steps)), _HOLE_SECONDS)
    return float(times[1:][is_hole].max(initial=-math.inf))


def _busiest_times(readings: Readings) -> Floats:
    return np.unique(_busiest_as_sent(readings))


def _busiest_as_sent(readings: Readings) -> Floats:
    busiest = max(readings.sensors, key=readings.counts.__getitem__, default=None)
    return np.empty(0) if busiest is None else readings.of(busiest)[0]


# The memory of sealed batches.


_VALUES_KEPT = 4  # Of each sensor, so that a batch that comes a little late finds its own.
_PROMPT_SECONDS = 15.0  # From a batch's last reading to the tag that ends it.
_LIVELY_READINGS = 8  # The sensor that varies most in so many last readings gives the sample.


class UnitPast:
    """Owns a unit's `SealedIds` and `Recent`. They are replaced, so snapshots can share them."""

    def __init__(self, limits: Limits, ids: SealedIds, recent: Recent) -> None:
        self._limits, self.ids, self.recent = limits, ids, recent

    def last_time_of_id(self, name: str) -> float | None:
        return self.ids.last_times.get(name_key(name))

    def last_time_of_sensor(self, sensor: str) -> float:
        last_values = self.recent.values.get(sensor)
        return last_values[-1][0] if last_values else -math.inf

    def spans_between(self, since: float, until: float) -> list[Span]:
        """Of the batches that began then."""
        return [span for span in self.recent.spans if since <= span.first < until]

    def values_before(self, time: float) -> LastValues:
        earlier = {s: [v for v in kept if v[0] < time] for s, kept in self.recent.values.items()}
        return {sensor: max(kept) for sensor, kept in earlier.items() if kept}

    def remember_values(self, latest: LastValues) -> None:
        values = dict(self.recent.values)
        for sensor, last in latest.items():
            kept = values.pop(sensor, ())  # So that sensors that are gone come first.
            values[sensor] = kept if last in kept else (*kept, last)[-_VALUES_KEPT:]
        for sensor in list(values)[: -self._limits.sensors_per_batch]:
            del values[sensor]
        self.recent = replace(self.recent, values=values)

    def remember_reading(self, reading: Reading) -> None:
        named = reading.values or ({reading.sensor: reading.value} if reading.sensor else {})
        self.remember_values({s: (reading.time or 0.0, as_number(x)) for s, x in named.items()})

    def remember_batch(self, batch: BatchSnapshot, timed_out: bool) -> None:
        most, circumstances = self._limits.remembered_batches, batch.circumstances
        last_times, key = dict(self.ids.last_times), name_key(batch.name)
        last_times.pop(key, None)  # So that it moves to the newest end.
        last_times[key] = batch.latest
        if len(last_times) > most:
            del last_times[next(iter(last_times))]
        self.ids = SealedIds(last_times, (batch.name, batch.start, batch.latest))

        last_values = batch.readings.last_values(math.inf)
        known = latest_of(circumstances.carried, last_values)
        if any(
            doubt.side == "end" and doubt.weight != "possible" for doubt in circumstances.doubts
        ):
            # What changed during the batch may have changed again in the part that was not seen.
            known |= {sensor: (time, math.nan) for sensor, (time, _) in last_values.items()}
        self.remember_values(known)
        spans = (*self.recent.spans, *_span_of(batch, last_values))[-max(most, RUNS_KEPT) :]
        is_prompt = (
            circumstances.has_end_event or circumstances.until - batch.latest < _PROMPT_SECONDS
        )
        self.recent = replace(
            self.recent, spans=spans, timed_out=timed_out, ended_promptly=is_prompt
        )
        if last_values and circumstances.until < math.inf:
            last_phase = circumstances.phase_changes[-1][1] if circumstances.phase_changes else None
            self.recent = replace(self.recent, silences=silences_of(batch), last_phase=last_phase)

    def note_gap(self, reason: str) -> None:
        """Input was lost, and with it perhaps a sensor's latest value."""
        self.recent = replace(self.recent, gap=reason, values={})

    def take_gap(self) -> str | None:
        gap = self.recent.gap
        if gap:
            self.recent = replace(self.recent, gap=None)
        return gap


def _span_of(batch: BatchSnapshot, last_values: LastValues) -> list[Span]:
    if batch.start == math.inf:
        since = batch.circumstances.since
        return [] if since is None else [Span(since, since)]
    if not last_values:
        return [Span(batch.start, max(batch.start, batch.latest))]
    newest = {name: batch.readings.newest_values(name, _LIVELY_READINGS) for name in last_values}
    variety = {
        name: len(set(values)) * math.isfinite(values[-1]) for name, values in newest.items()
    }
    liveliest = max(variety, key=variety.__getitem__)
    last = max(time for time, _ in last_values.values())
    return [Span(batch.start, last, (liveliest, *last_values[liveliest]))]


# Readings from between batches. They are kept for a while, since a late id may claim them.


_KEPT_SECONDS = 1.5 * TRAILING  # At least, by the stamps. Nothing is kept over twice as long.
# Where stamps stand still, as in a file, a buffer of this many readings goes by their own times.
_MANY_READINGS = 20_000


class _Generation(ReadingBuffer):
    """The idle readings that came in one spell."""

    __slots__ = ("first_time", "opened", "serial")

    def __init__(self, serial: int, opened: KafkaTime, first_time: float) -> None:
        super().__init__()
        self.serial, self.opened, self.first_time = serial, opened, first_time


class IdleReadings:
    """Owns two generations of them. When the newer is old enough, the older is let go."""

    def __init__(self, saved: Iterable[IdleSnapshot] = ()) -> None:
        self._generations: list[_Generation] = []
        for saved_generation in saved:
            first = min(
                (float(t.min()) for _, t, _ in saved_generation.readings.each()), default=math.inf
            )
            self._generations.append(
                _Generation(saved_generation.serial, saved_generation.opened, first)
            )
            self._generations[-1].load(saved_generation.readings, saved_generation.latest)

    def snapshot(self) -> tuple[IdleSnapshot, ...]:
        return tuple(
            IdleSnapshot(g.serial, g.opened, g.latest, g.view()) for g in self._generations
        )

    def __iter__(self) -> Iterator[ReadingBuffer]:
        return iter(self._generations)

    @property
    def newest(self) -> ReadingBuffer:
        return self._generations[-1]

    def needs_new_generation(self, time: float, stamp: KafkaTime) -> bool:
        if not self._generations:
            return True
        newest = self._generations[-1]
        is_long = newest.count > _MANY_READINGS and time > newest.first_time + _KEPT_SECONDS
        return is_long or stamp > newest.opened + _KEPT_SECONDS

    def start_generation(self, serial: int, time: float, stamp: KafkaTime) -> list[Readings]:
        """Returns the readings that are let go."""
        expired, self._generations = self._generations[:-1], self._generations[-1:]
        self._generations.append(_Generation(serial, stamp, time))
        return [generation.view() for generation in expired]

    def expire_all(self) -> list[Readings]:
        expired, self._generations = self._generations, []
        return [generation.view() for generation in expired]

    def take(self, first: float, stop: float) -> list[Columns]:
        return [
            taken for generation in self._generations if (taken := generation.take(first, stop))
        ]
