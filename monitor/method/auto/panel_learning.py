"""Learning a panel, and scoring the good batches on it as if each were new."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.batch import Floats
from monitor.method.auto.charts.kind import ChartKind, History, Plan
from monitor.method.auto.layout import Features, Layout
from monitor.method.auto.panel import (
    LARGEST_T2,
    Chart,
    Outcome,
    Panel,
    PanelModel,
    combine,
    surprise_of,
)
from monitor.method.auto.whitening import whitener

_FOLDS = 50
_FEWEST = 6  # Batches in which a chart's features could be measured.
_ROOT_CHI2 = 7 / 9  # The mean cube root of chi-squared on one degree of freedom.


@dataclass(frozen=True)
class _Draft:
    """A chart before it has a scale. `white` has each good batch, whitened without it."""

    kind: ChartKind
    sensor: str | None
    plan: Plan
    whitener: Floats
    white: Floats


def learn_panel(layout: Layout, history: History, table: Features) -> tuple[Panel, list[Outcome]]:
    """A row of `table` is a good batch. Returns each one's out-of-sample outcome too."""
    masked = np.ma.masked_invalid(table.values)
    mean, sd = masked.mean(axis=0).filled(0.0), masked.std(axis=0, ddof=1).filled(0.0)
    drafts = []
    for kinds, plan in _plans(layout, history):
        x = table.values[:, plan.columns]
        if kinds[0].absent_is_usual:
            x = np.where(np.isnan(x), mean[plan.columns], x)
        if np.isfinite(x).all(axis=1).sum() >= max(_FEWEST, len(x) / 2):
            drafts += _draft(kinds, plan, x, np.sqrt(table.evidence[:, plan.columns]))
    sharing = Counter(draft.kind.name for draft in drafts if not draft.kind.joint)
    charts, surprises, statistics = [], [], []
    for draft in drafts:
        t2 = np.minimum((draft.white * draft.white).sum(axis=1), LARGEST_T2)
        centre, spread, z = _standardise(np.cbrt(t2), len(draft.whitener))
        statistics.append(t2)
        surprises.append(surprise_of(z))
        charts.append(
            Chart(
                name=draft.kind.family,
                sensor=draft.sensor,
                columns=list(draft.plan.columns),
                whitener=[[float(f"{x:.9g}") for x in row] for row in draft.whitener.tolist()],
                weight=draft.kind.weight * draft.plan.weight / (sharing[draft.kind.name] or 1),
                centre=centre,
                spread=spread,
            )
        )
    panel = Panel(PanelModel(mean=mean.tolist(), sd=sd.tolist(), charts=charts), layout)
    white, surprise = np.hstack([draft.white for draft in drafts]), np.transpose(surprises)
    t2, scores = np.transpose(statistics), combine(surprise, panel.weight).tolist()
    return panel, [
        Outcome(Features(table.values[i], table.evidence[i]), mean, white[i], t2[i], surprise[i], s)
        for i, s in enumerate(scores)
    ]


def _plans(layout: Layout, history: History) -> Iterator[tuple[list[ChartKind], Plan]]:
    """Each kind's plan. Those of a joint kind become one, over all its sensors."""
    joint: dict[str, dict[ChartKind, Plan]] = {}
    for kind in layout.kinds:
        plan = kind.plan(history)
        if plan and kind.joint:
            joint.setdefault(kind.name, {})[kind] = plan
        elif plan:
            yield [kind], plan
    for plans in joint.values():
        columns = [plan.columns[0] for plan in plans.values()]
        yield list(plans), Plan(columns, [plan.floor[0] for plan in plans.values()])


def _draft(kinds: list[ChartKind], plan: Plan, x: Floats, trust: Floats) -> list[_Draft]:
    kind, usable = kinds[0], np.isfinite(x).all(axis=1)
    fold = np.cumsum(usable) % _FOLDS
    matrix = whitener(plan, x[usable] - x[usable].mean(axis=0), joint=kind.joint)
    white = np.full((len(x), len(matrix)), np.nan)
    for held in (usable & (fold == k) for k in np.unique(fold[usable])):
        rest = x[usable & ~held]
        mean = rest.mean(axis=0)
        without = whitener(plan, rest - mean, joint=kind.joint)
        white[held] = (x[held] - mean) * trust[held] @ without.T
    if kind.upward:
        white = np.maximum(white, 0.0)
    if not kind.joint:
        return [_Draft(kind, kind.subject, plan, matrix, white)]
    # Half of a joint kind's weight goes to the sensors' own charts, and half to all together.
    d = len(kinds)
    each = replace(plan, weight=0.5 / d if d > 1 else 1.0)
    own = [
        _Draft(member, member.subject, each, matrix[[d + j]], white[:, [d + j]])
        for j, member in enumerate(kinds)
    ]
    together = _Draft(kind, None, replace(plan, weight=0.5), matrix[:d], white[:, :d])
    return [*own, together] if d > 1 else own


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
