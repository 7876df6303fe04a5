"""The named numbers that are measured on a batch, and the charts that are drawn on them.

A finished batch has the features of `KINDS`, and so has all that has been seen of a running one.
A running batch's latest readings, its window, have those of `WINDOW_KINDS`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from monitor.core.batch import Batch, Floats
from monitor.core.compiling import compiled
from monitor.core.events import Chart as Family
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment, values_at
from monitor.method.auto.pooling import Key
from monitor.method.auto.process import Measurement, Observation, ProcessModel
from monitor.method.auto.scoring import Plan, is_measurable
from monitor.method.auto.sensors import (
    LearnedSensor,
    Link,
    Profile,
    SensorModel,
    Track,
    mean_deviation,
    track_arrays,
    weighted_mean,
)
from monitor.method.bands import bin_means
from monitor.method.sampling import NO_READINGS, lay_out


class Kind(NamedTuple):
    family: Family  # As causes give it.
    covariance: Literal["shrunk", "pooled", "full"] = "shrunk"
    upward: bool = False  # Only a rise is a fault.
    lenient: bool = False  # A feature that cannot be measured does not silence the chart.
    wanders: bool = False  # Its usual values may move, and are followed if the history shows that.
    drifts: bool = False  # Small, lasting shifts are watched for even if it does not wander.


# In the order of their features. The last two are of the whole batch, and the rest of a sensor.
KINDS = {
    "missing": Kind("sensor_health", upward=True),
    "stuck": Kind("sensor_health", upward=True),
    "spike": Kind("shape", upward=True),
    "oscillation": Kind("dynamics", upward=True),
    "link": Kind("dynamics", upward=True),
    "level": Kind("level", lenient=True, wanders=True, drifts=True),
    "noise": Kind("noise", wanders=True),
    "dynamics": Kind("dynamics", "full", wanders=True, drifts=True),
    "shape": Kind("shape", "pooled", wanders=True),
    "duration": Kind("duration", lenient=True, wanders=True),
    "timing": Kind("duration", "pooled", wanders=True),
}
WINDOW_KINDS = ("level", "shape", "spike", "noise", "oscillation", "link", "stuck", "missing")
FINE_KINDS = ("spike", "noise", "oscillation", "link", "dynamics")  # They need every reading.

# These define the features, so references that have been stored depend on them.
STUCK_PADDING = 4  # Readings added to a run before its logarithm, so a chance pair counts little.
TIMING_EDGES = np.linspace(0, 1, 9)
TIMING_PADDING = 2  # Likewise, added to the time that each stretch took.
CLOSEST_LINK = 0.999  # It keeps Fisher's transform finite for a sensor that copies another.
_LINK_CLIP, _INNOVATION_CLIP = 3.0, 4.0  # So that one spike is not seen on other charts too.
_BLOCK, _SEGMENT = 12, 48  # Readings by which a periodogram's segment moves on, and its length.
# Cycles in a segment. Fewer than two would be a bump, and no oscillation.
_CYCLES = np.arange(2, _SEGMENT / 2, 0.5)
_ANGLES = 2 * np.pi * np.outer(np.arange(2 * _SEGMENT), _CYCLES) / _SEGMENT
_WAVES = np.hstack([np.cos(_ANGLES), np.sin(_ANGLES)])  # They repeat after two segments.
_RUN_UP = 8  # Readings before a window, beyond the AR order, on which the innovations settle.


class Feature(NamedTuple):
    sensor: str | None  # None for the batch as a whole.
    kind: str
    number: int = 0  # Which coefficient, part of the batch or phase.


class Layout:
    """Names the columns of a row of features, and measures such a row."""

    def __init__(self, process: ProcessModel) -> None:
        self.process = process
        widths: dict[tuple[str | None, str], int] = {}
        for name, model in process.sensors.items():
            wide = {"dynamics": len(model.coefficient_names), "shape": model.bins}
            widths |= {(name, kind): wide.get(kind, 1) for kind in list(KINDS)[:-2]}
        widths[None, "duration"] = 1 + len(process.timeline.phases)
        widths[None, "timing"] = TIMING_EDGES.size - 1 if process.warp else 0
        self.features = [
            Feature(*block, i) for block, width in widths.items() for i in range(width)
        ]
        stops = np.cumsum(list(widths.values())).tolist()
        self.columns = {b: slice(s - widths[b], s) for b, s in zip(widths, stops, strict=True)}
        self.levels = [self.column(name, "level") for name in process.sensors]

    @cached_property
    def shared(self) -> dict[str, int]:
        """By name, the columns that mean the same in every recipe: levels, noises and durations."""
        first, phases = self.column(None, "duration"), ["", *self.process.timeline.phases]
        return {
            f"{kind} {name}": self.column(name, kind)
            for name in self.process.sensors
            for kind in ("level", "noise")
        } | {f"duration {phase}": first + i for i, phase in enumerate(phases)}

    def keys(self) -> list[Key]:
        """For each feature, what it has in common with its counterparts in other recipes."""
        process, keys = self.process, list[Key]()
        phases = ["", *process.timeline.phases]
        for sensor, kind, number in self.features:
            detail: object = phases[number] if kind == "duration" else number
            if sensor is not None and kind == "dynamics":
                detail = process.sensors[sensor].order, number
            elif sensor is not None and kind == "shape":
                detail = process.timeline.stage_at((number + 0.5) / process.sensors[sensor].bins)
            keys.append((sensor, kind, detail))
        return keys

    def column(self, sensor: str | None, kind: str) -> int:
        return int(self.columns[sensor, kind].start)

    def of_sensor(self, name: str) -> slice:
        return slice(self.column(name, "missing"), self.columns[name, "shape"].stop)

    def measure(self, observation: Observation, sd: Floats | None = None) -> tuple[Floats, Floats]:
        """The features, with NaN for any that cannot be measured, and their precisions.

        Given the features' usual `sd`, the precisions also allow for the errors of coarse readings.
        """
        process, size = self.process, len(self.features)
        values, precision = np.full(size, np.nan), np.ones(size)
        for name, model in process.sensors.items():
            measured, first = observation.sensors[name], self.column(name, "missing")
            series, track, fine = measured.series, measured.track, measured.scanned
            # A sensor that has not been heard from may just not have changed.
            if not (series.other_rate or (series.is_partly_unknown and not series.count)):
                values[first] = series.missing
            if not series.count:
                continue
            usual_count, shape = model.readings * observation.share, self.columns[name, "shape"]
            if not series.is_filled_in:
                run = series.longest_repeat * min(usual_count / series.count, 1.0)
                values[first + 1] = math.log(run + STUCK_PADDING)
            if fine.innovations.size and _has_noise(measured):
                values[first + 2 : first + 4] = _spike_and_oscillation(fine.innovations)
            level = mean_deviation(track.deviations, model.profile.course)
            if sd is not None and series.is_coarse:
                errors = _coarse_errors(model, measured, process.timeline.duration)
                columns = np.r_[first + 5, shape]
                level, level_error, _ = weighted_mean(track.deviations.clip(-1e15, 1e15), errors)
                by_bin = bin_means(track.positions, errors, model.bins, 0.0) if model.bins else ()
                # The level's error is in each part too, since the level is taken from them.
                added = np.square([0.0, *by_bin]) + (tuning.COARSE_LEVEL * level_error) ** 2
                precision[columns] = 1 / (1 + added / sd[columns] ** 2)
            elif series.count < usual_count:
                precision[first + 5 : shape.stop] = series.count / usual_count
            values[first + 5] = level
            if measured.coefficients is not None:
                partner = observation.sensors[model.link.sensor] if model.link else measured
                if model.link and partner.coefficients is not None:
                    sign = math.copysign(CLOSEST_LINK, model.link.correlation)
                    values[first + 4] = -math.atanh(sign * correlations([measured, partner])[0, 1])
                # A coarse sensor cannot show noise below its own rounding error.
                values[first + 6] = math.log(max(measured.variance, model.resolution**2 / 12))
                values[first + 7 : shape.start] = measured.coefficients
            if model.bins and not (series.filled and series.missing > 0.5):
                values[shape] = bin_means(
                    track.positions, track.deviations - level, model.bins, 0.0
                )
        durations = np.add(process.timeline.durations(observation.batch), process.period)
        values[self.columns[None, "duration"]] = np.log(durations)
        if sd is not None and all(
            sensor.series.other_rate for sensor in observation.sensors.values()
        ):
            # Each end of a phase is known only to a period.
            period = min(sensor.series.period for sensor in observation.sensors.values())
            columns = self.columns[None, "duration"]
            precision[columns] = 1 / (1 + np.nan_to_num(period / durations / sd[columns]) ** 2 / 3)
            precision[columns.stop :] = min(process.period / period, 1.0) ** 2
        if process.warp:
            spent, even = stretch_times(process, observation.alignment)
            values[self.columns[None, "timing"]] = np.log(spent / even)
        return values, precision

    def plans(
        self, sensors: Mapping[str, LearnedSensor], values: Floats, share: float
    ) -> list[Plan]:
        """The charts for the first `share` of a batch. `values` has a row for each good batch."""
        plans = [
            plan for name in sensors for plan in self._sensor_plans(name, sensors[name], share)
        ]
        names, floors = list(sensors), [sensor.least_level_sd for sensor in sensors.values()]
        level = _plan("level", None if names[1:] else names[0], self.levels, floors)
        plans.append(level._replace(members=names if names[1:] else ()))
        if share == 1:
            columns = self._range(None, "duration")
            logs = np.ma.masked_invalid(values[:, columns]).mean(axis=0).filled(0.0)
            half_a_reading = self.process.period / np.exp(logs) / 2
            floor = np.maximum(tuning.LEAST_SD["duration"], half_a_reading).tolist()
            plans.append(_plan("duration", None, columns, floor))
        if columns := self._range(None, "timing"):
            plans.append(_plan("timing", None, columns[: max(round(len(columns) * share), 1)]))
        plans = [plan for plan in plans if plan.lenient or is_measurable(values[:, plan.columns])]
        sharing = Counter(plan.kind for plan in plans)
        return [p._replace(weight=p.weight / sharing[p.kind]) for p in plans if p.weight]

    def _sensor_plans(self, name: str, learned: LearnedSensor, share: float) -> Iterator[Plan]:
        model, least = self.process.sensors[name], tuning.LEAST_SD
        one_reading = 1 / model.readings / share
        yield _plan(
            "missing", name, self._range(name, "missing"), [max(least["missing"], one_reading)]
        )
        may_be_flat = model.sampling.steps or model.sampling.compressed
        for kind in ("spike", "oscillation", "link", *([] if may_be_flat else ["stuck"])):
            yield _plan(kind, name, self._range(name, kind))
        if charted := learned.checks.charted:
            noise, first = self._range(name, "noise"), self.column(name, "dynamics")
            yield _plan("noise", name, noise)
            columns = [*noise, *(first + model.coefficient_names.index(c) for c in charted)]
            yield _plan(
                "dynamics", name, columns, [least["noise"], *[least["dynamics"]] * len(charted)]
            )
        if (passed := round(model.bins * share)) > 1:
            floor = learned.least_shape_sd[:passed].tolist()
            shape = _plan("shape", name, self._range(name, "shape")[:passed], floor)
            is_flat = len(model.course) == 1
            yield shape._replace(weight=shape.weight * (tuning.FLAT_SHAPE_WEIGHT if is_flat else 1))

    def _range(self, sensor: str | None, kind: str) -> range:
        return range(len(self.features))[self.columns[sensor, kind]]


def _plan(
    kind: str, sensor: str | None, columns: Sequence[int], floor: Sequence[float] = ()
) -> Plan:
    floor = floor or [tuning.LEAST_SD[kind]] * len(columns)
    (_, covariance, upward, lenient, *_) = KINDS[kind]
    return Plan(kind, sensor, columns, floor, tuning.WEIGHTS[kind], covariance, upward, lenient)


def _coarse_errors(model: SensorModel, measured: Measurement, duration: float) -> Floats:
    """By how much each reading may be off its course merely for how it was logged.

    Its time is known only to the step between real readings. Compression also lets its value be
    off by a few times its noise.
    """
    series, positions, course = measured.series, measured.track.positions, model.profile.course
    step = series.period / max(1 - series.repeats, 0.01) if series.filled else series.period
    reach = 0.0 if series.compressed else step / (duration or 1.0)
    near = [values_at(course, (positions + way * reach).clip(0, 1)) for way in (-1, 0, 1)]
    noise = values_at(model.profile.spread, positions) if model.noise else model.usual_spread
    return np.asarray(
        np.hypot(
            np.ptp(near, axis=0) / 2,
            noise * (tuning.COMPRESSION_ERROR if series.compressed else tuning.SLOW_ERROR),
        )
    )


def _has_noise(measured: Measurement) -> bool:
    series = measured.series
    return not series.why_coarse and series.longest_repeat < series.count


def stretch_times(process: ProcessModel, alignment: Alignment) -> tuple[Floats, Floats]:
    """For each stretch of the course, the time that it took and its even share, both padded."""
    edges = np.minimum(TIMING_EDGES, alignment.positions[-1])
    padding = TIMING_PADDING * process.period
    reached = np.interp(edges, alignment.positions, alignment.times)
    reached[0] = alignment.times[0]
    spent, covered = reached[1:] - reached[:-1], edges[1:] - edges[:-1]
    return spent + padding, covered * process.timeline.duration + padding


@compiled
def typical_size(scores: Floats) -> float:
    """The mean absolute value, scaled to a normal standard deviation. NaN is skipped."""
    total, count = 0.0, 0
    for score in scores:
        if np.isfinite(score):
            total, count = total + abs(score), count + 1
    return 1.2533 * total / max(count, 1)


@compiled
def largest_size(scores: Floats) -> float:
    largest = np.nan
    for score in scores:
        largest = abs(score) if not (abs(score) <= largest or np.isnan(score)) else largest
    return largest


class Cycle(NamedTuple):
    power: float  # About 1 for noise alone.
    first: int
    stop: int
    period: float  # In readings.


def cycle_in(innovations: Floats) -> Cycle:
    """The strongest, for the innovations' own size if they are larger than usual."""
    x = _clipped(innovations, max(typical_size(innovations), 1.0), 1)
    cycle = Cycle(*_strongest_cycle(x))
    return cycle._replace(stop=min(cycle.stop, innovations.size))


@compiled
def _spike_and_oscillation(innovations: Floats) -> tuple[float, float]:
    spike, scale = math.log1p(largest_size(innovations)), max(typical_size(innovations), 1.0)
    if innovations.size < _SEGMENT:
        return spike, np.nan
    return spike, math.log1p(_strongest_cycle(_clipped(innovations, scale, 1))[0])


@compiled
def _clipped(innovations: Floats, scale: float, merged: int) -> Floats:
    """Summed over so many neighbours, with their variance kept, and padded to one segment."""
    x = np.zeros(max(-(-innovations.size // merged), _SEGMENT))
    for offset in range(merged):
        for t in range((innovations.size - offset + merged - 1) // merged):
            clipped = min(
                max(innovations[offset + t * merged] / scale, -_INNOVATION_CLIP), _INNOVATION_CLIP
            )
            x[t] += (
                clipped / math.sqrt(merged)
                if np.isfinite(innovations[offset + t * merged])
                else 0.0
            )
    return x


@compiled
def _strongest_cycle(series: Floats) -> tuple[float, int, int, float]:
    """The highest periodogram value, |sum of e[t] exp(-i w t)|^2 / 48, of any 48 readings in a row.

    Slower swings are found in the same way once neighbours have been merged in pairs, repeatedly.
    """
    best, first, stop, period = 0.0, 0, series.size, float(_SEGMENT)
    size, merged, count = series.size, 1, _CYCLES.size
    x, powers = np.zeros(size + _BLOCK), np.empty(count)
    sums = np.zeros((_SEGMENT // _BLOCK + 1, 2 * count))  # Running sums, at the latest few blocks.
    for t in range(size):
        x[t] = series[t]
    while size >= _SEGMENT:
        for block in range(1, -(-size // _BLOCK) + 1):
            now, last = sums[block % len(sums)], sums[(block - 1) % len(sums)]
            values, wave = x[(block - 1) * _BLOCK :], _WAVES[(block - 1) * _BLOCK % len(_WAVES) :]
            for j in range(2 * count):
                total = last[j]
                for t in range(_BLOCK):
                    total += values[t] * wave[t, j]
                now[j] = total
            if block * _BLOCK < _SEGMENT:
                continue
            before, higher = sums[(block + 1) % len(sums)], 0
            now_sine, before_sine = now[count:], before[count:]
            for j in range(count):
                powers[j] = (now[j] - before[j]) ** 2 + (now_sine[j] - before_sine[j]) ** 2
                higher += powers[j] > best
            if higher:
                best, period = powers.max(), _SEGMENT * merged / _CYCLES[powers.argmax()]
                first = (block * _BLOCK - _SEGMENT) * merged
                stop = min(first + _SEGMENT * merged, series.size)
        size, merged = size // 2, 2 * merged
        for t in range(size):
            x[t] = (x[2 * t] + x[2 * t + 1]) / math.sqrt(2)
        x[size : size + _BLOCK], sums[0] = 0.0, 0.0
    return best / _SEGMENT, first, stop, period


def correlations(sensors: Sequence[Measurement]) -> Floats:
    """Of their standardised deviations, at the times of the one with the most readings."""
    times = max((sensor.scanned.times for sensor in sensors), key=len)
    rows = np.zeros((len(sensors), times.size))
    for row, sensor_view in zip(rows, sensors, strict=True):
        if (z := sensor_view.scanned.standardised).size and _has_noise(sensor_view):
            _clip_and_centre(
                np.interp(times, sensor_view.scanned.times, z), _LINK_CLIP * typical_size(z), row
            )
    products = rows @ rows.T
    sizes = np.sqrt(products.diagonal()) + 1e-150
    return np.asarray(products / sizes / sizes[:, None])


@compiled
def _clip_and_centre(z: Floats, largest: float, out: Floats) -> None:
    for i in range(z.size):
        out[i] = 0.0 if np.isnan(z[i]) else min(max(z[i], -largest), largest)
    mean = out.sum() / out.size
    for i in range(z.size):
        out[i] -= mean


def learn_links(observations: Iterable[Observation], names: Sequence[str]) -> dict[str, Link]:
    """Each sensor's closest partner in a typical good batch, if that is close. A pair has one."""
    usual = np.median(
        [correlations(list(observation.sensors.values())) for observation in observations], axis=0
    )
    np.fill_diagonal(usual, 0.0)
    partners = np.abs(usual).argmax(axis=1).tolist()
    return {
        names[i]: Link(sensor=names[j], correlation=float(np.clip(usual[i, j], -0.99, 0.99)))
        for i, j in enumerate(partners)
        if abs(usual[i, j]) >= tuning.LINKED and not (j < i and partners[j] == i)
    }


class Window(NamedTuple):
    """Two slices of a running batch, from `start` to `middle` and from there to `end`."""

    start: float
    middle: float
    end: float


def readings_until(
    batch: Batch, name: str, model: SensorModel, end: float
) -> tuple[Floats, Floats]:
    """Times and values. A sensor that reports on change is given at its period, up to `end`."""
    if model.sampling.fill == "none":
        trajectory = batch.sensors.get(name, NO_READINGS)
        return trajectory.times, trajectory.values
    start, period = batch.span[0], model.sampling.period
    times = start + period * np.arange((end - start) / period)
    return times, model.sampling.held(batch, name, times)


class WindowMeter:
    """Measures windows against these profiles, one for each sensor."""

    def __init__(self, process: ProcessModel, profiles: Mapping[str, Profile]) -> None:
        self._sensors = [
            (name, model, tuple(profiles[name])) for name, model in process.sensors.items()
        ]
        rows = {name: row for row, name in enumerate(process.sensors)}
        links = ((row, model.link) for row, model in enumerate(process.sensors.values()))
        self._links = [(row, rows[link.sensor], link.correlation) for row, link in links if link]
        self._scanned = [
            row for name, row in rows.items() if process.samplings[name].fill == "none"
        ]

    def measure(
        self,
        batch: Batch,
        alignment: Alignment,
        window: Window,
        levels: Sequence[tuple[float, float]],
    ) -> Floats:
        """A row for each sensor. `levels` has each one's expected level and that level's sd."""
        values, knots, series = np.zeros((len(levels), len(WINDOW_KINDS))), alignment[:2], []
        edges, any_missing = tuple(window), False
        for row, (name, model, profile) in enumerate(self._sensors):
            readings, sampling = readings_until(batch, name, model, window.end), model.sampling
            series.append(
                _measure_window(
                    readings, knots, profile, sampling.period, edges, levels[row], values, row
                )
            )
            if sampling.fill == "hold":  # It may just not have changed.
                values[row, _STUCK:] = 0.0
            any_missing = any_missing or values.item(row, _MISSING) > 0
        for row, partner, correlation in self._links:
            usual_count = (window.end - window.start) / self._sensors[row][1].sampling.period
            values[row, _LINK] = _unlinked(
                series[row], series[partner], correlation, max(usual_count, 1.0)
            )
        if any_missing:  # If all are missing, the gateway is away, and may yet send them.
            values[self._scanned, _MISSING] -= values[self._scanned, _MISSING].min()
        return values

    def tracks(self, batch: Batch, alignment: Alignment, window: Window) -> Iterator[Track]:
        for name, model, profile in self._sensors:
            readings, period = readings_until(batch, name, model, window.end), model.sampling.period
            yield Track(*_window_track(readings, alignment[:2], profile, period, tuple(window))[0])


_LINK, _STUCK, _MISSING = map(WINDOW_KINDS.index, ("link", "stuck", "missing"))
_Pair = tuple[Floats, Floats]


@compiled
def _window_track(
    readings: _Pair,
    knots: _Pair,
    profile: tuple[Floats, ...],
    period: float,
    window: tuple[float, ...],
) -> tuple[tuple[Floats, ...], float, int]:
    """The fields of its `Track`, the share that is missing, and the longest run of one value."""
    (times, values), (knot_times, knot_positions) = readings, knots
    start, end = max(window[0], knot_times[0]), window[2]
    first = max(np.searchsorted(times, start) - profile[4].size - _RUN_UP, 0)
    stop, sent = np.searchsorted(times, end), values
    times, values, _, missing, _, run, run_end = lay_out(
        times[first:stop], values[first:stop], period, start, end
    )
    while run and first and sent[first] == sent[first - 1] == values[run_end]:  # It began earlier.
        first, run = first - 1, run + 1
    positions, knot, last = np.empty(times.size), 0, knot_times.size - 1
    for i in range(times.size):
        while knot <= last and knot_times[knot] <= times[i]:
            knot += 1
        positions[i] = knot_positions[max(knot - 1, 0)]
        if 0 < knot <= last:
            share = (times[i] - knot_times[knot - 1]) / (knot_times[knot] - knot_times[knot - 1])
            positions[i] += share * (knot_positions[knot] - knot_positions[knot - 1])
    deviations, z, innovations = track_arrays(values, positions, profile)
    i = np.searchsorted(times, start)
    return (
        (times[i:], values[i:], positions[i:], deviations[i:], z[i:], innovations[i:]),
        missing,
        run,
    )


@compiled
def _measure_window(
    readings: _Pair, knots: _Pair, profile: tuple[Floats, ...], period: float,
    window: tuple[float, ...], level: tuple[float, float], values: Floats, row: int,
) -> _Pair:  # fmt: skip
    """Fills a row with all of `WINDOW_KINDS` but the link, for which it returns times and z."""
    track, missing, run = _window_track(readings, knots, profile, period, window)
    times, _, positions, deviations, z, innovations = track
    split = np.searchsorted(times, window[1])
    spread = values_at(profile[2], positions)
    out = values[row]
    now, now_sd, count = weighted_mean(deviations[split:], spread[split:])
    before, before_sd, earlier_count = weighted_mean(deviations[:split], spread[:split])
    usual_count = max((window[2] - window[1]) / period, 1.0)
    out[_STUCK], out[_MISSING] = run, missing
    if count:
        out[0] = (
            math.sqrt(min(count / usual_count, 1))
            * abs(now - level[0])
            / math.hypot(now_sd, level[1])
        )
        if earlier_count:
            share = min(min(count, earlier_count) / usual_count, 1)
            out[1] = math.sqrt(share) * abs(now - before) / math.hypot(now_sd, before_sd)
        spike = largest_size(innovations[split:])
        out[2] = 0.0 if np.isnan(spike) else spike
        out[3] = _clipped_rms(innovations, max(count + earlier_count, 2 * usual_count))
        segment = _clipped(innovations, 1.0, -(-innovations.size // _SEGMENT))
        out[4] = math.sqrt(_strongest_cycle(segment)[0])
    return times, z


def _unlinked(sensor_pair: _Pair, partner: _Pair, correlation: float, usual_count: float) -> float:
    """The size of what the partner does not account for, over its usual size."""
    if not partner[0].size:
        return 0.0
    rest = sensor_pair[1] - correlation * np.interp(sensor_pair[0], *partner)
    return _clipped_rms(rest / math.sqrt(1 - correlation**2), usual_count)


@compiled
def _clipped_rms(scores: Floats, count: float) -> float:
    total = 0.0
    for score in scores:
        total += 0.0 if np.isnan(score) else min(score * score, _INNOVATION_CLIP**2)
    return math.sqrt(total / count)
