"""Batches in order, bad histories and uneven steps: `python -m benchmarks.plant_life`."""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import datasets, reactor
from benchmarks.alternatives import unfolded
from benchmarks.datasets import DATA, header, row
from benchmarks.reactor import Reactor
from benchmarks.trials import SEED, Trial, as_made, in_order, on_all_cores, rates, shown, shuffled
from monitor.core.batch import Floats

REFERENCES = 20
Case = tuple[str, list[Trial], list[float]]  # With the alphas to try.


def ordered_cases() -> Iterator[Case]:
    screw, cobot = datasets.good_and_bad("screw"), datasets.good_and_bad("cobot")
    yield "rig", [in_order(datasets.good_and_bad("rig"), 60)], [0.05]
    yield "nylon", [in_order(datasets.nylon(), 30)], [0.05]
    yield "screw", [in_order(screw, 100)], [0.05]
    yield "screw, faults in their places", [as_made(screw, 100)], [0.05]
    yield "cobot", [in_order(cobot, 80)], [0.05]
    yield "cobot, faults in their places", [as_made(cobot, 80)], [0.05]


def history_cases() -> Iterator[Case]:
    named = {"FordA": datasets.ford_a(), "Wafer": datasets.ucr(DATA / "Wafer_TRAIN.tsv")}
    for name, data in named.items():
        yield f"{name}, clean", shuffled(data, 50, REFERENCES), [0.05, 0.01]
        yield f"{name}, two faulty", shuffled(data, 50, REFERENCES, hidden_faults=2), [0.05, 0.01]
        yield f"{name}, short", shuffled(data, 25, REFERENCES), [0.05]


def timing_cases() -> Iterator[Case]:
    yield "wafer6", shuffled(datasets.good_and_bad("wafer6"), 100, REFERENCES), [0.05]
    for name, spread, tagged in (("no tag", 0.15, False), ("tag", 0.15, True), ("even", 0, False)):
        reactors = [Reactor(spread, tagged, SEED + n) for n in range(REFERENCES // 2)]
        yield f"reactor, {name}", list(map(_reactor_trial, reactors)), [0.01]


def _reactor_trial(plant: Reactor) -> Trial:
    good = list(map(plant.batch, range(260)))
    faulty = [[plant.batch(n, fault) for n in range(300, 330)] for fault in reactor.FAULTS]
    return Trial(good[:60], [good[60:], *faulty])


def rival_scores(python: Path, trials: list[Trial]) -> list[Floats]:
    """For each trial, a score for each batch of its history and then of its groups."""
    tables = []
    for trial in trials:
        batches = [batch for group in (trial.history, *trial.groups) for batch in group]
        points = int(np.median([t.values.size for b in trial.history for t in b.sensors.values()]))
        table = unfolded(batches, points).reshape(len(batches), -1, points)
        tables.append(np.nan_to_num(table).astype(np.float32))
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "trials.npz"), Path(folder, "scores.npz")
        np.savez(given, *tables, learned=[len(trial.history) for trial in trials])
        subprocess.run(
            [python, Path(__file__).with_name("minirocket.py"), given, found], check=True
        )
        with np.load(found) as scores:
            return [scores[f"arr_{i}"] for i in range(len(trials))]


def rival_alarms(trial: Trial, scores: Floats, alpha: float) -> list[float]:
    """Its limit is the quantile of the history's own scores that a new batch beats with `alpha`."""
    sizes = [len(group) for group in (trial.history, *trial.groups)]
    history, *groups = np.split(scores, np.cumsum(sizes)[:-1])
    limit = np.quantile(history, 1 - alpha, method="weibull")
    return [float(np.mean(group > limit)) if group.size else np.nan for group in groups]


def main() -> None:
    parts = {"order": ordered_cases, "history": history_cases, "timing": timing_cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rival-python", type=Path, help="one that has benchmarks/rival.txt")
    chosen = parser.parse_args()
    for part in chosen.parts:
        header(part, "Data", "I", "Alpha", "batchmon", "MiniRocket", "Drift events in good batches")
        for name, trials, alphas in parts[part]():
            scores = rival_scores(chosen.rival_python, trials) if chosen.rival_python else None
            for alpha in alphas:
                alarms, _, drifts = np.mean(on_all_cores(partial(rates, alpha=alpha), trials), 0)
                rival = "not run"
                if scores:
                    pairs = zip(trials, scores, strict=True)
                    rival = shown(np.mean([rival_alarms(*pair, alpha) for pair in pairs], axis=0))
                events = f"{drifts[0] * len(trials[0].groups[0]):.1f}"
                row(name, len(trials[0].history), alpha, shown(alarms), rival, events)


if __name__ == "__main__":
    main()
