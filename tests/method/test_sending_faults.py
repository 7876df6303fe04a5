"""Batches that were seen in part, or have odd times or sparse sensors."""

from dataclasses import replace

import numpy as np
import pytest

from monitor import fit, score_run
from monitor.assembly.finishing import to_batch
from monitor.core.batch import Doubt, Trajectory
from monitor.method.auto.alignment import between
from producers.plant import Fault, Plant
from producers.replay import readings_of
from tests.support.assembling import Driven

PLANT = Plant(sensors=2, length=200)
FIRST_SEEN = Doubt("start", "possible", "it may have begun before")
TIMED_OUT = Doubt("end", "likely", "the idle timeout closed it")


def made(number, faults=(), has_phases=True):
    batch = PLANT.batch(number, faults)
    return batch if has_phases else replace(batch, phases=())


@pytest.fixture(scope="module", params=[True, False], ids=["phases", "no phases"])
def plant(request):
    reference = fit(made(number, (), request.param) for number in range(60)).reference
    return reference, lambda number, *faults: made(number, faults, request.param)


def part(batch, first, last):
    start, end = (batch.start + share * (batch.end - batch.start) for share in (first, last))
    cut = between(batch, start, end)
    begun = [phase for phase in cut.phases if phase[0] <= cut.start][-1:]
    phases = [(cut.start, name) for _, name in begun] + [p for p in cut.phases if p[0] > cut.start]
    doubts = [FIRST_SEEN] * (first > 0) + [TIMED_OUT] * (last < 1)
    return replace(cut, phases=tuple(phases), doubts=tuple(doubts))


@pytest.mark.parametrize("seen", [(0.2, 1), (0.6, 1), (0, 0.3), (0, 0.8), (0.3, 0.7)])
def test_part_of_a_good_batch_is_unscored_and_gets_no_warning(plant, seen):
    reference, batch = plant
    runs = [score_run(reference, [part(batch(number), *seen)]) for number in range(100, 140)]
    verdicts = [run.verdicts[0] for run in runs]
    assert all(verdict.partial and "a partial batch" in verdict.summary for verdict in verdicts)
    assert sum(verdict.status != "unscored" for verdict in verdicts) <= 2
    assert sum(len(run.early_warnings) for run in runs) <= 2


@pytest.mark.parametrize(
    ("seen", "fault", "chart"),
    [
        ((0.4, 1), Fault("level", size=15), "level"),
        ((0, 0.6), Fault("noise", size=3), "noise"),
        ((0, 0.8), Fault("duration", size=6), "duration"),
    ],
)
def test_what_was_seen_can_still_alarm(plant, seen, fault, chart):
    reference, batch = plant
    verdict = reference.score(part(batch(100, fault), *seen))
    assert (verdict.status, verdict.p_value < verdict.alpha) == ("alarm", True)
    assert chart in [cause.chart for cause in verdict.causes]


@pytest.mark.parametrize("seen", [(0.5, 1), (0, 0.5)])
def test_a_partial_batch_is_drawn_where_it_belongs(plant, seen):
    reference, batch = plant
    is_drawn = np.isfinite(reference.traces(part(batch(100), *seen))["temp"].values)
    places = np.flatnonzero(is_drawn) / is_drawn.size
    assert (places.min(), places.max()) == pytest.approx(seen, abs=0.06)


def test_a_doubt_that_the_batch_does_not_bear_out_changes_only_the_summary(plant):
    reference, batch = plant
    for whole in (batch(100), batch(101, Fault("dynamics"))):
        plain, doubted = map(
            reference.score, (whole, replace(whole, doubts=(FIRST_SEEN, TIMED_OUT)))
        )
        assert (doubted.status, doubted.p_value, doubted.partial) == (
            plain.status,
            plain.p_value,
            False,
        )
        assert doubted.summary == f"{plain.summary}; the idle timeout closed it"


def test_the_papers_method_and_fit_know_a_partial_batch():
    history = [part(made(0), 0.5, 1), *map(made, range(1, 40))]
    result = fit(history, method="paper")
    assert [(finding.batch, finding.why[:15]) for finding in result.left_out] == [
        ("B0000", "a partial batch")
    ]
    assert result.reference.score(part(made(100), 0, 0.4)).status == "unscored"


def jumped(batch, seconds, middle=None, **more):
    middle = middle or (batch.start + batch.end) / 2
    sensors = {
        n: Trajectory(t.times + seconds * (t.times > middle), t.values)
        for n, t in batch.sensors.items()
    }
    phases = tuple((time + seconds * (time > middle), name) for time, name in batch.phases)
    return replace(batch, sensors=sensors, phases=phases, **more)


@pytest.mark.parametrize(
    ("seconds", "sending_time", "status"),
    [
        (7200, None, "in_control"),
        (7200, 7400, "unscored"),
        (1e9, 1e9, "in_control"),
        (30 * 86400 + 500, None, "unscored"),
        (500, 200, "in_control"),
        (500, 700, "unscored"),
        (500, None, "unscored"),
    ],
)
def test_a_jump_forward_is_the_clocks_only_where_something_shows_it(
    plant, seconds, sending_time, status
):
    reference, batch = plant
    run = score_run(reference, [jumped(batch(100), seconds, sending_time=sending_time)])
    assert (run.verdicts[0].status, run.early_warnings) == (status, [])
    assert "clock stepped forward" in run.verdicts[0].summary
    faulty = jumped(batch(101, Fault("level", size=9)), seconds, sending_time=sending_time)
    assert reference.score(faulty).causes[0].chart == "level"


@pytest.mark.parametrize("readings_after", [100, 5])
@pytest.mark.parametrize(
    ("kafka", "status"), [(None, "unscored"), (1, "unscored"), (0, "in_control")]
)
def test_a_slowly_read_batch_that_stood_still_is_never_waved_through(readings_after, kafka, status):
    """With a reading every 5 minutes, any pause is near a multiple of 15."""
    slow = Plant(sensors=2, period=300)
    batch, pause = slow.batch(100), 8 * 3600 if readings_after > 5 else 72 * 3600
    after = batch.sensors["temp"].times[-readings_after - 1]
    sending_time = None if kafka is None else batch.duration + kafka * pause
    paused = jumped(batch, pause, after, sending_time=sending_time)
    assert fit(map(slow.batch, range(30))).reference.score(paused).status == status


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_times_cut_to_whole_seconds_are_named_with_the_fix(method):
    quick = Plant(sensors=2, length=400, period=0.2)

    def cut(number):
        readings = list(readings_of(quick.batch(number), "values"))
        for reading in readings:
            reading.time = float(np.floor(reading.time))
        return to_batch(Driven(readings).flush().sealed[0])

    reference = fit(map(quick.batch, range(30)), method=method).reference
    run = score_run(reference, [cut(100)])
    assert (run.verdicts[0].status, run.early_warnings) == ("unscored", [])
    assert "cut to whole seconds" in run.verdicts[0].reason
    assert "json_timestamp_units" in run.verdicts[0].reason
    alike = fit(map(cut, range(30)), method=method)
    assert any("cut to whole seconds" in warning for warning in alike.warnings)
    assert alike.reference.score(cut(100)).status == "in_control"


def test_a_laboratory_sample_is_not_carried_into_the_next_batch():
    def sampled(number, value, carried):
        batch = made(number)
        sample = Trajectory(np.array([batch.end - 5]), np.array([value]))
        return replace(
            batch, sensors={**batch.sensors, "assay": sample}, carried={"assay": carried}
        )

    values = np.random.default_rng(0).normal(99, 0.2, 41).round(2)
    reference = fit(sampled(n, values[n + 1], values[n]) for n in range(40)).reference
    assert reference.score(sampled(100, 90.0, 99.0)).causes[0].sensor == "assay"
    assert reference.score(sampled(101, 99.0, 90.0)).status == "in_control"


@pytest.mark.parametrize("period", [5, 40])
def test_a_slowly_scanned_sensor_with_coarse_values_is_no_setting(period):
    def scanned(number):
        batch, rng = made(number), np.random.default_rng(number)
        times = np.arange(batch.start, batch.end, period)
        slow = Trajectory(times, rng.normal(50, 5, times.size).round())
        return replace(batch, sensors={**batch.sensors, "slow": slow})

    sampling = fit(map(scanned, range(40))).reference.process.sensors["slow"].sampling
    assert (sampling.steps, sampling.period) == (False, period)
