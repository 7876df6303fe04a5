"""What the daemon learns from and when, and what a comparison shows, with no broker."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec.structs import replace as altered

from monitor import Batch, fit, save_reference
from monitor.core.batch import Doubt
from monitor.core.options import LearningOptions
from monitor.core.shelf import Choice, Manifest, Shelf
from monitor.judging.judge import Judge, Route
from monitor.learning.comparison import compare, descended
from monitor.learning.history import Attempt, Entry, History, packed, unpacked
from monitor.learning.worker import Order, carry_out
from monitor.method.auto.plant import as_layer
from monitor.stream.loop.librarian import Layers
from producers.plant import Fault
from tests.support.faults import PLANT
from tests.support.rig import batchmon


def entries(count, first=0, **fields):
    usual = {"unit": "R1", "recipe": None, "sensors": ("pressure", "temp"), "state": "learning"}
    return [
        Entry(id=str(n), offset=n, size=10, **usual | fields) for n in range(first, first + count)
    ]


def history(own, references=(), is_good=None, **options):
    judge = Judge([Route(reference) for reference in references], progress=lambda *_: "")
    return History(own, is_good or {}, judge, LearningOptions(**options))


def manifest(name, kind, **fields):
    return Manifest(hash=name, kind=kind, made=0, why="", batches=0, models=[], **fields)


@pytest.fixture(scope="module")
def reference():
    return fit(PLANT.batch(n, product=0) for n in range(30)).reference


def test_a_batch_is_the_same_after_it_is_kept():
    about = {"carried": {"temp": 1.5}, "doubts": (Doubt("end", "likely", "why"),), "notes": ("n",)}
    batch = replace(PLANT.batch(1, [Fault("missing")], product=1), sending_time=3.0, **about)
    again = unpacked(packed(batch))
    assert vars(replace(again, sensors={})) == vars(replace(batch, sensors={}))
    for name, own in batch.sensors.items():
        assert np.array_equal(
            [own.times, own.values], [again.sensors[name].times, again.sensors[name].values], True
        )


def test_each_kind_of_unit_counts_its_own_batches_and_a_bad_mark_takes_one_back():
    own = entries(29) + entries(1, 29, unit="R2") + entries(7, 30, unit="D1", sensors=("humidity",))
    assert [wait.progress for wait in history(own).waits()] == [
        "learning: 30 of 30 batches",
        "learning: 7 of 30 batches",
    ]
    assert len(history(own).due(Shelf(), {}).targets) == 30
    assert history(own, is_good={"3": False}).due(Shelf(), {}) is None


def test_a_new_kind_of_unit_is_learned_although_a_file_is_for_all_units(reference):
    judge = Judge([Route(reference)], progress=lambda *_: "learning")
    dryer = Batch.from_arrays("D", {"humidity": np.arange(50.0)}, unit="D1")
    states = [
        judge.conclude(own, {}).events[0].state for own in (dryer, PLANT.batch(40, unit="R7"))
    ]
    assert states == ["learning", "in_control"]
    assert judge.conclude(replace(dryer, unit="R1"), {}).events[0].state == "unscored"


def test_a_fit_that_failed_waits_for_more_batches_or_another_mark():
    subject = "the batches of R1"
    attempts = {subject: Attempt(subject=subject, problem="", offset=31, batches=32)}
    assert history(entries(36)).due(Shelf(), attempts) is None
    assert history(entries(39)).due(Shelf(), attempts)
    assert history(entries(32), is_good={"1": False}).due(Shelf(), attempts)


def test_a_proposal_is_due_at_twice_the_history_and_never_learns_unanswered_alarms(reference):
    own = entries(59, recipe="A", state="in_control") + entries(9, 59, recipe="A", state="alarm")
    assert history(own, [reference]).due(Shelf(), {}) is None
    due = history(own, [reference], {"60": True}).due(Shelf(), {})
    assert (due.why, len(due.entries)) == ("there is twice the history of recipe A on R1", 60)
    proposed = Shelf((manifest("p", "proposal", counts=due.counts, offset=60),))
    more = entries(40, 70, recipe="A", state="in_control")
    assert history(own + more, [reference]).due(proposed, {}) is None


def test_after_marks_have_moved_a_baseline_only_the_later_batches_are_proposed(reference):
    judge, shifted = Judge([Route(reference)]), [Fault("level", size=6)]
    run = [PLANT.batch(n, shifted * (n >= 50), product=0) for n in range(30, 85)]
    marks = {run[20].id: True}
    own = [
        Entry.of(batch, events[-1])
        for batch, events in judge.history(run, marks)
        if events[-1].kind == "verdict"
    ]
    own = [altered(entry, offset=number) for number, entry in enumerate(own)]
    due = history(own, [reference], marks).due(Shelf(), {})
    assert due.why == "marks have moved the baseline of R1"
    assert {entry.id for entry in due.entries} <= {batch.id for batch in run[20:]}


def test_the_history_is_bounded_and_neither_alarms_nor_a_common_recipe_push_out_a_rare_one():
    own = (
        entries(4, recipe="rare")
        + entries(60, 4, recipe="A")
        + entries(70, 64, recipe="A", state="alarm")
    )
    surplus = history(own, kept_batches=40).surplus()
    assert sorted(entry.offset for entry in surplus) == [*range(4, 24), *range(64, 84)]
    surplus = history(own, kept_bytes=300).surplus()
    assert len(own) - len(surplus) == 30 and all(entry.recipe == "A" for entry in surplus)


def test_of_two_additions_that_were_made_at_once_the_first_counts():
    log = manifest("a", "addition"), manifest("b", "addition"), manifest("c", "addition", after=1)
    shelf = Shelf((*log, manifest("p", "proposal")))
    assert (shelf.additions, shelf.proposal.hash, shelf.chosen) == (["a", "c"], "p", None)
    decided = Shelf((*shelf.log, Choice(hash="start", by="Ada", time=0)))
    assert (decided.proposal, decided.chosen) == (None, None)


def outcome_for(batches):
    ids = {batch.id for batch in batches}
    about = {"is_good": {}, "routes": [], "layer": 1, "options": {}}
    return carry_out(Order(batches=[*map(packed, batches)], learned=ids, targets=ids, **about))


def test_a_history_that_is_unfit_or_too_short_says_why():
    rng = np.random.default_rng(0)
    mixed = [PLANT.batch(n, [Fault("level", size=8)] * int(rng.integers(2))) for n in range(40)]
    outcome = outcome_for(mixed)
    assert "several modes (level of temp)" in outcome.problem and outcome.content
    assert "too few" in outcome_for(mixed[:5]).problem
    assert outcome_for([*map(PLANT.batch, range(30))]).problem is None


def test_a_recipe_that_is_added_later_shares_the_units_baseline(reference):
    made = [PLANT.batch(n, product=int(n >= 30)) for n in range(36)]
    first, added = as_layer(reference, [], 1000), as_layer(fit(made).reference, made[30:], 2000)
    judge = Judge(Layers(None, (first, added)).around([]), progress=lambda *_: "")
    run = [PLANT.batch(n, [Fault("level", size=6)], product=int(n > 41)) for n in range(40, 44)]
    verdicts = [
        e for _, own in judge.history(run, {run[0].id: True}) for e in own if e.kind == "verdict"
    ]
    assert [verdict.status for verdict in verdicts] == ["alarm"] + ["in_control"] * 3
    assert [verdict.reference for verdict in verdicts] == [first.hash] * 2 + [added.hash] * 2


def test_a_slow_fault_shows_in_full_after_a_string_of_refits():
    made = [PLANT.batch(n, [Fault("level", size=0.04 * max(n - 30, 0))]) for n in range(150)]
    old, distances = fit(made[:30]).reference, []
    for stop in (60, 90, 120, 150):
        result = fit(batches := made[stop - 30 : stop])
        comparison = compare(Judge([Route(old)]), result.reference, batches, {}, result.verdicts)
        assert comparison.moved[0].sensor == "temp"
        distances.append(comparison.moved[0].distance)
        old = descended(result.reference, [old])
        assert old.hash == result.reference.hash
    assert distances == sorted(distances) and distances[-1] > 8 > distances[0]
    assert "temp has moved further than a baseline may follow" in comparison.warnings[0]


def test_fit_keeps_a_file_that_is_no_reference_and_makes_no_copy_of_the_same_one(
    tmp_path, reference
):
    batchmon("simulate", "-o", "good.csv", "--batches", "20", "--length", "40", cwd=tmp_path)
    (tmp_path / "ref.json").write_text("notes")
    for _ in range(2):
        assert batchmon("fit", "good.csv", "-o", "ref.json", cwd=tmp_path).returncode == 0
    assert [path.read_text() for path in tmp_path.glob("ref.*.json")] == ["notes"]
    save_reference(reference, tmp_path / "ref.json")
    done = batchmon("fit", "good.csv", "-o", "ref.json", cwd=tmp_path)
    assert f"kept as ref.{reference.hash}.json" in done.stdout and "recent batches" in done.stdout
