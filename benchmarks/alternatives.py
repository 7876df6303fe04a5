"""What the paper's chart and multiway PCA find: `python -m benchmarks.alternatives [--ucr FOLDER]`.

Each is given the limit that yields exactly 5% false alarms, which no user could know.
"""

import argparse
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.datasets import DATA, Labelled, header, row
from benchmarks.detection import CONSULTED
from benchmarks.trials import SEED
from monitor import Batch, InputError, fit_arma
from monitor.core.batch import Floats
from monitor.method.arma import Unfittable
from monitor.method.paper.charts import Hotelling


def unfolded(batches: Sequence[Batch], points: int) -> Floats:
    def stretched(x: Floats) -> Floats:
        return np.interp(np.linspace(0, 1, points), np.linspace(0, 1, x.size), x)

    return np.array([np.ravel([stretched(t.values) for t in b.sensors.values()]) for b in batches])


def pca_residual(table: Floats, chosen: Sequence[int]) -> Floats:
    """Nomikos and MacGregor's Q, with components for 80% of the variance."""
    z = (table - table[chosen].mean(axis=0)) / (table[chosen].std(axis=0) + 1e-9)
    _, sizes, axes = np.linalg.svd(z[chosen], full_matrices=False)
    kept = axes[: np.searchsorted(np.cumsum(sizes**2), 0.8 * np.sum(sizes**2)) + 1]
    return np.asarray(((z - z @ kept.T @ kept) ** 2).sum(axis=1))


def estimates(batches: Sequence[Batch], order: tuple[int, int]) -> Floats:
    def of(x: Floats) -> Floats:
        try:
            return fit_arma(x, order=order).estimates
        except Unfittable:
            return np.full(1 + sum(order), np.nan)

    return np.array([[of(t.values) for t in batch.sensors.values()] for batch in batches])


def worst_t2(table: Floats, chosen: Sequence[int]) -> Floats:
    t2 = []
    for sensor in table.swapaxes(0, 1):
        good = sensor[chosen]
        with suppress(InputError):  # As in `fit`, a sensor that cannot be charted is left out.
            t2.append(Hotelling.learn(good[np.isfinite(good).all(axis=1)]).t2(sensor))
    return np.asarray(np.nan_to_num(t2).max(axis=0)) if t2 else np.zeros(len(table))


def compare(name: str, data: Labelled, size: int) -> None:
    good, bad = data
    points = int(np.median([t.values.size for b in good for t in b.sensors.values()]))
    methods = [
        (worst_t2, estimates(good + bad, (1, 1))),
        (worst_t2, estimates(good + bad, (12, 0))),
        (pca_residual, unfolded(good + bad, points)),
    ]
    found = []
    for statistic, table in methods:
        rates = []
        for seed in range(SEED, SEED + 20):
            order = np.random.default_rng(seed).permutation(len(good)).tolist()
            scores = statistic(table, order[:size])
            limit = np.quantile(scores[order[size:]], 0.95, method="weibull")
            rates.append(np.mean(scores[len(good) :] > limit))
        found.append(f"{np.mean(rates):.2f}")
    row(name, *found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ucr", type=Path, help="a folder of the UCR archive's .tsv files")
    folder = parser.parse_args().ucr
    header("Detection at a true 5%", "Data", "Paper, ARMA(1,1)", "Paper, AR(12)", "Multiway PCA")
    compare("FordA", datasets.ford_a(), 100)
    compare("Wafer", datasets.ucr(DATA / "Wafer_TRAIN.tsv"), 100)
    compare("etch", datasets.etch(), 80)
    for name, label in CONSULTED.items() if folder else ():
        compare(name, datasets.ucr(folder / f"{name}.tsv", label), 100)
