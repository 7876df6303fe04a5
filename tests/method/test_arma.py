import doctest

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter
from statsmodels.tsa.ar_model import AutoReg

from monitor import InputError, fit_arma
from monitor.method import arma


def simulate(phi, theta, size, seed):
    noise = np.random.default_rng(seed).normal(size=size + 200)
    return lfilter([1, *theta], [1, *(-p for p in phi)], noise + 0.6)[200:]


def squares(b, x, v, intercept):
    c = int(intercept)
    rows = lfilter([1, *-b[c : c + v]], 1, x)[v:] - (b[0] if c else 0)
    return np.sum(lfilter(1, [1, *b[c + v :]], rows) ** 2)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("phi", "v"), [([0.5], 1), ([1.2, -0.5], 12), ([0.9999], 2), ([1.0], 3)])
def test_pure_ar_matches_autoreg(phi, v, intercept):
    x = simulate(phi, [], 500, v)
    ours = fit_arma(x, order=(v, 0), intercept=intercept)
    theirs = AutoReg(x, v, trend="c" if intercept else "n").fit()
    np.testing.assert_allclose(ours.estimates, theirs.params, rtol=0, atol=1e-8)
    np.testing.assert_allclose(ours.residuals[v:], theirs.resid, rtol=0, atol=1e-8)
    unbiased = np.sqrt(theirs.nobs / (theirs.nobs - len(ours.names)))
    np.testing.assert_allclose(ours.standard_errors, theirs.bse * unbiased, rtol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("phi", "theta"),
    [([0.2], [0.5]), ([], [0.5]), ([], [-0.4, 0.3]), ([0.2, 0.5], [0.5, -0.3]), ([0.99], [-0.5])],
)
def test_ma_terms_reach_the_optimisers_minimum(phi, theta, intercept):
    for seed in range(4):
        x = simulate(phi, theta, 400, seed)
        x -= 0 if intercept else x.mean()
        start = np.array([x.mean() * (1 - sum(phi))] * intercept + phi + theta)
        tight = {"xatol": 1e-7, "fatol": 1e-10, "maxiter": 20_000, "maxfev": 20_000}
        best = minimize(squares, start, (x, len(phi), intercept), "Nelder-Mead", options=tight)
        ours = fit_arma(x, order=(len(phi), len(theta)), intercept=intercept)
        np.testing.assert_allclose(ours.estimates, best.x, rtol=0, atol=1e-3)


@pytest.mark.parametrize("order", [(3, 0), (1, 1)])
def test_a_sensor_at_a_million_with_faint_noise(order):
    x = simulate([0.2], [0.5], 500, 1)
    near, far = fit_arma(x, order=order), fit_arma(1e6 + 0.01 * x, order=order)
    np.testing.assert_allclose(far.estimates[1:], near.estimates[1:], atol=1e-6)
    assert far.variance == pytest.approx(1e-4 * near.variance, rel=1e-6)


def test_the_ma_part_stays_invertible_on_overdifferenced_noise():
    for seed in range(30):
        x = np.diff(np.random.default_rng(seed).normal(size=60))
        assert -1 < fit_arma(x, order=(1, 1)).coefficients["theta1"] < 0


def test_gaps_do_not_bias_the_coefficients():
    x = simulate([0.2], [0.5], 60_000, 0)
    x[np.random.default_rng(0).random(x.size) < 0.05] = np.nan
    np.testing.assert_allclose(fit_arma(x, order=(1, 1)).estimates[1:], [0.2, 0.5], atol=0.03)


@pytest.mark.parametrize(
    ("series", "reason"),
    [
        ([7.5] * 50, "flat at 7.5"),
        ([1, 2, 4], "too short: 3"),
        ([], "too short: 0"),
        ([np.nan] * 50, "too short: 0"),
        (range(50), "exact pattern"),
        ([1e308, -1e308, 3] * 20, "cannot be fitted"),
        (np.ones((5, 5)), "one dimension"),
    ],
)
def test_what_cannot_be_fitted_says_why(series, reason):
    with pytest.raises(InputError, match=reason):
        fit_arma(series, order=(1, 1))


def test_the_docstrings_example():
    assert doctest.testmod(arma) == (0, 3)
