"""From the charts that are high to causes, in words whose figures can be checked on the plot.

The charts say which sensors to look at. The words then come from those sensors' readings, set
against the same expected course that the plot's band is drawn about. Each sensor gets one cause,
by the first of these that applies:

1. Its readings are missing or stuck, or its highest chart is its link to another sensor.
2. One stretch outside the band accounts for most of its deviation.
3. A spike, an oscillation, its noise or its dynamics, whichever gains the most likelihood.
4. Its strongest stretch off its course.

A failed sensor or an irregular phase comes first, as it disturbs the other charts. Then come the
sensors that left the band, in the order in which they did, and then the rest by their p-values.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from monitor.core.batch import Floats
from monitor.core.compiling import compiled
from monitor.core.events import Cause
from monitor.method import wording
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Irregularity, values_at
from monitor.method.auto.behaviour import Behaviour, describe_change
from monitor.method.auto.features import (
    CLOSEST_LINK,
    KINDS,
    STUCK_PADDING,
    TIMING_EDGES,
    TIMING_PADDING,
    Feature,
    Layout,
    cycle_in,
    stretch_times,
    typical_size,
)
from monitor.method.auto.process import Observation, ProcessModel
from monitor.method.auto.scoring import Scorer, Scores
from monitor.method.bands import BAND_SDS

_MOST_CAUSES = 5
_MOST_BLOCKS = 400  # Longer series are searched in blocks of readings.
_NEIGHBOURS = 5  # Readings on either side of a spike, which show what the sensor read around it.
_FIRST = -math.inf  # The onset of a cause that disturbs the other charts.


class _Finding(NamedTuple):
    cause: Cause
    onset: float = math.inf  # When it left the band, if it did.
    is_indirect: bool = False  # Another sensor's fault would account for it.


def baseline_offsets(layout: Layout, sensor: str, shift: Floats, positions: Floats) -> Floats:
    """How far a unit's baseline lies from the sensor's course at these positions."""
    level, shape = shift[layout.column(sensor, "level")], shift[layout.columns[sensor, "shape"]]
    if not shape.any():
        return np.full(positions.size, level)
    return np.asarray(
        level + np.interp(positions, (np.arange(shape.size) + 0.5) / shape.size, shape)
    )


@dataclass(frozen=True)
class Explanation:
    """Why a batch is unusual. `shift` is its baseline.

    For a window, the scores are of `WINDOW_KINDS`, and the sensors' tracks cover only the window.
    """

    layout: Layout
    seen: Observation
    scorer: Scorer
    scores: Scores
    shift: Floats
    is_window: bool = False

    def causes(self) -> list[Cause]:
        """There is always at least one."""
        high, irregular = self._high_charts(), self._irregular_phases()
        strengths = {sensor: max(kinds.values()) for sensor, kinds in high.items()}
        found = {
            s: self._of_batch(kinds) if s is None else self._of(s, kinds)
            for s, kinds in high.items()
        }
        if None in found and found[None].cause.phase in {cause.phase for cause in irregular}:
            del found[None]  # That phase has been named.

        def rank(sensor: str | None) -> tuple[float, float]:
            """An onset counts only for a sensor that is off beyond doubt."""
            onset, strength = found[sensor].onset, strengths[sensor]
            least = tuning.CLEAR if onset == _FIRST else tuning.CLEAR * tuning.ONSET_FACTOR
            return onset if strength > least else math.inf, -strength

        ranked = [found[sensor] for sensor in sorted(found, key=rank)]
        direct = irregular + [finding.cause for finding in ranked if not finding.is_indirect]
        return (direct or [finding.cause for finding in ranked])[:_MOST_CAUSES]

    def _high_charts(self) -> dict[str | None, dict[str, float]]:
        """By sensor and kind, the negative log p.

        A level that is off makes its partners odd given the others, so that counts only if none is.
        """
        scorer, scores = self.scorer, self.scores
        by_itself = scorer.neg_log_p(scorer.marginal_t2(scores.deviations))
        is_plain = by_itself[scorer.arrays.subjects[0]].max(initial=0.0) > tuning.CLEAR
        charts = {
            key: float(by_itself[i] if is_plain else max(scores.neg_log_p[i], by_itself[i]))
            for key, i in scorer.arrays.index.items()
            if key != (None, "level") and not np.isnan(scores.t2[i])
        }
        least = min(tuning.NOTABLE, max(charts.values()))
        high = dict[str | None, dict[str, float]]()
        for (sensor, kind), strength in charts.items():
            if strength >= least:
                high.setdefault(sensor, {})[kind] = strength
        return high

    @property
    def _process(self) -> ProcessModel:
        return self.layout.process

    def _of(self, sensor: str, high: dict[str, float]) -> _Finding:
        measured, strongest = self.seen.sensors[sensor], max(high.values())
        if self._has_usual_gaps(sensor):
            high = {kind: strength for kind, strength in high.items() if kind != "missing"}
        for kind, explain in (("missing", self._missing), ("stuck", self._stuck)):
            if high.get(kind, 0.0) >= min(tuning.CLEAR, strongest):
                return _Finding(explain(sensor), _FIRST)
        if not np.isfinite(measured.track.values).any():
            return _Finding(self._missing(sensor), is_indirect=True)
        departure, is_dominant = self._departure(sensor)
        if high.get("link", 0.0) == strongest and departure.onset == math.inf:
            return _Finding(self._link(sensor), is_indirect=self._is_partner_off(sensor, strongest))
        if is_dominant and departure.onset < math.inf:
            return departure
        gains = self._likelihood_gains(sensor, high)
        if gains and max(high.get(kind, 0.0) for kind in gains) > strongest / 2:
            explainers = {
                "spike": self._spike,
                "oscillation": self._oscillation,
                "noise": self._noise,
            }
            return _Finding(
                explainers.get(max(gains, key=gains.__getitem__), self._dynamics)(sensor)
            )
        return departure

    def _has_usual_gaps(self, sensor: str) -> bool:
        """Where phases are irregular, a stretch that is always sparse may not be in its place."""
        is_sparse = self._process.samplings[sensor].on_change
        is_mostly_there = self.seen.sensors[sensor].series.missing < 0.5
        return bool(is_sparse and is_mostly_there and self._irregular_phases())

    def _is_partner_off(self, sensor: str, strength: float) -> bool:
        """Any fault of the partner's own breaks a link."""
        link = self._process.sensors[sensor].link
        pairs = zip(self.scorer.charts, self.scores.neg_log_p, strict=True)
        partner_charts = (
            p for chart, p in pairs if link and chart.sensor == link.sensor and chart.kind != "link"
        )
        return bool(max(partner_charts, default=0.0) > max(tuning.CLEAR, strength))

    def _is_level_usual(self, sensor: str) -> bool:
        column = self.layout.column(sensor, "level")
        return not self.is_window and abs(self._z(column)) < 2

    def _z(self, column: int) -> float:
        return float(
            np.nan_to_num(self.scores.deviations[column] / self.scorer.arrays.scale[column])
        )

    def _pair(self, sensor: str | None, kind: str) -> tuple[float, float]:
        """The expected and the observed value of a chart's one feature."""
        column = self.scorer.charts[self.scorer.arrays.index[sensor, kind]].columns[0]
        return float(self.scores.expected[column]), float(self.scores.values[column])

    def _departure(self, sensor: str) -> tuple[_Finding, bool]:
        """Its first main stretch off its course, and whether that dominates its plot."""
        model, track = self._process.sensors[sensor], self.seen.sensors[sensor].track
        times, values, positions, deviations = (
            array[np.isfinite(track.deviations)] for array in track[:4]
        )
        offsets = baseline_offsets(self.layout, sensor, self.shift, positions)
        deviations, sds = deviations - offsets, values_at(model.band.sds(), positions)
        if self.seen.share < 1 and model.running_noise:
            sds = np.maximum(sds, values_at(model.running_profile.spread, positions))
        z = (deviations / np.maximum(sds, model.usual_spread)).clip(-1e100, 1e100)
        inside, share = _first_main_stretch(z)
        was_inside = np.flatnonzero(z[: inside.start] * np.sign(z[inside].mean()) <= BAND_SDS)
        left = was_inside[-1] + 1 if was_inside.size else 0
        onset = float(times[left]) if abs(z[inside].mean()) > BAND_SDS else math.inf
        # If two sensors left their bands at one reading, the one that is further out left first.
        onset -= model.sampling.period * (1 - BAND_SDS / max(abs(z.item(left)), BAND_SDS))
        is_gross = z[inside].size > 2 and abs(z[inside].mean()) > tuning.GROSS_DEPARTURE_Z
        is_dominant = share > tuning.DEPARTURE_SHARE / (3 if is_gross else 1)
        now, unit = values[inside].mean(), self.seen.batch.unit_of(sensor)
        gap = deviations[inside].mean()
        rest = np.delete(deviations, inside)
        is_throughout = not rest.size or rest.mean() * gap > gap * gap / 3
        if model.sampling.steps:
            middle = inside.start + int(deviations[inside].argsort()[values[inside].size // 2])
            now, gap = values[middle], deviations[middle]
            text = f"was at {now:.6g} instead of {now - gap:.4g}{wording.suffix(unit)}"
        elif is_throughout and not self.is_window and share > tuning.DEPARTURE_SHARE / 2:
            now, gap = values.mean(), deviations.mean()
            text = f"level {wording.change(now - gap, now, unit)} on average"
            if self._is_level_usual(sensor):
                text += ", which is odd only beside the other sensors' levels"
            return _Finding(_cause(sensor, "level", now - gap, now, text), onset), is_dominant
        elif inside.stop - inside.start == 1:
            text = _jumped(gap, unit)
        else:
            # The band rounds the course's corners, and the figure should be the one that is drawn.
            centre = values_at(np.add(model.band.low, model.band.high) / 2, positions[inside])
            drawn = now - (centre + offsets[inside]).mean()
            gap = drawn if drawn * gap > 0 else gap
            verb = "is running" if self.seen.share < 1 and inside.stop == z.size else "ran"
            usual = "baseline" if abs(offsets[inside].mean()) > abs(gap) / 10 else "usual course"
            text = (
                f"{verb} {wording.amount(gap, unit)} {'above' if gap > 0 else 'below'} its {usual}"
            )
        is_from_the_start = positions[inside.start] < 0.02 and inside.stop == z.size
        cause = _cause(sensor, "level" if is_from_the_start else "shape", now - gap, now, text)
        return _Finding(
            self._placed(cause, times[inside.start], times[inside.stop - 1]), onset
        ), is_dominant

    def _likelihood_gains(self, sensor: str, high: dict[str, float]) -> dict[str, float]:
        """For each kind of change that a chart suggests, about twice its log likelihood ratio."""
        innovations, gains = self.seen.sensors[sensor].scanned.innovations, {}
        kinds = high.keys() & {"spike", "oscillation", "noise", "dynamics"}
        if not self.is_window and kinds & {"noise", "dynamics"}:
            gains["noise"] = self._z(self.layout.column(sensor, "noise")) ** 2
        if (
            "noise" in gains
            and (chart := self.scorer.arrays.index.get((sensor, "dynamics"))) is not None
        ):
            excess = self.scores.t2[chart] - gains["noise"]
            gains["dynamics"] = float(excess - self.scorer.arrays.mean_t2[chart] + 1)
        if not (kinds and (count := np.isfinite(innovations).sum())):
            return gains
        by_chance = 2 * math.log(count)  # The largest of so many squares.
        if self.is_window:
            # Spikes and cycles are tested against the batch's own noise, so noise is the default.
            gains["noise"] = by_chance
        if self.is_window or "spike" in kinds:
            _, jump, back = self._largest_jump(sensor)
            peak = np.nanmax(np.abs(innovations)) / max(typical_size(innovations), 1.0)
            # A jump that does not return is a step, and no spike.
            brief = min(max(back / jump, 0.0), 1.0) if jump else 0.0
            gains["spike"] = float((brief * peak) ** 2 - by_chance)
        if self.is_window or "oscillation" in kinds:
            power = cycle_in(innovations).power * max(48 / count, 1)
            gains["oscillation"] = float(2 * power - 2 - by_chance * (not self.is_window))
        return gains

    def _missing(self, sensor: str) -> Cause:
        series, (start, end) = self.seen.sensors[sensor].series, self.seen.batch.span
        usual = 0.0 if self.is_window else min(self._pair(sensor, "missing")[0], series.missing)
        if not series.count:
            return _cause(sensor, "missing", usual, 1.0, "sent no usable readings")
        text = f"{series.missing:.0%} of its readings are missing"
        cause = _cause(sensor, "missing", usual, series.missing, text)
        heard = np.concatenate(([start], series.times[np.isfinite(series.values)], [end]))
        gap = int(np.diff(heard).argmax())
        is_scattered = heard[gap + 1] - heard[gap] < series.missing * (end - start) / 2
        return (
            cause if is_scattered else self._placed(cause, heard[gap], heard[gap + 1], ", mostly")
        )

    def _stuck(self, sensor: str) -> Cause:
        series = self.seen.sensors[sensor].series.as_sent
        last, run = series.repeat_end, series.longest_repeat
        usual = self._pair(sensor, "stuck")[0]
        usual = 1.0 if self.is_window else math.exp(usual) - STUCK_PADDING
        unit = wording.suffix(self.seen.batch.unit_of(sensor))
        text = f"stuck at {series.values[last]:.6g}{unit} for {run} readings"
        times = series.times[: last + 1][np.isfinite(series.values[: last + 1])]
        cause = _cause(sensor, "stuck", min(usual, run - 1), run, text)
        return self._placed(cause, times[max(times.size - run, 0)], series.times[last])

    def _largest_jump(self, sensor: str) -> tuple[int, float, float]:
        """The reading, and how far it lies from those just before it and from those just after."""
        track = self.seen.sensors[sensor].scanned
        x, largest = track.deviations, int(np.nanargmax(np.abs(track.innovations)))

        def above(at: int, near: Floats) -> float:
            known = near[np.isfinite(near)]
            return float(x[at] - (np.median(known) if known.size else 0.0))

        # The largest innovation may be the return from a spike, so the reading before is tried too.
        tried = (at for at in (largest, largest - 1) if at >= 0 and np.isfinite(x[at]))
        jumps = {at: above(at, x[max(at - _NEIGHBOURS, 0) : at]) for at in tried}
        at = max(jumps, key=lambda at: abs(jumps[at]))
        return at, jumps[at], above(at, x[at + 1 : at + 1 + _NEIGHBOURS])

    def _spike(self, sensor: str) -> Cause:
        track, (at, jump, _) = self.seen.sensors[sensor].scanned, self._largest_jump(sensor)
        cause = _cause(
            sensor,
            "spike",
            track.values[at] - jump,
            track.values[at],
            _jumped(jump, self.seen.batch.unit_of(sensor)),
        )
        return self._placed(cause, track.times[at], track.times[at])

    def _oscillation(self, sensor: str) -> Cause:
        """Its amplitude is measured over the whole periods in which it is strongest."""
        track = self.seen.sensors[sensor].scanned
        cycle = cycle_in(track.innovations)
        x = track.deviations[cycle.first : cycle.stop]
        turned = np.nan_to_num(x - np.nanmean(x)) * np.exp(
            2j * np.pi * np.arange(x.size) / cycle.period
        )
        in_phase = 2 * (turned * np.exp(-1j * np.angle(turned.sum()))).real
        cuts = (
            np.linspace(0, x.size, max(int(x.size / max(cycle.period, 8)), 1) + 1)
            .round()
            .astype(int)
        )
        first, stop = cuts[
            list(strongest_stretch(np.add.reduceat(in_phase, cuts[:-1]).clip(0))[:2])
        ]
        size = float(in_phase[first:stop].mean())
        period = self._process.say(cycle.period * self._process.samplings[sensor].period)
        amount = wording.amount(size, self.seen.batch.unit_of(sensor))
        text = f"a new oscillation with a period of {period}, by {amount} either way"
        times = track.times[cycle.first + first], track.times[cycle.first + stop - 1]
        return self._placed(_cause(sensor, "oscillation", 0.0, size, text), *times)

    def _noise(self, sensor: str) -> Cause:
        track = self.seen.sensors[sensor].scanned
        if self.is_window:
            profile, at = self._process.sensors[sensor].running_profile, track.positions
            was = float(
                np.median(values_at(profile.spread, at) * values_at(profile.innovation_sd, at))
            )
            now = was * math.sqrt(np.nanmean(track.innovations**2))
        else:
            was, now = (math.exp(min(value, 700) / 2) for value in self._pair(sensor, "noise"))
        change = wording.change(was, now, self.seen.batch.unit_of(sensor))
        cause = _cause(sensor, "noise", was, now, f"noise (standard deviation) {change}")
        if not track.innovations.size:
            return cause
        # Logarithms, since on the squares themselves the search would pick one loud reading.
        # Less the mean of that logarithm for normal noise.
        louder = np.nan_to_num(np.log1p(track.innovations**2) - 0.53)
        first, stop, score = strongest_stretch(louder)
        if score * (now - was) < 0 or stop - first < _NEIGHBOURS:
            return cause
        return self._placed(cause, track.times[first], track.times[stop - 1], ", mostly")

    def _dynamics(self, sensor: str) -> Cause:
        columns = self.scorer.charts[self.scorer.arrays.index[sensor, "dynamics"]].columns[1:]
        furthest = max(columns, key=lambda column: abs(self._z(column)))
        return changed(self.layout, furthest, self.scores.expected, self.scores.values)

    def _link(self, sensor: str) -> Cause:
        link = self._process.sensors[sensor].link
        assert link
        if self.is_window:
            summary = f"{sensor}: is moving less with {link.sensor} than usual"
            cause = Cause(sensor=sensor, chart="dynamics", direction="down", summary=summary)
            return self._placed(cause, *self.seen.sensors[sensor].track.times[[0, -1]])
        sign = math.copysign(CLOSEST_LINK, -link.correlation)
        was, now = (math.tanh(value) / sign for value in self._pair(sensor, "link"))
        change = wording.change(was, now)
        text = f"moved less with {link.sensor} than usual: their correlation {change}"
        return _cause(sensor, "link", was, now, text)

    def _of_batch(self, high: dict[str, float]) -> _Finding:
        """With no phases to go by, odd timing puts every reading's position in doubt."""
        process, alignment, scores = self._process, self.seen.alignment, self.scores
        is_tagged = bool(process.timeline.phases and self.seen.batch.phases)
        if "timing" in high and not (is_tagged and "duration" in high):
            columns = self.scorer.charts[self.scorer.arrays.index[None, "timing"]].columns
            first, stop, _ = strongest_stretch(np.array([self._z(column) for column in columns]))
            spent, even = (times[first:stop] for times in stretch_times(process, alignment))
            padding = TIMING_PADDING * process.period * (stop - first)
            usual = max(float(even @ np.exp(scores.expected[columns][first:stop])) - padding, 0.0)
            now = max(float(spent.sum()) - padding, 0.0)
            text = f"a stretch took {process.say(now)} against the usual {process.say(usual)}"
            since = alignment.times[0] + alignment.elapsed(TIMING_EDGES[first]) * bool(first)
            return _Finding(
                self._placed(_cause(None, "timing", usual, now, text), since, since + now), _FIRST
            )
        columns = self.scorer.charts[self.scorer.arrays.index[None, "duration"]].columns
        furthest = max(columns, key=lambda column: abs(self._z(column)))
        cause = changed(self.layout, furthest, scores.expected, scores.values)
        starts = {name: time for time, name in self.seen.batch.phases}
        if cause.phase not in starts:
            return _Finding(cause, math.inf if is_tagged else _FIRST)
        return _Finding(
            cause, starts[cause.phase] + min(cause.expected or 0.0, cause.observed or 0.0)
        )

    def _irregular_phases(self) -> list[Cause]:
        """A running batch's later phases are not missing."""
        found = self._process.timeline.irregularities(self.seen.batch)
        kept = (phase for phase in found if phase.kind != "missing" or self.seen.share == 1)
        return [irregular_phase(phase, self.seen) for phase in kept][:2]

    def _placed(self, cause: Cause, since: float, until: float, lead: str = ",") -> Cause:
        """Add a stretch of the batch, given as two of its times."""
        batch, say = self.seen.batch, self._process.say
        start, end = batch.span
        cause.since, cause.until = float(since - start), float(until - start)

        def phase_at(share: float) -> str | None:
            time = since + share * (until - since)
            return next((name for began, name in reversed(batch.phases) if began <= time), None)

        first, cause.phase, last = phase_at(0.2), phase_at(0.5), phase_at(0.8)
        if self.seen.share == 1 and lead != "," and until - since > 0.7 * (end - start):
            cause.since = cause.until = cause.phase = None
            cause.summary += ", over most of the batch"
            return cause
        phases = f"in phase {first}, " if first == last else f"in phases {first} to {last}, "
        moments = " to ".join(dict.fromkeys(map(say, (cause.since, cause.until))))
        positions = self.seen.alignment.place(np.array([since, until]))
        shares = " to ".join(dict.fromkeys(f"{position:.0%}" for position in positions))
        place = f"{moments.replace(' readings to', ' to')} into the batch ({shares})"
        cause.summary += f"{lead} {phases if first else ''}{place}"
        return cause


def irregular_phase(phase: Irregularity, observation: Observation) -> Cause:
    cause = Cause(sensor=None, chart="duration", phase=phase.phase, direction="down")
    if phase.kind == "missing":
        cause.summary = f"phase {phase.phase} is missing"
        return cause
    start, unit = observation.batch.span[0], observation.batch.time_unit
    cause.direction, cause.expected, cause.observed = "up", 0.0, phase.end - phase.start
    cause.since, cause.until = phase.start - start, phase.end - start
    lasted, began = wording.span(cause.observed, unit), wording.span(cause.since, unit)
    cause.summary = (
        f"phase {phase.phase} was {phase.kind}, for {lasted} from {began} into the batch"
    )
    return cause


def changed(
    layout: Layout, column: int, was: Floats, now: Floats, lead: str = "", unit: str | None = None
) -> Cause:
    """A cause that says how one feature has moved. `was` and `now` have all the features."""
    process, feature = layout.process, layout.features[column]
    sensor, kind, number = feature
    if sensor is not None and kind == "dynamics":
        model, columns = process.sensors[sensor], layout.columns[sensor, kind]
        assert model.order
        parts = (
            np.split(row[columns][int(model.intercept) :], model.order[:1]) for row in (was, now)
        )
        usual, changed_to = (Behaviour(*coefficients) for coefficients in parts)
        text = describe_change(usual, changed_to, lambda n: process.say(n * model.sampling.period))
        cause = _cause(sensor, kind, was[column], now[column], lead + text)
        cause.coefficient = model.coefficient_names[number]
        return cause
    what, before = _quantity(process, feature, float(was[column]))
    after = _quantity(process, feature, float(now[column]))[1]
    how = wording.change(before, after, unit)
    if sensor is None:
        times = process.say(before), process.say(after)
        in_words = f"{how.split()[0]} from {times[0]} to {times[1]}"
        how = in_words if times[0] != times[1] else f"{how} {process.time_unit}"
    cause = _cause(sensor, kind, before, after, f"{lead}{what} {how}")
    cause.phase = (
        list(process.timeline.phases)[number - 1] if kind == "duration" and number else None
    )
    return cause


def _quantity(process: ProcessModel, feature: Feature, value: float) -> tuple[str, float]:
    """What a feature stands for, and a value of it in the plant's own units."""
    sensor, kind, number = feature
    timeline, power = process.timeline, math.exp(min(value, 700))
    if kind == "duration":
        phase = list(timeline.phases)[number - 1] if number else None
        what = "the batch's duration" if phase is None else f"the duration of phase {phase}"
        return what, max(power - process.period, 0.0)
    if sensor is None:
        padding = TIMING_PADDING * process.period
        place = _usual_place(process, *TIMING_EDGES[number:][:2])
        even = timeline.duration / (TIMING_EDGES.size - 1) + padding
        return f"the time for the stretch from {place}", max(even * power - padding, 0.0)
    model = process.sensors[sensor]
    if kind == "shape":
        start, end = number / model.bins, (number + 1) / model.bins
        usual = float(values_at(model.profile.course, np.linspace(start, end, 9)).mean())
        return (
            f"its course from {_usual_place(process, start, end)}, its level aside,",
            usual + value,
        )
    return (
        ("level", model.mean + value)
        if kind == "level"
        else ("noise (standard deviation)", power**0.5)
    )


def _usual_place(process: ProcessModel, start: float, end: float) -> str:
    """A stretch of the recipe, by the times at which a usual batch goes through it."""
    since, until = (process.say(position * process.timeline.duration) for position in (start, end))
    phase = process.timeline.phase_at((start + end) / 2)
    in_phase = "" if phase is None else f"phase {phase}, "
    return f"{since} to {until} ({in_phase}{start:.0%} to {end:.0%})"


def _jumped(size: float, unit: str | None) -> str:
    return f"jumped {'up' if size > 0 else 'down'} by {wording.amount(size, unit)}"


def _cause(sensor: str | None, kind: str, expected: float, observed: float, text: str) -> Cause:
    return Cause(
        sensor=sensor,
        chart=KINDS[kind].family,
        direction="up" if observed > expected else "down",
        expected=float(expected),
        observed=float(observed),
        summary=text if sensor is None else f"{sensor}: {text}",
    )


def _first_main_stretch(z: Floats) -> tuple[slice, float]:
    """The strongest stretch, or one before it that is outside the band and half as strong.

    Also the strongest one's share of the sum of squares.
    """
    first, stop, strongest = strongest_stretch(z)
    while first:
        start, end, score = strongest_stretch(z[:first])
        if abs(score) <= abs(strongest) / 2 or abs(z[start:end].mean()) < BAND_SDS:
            break
        is_one_with_it = end == first and score * z[first:stop].sum() > 0
        first, stop = start, stop if is_one_with_it else end
    return slice(first, stop), strongest**2 / max(float(z @ z), 1e-300)


@compiled
def strongest_stretch(z: Floats) -> tuple[int, int, float]:
    """The (first, stop, score) with the largest score in size: its sum over its length's root.

    That is the least-squares fit of one constant offset over one stretch.
    """
    block = max(-(-z.size // _MOST_BLOCKS), 1)
    sums = np.zeros(-(-z.size // block) + 1)
    for i in range(z.size):
        sums[i // block + 1] = (sums[i // block + 1] if i % block else sums[i // block]) + z[i]
    best = 0, z.size, 0.0
    for first in range(sums.size - 1):
        for stop in range(first + 1, sums.size):
            end, total = min(stop * block, z.size), sums[stop] - sums[first]
            if total * total > best[2] ** 2 * (end - first * block):
                best = first * block, end, total / math.sqrt(end - first * block)
    return best
