"""The timeline and the sensors together: a batch in, an aligned observation out."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # It loads `ndimage` only when that is used, which is in a fit.
from pydantic import Field

from monitor.core.batch import Batch, Floats, Trajectory
from monitor.core.errors import InputError
from monitor.core.parallel import side_by_side
from monitor.method import kernel, wording
from monitor.method.arma import why_unfitted
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment, Guide, Timeline, fit_pace
from monitor.method.auto.sensors import (
    LearnedSensor,
    Profile,
    SensorModel,
    Track,
    learn_sensor,
    track_of,
)
from monitor.method.auto.warp import Warp, learn_warp, warp_each
from monitor.method.fit_result import FitOptions
from monitor.method.rates import GAP
from monitor.method.reference import Stored
from monitor.method.sampling import (
    FEW_READINGS,
    NO_READINGS,
    Sampling,
    Series,
    is_compressed,
    learn_samplings,
    mean_period,
)

_PARTS = 20  # Of the recipe, each of which may be logged on change.


@dataclass(slots=True)
class Measurement:
    """One sensor in one batch."""

    series: Series
    track: Track
    scanned: Track  # Of the values that were not interpolated, for how it moves.
    unchecked: str | None  # Why its dynamics were not fitted.
    coefficients: Floats | None = None
    variance: float = np.nan  # Of the fitted model's errors.


class Observation(NamedTuple):
    """A batch on the reference's clock. `share` is under 1 for one that is running."""

    batch: Batch
    alignment: Alignment
    sensors: dict[str, Measurement]
    share: float


class ProcessModel(Stored):
    """How a good batch goes. It is `ordinal` if the history had no clock."""

    ordinal: bool
    timeline: Timeline
    sensors: dict[str, SensorModel] = Field(min_length=1)
    warp: Warp | None = None

    @cached_property
    def period(self) -> float:
        return float(np.median([sensor.sampling.period for sensor in self.sensors.values()]))

    @cached_property
    def samplings(self) -> dict[str, Sampling]:
        return {name: sensor.sampling for name, sensor in self.sensors.items()}

    @property
    def time_unit(self) -> str:
        return "readings" if self.ordinal else "s"

    def say(self, time: float) -> str:
        return wording.span(time, self.time_unit)

    def why_unusable(self, batch: Batch) -> str | None:
        """Why nothing can be said of this batch, if that is so."""
        known = [batch.sensors[name].values for name in self.sensors if name in batch.sensors]
        if not known:
            return f"it has none of the reference's sensors, such as {next(iter(self.sensors))!r}"
        most = 0
        for values in known:
            if (most := max(most, int(np.count_nonzero(values == values)))) >= self._fewest:
                return None
        return f"too short: at most {most} usable readings of any sensor"

    def on_clock(self, batch: Batch, *, running: bool = False) -> Batch:
        """The batch in the reference's unit of time, where only one of them has a clock.

        The two are assumed to have the same rate. If `running`, no time depends on later ones.
        """
        if batch.ordinal == self.ordinal:
            return batch
        start, sensors = batch.span[0], {}
        if running and self.ordinal:
            for name, trajectory in batch.sensors.items():
                sensors[name] = Trajectory(
                    self.period * np.arange(trajectory.times.size, dtype=float), trajectory.values
                )
            known = (batch.sensors[name].times for name in self.sensors if name in batch.sensors)
            times = next(known, NO_READINGS.times)
            phases = [
                (int(times.searchsorted(at)) * self.period, name) for at, name in batch.phases
            ]
        else:
            periods = [mean_period(t.times) for t in batch.sensors.values() if t.times.size > 1]
            scale = self.period / float(np.median(periods or [1.0]))
            for name, trajectory in batch.sensors.items():
                is_by_row = batch.ordinal and name in self.sensors
                step = self.samplings[name].period if is_by_row else scale
                sensors[name] = Trajectory((trajectory.times - start) * step, trajectory.values)
            phases = [((time - start) * scale, name) for time, name in batch.phases]
        return replace(batch, sensors=sensors, phases=tuple(phases), ordinal=self.ordinal)

    def faster_sensors(self, batch: Batch) -> list[str]:
        present = (name for name in self.sensors if name in batch.sensors)
        return [n for n in present if self.samplings[n].is_faster(batch.sensors[n].times)]

    def downsampled(self, batch: Batch, names: Collection[str], averaged: bool) -> Batch:
        """With these sensors at the reference's rate, as the history's export would have it."""
        thinned = {
            name: self.samplings[name].downsampled(batch.sensors[name], batch.span[0], averaged)
            for name in names
            if name in batch.sensors
        }
        batch = replace(batch, sensors={**batch.sensors, **thinned})
        if not self.timeline.starts_on_readings:
            return batch
        by_rate = (batch.sensors.get(name, NO_READINGS).times for name in self.sensors)
        times = np.append(max(by_rate, key=len), np.inf)
        starts = [(float(times[times.searchsorted(time)]), name) for time, name in batch.phases]
        return replace(batch, phases=tuple(phase for phase in starts if phase[0] < np.inf))

    def lay_out(
        self, batch: Batch, *, running: bool = False
    ) -> tuple[dict[str, Series], Alignment]:
        """Each sensor's series, and the batch's alignment by its phases alone."""
        return _lay_out(batch, self.samplings, self.timeline, running)

    def observe(self, batch: Batch) -> Observation:
        """Align and measure a finished batch."""
        series, alignment = self.lay_out(batch)
        if self.warp:
            alignment = self.warp.align(series, alignment)
        return self.measure(batch, series, alignment)

    def at_own_pace(self, series: Mapping[str, Series], steady: Alignment) -> Alignment:
        """For a running batch with no warp."""
        timeline = self.timeline
        sd = timeline.log_duration_sd.get(timeline.phase_at(steady.positions.item(-2)) or "")
        guides = (
            Guide(series[name].times, series[name].values, model.profile.course, model.usual_spread)
            for name, model in self.sensors.items()
            if len(model.course) > 1
        )
        return fit_pace(steady, guides, timeline.duration, sd) if sd else steady

    def measure(
        self,
        batch: Batch,
        series: Mapping[str, Series],
        alignment: Alignment,
        share: float = 1.0,
        held_out: Mapping[str, Profile] | None = None,
    ) -> Observation:
        """With `held_out`, a batch of the history is measured as a new one would be."""
        sensors = {
            name: _measure(model, series[name], alignment, held_out.get(name) if held_out else None)
            for name, model in self.sensors.items()
        }
        return Observation(batch, alignment, sensors, share)

    @cached_property
    def _fewest(self) -> float:
        return min(FEW_READINGS, max(sensor.readings for sensor in self.sensors.values()) / 2)


def _lay_out(
    batch: Batch, samplings: Mapping[str, Sampling], timeline: Timeline, running: bool = False
) -> tuple[dict[str, Series], Alignment]:
    steady, series = timeline.align(*batch.span, batch.phases, running=running), {}
    for name, sampling in samplings.items():
        on_change = (
            steady.times[0] + steady.elapsed(sampling.on_change) if sampling.on_change else None
        )
        series[name] = sampling.series(batch, name, on_change)
    return series, steady


def _measure(
    model: SensorModel, series: Series, alignment: Alignment, held_out: Profile | None
) -> Measurement:
    positions = alignment.place(series.times)
    fine = track = track_of(series.times, series.values, positions, model.profile)
    if model.order and (held_out or series.bridged):
        sent = series.as_sent
        fine = track_of(
            sent.times, sent.values, alignment.place(sent.times), held_out or model.profile
        )
    measured = Measurement(series, track, fine, series.why_coarse)
    if not model.order or measured.unchecked:
        return measured
    if model.resolution and series.longest_repeat == series.count:
        measured.unchecked = "it did not move"  # A fit would be of the course, not the sensor.
        return measured
    x = fine.standardised * model.median_spread if model.is_weighted else fine.deviations
    outcome, estimates, variance, _, _ = kernel.fit(x, *model.order, int(model.intercept))
    if outcome == kernel.FITTED:
        measured.coefficients, measured.variance = estimates, variance
    else:
        measured.unchecked = why_unfitted(outcome, series.values, model.order, model.intercept)
    return measured


class LearnedProcess(NamedTuple):
    """Dictionaries with numbers for keys go by the good batches' places in the history."""

    model: ProcessModel
    sensors: dict[str, LearnedSensor]
    warps: dict[int, Warp]  # Each learned without that batch.
    laid_out: dict[int, tuple[Mapping[str, Series], Alignment]]

    def held_out(self, number: int) -> dict[str, Profile]:
        return {n: s.held_out[number] for n, s in self.sensors.items() if number in s.held_out}

    def observe(self, number: int, batch: Batch) -> Observation:
        """It is not kept, since it takes several times the batch's own memory."""
        if number not in self.laid_out:
            return self.model.observe(batch)
        return self.model.measure(batch, *self.laid_out[number], held_out=self.held_out(number))


def learn_process(
    numbered: Mapping[int, Batch],
    options: FitOptions,
    progress: Callable[[float], None],
    relative: ProcessModel | None = None,
) -> LearnedProcess:
    """`progress` takes the share that is done. A `relative` lends its ARMA orders, and
    its finding on whether a warp is needed.
    """
    batches = list(numbered.values())
    watched = sorted(name for name, n in count_sensors(batches).items() if n >= len(batches) / 2)
    if not watched:
        raise InputError("no sensor is in half of the batches: fit each kind of batch by itself")
    timeline = Timeline.learn(batches)
    samplings = {
        name: _with_logging(sampling, name, batches, timeline)
        for name, sampling in learn_samplings(watched, batches).items()
    }
    laid_out: Sequence[tuple[Mapping[str, Series], Alignment]]
    laid_out = [_lay_out(batch, samplings, timeline) for batch in batches]
    may_warp = bool(relative.warp) if relative else len(batches) >= tuning.WARP_FEWEST_BATCHES
    warp, warps = (may_warp and learn_warp(laid_out)) or (None, [])
    if warp:
        laid_out = warp_each(laid_out, warps)

    def learn(name: str) -> LearnedSensor:
        placed = {
            number: (series[name], alignment)
            for number, (series, alignment) in zip(numbered, laid_out, strict=True)
            if series[name].count and not series[name].is_partly_unknown
        }
        starts = [start for start, _ in timeline.marks[1:]]
        lent = relative.sensors[name].order if relative and name in relative.sensors else None
        chosen = replace(options, order=options.order or lent)
        return learn_sensor(samplings[name], placed, starts, warp, chosen)

    sensors, learned = {}, side_by_side(learn, samplings, typical_readings(batches))
    for name, sensor in zip(samplings, learned, strict=True):
        sensors[name] = sensor
        progress(len(sensors) / len(samplings))
    model = ProcessModel(
        ordinal=batches[0].ordinal,
        timeline=timeline,
        sensors={name: sensor.model for name, sensor in sensors.items()},
        warp=warp,
    )
    by_number = dict(zip(numbered, laid_out, strict=True))
    return LearnedProcess(model, sensors, dict(zip(numbered, warps, strict=False)), by_number)


def _with_logging(
    sampling: Sampling, name: str, batches: Sequence[Batch], timeline: Timeline
) -> Sampling:
    """Add what a historian has done to a scanned sensor: compression, or logging on change."""
    if sampling.fill == "hold":
        return sampling
    present = [b for b in batches if b.sensors.get(name, NO_READINGS).times.size > 1]
    middles, in_gap = (np.arange(_PARTS) + 0.5) / _PARTS, []
    for batch in present:
        times, steady = batch.sensors[name].times, timeline.align(*batch.span, batch.phases)
        steps = np.concatenate(([0.0], np.diff(times), [0.0]))
        at = steady.times[0] + steady.elapsed(middles)
        in_gap.append(steps[times.searchsorted(at)] > GAP * sampling.period)
    # Such a stretch starts with many quick changes, so the parts on either side count too.
    is_sparse = scipy.ndimage.binary_dilation(np.mean(in_gap, axis=0) > tuning.ON_CHANGE_SHARE)
    edges = np.flatnonzero(np.diff(is_sparse, prepend=False, append=False)) / _PARTS
    straight = np.mean([is_compressed(batch.sensors[name].values) for batch in present])
    return sampling.model_copy(
        update={
            "on_change": [tuple(stretch) for stretch in edges.reshape(-1, 2).tolist()],
            "compressed": bool(straight > tuning.COMPRESSED_SHARE),
        }
    )


def count_sensors(batches: Sequence[Batch]) -> Counter[str]:
    """In how many of the batches each sensor has readings."""
    counts = Counter[str]()
    for batch in batches:
        counts.update({n: int(np.isfinite(t.values).any()) for n, t in batch.sensors.items()})
    return counts


def typical_readings(batches: Sequence[Batch]) -> int:
    return int(
        np.median(
            [sum(trajectory.times.size for trajectory in b.sensors.values()) for b in batches]
        )
    )
