"""The paper's experiments: `python -m benchmarks.paper [--all]`."""

import argparse
import csv
from functools import cache

import numpy as np
from scipy.signal import lfilter

from benchmarks.datasets import DATA, ford_a, header, row
from monitor import Batch, fit, fit_arma
from monitor.core.batch import Floats
from monitor.method.paper import charts

Model = tuple[tuple[str, float], ...]
MODELS: dict[str, Model] = {
    "ARMA(1,1)": (("phi0", 1.0), ("phi1", 0.2), ("theta1", 0.5)),
    "ARMA(2,2)": (("phi0", 1.0), ("phi1", 0.2), ("phi2", 0.5), ("theta1", 0.5), ("theta2", -0.3)),
    "AR(1)": (("phi0", 1.0), ("phi1", 0.2)),
    "MA(1)": (("phi0", 1.0), ("theta1", 0.5)),
}
FORD_A_PRINTED = {
    10: "0.13 / 0.76, 0.08 / 0.61, 0.03 / 0.31",
    30: "- / 0.87, - / 0.79, - / 0.57",
    100: "0.10 / 0.89, 0.07 / 0.83, 0.03 / 0.67",
    200: "0.10 / 0.89, 0.07 / 0.83, 0.03 / 0.68",
    300: "0.09 / 0.89, 0.06 / 0.84, 0.03 / 0.69",
    500: "0.08 / 0.89, 0.05 / 0.84, 0.02 / 0.70",
}
ALPHA, NEW, REPLICATIONS, POOL = 0.01, 500, 1000, 20_000


def parts(model: Model) -> tuple[float, list[float], list[float]]:
    phi = [value for name, value in model if name.startswith("phi")]
    return phi[0], phi[1:], [value for name, value in model if name.startswith("theta")]


def simulate(model: Model, length: int, count: int, rng: np.random.Generator) -> Floats:
    intercept, phi, theta = parts(model)
    noise = rng.normal(size=(count, length + 100))
    series = lfilter([1, *theta], [1, *(-p for p in phi)], noise)[:, 100:]
    return np.asarray(series + intercept / (1 - sum(phi)))


@cache
def pool(model: Model, length: int, size: int) -> tuple[Floats, Floats, Floats]:
    """Fitted batches that the replications draw from: (estimates, variances, means)."""
    rng = np.random.default_rng([length, size, *(int(100 + 10 * value) for _, value in model)])
    order, fits, means = (len(parts(model)[1]), len(parts(model)[2])), [], []
    for _ in range(size // 1000):
        for x in simulate(model, length, 1000, rng):
            fitted = fit_arma(x, order=order)
            fits.append([*fitted.estimates, fitted.variance])
            means.append(x.mean())
    return np.array(fits)[:, :-1], np.array(fits)[:, -1], np.array(means)


def run_lengths(
    model: Model,
    change: tuple[str, float],
    length: int,
    good: int,
    size: int,
    hold_mean: bool = False,
) -> list[str]:
    """Of T2: the mean of 1/r with its standard error, and 1/mean(r). Then the residual chart's."""
    base, variances, _ = pool(model, length, size)
    changed = dict(model) | dict([change])
    if hold_mean:
        changed["phi0"] *= (1 - changed["phi1"]) / (1 - dict(model)["phi1"])
    new, _, means = pool(tuple(changed.items()), length, size)
    rng, v = np.random.default_rng(0), len(parts(model)[1])
    limit, rates = charts.t2_limit(ALPHA, len(model), good), np.empty((REPLICATIONS, 2))
    for replication in rates:
        chosen, later = rng.integers(size, size=good), rng.integers(size, size=NEW)
        chart = charts.Hotelling.learn(base[chosen])
        b = chart.mean
        # A batch's mean residual under the reference's model, but for the ends of the series.
        residual = (means[later] * (1 - b[1 : 1 + v].sum()) - b[0]) / (1 + b[1 + v :].sum())
        z = residual * np.sqrt((length - v) / variances[chosen].mean())
        smooth, bounds = charts.residual_ewma(z, alpha=ALPHA)
        replication[:] = np.mean(chart.t2(new[later]) > limit), np.mean(abs(smooth) > bounds)
    t2, ewma = (1 / rate[rate > 0] for rate in rates.T)
    r = rates[:, 0].mean()
    error = np.hypot(t2.std() / np.sqrt(t2.size), t2.mean() * np.sqrt((1 - r) / r / size))
    return [
        f"{t2.mean():.2f} ± {error:.2f}",
        f"{1 / r:.2f}",
        f"{ewma.mean():.1f}" if ewma.size else "none",
    ]


def printed_tables(every_size: bool) -> None:
    with (DATA / "paper_arl.csv").open() as file:
        cells = [c for c in csv.DictReader(file) if every_size or c["reference_batches"] == "100"]
    ours = ("T² ours", "pooled", "EWMA ours")
    header("ARMA(1,1)", "Change", "T", "I", *ours, "T² paper", "EWMA paper")
    worse = []
    for c in cells:
        change, length, good = (
            (c["parameter"], float(c["value"])),
            int(c["length"]),
            int(c["reference_batches"]),
        )
        found = run_lengths(MODELS["ARMA(1,1)"], change, length, good, POOL)
        row(
            "{} = {}".format(*change),
            length,
            good,
            *found,
            c["t2_arl_mean"],
            c["residual_arl_mean"],
        )
        mean, error = map(float, found[0].split("±"))
        error = float(np.hypot(error, float(c["t2_arl_sd"]) / np.sqrt(REPLICATIONS)))
        if good == 100 and change not in MODELS["ARMA(1,1)"]:
            worse.append((mean > float(c["t2_arl_mean"]) + 2 * error + 0.01, change, length))
    print(f"\nOf {len(worse)} out-of-control cells at I = 100, worse by over two standard errors:")
    print([(change, length) for is_worse, change, length in worse if is_worse])


def mean_held() -> None:
    header(
        "ARMA(1,1), I = 100, with phi0 set to hold the mean", "phi1", "T", "T²", "pooled", "EWMA"
    )
    for phi1 in (0.0, 0.3):
        for length in (100, 200, 500):
            found = run_lengths(MODELS["ARMA(1,1)"], ("phi1", phi1), length, 100, POOL, True)
            row(phi1, length, *found)


def other_models() -> None:
    header(
        "Other models, I = 100: T² run length", "Model", "Change", "T = 100", "200", "500", "1000"
    )
    for name in ("ARMA(2,2)", "AR(1)", "MA(1)"):
        model = MODELS[name]
        changes = [("phi0", 1.0), ("phi0", 0.5), ("phi1", 0.0), ("theta1", 0.3)]
        for change in [change for change in changes if change[0] in dict(model)]:
            cells = [run_lengths(model, change, t, 100, 5000)[0] for t in (100, 200, 500, 1000)]
            row(name, "none" if change in model else "{} = {}".format(*change), *cells)


def diagnosis() -> None:
    header("Diagnosis, T = 200, I = 30: share that signal", "phi1", "T²", "phi0", "phi1", "theta1")
    rng, model = np.random.default_rng(0), MODELS["ARMA(1,1)"]

    def batches(phi1: float, count: int) -> list[Batch]:
        made = simulate(tuple((dict(model) | {"phi1": phi1}).items()), 200, count, rng)
        return [Batch.from_arrays("", {"x": x}) for x in made]

    references = [fit(batches(0.2, 30), method="paper").reference for _ in range(50)]
    for phi1 in (0.0, 0.6):
        scores = [r.score(batch).sensors["x"] for r in references for batch in batches(phi1, 20)]
        signals = [
            [(s.t2 or 0) > (s.t2_limit or 0), *(abs(t) > (s.t_limit or 0) for t in s.t.values())]
            for s in scores
        ]
        row(phi1, *np.mean(signals, axis=0).round(2))


def ford() -> None:
    groups = ford_a()
    checks = fit(groups[0], method="paper", order=(12, 0), coefficients="significant").sensors[
        "value"
    ]
    header("FordA: false alarms / detection at alpha 0.10, 0.05, 0.01", "I", "Ours", "Paper")
    good, bad = (
        np.array([fit_arma(b.sensors["value"].values, order=(12, 0)).estimates[1:4] for b in group])
        for group in groups
    )
    rng = np.random.default_rng(0)
    for size, printed in FORD_A_PRINTED.items():
        rates = []
        for _ in range(200):
            order = rng.permutation(len(good))
            chart = charts.Hotelling.learn(good[order[:size]])
            t2 = chart.t2(good[order[size:]]), chart.t2(bad)
            limits = [charts.t2_limit(alpha, 3, size) for alpha in (0.1, 0.05, 0.01)]
            rates.append([[np.mean(values > limit) for values in t2] for limit in limits])
        row(size, ", ".join("{:.2f} / {:.2f}".format(*r) for r in np.mean(rates, axis=0)), printed)
    print("\nSignificant:", {name: round(share, 2) for name, share in checks.significant.items()})
    print(f"Charted {checks.charted}; pass {checks.ljung_box:.2f} and {checks.shapiro_wilk:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="also the tables for I = 10 and 30")
    printed_tables(parser.parse_args().all)
    mean_held()
    other_models()
    diagnosis()
    ford()
