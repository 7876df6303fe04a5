"""Ordinary troubles of a plant, beside a simple rule: `python -m benchmarks.cases`."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks import datasets, jacketed
from benchmarks.datasets import DATA, header, row
from benchmarks.jacketed import FAULTS, USUAL, Change, Jacketed
from benchmarks.trials import SEED, Trial, fit_for_verdicts, on_all_cores, shown
from monitor import Batch, fit, score_run
from monitor.core.batch import Floats

SEEDS = 10
Form = Callable[[Batch], Batch]


def _raw(batch: Batch) -> Batch:
    return batch


# The form of the history, and that of the batches that follow.
EXPORTS: dict[str, tuple[Form, Form]] = {
    "History sampled at a third of the rate": (jacketed.sampled, _raw),
    "History averaged over three readings": (jacketed.averaged, _raw),
    "History compressed": (jacketed.compressed, _raw),
    "New batches at a third of the rate": (_raw, jacketed.sampled),
    "New batches compressed": (_raw, jacketed.compressed),
}
# How each good batch differs from the usual one.
VARIETIES: dict[str, Callable[[np.random.Generator], dict[str, float]]] = {
    "Charges from half to full": lambda rng: {"size": rng.uniform(0.5, 1)},
    "Optional phases": lambda rng: {"adjustments": int(rng.choice(3, p=[0.65, 0.25, 0.1]))},
}


def simple_rule(history: Sequence[Batch], batches: Sequence[Batch]) -> list[bool]:
    """Whether any sensor's mean in a phase, or a phase's log duration, is 5 deviations from its
    recipe's mean. The deviations are pooled over the recipes, unless a recipe's own is larger."""
    phases = [
        name
        for _, name in history[0].phases
        if all(name in {phase for _, phase in b.phases} for b in history)
    ]

    def features(batch: Batch) -> Floats:
        starts, names = zip(*batch.phases, strict=True)
        spent, found = np.diff([*starts, batch.span[1]]), []
        for phase in phases:
            turns = [i for i, name in enumerate(names) if name.partition(" (")[0] == phase]
            found.append(np.log(spent[turns].sum() + 1))
            for series in batch.sensors.values():
                inside = np.isin(np.searchsorted(starts, series.times, "right") - 1, turns)
                found.append(series.values[inside].mean() if inside.any() else np.nan)
        return np.array(found)

    recipes = {batch.recipe for batch in history}
    good = {r: np.array([features(b) for b in history if b.recipe == r]) for r in recipes}
    means = {recipe: np.nanmean(rows, axis=0) for recipe, rows in good.items()}
    variances = {recipe: np.nanvar(rows, axis=0, ddof=1) for recipe, rows in good.items()}
    pooled = np.average(list(variances.values()), 0, [len(rows) - 1 for rows in good.values()])
    durations = slice(None, None, len(pooled) // len(phases))
    pooled[durations] = pooled[durations].clip(0.05**2)  # A phase may never vary.
    limits = {
        r: 5 * (np.sqrt(np.maximum(variance, pooled)) + 1e-9) for r, variance in variances.items()
    }
    return [bool((abs(features(b) - means[b.recipe]) > limits[b.recipe]).any()) for b in batches]


def plant_trial(case: str, seed: int, good: int = 100) -> Trial:
    """60 batches to learn from. Then good ones, and each fault between two more of those."""
    plant, rng = Jacketed(seed), np.random.default_rng(seed)
    old_form, new_form = EXPORTS.get(case, (_raw, _raw))

    def made(number: int, change: Change = USUAL) -> Batch:
        varied = VARIETIES[case](rng) if case in VARIETIES else {}
        return plant.batch(number, replace(change, **varied))  # type: ignore[arg-type]

    history = [old_form(made(number)) for number in range(60)]
    changes = [USUAL] * good + [change for fault in FAULTS.values() for change in (fault, USUAL)]
    run = [new_form(made(number, change)) for number, change in enumerate(changes, 60)]
    faulty = run[good::2]
    return Trial(history, [[batch for batch in run if batch not in faulty], faulty], run)


def plant_figures(case: str, seed: int, good: int = 100) -> list[float]:
    """Of the good batches, the shares not in control, warned of and with drift; the share of
    faults found; whether a batch was set aside; and the rule's false alarms and detection."""
    history, (calm, faulty), run = plant_trial(case, seed, good)
    result, names = fit(history), {batch.name for batch in calm}
    events = score_run(result.reference, run or [])
    flagged = [v for v in events.verdicts if v.status != "in_control"]
    kinds = flagged, events.early_warnings, events.drifts
    false = [sum(event.batch in names for event in kind) / len(calm) for kind in kinds]
    found = sum(v.status == "alarm" and v.batch not in names for v in flagged) / len(faulty)
    by_rule = (float(np.mean(simple_rule(history, group))) for group in (calm, faulty))
    return [*false, found, bool(result.set_aside), *by_rule]


def mean_figures(case: str, seeds: int, good: int = 100) -> Floats:
    figures = on_all_cores(partial(plant_figures, case, good=good), range(SEED, SEED + seeds))
    return np.asarray(np.mean(figures, axis=0))


def show_plants() -> None:
    columns = "batchmon", "The rule", "False warnings", "False drift", "Histories that lose a batch"
    header("A controlled reactor: I = 60, alpha 0.01", "Case", *columns)
    for case in ("Steady", *EXPORTS, *VARIETIES):
        size = (4 * SEEDS, 300) if case == "Steady" else (SEEDS, 100)
        alarms, warnings, drifts, found, set_aside, *rule = mean_figures(case, *size)
        row(
            case,
            shown([alarms, found]),
            shown(rule),
            shown([warnings]),
            shown([drifts]),
            f"{set_aside:.2f}",
        )


def creep(seed: int) -> list[float]:
    """A level that wandered in the history then climbs. In the history's standard deviations:
    where the lasting alarms start, for batchmon and the rule; and the drift events before that."""
    plant, rng, wander, amps = Jacketed(seed), np.random.default_rng(seed), 0.0, []
    for number in range(-60, 200):
        wander = 0.9 * wander + rng.normal(0, 0.1)
        amps.append(wander + 0.03 * max(number, 0))
    made = [plant.batch(number, Change(amps=level)) for number, level in enumerate(amps)]
    levels = np.array([batch.sensors["amps"].values.mean() for batch in made])
    distances = (levels[60:] - levels[:60].mean()) / levels[:60].std(ddof=1)
    run = score_run(fit_for_verdicts(made[:60]), made[60:])
    starts = []
    for alarms in ([v.status == "alarm" for v in run.verdicts], simple_rule(made[:60], made[60:])):
        last_quiet = np.flatnonzero(np.logical_not(alarms)).max(initial=-1)
        starts.append(distances[last_quiet + 1] if last_quiet < len(alarms) - 1 else np.inf)
    return [*starts, sum(any(c.sensor == "amps" for c in drift.causes) for drift in run.drifts)]


def show_creep() -> None:
    header("A level that creeps", "Alarms from", "The rule's from", "Drift events before")
    row(
        *(
            datasets.spread(figures, ".1f")
            for figures in np.transpose(on_all_cores(creep, range(SEED, SEED + SEEDS)))
        )
    )


@cache
def _charges() -> list[Batch]:
    return datasets.read(DATA / "battery.csv.gz")


def battery_figures() -> list[float]:
    """False alarms and detection, for batchmon and the rule; then verdicts that blame missing
    readings, of which there are none."""
    charges = _charges()
    with (DATA / "battery_marks.csv").open() as file:
        marks = {line["batch"]: line["mark"] for line in csv.DictReader(file)}
    history, later = charges[:100], charges[100:]
    verdicts = score_run(fit_for_verdicts(history, 0.05), later).verdicts
    mark_of = np.array([marks[batch.name] for batch in later])
    both = np.array([[v.status == "alarm" for v in verdicts], simple_rule(history, later)])
    missing = sum(any("readings are missing" in c.summary for c in v.causes) for v in verdicts)
    return [
        *(alarmed[mark_of == mark].mean() for alarmed in both for mark in ("good", "bad")),
        missing,
    ]


def odd_batch_after_a_pause(seed: int) -> float:
    """The share of usual batches that alarm after one odd batch that a long pause let pass."""
    plant = Jacketed(seed)
    made = [plant.batch(n, Change(amps=0.8 * np.sin(n / 10))) for n in range(63)]
    later = [plant.batch(900, Change(amps=1.5)), *map(plant.batch, range(901, 921))]
    verdicts = score_run(fit_for_verdicts(made), later).verdicts
    return float(np.mean([verdict.status == "alarm" for verdict in verdicts[1:]]))


def show_ageing() -> None:
    header("The battery: I = 100, alpha 0.05", "batchmon", "The rule", "Blame missing readings")
    *rates, missing = battery_figures()
    row(shown(rates[:2]), shown(rates[2:]), missing)
    alarms = np.mean(on_all_cores(odd_batch_after_a_pause, range(SEED, SEED + SEEDS)))
    print(f"\nAfter a pause and one odd batch, {alarms:.3f} of the usual batches alarm.")


if __name__ == "__main__":
    datasets.show_parts(
        __doc__, {"plants": show_plants, "creep": show_creep, "ageing": show_ageing}
    )
