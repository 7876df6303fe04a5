"""Learning one sensor: its sampling, its usual course and its order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.batch import Batch, Floats
from monitor.method.adequacy import check_model
from monitor.method.arma import Unfittable, fit_arma
from monitor.method.auto.orders import choose_order
from monitor.method.auto.plant_model import NO_READINGS
from monitor.method.auto.sensor_model import SensorModel, deviations
from monitor.method.auto.timeline import Alignment
from monitor.method.bands import Band, bin_means
from monitor.method.reference import FitOptions, SensorChecks
from monitor.method.sampling import Sampling

_COURSE_POINTS = 1000
_SHAPE_BINS = 32
_CHECKED_BATCHES = 100


@dataclass(frozen=True)
class LearnedSensor:
    model: SensorModel
    checks: SensorChecks
    courses: list[Floats]  # For each good batch, the course learned without it.
    grain: float  # Differences in a mean reading below this are rounding, not process.


def learn_sensor(
    name: str, batches: Sequence[Batch], alignments: Sequence[Alignment], options: FitOptions
) -> LearnedSensor:
    trajectories = [batch.sensors.get(name, NO_READINGS) for batch in batches]
    sampling = Sampling.learn([t for t in trajectories if t.times.size])
    laid_out = {}
    for i, (trajectory, alignment) in enumerate(zip(trajectories, alignments, strict=True)):
        series = sampling.series(trajectory, alignment.times[0], alignment.times[-1])
        if series.count:
            laid_out[i] = series, alignment.place(series.times)
    readings = float(np.median([series.count for series, _ in laid_out.values()]))
    points = int(min(readings, _COURSE_POINTS))
    table = _courses([(at, series.values) for series, at in laid_out.values()], points)
    course = table.mean(axis=0)
    courses = [course] * len(batches)
    for i, own in zip(laid_out, table, strict=True):
        courses[i] = course + (course - own) / (len(table) - 1)
    off = [deviations(at, series.values, courses[i])[0] for i, (series, at) in laid_out.items()]

    sample = [series.values[:2000] for series, _ in laid_out.values()]
    steps = np.diff(np.unique(np.concatenate(sample)))
    resolution = float(np.min(steps, initial=np.inf, where=steps > 0))
    spread = float(np.median([np.nanstd(x) for x in off]))
    grain = max(
        0.1 * spread / np.sqrt(readings),
        resolution / readings if np.isfinite(resolution) else 1e-6 * abs(course).max(),
        1e-13 * abs(course).max(),
        1e-30,
    )
    # What is left of a constant, or of an exact ramp, is rounding error.
    lively = (
        spread > 1e-13 * abs(course).max() and np.mean([np.nanstd(x) > 0 for x in sample]) > 0.8
    )
    order = (options.order or choose_order(off, options.intercept)) if lively else None
    checks = _checks(off, order, options)
    model = SensorModel(
        sampling=sampling,
        readings=readings,
        course=course.tolist(),
        order=checks.order,
        intercept=options.intercept,
        bins=int(min(_SHAPE_BINS, readings // 2)),
        band=Band.learn([(at, series.values) for series, at in laid_out.values()]),
    )
    measured = [model.measure(*laid_out[i], 1.0) for i in list(laid_out)[:_CHECKED_BATCHES]]
    if profiles := [m.noise_profile() for m in measured if m.fit]:
        model = model.model_copy(update={"noise": np.mean(profiles, axis=0).tolist()})
    return LearnedSensor(model, checks, courses, float(grain))


def _courses(trajectories: list[tuple[Floats, Floats]], points: int) -> Floats:
    """A row a batch on a common grid, or just its mean if the batches share no course."""
    grid, rows = np.linspace(0, 1, points), []
    for positions, values in trajectories:
        positions, values = positions[np.isfinite(values)], values[np.isfinite(values)]
        row = np.interp(grid, positions, values)
        if values.size > 2 * points:
            means = bin_means((positions * (points - 1) + 0.5) / points, values, points, np.nan)
            row = np.where(np.isnan(means), row, means)
        rows.append(row)
    table = np.array(rows)
    levels = table.mean(axis=1, keepdims=True)
    error = (table - levels).var(axis=0).mean() / len(table)
    return table if table.mean(axis=0).var() > 3 * error else levels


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
