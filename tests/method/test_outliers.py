import re

import numpy as np
import pytest

from benchmarks.jacketed import Change, Jacketed
from benchmarks.reactor import Reactor
from monitor import fit, score_run
from monitor.method.auto.scoring import Calibration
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


def test_three_bad_batches_that_are_alike_are_all_set_aside():
    result = fit(history(Fault("level", size=20), bad=(11, 20, 30)))
    assert sorted(finding.batch for finding in result.set_aside) == ["B0011", "B0020", "B0030"]


def test_outliers_that_share_an_optional_phase_are_kept_and_named():
    rounds = dict.fromkeys((11, 20, 30), 2)
    result = fit(Jacketed().batch(n, Change(adjustments=rounds.get(n, 0))) for n in range(60))
    assert result.set_aside == []
    assert "kept since several have the same extra phase" in result.warnings[-1]
    assert all(name in result.warnings[-1] for name in ("B0011", "B0020", "B0030"))


def test_three_bad_batches_that_differ_are_all_set_aside():
    faults = {11: Fault("level", size=20), 20: Fault("noise", size=5), 30: Fault("stuck")}
    result = fit(PLANT.batch(n, [faults[n]] if n in faults else []) for n in range(50))
    assert sorted(finding.batch for finding in result.set_aside) == ["B0011", "B0020", "B0030"]


def test_a_flag_keeps_them_at_a_price():
    result = fit(history(Fault("level")), keep_outliers=True)
    assert (result.set_aside, result.reference.batches) == ([], 50)
    assert detection(result, Fault("level")) <= 0.1


def test_nothing_is_learned_from_a_wild_batch():
    wild = fit(history(Fault("level", size=1e6), bad=[20]))
    assert "temp: level rose" in wild.set_aside[0].why
    clean = fit(history(None, bad=[]), exclude=["B0020"])
    assert wild.reference.scorer.model_dump() == clean.reference.scorer.model_dump()


def test_a_clean_history_seldom_loses_a_batch():
    plants = [Plant(sensors=2, length=60, seed=seed) for seed in range(20)]
    assert sum(len(fit(history(None, [], plant)).set_aside) for plant in plants) <= 1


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


@pytest.mark.parametrize("seed", [1003, 2004])
def test_one_misaligned_good_batch_blinds_neither_verdicts_nor_warnings(seed):
    """One batch of the first history is misplaced when finished, and of the second when running."""
    plant = Reactor(seed=seed)
    result = fit(map(plant.batch, range(60)))
    run = score_run(result.reference, [plant.batch(300 + n, "hunting") for n in range(5)])
    assert result.set_aside == []
    assert [verdict.status for verdict in run.verdicts] == ["alarm"] * 5
    assert len(run.early_warnings) >= 4
