"""One pass over a history: learn the plant, measure every batch, follow wander, learn the panel."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from monitor.batch import Batch, Floats
from monitor.method.auto.charts import KINDS
from monitor.method.auto.charts.kind import History
from monitor.method.auto.charts.level import Level
from monitor.method.auto.course import evenly_spaced
from monitor.method.auto.diagnosis import Diagnosis
from monitor.method.auto.layout import Features, Layout
from monitor.method.auto.panel import Outcome, Panel
from monitor.method.auto.panel_learning import FOLDS, is_measurable, learn_panel
from monitor.method.auto.plant_learning import LearnedPlant, learn_plant, typical_readings
from monitor.method.auto.plant_model import Observation
from monitor.method.auto.screening import Rows
from monitor.method.auto.wander_evidence import Candidate
from monitor.method.auto.wander_learning import LearnedWander, learn_wander
from monitor.method.fit_result import FitOptions
from monitor.parallel import side_by_side

T = TypeVar("T")
_SCREENING_FOLDS = 25


class Study:
    """Batches that are `set_aside` are judged like new ones, and nothing is learned from them.

    They do keep their place in time, since the first batch after a step looks like an outlier.
    """

    def __init__(
        self,
        batches: Sequence[Batch],
        set_aside: list[int],
        options: FitOptions,
        progress: Callable[[float], None],
    ) -> None:
        self.batches, self.set_aside = batches, set_aside
        self.kept = [i for i in range(len(batches)) if i not in set_aside]
        good = {i: batches[i] for i in self.kept}
        self.plant = learn_plant(good, options, progress)
        durations = np.array([self.plant.laid_out[i][1].durations for i in self.kept])
        self.history = History(self.plant.sensors, durations, partial(_sample, self.plant, good))
        self.kinds = {n: kind.learn(self.plant.model, self.history) for n, kind in KINDS.items()}
        self.layout = Layout(self.plant.model, self.kinds)
        measured = self._measured(dict(enumerate(batches)), 1.0)
        self.wander = None if options.fixed else self._learn_wander(measured.values)
        self._centre = np.full(self.layout.width, np.nan)
        if self.wander:
            self._centre[self.wander.model.columns] = self.wander.centre
        self._table = self._against_baselines(measured, range(len(batches)))
        self.panel, self.outcomes = self._learn_panel(self.kept, FOLDS)

    def seen(self, number: int) -> Observation:
        """It is not kept, since it takes several times the batch's own memory."""
        return self.plant.observe(number, self.batches[number])

    def level(self, number: int, sensor: str) -> float:
        return float(self._table.values[number, self.layout.find(Level, sensor).columns[0]])

    def for_each(self, numbers: Iterable[int], work: Callable[[int], T]) -> list[T]:
        """Do the same for the batches of these numbers, on both cores if they are large."""
        return list(side_by_side(work, numbers, typical_readings(self.batches)))

    def scores_without(self, rows: Rows) -> Floats:
        """Every batch's score, on a panel that was learned without these."""
        rest = np.setdiff1d(self.kept, rows).tolist()
        return np.array([outcome.score for outcome in self._learn_panel(rest, _SCREENING_FOLDS)[1]])

    def early_panel(self, parts: dict[int, Batch], share: float) -> tuple[Panel, list[float]]:
        """The panel for the batches' first `share`, with their scores on it."""
        table = self._against_baselines(self._measured(parts, share), list(parts))
        # A part is taken to lie as far from its usual values as the unit's whole batches do.
        beyond = np.ma.masked_invalid(table.values - self._table.values[list(parts)])
        centre = self._centre + beyond.mean(axis=0).filled(0.0)
        history = replace(self.history, share=share)
        panel, outcomes = learn_panel(self.layout, history, table, centre)
        return panel, [outcome.score for outcome in outcomes]

    def why_unusual(self, row: int) -> str:
        return Diagnosis(self.panel, self.seen(row), self.outcomes[row]).causes()[0].summary

    def _measured(self, parts: dict[int, Batch], share: float) -> Features:
        def measure(number: int) -> Features:
            return self.layout.measure(self.plant.observe(number, parts[number], share))

        return Features.stacked(self.for_each(parts, measure))

    def _learn_wander(self, values: Floats) -> LearnedWander | None:
        candidates = []
        for kind in self.layout.kinds:
            plan = kind.plan(self.history) if kind.wanders else None
            if plan and is_measurable(values[np.ix_(self.kept, plan.columns)]):
                floors = dict(zip(plan.columns, plan.floor, strict=True))
                own = [column for column in plan.columns if column in kind.columns]
                candidates.append(Candidate(own, [floors[column] for column in own], kind.joint))
        return learn_wander(self.batches, values, candidates) if candidates else None

    def _against_baselines(self, table: Features, rows: Sequence[int]) -> Features:
        return self.wander.expect(table, list(rows)) if self.wander else table

    def _learn_panel(self, rows: list[int], folds: int) -> tuple[Panel, list[Outcome]]:
        """A panel from these rows, and the outcome of every batch of the history."""
        table = self._table
        panel, own = learn_panel(self.layout, self.history, table.rows(rows), self._centre, folds)
        learned = dict(zip(rows, own, strict=True))
        return panel, [
            learned.get(i) or panel.judge(table.rows(i)) for i in range(len(self.batches))
        ]


def _sample(plant: LearnedPlant, batches: dict[int, Batch], most: int) -> Iterator[Observation]:
    """Not a method, or a study would refer to itself and keep its batches in memory after a fit."""
    numbers = list(batches)
    for row in evenly_spaced(len(numbers), most):
        yield plant.observe(numbers[row], batches[numbers[row]])
