"""Each formula of the default method, against a plain form of it or a library's."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

from monitor import fit, fit_arma, score_run
from monitor.method.auto import baseline, features, scoring, sensors, tuning, warp
from monitor.method.auto.alignment import Alignment, Timeline, values_at
from monitor.method.auto.explain import strongest_stretch
from monitor.method.auto.scoring import Calibration, FeatureTable, Plan, learn_scorer
from monitor.method.sampling import Series
from producers.plant import Fault, Plant

PLANT = Plant(sensors=2, length=120)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def reference():
    return fit(map(PLANT.batch, range(40))).reference


def correlated(rng, count, width=3):
    return rng.normal(size=(count, width)) @ np.triu(np.ones((width, width))) + 10


def plan(width=3, **more):
    return Plan("level", None, range(width), [0.0] * width, 1.0, **more)


def test_each_phase_is_stretched_to_its_usual_share():
    timeline = Timeline(duration=100, phases={"a": 0.0, "b": 0.2})
    phases = [(0, "a"), (50, "b")]
    assert timeline.align(0, 150, phases).place([25, 50, 100]) == pytest.approx([0.1, 0.2, 0.6])
    assert timeline.align(0, 60, phases, running=True).place(60) == pytest.approx(0.3)


def test_a_profile_is_read_by_linear_interpolation(rng):
    profile, at = rng.normal(size=17), rng.random(50)
    assert values_at(profile, at) == pytest.approx(np.interp(at, np.linspace(0, 1, 17), profile))


@pytest.mark.parametrize("seed", range(5))
def test_the_warp_finds_the_cheapest_of_all_paths(seed):
    rng, cells, count = np.random.default_rng(seed), 9, 5
    template = rng.normal(size=cells)
    x = template[[0, *np.sort(rng.integers(cells, size=count - 2)), -1]] + rng.normal(0, 0.3, count)
    steps = abs(np.diff(template / 0.5))
    variance = 1 + np.r_[0, np.minimum(steps[1:], steps[:-1]), 0] ** 2 / 12

    def cost(path):
        z = (x - template[path]) / 0.5 / np.sqrt(variance[path])
        return (
            -stats.t.logpdf(z, 3).sum() + tuning.WARP_PRICE * (((np.diff(path) - 2) / 2) ** 2).sum()
        )

    paths = ([0, *inner, cells - 1] for inner in combinations_with_replacement(range(cells), 3))
    times = np.arange(float(count))
    found = warp.Warp(template={"x": list(template)}, spread={"x": 0.5}).align(
        {"x": Series(times, x, count, 0.0, 0.0, 1, 0, 1.0)},
        Alignment(times[[0, -1]], np.array([0.0, 1.0]), 1.0),
    )
    assert list(found.positions * (cells - 1)) == min(paths, key=cost)


def test_one_step_errors_undo_the_arma_filter(rng):
    errors = rng.normal(size=300)
    x = lfilter([1, 0.4], [1, -0.5, 0.2], errors)
    found = sensors.one_step_errors(x, np.array([0.5, -0.2]), np.array([0.4]))
    assert np.isnan(found[:2]).all()
    assert found[40:] == pytest.approx(errors[40:])


def test_the_weighted_mean_is_by_inverse_variance(rng):
    x, spread = rng.normal(size=20), rng.uniform(0.1, 3, 20)
    assert sensors.weighted_mean(x, spread)[0] == pytest.approx(np.average(x, weights=spread**-2))


def test_the_strongest_cycle_is_the_periodograms_peak(rng):
    x = rng.normal(0, 0.5, 72) + 0.8 * np.sin(2 * np.pi * np.arange(72) / 6) * (np.arange(72) > 24)
    powers = {
        first: abs(np.fft.fft(x[first : first + 48], 96)[4:48]) ** 2 / 48 for first in (0, 12, 24)
    }
    first = max(powers, key=lambda first: powers[first].max())
    assert features.cycle_in(x) == pytest.approx((powers[first].max(), first, first + 48, 6))


def test_the_strongest_stretch_is_the_least_squares_one(rng):
    z = rng.normal(size=40) - 2 * (abs(np.arange(40) - 12) < 5)

    def squares(stretch):
        return z @ z - z[slice(*stretch)].sum() ** 2 / (stretch[1] - stretch[0])

    first, stop = min(((a, b) for a in range(40) for b in range(a + 1, 41)), key=squares)
    assert strongest_stretch(z) == pytest.approx(
        (first, stop, z[first:stop].sum() / (stop - first) ** 0.5)
    )


def test_each_feature_is_what_its_name_says(reference):
    batch, layout, model = PLANT.batch(100), reference.layout, reference.process.sensors["temp"]
    seen = reference.process.observe(batch)
    values = dict(zip(layout.features, layout.measure(seen)[0], strict=True))
    track = seen.sensors["temp"].track
    arma, level = fit_arma(track.deviations, order=model.order), track.deviations.mean()
    assert values["temp", "level", 0] == pytest.approx(level)
    assert values["temp", "noise", 0] == pytest.approx(np.log(arma.variance))
    assert [values["temp", "dynamics", i] for i in range(len(arma.names))] == pytest.approx(
        arma.estimates
    )
    in_part = (track.positions * model.bins).astype(int) == 7
    assert values["temp", "shape", 7] == pytest.approx(track.deviations[in_part].mean() - level)
    assert values["temp", "spike", 0] == pytest.approx(np.log1p(np.nanmax(abs(track.innovations))))
    assert (values["temp", "missing", 0], values["temp", "stuck", 0]) == (0, np.log(1 + 4))
    react = batch.phases[2][0] - batch.phases[1][0]
    assert values[None, "duration", 2] == pytest.approx(np.log(react + 1))


def test_t2_is_hotellings_and_each_good_batch_is_scored_without_itself(rng):
    x = correlated(rng, 30)

    def hotelling(new, good):
        return (new - good.mean(0)) @ np.linalg.solve(np.cov(good.T), new - good.mean(0))

    scorer, scores = learn_scorer([plan(covariance="full")], FeatureTable.of(x), 25)
    assert scorer.score(x[0] + 3, 0.0, np.ones(3)).t2[0] == pytest.approx(
        hotelling(x[0] + 3, x), 1e-4
    )
    assert scorer.score(x[0], -3.0, np.full(3, 0.25)).t2[0] == pytest.approx(
        hotelling(x[0] + 3, x) / 4, 1e-4
    )
    left_out = [hotelling(x[i], np.delete(x, i, axis=0)) for i in range(30)]
    assert [own.t2[0] for own in scores] == pytest.approx(left_out, 1e-4)
    chart = scorer.charts[0]
    assert chart.root_mean == pytest.approx(np.cbrt(left_out).mean(), 1e-4)


def test_a_level_given_the_others_is_its_standardised_regression_residual(rng):
    x, new = correlated(rng, 200), np.array([12.0, 9.0, 10.0])
    scorer, _ = learn_scorer([plan(covariance="full", members="abc")], FeatureTable.of(x), 25)
    design = np.c_[np.ones(200), x[:, 1:]]
    slopes, squares, *_ = np.linalg.lstsq(design, x[:, 0])
    residual = new[0] - np.r_[1, new[1:]] @ slopes
    assert scorer.score(new, 0.0, np.ones(3)).t2[0] == pytest.approx(
        residual**2 / (squares[0] / 199), 1e-4
    )
    alone = (new[0] - x[:, 0].mean()) ** 2 / x[:, 0].var(ddof=1)
    assert scorer.marginal_t2(new - x.mean(axis=0))[0] == pytest.approx(alone, 1e-4)


def test_correlations_are_shrunk_by_their_variance_over_their_squares(rng):
    x = correlated(rng, 15, 4)
    z, apart = stats.zscore(x, ddof=1), ~np.eye(4, dtype=bool)
    r, variances = np.corrcoef(x.T), (z[:, :, None] * z[:, None, :]).var(axis=0) / 15
    shrinkage = variances[apart].sum() / (r[apart] ** 2).sum()
    (whitener,) = scoring.whiteners(plan(4), (x - x.mean(axis=0))[None], np.array([15.0]))
    covariance = np.cov(x.T) * np.where(apart, 1 - shrinkage, 1)
    assert np.linalg.inv(whitener.T @ whitener) == pytest.approx(covariance)


def test_the_score_is_a_soft_maximum_of_the_charts_t_tails(reference):
    scorer, values = (
        reference.scorer,
        reference.layout.measure(reference.process.observe(PLANT.batch(100))),
    )
    scores = scorer.score(values[0], 0.0, values[1])
    p = [
        stats.t.sf((t2 ** (1 / 3) - c.root_mean) / c.root_sd, 25)
        for t2, c in zip(scores.t2, scorer.charts, strict=True)
    ]
    mean = np.average(np.power(p, -0.5) - 1, weights=[chart.weight for chart in scorer.charts])
    assert scores.total == pytest.approx(2 * np.log(mean))


def test_the_p_value_is_a_rank_and_then_the_predictive_tail(rng):
    scores = np.sort(rng.exponential(size=99))
    calibration = Calibration.learn(scores)
    assert calibration.p_value(scores[-10] + 1e-7) == pytest.approx(10 / 100, 1e-3)
    tail = stats.lomax.sf(5, calibration.top, scale=calibration.top * calibration.scale)
    assert calibration.p_value(scores[-3] + 5) == pytest.approx(3 / 100 * tail, 1e-5)


@pytest.mark.parametrize("gain", [0.1, 0.6])
def test_the_baseline_is_the_kalman_filter_of_a_local_level(rng, gain):
    x = rng.normal(size=30).cumsum()
    x[12] = np.nan
    model = UnobservedComponents(x, "local level")
    model.ssm.initialize_known([0.0], [[2.0 + gain**2]])
    theirs = model.filter([1 - gain, gain**2]).filter_results
    shift, variance, ours = np.zeros(1), np.full(1, 2.0), []
    for value in x:
        variance = baseline.predict_variance(variance, gain, 0.0, 1.0)
        shift, variance = baseline.correct(shift, variance, 1 - gain, value - shift)
        ours.append([shift[0], variance[0]])
    expected = np.c_[theirs.filtered_state[0], theirs.filtered_state_cov[0, 0]]
    assert np.array(ours) == pytest.approx(expected, abs=1e-6)
    assert baseline.predict_variance(variance, gain, 1e3, 10.0) == pytest.approx(
        variance + 10 * gain**2
    )
    assert baseline.predict_variance(variance, gain, 3.0, 1e6) == 3


def test_a_drift_gives_the_ewma_of_the_batches_levels(reference):
    run = score_run(
        reference, [PLANT.batch(100 + n, [Fault("level", size=0.9)]) for n in range(30)]
    )
    drift = next(event for event in run.drifts if event.causes[0].sensor == "temp")
    cause, smoothed = drift.causes[0], 0.0
    for verdict in (own for own in run.verdicts if own.batch <= drift.batch and not own.causes):
        smoothed += 0.2 * (verdict.sensors["temp"].level.value - cause.expected - smoothed)
    assert cause.observed - cause.expected == pytest.approx(smoothed)
