"""What is usual for one sensor, and a batch's readings set against that.

A reading x(t) at position s is modelled as

    x(t) = course(s) + level + spread(s) * z(t)

where the level is the batch's own, and z is an ARMA process whose innovations have a standard
deviation that also depends on s. Good batches scatter more at some positions, such as where a
valve opens, so readings there neither hide a fault elsewhere nor pass for one.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveFloat

from monitor.core.batch import Floats
from monitor.core.compiling import compiled
from monitor.method import kernel
from monitor.method.adequacy import check_model
from monitor.method.arma import Unfittable, coefficient_names, fit_arma
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment, value_at, values_at
from monitor.method.auto.warp import CELLS_AN_INSTANT, Warp, evenly_spaced
from monitor.method.bands import Band, bin_means
from monitor.method.fit_result import FitOptions, SensorChecks
from monitor.method.reference import Stored
from monitor.method.sampling import Sampling, Series, compression_tolerance

Placed = tuple[Floats, Floats]  # One batch's positions, and a value at each.

_MOST_POINTS = 1000  # Of a course.
_MOST_READINGS = 2000  # Of each batch, where a sample is enough.
_ROUNDING = 1e-13  # Of a sensor's size. What is left of a constant or an exact ramp is below it.
_ABSURD = 1e15  # Times the course, which is then lost in rounding.
_NOTHING = np.empty(0)


class Profile(NamedTuple):
    """A sensor's model as arrays, for compiled code. With no noise model, `spread` is empty."""

    course: Floats
    edges: Floats
    spread: Floats = _NOTHING
    innovation_sd: Floats = _NOTHING
    phi: Floats = _NOTHING
    theta: Floats = _NOTHING


class Track(NamedTuple):
    """Some readings of a sensor, with an entry for each. The last two need a noise model."""

    times: Floats
    values: Floats
    positions: Floats
    deviations: Floats  # x - course.
    standardised: Floats  # z.
    innovations: Floats  # z's one-step errors, in units of their usual size.


class NoiseModel(Stored):
    """The good batches' mean ARMA coefficients, and the two scales by position."""

    phi: list[float]
    theta: list[float]
    spread: list[PositiveFloat] = Field(min_length=1)
    innovation_sd: list[PositiveFloat] = Field(min_length=1)

    @classmethod
    def of(cls, profile: Profile) -> Self:
        return cls(**{name: getattr(profile, name).tolist() for name in cls.model_fields})


class Link(Stored):
    """The sensor that another usually moves with."""

    sensor: str
    correlation: float = Field(gt=-1, lt=1)


class SensorModel(Stored):
    sampling: Sampling
    readings: float = Field(gt=0)  # In a usual batch.
    resolution: float = Field(ge=0)  # The smallest step between two of its values, or 0.
    course: list[float] = Field(min_length=1)  # One value, if it does not vary with position.
    edges: list[float]  # The positions at which the course may step.
    band: Band
    order: tuple[int, int] | None
    intercept: bool
    bins: int = Field(ge=0)  # Of the shape chart.
    noise: NoiseModel | None = None
    running_noise: NoiseModel | None = None  # Wider, as a running batch's position is less sure.
    link: Link | None = None
    is_weighted: bool = False  # Whether each batch's ARMA model is fitted to z.

    @cached_property
    def coefficient_names(self) -> tuple[str, ...]:
        return coefficient_names(self.order, self.intercept) if self.order else ()

    @cached_property
    def profile(self) -> Profile:
        return self._profile(self.noise)

    @cached_property
    def running_profile(self) -> Profile:
        return self._profile(self.running_noise)

    @cached_property
    def median_spread(self) -> float:
        return float(np.median(self.profile.spread))

    @cached_property
    def mean(self) -> float:
        return float(np.mean(self.course))

    @cached_property
    def usual_spread(self) -> float:
        return float(np.median(self.band.sds()))

    def _profile(self, noise: NoiseModel | None) -> Profile:
        scales = (noise.spread, noise.innovation_sd, noise.phi, noise.theta) if noise else ()
        return Profile(*(np.array(array, float) for array in (self.course, self.edges, *scales)))


def track_of(times: Floats, values: Floats, positions: Floats, profile: Profile) -> Track:
    # Numba takes and gives plain tuples several times faster than named ones.
    return Track(times, values, positions, *track_arrays(values, positions, tuple(profile)))


@compiled
def track_arrays(
    values: Floats, positions: Floats, profile: tuple[Floats, ...]
) -> tuple[Floats, Floats, Floats]:
    course, edges, spread, innovation_sd, phi, theta = profile
    deviations = values_at(course, sharpened(positions, edges, course.size))
    for i in range(values.size):
        deviations[i] = values[i] - deviations[i]
    if not spread.size:
        return deviations, spread, spread
    standardised = standardise(deviations, values_at(spread, positions))
    innovations = one_step_errors(standardised, phi, theta)
    for i in range(values.size):
        innovations[i] /= value_at(innovation_sd, positions[i])
    return deviations, standardised, innovations


@compiled
def sharpened(positions: Floats, edges: Floats, points: int) -> Floats:
    """Positions near an edge, moved to the course's nearest point on their own side of it.

    A sensor may step where a phase starts, and interpolating across that would blur the step.
    """
    positions, last = positions.copy(), points - 1
    for edge in edges:
        after, first = math.ceil(edge * last), np.searchsorted(positions, edge)
        if first and positions[first - 1] > (after - 3) / last:
            positions[first - 1] = edge
        for i in range(first):
            positions[i] = min(positions[i], (after - 1) / last)
        for i in range(first, positions.size):
            positions[i] = max(positions[i], after / last)
    return positions


@compiled
def mean_deviation(deviations: Floats, course: Floats) -> float:
    """NaN with no readings. A huge reading gives the cap, with its sign, since two could cancel."""
    total, count, absurd = 0.0, 0, 1.0
    for value in course:
        absurd = max(absurd, abs(value))
    for deviation in deviations:
        if abs(deviation) > _ABSURD * absurd:
            return math.copysign(_ABSURD * absurd, deviation)
        if np.isfinite(deviation):
            total, count = total + deviation, count + 1
    return total / count if count else np.nan


@compiled
def weighted_mean(deviations: Floats, spread: Floats) -> tuple[float, float, int]:
    """With weights 1 / spread^2. Also the spread that goes with it, and the count of readings."""
    total, weights, count = 0.0, 0.0, 0
    for i in range(deviations.size):
        if np.isfinite(deviations[i]):
            weight = (spread[0] / spread[i]) ** 2
            total, weights, count = total + weight * deviations[i], weights + weight, count + 1
    if not count:
        return np.nan, np.nan, 0
    return total / weights, spread[0] * math.sqrt(count / weights), count


@compiled
def standardise(deviations: Floats, spread: Floats) -> Floats:
    level, z = weighted_mean(deviations, spread)[0], np.empty(deviations.size)
    for i in range(z.size):
        z[i] = (deviations[i] - level) / spread[i]
    return z


@compiled
def one_step_errors(x: Floats, phi: Floats, theta: Floats) -> Floats:
    """e[t] = x[t] - sum of phi[j] x[t-j] - sum of theta[j] e[t-j], or NaN where x has a gap."""
    errors, unbroken = np.empty(x.size), 0
    for t in range(x.size):
        unbroken, error = unbroken + 1 if np.isfinite(x[t]) else 0, np.nan
        if unbroken > phi.size:
            error = x[t]
            for lag in range(phi.size):
                error -= phi[lag] * x[t - 1 - lag]
            for lag in range(min(theta.size, unbroken - phi.size - 1)):
                error -= theta[lag] * errors[t - 1 - lag]
        errors[t] = error
    return errors


class LearnedSensor(NamedTuple):
    model: SensorModel
    checks: SensorChecks
    held_out: dict[int, Profile]  # By good batch, as learned without it.
    least_level_sd: float  # A smaller difference in the mean is rounding, and not the process.
    least_shape_sd: Floats  # For each part.


def learn_sensor(
    sampling: Sampling,
    batches: Mapping[int, tuple[Series, Alignment]],
    phase_starts: list[float],
    warp: Warp | None,
    options: FitOptions,
) -> LearnedSensor:
    """`batches` has, by the number of each good batch with readings, its series and alignment."""
    placed = [
        (alignment.place(series.times), series.values) for series, alignment in batches.values()
    ]
    readings = float(np.median([series.count for series, _ in batches.values()]))
    points = int(min(readings, _MOST_POINTS))
    if warp:  # The course lies on the warp's own cells, so that its steps stay sharp.
        points = (warp.cells - 1) // max(round(warp.cells / (CELLS_AN_INSTANT * readings)), 1) + 1
    edges = np.array([] if warp or points < tuning.SHAPE_BINS else phase_starts, float)
    sharp = [(sharpened(positions, edges, points), values) for positions, values in placed]
    course, courses_without = _learn_course(sharp, points, warped=warp is not None)
    sent = [
        (alignment.place(series.as_sent.times), series.as_sent.values)
        for series, alignment in batches.values()
    ]
    deviations = [
        values - values_at(without, sharpened(positions, edges, points))
        for (positions, values), without in zip(sent, courses_without, strict=True)
    ]

    sample = [values[:_MOST_READINGS] for _, values in placed]
    size, spread = abs(course).max(), float(np.median([_sd(deviation) for deviation in deviations]))
    steps = np.diff(np.unique(np.concatenate(sample)))
    resolution = float(steps[steps > 0].min()) if (steps > 0).any() else 0.0
    moves = np.mean([_sd(values) > 0 for values in sample]) > tuning.MOSTLY
    is_lively = moves and spread > _ROUNDING * size and not (sampling.steps or sampling.compressed)
    rows = [row for row in evenly_spaced(len(placed), tuning.LARGE_SAMPLE) if _sd(deviations[row])]
    centred = [(sent[row][0], deviations[row] - np.nanmean(deviations[row])) for row in rows]
    is_weighted = False
    if is_lively and phase_starts and not warp:
        scale = _learn_scale(centred, points, tuning.QUIETEST_SPREAD)[0]
        if is_weighted := bool(np.mean(scale**2) > tuning.UNEVEN_SPREAD * np.median(scale**2)):
            deviations = [
                standardise(x, values_at(scale, at))
                for x, (at, _) in zip(deviations, sent, strict=True)
            ]
    checks = _choose_model(sampling, deviations if is_lively else [], options)

    profile = Profile(course, edges if course.size > 1 else _NOTHING)
    held_out = [profile._replace(course=without) for without in courses_without]
    if checks.order:
        noise, without = learn_noise(centred, checks.order, points, tuning.QUIETEST_SPREAD)
        profile, scales = Profile(*profile[:2], *noise), dict(zip(rows, without, strict=True))
        held_out = [
            Profile(*course[:2], *scales.get(row, noise)) for row, course in enumerate(held_out)
        ]
    model = SensorModel(
        sampling=sampling,
        readings=readings,
        resolution=resolution,
        course=course.tolist(),
        edges=profile.edges.tolist(),
        band=Band.learn(placed),
        order=checks.order,
        intercept=options.intercept,
        bins=int(min(tuning.SHAPE_BINS, readings // 2)),
        noise=NoiseModel.of(profile) if checks.order else None,
        is_weighted=is_weighted and bool(checks.order),
    )
    one_step = resolution / readings or 1e-6 * size
    least = max(0.1 * spread / math.sqrt(readings), one_step, _ROUNDING * size, 1e-30)
    # Compression has smoothed away some of what new batches will show.
    tolerance = np.median([compression_tolerance(x) for x in sample]) if sampling.compressed else 0
    by_part = np.full(
        model.bins, max(least * math.sqrt(model.bins), tuning.COMPRESSED_FLOOR * tolerance)
    )
    if model.is_weighted:  # A phase may be tagged a reading late, which shows on a steep course.
        slopes = (
            np.abs(np.gradient(course)) * course.size / readings if course.size > 1 else 0 * course
        )
        steepness = bin_means(np.linspace(0, 1, course.size), slopes, model.bins, 0.0)
        by_part = np.hypot(by_part, tuning.LATE_TAG_FLOOR * steepness)
    return LearnedSensor(
        model, checks, dict(zip(batches, held_out, strict=True)), float(least), by_part
    )


def _sd(values: Floats) -> float:
    """As `np.nanstd`, which is several times slower."""
    known = values[~np.isnan(values)]
    return float(known.std()) if known.size else 0.0


def _learn_course(batches: Sequence[Placed], points: int, *, warped: bool) -> tuple[Floats, Floats]:
    """The mean trajectory, or just the mean if the batches share no course; and a row for each
    batch, learned without it."""
    grid, table, weights = np.linspace(0, 1, points), [], np.ones((len(batches), points))
    for row, (positions, values) in enumerate(batches):
        positions, values = positions[np.isfinite(values)], values[np.isfinite(values)]
        batch_course = np.interp(grid, positions, values)
        if warped or values.size > 2 * points:
            means = _point_means(positions, values, points)
            batch_course = np.where(np.isnan(means), batch_course, means)
            weights[row, np.isnan(means) & warped] = 0.01  # It may straddle a step.
        table.append(batch_course)
    rows = np.array(table)
    levels = rows.mean(axis=1, keepdims=True)
    by_chance = (rows - levels).var(axis=0).mean() / len(rows)
    if not rows.mean(axis=0).var() > tuning.CLEAR_COURSE * by_chance:
        rows, weights = levels, np.ones_like(levels)
    course, weight = np.average(rows, axis=0, weights=weights, returned=True)
    return course, course + (course - rows) * weights / (weight - weights)


Scales = tuple[Floats, Floats, Floats, Floats]  # The fields of a `Profile` from `spread` on.


def learn_noise(
    batches: Sequence[Placed], order: tuple[int, int] | None, points: int, quietest: float
) -> tuple[Scales, list[Scales]]:
    """From deviations about each batch's level: the model, and one without each batch."""
    spread, spreads_without = _learn_scale(batches, points, quietest)
    standardised = [
        standardise(deviations, values_at(without, positions))
        for (positions, deviations), without in zip(batches, spreads_without, strict=True)
    ]
    fits = [kernel.fit(z, *order, 0) for z in standardised] if order else []
    estimates = [b for outcome, b, *_ in fits if outcome == kernel.FITTED]
    phi, theta = _NOTHING, _NOTHING
    if order and estimates:
        phi, theta = np.split(np.mean(estimates, axis=0), [order[0]])
    errors = [
        (positions, one_step_errors(z, phi, theta))
        for (positions, _), z in zip(batches, standardised, strict=True)
    ]
    sd, sds_without = _learn_scale(errors, points, quietest)
    without = zip(spreads_without, sds_without, strict=True)
    return (spread, sd, phi, theta), [(*scales, phi, theta) for scales in without]


def _learn_scale(batches: Sequence[Placed], points: int, quietest: float) -> tuple[Floats, Floats]:
    """The root mean square about each point and its neighbours; and a row without each batch.

    It is never below its own `quietest` quantile, as a quiet point may be quiet by chance.
    """

    def with_neighbours(table: Floats) -> Floats:
        padded = np.pad(table, [(0, 0), (1, 1)])
        return np.asarray(padded[:, :-2] + table + padded[:, 2:])

    means = np.array([_point_means(positions, values**2, points) for positions, values in batches])
    squares = with_neighbours(np.nan_to_num(means))
    counts = with_neighbours(np.isfinite(means) * 1.0)
    # This prior has the weight of one batch.
    prior = max(squares.sum() / max(counts.sum(), 1), 1e-300)
    total, count = squares.sum(axis=0), counts.sum(axis=0)
    variance = (total + prior) / (count + 1)
    without = ((total - squares).clip(0) + prior) / (count - counts + 1)
    least = np.quantile(variance, quietest)
    return np.sqrt(variance.clip(least)), np.sqrt(without.clip(least))


def _point_means(positions: Floats, values: Floats, points: int) -> Floats:
    """The mean of the values nearest to each point, or NaN."""
    return bin_means((positions * (points - 1) + 0.5) / points, values, points, np.nan)


def _choose_model(
    sampling: Sampling, deviations: list[Floats], options: FitOptions
) -> SensorChecks:
    """`deviations` is empty for a sensor that does not move."""
    if sampling.steps:
        return SensorChecks(order=None, note="reports on change, and is judged as steps")
    if sampling.compressed:
        note = "dynamics and noise not watched: the history lies on straight lines (compressed)"
        return SensorChecks(order=None, note=note)
    order = (options.order or choose_order(deviations, options.intercept)) if deviations else None
    if order is None:
        return SensorChecks(order=None, note="constant or too sparse for a model of its dynamics")
    series, fits, problem = [], [], ""
    sample = deviations[:: max(1, len(deviations) // tuning.LARGE_SAMPLE)]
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


def choose_order(deviations: Sequence[Floats], intercept: bool) -> tuple[int, int] | None:
    """The order with the lowest n * mean log variance + penalty * coefficients, as in AIC.

    Each coefficient's covariance has to be learned too, so few batches allow few of them.
    """
    stride, c = max(1, len(deviations) // tuning.SMALL_SAMPLE), int(intercept)
    sample = [x[:_MOST_READINGS] for x in deviations[::stride]]
    length = float(np.median([np.isfinite(x).sum() for x in sample]))
    by_batches = max(2, len(deviations) // tuning.BATCHES_A_COEFFICIENT)
    most = int(min(tuning.LONGEST_AR, by_batches, max(1, length // tuning.READINGS_A_COEFFICIENT)))
    orders = [(v, 0) for v in range(1, most + 1)] + [o for o in tuning.MIXED if sum(o) <= most]
    log_variances = {}
    for v, w in orders:
        # The same rows for every order, or a start-up transient would favour the long ones.
        fits = [kernel.fit(x[most - v :], v, w, c) for x in sample]
        # An MA part on the edge of invertibility sits on a bound, and cannot vary.
        usable = [
            outcome == kernel.FITTED and not (w and abs(kernel.reflections(-b[-w:])).max() > 0.99)
            for outcome, b, *_ in fits
        ]
        estimates = np.array([fit[1][c:] for fit in fits])[usable]
        if np.mean(usable) >= tuning.MOSTLY and not (w and _is_redundant(estimates, v)):
            log_variances[v, w] = np.log(np.where(usable, [fit[2] for fit in fits], np.nan))
    if not log_variances:
        return None
    table = np.array(list(log_variances.values()))
    common = table[:, np.isfinite(table).all(axis=0)]
    fit = length * common.sum(axis=1) / max(common.shape[1], 1)
    penalties = [tuning.ORDER_PENALTY * sum(order) for order in log_variances]
    return list(log_variances)[int(np.argmin(fit + penalties))]


def _is_redundant(estimates: Floats, v: int) -> bool:
    """Whether an MA root nearly cancels an AR root (Box and Jenkins's parameter redundancy).

    Such a model fits well, but its estimates stray, and cannot be charted. It shows in the usual
    roots or, if only some batches are like that, in the spread of phi1.
    """
    usual = np.median(estimates, axis=0)
    poles, zeros = np.roots([1, *-usual[:v]]), np.roots([1, *usual[v:]])
    is_close = abs(poles[:, None] - zeros).min() < tuning.CANCELLING_ROOTS
    return bool(is_close or estimates[:, 0].std() > tuning.STRAYING_PHI)
