"""Signs that a batch's readings have not all come, and may yet or may never."""

import math

import numpy as np

from monitor.assembly.readings import Readings
from monitor.assembly.rules import TRAILING
from monitor.assembly.snapshot import BatchSnapshot, Recent
from monitor.batch import Doubt, Floats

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
    about, times = batch.circumstances, _busiest_times(batch.readings)
    if about.since is None or times.size < _FEWEST_READINGS:
        return 0.0, 0.0
    tail = about.until - float(times[-1]) if about.until < math.inf else 0.0
    return float(times[0]) - about.since, tail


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
    about = batch.circumstances
    if batch.failure or about.since is None or about.until == math.inf:
        return about.is_late
    last_phase = about.phase_changes[-1][1] if about.phase_changes else None
    if not batch.readings.total or recent.last_phase not in (None, last_phase):
        return True
    if any(doubt.side == "end" for doubt in doubts_from_silence(batch, recent)):
        return True
    for _, times, _ in batch.readings.each():
        if times.size >= _FEWEST_READINGS and (tail := about.until - times.max()) <= TRAILING:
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
