"""Checks on a running batch: how soon they warn, what they say, and when they keep quiet."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.reactor import Reactor
from monitor import fit, load_reference, score_run
from monitor.core.batch import Trajectory
from monitor.method.auto.alignment import between
from monitor.method.auto.warp import Warp
from monitor.method.memory import NEW_UNIT
from monitor.method.reference import ALL_POINTS
from producers.plant import Fault, Plant
from tests.support import gateway

PLANT, WARPED, TAGGED = Plant(seed=1), Reactor(), Reactor(tagged=True)
REACTORS = pytest.mark.parametrize("reactor", [WARPED, TAGGED, Reactor(spread=0)], ids=str)


@cache
def learned(plant):
    return fit(map(plant.batch, range(60))).reference


def warnings_of(plant, batch):
    return learned(plant).check(batch, ALL_POINTS).warnings


def changed(batch, name, change):
    own = batch.sensors[name]
    return replace(
        batch, sensors=batch.sensors | {name: Trajectory(*change(own.times, own.values))}
    )


def test_there_is_a_check_at_every_twentieth_and_long_past_the_usual_end():
    plan = learned(PLANT).check_plan(ordinal=False)
    shares = np.array([0, *plan.points]) / plan.usual_seconds
    assert np.diff(shares).max() == pytest.approx(0.05)
    assert shares[-1] >= 5


@REACTORS
@pytest.mark.parametrize(
    ("fault", "sensor"), [("bump", "temp"), ("starved", "flow"), ("spike", "pressure")]
)
def test_a_clear_fault_is_warned_of_within_a_tenth_of_the_batch(reactor, fault, sensor):
    usual, prompt = learned(reactor).process.timeline.duration, 0
    for number in range(100, 120):
        warning, onset = (
            warnings_of(reactor, reactor.batch(number, fault))[0],
            reactor.onset(number, fault),
        )
        cause = warning.causes[0]
        is_placed = cause.sensor == sensor and abs((cause.since or 0) - onset) < 0.05 * usual
        prompt += is_placed and 0 <= warning.progress - onset / usual <= 0.1
    assert prompt >= 18


@pytest.mark.parametrize(
    ("plant", "fault", "words"),
    [
        (TAGGED, "hunting", "flow: a new oscillation with a period of 1"),
        (Reactor(spread=0), "unlinked", "jacket: is moving less with temp"),
        (Plant(length=600), [Fault("noise", size=3)], "temp: noise (standard deviation) rose"),
        (PLANT, [Fault("stuck")], "temp: stuck at"),
        (PLANT, [Fault("missing")], "readings are missing"),
    ],
)
def test_a_warning_says_what_is_wrong(plant, fault, words):
    said = [w.summary for n in range(100, 120) for w in warnings_of(plant, plant.batch(n, fault))]
    assert sum(words in summary for summary in said) >= 16


def test_all_the_checks_together_keep_the_budget():
    plants = [Plant(sensors=2, length=100, seed=seed) for seed in range(12)]
    runs = [
        score_run(fit(map(p.batch, range(60)), alpha=0.05).reference, map(p.batch, range(60, 160)))
        for p in plants
    ]
    assert 0.015 < sum(len(run.early_warnings) for run in runs) / 1200 < 0.06


def one_by_one(reference, batch):
    """As the daemon checks it: with only the readings so far, and the last check's bookmark."""
    bookmark, found = None, []
    for point, at in enumerate(reference.check_plan(ordinal=False).points):
        if batch.start + at < batch.end:
            so_far = between(batch, batch.start, batch.start + at + 1)
            warned = frozenset(warning.about for warning in found)
            new, bookmark = reference.check(
                so_far, range(point, point + 1), NEW_UNIT, warned, bookmark
            )
            found += new
    return found


@REACTORS
def test_checks_one_by_one_give_exactly_what_they_give_all_at_once(reactor):
    for number, fault in enumerate([None, "bump", "starved", "spike", "hunting", "unlinked"] * 2):
        batch = reactor.batch(100 + number, fault, feed_factor=3 if number > 5 else 1)
        assert one_by_one(learned(reactor), batch) == warnings_of(reactor, batch)


def test_each_reading_is_warped_once_unless_it_came_late(monkeypatch):
    reference, batch, warped, warp = learned(WARPED), WARPED.batch(100), [], Warp.extend
    monkeypatch.setattr(Warp, "extend", lambda *given: warped.append(given[2].size) or warp(*given))
    assert one_by_one(reference, batch) == []
    assert 0.9 * batch.sensors["flow"].times.size < sum(warped) <= batch.sensors["flow"].times.size

    holed = changed(batch, "flow", lambda times, values: (times[::2], values[::2]))
    stale = reference.check(holed, range(6)).bookmark
    faulty = WARPED.batch(100, "spike")
    after = reference.check(faulty, ALL_POINTS[6:], bookmark=stale).warnings
    assert after == warnings_of(WARPED, faulty) != []


@pytest.mark.parametrize(
    ("reactor", "phase", "soonest"), [(TAGGED, "feed", 1.2), (WARPED, None, 1.6)]
)
def test_a_step_that_is_stuck_gets_one_warning_of_its_own_after_any_other(reactor, phase, soonest):
    batch = reactor.batch(100, feed_factor=25)
    faulty = changed(batch, "flow", lambda times, values: (times, values - (times > times[99])))
    readings, overrun = warnings_of(reactor, faulty)
    assert (readings.about, readings.causes[0].sensor) == ("readings", "flow")
    cause = overrun.causes[0]
    assert (overrun.about, cause.chart, cause.phase) == ("overrun", "duration", phase)
    assert overrun.progress <= soonest
    assert overrun.id != readings.id
    assert overrun.p_value < learned(reactor).alpha


def test_a_fault_past_the_usual_end_is_still_warned_of():
    batch = TAGGED.batch(100, feed_factor=4)
    late = changed(batch, "flow", lambda times, values: (times, values - (times > times[450])))
    assert [(w.about, w.progress > 1.4) for w in warnings_of(TAGGED, late)] == [
        ("overrun", False),
        ("readings", True),
    ]


@pytest.mark.parametrize("by", [3600, 437])
@pytest.mark.parametrize("first", [100, 1, -1], ids=["a step", "the first time", "the last time"])
def test_times_that_jump_forward_are_no_overrun(by, first):
    batch = PLANT.batch(100)
    at = batch.sensors["temp"].times[first]
    sensors = {
        n: Trajectory(t.times + by * (t.times >= at), t.values) for n, t in batch.sensors.items()
    }
    phases = tuple((time + by * (time >= at), name) for time, name in batch.phases)
    assert warnings_of(PLANT, replace(batch, sensors=sensors, phases=phases)) == []


def test_silence_is_an_overrun_unless_that_is_how_batches_end():
    reference, batch = learned(PLANT), PLANT.batch(100)
    half = between(batch, batch.start, batch.start + 100)
    assert reference.check_silence(half, 30, False, NEW_UNIT) is None
    warning = reference.check_silence(half, 90, False, NEW_UNIT)
    assert warning == reference.check_silence(half, 900, False, NEW_UNIT)
    assert "phase react has overrun" in warning.summary
    assert warning.summary.endswith("it has sent nothing since 100 s into the batch")
    assert reference.check_silence(batch, 900, False, NEW_UNIT) is None
    assert reference.check_silence(batch, 900, True, NEW_UNIT).causes[0].phase == "cool"


@pytest.mark.parametrize("history_has_times", [True, False])
def test_a_batch_is_checked_when_only_it_or_the_reference_has_times(history_has_times):
    def made(number, has_times, faults=()):
        batch = Plant(period=5.0, seed=1).batch(number, faults)
        if has_times:
            return batch
        sensors = {
            n: Trajectory((t.times - batch.start) / 5, t.values) for n, t in batch.sensors.items()
        }
        phases = tuple(((time - batch.start) / 5, name) for time, name in batch.phases)
        return replace(batch, sensors=sensors, phases=phases, ordinal=True)

    reference = fit(made(number, history_has_times) for number in range(60)).reference
    run = [
        made(100, not history_has_times),
        made(101, not history_has_times, [Fault("shape", size=9)]),
    ]
    (warning,) = score_run(reference, run).early_warnings
    assert (warning.batch, warning.progress) == ("B0101", 0.4)


def test_a_wrong_setting_is_warned_of_at_once_and_a_slower_sensor_not_at_all(gateway_reference):
    rows = [*gateway.rows_of(100), *gateway.rows_of(101, setpoint=95)]
    rows += [r for r in gateway.rows_of(102) if r.tag != "pressure" or r.time % 3 == 0]
    run = score_run(load_reference(gateway_reference), gateway.read(rows).batches)
    said = [(w.batch, w.progress, w.causes[0].sensor) for w in run.early_warnings]
    assert said == [("B0101", 0.05, "setpoint")]


def test_a_sensor_that_stays_stuck_is_warned_of_early_in_every_batch():
    def frozen(number):
        batch = PLANT.batch(number)
        times = batch.sensors["ph"].times
        return replace(batch, sensors={**batch.sensors, "ph": Trajectory(times, 0 * times + 7.2)})

    warnings = score_run(learned(PLANT), map(frozen, range(100, 103))).early_warnings
    assert [warning.summary[:16] for warning in warnings] == ["ph: stuck at 7.2"] * 3
    assert max(warning.progress for warning in warnings) <= 0.15


def test_good_batches_of_a_short_history_are_warned_of_no_more_often_than_alpha():
    """With one sensor, most good batches' scores are negative."""
    warned = 0
    for seed in range(1000, 1020):
        batches = list(map(Plant(sensors=1, seed=seed).batch, range(130)))
        run = score_run(fit(batches[:30], alpha=0.01).reference, batches[30:])
        warned += len({warning.batch for warning in run.early_warnings})
    assert warned <= 0.01 * 2000
