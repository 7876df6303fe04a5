"""Phase II of the paper: a T2 chart a sensor, with t charts to name the coefficient."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from monitor.core.batch import Batch, Doubt, Floats, Trajectory
from monitor.core.events import Cause, Measure, SensorScore, Trace, Verdict
from monitor.method import kernel, wording
from monitor.method.arma import Unfittable, coefficient_names, fit_arma
from monitor.method.bands import STRETCHES, Band, Places, worst_stretch
from monitor.method.paper import charts
from monitor.method.reference import Reference, Stored
from monitor.method.sampling import Sampling, cut_times


class PaperSensor(Stored):
    """Readings are fitted less `centre`, and `mean` and `whitener` are in those terms.

    T2 is the same either way, but far from zero phi0 only echoes the other phis and S could
    not be inverted. `raw_mean` and `raw_sd` are of the paper's own coefficients.
    """

    batches: int = Field(ge=2)
    charted: list[str] = Field(min_length=1)
    centre: float
    mean: list[float]
    whitener: list[list[float]]
    raw_mean: list[float]
    raw_sd: list[float]
    variance: float = Field(gt=0)
    sampling: Sampling
    band: Band


class PaperReference(Reference):
    method: Literal["paper"]
    order: tuple[int, int]
    intercept: bool
    ordinal: bool
    sensors: dict[str, PaperSensor] = Field(min_length=1)

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        for name, sensor in self.sensors.items():
            p = len(sensor.charted)
            if not (
                set(sensor.charted) <= set(self.names)
                and np.shape(sensor.whitener) == (p, p)
                and len(sensor.mean) == p < sensor.batches
                and len(sensor.raw_mean) == len(sensor.raw_sd) == len(self.names)
                and min(sensor.raw_sd) > 0
            ):
                raise ValueError(f"the arrays of sensor {name!r} do not fit its model")
        return self

    @property
    def sensor_names(self) -> Collection[str]:
        return self.sensors

    @property
    def names(self) -> tuple[str, ...]:
        return coefficient_names(self.order, self.intercept)

    @cached_property
    def sensor_alpha(self) -> float:
        """Each sensor's share of alpha, by Sidak's rule."""
        return -math.expm1(math.log1p(-self.alpha) / len(self.sensors))

    @cached_property
    def _charts(self) -> dict[str, "_SensorCharts"]:
        return {name: _SensorCharts(self, sensor) for name, sensor in self.sensors.items()}

    def score(self, batch: Batch, *, inside: bool = False) -> Verdict:
        """`inside` marks one of the reference's own batches, whose T2 follows another law."""
        batch = self.respelled(batch)
        samplings = {name: sensor.sampling for name, sensor in self.sensors.items()}
        if reason := cut_times(batch, samplings):
            return self.with_notes(self.verdict(batch, reason=reason), batch)
        # This method knows no usual length, so it cannot see that a batch in doubt is whole.
        doubts = [doubt for doubt in batch.doubts if doubt.weight != "possible"]
        verdict = self._judge_part(batch, doubts) if doubts else self._on_charts(batch, inside)
        return self.with_notes(verdict, batch)

    def _judge_part(self, batch: Batch, doubts: list[Doubt]) -> Verdict:
        places, found = Places.anywhere(batch.start or 0.0, batch.end or 0.0), []
        for name in sorted(self.sensors.keys() & batch.sensors.keys()):
            sensor, trajectory = self.sensors[name], batch.sensors[name]
            for departure in worst_stretch(
                name,
                sensor.band,
                trajectory.times,
                trajectory.values,
                places,
                unit=batch.unit_of(name),
            ):
                chance = departure.chance(STRETCHES * len(self.sensors), sensor.batches - 1)
                found += [(chance, departure.cause)] if chance < self.alpha else []
        return self.partial_verdict(batch, doubts, found)

    def _on_charts(self, batch: Batch, inside: bool) -> Verdict:
        scores, signals, lowest = {}, [], None
        for name, chart in self._charts.items():
            try:
                scores[name], p = chart.score(self._values(batch, name), inside)
            except Unfittable as error:
                scores[name] = SensorScore(reason=str(error))
                continue
            lowest = p if lowest is None else min(lowest, p)
            if p < self.sensor_alpha:
                signals.append((p, name))
        causes = [c for _, name in sorted(signals) for c in self._causes(name, scores[name])]
        unfit = [f"{name}: {score.reason}" for name, score in scores.items() if score.reason]
        if not causes and unfit:
            verdict = self.verdict(batch, reason=wording.some(unfit))
        else:
            least = min(lowest or 0.0, 1 - 1e-16)
            p_value = -math.expm1(len(self.sensors) * math.log1p(-least))
            size = max((abs(t) for score in scores.values() for t in score.t.values()), default=0.0)
            verdict = self.verdict(batch, p_value=p_value, causes=causes, size=size)
        verdict.sensors = scores
        verdict.duration = Measure((batch.end or 0.0) - (batch.start or 0.0))
        verdict.time_unit = batch.time_unit
        return verdict

    def traces(self, batch: Batch) -> dict[str, Trace]:
        batch = self.respelled(batch)
        traces = {}
        for name in (name for name in self.sensors if name in batch.sensors):
            trajectory, band = batch.sensors[name], self.sensors[name].band
            positions, values = course(trajectory)
            trace = traces[name] = band.trace(positions, values)
            if values.size:
                times = np.interp(np.linspace(0, 1, len(band.low)), positions, trajectory.times)
                trace.times = (times - (batch.start or 0.0)).tolist()
                trace.time_unit = batch.time_unit
        return traces

    def _values(self, batch: Batch, name: str) -> Floats:
        trajectory = batch.sensors.get(name)
        if trajectory is None:
            raise Unfittable("no readings")
        sampling = self.sensors[name].sampling
        if not (self.ordinal or batch.ordinal) and (rate := sampling.other_rate(trajectory.times)):
            raise Unfittable(rate)
        values = trajectory.values
        repeats = np.count_nonzero(values[1:] == values[:-1]) / max(values.size - 1, 1)
        if sampling.most_repeats < repeats < 1:
            raise Unfittable(f"{repeats:.0%} of its readings repeat the one before")
        return values

    def _causes(self, name: str, score: SensorScore) -> list[Cause]:
        usual = dict(zip(self.names, self.sensors[name].raw_mean, strict=True))
        ranked = sorted(score.t, key=lambda coefficient: -abs(score.t[coefficient]))
        beyond = [c for c in ranked if abs(score.t[c]) > (score.t_limit or 0)]
        lead = "" if beyond else "the coefficients moved together; most of all, "
        return [
            Cause(
                sensor=name,
                chart="dynamics",
                coefficient=c,
                direction="up" if score.t[c] > 0 else "down",
                expected=usual[c],
                observed=score.coefficients[c],
                summary=f"{name}: {lead}{c} {wording.change(usual[c], score.coefficients[c])}",
            )
            for c in beyond or ranked[:1]
        ]


def course(trajectory: Trajectory) -> tuple[Floats, Floats]:
    """(Positions from 0 to 1, values): the paper goes by order, not by time."""
    size = trajectory.values.size
    return np.arange(size) / max(size - 1, 1), np.clip(trajectory.values, -1e100, 1e100)


def uncentred(estimates: Floats, centre: float, v: int) -> Floats:
    """The coefficients of x, from those of x - centre. Takes one estimate, or one a row."""
    raw = estimates.copy()
    raw[..., 0] += centre * (1 - estimates[..., 1 : 1 + v].sum(axis=-1))
    return raw


class _SensorCharts:
    def __init__(self, reference: PaperReference, sensor: PaperSensor) -> None:
        self.order, self.intercept, self.sensor = reference.order, reference.intercept, sensor
        self.columns = [reference.names.index(name) for name in sensor.charted]
        self.hotelling = charts.Hotelling(np.array(sensor.mean), np.array(sensor.whitener))
        self.raw_mean, self.raw_sd = np.array(sensor.raw_mean), np.array(sensor.raw_sd)
        self.model = uncentred(self.raw_mean, -sensor.centre, self.order[0])
        self.size = len(self.columns), sensor.batches
        self.t2_limit = charts.t2_limit(reference.sensor_alpha, *self.size)
        self.inside_limit = charts.phase_one_limit(reference.sensor_alpha, *self.size)
        self.t_limit = charts.t_limit(reference.sensor_alpha, sensor.batches)

    def score(self, values: Floats, inside: bool) -> tuple[SensorScore, float]:
        sensor, v = self.sensor, self.order[0]
        centred = values - sensor.centre
        try:
            fit = fit_arma(centred, order=self.order, intercept=self.intercept)
        except Unfittable:
            fit_arma(values, order=self.order, intercept=self.intercept)  # Quotes true values.
            raise
        raw = uncentred(fit.estimates, sensor.centre, v)
        t = ((raw - self.raw_mean) / self.raw_sd)[self.columns]
        t2 = min(float(self.hotelling.t2(fit.estimates[self.columns])), 1e300)
        z = kernel.residual_z(centred, self.model, v, int(self.intercept), sensor.variance)
        score = SensorScore(
            coefficients=dict(zip(fit.names, raw.tolist(), strict=True)),
            t2=t2,
            t2_limit=self.inside_limit if inside else self.t2_limit,
            t=dict(zip(sensor.charted, t.tolist(), strict=True)),
            t_limit=self.t_limit,
            residual_z=z if math.isfinite(z) else None,
            level=Measure(float(np.nanmean(values))),
            noise=Measure(math.sqrt(fit.variance)),
        )
        return score, (charts.phase_one_p_value if inside else charts.t2_p_value)(t2, *self.size)
