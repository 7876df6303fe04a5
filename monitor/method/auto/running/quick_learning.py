"""Learning the quick check, by running the good batches through it as if each were new."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from monitor.batch import Floats
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.charts.link import Link
from monitor.method.auto.course import Placed, along, evenly_spaced, learn_spread
from monitor.method.auto.running import window
from monitor.method.auto.running.path import STEP, Tracker
from monitor.method.auto.running.quick import (
    Levels,
    Partner,
    QuickModel,
    QuickSensor,
    Slices,
    habits_of,
    score_of,
    sizes_of,
)
from monitor.method.auto.running.window import Habits
from monitor.method.auto.sensor_model import SensorModel
from monitor.method.auto.study import Study
from monitor.method.auto.surprises import Forecast, Spreads
from monitor.method.bands import LEAST_SD

_SAMPLED_BATCHES, _MOST_POINTS = 100, 200
# The least that a sign's highest size is taken to be, in the order of `window`'s signs. Pure noise
# reaches the first six, a run of one value is a chance pair or two, and any link loses readings.
_LEAST_SIZES = np.array([0.05, 0.05, 2.0, 0.8, 1.0, 0.5, 4.0, 0.5])
_LEAST_SPREAD = 0.1  # Of a sign's usual highest size: about how it varies for normal noise.
_QUIETEST = 0.25  # See `learn_spread`. Ramps may fill most of a batch, and their spreads are wide.
_BY_CHANCE, _ADDED_AGAIN = 1.2, 2.0  # Spread beyond this ratio counts so many times more.
_CLOSEST_LINK = 0.99  # A sensor that copies another would leave nothing to divide by.
_STEP = 0.15  # Of a course's range, over two points, since a mean of batches blurs it.


def learn_quick(study: Study, levels: Sequence[Levels], furthest: int) -> QuickModel:
    """`levels` are for each batch that the study kept. `furthest` is the number of checks."""
    plant, numbers = study.plant.model, study.kept
    levels_of = dict(zip(numbers, levels, strict=True))
    sliced = study.for_each(numbers, lambda i: _slices(study, i, furthest, levels_of[i]))
    slices = dict(zip(numbers, sliced, strict=True))
    sample = [numbers[row] for row in evenly_spaced(len(numbers), _SAMPLED_BATCHES)]
    forecasts, held_out = {}, {}
    for name, model in plant.sensors.items():
        placed = {i: own for i in sample if (own := _placed(study, i, name, slices[i]))}
        forecasts[name], spreads = _forecast(model, list(placed.values()), bool(plant.warp))
        held_out[name] = dict(zip(placed, spreads, strict=False))
    usual = {name: habits_of(plant.sensors[name], own) for name, own in forecasts.items()}
    links = _links(study)

    def highest(i: int) -> Floats:
        habits = {
            name: _held_out(habit, _course(study, i, name), held_out[name].get(i))
            for name, habit in usual.items()
        }
        sizes = sizes_of(plant, habits, links, slices[i], levels_of[i])
        return np.asarray(sizes.max(0, initial=0))

    least = np.array([_least_sizes(plant.sensors[name], own) for name, own in forecasts.items()])
    sizes = np.maximum(study.for_each(numbers, highest), least)
    centre, floor = sizes.mean(axis=0), _LEAST_SPREAD * np.median(sizes, axis=0)
    spread = np.maximum(sizes.std(axis=0, ddof=1), floor)
    sensors = {
        name: QuickSensor(
            forecast=forecast,
            link=links.get(name),
            centre=centre[row].tolist(),
            spread=spread[row].tolist(),
        )
        for row, (name, forecast) in enumerate(forecasts.items())
    }
    calibration = Calibration.learn(score_of(_among_the_others(sizes, floor)), len(study.set_aside))
    return QuickModel(sensors=sensors, calibration=calibration)


def _links(study: Study) -> dict[str, Partner]:
    links = {}
    for kind in study.panel.kinds:
        if isinstance(kind, Link):
            usual = kind.quantity(0, study.panel.mean[kind.columns[0]])[1]
            correlation = float(np.clip(usual, -_CLOSEST_LINK, _CLOSEST_LINK))
            links[kind.sensor] = Partner(sensor=kind.partner, correlation=correlation)
    return links


def _slices(study: Study, number: int, furthest: int, levels: Levels) -> Slices:
    batch, plant = study.batches[number], study.plant.without.get(number, study.plant.model)
    length = (batch.end or 0.0) - (batch.start or 0.0)
    checks = min(math.ceil(length / (STEP * plant.timeline.duration)) - 1, furthest)
    tracker, checks = Tracker(plant), max(checks, 0)
    return Slices(
        batch, tracker.edges(batch, range(checks)), tracker.path(batch, checks, levels.expected)[0]
    )


def _held_out(usual: Habits, course: Floats, spreads: Spreads | None) -> Habits:
    if spreads is None:
        return usual._replace(course=course)
    return usual._replace(course=course, deviations=spreads.deviations, errors=spreads.errors)


def _course(study: Study, number: int, name: str) -> Floats:
    sensor = study.plant.sensors[name]
    without = sensor.held_out.get(number)
    return np.ascontiguousarray(without.course if without else sensor.model.course)


def _placed(study: Study, number: int, name: str, slices: Slices) -> Placed | None:
    times, values = slices.readings(name, study.plant.model.sensors[name])
    stop = times.searchsorted(slices.edges[-1])
    course = _course(study, number, name)
    positions, off = window.place(times[:stop], values[:stop], slices.path, course)
    # Its mean here would be thrown out by the ramps, on which a path is least sure.
    off -= study.level(number, name)
    return (positions, off) if np.isfinite(off).any() else None


def _forecast(
    model: SensorModel, batches: list[Placed], is_warped: bool
) -> tuple[Forecast, list[Spreads]]:
    """A path without hindsight fits worse than a finished batch's, so it has its own spreads."""
    points, floor = int(np.clip(model.readings, 2, _MOST_POINTS)), _least_deviation(model)
    learned = None
    if model.order and batches:
        learned = Forecast.learn(batches, model.order, points, _QUIETEST)
    if learned:
        forecast, without = learned
        spreads = [forecast.spreads, *without]
        phi, theta = forecast.phi, forecast.theta
    else:
        wide = learn_spread(batches or [(np.zeros(1), np.zeros(1))], points, _QUIETEST)
        spreads = [Spreads(own, np.ones(points)) for own in (wide.of_all, *wide.without)]
        phi, theta = [], []
    steps = _steps_of(model.profile, points) if is_warped else np.zeros(points)
    by_position = np.maximum(floor, steps)
    of_all, *without = (_widened(_at_least(own, floor, by_position), model) for own in spreads)
    deviations, errors = of_all.deviations.tolist(), of_all.errors.tolist()
    return Forecast(phi=phi, theta=theta, deviations=deviations, errors=errors), without


def _least_deviation(model: SensorModel) -> float:
    """A coarse sensor may always flip its last digit, though a setting may not."""
    course = model.profile
    exact = max(1e-6 * float(abs(course).max()), 1e-30)
    if model.sampling.steps or not model.order:
        exact = max(exact, LEAST_SD * float(np.ptp(course)))
    return exact if model.sampling.steps else max(exact, model.resolution / 2)


def _steps_of(course: Floats, points: int) -> Floats:
    """About each point, the course's step if it has one: a reading may fall on either side."""
    changes = 2 * abs(np.gradient(course)) if course.size > 1 else course * 0
    nearby = ndimage.maximum_filter1d(changes, 2 * (course.size // points) + 3)
    is_step = nearby > _STEP * np.ptp(course)
    return along(np.where(is_step, nearby / 2, 0.0), np.linspace(0, 1, points))


def _at_least(spreads: Spreads, floor: float, by_position: Floats) -> Spreads:
    deviations = np.maximum(spreads.deviations, by_position)
    return Spreads(deviations, np.maximum(spreads.errors, floor / deviations))


def _widened(spreads: Spreads, model: SensorModel) -> Spreads:
    """What a path adds to a finished batch's spread has long tails, which would hide all else."""
    if not model.forecast:
        return spreads
    positions = np.linspace(0, 1, spreads.deviations.size)
    with_hindsight = along(model.forecast.spreads.deviations, positions)
    added = (spreads.deviations - _BY_CHANCE * with_hindsight).clip(0)
    return Spreads(spreads.deviations + _ADDED_AGAIN * added, spreads.errors)


def _least_sizes(model: SensorModel, forecast: Forecast) -> Floats:
    least = _LEAST_SIZES.copy()
    one_digit = 2 * _least_deviation(model) / float(np.median(forecast.deviations))
    least[[window.OFFSET, window.STEP]] += one_digit / 2
    return least


def _among_the_others(sizes: Floats, floor: Floats) -> Floats:
    """Each batch's standard scores, by the mean and spread of all the other batches."""
    n, off = len(sizes), sizes - sizes.mean(axis=0)
    squares = (off**2).sum(axis=0) - off**2 * n / (n - 1)
    spreads = np.maximum(np.sqrt(squares.clip(0) / (n - 2)), floor)
    return np.asarray(off * n / (n - 1) / spreads)
