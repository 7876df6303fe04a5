"""What may have gone wrong in the sending of a batch: a jump in its times, or an end not seen.

The charts would blame the batch for either, so these are seen to first.
"""

import math
from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.core.batch import Batch, Doubt, Floats, SensorFacts, Trajectory
from monitor.core.clocks import ZONE_STEP
from monitor.core.events import Cause, Trace
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Timeline, between
from monitor.method.auto.explain import changed
from monitor.method.auto.features import Layout
from monitor.method.auto.figures import traces_of
from monitor.method.auto.process import ProcessModel
from monitor.method.auto.scoring import Scorer
from monitor.method.bands import BAND_SDS, GROSS, STRETCHES, Departure, Places, worst_stretch

_LEAST_GAP = 10  # Periods. A shorter gap is a few lost readings.
_STARTS_TRIED = 400  # Places where a running batch may have been joined. A steep ramp needs many.
_READINGS_COMPARED = 50


class Gap(NamedTuple):
    """The longest stretch of a batch in which no sensor has a reading."""

    after: float  # The time of the last reading before it.
    seconds: float  # Beyond one period.

    def removed_from(self, batch: Batch) -> Batch:
        sensors = {
            name: Trajectory.ordered(
                trajectory.times - self.seconds * (trajectory.times > self.after), trajectory.values
            )
            for name, trajectory in batch.sensors.items()
        }
        phases = tuple((t - self.seconds * (t > self.after), name) for t, name in batch.phases)
        return replace(batch, sensors=sensors, phases=phases)


def longest_gap(batch: Batch, period: float) -> Gap | None:
    """One that is within a period of a change of time zone is taken to be exactly that."""
    busiest = max(
        (trajectory.times for trajectory in batch.sensors.values()), key=len, default=np.empty(0)
    )
    edges = np.concatenate((batch.span[:1], busiest, batch.span[1:]))
    if batch.ordinal or np.diff(edges).max() < _LEAST_GAP * period:
        return None
    times = np.unique(np.concatenate([trajectory.times for trajectory in batch.sensors.values()]))
    steps = np.diff(times)
    if steps.max(initial=0.0) < _LEAST_GAP * period:
        return None
    seconds = float(steps.max()) - period
    by_zone = round(seconds / ZONE_STEP) * ZONE_STEP
    is_by_zone = by_zone and abs(seconds - by_zone) <= period and _is_zone_telling(period)
    return Gap(float(times[steps.argmax()]), by_zone if is_by_zone else seconds)


def _is_zone_telling(period: float) -> bool:
    """Whether a real pause would seldom come within a period of a multiple of 15 minutes."""
    return 2 * period / ZONE_STEP <= tuning.COINCIDENCE


def is_clock_step(gap: Gap, batch: Batch, period: float) -> bool:
    """Whether there is evidence that no time passed.

    Kafka's timestamps decide if they can. Those of a replay are too close together to tell.
    """
    if gap.seconds > tuning.LONGEST_PAUSE:
        return True
    rest = batch.duration - gap.seconds
    tolerance = min(rest, gap.seconds) / 4
    if batch.sending_time is not None and batch.sending_time > rest - tolerance:
        return batch.sending_time < rest + tolerance
    return gap.seconds % ZONE_STEP == 0 and _is_zone_telling(period)


def without_strays(batch: Batch, timeline: Timeline) -> Batch:
    """Drop lone readings at either end, over twice the usual duration from any other."""
    if batch.duration <= 3 * timeline.duration or not timeline.duration:
        return batch
    times = np.unique(np.concatenate([trajectory.times for trajectory in batch.sensors.values()]))
    has_neighbour = np.flatnonzero(np.diff(times) <= 2 * timeline.duration)
    if not has_neighbour.size:
        return batch
    first, last = times[has_neighbour[0]], times[has_neighbour[-1] + 1]
    return batch if (first, last) == batch.span else between(batch, first, last)


@dataclass(frozen=True)
class Triage:
    """For batches on the reference's clock. `shift` is the unit's baseline."""

    layout: Layout
    scorer: Scorer
    shift: Floats

    @property
    def _process(self) -> ProcessModel:
        return self.layout.process

    def jump_in(self, batch: Batch) -> Gap | None:
        """A gap that makes a finished batch too long. An outage leaves it of the usual length."""
        if self._length_z([batch.duration])[0] <= tuning.ODD_LENGTH_Z:
            return None
        gap = longest_gap(batch, self._process.period)
        is_jump = (
            gap and abs(self._length_z([batch.duration - gap.seconds])[0]) < tuning.ODD_LENGTH_Z
        )
        return gap if is_jump else None

    def confirmed_doubts(self, batch: Batch) -> list[Doubt]:
        """The doubts that are certain, or that are borne out because the batch is short at that
        end.
        """
        if not batch.doubts:
            return []
        z = self._length_z(self._process.timeline.durations(batch))
        at_end = {"start": z[1], "end": z[-1]} if z.size > 1 and batch.phases else {}
        return [
            doubt
            for doubt in batch.doubts
            if doubt.weight == "certain"
            or at_end.get(doubt.side, z[0]) < -tuning.SHORT_Z[doubt.weight]
        ]

    def departures(
        self, batch: Batch, doubts: list[Doubt], good_batches: int
    ) -> list[tuple[float, Cause]]:
        """What is grossly abnormal in a partial batch, each with a Bonferroni bound on its p-value.

        There are no good partial batches to rank it among, and no exact place for its readings.
        """
        process, cut = self._process, {doubt.side for doubt in doubts}
        found, places = list(self._odd_lengths(batch, cut)), self._places(batch, cut)
        for name, series in process.lay_out(batch)[0].items():
            band, shift = process.sensors[name].band, self.shift[self.layout.column(name, "level")]
            tolerance = batch.facts.get(name, SensorFacts()).tolerance or 0.0
            where = series.times, series.values, places, float(shift)
            for found_here in worst_stretch(name, band, *where, batch.unit_of(name)):
                beyond = abs(
                    (found_here.cause.observed or 0.0) - (found_here.cause.expected or 0.0)
                )
                found += [found_here] * (
                    beyond + BAND_SDS * process.sensors[name].usual_spread > tolerance
                )
        tests = STRETCHES * len(process.sensors) + len(process.timeline.phases) + 1
        found.sort(key=lambda departure: -departure.z)
        return [(departure.chance(tests, good_batches - 1), departure.cause) for departure in found]

    def draw_part(self, batch: Batch, doubts: list[Doubt]) -> dict[str, Trace]:
        """At an end that was not seen, it is taken to have gone at the usual pace."""
        cut, timeline = {doubt.side for doubt in doubts}, self._process.timeline
        alignment = timeline.align(*batch.span, batch.phases, running="end" in cut)
        if "start" in cut:
            times, positions = alignment.times, alignment.positions
            phase_start = timeline.phases.get(batch.phases[0][1], 0.0) if batch.phases else 0.0
            at_usual_pace = positions[1] - (times[1] - times[0]) / (timeline.duration or 1)
            positions[0] = max(at_usual_pace, phase_start)
            positions[1:] = np.maximum(positions[1:], positions[0])
        return traces_of(self.layout, batch, self._process.lay_out(batch)[0], alignment, self.shift)

    def is_joined_late(self, part: Batch) -> bool:
        """Whether a running batch's start is in doubt, and it fits a later place in the recipe."""
        process, weights = self._process, {d.weight for d in part.doubts if d.side == "start"}
        timeline, phases = process.timeline, part.phases if process.timeline.phases else ()
        if not weights:
            return False
        if "certain" in weights or (phases and timeline.phases.get(phases[0][1], 0.0) > 0):
            return True
        if len(phases) > 1:
            return bool(self._length_z(timeline.durations(part))[1] < -tuning.SHORT_Z["likely"])
        starts, misfits = np.arange(_STARTS_TRIED)[:, None] / _STARTS_TRIED, np.zeros(_STARTS_TRIED)
        for name, series in process.lay_out(part)[0].items():
            known = np.flatnonzero(np.isfinite(series.values))[
                :: series.count // _READINGS_COMPARED + 1
            ]
            if known.size:
                band = process.sensors[name].band
                at = starts + (series.times[known] - part.span[0]) / (timeline.duration or 1.0)
                steps, middle = np.linspace(0, 1, len(band.low)), np.add(band.low, band.high) / 2
                z = (series.values[known] - np.interp(at, steps, middle)) / np.interp(
                    at, steps, band.sds()
                )
                misfits += np.mean(np.minimum(abs(z), GROSS) ** 2, axis=1) / len(process.sensors)
        return bool(misfits[1:].min() < min(tuning.LATE_FIT, tuning.LATE_GAIN * misfits[0]))

    def _length_z(self, durations: list[float]) -> Floats:
        """Of the batch, and then of each phase. One reading or a few percent is never odd."""
        first, period = self.layout.column(None, "duration"), self._process.period
        columns = slice(first, first + len(durations))
        expected = self.scorer.arrays.mean[columns] + self.shift[columns]
        sd = np.maximum(self.scorer.arrays.sd[columns], np.maximum(0.02, period / np.exp(expected)))
        return np.asarray((np.log(np.add(durations, period)) - expected) / sd)

    def _odd_lengths(self, batch: Batch, cut: Set[str]) -> Iterator[Departure]:
        """A length may be too long whatever was missed. It is too short only if seen whole."""
        timeline, first = self._process.timeline, self.layout.column(None, "duration")
        durations, names = timeline.durations(batch), [name for _, name in batch.phases]
        whole = names["start" in cut : len(names) - ("end" in cut)]
        is_whole = [False, *(name in whole for name in timeline.phases)]
        expected = self.scorer.arrays.mean + self.shift
        for i, z in enumerate(self._length_z(durations)):
            if z > GROSS or (z < -GROSS and is_whole[i]):
                observed = np.full(expected.size, math.log(durations[i] + self._process.period))
                yield Departure(abs(z), changed(self.layout, first + i, expected, observed))

    def _places(self, batch: Batch, cut: Set[str]) -> Places:
        """A reading lies within its phase or, with no phases, near where the usual pace puts it."""
        timeline, (start, end) = self._process.timeline, batch.span
        times, earliest, latest = Places.anywhere(start, end)
        if timeline.phases and batch.phases:
            starts, names = zip(*timeline.marks, strict=True)
            bounds = dict(zip(names, pairwise([*starts, 1.0]), strict=True))
            for time, name in batch.phases:
                earliest[times >= time], latest[times >= time] = bounds.get(name, (0.0, 1.0))
            # Phases may come out of their usual order, and a stretch must cover all that it has.
            earliest = np.minimum.accumulate(earliest[::-1])[::-1]
            latest = np.maximum.accumulate(latest)
        elif len(cut) == 1 and timeline.duration:
            passed = times - start if "end" in cut else timeline.duration - (end - times)
            usual = passed / timeline.duration
            earliest = (usual - tuning.LEEWAY).clip(0, 1)
            latest = (usual + tuning.LEEWAY).clip(0, 1)
        return Places(times, earliest, latest)
