from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

from monitor import Batch, fit, load_reference, save_reference, score_run
from monitor.core.batch import Trajectory
from monitor.judging.judge import Judge, Route
from producers.plant import Fault, Plant
from tests.support.wandering import walk, wandering

PLANT = Plant(sensors=2, length=80)
TEMP_NOISE = 0.4


@cache
def learned(seed=0):
    return fit(wandering(range(60), seed=seed))


def alarms(reference, batches):
    return np.array([v.status == "alarm" for v in score_run(reference, batches).verdicts])


def at_level(number, level, unit="R1", faults=()):
    return PLANT.batch(number, [Fault("level", "temp", level), *faults], unit=unit)


def test_wander_raises_alarms_and_warnings_at_the_promised_rate_only(no_wander_limit):
    runs = [score_run(learned(s).reference, wandering(range(60, 260), seed=s)) for s in range(8)]
    assert np.mean([v.status == "alarm" for run in runs for v in run.verdicts]) <= 0.01
    assert sum(len(run.early_warnings) for run in runs) / 1600 <= 0.02


def test_fit_says_what_it_follows_and_a_flag_keeps_the_reference_fixed():
    assert any("wander in: " in note and "level of temp" in note for note in learned().notes)
    assert learned().warnings == []
    fixed = fit(wandering(range(60)), fixed=True)
    assert not any("wander" in note for note in fixed.notes)
    later = wandering(range(60, 100))
    assert score_run(fixed.reference, later).verdicts == list(map(fixed.reference.score, later))


def test_a_steady_plant_is_not_followed():
    plants = [Plant(sensors=2, length=60, noise="heavy", seed=seed) for seed in range(30)]
    assert sum(bool(fit(map(p.batch, range(30))).reference.wander.followed) for p in plants) <= 1


@pytest.mark.parametrize("seed", range(4))
def test_a_lasting_step_keeps_alarming_and_stops_when_it_is_put_right(seed, no_wander_limit):
    made = wandering(range(60, 200), lambda n: 15.0 * (80 <= n < 130), seed=seed)
    alarmed = alarms(learned(seed).reference, made)
    assert alarmed[20:70].all()
    assert alarmed[70:].sum() <= 2


def test_a_step_within_what_the_history_covered_is_not_learned():
    history = [at_level(n, n / 4) for n in range(60)]
    assert alarms(fit(history).reference, [at_level(n, 8) for n in range(60, 160)]).all()


def test_one_wild_batch_leaves_no_trace():
    made = wandering(range(60, 80), lambda n: 500.0 * (n == 70))
    assert np.flatnonzero(alarms(learned().reference, made)).tolist() == [10]


def test_wander_is_still_followed_while_another_sensor_is_at_fault():
    reference = fit(at_level(n, n / 4) for n in range(60)).reference
    made = [at_level(n, n / 4, faults=[Fault("stuck", "pressure")]) for n in range(60, 120)]
    verdicts = score_run(reference, [*made, at_level(120, 30)]).verdicts
    assert {verdict.causes[0].sensor for verdict in verdicts[:-1]} == {"pressure"}
    assert sum(c.sensor == "temp" for verdict in verdicts for c in verdict.causes) <= 3
    assert verdicts[-1].status == "in_control"


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_ramp_is_reported_before_it_would_alarm_as_a_step(seed):
    reference, start = learned(seed).reference, walk(seed)[59]

    def alarms_as_a_step(size):
        steps = ([at_level(60, start), at_level(n, start + size)] for n in range(61, 64))
        return np.mean([alarms(reference, made)[1] for made in steps]) > 0.5

    step = next(size for size in np.arange(0.2, 10, 0.2) if alarms_as_a_step(size))
    run = score_run(reference, [at_level(60 + n, start + step * n / 40) for n in range(160)])
    drift, *later = [event for event in run.drifts if "temp: since" in event.summary]
    reached = step * (int(drift.batch[1:]) - 60) / 40
    assert reached < step
    cause = drift.causes[0]
    assert (cause.sensor, cause.chart, cause.direction) == ("temp", "level", "up")
    assert cause.observed - cause.expected == pytest.approx(reached * TEMP_NOISE, abs=0.4)
    distances = [
        verdict.baseline.distances[0].distance
        for verdict in run.verdicts
        if verdict.id in {event.batch_id for event in (drift, *later)}
    ]
    assert later and all(1.9 < b / max(a, 1) < 2.6 for a, b in pairwise(distances))
    last = [verdict for verdict in run.verdicts if verdict.status == "in_control"][-1]
    said = (
        f"drifted since the reference was fitted: temp by {last.baseline.distances[0].distance:.1f}"
    )
    assert said in last.summary


def creeping(seed):
    """Its level climbs by a tenth of the history's standard deviation in each batch."""
    sd = np.std(walk(seed)[:60], ddof=1)
    return [at_level(60 + n, walk(seed)[59] + sd * n / 10) for n in range(200)]


@pytest.mark.parametrize("seed", range(3))
def test_a_baseline_stops_at_its_limit_and_batches_alarm_from_there(seed):
    verdicts = score_run(learned(seed).reference, creeping(seed)).verdicts
    (stop,) = [n for n, verdict in enumerate(verdicts) if verdict.baseline.action == "at_limit"]
    assert 70 <= stop <= 95
    assert verdicts[stop].baseline.distances[0].distance == pytest.approx(8, abs=0.5)
    assert "judged from where it began until an alarm is marked" in verdicts[stop].baseline.summary
    assert sum(verdict.status == "alarm" for verdict in verdicts[: stop + 1]) <= 3
    assert {(v.causes[0].sensor, v.baseline.action) for v in verdicts[stop + 1 :]} == {
        ("temp", "held")
    }


def test_a_mark_at_the_limit_lets_the_baseline_go_as_far_again():
    made, judge = creeping(0), Judge([Route(learned().reference)])
    judged = judge.history(made, {made[100].id: True})
    alarmed = np.array([any(event.state == "alarm" for event in own) for _, own in judged])
    assert alarmed[96:101].all()
    assert alarmed[101:170].sum() <= 1
    assert alarmed[195:].all()


@pytest.mark.parametrize("level", [-12, -8, 8, 12, 16])
def test_no_single_batch_moves_the_baseline_so_far_that_usual_ones_alarm(level):
    reference = fit(at_level(n, 8 * np.sin(n / 10)) for n in range(63)).reference
    made = [at_level(63, 0), at_level(900, level), *(at_level(n, 0) for n in range(901, 921))]
    assert not alarms(reference, made).any()


def test_a_steady_second_unit_raises_no_drift_until_it_moves():
    reference = fit(map(PLANT.batch, range(60))).reference
    run = score_run(reference, [at_level(n, 0.6 - 1.3 * (n >= 130), "R2") for n in range(60, 160)])
    (drift,) = run.drifts
    assert "B0130" < drift.batch < "B0140"
    assert (drift.causes[0].sensor, drift.causes[0].direction) == ("temp", "down")


def test_a_verdict_says_what_the_baseline_did_and_its_plot_is_drawn_about_it():
    judge, memories, start = Judge([Route(learned().reference)]), {}, walk(0)[59]
    made = [at_level(60 + n, start + n / 5) for n in range(40)] + [at_level(100, start)]
    *_, (usual, draw_usual), (odd, draw_odd) = (judge.conclude(batch, memories) for batch in made)
    assert (usual[0].baseline.action, odd[0].baseline.action) == ("followed", "held")
    assert {(own.sensor, own.chart) for own in odd[0].charts[:2]} == {
        ("temp", "level"),
        (None, "level"),
    }
    assert odd[0].charts[0].t2 > odd[0].charts[0].t2_limit

    def off_the_band(trace):
        return np.mean(trace.values - np.add(trace.low, trace.high) / 2)

    cause = odd[0].causes[0]
    assert off_the_band(draw_usual()["temp"]) == pytest.approx(0, abs=0.6)
    assert off_the_band(draw_odd()["temp"]) == pytest.approx(
        cause.observed - cause.expected, rel=0.05
    )
    assert cause.observed - cause.expected == pytest.approx(-8 * TEMP_NOISE, abs=0.8)


def test_a_second_excursion_is_a_second_episode():
    start, there_and_back = walk(0)[59], 8 * np.sin(np.linspace(0, np.pi, 100)) ** 2
    made = [at_level(60 + n, start + level) for n, level in enumerate(np.tile(there_and_back, 2))]
    drifts = score_run(learned().reference, made).drifts
    reported = [int(drift.batch[1:]) for drift in drifts if "temp: since" in drift.summary]
    first, second = [n for n in reported if n < 160], [n - 100 for n in reported if n >= 160]
    assert len(first) == 2  # The distance doubles once.
    assert second == pytest.approx(first, abs=8)


def test_a_small_lasting_shift_in_a_steady_plant_is_one_episode():
    reference = fit(map(PLANT.batch, range(60))).reference
    drifts = score_run(reference, [at_level(n, 1.0) for n in range(60, 160)]).drifts
    assert sum(drift.causes[0].sensor == "temp" for drift in drifts) == 1


def test_units_at_different_levels_are_each_judged_at_their_own():
    levels = {"R1": 0.0, "R2": 10.0, "R3": -6.0}

    def made(numbers):
        return [at_level(n, levels[unit], unit) for n in numbers for unit in [f"R{n % 3 + 1}"]]

    result = fit(made(range(60)))
    assert any("Units differ in: the level of temp" in note for note in result.notes)
    assert alarms(result.reference, made(range(60, 260))).mean() <= 0.02
    at_anothers = [at_level(n, levels["R2"], "R1") for n in range(60, 100)]
    assert alarms(result.reference, at_anothers).all()
    newcomer = [at_level(n, 5.0 + 5 * (n >= 80), "R9") for n in range(60, 100)]
    assert alarms(result.reference, newcomer).tolist() == [False] * 20 + [True] * 20


def test_a_pause_allows_for_the_wander_that_was_not_seen():
    reference = fit(at_level(n, 8 * np.sin(n / 10)) for n in range(63)).reference
    assert alarms(reference, [at_level(63, 0), at_level(64, 7)]).tolist() == [False, True]
    assert alarms(reference, [at_level(63, 0), at_level(900, 7)]).tolist() == [False, False]
    assert alarms(reference, [at_level(63, 0), at_level(900, 60)]).tolist() == [False, True]


@pytest.mark.parametrize("seed", range(6))
def test_twin_sensors_keep_together_through_a_fault_and_a_pause(seed, no_wander_limit):
    def twinned(batch):
        temp, rng = batch.sensors["temp"], np.random.default_rng([seed, int(batch.name[1:])])
        twin = Trajectory(temp.times, temp.values + rng.normal(0, 0.05, temp.values.size))
        return replace(batch, sensors={**batch.sensors, "twin": twin})

    reference = fit(map(twinned, wandering(range(60), seed=seed))).reference
    made = wandering(range(60, 200), lambda n: 3.0 * (n % 20 == 5), seed=seed)
    del made[70:78]
    good = [int(batch.name[1:]) % 20 != 5 for batch in made]
    assert alarms(reference, map(twinned, made))[good].mean() <= 0.025


def test_batches_with_no_clock_are_followed_in_the_order_given():
    rng = np.random.default_rng(0)
    made = [Batch.from_arrays(str(n), {"x": n / 5 + rng.normal(size=80)}) for n in range(200)]
    assert alarms(fit(made[:60]).reference, made[60:]).mean() <= 0.015
    assert alarms(fit(made[:60], fixed=True).reference, made[60:]).mean() > 0.5


def test_a_silent_sensor_alarms_and_does_not_spoil_its_baseline():
    made = wandering(range(60, 90))
    times = made[10].sensors["temp"].times
    silent = {**made[10].sensors, "temp": Trajectory(times, np.full(times.size, np.nan))}
    made[10] = replace(made[10], sensors=silent)
    assert np.flatnonzero(alarms(learned().reference, made)).tolist() == [10]


def test_a_saved_reference_follows_as_it_did(tmp_path):
    save_reference(learned().reference, tmp_path / "r.json")
    made = wandering(range(60, 90))
    assert score_run(load_reference(tmp_path / "r.json"), made) == score_run(
        learned().reference, made
    )
