"""The quick check, made at every point: eight signs of trouble in each sensor's latest readings.

Each sign is set against the highest that it gets, anywhere in a good batch.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator
from scipy import special

from monitor.batch import Batch, Floats
from monitor.events import Cause
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.charts.oscillation import WAVES
from monitor.method.auto.panel import surprise_of
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.running import window
from monitor.method.auto.running.signs import Evidence
from monitor.method.auto.running.window import SIGNS, Habits
from monitor.method.auto.sensor_model import SensorModel
from monitor.method.auto.surprises import Forecast
from monitor.method.reference import Stored
from monitor.method.sampling import NO_READINGS

_FREEDOM = 25  # As on a panel, so that the two scores have like tails.
_NOTABLE, _MOST_CAUSES = 4.0, 5  # The standard score from which a further sensor is named.
_OF_DYNAMICS = [window.SPIKE, window.NOISE, window.SWING, window.LINK]
_OF_HEALTH = [window.STUCK, window.MISSING]


class Partner(Stored):
    """The sensor that another usually moves with, as on the link chart."""

    sensor: str
    correlation: float = Field(gt=-1, lt=1)


class QuickSensor(Stored):
    """By sign, the mean and standard deviation of its highest size in each good batch."""

    forecast: Forecast
    link: Partner | None
    centre: list[float]
    spread: list[PositiveFloat]

    @model_validator(mode="after")
    def _sizes_agree(self) -> Self:
        if {len(self.centre), len(self.spread)} != {SIGNS}:
            raise ValueError("a quick check's arrays do not fit its signs")
        return self


class QuickModel(Stored):
    """The calibration is of a batch's highest score, at any check."""

    sensors: dict[str, QuickSensor]
    calibration: Calibration


class Levels(NamedTuple):
    """By sensor, the mean offset that is expected of this batch, and its standard deviation."""

    expected: Floats
    sd: Floats


@dataclass(frozen=True)
class Slices:
    """Some slices of a batch that is on the reference's clock, and the path through them."""

    batch: Batch
    edges: Floats
    path: Floats

    def only(self, row: int) -> "Slices":
        return Slices(self.batch, self.edges[row : row + 3], self.path)

    def readings(self, name: str, model: SensorModel) -> tuple[Floats, Floats]:
        if model.sampling.fill == "none":
            own = self.batch.sensors.get(name, NO_READINGS)
            return own.times, own.values
        start, period = self.batch.start or 0.0, model.sampling.period
        times = start + period * np.arange((self.edges[-1] - start) / period)
        return times, model.sampling.held(self.batch, name, times)


def habits_of(model: SensorModel, forecast: Forecast) -> Habits:
    profiles = model.course, forecast.deviations, forecast.errors, forecast.phi, forecast.theta
    return Habits(model.sampling.period, *(np.array(own, float) for own in profiles))


def sizes_of(
    plant: PlantModel,
    habits: Mapping[str, Habits],
    links: Mapping[str, Partner],
    slices: Slices,
    levels: Levels,
) -> Floats:
    """By check, sensor and sign."""
    path, edges = slices.path, slices.edges
    sizes = np.empty((edges.size - 2, len(habits), SIGNS))
    readings = {name: slices.readings(name, model) for name, model in plant.sensors.items()}
    pairs = zip(levels.expected.tolist(), levels.sd.tolist(), strict=True)
    for row, (name, level) in enumerate(zip(plant.sensors, pairs, strict=True)):
        sizes[:, row] = window.measure(*readings[name], path, habits[name], edges, level, WAVES)
        if link := links.get(name):
            both = (*readings[name], *readings[link.sensor]), (habits[name], habits[link.sensor])
            sizes[:, row, window.LINK] = window.measure_link(*both, path, edges, link.correlation)
        if not plant.sampled[row]:  # It may just not have changed.
            sizes[:, row, _OF_HEALTH] = 0.0
    # If all are missing, the gateway is away, and may yet send them.
    missing, sampled = sizes[:, :, window.MISSING], plant.sampled
    if missing.any() and sampled.any():
        missing[:, sampled] -= missing[:, sampled].min(axis=1, keepdims=True)
    return sizes


def score_of(z: Floats) -> Floats:
    """By check, from the standard scores of its sensors' signs."""
    return surprise_of(z.max(axis=(-2, -1)), _FREEDOM)


class QuickCheck:
    def __init__(self, model: QuickModel, plant: PlantModel, alpha: float) -> None:
        chance = math.exp(-min(model.calibration.limit(alpha), 700))
        self.limit = -float(special.stdtrit(_FREEDOM, chance))  # As a standard score.
        self._model, self._plant = model, plant
        self._sensors = [model.sensors[name] for name in plant.sensors]
        self._links = {name: own.link for name, own in model.sensors.items() if own.link}

    def standard_scores(self, slices: Slices, levels: Levels) -> Floats:
        centre, spread = self._scales
        sizes = sizes_of(self._plant, self._habits, self._links, slices, levels)
        return np.asarray((sizes - centre) / spread)

    def p_value(self, z: Floats) -> float:
        return self._model.calibration.p_value(float(score_of(z)))

    def without_artefacts(self, z: Floats, part: Batch) -> Floats:
        """One check's scores, less those that only show how a sensor was sampled."""
        z = z.copy()
        for own, series in zip(z, self._plant.series(part).values(), strict=True):
            if series.other_rate or (series.filled and series.count):
                own[_OF_DYNAMICS] = -np.inf
            if series.other_rate:
                own[_OF_HEALTH] = -np.inf
            elif series.is_filled_in:
                own[window.STUCK] = -np.inf
        return z

    def causes(self, z: Floats, slices: Slices, levels: Levels) -> list[Cause]:
        """Of one check, the likeliest first. Each sensor has at most one."""
        least, causes = min(_NOTABLE, z.max()), []
        if np.delete(z, window.LINK, axis=1).max() >= least:  # Any fault of its own breaks a link.
            z = np.where(np.arange(SIGNS) == window.LINK, -np.inf, z)
        highest = z.max(axis=1)
        for row in np.argsort(-highest, kind="stable")[:_MOST_CAUSES].tolist():
            if highest[row] >= least:
                evidence = self._evidence(row, slices, float(levels.expected[row]))
                causes.append(evidence.explain(_likeliest(z[row], least, evidence)))
        return causes

    def _evidence(self, row: int, slices: Slices, level: float) -> Evidence:
        name, model = list(self._plant.sensors.items())[row]
        (times, values), usual = slices.readings(name, model), self._habits[name]
        seen = window.window_of(times, values, slices.path, usual, slices.edges)
        began = slices.batch.start or 0.0
        shown = values.clip(-window.LARGEST, window.LARGEST)
        partner = self._links[name].sensor if name in self._links else ""
        return Evidence(self._plant, name, partner, usual, level, began, times, shown, seen)

    @cached_property
    def _habits(self) -> dict[str, Habits]:
        plant = self._plant
        return {n: habits_of(plant.sensors[n], s.forecast) for n, s in self._model.sensors.items()}

    @cached_property
    def _scales(self) -> Floats:
        return np.array([[s.centre, s.spread] for s in self._sensors]).swapaxes(0, 1)


def _likeliest(z: Floats, least: float, evidence: Evidence) -> int:
    """One fault raises several signs, so the one that accounts for the others is named."""
    for sign in (window.MISSING, window.STUCK):
        if z[sign] >= least:
            return sign
    sign = int(z.argmax())
    if sign in _OF_DYNAMICS and z[window.OFFSET] >= least:
        return window.OFFSET
    if sign == window.SPIKE and evidence.is_one_jump():
        return sign
    if sign in (window.SPIKE, window.NOISE, window.SWING):
        return window.SWING if evidence.is_one_cycle() else window.NOISE
    return sign
