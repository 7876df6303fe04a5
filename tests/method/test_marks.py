"""Marks move a unit's baseline, and alarms in a row are one episode."""

from functools import cache

import numpy as np
import pytest

from monitor import fit, read_batches
from monitor.core.events import Verdict
from monitor.judging.judge import Judge, Route
from monitor.method.auto.baseline import JOURNAL_LENGTH
from producers.plant import Fault, Plant
from tests.support.needs import data

PLANT = Plant(seed=1)
SHIFT = [Fault("level", size=6)]


@cache
def judge(**options):
    return Judge([Route(fit(map(PLANT.batch, range(60)), **options).reference)])


def made(*faults, first=100, unit="R1"):
    return [PLANT.batch(number, own, unit=unit) for number, own in enumerate(faults, first)]


def events_of(batches, good=(), **options):
    history = judge(**options).history(batches, {batch.id: True for batch in good})
    return [event for _, own in history for event in own]


def alarms(events):
    return [event.status == "alarm" for event in events if isinstance(event, Verdict)]


@pytest.mark.parametrize(
    "change",
    [
        SHIFT,
        [Fault("shape", size=8)],
        [Fault("noise", size=2)],
        [Fault("dynamics")],
        [Fault("duration")],
    ],
    ids=lambda faults: faults[0].kind,
)
def test_a_few_marks_end_the_alarms_and_warnings_of_a_planned_change(change):
    batches = made(*[change] * 43, [*change, Fault("level", "ph", 6)])
    assert all(alarms(events_of(batches)))
    events = events_of(batches, good=batches[:-1])  # Only the marks on alarms have an effect.
    later = {batch.name for batch in batches[1:-1]}
    assert sum(alarms(event for event in events if event.batch in later)) <= 2
    assert sum(e.kind == "early_warning" for e in events if e.batch in later) <= 2
    verdicts = [event for event in events if isinstance(event, Verdict)]
    assert "its baseline has been moved by marks" in verdicts[10].summary
    assert verdicts[-1].causes[0].sensor == "ph"


def test_the_sensor_that_moved_is_still_watched_and_other_units_are_not_moved():
    batches = made(*[SHIFT] * 20, [Fault("level", size=10)], []) + made(SHIFT, unit="R2")
    events = events_of(batches, good=batches[:2])
    assert alarms(events)[-4:] == [False, True, True, True]
    assert "B0120" in [event.batch for event in events if event.kind == "early_warning"]


def test_one_odd_batch_that_is_marked_good_changes_nothing_for_the_usual_ones():
    batches = made(SHIFT, *[[]] * 15, SHIFT)
    marked, unmarked = events_of(batches, good=batches[:1]), events_of(batches)
    for one, other in zip(marked, unmarked, strict=True):
        assert (one.id, one.summary, one.causes) == (other.id, other.summary, other.causes)
        assert getattr(one, "p_value", None) == getattr(other, "p_value", None)
    assert alarms(marked)[-1]


def next_verdict(memories):
    return judge().conclude(PLANT.batch(200, SHIFT), dict(memories)).events[0]


def test_marks_count_once_whenever_they_come_and_a_correction_leaves_no_trace():
    batches, late = made(*[SHIFT] * 8), {}
    marks, prompt = {batch.id: True for batch in batches[:3]}, {}
    for batch in batches:
        judge().conclude(batch, late)
        judge().conclude(batch, prompt)
        prompt = judge().with_marks(prompt, marks)
    unmarked = next_verdict(late)
    for own in [*reversed(marks), *marks]:
        late = judge().with_marks(late, {own: True})
    assert next_verdict(late).p_value == next_verdict(prompt).p_value > 0.01
    assert next_verdict(judge().with_marks(late, dict.fromkeys(marks, False))) == unmarked
    assert unmarked.status == "alarm"


def test_the_journal_is_bounded_and_what_leaves_it_stays_in_force():
    batches, memories = made(*[SHIFT] * 2 * JOURNAL_LENGTH), {}
    for batch in batches:
        judge().conclude(batch, memories)
    (memory,) = memories.values()
    assert len(memory.journal.entries) == JOURNAL_LENGTH
    memories = judge().with_marks(memories, {batch.id: True for batch in batches[-3:]})
    for batch in made(*[SHIFT] * JOURNAL_LENGTH, first=160):
        judge().conclude(batch, memories)
    assert next(iter(memories.values())).journal is None
    assert next_verdict(memories).status == "in_control"


@pytest.mark.parametrize(("method", "advice"), [("auto", "mark these"), ("paper", "fit a new")])
def test_like_alarms_in_a_row_are_one_episode(method, advice):
    one, other = ([Fault("dynamics", sensor, -1.0)] for sensor in ("pressure", "ph"))
    events = events_of(made(one, one, one, other, [], other), method=method)
    verdicts = [event for event in events if isinstance(event, Verdict)]
    assert alarms(events) == [True, True, True, True, False, True]
    assert [v.episode and v.episode.alarms for v in verdicts] == [None, 2, 3, None, None, None]
    episode = verdicts[2].episode
    assert episode.id == verdicts[0].id
    assert "the process has moved: 3 batches in a row since B0100" in episode.summary
    assert f"If that was planned, {advice}" in episode.summary


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_marks_carry_the_etcher_through_its_three_experiments():
    good, bad = (read_batches(data(f"etch_{name}.csv")) for name in ("normal", "faulty"))
    etcher = Judge([Route(fit(good[:30], alpha=0.05).reference)])
    run = sorted(good[30:] + bad, key=lambda batch: batch.name)
    judged = etcher.history(run, {batch.id: batch in good for batch in run})
    alarmed = {batch: any(alarms(events)) for batch, events in judged}
    assert np.mean([alarmed[batch] for batch in good[30:]]) <= 0.18
    assert np.mean([alarmed[batch] for batch in bad]) >= 0.9


@pytest.mark.parametrize(
    "faults",
    [
        [[Fault("stuck")]] * 3,
        [[Fault("missing")]] * 3,
        [[Fault("missing", size=1.0)]] * 3,
        [[Fault("level", size=size)] for size in (6, 20, 60)],
        [[Fault("level", size=8)], [Fault("noise", size=3)], [Fault("shape", size=9)]],
        [[Fault("level", size=size), Fault("level", "ph", 30 - size)] for size in (25, 5, 25)],
    ],
    ids=["stuck", "missing", "dead", "growing", "unrelated", "other proportions"],
)
def test_marks_are_not_suggested_for_a_failed_sensor_or_for_unlike_alarms(faults):
    verdicts = [event for event in events_of(made(*faults)) if isinstance(event, Verdict)]
    assert [(verdict.status, verdict.episode) for verdict in verdicts] == [("alarm", None)] * 3


def test_a_mark_allows_the_old_place_or_the_new_and_nothing_else():
    for size, is_alarm in (0, False), (6, False), (3, True), (12, True), (-6, True):
        batches = made(SHIFT, [Fault("level", size=size)])
        assert alarms(events_of(batches, good=batches[:1])) == [True, is_alarm]
