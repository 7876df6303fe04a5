"""Learning one sensor: its usual course, its order and its usual errors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from monitor.batch import Floats
from monitor.method.adequacy import check_model
from monitor.method.arma import Unfittable, fit_arma
from monitor.method.auto.course import deviations, evenly_spaced, learn_course, sharpened
from monitor.method.auto.orders import choose_order
from monitor.method.auto.sensor_model import HeldOut, SensorModel
from monitor.method.auto.surprises import Forecast
from monitor.method.auto.timeline import Timeline
from monitor.method.auto.warp import CELLS_AN_INSTANT, Warp
from monitor.method.bands import Band
from monitor.method.fit_result import FitOptions, SensorChecks
from monitor.method.sampling import Sampling, Series

_COURSE_POINTS = 1000
_SHAPE_BINS = 32
_CHECKED_BATCHES = 100
_ROUNDING = 1e-13  # Of a sensor's size. What is left of a constant or an exact ramp is below it.
_MOSTLY_MOVING = 0.8  # The share of batches in which a sensor must move, to have dynamics.
_STEPPING = SensorChecks(order=None, note="reports on change, and is judged as steps")


@dataclass(frozen=True)
class LearnedSensor:
    model: SensorModel
    checks: SensorChecks
    held_out: dict[int, HeldOut]  # For each good batch that has readings.
    grain: float  # Differences in a mean reading below this are rounding, not process.


def learn_sensor(
    sampling: Sampling,
    batches: Mapping[int, tuple[Series, Floats]],
    timeline: Timeline,
    warp: Warp | None,
    options: FitOptions,
) -> LearnedSensor:
    """`batches` has, by the number of each good batch with readings, its series and positions."""
    placed = [(positions, series.values) for series, positions in batches.values()]
    readings = float(np.median([series.count for series, _ in batches.values()]))
    points = _course_points(readings, warp)
    # A warp keeps its own edges sharp, and a course of few points has none to keep.
    edges = [] if warp or points < _SHAPE_BINS else [start for start, _ in timeline.marks[1:]]
    sharp = [(sharpened(positions, edges, points), values) for positions, values in placed]
    course = learn_course(sharp, points, warped=warp is not None)
    off = [deviations(*own, usual)[0] for own, usual in zip(sharp, course.without, strict=True)]

    sample = [values[:2000] for _, values in placed]
    size, spread = abs(course.of_all).max(), float(np.median([_spread(x) for x in off]))
    moves = np.mean([_spread(x) > 0 for x in sample]) > _MOSTLY_MOVING
    lively = not sampling.steps and moves and spread > _ROUNDING * size
    resolution = _resolution(sample)
    order = (options.order or choose_order(off, options.intercept)) if lively else None
    checks = _STEPPING if sampling.steps else _checks(off, order, options)

    chosen = evenly_spaced(len(off), _CHECKED_BATCHES)
    errors = checks.order and Forecast.learn(
        [(placed[row][0], off[row] - np.nanmean(off[row])) for row in chosen], checks.order, points
    )
    model = SensorModel(
        sampling=sampling,
        readings=readings,
        course=course.of_all.tolist(),
        order=checks.order,
        intercept=options.intercept,
        bins=int(min(_SHAPE_BINS, readings // 2)),
        band=Band.learn(placed),
        resolution=resolution,
        edges=edges if course.of_all.size > 1 else [],
        forecast=errors[0] if errors else None,
    )
    measured = [model.measure(*own, 1.0) for own in list(batches.values())[:_CHECKED_BATCHES]]
    if profiles := [m.noise_profile() for m in measured if m.fit]:
        model = model.model_copy(update={"noise": np.mean(profiles, axis=0).tolist()})
    spreads = dict(zip(chosen, errors[1], strict=True)) if errors else {}
    held_out = {i: HeldOut(course.without[row], spreads.get(row)) for row, i in enumerate(batches)}
    return LearnedSensor(model, checks, held_out, _grain(resolution, size, spread, readings))


def _course_points(readings: float, warp: Warp | None) -> int:
    """A warped course lies on the warp's own cells, so that its steps stay sharp."""
    if warp is None:
        return int(min(readings, _COURSE_POINTS))
    cells_a_point = max(round(warp.cells / (CELLS_AN_INSTANT * readings)), 1)
    return (warp.cells - 1) // cells_a_point + 1


def _spread(values: Floats) -> float:
    """As `np.nanstd`, which is several times slower."""
    return float(values[~np.isnan(values)].std())


def _resolution(sample: list[Floats]) -> float:
    steps = np.diff(np.unique(np.concatenate(sample)))
    return float(steps[steps > 0].min()) if (steps > 0).any() else 0.0


def _grain(resolution: float, size: float, spread: float, readings: float) -> float:
    one_step = resolution / readings or 1e-6 * size
    return float(max(0.1 * spread / np.sqrt(readings), one_step, _ROUNDING * size, 1e-30))


def _checks(off: list[Floats], order: tuple[int, int] | None, options: FitOptions) -> SensorChecks:
    if order is None:
        return SensorChecks(order=None, note="constant or too sparse for a model of its dynamics")
    series, fits, problem = [], [], ""
    sample = off[:: max(1, len(off) // _CHECKED_BATCHES)]
    for x in sample:
        try:
            fits.append(fit_arma(x, order=order, intercept=options.intercept))
            series.append(x)
        except Unfittable as error:
            problem = str(error)
    if len(fits) < 0.7 * len(sample):
        return SensorChecks(order=None, note=f"dynamics not watched: {problem}")
    # The level has a chart of its own, which phi0 would only echo.
    charted = [c for c in fits[0].names if c != "phi0" and c in (options.coefficients or [c])]
    return check_model(series, fits, order, charted)
