"""Where a unit stands: its baseline, and how far batches that were marked good have moved it.

A marked alarm only proposes a move, since it may have been one odd batch. The move is made when
a later batch alarms without it and is in control with it. If none does, it lapses.
"""

from typing import NamedTuple

from monitor.method.auto.following import Follower, Turn
from monitor.method.auto.layout import Features
from monitor.method.auto.moves import Mover, moved
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.memory import Baseline, Move, Standing

_PATIENCE = 10  # Batches that are in control without a proposal, after which it lapses.


class _Trial(NamedTuple):
    """A batch judged with one of its unit's moves."""

    outcome: Outcome
    baseline: Baseline | None
    move: Move | None


class Standings:
    """Judges a batch by its unit's standing, and says how the unit stands after it."""

    def __init__(self, panel: Panel, follower: Follower | None, limit: float) -> None:
        self._panel, self._follower, self._limit = panel, follower, limit
        self._mover = Mover(panel)

    def expectations(self, turn: Turn, standing: Standing) -> list[Features]:
        """The shifts and evidence that the unit's next batch may be judged by."""
        unmeasured, follower = Features.plain(0 * self._panel.mean), self._follower
        moves = [moved(unmeasured, m) for m in (standing.move, *filter(None, [standing.proposal]))]
        return [follower.expect(turn, own, standing.baseline) if follower else own for own in moves]

    def step(
        self, turn: Turn, features: Features, standing: Standing, is_marked_good: bool = False
    ) -> tuple[Outcome, Standing]:
        trial = usual = self._try(turn, features, standing.baseline, standing.move)
        if usual.outcome.score > self._limit and standing.proposal:
            proposed = self._try(turn, features, standing.baseline, standing.proposal)
            trial = min(usual, proposed, key=lambda own: own.outcome.score)
        outcome, baseline = trial.outcome, trial.baseline
        if outcome.score > self._limit:
            if is_marked_good:
                return outcome, Standing(baseline, standing.move, self._learned(trial, True))
            return outcome, Standing(baseline, standing.move, standing.proposal, standing.waited)
        move = self._learned(trial, False) if trial.move else None
        if trial is not usual:
            # A unit that goes back and forth keeps the place that it has left, as a proposal.
            left = (standing.move or self._mover.none) if standing.waited else None
            return outcome, Standing(baseline, move, left)
        if standing.proposal and standing.waited < _PATIENCE:
            return outcome, Standing(baseline, move, standing.proposal, standing.waited + 1)
        return outcome, Standing(baseline, move)

    def _try(
        self, turn: Turn, features: Features, baseline: Baseline | None, move: Move | None
    ) -> _Trial:
        features = moved(features, move)
        if not self._follower:
            return _Trial(self._panel.judge(features), None, move)
        return _Trial(*self._follower.judge(turn, features, baseline, self._limit), move)

    def _learned(self, trial: _Trial, has_alarmed: bool) -> Move:
        """The move takes what the wander's own filter has left."""
        off = trial.outcome.features.values - self._panel.mean
        if self._follower and trial.baseline:
            off[self._follower.columns] -= trial.baseline.shift
        return self._mover.after(trial.move or self._mover.none, off, trial.outcome, has_alarmed)
