import re

import numpy as np
import pytest

from monitor import fit
from monitor.method.auto.calibration import Calibration
from producers.plant import Fault, Plant

PLANT = Plant(sensors=2, length=100)


def history(fault, bad=(11, 30), plant=PLANT):
    return [plant.batch(n, [fault] * (n in bad)) for n in range(50)]


def detection(result, fault):
    made = [PLANT.batch(n, [fault]) for n in range(100, 140)]
    return np.mean([result.reference.score(batch).status == "alarm" for batch in made])


@pytest.mark.parametrize("kind", ["noise", "level", "shape", "stuck", "duration"])
def test_two_bad_batches_are_named_and_hide_no_fault_like_them(kind):
    result = fit(history(Fault(kind)))
    assert sorted(finding.batch for finding in result.set_aside) == ["B0011", "B0030"]
    assert {verdict.batch for verdict in result.abnormal[:2]} == {"B0011", "B0030"}
    assert "B0011" in result.warnings[-1]
    assert result.reference.batches == 48
    assert detection(result, Fault(kind)) >= 0.95


def test_a_flag_keeps_them_at_a_price():
    result = fit(history(Fault("level")), keep_outliers=True)
    assert (result.set_aside, result.reference.batches) == ([], 50)
    assert detection(result, Fault("level")) <= 0.5


def test_nothing_is_learned_from_a_wild_batch():
    wild = fit(history(Fault("level", size=1e6), bad=[20]))
    assert "temp: level rose" in wild.set_aside[0].why
    clean = fit(history(None, bad=[]), exclude=["B0020"])
    assert wild.reference.panel == clean.reference.panel


def test_a_clean_history_seldom_loses_a_batch():
    plants = [Plant(sensors=2, length=60, seed=seed) for seed in range(20)]
    assert sum(len(fit(history(None, [], plant)).set_aside) for plant in plants) <= 2


def test_the_stated_rate_allows_for_those_set_aside():
    def highest(result):
        return float(re.search(r"and ([\d.]+)% \(90%", result.notes[0])[1])

    assert highest(fit(history(Fault("level")))) > highest(fit(history(None, []))) + 100 * 2 / 50


@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.001])
def test_limits_and_p_values_agree_and_are_stricter_after_setting_aside(alpha):
    scores = np.random.default_rng(0).exponential(size=50)
    allowing = Calibration.learn(scores, set_aside=2)
    assert allowing.p_value(allowing.limit(alpha)) == pytest.approx(alpha)
    assert allowing.limit(alpha) > Calibration.learn(scores).limit(alpha)
