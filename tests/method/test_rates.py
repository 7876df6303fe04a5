"""A history and new batches that were not logged alike."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import cases, jacketed
from benchmarks.jacketed import Change, Jacketed
from monitor import fit, score_run
from monitor.core.batch import Trajectory
from monitor.judging.judge import Judge, Route
from monitor.method.auto.alignment import between
from monitor.method.sampling import is_compressed
from producers.plant import Fault, Plant

NOTES = [
    "were thinned to the reference's rate",
    "were averaged to the reference's rate",
    "dynamics not checked for amps, jacket, press and 3 more: its history lies on straight lines",
    "dynamics not checked for amps, jacket, press and 3 more: sampled every 90 s",
    "its readings lie on straight lines",
]


@cache
def tried(case):
    trial = cases.plant_trial(case, 0, 60)
    result = fit(trial.history)
    return trial, result, score_run(result.reference, trial.run)


@pytest.mark.parametrize(("case", "note"), [*zip(cases.EXPORTS, NOTES, strict=True)])
def test_good_batches_pass_faults_are_found_and_the_verdict_says_how(case, note):
    trial, _, run = tried(case)
    good = {batch.name for batch in trial.groups[0]}
    assert sum(v.status != "in_control" for v in run.verdicts if v.batch in good) <= 3
    assert sum(warning.batch in good for warning in run.early_warnings) <= 3
    found = sum(v.status == "alarm" for v in run.verdicts if v.batch not in good)
    assert found >= (4 if case == "New batches compressed" else 5)
    assert np.mean([note in verdict.summary for verdict in run.verdicts]) > 0.9


def test_fit_says_what_a_compressed_history_cannot_show():
    result = tried("History compressed")[1]
    assert any("dynamics and noise will not be checked" in warning for warning in result.warnings)
    assert all(checks.order is None for checks in result.sensors.values())


def test_faster_readings_are_judged_exactly_as_their_export_would_be():
    for case, (form, _) in list(cases.EXPORTS.items())[:2]:
        reference, batch = tried(case)[1].reference, Jacketed(0).batch(500, Change(amps=0.3))
        assert reference.score(batch).p_value == pytest.approx(
            reference.score(form(batch)).p_value, 0.02
        )


def test_the_dynamics_of_faster_readings_are_still_checked():
    plant = Plant(length=900)
    reference = fit(jacketed.sampled(plant.batch(n)) for n in range(40)).reference
    faulty = plant.batch(101, [Fault("dynamics", "ph", 0.7)])
    good, bad = score_run(reference, [plant.batch(100), faulty]).verdicts
    assert (good.status, bad.status, bad.causes[0].sensor) == ("in_control", "alarm", "ph")
    assert bad.sensors["ph"].t2 > bad.sensors["ph"].t2_limit


@pytest.mark.parametrize("case", list(cases.EXPORTS)[:2])
def test_faster_readings_get_the_same_warnings_live_as_afterwards(case):
    judge, memories = Judge([Route(tried(case)[1].reference)]), {}
    judge.conclude(Jacketed(0).batch(500), memories)
    batch = Jacketed(0).batch(501, jacketed.FAULTS["stuck valve"])
    (warning, *_), _ = judge.check(batch, memories)
    live = (
        judge.check(between(batch, 0, batch.start + at + 30), memories, range(i, i + 1)).warnings
        for i, at in enumerate(judge.check_plan("R1", None, False).points)
    )
    assert next(filter(None, live))[0] == warning
    assert warning.causes[0].sensor in ("valve", "jacket")


def on_change_while_cooling(batch):
    """temp is sent only once it has moved by 4 degrees, which takes about five readings."""
    own, cooling = batch.sensors["temp"], batch.phases[-1][0]
    kept = list(np.flatnonzero(own.times <= cooling))
    for i in range(kept[-1] + 1, own.times.size):
        if abs(own.values[i] - own.values[kept[-1]]) > 4 or i == own.times.size - 1:
            kept.append(i)
    return replace(
        batch, sensors={**batch.sensors, "temp": Trajectory(own.times[kept], own.values[kept])}
    )


def test_gaps_are_missing_readings_only_outside_a_phase_that_is_logged_on_change():
    plant = Plant(sensors=2)
    result = fit(on_change_while_cooling(plant.batch(n)) for n in range(50))
    assert any("only on change in a part of the batch: temp" in note for note in result.notes)
    longer = [
        on_change_while_cooling(plant.batch(n, [Fault("duration", size=0.4)]))
        for n in range(100, 110)
    ]
    causes = [c for verdict in score_run(result.reference, longer).verdicts for c in verdict.causes]
    assert causes and not any(cause.chart == "sensor_health" for cause in causes)
    broken = on_change_while_cooling(plant.batch(110, [Fault("missing", size=0.2)]))
    assert "20% of its readings are missing" in result.reference.score(broken).summary


def test_noise_steps_and_coarse_values_are_not_taken_for_compression():
    rng, ramp = np.random.default_rng(0), np.linspace(0, 60, 200)
    for x in (
        (ramp + rng.normal(0, 0.3, 200)).round(),
        rng.normal(size=200),
        np.repeat([0.0, 80, 5], 70),
        ramp,
    ):
        assert not is_compressed(x)
    assert is_compressed(np.interp(ramp, [0, 11, 30, 45, 60], [3, 9.7, 8.1, 2, 2.5]).round(3))
