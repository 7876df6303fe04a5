"""From the charts that are high to ranked causes, each with a plain sentence."""

import math
from typing import Literal

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause
from monitor.method import wording
from monitor.method.auto.features import COEFFICIENTS, LEVEL, MISSING, NOISE, noise_profile
from monitor.method.auto.panel import Chart, Outcome, Panel
from monitor.method.auto.plant_model import Observation, PlantModel

_MOST = 5
_NOTABLE = 4.5  # Surprise: about one good batch in a hundred reaches it on a given chart.
_BEYOND_DOUBT = 6.0


class Diagnosis:
    def __init__(
        self, plant: PlantModel, panel: Panel, seen: Observation, outcome: Outcome
    ) -> None:
        self.plant, self.panel, self.seen, self.outcome = plant, panel, seen, outcome
        self.mean = panel.arrays.mean

    def causes(self) -> list[Cause]:
        """Likeliest first, and never none."""
        charts, surprise = self.panel.charts, self.outcome.surprise
        # The level of all sensors together names no sensor; each has a chart that does.
        named = [i for i, chart in enumerate(charts) if chart.sensor or chart.name != "level"]
        notable = [i for i in named if surprise[i] >= min(_NOTABLE, surprise[named].max())]
        strength = {i: self._strength(i) for i in notable if not np.isnan(self.outcome.t2[i])}
        # A dead sensor or an odd duration disturbs the other charts, and so explains them.
        for i in sorted(strength, key=strength.__getitem__):
            if charts[i].name in ("sensor_health", "duration") and surprise[i] > _BEYOND_DOUBT:
                explained = (j for j in strength if charts[i].sensor in (None, charts[j].sensor))
                strength[i] = 1.01 * max(abs(strength[j]) for j in explained) + 1
        ranked = sorted(strength, key=lambda i: -strength[i])[:_MOST]
        return [self._describe(i) for i in ranked]

    def _strength(self, index: int) -> float:
        """About twice the log likelihood that the chart's own kind of change would gain."""
        chart, t2 = self.panel.charts[index], float(self.outcome.t2[index])
        if chart.sensor and chart.name == "dynamics":
            at = self.plant.offsets[chart.sensor] + NOISE
            noise = (self.seen.features[at] - self.mean[at]) / max(self.panel.sd[at], 1e-9)
            t2 = max(t2 - noise**2 * self.seen.evidence[at], 0.0)
        elif chart.sensor and chart.name in ("shape", "level"):
            t2 /= self._roughness(chart.sensor)
        freedom = min(2 / 9 * (chart.centre / chart.spread) ** 2 + 0.4, len(chart.whitener))
        usual = chart.centre**3 + 3 * chart.centre * chart.spread**2
        return float(freedom * t2 / usual - freedom - 2 * math.sqrt(2 * freedom))

    def _roughness(self, sensor: str) -> float:
        """How much more the sensor wanders than usual, a step or a bump aside.

        Louder or slower noise lifts the level and shape charts by this factor on its own.
        """
        chart = next(
            (c for c in self.panel.charts if (c.sensor, c.name) == (sensor, "shape")), None
        )
        if chart is None or len(chart.columns) < 4:
            return 1.0
        off = (self.seen.features - self.mean)[chart.columns]
        sd = self.panel.arrays.sd[chart.columns]
        steps = np.abs(np.diff(off)) / np.maximum(np.hypot(sd[1:], sd[:-1]), 1e-300)
        ratio = min(float(np.median(steps)) / 0.6, 30.0)
        return max(ratio**2, 1.0) if math.isfinite(ratio) else 1.0

    def _describe(self, index: int) -> Cause:
        chart = self.panel.charts[index]
        if chart.sensor is None:
            return self._duration(chart)
        if chart.name == "level":
            return self._level(chart, chart.sensor, index)
        describe = {"dynamics": self._dynamics, "noise": self._noise, "shape": self._shape}
        return describe.get(chart.name, self._health)(chart, chart.sensor)

    def _dynamics(self, chart: Chart, sensor: str) -> Cause:
        first = self.plant.offsets[sensor] + COEFFICIENTS
        at = self._furthest([column for column in chart.columns if column >= first])
        name, was, now = self.plant.sensors[sensor].names[at - first], *self._values(at)
        cause = _cause(chart, was, now, f"{name} {wording.change(was, now)}")
        cause.coefficient = name
        return cause

    def _noise(self, chart: Chart, sensor: str) -> Cause:
        was, now = (math.exp(value / 2) for value in self._values(chart.columns[0]))
        profile = noise_profile(self.seen.sensors[sensor]) - self.plant.sensors[sensor].noise
        first, stop = _strongest_stretch(profile * math.copysign(1, now - was))
        where = (first / profile.size, stop / profile.size)
        text = f"noise (standard deviation) {wording.change(was, now)}"
        return self._placed(_cause(chart, was, now, text), where, ", mostly")

    def _level(self, chart: Chart, sensor: str, index: int) -> Cause:
        at, values = self.plant.offsets[sensor] + LEVEL, self.seen.sensors[sensor].series.values
        white = self.outcome.white[self.panel.arrays.rows[index]][0]
        shift = white / chart.whitener[0][chart.columns.index(at)]
        shift /= math.sqrt(self.seen.evidence[at]) or 1.0
        if np.isnan(self.seen.features[at]):
            return _cause(chart, 0.0, shift, "has no readings to set the others' levels against")
        now = float(np.nanmean(values))
        text = f"level {wording.change(now - shift, now)} on average"
        if abs(shift - (self.seen.features[at] - self.mean[at])) > 0.5 * abs(shift):
            text = f"level {wording.change(now - shift, now)}, given the other sensors' levels"
        return _cause(chart, now - shift, now, text)

    def _shape(self, chart: Chart, sensor: str) -> Cause:
        off = (self.seen.features - self.mean)[chart.columns]
        off -= np.median(off)
        sd = self.panel.arrays.sd[chart.columns]
        z = off / np.maximum(np.hypot(sd, sd.mean()), 1e-300)
        first, stop = max(
            (_strongest_stretch(z), _strongest_stretch(-z)),
            key=lambda s: abs(z[s[0] : s[1]].sum()) / math.sqrt(s[1] - s[0]),
        )
        gap, bins = float(off[first:stop].mean()), self.plant.sensors[sensor].bins
        measured = self.seen.sensors[sensor]
        inside = (measured.positions >= first / bins) & (measured.positions <= stop / bins)
        values = measured.series.values[inside & np.isfinite(measured.series.values)]
        now = float(values.mean()) if values.size else gap
        text = f"ran {wording.amount(gap)} {'above' if gap > 0 else 'below'} its usual course"
        return self._placed(_cause(chart, now - gap, now, text), (first / bins, stop / bins))

    def _health(self, chart: Chart, sensor: str) -> Cause:
        measured, (was, now) = self.seen.sensors[sensor], self._values(chart.columns[0])
        series, positions = measured.series, measured.positions
        if chart.columns[0] == self.plant.offsets[sensor] + MISSING:
            if not series.count:
                return _cause(chart, was, now, "sent no usable readings")
            reached = self.seen.alignment.positions[-1]
            present = np.concatenate(([0.0], positions[np.isfinite(series.values)], [reached]))
            gap = int(np.diff(present).argmax())
            cause = _cause(chart, was, now, f"{now:.0%} of its readings are missing")
            if present[gap + 1] - present[gap] < now * reached / 2:
                return cause
            return self._placed(cause, (present[gap], present[gap + 1]), ", mostly")
        last, run = series.repeat_end, series.longest_repeat
        text = f"stuck at {series.values[last]:.6g} for {run} readings"
        cause = _cause(chart, math.exp(was) - 4, run, text)
        return self._placed(cause, (positions[max(last - run + 1, 0)], positions[last]))

    def _duration(self, chart: Chart) -> Cause:
        at = self._furthest(chart.columns)
        phase = [None, *self.plant.timeline.phases][at - self.plant.offsets[None]]
        was, now = (max(math.exp(value) - self.plant.period, 0.0) for value in self._values(at))
        subject = "the batch's duration" if phase is None else f"the duration of phase {phase}"
        unit = "readings" if self.plant.ordinal else "s"
        cause = _cause(chart, was, now, f"{subject} {wording.change(was, now)} {unit}")
        cause.phase = phase
        return cause

    def _values(self, column: int) -> tuple[float, float]:
        was, now = float(self.mean[column]), float(self.seen.features[column])
        return was, was if math.isnan(now) else now

    def _furthest(self, columns: list[int]) -> int:
        off = np.abs(self.seen.features - self.mean)[columns]
        z = np.nan_to_num(off / np.maximum(self.panel.arrays.sd[columns], 1e-3))
        return columns[int(z.argmax())]

    def _placed(self, cause: Cause, where: tuple[float, float], lead: str = "") -> Cause:
        start, end = where
        if end - start > 0.7 * self.seen.alignment.positions[-1]:
            cause.summary += ", over most of the batch"
            return cause
        cause.summary += f"{lead} from {start:.0%} to {end:.0%} of the batch"
        cause.phase = self.plant.timeline.phase_at((start + end) / 2)
        if cause.phase is not None:
            cause.summary += f" (phase {cause.phase})"
        return cause


def _cause(chart: Chart, expected: float, observed: float, text: str) -> Cause:
    direction: Literal["up", "down"] = "up" if observed > expected else "down"
    return Cause(
        sensor=chart.sensor,
        chart=chart.name,
        direction=direction,
        expected=float(expected),
        observed=float(observed),
        summary=text if chart.sensor is None else f"{chart.sensor}: {text}",
    )


def _strongest_stretch(values: Floats) -> tuple[int, int]:
    """The (first, stop) with the highest sum for the root of its length."""
    sums = np.concatenate(([0.0], np.cumsum(values)))
    first, stop = np.triu_indices(sums.size, 1)
    best = np.argmax((sums[stop] - sums[first]) / np.sqrt(stop - first))
    return int(first[best]), int(stop[best])
