import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from statsmodels.multivariate.manova import MANOVA
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima.model import ARIMA

from monitor import Batch, InputError, fit, fit_arma
from monitor.method.paper import charts


def batches(count, seed, phi1=0.2, sensors=("x",), length=200, level=0.0, scale=1.0):
    rng = np.random.default_rng(seed)

    def series():
        x = lfilter([1, 0.5], [1, -phi1], rng.normal(size=length + 50))[50:] + 1 / (1 - phi1)
        return level + scale * x

    return [Batch.from_arrays(str(i), {s: series() for s in sensors}) for i in range(count)]


def test_t2_and_t_are_the_papers_formulas():
    good, (new,) = batches(30, 0), batches(1, 1, phi1=0.6)
    b = np.array([fit_arma(x.sensors["x"].values, order=(1, 1)).estimates for x in [*good, new]])
    off, s = b[-1] - b[:-1].mean(axis=0), np.cov(b[:-1].T)
    verdict = fit(good, method="paper").reference.score(new)
    score = verdict.sensors["x"]
    assert score.t2 == pytest.approx(off @ np.linalg.solve(s, off), rel=1e-4)
    assert score.t2_limit == pytest.approx(3 * 29 * 31 / (30 * 27) * stats.f.ppf(0.99, 3, 27))
    assert list(score.t.values()) == pytest.approx(off / np.sqrt(s.diagonal()), rel=1e-4)
    assert score.t_limit == pytest.approx(np.sqrt(31 / 30) * stats.t.ppf(0.995, 29))


def test_the_t_chart_names_the_coefficient_that_moved():
    reference = fit(batches(30, 0), method="paper").reference
    causes = [reference.score(batch).causes[0] for batch in batches(20, 1, phi1=0.6)]
    assert sum((c.coefficient, c.direction) == ("phi1", "up") for c in causes) >= 18


def test_both_limits_hold_for_normal_estimates():
    rng, outside, inside = np.random.default_rng(0), [], []
    for _ in range(1500):
        good = rng.normal(size=(12, 3))
        chart = charts.Hotelling.learn(good)
        outside.append(np.mean(chart.t2(rng.normal(size=(20, 3))) > charts.t2_limit(0.05, 3, 12)))
        inside.append(np.mean(chart.t2(good) > charts.phase_one_limit(0.05, 3, 12)))
    assert np.mean(outside) == pytest.approx(0.05, abs=0.008)
    assert np.mean(inside) == pytest.approx(0.05, abs=0.008)


def test_alpha_is_shared_among_sensors():
    made = batches(1000, 2, sensors="abcde", length=600)
    reference = fit(made[:200], method="paper", alpha=0.1).reference
    verdicts = [reference.score(batch) for batch in made[200:]]
    assert np.mean([v.status == "alarm" for v in verdicts]) == pytest.approx(0.1, abs=0.04)
    assert all((v.p_value < 0.1) == (v.status == "alarm") for v in verdicts)


def test_t2_is_the_same_at_plant_levels():
    t2 = [
        fit(batches(30, 0, **where), method="paper").reference.score(*batches(1, 1, **where))
        for where in ({}, {"level": 1e6, "scale": 0.01})
    ]
    assert t2[1].sensors["x"].t2 == pytest.approx(t2[0].sensors["x"].t2, rel=1e-3)


def test_the_residual_chart_sees_a_moved_mean():
    reference = fit(batches(100, 0), method="paper").reference
    calm, moved = (
        [reference.score(b).sensors["x"].residual_z for b in batches(200, 1, level=level)]
        for level in (0, 0.3)
    )
    assert np.std(calm) == pytest.approx(1, abs=0.15)
    smooth, limits = charts.residual_ewma(moved, alpha=0.01)
    assert smooth[1] == pytest.approx(0.2 * moved[1] + 0.16 * moved[0])
    assert limits[-1] == pytest.approx(2.5758 / 3, abs=1e-4)
    assert (smooth[10:] > limits[10:]).all()


def test_the_significance_rule_and_the_checks():
    result = fit(
        batches(60, 0, length=500), method="paper", order=(6, 0), coefficients="significant"
    )
    assert result.sensors["x"].charted == ("phi0", "phi1", "phi2")
    assert result.sensors["x"].ljung_box > 0.8 < result.sensors["x"].shapiro_wilk
    assert (
        fit(batches(60, 0, length=500), method="paper", order=(1, 0)).sensors["x"].ljung_box < 0.1
    )


@pytest.mark.parametrize(
    ("sensors", "reason"),
    [
        ({"x": [3.0] * 99}, "x: flat at 3"),
        ({"x": [1, 2]}, "too short"),
        ({"y": [1]}, "no readings"),
    ],
)
def test_an_unfittable_batch_is_unscored(sensors, reason):
    verdict = fit(batches(20, 0), method="paper").reference.score(Batch.from_arrays("b", sensors))
    assert (verdict.status, verdict.p_value) == ("unscored", None)
    assert reason in verdict.reason


@pytest.mark.parametrize(
    ("good", "options", "fix"),
    [
        (batches(3, 0), {}, "at least 4 usable good batches"),
        (batches(1, 0) * 10, {}, "singular"),
        (batches(9, 0), {"coefficients": ["phi7"]}, "no phi7"),
        (batches(9, 0), {"order": (0, 0), "intercept": False}, "no model"),
        (batches(9, 0), {"alpha": 5}, "such as 0.01"),
        (batches(9, 0), {"exclude": ["B7"]}, "no such batch"),
        ([], {}, "no readings"),
    ],
)
def test_a_reference_that_cannot_be_learned_says_what_to_do(good, options, fix):
    with pytest.raises(InputError, match=fix):
        fit(good, method="paper", **options)


def test_the_whole_method_is_what_statsmodels_gives():
    """T2 for one new batch is Wilks's test of a regressor that marks that batch."""
    good, new = batches(30, 0), batches(6, 1, phi1=0.35)
    reference = fit(good, method="paper", order=(2, 0)).reference
    known = [AutoReg(batch.sensors["x"].values, 2).fit().params for batch in good]
    is_new = np.r_[np.zeros(30), 1]
    for batch in new:
        estimates = np.array([*known, AutoReg(batch.sensors["x"].values, 2).fit().params])
        test = MANOVA(estimates, np.c_[np.ones(31), is_new]).mv_test([("new", np.eye(2)[1:])])
        expected = test.results["new"]["stat"].loc["Wilks' lambda", "Pr > F"]
        verdict = reference.score(batch)
        assert verdict.p_value == pytest.approx(expected, rel=1e-3)
        t = [OLS(column, np.c_[np.ones(31), is_new]).fit().tvalues[1] for column in estimates.T]
        ours = np.array([*verdict.sensors["x"].t.values()])
        assert ours == pytest.approx(np.sqrt(31 / 30) * np.array(t), abs=1e-3)


def test_arma_estimates_are_near_those_of_maximum_likelihood():
    for batch in batches(3, 2, length=2000):
        x = batch.sensors["x"].values
        ours, theirs = fit_arma(x, order=(1, 1)), ARIMA(x, order=(1, 0, 1)).fit()
        assert ours.estimates[1:] == pytest.approx(theirs.params[1:3], abs=theirs.bse[1] / 2)
        assert ours.standard_errors[1:] == pytest.approx(theirs.bse[1:3], rel=0.1)


@pytest.mark.parametrize("lags", [1, 3])
def test_the_residual_tests_are_those_of_statsmodels_own_fits(lags):
    good = batches(40, 3)
    checks = fit(good, method="paper", order=(lags, 0)).sensors["x"]
    fits = [AutoReg(batch.sensors["x"].values, lags).fit(use_t=True) for batch in good]
    white = [acorr_ljungbox(f.resid, [20], model_df=lags).lb_pvalue.item() > 0.05 for f in fits]
    assert 0 < checks.ljung_box == np.mean(white) < 1
    assert checks.shapiro_wilk == np.mean([stats.shapiro(f.resid).pvalue > 0.05 for f in fits])
    significant = np.mean([f.pvalues < 0.05 for f in fits], axis=0)
    assert [*checks.significant.values()] == pytest.approx(significant, abs=0.026)
