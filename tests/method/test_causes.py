"""What a cause says is what the plot shows."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks import jacketed, reactor
from benchmarks.jacketed import Change, Jacketed
from monitor import fit, score_run
from monitor.core.batch import Trajectory
from monitor.judging.judge import Judge, Route
from producers.plant import FAULTS, Fault, Plant

# With these lengths, a plot has nearly every reading.
PLANTS = [
    *(Plant(sensors=4, length=110, noise=noise, seed=3) for noise in ("gaussian", "heavy")),
    Jacketed(0),
    Jacketed(1),
    reactor.Reactor(scale=0.5),
    reactor.Reactor(tagged=True, scale=0.4),
]
CHANGES = st.builds(
    Change,
    set_point=st.sampled_from([0, 0, -6, 8]),
    probe=st.sampled_from([0, 0, -3, 2]),
    press=st.sampled_from([0, 0, 0.05]),
    amps=st.sampled_from([0, 0, -0.6]),
    transfer=st.sampled_from([1, 1, 0.7, 1.3]),
    size=st.sampled_from([1, 1, 0.5, 1.2]),
    stuck_at=st.sampled_from([None, None, 30, 75]),
    hold=st.sampled_from([0, 0, 40]),
)
PLANT_FAULTS = st.builds(
    Fault, st.sampled_from(list(FAULTS)), st.sampled_from(["temp", "ph"])
) | st.builds(
    Fault,
    st.sampled_from(["level", "shape"]),
    st.sampled_from(["temp", "torque"]),
    st.floats(-30, 30),
)


@cache
def learned(plant):
    return fit(map(plant.batch, range(50))).reference


@st.composite
def faulty_batches(draw):
    """A plant, and the arguments that make one of its batches."""
    plant, number = draw(st.sampled_from(PLANTS)), draw(st.integers(100, 999))
    if isinstance(plant, Plant):
        return plant, number, draw(st.lists(PLANT_FAULTS, min_size=1, max_size=2))
    if isinstance(plant, Jacketed):
        return plant, number, draw(CHANGES)
    fault = draw(st.sampled_from(list(reactor.FAULTS)))
    return plant, number, fault, draw(st.sampled_from([1, 1, 3]))


def assert_is_true(cause, batch, trace):
    since, until = (0.0, batch.duration) if cause.since is None else (cause.since, cause.until)
    assert 0 <= since <= until <= batch.duration + 1e-6
    phases = [name for time, name in batch.phases if time - batch.start <= (since + until) / 2]
    if cause.sensor is None:
        return assert_timing_is_true(cause, batch)
    assert cause.phase == (phases[-1] if phases and cause.since is not None else None)
    own = batch.sensors[cause.sensor]
    elapsed = own.times - batch.start
    inside = (elapsed >= since - 1e-6) & (elapsed <= until + 1e-6)
    readings, stated = own.values[inside], cause.observed - cause.expected
    usual = np.interp(elapsed[inside], trace.times, np.add(trace.low, trace.high) / 2)
    band = np.interp(elapsed[inside], trace.times, np.subtract(trace.high, trace.low) / 2).mean()
    if said := re.search(r"ran ([\d.e-]+) (above|below)", cause.summary):
        assert float(said[1]) * (1 if said[2] == "above" else -1) == pytest.approx(stated, 0.01)
    if re.search(r": (ran|level) ", cause.summary):
        assert cause.observed == pytest.approx(np.nanmean(readings))
        drawn = np.nanmean(readings - usual)
        assert drawn == pytest.approx(stated, rel=0.2, abs=band / 2)
        assert (drawn > 0) == (cause.direction == "up") or abs(drawn) < band / 4
    elif "jumped" in cause.summary:
        assert list(readings) == [cause.observed]
    elif "stuck" in cause.summary:
        assert f"at {readings[0]:.6g} for {np.isfinite(readings).sum()} readings" in cause.summary
        assert np.nanmax(readings) == np.nanmin(readings)
    elif "missing" in cause.summary:
        assert cause.observed == pytest.approx(np.isnan(own.values).mean(), abs=0.01)
    elif "a new oscillation" in cause.summary and "either way" in cause.summary:
        assert np.nanmax(readings - usual) - np.nanmin(readings - usual) > cause.observed
    elif "noise" in cause.summary:
        steps = np.diff(
            own.values - np.interp(elapsed, trace.times, np.add(trace.low, trace.high) / 2)
        )
        assert cause.observed < 1.5 * np.nanstd(steps)
    return None


def assert_timing_is_true(cause, batch):
    starts, names = zip(*batch.phases, strict=True) if batch.phases else ((), ())
    spent = dict(zip(names, np.diff([*starts, batch.end]), strict=True))
    if "duration of phase" in cause.summary:
        turns = (time for name, time in spent.items() if name.split(" (")[0] == cause.phase)
        assert cause.observed == pytest.approx(sum(turns), abs=1e-3)
    elif "batch's duration" in cause.summary:
        assert cause.observed == pytest.approx(batch.duration)
    else:
        assert cause.observed == pytest.approx(cause.until - cause.since)
        assert cause.phase is None or cause.phase in spent


@settings(max_examples=300, phases=[Phase.generate], report_multiple_bugs=False)
@given(faulty_batches())
def test_every_figure_in_a_cause_can_be_checked_on_the_plot(case):
    plant, *arguments = case
    batch = plant.batch(*arguments)
    (verdict, *_), draw = Judge([Route(learned(plant))]).conclude(batch, {})
    traces = draw()
    assert bool(verdict.causes) == (verdict.status == "alarm")
    for cause in verdict.causes:
        assert_is_true(cause, batch, traces.get(cause.sensor))


def causes_of(change, number=100):
    return learned(Jacketed(0)).score(Jacketed(0).batch(number, change)).causes


@pytest.mark.parametrize("number", range(100, 105))
def test_the_sensor_that_left_its_course_first_comes_first(number):
    valve, jacket, *others = causes_of(jacketed.FAULTS["stuck valve"], number)
    assert (valve.sensor, jacket.sensor, valve.direction) == ("valve", "jacket", "up")
    assert (
        valve.since <= jacket.since < min(cause.since for cause in others if cause.sensor == "temp")
    )


def test_a_departure_is_told_from_the_course_and_not_from_the_batchs_own_level():
    hot = {cause.sensor: cause for cause in causes_of(Change(set_point=8))}
    assert hot["temp"].observed - hot["temp"].expected == pytest.approx(8, rel=0.15)
    assert (hot["valve"].direction, hot["valve"].phase) == ("up", "react")
    weight = next(cause for cause in causes_of(Change(size=0.5)) if cause.sensor == "weight")
    assert weight.observed / weight.expected == pytest.approx(0.5, abs=0.05)


def test_added_repeated_and_missing_phases_are_named_as_such():
    added, repeated, *others = causes_of(Change(hold=40))
    assert added.summary.startswith("phase hold was added, for 20 min from")
    assert repeated.summary.startswith("phase react was repeated, for 25 min from")
    assert not any("duration of phase react" in cause.summary for cause in others)
    batch = Jacketed(0).batch(100)
    skipped = replace(batch, phases=tuple(phase for phase in batch.phases if phase[1] != "heat"))
    first, *others = learned(Jacketed(0)).score(skipped).causes
    assert first.summary == "phase heat is missing"
    assert not any("duration of phase heat" in cause.summary for cause in others)


def test_a_short_added_phase_is_noted_in_a_verdict_that_is_in_control():
    plant = PLANTS[0]
    batch = plant.batch(100)
    phases = (*batch.phases, (batch.end - 1, "sample"))
    verdict = learned(plant).score(replace(batch, phases=phases))
    assert verdict.summary.startswith("in control; phase sample was added, for 1.0 s")


def test_a_phases_case_and_spacing_do_not_matter():
    plant = PLANTS[0]
    batch = plant.batch(100)
    respelled = replace(
        batch, phases=tuple((time, f"{name.title()} ") for time, name in batch.phases)
    )
    assert score_run(learned(plant), [respelled]) == score_run(learned(plant), [batch])


def test_a_sensor_is_not_blamed_for_its_twins_fault():
    def twinned(number, offset=0.0):
        batch, rng = PLANTS[0].batch(number), np.random.default_rng(number)
        times, values = batch.sensors["temp"].times, batch.sensors["temp"].values
        twin = Trajectory(times, values + offset + rng.normal(0, 0.05, values.size))
        return replace(batch, sensors={**batch.sensors, "twin": twin})

    reference = fit(map(twinned, range(50))).reference
    blamed = 0
    for number in range(100, 110):
        causes = reference.score(twinned(number, 2.0)).causes
        assert (causes[0].sensor, causes[0].chart) == ("twin", "level")
        assert not any(cause.sensor == "temp" and "moved less" in cause.summary for cause in causes)
        blamed += "temp" in [cause.sensor for cause in causes]
    assert blamed <= 2  # Its own charts are high by chance about as often.
