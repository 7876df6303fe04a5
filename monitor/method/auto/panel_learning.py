"""Learning a panel, and scoring the good batches on it as if each were new."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from monitor.batch import Floats
from monitor.events import Chart as ChartName
from monitor.method.auto.panel import SHARED, Chart, Outcome, Panel, combine, surprise_of

_FOLDS = 50
_FEWEST = 6
_RIDGE = 1e-6
_ROOT_CHI2 = 7 / 9  # The mean cube root of chi-squared on one degree of freedom.

# How alpha is shared out among the kinds of chart.
_WEIGHTS: dict[ChartName, float] = {
    "dynamics": 4.0,
    "level": 4.0,
    "shape": 1.5,
    "noise": 1.0,
    "duration": 0.5,
    "sensor_health": 2.0,
}


@dataclass(frozen=True)
class Plan:
    """Features that are modelled together.

    `floor` is the least standard deviation of each. With `members`, each feature also gets a
    chart of its own, against what the others predict for it.
    """

    name: ChartName
    sensor: str | None
    columns: list[int]
    floor: Sequence[float]
    members: Sequence[str] = ()
    weight: float = 1.0


def learn_panel(
    features: Floats, evidence: Floats, plans: Sequence[Plan]
) -> tuple[Panel, list[Outcome]]:
    """A row of `features` is a good batch. Returns each one's out-of-sample outcome too."""
    table = np.ma.masked_invalid(features)
    mean, sd = table.mean(axis=0).filled(0.0), table.std(axis=0, ddof=1).filled(0.0)
    drafts = []
    for plan in plans:
        x = features[:, plan.columns]
        if plan.name in SHARED:
            x = np.where(np.isnan(x), mean[plan.columns], x)
        if np.isfinite(x).all(axis=1).sum() >= max(_FEWEST, len(x) / 2):
            drafts += _draft(plan, x, np.sqrt(evidence[:, plan.columns]))
    counts = Counter(plan.name for plan, *_ in drafts if not plan.members)
    counts.update(name for name in {plan.name for plan, *_ in drafts if plan.members})
    charts, surprises, statistics = [], [], []
    for plan, sensor, share, whitener, white in drafts:
        t2 = np.minimum((white * white).sum(axis=1), 1e200)
        centre, spread, z = _standardise(np.cbrt(t2), len(whitener))
        statistics.append(t2)
        surprises.append(surprise_of(z))
        charts.append(
            Chart(
                name=plan.name,
                sensor=sensor,
                columns=plan.columns,
                whitener=[[float(f"{value:.9g}") for value in row] for row in whitener.tolist()],
                weight=_WEIGHTS[plan.name] * plan.weight * share / counts[plan.name],
                centre=centre,
                spread=spread,
            )
        )
    panel = Panel(mean=mean.tolist(), sd=sd.tolist(), charts=charts)
    whites, surprise = np.hstack([white for *_, white in drafts]), np.transpose(surprises)
    scores = combine(surprise, panel.arrays.weight).tolist()
    return panel, list(map(Outcome, whites, np.transpose(statistics), surprise, scores))


def _draft(
    plan: Plan, x: Floats, trust: Floats
) -> list[tuple[Plan, str | None, float, Floats, Floats]]:
    """(Plan, sensor, share of the plan's weight, whitener, whitened batches) for each chart."""
    usable = np.isfinite(x).all(axis=1)
    fold = np.cumsum(usable) % _FOLDS
    whitener = _whitener(plan, x[usable])
    white = np.full((len(x), len(whitener)), np.nan)
    for held in (usable & (fold == k) for k in np.unique(fold[usable])):
        rest = x[usable & ~held]
        white[held] = (x[held] - rest.mean(axis=0)) * trust[held] @ _whitener(plan, rest).T
    if plan.name == "sensor_health":
        white = np.maximum(white, 0.0)
    d = x.shape[1]
    if not plan.members:
        return [(plan, plan.sensor, 1.0, whitener, white)]
    own: list[tuple[Plan, str | None, float, Floats, Floats]] = [
        (plan, member, 0.5 / d if d > 1 else 1.0, whitener[[d + j]], white[:, [d + j]])
        for j, member in enumerate(plan.members)
    ]
    return [*own, (plan, None, 0.5, whitener[:d], white[:, :d])] if d > 1 else own


def _whitener(plan: Plan, x: Floats) -> Floats:
    """The inverse square root of the covariance; below it, a row for each member's own chart."""
    n, d = x.shape
    off = x - x.mean(axis=0)
    variance = (off * off).sum(axis=0) / (n - 1)
    if plan.name == "shape":
        variance = (variance + variance.mean()) / 2  # A quiet part may be quiet by chance.
    sd = np.sqrt(variance + np.square(plan.floor))
    if d == 1:
        return np.full((1 + len(plan.members), 1), 1 / sd[0])
    z = off / sd
    correlation = z.T @ z / (n - 1)
    # AR coefficients are nearly collinear, and it is the narrow directions that show faults.
    shrink = _RIDGE if plan.name == "dynamics" and 3 * d <= n else _shrinkage(z, correlation)
    shrunk = (1 - shrink) * correlation
    np.fill_diagonal(shrunk, np.maximum(shrunk.diagonal() + shrink, 1.0 * (plan.name != "shape")))
    sizes, axes = np.linalg.eigh(shrunk)
    root: Floats = (axes / np.sqrt(sizes)) @ axes.T
    if plan.members:
        precision = root @ root
        root = np.vstack([root, precision / np.sqrt(precision.diagonal())[:, None]])
    return np.asarray(root / sd)


def _shrinkage(z: Floats, correlation: Floats) -> float:
    """How far to pull correlations toward zero (Schafer and Strimmer 2005)."""
    n, off_diagonal = len(z), ~np.eye(len(correlation), dtype=bool)
    noise = ((z * z).T @ (z * z) / n - (correlation * (n - 1) / n) ** 2) / n
    signal = max(float((correlation[off_diagonal] ** 2).sum()), 1e-12)
    return float(np.clip(noise[off_diagonal].sum() / signal, 1e-3, 1.0)) if signal > 1e-12 else 1.0


def _standardise(roots: Floats, freedom: int) -> tuple[float, float, Floats]:
    """The mean and spread of `roots`, and each root's standard score among the others.

    Neither may be lower than for chi-squared, or a chart that never moves would be magnified.
    """
    seen = roots[np.isfinite(roots)]
    n, mean = seen.size, seen.mean()
    squares, off = ((seen - mean) ** 2).sum(), roots - mean
    k = 2 / (9 * freedom)
    least = np.sqrt(k) / (1 - k)
    centre = max(mean, _ROOT_CHI2)
    others = np.maximum(mean - off / (n - 1), _ROOT_CHI2)
    spreads = np.sqrt(np.maximum(squares - off * off * n / (n - 1), 0.0) / (n - 2))
    z = (roots - others) / np.maximum(spreads, least * others)
    return float(centre), float(max(np.sqrt(squares / (n - 1)), least * centre)), z
