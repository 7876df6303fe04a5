"""A plant that makes several products, beside a simple rule: `python -m benchmarks.products`."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import datasets
from benchmarks.cases import simple_rule
from benchmarks.datasets import DATA, header, row, spread
from benchmarks.jacketed import FAULTS, USUAL, Change, Jacketed
from benchmarks.trials import SEED, Trial, fit_for_verdicts, on_all_cores, shown, shuffled
from monitor import Batch, Verdict, fit, load_reference, save_reference, score_run
from monitor.core.batch import Floats
from monitor.judging.judge import Judge, Route

SEEDS = 10
HEAT_TRANSFER = {"R1": 1.0, "R2": 0.97, "R3": 1.03}
RECIPES = {
    "A": USUAL,
    "B": Change(set_point=8, reaction=130),
    "C": Change(set_point=-8, reaction=70, size=0.8),
    "D": Change(set_point=15, reaction=160, size=1.2),
}
CAMPAIGNS = (("A", 10), ("B", 8), ("C", 6), ("A", 10), ("B", 7), ("C", 6))  # On each unit.


def recipes_at_random(count: int, seed: int = 0) -> dict[str, Change]:
    rng = np.random.default_rng(seed)
    return {
        f"P{number}": Change(
            set_point=rng.uniform(-10, 15),
            reaction=int(rng.integers(70, 160)),
            size=rng.uniform(0.8, 1.2),
        )
        for number in range(count)
    }


class Works:
    """Three reactors that differ a little. Each batch that is asked for is its unit's next."""

    def __init__(self, seed: int, recipes: Mapping[str, Change] = RECIPES) -> None:
        self._plants = {unit: Jacketed(seed + 10_000 * i) for i, unit in enumerate(HEAT_TRANSFER)}
        self._recipes, self._made = recipes, dict.fromkeys(HEAT_TRANSFER, 0)

    def make(self, recipe: str, unit: str = "R1", change: Change = USUAL) -> Batch:
        usual, self._made[unit] = self._recipes[recipe], self._made[unit] + 1
        both = replace(
            change,
            set_point=usual.set_point + change.set_point,
            size=usual.size * change.size,
            reaction=usual.reaction,
            transfer=HEAT_TRANSFER[unit] * change.transfer,
        )
        batch = self._plants[unit].batch(self._made[unit], both, unit=unit)
        return replace(batch, name=f"{unit}-{batch.name}", recipe=recipe)

    def history(self, rare: int = 6) -> list[Batch]:
        """With so many batches of D, spread over the units."""
        made = []
        for place, unit in enumerate(HEAT_TRANSFER):
            campaigns = [*CAMPAIGNS[:3], ("D", len(range(place, rare, 3))), *CAMPAIGNS[3:]]
            made += [self.make(recipe, unit) for recipe, count in campaigns for _ in range(count)]
        return made


def _shares(
    history: list[Batch], works: Works, groups: Sequence[Sequence[str]], good: int
) -> Floats:
    """For each group of recipes: false alarms and detection, the same by the rule, and the shares
    of good batches with a warning and with drift."""
    recipes = [recipe for group in groups for recipe in group]
    run = [works.make(r, unit) for unit in HEAT_TRANSFER for r in recipes for _ in range(good)]
    faulty = []
    for recipe in recipes:
        for fault in FAULTS.values():
            faulty.append(works.make(recipe, "R1", fault))
            run += [faulty[-1], works.make(recipe)]
    events, is_bad = score_run(fit(history).reference, run), np.array([b in faulty for b in run])
    alarms = np.array([[v.status == "alarm" for v in events.verdicts], simple_rule(history, run)])
    others = [{e.batch for e in kind} for kind in (events.early_warnings, events.drifts)]
    noisy, found = np.array([[batch.name in names for batch in run] for names in others]), []
    for group in groups:
        chosen = np.array([batch.recipe in group for batch in run])
        pairs = (
            alarmed[chosen & which].mean() for alarmed in alarms for which in (~is_bad, is_bad)
        )
        found.append([*pairs, *noisy[:, chosen & ~is_bad].mean(axis=1)])
    return np.array(found)


def with_a_rare_recipe(seed: int, rare: int) -> Floats:
    works = Works(seed)
    return _shares(works.history(rare), works, ["ABC", "D"], 10)


def all_rare(seed: int) -> Floats:
    works = Works(seed, recipes := recipes_at_random(12, seed))
    history = [works.make(r, f"R{i % 3 + 1}") for i, r in enumerate(recipes) for _ in range(5)]
    return _shares(history, works, [list(recipes)], 3)


def one_relative(seed: int) -> Floats:
    works = Works(seed)
    return _shares([works.make(r) for r in "A" * 30 + "DDD" + "A" * 30], works, ["D"], 10)


def show_recipes() -> None:
    columns = "batchmon", "The rule", "False warnings", "False drift", "The worst plant's"
    header("Several recipes on three reactors, alpha 0.01", "Recipes", *columns)

    def show(name: str, figures: Floats) -> None:
        mean, worst = figures.mean(axis=0), figures[:, 0].max()
        row(name, shown(mean[:2]), shown(mean[2:4]), *(shown([x]) for x in (*mean[4:], worst)))

    seeds = range(SEED, SEED + SEEDS)
    for rare in (6, 3, 15):
        figures = np.array(on_all_cores(partial(with_a_rare_recipe, rare=rare), seeds))
        if rare == 6:
            show("A to C, with 36 to 60 batches each", figures[:, 0])
        show(f"D, with {rare}", figures[:, 1])
    show("D, with 3, beside A on one unit", np.array(on_all_cores(one_relative, seeds))[:, 0])
    show("Twelve, with 5 each", np.array(on_all_cores(all_rare, seeds))[:, 0])


def _severities(seed: int) -> list[list[bool]]:
    """Whether each is high: false alarms, false warnings, and the alarms and warnings of faults."""
    works = Works(seed)
    reference = fit(works.history()).reference
    good = [works.make(r, unit) for unit in HEAT_TRANSFER for r in "ABC" for _ in range(60)]
    faulty = [[works.make(r, "R1", fault)] for r in RECIPES for fault in FAULTS.values()]
    found = []
    for runs in ([score_run(reference, good)], [score_run(reference, group) for group in faulty]):
        found.append([v.severity == "high" for run in runs for v in run.verdicts if v.causes])
        found.append([warning.severity == "high" for run in runs for warning in run.early_warnings])
    return found


def _real_severities(trial: Trial) -> list[list[bool]]:
    reference = fit_for_verdicts(trial.history, 0.05)
    runs = (score_run(reference, group) for group in trial.groups)
    return [[v.severity == "high" for v in run.verdicts if v.causes] for run in runs]


def show_severity() -> None:
    header(
        "Severity: how many are high",
        "Data",
        "False alarms",
        "True alarms",
        "False warnings",
        "True warnings",
    )

    def show(name: str, found: list[list[list[bool]]], order: Sequence[int]) -> None:
        kinds = ([is_high for of_trial in found for is_high in of_trial[kind]] for kind in order)
        row(name, *(f"{sum(highs)} of {len(highs)}" for highs in kinds))

    show(
        "Several recipes, alpha 0.01",
        on_all_cores(_severities, range(SEED, SEED + SEEDS)),
        (0, 2, 1, 3),
    )
    sets = {"FordA": datasets.ford_a(), "Wafer": datasets.ucr(DATA / "Wafer_TRAIN.tsv")}
    sets |= {"etch": datasets.etch(), "screw": datasets.good_and_bad("screw")}
    for name, data in sets.items():
        show(f"{name}, alpha 0.05", on_all_cores(_real_severities, shuffled(data, 80, 4)), (0, 1))


def alarms_after_marks(seed: int, change: Change, changed: str) -> int:
    """`changed` are the recipes that the change bears on. Its first two batches are marked good."""
    works = Works(seed)
    judge = Judge([Route(fit_for_verdicts(works.history()))])
    run = [works.make(r, "R1", change if r in changed else USUAL) for r in "AAAAAABBBBCCCCDDAAAABB"]
    events = [
        e for _, of_batch in judge.history(run, {b.id: True for b in run[:2]}) for e in of_batch
    ]
    return sum(e.status == "alarm" for e in events[2:] if isinstance(e, Verdict))


def alarms_under_wear(seed: int) -> int:
    """The stirrer's current climbs all through the history, and on through 60 more batches."""
    works, order = Works(seed), "".join(r * n for r, n in [*CAMPAIGNS, ("D", 4)] * 2)
    recipes = order + "A" * 40 + "BBBBBCCCCCDDDDDBBBBB"
    made = [works.make(r, "R1", Change(amps=0.015 * n)) for n, r in enumerate(recipes)]
    verdicts = score_run(fit_for_verdicts(made[: len(order)]), made[len(order) :]).verdicts
    return sum(verdict.status == "alarm" for verdict in verdicts[-20:])


def show_changes() -> None:
    header("A change that is first seen on A", "Change", "Alarms in the next 20 batches")
    counts: dict[str, Callable[[int], int]] = {
        "A new stirrer, marked twice": partial(
            alarms_after_marks, change=Change(amps=0.8), changed="ABCD"
        ),
        "A fouled jacket, marked twice": partial(
            alarms_after_marks, change=Change(transfer=0.8), changed="ABCD"
        ),
        "A's own set point, marked twice": partial(
            alarms_after_marks, change=Change(set_point=3), changed="A"
        ),
        "Wear, with no marks": alarms_under_wear,
    }
    for name, count in counts.items():
        row(name, datasets.spread(on_all_cores(count, range(SEED, SEED + SEEDS)), ".0f"))


def show_polisher() -> None:
    """It has no labels, so every wafer counts as good. A rare recipe has 6, evenly spaced."""
    wafers = datasets.read(DATA / "polisher.csv.gz")
    columns = (
        "Wafers learned from",
        "One fit",
        "Its own fit",
        "The rule",
        "From 6",
        "The rule, from 6",
    )
    header("False alarms after the polisher's first 400 wafers, alpha 0.05", "Recipe", *columns)
    history, run = wafers[:400], wafers[400:]
    together = _alarms(history, run)
    for recipe in sorted({str(wafer.recipe) for wafer in wafers}):
        learned, later = ([w for w in part if w.recipe == recipe] for part in (history, run))
        few = learned[:: len(learned) // 6][:6]
        rare = [wafer for wafer in history if wafer.recipe != recipe or wafer in few]
        chosen = np.array([wafer.recipe == recipe for wafer in run])
        alarms = together[chosen], _alarms(learned, later), simple_rule(history, later)
        as_rare = _alarms(rare, run)[chosen], simple_rule(rare, later)
        row(recipe, len(learned), *(shown([float(np.mean(x))]) for x in (*alarms, *as_rare)))


def _alarms(history: list[Batch], run: list[Batch]) -> Floats:
    verdicts = score_run(fit_for_verdicts(history, 0.05), run).verdicts
    return np.array([verdict.status == "alarm" for verdict in verdicts], float)


class _Costs(NamedTuple):
    history: int
    fit_ms: float  # For each batch.
    megabytes: float  # For each recipe.
    verdict_ms: Callable[[], float]  # Measures it once.


def _costs(recipes: int) -> _Costs:
    works = Works(SEED, names := recipes_at_random(recipes))
    history = [works.make(recipe) for recipe in names for _ in range(max(6, 60 // recipes))]
    began = time.process_time()
    reference = fit(history).reference
    fitting, run = time.process_time() - began, [*names] * (200 // recipes + 1)
    batches = [works.make(recipe) for recipe in run for _ in range(3)][:600]
    with tempfile.TemporaryDirectory() as folder:
        save_reference(reference, path := Path(folder, "reference.json"))
        tracemalloc.start()
        reference = load_reference(path)
        score_run(reference, batches[::3])
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()

    def verdict_ms() -> float:
        began = time.process_time()
        score_run(reference, batches)
        return 1000 * (time.process_time() - began) / len(batches)

    return _Costs(len(history), 1000 * fitting / len(history), held / 1e6 / recipes, verdict_ms)


def show_costs() -> None:
    """Of the controlled reactor, with a changeover after every third batch."""
    columns = "Batches", "fit, ms a batch", "MB a recipe", "A batch's checks and verdict, ms"
    header("The cost of many recipes", "Recipes", *columns, "Times one recipe's")
    costs = {recipes: _costs(recipes) for recipes in (1, 1, 20, 200)}  # The first run warms up.
    turns = np.array([[own.verdict_ms() for own in costs.values()] for _ in range(7)]).T
    for (recipes, own), ms in zip(costs.items(), turns, strict=True):
        figures = (f"{x:.2f}" for x in (own.fit_ms, own.megabytes, np.median(ms)))
        row(recipes, own.history, *figures, spread(ms / turns[0]))


if __name__ == "__main__":
    datasets.show_parts(
        __doc__,
        {
            "recipes": show_recipes,
            "changes": show_changes,
            "polisher": show_polisher,
            "severity": show_severity,
            "costs": show_costs,
        },
    )
