"""What each mechanism of the default method is worth: `python -m benchmarks.ablation`.

Each is switched off in turn, by its constants, on the trials that it bears on. The trials are few,
so that this is quick. They are the same in every row, so a small difference is still the
mechanism's doing, though it may be one batch.
"""

import argparse
from collections.abc import Callable, Mapping
from functools import cache, partial
from math import inf
from typing import NamedTuple

import numpy as np

from benchmarks import cases, datasets, reactor, running
from benchmarks.datasets import DATA, header, row
from benchmarks.reactor import Reactor
from benchmarks.trials import (
    Trial,
    as_made,
    fit_for_verdicts,
    in_order,
    on_all_cores,
    rates,
    shown,
    shuffled,
    tuned,
)
from monitor.core.batch import Floats
from monitor.judging.judge import Judge, Route
from monitor.method.auto import tuning

Cells = list[str]
_etch, _good_and_bad = cache(datasets.etch), cache(datasets.good_and_bad)


def _mean_rates(trials: list[Trial], alpha: float) -> Floats:
    return np.asarray(np.mean(on_all_cores(partial(rates, alpha=alpha), trials), axis=0))


@cache
def _unordered() -> list[tuple[list[Trial], float]]:
    real = datasets.ford_a(), datasets.ucr(DATA / "Wafer_TRAIN.tsv"), _etch()
    plant = Reactor(seed=1000)
    good = list(map(plant.batch, range(120)))
    faulty = [plant.batch(300 + n, fault) for n, fault in enumerate([*reactor.FAULTS] * 8)]
    few = [
        [Trial(t.history, [g[:100] for g in t.groups]) for t in shuffled(data, 80, 4)]
        for data in real
    ]
    return [*((trials, 0.05) for trials in few), ([Trial(good[:60], [good[60:], faulty])], 0.01)]


def _charts() -> Cells:
    return [shown(_mean_rates(*case)[0]) for case in _unordered()]


def _plants() -> Cells:
    with tuned(PREFIX_SHARES=()):
        steady = cases.mean_figures("Steady", 8)
        others = [
            cases.mean_figures(case, 4, 40) for case in ("History compressed", "Optional phases")
        ]
    return [
        shown(steady[[0, 3]]),
        f"{steady[4]:.2f}",
        *(shown(figures[[0, 3]]) for figures in others),
    ]


def _in_order() -> Cells:
    trials = [
        in_order(_good_and_bad("rig"), 60),
        as_made(_good_and_bad("screw"), 100),
        as_made(_good_and_bad("cobot"), 80),
    ]
    found = on_all_cores(partial(rates, alpha=0.05), trials)
    drifts = sum(
        result.drifts[0] * len(trial.groups[0]) for result, trial in zip(found, trials, strict=True)
    )
    simulated = cases.odd_batch_after_a_pause(1000), cases.creep(1000)[0]
    battery = shown(cases.battery_figures()[:2])
    return [
        *(shown(result.alarms) for result in found),
        battery,
        f"{drifts:.0f}",
        *(f"{x:.2f}" for x in simulated),
    ]


def _marks() -> Cells:
    cells = []
    for (good, bad), size in ((_etch(), 30), (_good_and_bad("cobot"), 60)):
        judge = Judge([Route(fit_for_verdicts(good[:size], 0.05))])
        run = sorted(good[size:] + bad, key=lambda batch: batch.name)
        cells.append(shown(running.marked_rates(judge, good[size:], bad, run, marks=True)))
    return cells


def _warnings() -> Cells:
    cells = []
    for spread, tagged in ((0.15, False), (0.15, True), (0, False)):
        plants = [Reactor(spread, tagged, seed) for seed in (1000, 1001)]
        false, delays = zip(
            *on_all_cores(partial(running.reactor_trial, good=50, faults=8), plants), strict=True
        )
        cells.append(
            shown(
                [
                    np.mean(false),
                    float(np.mean(np.array(delays) <= 0.1 + 1e-9)),
                    np.isfinite(delays).mean(),
                ]
            )
        )
    return cells


class Part(NamedTuple):
    title: str
    columns: tuple[str, ...]
    measure: Callable[[], Cells]
    without: Mapping[str, Mapping[str, object]]  # By mechanism, the constants that switch it off.


PARTS = {
    "charts": Part(
        "False alarms / detection",
        ("FordA", "Wafer", "etch", "Warped reactor"),
        _charts,
        {
            **{  # It is still drawn, as a cause may need it, but it counts for nothing.
                f"The {kind} chart": {"WEIGHTS": tuning.WEIGHTS | {kind: 1e-200}}
                for kind in ("dynamics", "shape", "noise", "spike", "oscillation", "link")
            },
            "The warp": {"WARP_LEAST_GAIN": inf},
            "MA terms": {"MIXED": ()},
            "Setting outliers aside": {"OUTLIER_MARGIN": inf},
            "Stricter screening of many outliers": {"OUTLIER_POWER": 0},
        },
    ),
    "plants": Part(
        "The controlled reactor: false alarms / detection",
        ("Steady", "Histories that lose a batch", "History compressed", "Optional phases"),
        _plants,
        {
            "Weighted least squares": {"UNEVEN_SPREAD": inf},
            "Refusing roots that cancel": {"CANCELLING_ROOTS": 0},
            "Keeping outliers with an optional phase": {"HABIT": inf},
            "Noticing compression": {"COMPRESSED_SHARE": 1},
        },
    ),
    "baseline": Part(
        "Batches in order: false alarms / detection",
        (
            "rig",
            "screw",
            "cobot",
            "battery",
            "Drift events",
            "Alarms after an odd batch",
            "A creep alarms from",
        ),
        _in_order,
        {
            "Following wander": {"FALSE_WANDER": 1e-300},
            "The limit on wander": {"WANDER_LIMIT": inf},
            "The alternative after a far move": {"FAR_MOVE_Z": inf},
            "Holding after a jump": {"JUMP_DEVIATIONS": 1e6},
            "Allowing usual jumps": {"JUMP_DEVIATIONS": 0},
            "Grouping levels": {"IN_STEP": inf},
            "The Hampel filter": {"ISOLATED": inf},
            "Joining drifts": {"DRIFT_JOINS": 1},
            "Logging on change": {"ON_CHANGE_SHARE": 1},
        },
    ),
    "marks": Part(
        "With marks: false alarms / detection",
        ("etch", "cobot"),
        _marks,
        {
            "Learning the scatter": {"SCATTER_GROWTH": 0, "SCATTER_WEIGHT": 0},
            "Waiting for a mark to be borne out": {"MARK_PATIENCE": 1},
        },
    ),
    "warnings": Part(
        "The reactor: false warnings / faults warned of within a tenth / at all",
        ("No phase tag", "With the tag", "Even steps"),
        _warnings,
        {
            **{
                f"The window's {kind}": {"WINDOW_WEIGHTS": tuning.WINDOW_WEIGHTS | {kind: 0}}
                for kind in ("level", "shape", "noise", "oscillation", "link")
            },
            "Fitting the pace": {"FIXED_DURATION_SD": inf},
            "The warp's lag": {"WARP_LAG": 0},
            "Wider spreads where the position is unsure": {"RUNNING_WIDENING": 0},
        },
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    for part in (PARTS[name] for name in parser.parse_args().parts):
        header(part.title, "Without", *part.columns)
        for name, constants in {"Nothing": {}, **part.without}.items():
            with tuned(**constants):
                row(name, *part.measure())


if __name__ == "__main__":
    main()
