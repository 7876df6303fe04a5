import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.reactor import Reactor
from monitor import fit, load_reference, save_reference, score_run
from monitor.core.batch import Trajectory
from monitor.judging.judge import Judge, Route
from monitor.method.auto import warp
from monitor.method.auto.alignment import Alignment, between
from monitor.method.sampling import Series
from producers.plant import Plant

REACTOR = Reactor()
CAUSES = {
    "bump": ("temp", "shape", "above its usual course"),
    "starved": ("flow", "shape", "below its usual course"),
    "spike": ("pressure", "shape", "jumped up"),
    "hunting": ("flow", "dynamics", "a new oscillation"),
    "unlinked": ("jacket", "dynamics", "moved less with temp"),
}


@cache
def learned(reactor=REACTOR):
    return fit(map(reactor.batch, range(60)))


def test_a_warp_is_used_only_where_it_helps():
    assert any("aligned by its readings" in note for note in learned().notes)
    for reactor in (Reactor(spread=0), Reactor(tagged=True)):
        assert learned(reactor).reference.process.warp is None
    assert fit(map(Plant(sensors=10).batch, range(15))).reference.process.warp is None


def test_good_batches_of_uneven_length_keep_the_budget():
    reactors = [Reactor(seed=seed) for seed in range(6)]
    runs = [score_run(learned(r).reference, map(r.batch, range(60, 260))) for r in reactors]
    assert np.mean([v.status != "in_control" for run in runs for v in run.verdicts]) <= 0.0125
    assert sum(len(run.early_warnings) for run in runs) / 1200 <= 0.02


@pytest.mark.parametrize("reactor", [REACTOR, Reactor(tagged=True), Reactor(spread=0)], ids=str)
@pytest.mark.parametrize("fault", CAUSES)
def test_each_fault_is_found_and_named(reactor, fault):
    verdicts = [learned(reactor).reference.score(reactor.batch(n, fault)) for n in range(100, 130)]
    sensor, chart, words = CAUSES[fault]
    named = [
        [(c.sensor, c.chart) == (sensor, chart) and words in c.summary for c in verdict.causes]
        for verdict in verdicts
    ]
    assert sum(map(any, named)) >= 27
    if fault != "bump":  # A bump in a slow sensor is as much a change of its level.
        assert sum(own[0] for own in named if own) >= 27


def test_causes_give_the_size_and_the_place():
    def cause(fault):
        reactor = Reactor(tagged=True)
        return learned(reactor).reference.score(reactor.batch(100, fault)).causes[0]

    spike, swing, link = cause("spike"), cause("hunting"), cause("unlinked")
    assert spike.observed - spike.expected == pytest.approx(0.25, abs=0.06)
    assert swing.observed == pytest.approx(0.3, abs=0.08)
    assert "a period of 12 s" in swing.summary
    assert spike.phase == swing.phase == "feed"
    assert link.expected == pytest.approx(-0.9, abs=0.1)
    assert abs(link.observed) < 0.2


def test_odd_timing_is_a_duration_cause_that_says_where():
    batch = REACTOR.batch(100, feed_factor=4)
    cause = learned().reference.score(batch).causes[0]
    assert (cause.sensor, cause.chart, cause.direction) == (None, "duration", "up")
    assert re.search(r"took .* \((12|25)% to (62|75)%\)", cause.summary)  # Feed: 20-67%.
    feed = np.count_nonzero(batch.sensors["flow"].values > 6)
    assert cause.observed - cause.expected == pytest.approx(feed - 140, rel=0.2)


def shifted(batch, **offsets):
    sensors = {
        n: Trajectory(t.times, t.values + offsets.get(n, 0)) for n, t in batch.sensors.items()
    }
    return replace(batch, sensors=sensors)


@pytest.mark.parametrize("size", [3, 30])
def test_a_sensor_that_reads_high_is_not_taken_for_odd_timing(size):
    made = [shifted(REACTOR.batch(n), temp=size, jacket=size) for n in range(100, 120)]
    firsts = [learned().reference.score(batch).causes[0] for batch in made]
    assert {(cause.sensor, cause.chart) for cause in firsts} <= {
        ("temp", "level"),
        ("jacket", "level"),
    }


def test_a_level_that_wanders_far_does_not_bend_the_warp(no_wander_limit):
    made = [shifted(REACTOR.batch(n), temp=n / 10, jacket=n / 10) for n in range(260)]
    verdicts = score_run(fit(made[:60]).reference, made[60:]).verdicts
    assert np.mean([verdict.status == "alarm" for verdict in verdicts]) <= 0.015


def test_readings_keep_their_values_and_times_and_steps_line_up():
    plant, edges = learned().reference.process, []
    for batch in map(REACTOR.batch, range(100, 120)):
        flow = plant.observe(batch).sensors["flow"]
        assert np.array_equal(flow.series.values, batch.sensors["flow"].values)
        assert np.array_equal(flow.series.times, batch.sensors["flow"].times)
        edges.append(flow.track.positions[flow.series.values > 6][[0, -1]])
    assert np.ptp(edges, axis=0).max() < 0.02


def test_a_running_batch_is_warped_on_what_has_come_so_far():
    reference, batch = learned().reference, REACTOR.batch(100, "starved")
    so_far = between(batch, batch.start, batch.start + 230)
    at_75 = range(14, 15)
    (warning,) = reference.check(so_far, at_75).warnings
    assert [warning] == reference.check(batch, at_75).warnings
    assert warning.causes[0].sensor == "flow"


def test_the_warp_stays_within_tagged_phases():
    def two_phases(batch):
        return replace(batch, phases=batch.phases[::2])

    tagged = Reactor(tagged=True)
    reference = fit(two_phases(tagged.batch(n)) for n in range(30)).reference
    assert reference.process.warp
    batch = two_phases(tagged.batch(100))
    late = replace(batch, phases=(batch.phases[0], (batch.phases[1][0] + 15, "hold")))
    flow, hold = (
        reference.process.observe(late).sensors["flow"],
        reference.process.timeline.phases["hold"],
    )
    before = flow.series.times < late.phases[1][0]
    assert flow.track.positions[before].max() < hold < flow.track.positions[~before].min() + 0.002
    assert reference.score(late).status == "alarm"


def test_the_search_grows_linearly_with_the_batch(monkeypatch):
    advance, tried = warp._advance, []

    def counting(*given):
        found = advance(*given)
        tried[-1] += found[2].size  # There is a step for each cell that was tried.
        return found

    monkeypatch.setattr(warp, "_advance", counting)
    monkeypatch.setattr(warp.tuning, "WARP_OFFSET_ROUNDS", 0)
    for count in (400, 6400):
        tried.append(0)
        times, cells = np.arange(float(count)), 2 * count - 1
        wanted = np.linspace(0, 1, count) ** 1.2 * (cells - 1)
        ramp = warp.Warp(template={"x": list(range(cells))}, spread={"x": 0.1})
        steady = Alignment(times[[0, -1]], np.array([0.0, 1.0]), 1.0)
        found = ramp.align({"x": Series(times, wanted, count, 0.0, 0.0, 1, 0, 1.0)}, steady)
        assert np.abs(found.positions * (cells - 1) - wanted).max() <= 1
    assert tried[1] <= 16 * tried[0]


def test_a_finished_batch_is_warped_once_for_its_verdict_and_its_plot(monkeypatch):
    judge, align, calls = Judge([Route(learned().reference)]), warp.Warp.align, []
    monkeypatch.setattr(warp.Warp, "align", lambda *given: calls.append(1) or align(*given))
    ((_, (events, draw)),) = judge.conclusions([REACTOR.batch(100, "bump")])
    assert [event.state for event in events] == ["early_warning", "alarm"]
    assert draw().keys() == learned().reference.sensor_names.keys()
    assert len(calls) == 1


@pytest.mark.parametrize("length", [9, 40, 20_000])
@pytest.mark.parametrize("value", [np.nan, 0.0, 1e300])
def test_a_batch_that_fits_no_path_still_alarms(length, value):
    batch = REACTOR.batch(100)
    times = batch.start + np.arange(length)
    sensors = {name: Trajectory(times, np.full(length, value)) for name in batch.sensors}
    sensors["flow"] = Trajectory(times, np.resize(batch.sensors["flow"].values, length))
    assert score_run(learned().reference, [replace(batch, sensors=sensors)]).verdicts[0].causes


def test_a_saved_warp_judges_as_it_did(tmp_path):
    save_reference(learned().reference, tmp_path / "r.json")
    batch = REACTOR.batch(100, "bump")
    assert load_reference(tmp_path / "r.json").score(batch) == learned().reference.score(batch)
