"""Following the charts that wander through the history, to learn how far and how fast they go."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from monitor.batch import Batch, Floats
from monitor.method.auto import wander
from monitor.method.auto.layout import Features
from monitor.method.auto.wander import Followed, UnitEnd, Wander
from monitor.method.auto.wander_evidence import Candidate, choose_gains, find_teams

_USUAL_SPACING = 1.5  # Times the median spacing. Batches come unevenly, and that is no pause.
_NEIGHBOURS = 5  # A batch is set against the median of so many, which two bad ones cannot move.
_ISOLATED = 3.0  # Times the 80th percentile of changes: over five standard deviations.
# Wander accounts for a standard score of 1, and five standard deviations of the baseline's error.
_JUMP, _JUMP_DEVIATIONS = 1.0, 5.0
_RECURRING = 3  # A jump that the history shows this often is a part of the process.


@dataclass(frozen=True)
class LearnedWander:
    """`shift` and `variance` have, for each batch and followed feature, what was foretold."""

    model: Wander
    centre: Floats
    shift: Floats
    variance: Floats

    def expect(self, table: Features, rows: Sequence[int]) -> Features:
        """The table of these batches, each set against its unit's baseline at the time."""
        return table.about(self.model.columns, self.shift[rows], self.variance[rows])


def learn_wander(
    batches: Sequence[Batch], values: Floats, candidates: Sequence[Candidate]
) -> LearnedWander | None:
    """`values` has a row for each batch, in the order that they were made."""
    units = [batch.unit for batch in batches]
    gains = choose_gains(values, units, candidates)
    if not gains:
        return None
    teams = find_teams(values, units, candidates)
    by_team = {teams[i]: max(gains[j] for j in gains if teams[j] == teams[i]) for i in gains}
    gains = {i: by_team[team] for i, team in enumerate(teams) if team in by_team}
    charts, team = [candidates[i] for i in gains], np.array([teams[i] for i in gains])
    sizes = [len(chart.columns) for chart in charts]
    gain, floor = np.repeat(list(gains.values()), sizes), np.hstack([c.floor for c in charts])
    x = _without_isolated(values[:, np.hstack([c.columns for c in charts])], units, floor)
    centre = np.nan_to_num(np.nanmean(x, axis=0))
    off, of_unit = x - centre, np.array(units)

    plain = wander.follow(off, units, gain)
    settled = (plain.variance < wander.UNKNOWN) & np.isfinite(off)
    squares = np.where(settled, (off - plain.shift) ** 2 / plain.variance, 0.0)
    usual = squares.sum(axis=0) / settled.sum(axis=0).clip(1) + floor**2
    within = np.vstack([_centred(off[of_unit == unit]) for unit in plain.ends])
    # Two draws from all that was seen differ by twice its variance.
    reach, newcomer = (2 * np.nanmean(own**2, axis=0) / usual for own in (within, off))
    starts = np.cumsum([0, *sizes[:-1]])

    def by_chart(by_feature: Floats) -> Floats:
        return wander.team_max(np.fmax.reduceat(np.fmax(by_feature, 1.0), starts), team)

    reach, newcomer = by_chart(reach), by_chart(newcomer)

    spacing = _spacing(batches)
    gaps = _gaps(batches, spacing)
    run = wander.follow(off, units, gain, gaps, np.repeat(reach, sizes), np.repeat(newcomer, sizes))
    jumps = np.nan_to_num(np.abs(off - run.shift) / np.sqrt(run.variance * usual))
    recurring = by_chart(np.sort(jumps, axis=0)[-_RECURRING])
    followed = [
        Followed(
            columns=chart.columns,
            team=team[i],
            gain=own,
            reach=reach[i],
            newcomer=newcomer[i],
            usual_jump=max(_JUMP + _JUMP_DEVIATIONS * own**0.5, recurring[i] if own else 0.0),
        )
        for i, (chart, own) in enumerate(zip(charts, gains.values(), strict=True))
    ]
    latest = {batch.unit: batch.start if spacing else None for batch in batches}
    ends = {
        unit: UnitEnd(shift=shift.tolist(), doubt=doubt.tolist(), start=latest[unit])
        for unit, (shift, doubt) in run.ends.items()
    }
    model = Wander(followed=followed, units=ends, spacing=spacing)
    return LearnedWander(model, centre, run.shift, run.variance)


def _without_isolated(x: Floats, units: list[str], floor: Floats) -> Floats:
    """NaN in place of values far from their neighbours: a bad batch must not move a baseline."""
    filled = np.where(np.isnan(x), np.nan_to_num(np.nanmedian(x, axis=0)), x)
    near, changes = np.empty_like(x), []
    for rows in (np.array(units) == unit for unit in dict.fromkeys(units)):
        near[rows] = ndimage.median_filter(filled[rows], (_NEIGHBOURS, 1), mode="mirror")
        changes.append(np.abs(np.diff(filled[rows], axis=0)))
    usual = np.maximum(np.quantile(np.vstack(changes), 0.8, axis=0), floor)
    return np.where(np.abs(x - near) > _ISOLATED * usual, np.nan, x)


def _centred(x: Floats) -> Floats:
    return np.asarray(x - np.ma.masked_invalid(x).mean(axis=0).filled(0.0))


def _spacing(batches: Sequence[Batch]) -> float | None:
    """None if the batches have no clock, or each has one of its own."""
    latest, steps, lengths = dict[str, float](), [], []
    for batch in batches:
        start, end = batch.start or 0.0, batch.end or 0.0
        steps += [start - latest[batch.unit]] if batch.unit in latest else []
        latest[batch.unit] = start
        lengths.append(end - start)
    usual = float(np.median(steps))
    return None if batches[0].ordinal or usual <= np.median(lengths) / 2 else _USUAL_SPACING * usual


def _gaps(batches: Sequence[Batch], spacing: float | None) -> list[float]:
    latest, gaps = dict[str, float | None](), []
    for batch in batches:
        gaps.append(wander.batches_between(latest.get(batch.unit), batch.start, spacing))
        latest[batch.unit] = batch.start
    return gaps
