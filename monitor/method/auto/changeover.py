"""How a unit's baseline passes from one recipe to the next.

Each recipe's model has features of its own, so a baseline is always in the terms of the model that
the unit made last. Beside it, a ledger adds up how far the unit has moved in the features that all
recipes share: levels, noises and durations. At a changeover the old estimate is parked, with a copy
of the ledger. The next recipe's is taken out, and is tried in two forms:

    carried    moved by what the ledger has gained since it was parked: the unit has changed
    its own    as it was parked: only the other recipe has changed

A sensor's other features, such as its shape, do not correspond between recipes. If a mark has moved
any, the ledger has just the size of that move, which widens their carried variances.
"""

import zlib
from collections.abc import Mapping

import msgspec
import numpy as np

from monitor.core.batch import Floats
from monitor.method.auto import tuning
from monitor.method.auto.baseline import (
    BaselineFilter,
    Estimate,
    Turn,
    Update,
    Wander,
    batches_between,
)
from monitor.method.auto.features import Layout
from monitor.method.auto.scoring import Scorer
from monitor.method.memory import Baseline, Ledger, Move

Moves = Mapping[str, Move]
# Beyond this, the recipes made longest ago start again from the history, and the ledger.
_PARKED_BYTES = 64_000
_STILL = Move()


class SharedBaselineFilter(BaselineFilter):
    """The filter of one of several models."""

    def __init__(
        self, model: int, wander: Wander, layout: Layout, scorer: Scorer, limit: float
    ) -> None:
        super().__init__(wander, layout, scorer, limit)
        self._model, self._shared = model, layout.shared
        self._private: dict[str, list[int]] = {}
        for column, (sensor, kind, _) in enumerate(layout.features):
            if kind not in ("level", "noise", "duration", "missing", "stuck"):
                self._private.setdefault(f"other {sensor or ''}", []).append(column)

    def predict(self, turn: Turn, baseline: Baseline | None) -> list[Estimate]:
        if not (baseline and baseline.ledger) or baseline.ledger.model == self._model:
            return super().predict(turn, baseline)
        ledger, left, then = baseline.ledger, None, dict[str, Move]()
        if parked := ledger.parked.get(self._model):
            left, then = msgspec.msgpack.decode(
                zlib.decompress(parked), type=tuple[Baseline, dict[str, Move]]
            )
        predicted = super().predict(turn, left)[0]
        # The unit was watched while it made other recipes, so that time was no pause.
        watched = np.full(predicted.variance.size, np.nan)
        for name in self._shared.keys() & ledger.moves.keys():
            watched[self._shared[name]] = ledger.moves[name].variance
        gap = batches_between(baseline.start, turn.start, self._wander.spacing)
        variance = self._ahead(predicted._replace(variance=watched), gap).variance
        predicted = predicted._replace(
            variance=np.where(np.isnan(variance + predicted.origin), predicted.variance, variance)
        )
        views = [ledger.moves, ledger.pending] if ledger.pending else [ledger.moves]
        return [*(self._carried(predicted, then, now) for now in views), predicted]

    def update(
        self, turn: Turn, values: Floats, precision: Floats, baseline: Baseline | None,
        is_marked_good: bool = False,
    ) -> Update:  # fmt: skip
        update = super().update(turn, values, precision, baseline, is_marked_good)
        if not (baseline or update.baseline):
            return update
        ledger = (baseline and baseline.ledger) or Ledger(self._model)
        after = update.baseline or Baseline(update.after.encode(), turn.start)
        estimates, parked = self.predict(turn, baseline), ledger.parked
        before, moves = estimates[0], ledger.moves
        if update.chosen == 1 and ledger.pending:
            before, moves = estimates[1], ledger.pending
        if baseline and ledger.model != self._model:
            before, parked = estimates[update.chosen], self._parking(baseline, ledger)
        moves = self._added(moves, before, update.after)
        pending = ledger.pending if after.patience > 1 else {}
        if is_marked_good and update.scores.total > self._limit and after.alternative:
            pending = self._added(moves, update.after, Estimate.decode(after.alternative))
        ledger = Ledger(self._model, moves, pending, parked)
        return update._replace(baseline=msgspec.structs.replace(after, ledger=ledger))

    def _carried(self, estimate: Estimate, then: Moves, now: Moves) -> Estimate:
        shift, marked, error_sd = np.zeros((3, estimate.shift.size))
        for name in now.keys() & (self._shared.keys() | self._private.keys()):
            was = then.get(name, _STILL)
            if (column := self._shared.get(name)) is None:
                error_sd[self._private[name]] = now[name].marked - was.marked
            else:
                shift[column] = now[name].shift - was.shift
                marked[column] = now[name].marked - was.marked
        error_sd += tuning.CARRIED_MARK_ERROR * np.abs(marked) / self._scorer.arrays.scale
        return estimate._replace(
            shift=estimate.shift + shift,
            variance=estimate.variance + np.minimum(error_sd, 1e6) ** 2,
            origin=estimate.origin + marked,
            held=estimate.held * (error_sd == 0),
            marked=estimate.marked + marked,
        )

    def _added(self, moves: Moves, before: Estimate, after: Estimate) -> dict[str, Move]:
        """The ledger's moves, plus the move between these two estimates."""
        shift, marked, added = after.shift - before.shift, after.marked - before.marked, dict(moves)
        for name, column in self._shared.items():
            if shift[column] or after.variance[column]:
                was = moves.get(name, _STILL)
                added[name] = Move(
                    was.shift + shift.item(column),
                    was.marked + marked.item(column),
                    after.variance.item(column),
                )
        if marked.any():
            sizes = np.sqrt(self._by_feature(self._scorer.t2(marked) / self._scorer.arrays.mean_t2))
            for name, columns in self._private.items():
                if size := float(np.nan_to_num(sizes[columns] * (marked[columns] != 0)).max()):
                    added[name] = Move(marked=moves.get(name, _STILL).marked + size)
        return added

    def _parking(self, baseline: Baseline, ledger: Ledger) -> dict[int, bytes]:
        left = msgspec.msgpack.encode((Baseline(baseline.current, baseline.start), ledger.moves))
        parked = {model: parked for model, parked in ledger.parked.items() if model != self._model}
        parked[ledger.model] = zlib.compress(left, 1)
        while len(parked) > 1 and sum(map(len, parked.values())) > _PARKED_BYTES:
            del parked[next(iter(parked))]
        return parked
