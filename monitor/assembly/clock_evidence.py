"""Tells a clock that has stepped back from the other causes of old times.

Back-fill fills a gap in what the unit has sent, and a replay repeats what it has sent. Readings
from a clock that has stepped do neither: they contradict it, or lie before all of it.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from monitor.assembly.buffer import samples_of
from monitor.assembly.readings import Columns, Readings
from monitor.assembly.rules import TRAILING
from monitor.assembly.snapshot import Span
from monitor.batch import Floats, Trajectory
from monitor.reading import Reading, as_number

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
            own = zip(*samples_of(reading, reading.time), strict=True)
            pairs.setdefault(reading.sensor or "", []).extend(own)
            continue
        for sensor, value in (reading.values or {reading.sensor or "": reading.value}).items():
            pairs.setdefault(sensor, []).append((reading.time, as_number(value)))
    tables = {sensor: np.array(own) for sensor, own in pairs.items()}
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
    own = (buffer.of(sensor)[0] for buffer in known.buffers if sensor in buffer.counts)
    return any(times.size and times.min() < time < times.max() for times in own)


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
