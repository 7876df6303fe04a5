import gc
import json
import re
import weakref
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor import Batch, InputError, fit
from monitor.core.batch import Trajectory
from monitor.judging.judge import Judge, Route
from monitor.method.auto.scoring import Calibration
from producers.plant import FAULTS, Fault, Plant

PLANT = Plant(sensors=5)
CHARTS = {"stuck": "sensor_health", "missing": "sensor_health"}


@cache
def learned(method="auto"):
    if method == "warped and followed":
        made = (
            PLANT.batch(n, [Fault("duration", size=1 + n % 3 / 4), Fault("level", size=n / 5)])
            for n in range(40)
        )
        result = fit(replace(batch, phases=()) for batch in made)
        assert result.reference.process.warp and result.reference.wander.followed
        return result
    return fit(map(PLANT.batch, range(60)), method=method)


def changed(batch, change, only=None):
    sensors = {
        name: Trajectory(*change(own.times, own.values)) if only in (None, name) else own
        for name, own in batch.sensors.items()
    }
    return replace(batch, sensors=sensors)


def alarm_rate(reference, batches):
    return np.mean([reference.score(batch).status != "in_control" for batch in batches])


@pytest.mark.parametrize("noise", ["gaussian", "heavy"])
def test_false_alarms_and_false_warnings_keep_their_budget_with_30_batches(noise):
    states = []
    for seed in range(25):
        plant = Plant(sensors=1, length=100, noise=noise, seed=seed)
        judge = Judge([Route(fit(map(plant.batch, range(30))).reference)])
        states += [
            e.state for _, own in judge.history(map(plant.batch, range(30, 130))) for e in own
        ]
    assert states.count("alarm") / 2500 <= 0.015
    assert states.count("early_warning") / 2500 <= 0.02
    assert states.count("drift") / 2500 <= 0.004


@pytest.mark.parametrize("alpha", [0.2, 0.01])
def test_calibration_is_exact_for_exponential_scores(alpha):
    rng = np.random.default_rng(0)
    learned = [Calibration.learn(rng.exponential(size=30)) for _ in range(3000)]
    assert np.mean([np.exp(-c.limit(alpha)) for c in learned]) == pytest.approx(alpha, rel=0.2)
    assert learned[0].p_value(learned[0].limit(alpha)) == pytest.approx(alpha)


@pytest.mark.parametrize("kind", FAULTS)
def test_the_first_cause_names_the_sensor_and_the_chart(kind):
    right = []
    for number, sensor in enumerate(PLANT.sensor_names * 4):
        causes = learned().reference.score(PLANT.batch(100 + number, [Fault(kind, sensor)])).causes
        wanted = None if kind == "duration" else sensor, CHARTS.get(kind, kind)
        right.append(bool(causes) and (causes[0].sensor, causes[0].chart) == wanted)
    assert np.mean(right) >= 0.9


def test_a_cause_gives_the_size_in_the_sensors_units_and_the_phase():
    cause = learned().reference.score(PLANT.batch(100, [Fault("shape", "temp", -8)])).causes[0]
    assert cause.observed - cause.expected == pytest.approx(-8 * 0.4, rel=0.15)
    assert (cause.direction, cause.phase) == ("down", "react")
    place = r"in phase react, (\d+) s to (\d+) s into the batch \(3[4-6]% to 5[4-6]%\)"
    said = re.search(f"below its usual course, {place}", cause.summary).groups()
    assert [*map(int, said)] == [round(cause.since), round(cause.until)]
    assert (cause.since, cause.until) == pytest.approx((0.35 * 200, 0.55 * 200), abs=8)


def test_the_order_comes_from_good_batches_and_the_tail_is_owned_up_to():
    assert {checks.order for checks in learned().sensors.values()} == {(1, 1)}
    assert "extrapolated tail; 299 good batches" in learned().notes[1]
    assert learned().warnings == []


def test_t2_beyond_its_limit_is_an_alarm():
    faults = [[Fault("dynamics", size=size)] for size in np.linspace(0, 0.7, 60)]
    verdicts = [learned().reference.score(PLANT.batch(100 + i, f)) for i, f in enumerate(faults)]
    beyond = [v for v in verdicts if v.sensors["temp"].t2 > v.sensors["temp"].t2_limit]
    assert 10 < len(beyond) < 50
    assert {verdict.status for verdict in beyond} == {"alarm"}


def odd_batch(number, setpoint=50.0):
    batch, rng = Plant(sensors=1).batch(number), np.random.default_rng(number)
    times = batch.sensors["temp"].times
    odd = {
        "setpoint": Trajectory(times, np.full(times.size, setpoint)),
        "ramp": Trajectory(times, np.linspace(0, 10, times.size)),
        "valve": Trajectory(times, (rng.random(times.size) < 0.02) * 1.0),
        "coarse": Trajectory(times, rng.normal(size=times.size).round()),
        "lab": Trajectory(times[[90]], rng.normal(size=1)),
        "slow": Trajectory(
            times[::10] + rng.uniform(0, 0.9, times[::10].size), rng.normal(size=times[::10].size)
        ),
        "dead": Trajectory(times, np.full(times.size, np.nan)),
    }
    return replace(batch, sensors={**batch.sensors, **odd})


def test_odd_sensors_block_nothing():
    result = fit(map(odd_batch, range(60)))
    reference = result.reference
    assert "dead is not watched" in result.warnings[-1]
    assert alarm_rate(reference, map(odd_batch, range(60, 260))) <= 0.02
    assert reference.score(odd_batch(300, 50.5)).summary.startswith(
        "setpoint: level rose from 50.0"
    )
    noisy = changed(odd_batch(301), lambda t, x: (t, x + np.sin(t * t)), "temp")
    assert reference.score(noisy).causes[0].sensor == "temp"


def test_more_sensors_than_batches():
    plant = Plant(sensors=40, length=60)
    reference = fit(map(plant.batch, range(15))).reference
    assert alarm_rate(reference, map(plant.batch, range(15, 55))) <= 0.025
    assert reference.score(plant.batch(99, [Fault("level", "ph_7", 30)])).causes[0].sensor == "ph_7"


def by_exception(times, values):
    kept = [0]
    for i, value in enumerate(values):
        if abs(value - values[kept[-1]]) > 0.4:
            kept.append(i)
    return times[kept], values[kept]


def test_report_by_exception_is_recorded_and_stays_calibrated():
    made = [changed(PLANT.batch(number), by_exception, "flow") for number in range(200)]
    reference = fit(made[:60]).reference
    sampling = reference.process.sensors["flow"].sampling
    assert (sampling.period, sampling.fill) == (1.0, "hold")
    assert reference.process.sensors["temp"].sampling.fill == "none"
    assert alarm_rate(reference, made[60:]) <= 0.02


@pytest.mark.parametrize(
    "change",
    [
        lambda t, x: (t + np.random.default_rng(0).uniform(-0.2, 0.2, t.size), x),
        lambda t, x: (np.delete(t, [50, 120]), np.delete(x, [50, 120])),
        lambda t, x: (np.append(t, 9e9), np.append(x, 1.0)),
    ],
    ids=["jitter", "a lost reading or two", "a stray time"],
)
def test_untidy_sampling_raises_no_alarm(change):
    assert (
        alarm_rate(learned().reference, [changed(PLANT.batch(n), change) for n in range(100, 160)])
        <= 0.05
    )


@pytest.mark.parametrize(("method", "status"), [("auto", "in_control"), ("paper", "unscored")])
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda t, x: (t[::2], x[::2]), "sampled every 2 s, but the reference every 1 s"),
        (lambda t, x: (t, x[::3].repeat(3)[: t.size]), "of its readings repeat the one before"),
    ],
)
def test_another_rate_or_filled_in_readings_say_so(method, status, change, reason):
    verdict = learned(method).reference.score(changed(PLANT.batch(100), change))
    assert verdict.status == status
    assert reason in verdict.summary
    assert reason in verdict.sensors["temp"].reason


def test_a_reference_without_times_judges_batches_with_them():
    def batch(number, **times):
        return Batch.from_arrays("b", {"x": np.random.default_rng(number).normal(size=90)}, **times)

    reference = fit(map(batch, range(30))).reference
    timed = batch(50, times=1e9 + 5 * np.arange(90))
    assert reference.score(timed).p_value == pytest.approx(reference.score(batch(50)).p_value)


def test_phase_one_names_the_abnormal_and_leaves_out_fragments():
    good = list(map(PLANT.batch, range(40)))
    fragment = changed(PLANT.batch(41), lambda t, x: (t[:3], x[:3]))
    history = [*good, PLANT.batch(40, [Fault("noise", size=4)]), fragment]
    result = fit(history)
    assert result.abnormal[0].summary.startswith("temp: noise")
    assert [finding.batch for finding in result.left_out] == ["B0041"]
    assert "B0040" in result.warnings[-1]
    assert fit(history, exclude=["B0040"]).reference.hash == fit(good).reference.hash
    with pytest.raises(InputError, match="at least 10"):
        fit(good[:9])


@pytest.mark.parametrize(
    ("size", "warning"),
    [(lambda n: n / 20, "drifts"), (lambda n: 6 * (n * 7 % 5 < 2), "several modes")],
)
def test_an_unsteady_history_is_warned_of_when_it_is_not_followed(size, warning):
    result = fit((PLANT.batch(n, [Fault("level", "ph", size(n))]) for n in range(50)), fixed=True)
    assert f"{warning} (level of ph)" in result.warnings[0]


def test_a_small_lasting_shift_is_a_drift_but_one_wild_batch_is_not():
    judge = Judge([Route(learned().reference)])

    def drifts(faults):
        made = (PLANT.batch(200 + n, own) for n, own in enumerate(faults))
        return [e for _, events in judge.history(made) for e in events if e.kind == "drift"]

    assert drifts([[Fault("level", "ph", 100)], [], [], []]) == []
    cause = drifts([[Fault("noise", "ph", 1.12)]] * 12)[0].causes[0]
    assert (cause.sensor, cause.chart, cause.direction) == ("ph", "noise", "up")


def test_an_early_check_uses_nothing_from_beyond_its_point():
    batch = PLANT.batch(100, [Fault("level", size=8)])
    early = changed(batch, lambda t, x: (t[:55], x[:55]))
    check, at_25, later = learned().reference.check, range(4, 5), range(5, 99)
    assert check(early, at_25).warnings == check(batch, at_25).warnings != []
    assert check(early, later).warnings == []


def test_a_fit_lets_go_of_its_history_without_waiting_for_the_collector():
    history = [PLANT.batch(n) for n in range(20)]
    readings = weakref.ref(history[0].sensors["temp"].values)
    gc.disable()
    try:
        result = fit(history)
        del history
        assert readings() is None
    finally:
        gc.enable()
    assert result.reference.batches == 20


def test_references_are_chosen_by_unit_and_recipe():
    auto, paper = learned().reference, learned("paper").reference
    judge = Judge([Route(paper, recipe="grade-*"), Route(auto, unit="R*")])

    def verdict(unit, recipe):
        return judge.conclude(replace(PLANT.batch(100, unit=unit), recipe=recipe), {}).events[0]

    assert verdict("R1", "grade-a").reference == paper.hash
    assert verdict("R1", "other").reference == auto.hash
    assert "no reference is set for unit 'K1'" in verdict("K1", None).reason


def test_absurd_readings_do_not_cancel_out():
    def change(times, _):
        return times[0] + np.arange(30) / 1000, np.resize([1e100, -1e100], 30)

    verdict = learned().reference.score(changed(PLANT.batch(100), change, "temp"))
    assert verdict.causes[0].sensor == "temp"


WILD = st.floats(allow_infinity=False) | st.sampled_from([0.0, 1e308, -1e308, 1e-308])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", ["auto", "paper", "warped and followed"])
@settings(max_examples=150)
@given(
    values=st.lists(WILD, min_size=1, max_size=12),
    sensor=st.sampled_from([None, "temp"]),
    length=st.sampled_from([1, 2, 9, 30, 200]),
    step=st.sampled_from([1.0, 1.0, 1e-3, 1e6]),
)
def test_any_batch_gets_a_verdict_in_strict_json(method, values, sensor, length, step):
    def change(times, _):
        return times[0] + step * np.arange(length), np.resize(np.array(values), length)

    batch, judge = (
        changed(PLANT.batch(100), change, sensor),
        Judge([Route(learned(method).reference)]),
    )
    ((_, (events, draw)),) = judge.conclusions([batch])
    draw()
    judge.view(batch, {})
    for event in events:
        assert json.dumps(msgspec.to_builtins(event), allow_nan=False)
    assert any(event.state in ("alarm", "unscored") for event in events)
