"""One fit of a plant with several recipes and kinds of unit."""

from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pytest

from benchmarks.jacketed import FAULTS, USUAL, Change
from benchmarks.products import HEAT_TRANSFER, RECIPES, Works, recipes_at_random
from monitor import Batch, InputError, fit, load_reference, save_reference, score_run
from monitor.core.batch import Trajectory
from monitor.core.events import Verdict
from monitor.judging.judge import Judge, Route
from monitor.method.auto.pooling import Spreads, borrowed_variance, pooled_variances
from monitor.method.auto.wander import recipe_means
from monitor.method.memory import UnitMemory
from producers.plant import Fault, Plant

# The rare recipe's heating has one mode, where that of the benchmark's D has two.
PRODUCTS = RECIPES | {"D": Change(set_point=4, reaction=160, size=1.2), "E": Change(reaction=40)}
SMALL = Plant(sensors=2, length=80)


@cache
def learned():
    return fit(Works(0, PRODUCTS).history())


@pytest.fixture
def works():
    """It has made the history."""
    made = Works(0, PRODUCTS)
    made.history()
    return made


def verdicts_on(run, reference=None, marked=()):
    judge = Judge([Route(reference or learned().reference)])
    events = (event for _, own in judge.history(run, {b.id: True for b in marked}) for event in own)
    return [event for event in events if isinstance(event, Verdict)]


def alarms_in(run, **options):
    return sum(verdict.status == "alarm" for verdict in verdicts_on(run, **options))


def campaigns(counts, plant=SMALL, unit="R1", first=0):
    products = [product for product, count in enumerate(counts) for _ in range(count)]
    return [plant.batch(n, unit=unit, product=own) for n, own in enumerate(products, first)]


def test_each_recipe_has_a_line_and_only_the_rare_one_borrows():
    result = learned()
    lines = [(own.recipe, own.batches, own.lenders) for own in result.models]
    assert lines == [("A", 60, []), ("B", 45, []), ("C", 36, []), ("D", 6, ["A", "B", "C"])]
    assert all(low < 0.01 < high < 0.1 for low, high in (own.rate for own in result.models))
    assert len(result.verdicts) == 147 and not result.warnings
    assert {verdict.reference for verdict in result.verdicts} == {result.reference.hash}


@pytest.mark.parametrize(("recipe", "found"), [("A", 6), ("B", 6), ("C", 6), ("D", 5)])
def test_it_is_right_for_every_recipe(works, recipe, found):
    good = [works.make(recipe, unit) for unit in HEAT_TRANSFER for _ in range(10)]
    assert [verdict.status for verdict in verdicts_on(good)].count("in_control") >= 29
    reference = learned().reference
    faulty = [reference.score(works.make(recipe, "R1", fault)) for fault in FAULTS.values()]
    assert sum(verdict.status == "alarm" for verdict in faulty) >= found
    assert {(v.recipe, v.reference) for v in faulty} == {(recipe, reference.hash)}


def test_a_rare_recipe_is_warned_of_early_and_stays_within_its_band(works):
    reference = learned().reference
    (warning,) = score_run(reference, [works.make("D", "R1", Change(stuck_at=75))]).early_warnings
    assert (warning.recipe, warning.reference) == ("D", reference.hash)
    assert warning.progress < 0.6
    traces = [trace for _ in range(5) for trace in reference.traces(works.make("D")).values()]
    values, low, high = (
        np.hstack([getattr(t, f) for t in traces]) for f in ("values", "low", "high")
    )
    assert np.mean((values < low) | (values > high)) < 0.01


def test_recipes_that_are_all_rare_lend_to_one_another():
    works = Works(1, recipes := recipes_at_random(8, 1))
    result = fit(works.make(recipe) for recipe in recipes for _ in range(4))
    assert all(len(model.lenders) == 7 for model in result.models)
    assert (
        alarms_in([works.make(r) for r in recipes for _ in range(5)], reference=result.reference)
        <= 2
    )
    faulty = [works.make(recipe, "R1", Change(press=0.1)) for recipe in recipes]
    assert alarms_in(faulty, reference=result.reference) == 8


def test_it_is_the_same_after_saving(tmp_path, works):
    save_reference(learned().reference, tmp_path / "plant.json")
    run = [works.make(recipe, "R2", FAULTS["fouled"]) for recipe in "ABCD"]
    assert verdicts_on(run, load_reference(tmp_path / "plant.json")) == verdicts_on(run)


@pytest.mark.parametrize("change", [Change(amps=0.8), Change(transfer=0.8)], ids=["level", "shape"])
def test_a_change_to_a_unit_is_marked_once_for_all_its_recipes(works, change):
    run = [works.make(recipe, "R1", change) for recipe in "AAAABBBCCCAABB"]
    assert alarms_in(run) == len(run)
    others = [v.status for v in verdicts_on(run, marked=run[:2]) if v.recipe != "A"]
    assert others == ["in_control"] * 8
    elsewhere = works.make("B", "R2", change)
    assert verdicts_on([*run, elsewhere], marked=run[:2])[-1].status == "alarm"


def test_a_mark_that_comes_after_a_changeover_counts_the_same(works):
    run = [works.make(recipe, "R1", Change(amps=0.8)) for recipe in "ABBC"]
    judge, memories = Judge([Route(learned().reference)]), {}
    for batch in run[:3]:
        assert judge.conclude(batch, memories).events[0].status == "alarm"
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(memories), type=dict[str, UnitMemory])
    marked = judge.with_marks(stored, {run[0].id: True})
    assert judge.conclude(run[3], marked).events[0].status == "in_control"


def test_a_change_to_one_recipe_leaves_the_others_as_they_were(works):
    run = [works.make(r, "R1", Change(set_point=3 * (r == "A"))) for r in "AAABBCCAABBAA"]
    assert [v.status for v in verdicts_on(run, marked=run[:2])[2:]].count("alarm") <= 1
    too_hot = works.make("A", "R1", Change(set_point=6))
    assert verdicts_on([*run, too_hot], marked=run[:2])[-1].status == "alarm"


def test_wear_on_one_recipe_is_expected_on_the_next_and_reported_once():
    works, history = Works(2), "A" * 15 + "B" * 15 + "A" * 15 + "B" * 15
    recipes = history + "A" * 70 + "BBBBBBBB"
    made = [works.make(r, "R1", Change(amps=0.02 * n)) for n, r in enumerate(recipes)]
    reference = fit(made[:60]).reference
    run = score_run(reference, made[60:])
    assert [verdict.status for verdict in run.verdicts[-8:]] == ["in_control"] * 8
    assert {drift.recipe for drift in run.drifts if drift.causes[0].sensor == "amps"} == {"A"}
    assert (
        reference.score(replace(made[-8], sensors=_earlier(made[-8], made[60]))).status == "alarm"
    )


def _earlier(batch, start_of):
    """Its readings, as if it had been made when another was."""
    lag = batch.start - start_of.start
    return {name: Trajectory(t.times - lag, t.values) for name, t in batch.sensors.items()}


def test_an_unknown_recipe_is_unscored_with_its_name_and_the_fix(works):
    (verdict,) = verdicts_on([works.make("E")])
    assert verdict.status == "unscored"
    assert (
        "no model of recipe E; fit again" in verdict.reason and "--ignore-recipe" in verdict.reason
    )
    assert "looks like" not in verdict.summary
    (renamed,) = verdicts_on([replace(works.make("B"), recipe="B2")])
    assert (renamed.status, renamed.notes) == ("unscored", ["it looks like B"])
    assert verdicts_on([replace(works.make("B"), recipe="b ")])[0].status == "in_control"


@pytest.mark.parametrize(("value", "status"), [(1.5, "alarm"), (np.nan, "alarm"), (0, "unscored")])
def test_a_failed_sensor_alarms_in_an_unknown_recipe_but_one_that_is_off_does_not(
    works, value, status
):
    batch = works.make("E")
    batch.sensors["press"].values[30:] = value
    (verdict,) = verdicts_on([batch])
    assert verdict.status == status
    assert [(c.sensor, c.chart) for c in verdict.causes] == [("press", "sensor_health")] * (
        value != 0
    )


def test_a_batch_under_the_wrong_name_says_which_it_looks_like(works):
    wrong, hot = replace(works.make("B"), recipe="A"), works.make("A", "R1", FAULTS["too hot"])
    assert [(v.status, v.notes) for v in verdicts_on([wrong, hot])] == [
        ("alarm", ["it looks like B"]),
        ("alarm", []),
    ]


def test_a_batch_with_no_recipe_is_judged_as_its_nearest_and_says_so(works):
    made = [works.make(r, "R1", c) for r, c in (("C", USUAL), ("B", Change(amps=1.5)))]
    good, bad = verdicts_on([replace(batch, recipe=None) for batch in made])
    assert (good.status, good.recipe, bad.status) == ("in_control", None, "alarm")
    assert "names no recipe, and was judged as C" in good.summary
    assert "judged as B" in bad.summary


def test_a_reference_from_one_recipe_or_none_judges_any():
    unnamed, named = fit(map(SMALL.batch, range(30))).reference, fit(campaigns([30])).reference
    like, unlike = replace(SMALL.batch(40), recipe="Z"), SMALL.batch(41, product=1)
    assert [own.score(like).summary for own in (unnamed, named)] == ["in control"] * 2
    assert unnamed.score(unlike).status == "alarm"
    assert named.score(unlike).notes == ["the reference was learned from recipe A"]


def test_order_numbers_are_no_recipes():
    result = fit(replace(SMALL.batch(n), recipe=f"PO-{n}") for n in range(30))
    assert "as with order numbers" in result.warnings[-1] and not result.models
    assert result.reference.score(replace(SMALL.batch(40), recipe="PO-40")).summary == "in control"


def test_a_recipe_with_under_three_batches_is_left_out_and_then_unknown():
    result = fit(campaigns([30, 2, 3]))
    assert [model.recipe for model in result.models] == ["A", "C"]
    assert [finding.why for finding in result.left_out] == ["recipe B on R1 needs 3 batches"] * 2
    assert result.reference.score(SMALL.batch(50, product=1)).status == "unscored"
    with pytest.raises(InputError, match="9 usable good batches are too few"):
        fit(campaigns([3, 3, 3]))


def _dryer(number):
    noise = np.random.default_rng(number).normal(0, 0.1, (2, 60))
    sensors = {"humidity": np.linspace(30, 2, 60) + noise[0], "vacuum": noise[1]}
    return Batch.from_arrays(
        f"D{number}", sensors, times=1e9 + 500 * number + np.arange(60), unit="D1"
    )


def test_units_with_other_sensors_or_phases_get_models_of_their_own():
    def purged(number):
        batch = SMALL.batch(number, unit="R3")
        return replace(batch, phases=(*batch.phases, (batch.end - 8, "purge")))

    reactors = [SMALL.batch(n, unit=f"R{n % 2 + 1}") for n in range(40)]
    result = fit([*reactors, *map(_dryer, range(20)), *map(purged, range(40, 46))])
    kinds = {tuple(model.units): bool(model.lenders) for model in result.models}
    assert kinds == {("R1", "R2"): False, ("R3",): True, ("D1",): False}
    later = [SMALL.batch(60), _dryer(61), purged(62), replace(_dryer(63), unit="D2")]
    verdicts = verdicts_on(later, result.reference)
    assert [verdict.status for verdict in verdicts] == ["in_control"] * 4
    assert [bool(verdict.notes) for verdict in verdicts] == [False, False, False, True]
    assert result.reference.score(SMALL.batch(64, [Fault("level")])).status == "alarm"


def test_ignored_runs_are_not_learned_and_raise_nothing():
    cleaning = [replace(_dryer(n), unit="R1", recipe="CIP-1") for n in range(5)]
    result = fit(campaigns([30]) + cleaning, ignore_recipes=["CIP*"])
    assert len(result.verdicts) == 30 and "Ignored, by their recipes: CIP-1 (5)." in result.notes
    told = Judge([Route(fit(campaigns([30])).reference)], ["CIP*"])
    for judge in (told, Judge([Route(result.reference)])):
        ((_, (verdict,)),) = judge.history(cleaning[:1])
        assert (verdict.status, verdict.exempt, verdict.is_alarm) == ("unscored", "ignored", False)


def test_a_new_sensor_is_mentioned_once(works):
    run = [works.make(recipe) for recipe in "AAB"]
    run = [replace(b, sensors={**b.sensors, "ph": b.sensors["amps"]}) for b in run]
    notes = [verdict.notes for verdict in verdicts_on(run)]
    assert notes == [["the reference lacks ph; fit again to have that watched"], [], []]


def test_a_units_memory_stays_small_however_many_recipes_it_makes():
    works = Works(3, recipes := recipes_at_random(60, 3))
    made = [works.make(r, "R1", Change(amps=0.01 * n)) for n, r in enumerate([*recipes] * 3)]
    judge, memories = Judge([Route(fit(made).reference)]), {}
    for recipe in recipes:
        judge.conclude(works.make(recipe, "R1", Change(amps=1.8)), memories)
    (memory,) = memories.values()
    assert memory.baseline.ledger.parked and len(memory.drifts) == 20
    assert len(msgspec.msgpack.encode(memory)) < 300_000


def test_the_borrowed_variance_is_the_larger_of_its_own_and_a_weighted_mean():
    own, pooled = np.array([1.0, 9.0]), np.array([4.0, 4.0])
    assert borrowed_variance(own, 5, pooled) == pytest.approx([44 / 14 * 1.2, 9 * 1.2])


def test_a_recipe_takes_the_variance_of_the_others_that_have_its_phases():
    def spreads(phases, variance, batches):
        return Spreads(phases, [("temp", "level", 0)], np.array([variance]), batches)

    recipes = [spreads(("a",), 1.0, 11), spreads(("a",), 4.0, 21), spreads(("a",), 7.0, 3)]
    pooled = pooled_variances(dict(enumerate([*recipes, spreads(("b",), 30.0, 3)])))
    assert pooled[2] == pytest.approx((10 * 1 + 20 * 4) / 30)
    assert pooled[3] == pytest.approx((10 * 1 + 20 * 4 + 2 * 7) / 32)


def test_recipes_means_are_told_apart_from_the_units_levels_and_their_wear():
    recipes, units = np.repeat([0, 1, 0, 2], 30), ["R1"] * 60 + ["R2"] * 60
    x = np.array([5.0, 9.0, 2.0])[recipes] + np.repeat([0.0, 3.0], 60)
    assert np.diff(recipe_means(x, recipes, units, 0.0)) == pytest.approx([4, -7], abs=0.01)
    worn = x + 0.02 * np.arange(120)  # The campaigns' own means would be out by 0.6.
    assert np.diff(recipe_means(worn, recipes, units, 0.5)) == pytest.approx([4, -7], abs=0.1)
