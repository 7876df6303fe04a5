"""Learning a panel, and scoring the good batches on it as if each were new."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.batch import Floats, Mask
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
from monitor.method.auto.whitening import whiteners

FOLDS = 50
_FREEDOM = 25  # Fewer make the tail of the scores so long that small histories grow timid.
# Estimates from a part of a batch stray further than the history's few batches can show.
_FREEDOM_WHILE_RUNNING = 10
_FEWEST = 6  # Batches in which a chart's features could be measured.
_WILD_T2 = 1e3  # Beyond it, the floors on the features have stopped the others from shrinking.
_ROOT_CHI2 = 7 / 9  # The mean cube root of chi-squared on one degree of freedom.


@dataclass(frozen=True)
class _Draft:
    """A chart before it has a scale. `white` has each good batch, whitened without it."""

    kind: ChartKind
    sensor: str | None
    plan: Plan
    whitener: Floats
    white: Floats


@dataclass(frozen=True)
class _Sample:
    """One chart's features less their usual values, with a row for each good batch."""

    off: Floats
    trust: Floats
    followed: Mask


def learn_panel(
    layout: Layout, history: History, table: Features, centre: Floats, folds: int = FOLDS
) -> tuple[Panel, list[Outcome]]:
    """A row of `table` is a good batch. Returns each one's out-of-sample outcome too.

    `centre` is NaN but for followed features. Those are learned about it and not about their
    mean, since a trend that the baseline lags in the history may stop or turn.
    """
    followed, trust = np.isfinite(centre), np.sqrt(table.evidence)
    values = np.where(
        followed, centre + (table.values - table.shift - centre) * trust, table.values
    )
    trust[:, followed] = 1.0
    masked = np.ma.masked_invalid(values)
    mean = np.where(followed, centre, masked.mean(axis=0).filled(0.0))
    sd = np.sqrt(((masked - mean) ** 2).sum(axis=0).filled(0.0) / (masked.count(0) - 1).clip(1))
    drafts = []
    for kinds, plan in _plans(layout, history):
        off = (values - mean)[:, plan.columns]
        if kinds[0].absent_is_usual:
            off[np.isnan(off)] = 0.0
        if is_measurable(off):
            own = _Sample(off, trust[:, plan.columns], followed[plan.columns])
            drafts += _draft(kinds, plan, own, folds)
    sharing = Counter(draft.kind.name for draft in drafts if not draft.kind.joint)
    charts, surprises, statistics = [], [], []
    freedom = _FREEDOM if history.share == 1 else _FREEDOM_WHILE_RUNNING
    for draft in drafts:
        t2 = np.minimum((draft.white * draft.white).sum(axis=1), LARGEST_T2)
        usual, spread, z = _standardise(np.cbrt(t2), len(draft.whitener))
        statistics.append(t2)
        surprises.append(surprise_of(z, freedom))
        charts.append(
            Chart(
                name=draft.kind.family,
                sensor=draft.sensor,
                columns=list(draft.plan.columns),
                whitener=[[float(f"{x:.9g}") for x in row] for row in draft.whitener.tolist()],
                weight=draft.kind.weight * draft.plan.weight / (sharing[draft.kind.name] or 1),
                centre=usual,
                spread=spread,
            )
        )
    model = PanelModel(mean=mean.tolist(), sd=sd.tolist(), charts=charts, freedom=freedom)
    panel = Panel(model, layout)
    white, surprise = np.hstack([draft.white for draft in drafts]), np.transpose(surprises)
    t2, scores = np.transpose(statistics), combine(surprise, panel.weight).tolist()
    return panel, [
        Outcome(table.rows(i), mean + table.shift[i], white[i], t2[i], surprise[i], score)
        for i, score in enumerate(scores)
    ]


def is_measurable(features: Floats) -> bool:
    """Whether enough of the good batches have all of a chart's features."""
    return bool(np.isfinite(features).all(axis=1).sum() >= max(_FEWEST, len(features) / 2))


def _plans(layout: Layout, history: History) -> Iterator[tuple[list[ChartKind], Plan]]:
    """Each kind's plan. Those of a joint kind become one, over all its sensors."""
    joint: dict[str, dict[ChartKind, Plan]] = {}
    for kind in layout.kinds:
        plan = kind.plan(history)
        if plan and kind.joint:
            joint.setdefault(kind.name, {})[kind] = plan
        elif plan:
            yield [kind], plan
    for members in joint.values():
        columns = [plan.columns[0] for plan in members.values()]
        yield list(members), Plan(columns, [plan.floor[0] for plan in members.values()])


def _cross_fit(plan: Plan, sample: _Sample, folds: int, *, joint: bool) -> tuple[Floats, Floats]:
    """The whitener of all the batches, and each batch whitened by one learned without it."""
    usable = np.isfinite(sample.off).all(axis=1)
    x = sample.off[usable]
    fold = np.arange(len(x)) % folds
    members = (fold != np.arange(fold.max() + 2)[:, None]) * 1.0  # The last row has them all.
    counts = members.sum(axis=1)
    means = np.where(sample.followed, 0.0, members @ x / counts[:, None])
    matrices = whiteners(plan, (x - means[:, None]) * members[..., None], counts, joint=joint)
    white = np.full((usable.size, matrices.shape[1]), np.nan)
    white[usable] = np.einsum(
        "ijk,ik->ij", matrices[fold], (x - means[fold]) * sample.trust[usable]
    )
    return matrices[-1], white


def _draft(kinds: list[ChartKind], plan: Plan, sample: _Sample, folds: int) -> list[_Draft]:
    kind = kinds[0]
    matrix, white = _cross_fit(plan, sample, folds, joint=kind.joint)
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
    # The others were whitened with this batch, which shrank them as no new batch would.
    leverage = 1 - n / (n + np.minimum(roots**3, _WILD_T2))
    regrown = np.cbrt((freedom - np.nanmean(leverage)) / (freedom - leverage))
    others = np.maximum(regrown * (mean - off / (n - 1)), _ROOT_CHI2)
    spreads = regrown * np.sqrt(np.maximum(squares - off * off * n / (n - 1), 0.0) / (n - 2))
    z = (roots - others) / np.maximum(spreads, least * others)
    return float(centre), float(max(np.sqrt(squares / (n - 1)), least * centre)), z
