"""A batch of which one end was not seen.

The panel would blame it for being short, and would lay it out wrongly. So it is held only to
tests that need no exact place in the recipe, and that only a gross departure fails.
"""

from collections.abc import Iterator, Set
from itertools import pairwise

import numpy as np

from monitor.batch import Batch, Doubt
from monitor.events import Verdict
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.timeline import Alignment, span
from monitor.method.auto.usual import Usual
from monitor.method.bands import GROSS
from monitor.method.departures import STRETCHES, Departure, Places, worst_stretch

# By the weight of a doubt, the standard deviations by which a batch must be short to confirm it.
_SHORT = {"possible": 3.0, "likely": 2.5}
_LEEWAY = 0.15  # How far a reading may be from where the usual pace would put it, in positions.
_OFFSETS = 400  # Places at which a running batch may have been joined. A steep ramp needs many.
_COMPARED = 50  # Readings of each sensor.
_FITS = 4.0  # The mean squared standard score under which readings fit a place.
_BETTER = 0.7  # A later place must also bring that down to this share of the start's.


def confirmed_doubts(batch: Batch, plant: PlantModel, usual: Usual) -> list[Doubt]:
    """Those that are certain, or that the batch bears out by being short at their end."""
    scores = usual.length_scores(plant.timeline.align(batch).durations)
    has_phases = scores.size > 1 and batch.phases
    at_end = {"start": scores[1], "end": scores[-1]} if has_phases else {}
    return [
        doubt
        for doubt in batch.doubts
        if doubt.weight == "certain" or at_end.get(doubt.side, scores[0]) < -_SHORT[doubt.weight]
    ]


def is_blamed_for_shortness(verdict: Verdict) -> bool:
    """A batch in doubt may be only a little short, and yet alarm for the time that it lacks."""
    first = verdict.causes[0] if verdict.causes else None
    return bool(first and first.chart == "duration" and first.direction == "down")


def departures(
    batch: Batch, doubts: list[Doubt], plant: PlantModel, usual: Usual
) -> list[Departure]:
    """The grossest first."""
    cut = {doubt.side for doubt in doubts}
    found, places = list(_odd_lengths(batch, cut, plant, usual)), _places(batch, cut, plant)
    for name, series in plant.series(batch).items():
        band, shift = plant.sensors[name].band, usual.level_shift(name)
        found += worst_stretch(name, band, series.times, series.values, places, shift)
    return sorted(found, key=lambda departure: -departure.z)


def likeliest_alignment(batch: Batch, doubts: list[Doubt], plant: PlantModel) -> Alignment:
    """For drawing. At an end that is cut, it is taken to have gone at the usual pace."""
    cut, timeline = {doubt.side for doubt in doubts}, plant.timeline
    alignment = timeline.align(batch, running="end" in cut)
    if "start" in cut:
        times, positions = alignment.times, alignment.positions
        phase_start = timeline.phases.get(batch.phases[0][1], 0.0) if batch.phases else 0.0
        positions[0] = max(
            positions[1] - (times[1] - times[0]) / (timeline.duration or 1), phase_start
        )
        positions[1:] = np.maximum(positions[1:], positions[0])
    return alignment


def tests_made(plant: PlantModel) -> int:
    return STRETCHES * len(plant.sensors) + len(plant.timeline.phases) + 1


def looks_joined_late(part: Batch, plant: PlantModel, usual: Usual) -> bool:
    """Whether a running batch's readings fit a later place in the recipe than its start."""
    phases = plant.timeline.phases
    if phases and part.phases and phases.get(part.phases[0][1], 0.0) > 0:
        return True
    if phases and len(part.phases) > 1:
        first_phase = usual.length_scores(plant.timeline.align(part).durations)[1]
        return bool(first_phase < -_SHORT["likely"])
    start, duration = span(part)[0], plant.timeline.duration or 1.0
    offsets, misfits = np.arange(_OFFSETS)[:, None] / _OFFSETS, np.zeros(_OFFSETS)
    series = plant.series(part)
    for name, own in series.items():
        known = np.flatnonzero(np.isfinite(own.values))[:: own.count // _COMPARED + 1]
        if known.size:
            band, at = plant.sensors[name].band, offsets + (own.times[known] - start) / duration
            steps, middle = np.linspace(0, 1, len(band.low)), np.add(band.low, band.high) / 2
            z = (own.values[known] - np.interp(at, steps, middle)) / np.interp(
                at, steps, band.sds()
            )
            misfits += np.mean(np.minimum(abs(z), GROSS) ** 2, axis=1) / len(series)
    return bool(misfits[1:].min() < min(_FITS, _BETTER * misfits[0]))


def _odd_lengths(
    batch: Batch, cut: Set[str], plant: PlantModel, usual: Usual
) -> Iterator[Departure]:
    """Any length may be too long already, but only a phase that was seen whole too short."""
    durations = plant.timeline.align(batch).durations
    seen = [name for _, name in batch.phases]
    whole = seen["start" in cut : len(seen) - ("end" in cut)]
    is_whole = [False, *(name in whole for name in plant.timeline.phases)]
    for index, z in enumerate(usual.length_scores(durations)):
        if z > GROSS or (z < -GROSS and is_whole[index]):
            yield Departure(abs(z), usual.length_cause(index, durations))


def _places(batch: Batch, cut: Set[str], plant: PlantModel) -> Places:
    """A reading lies within its phase or, with no phases, near where the usual pace puts it."""
    timeline, (start, end) = plant.timeline, span(batch)
    times, earliest, latest = Places.anywhere(start, end)
    if timeline.phases and batch.phases:
        starts, names = zip(*timeline.marks, strict=True)
        bounds = dict(zip(names, pairwise([*starts, 1.0]), strict=True))
        for time, name in batch.phases:
            earliest[times >= time], latest[times >= time] = bounds.get(name, (0.0, 1.0))
        # Phases may come out of their usual order, and a stretch must cover all that it has.
        return Places(
            times, np.minimum.accumulate(earliest[::-1])[::-1], np.maximum.accumulate(latest)
        )
    if len(cut) == 1 and timeline.duration:
        passed = times - start if "end" in cut else timeline.duration - (end - times)
        usually = passed / timeline.duration
        return Places(times, (usually - _LEEWAY).clip(0, 1), (usually + _LEEWAY).clip(0, 1))
    return Places(times, earliest, latest)
