"""One pass over a history, in which every good batch is measured and scored as if it were new."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from monitor.batch import Batch, Floats
from monitor.method.auto import tuning
from monitor.method.auto.features import (
    Layout,
    learn_links,
)
from monitor.method.auto.process import (
    LearnedProcess,
    ProcessModel,
    learn_process,
    typical_readings,
)
from monitor.method.auto.scoring import (
    Calibration,
    Scorer,
    Scores,
    Table,
    learn_scorer,
)
from monitor.method.auto.sensors import SensorModel
from monitor.method.auto.wander import learn_wander
from monitor.method.auto.warp import evenly_spaced
from monitor.method.fit_result import FitOptions
from monitor.parallel import side_by_side

T = TypeVar("T")


class Study:
    """The process, each batch's features, the wander and the scorer.

    The `outliers` are scored as new batches, and no chart is learned from them. They keep their
    place in time, since the first batch after a step looks like an outlier. Those that still alarm
    are `set_aside`. Any other was odd only by a fold's chance misalignment, and counts as good.
    """

    def __init__(
        self, batches: Sequence[Batch], outliers: list[int], options: FitOptions,
        progress: Callable[[float], None],
    ) -> None:  # fmt: skip
        self.batches = batches
        self.kept = [i for i in range(len(batches)) if i not in outliers]
        self.process = self._linked(
            learn_process({i: batches[i] for i in self.kept}, options, progress)
        )
        self.layout = Layout(self.process.model)
        rows = self.for_each(
            range(len(batches)), lambda i: self.layout.measure(self.process.observe(i, batches[i]))
        )
        values, precision = map(np.array, zip(*rows, strict=True))
        self._plans = self.layout.plans(self.process.sensors, values[self.kept], 1.0)
        self._own_precision = precision
        self.wander, self.table, self._centres = learn_wander(
            batches,
            Table(values, np.zeros_like(values), precision),
            self.layout,
            [] if options.fixed else self._plans,
        )
        self.scorer, self.scores = self._learn_scorer(self.kept, tuning.FOLDS)
        totals = np.array([own.total for own in self.scores])
        limit = Calibration.learn(totals[self.kept], len(outliers)).limit(options.alpha)
        self.set_aside = [i for i in outliers if totals[i] > limit]
        self.calibration = Calibration.learn(np.delete(totals, self.set_aside), len(self.set_aside))

    def for_each(self, numbers: Iterable[int], work: Callable[[int], T]) -> list[T]:
        """Do the same for the batches of these numbers, on both cores if they are large."""
        return list(side_by_side(work, numbers, typical_readings(self.batches)))

    def gross_outliers(self, alpha: float) -> tuple[list[int], list[int]]:
        """The batches far beyond the rest, worst first: the lone ones, and those that recur.

        Bad batches mask one another, so the oddest are taken out in rounds (Rosner 1983). One with
        an optional phase that others have too shows a habit of the plant, which would alarm again.
        """
        scorer, scores, suspects, size = self.scorer, self.scores, list[int](), len(self.batches)
        for done in range(1, tuning.SCREENING_ROUNDS + 1):
            wanted = int(tuning.SUSPECT_SHARE * size) * done // tuning.SCREENING_ROUNDS
            if wanted > len(suspects):
                others = sorted(set(self.kept) - set(suspects), key=lambda i: -scores[i].total)
                suspects = [*suspects, *others][:wanted]
                scorer, scores = self._learn_scorer(
                    [i for i in self.kept if i not in suspects], tuning.FOLDS // 2
                )
        totals = np.array([own.total for own in scores])
        suspects.sort(key=lambda i: -totals[i])
        margin = tuning.OUTLIER_MARGIN * max(50 / size, 1.0)
        least = np.quantile(np.delete(totals, suspects), 0.8) + margin
        p_value = min(tuning.OUTLIER_ALPHA_SHARE * alpha, tuning.OUTLIERS_BY_CHANCE / size)
        while suspects:
            rest = Calibration.learn(np.delete(totals, suspects))
            if totals[suspects[-1]] > max(
                rest.limit(p_value / max(len(suspects) / 2, 1) ** tuning.OUTLIER_POWER), least
            ):
                break
            suspects.pop()

        optional = set(self.process.model.timeline.optional)
        extras = [optional.intersection(name for _, name in b.phases) for b in self.batches]
        counts = Counter(name for own in extras for name in own)
        recurring = [i for i in suspects if any(counts[name] >= tuning.HABIT for name in extras[i])]
        return [number for number in suspects if number not in recurring], recurring

    def prefix_scorer(
        self, rows: Mapping[int, tuple[Floats, Floats]], share: float
    ) -> tuple[Scorer, list[Scores]]:
        """From the features and precisions of some batches' first `share`."""
        values, precision = map(np.array, zip(*rows.values(), strict=True))
        whole = self.table.rows(list(rows))
        table = Table(
            values, whole.shift, precision * whole.precision / self._own_precision[list(rows)]
        )
        # A part is taken to lie as far from its usual values as the unit's whole batches do.
        beyond = np.ma.masked_invalid(values - whole.values).mean(axis=0).filled(0.0)
        plans = self.layout.plans(self.process.sensors, values, share)
        return learn_scorer(plans, table, tuning.DEGREES_OF_FREEDOM, self._centres + beyond)

    def _linked(self, learned: LearnedProcess) -> LearnedProcess:
        model = learned.model
        numbers = [self.kept[row] for row in evenly_spaced(len(self.kept), 50)]
        if len(model.sensors) < 2:
            return learned
        links = learn_links(
            (learned.observe(i, self.batches[i]) for i in numbers), list(model.sensors)
        )
        return learned._replace(model=with_sensors(model, "link", links))

    def _learn_scorer(self, rows: list[int], folds: int) -> tuple[Scorer, list[Scores]]:
        """A scorer from these batches, and the scores of all."""
        table = self.table
        scorer, own = learn_scorer(
            self._plans, table.rows(rows), tuning.DEGREES_OF_FREEDOM, self._centres, folds
        )
        learned = dict(zip(rows, own, strict=True))
        return scorer, [
            learned.get(i) or scorer.score(*row) for i, row in enumerate(zip(*table, strict=True))
        ]


def with_sensors(process: ProcessModel, field: str, values: Mapping[str, object]) -> ProcessModel:
    sensors = {
        name: SensorModel(
            **{key: getattr(model, key) for key in SensorModel.model_fields}
            | {field: values.get(name)}
        )
        for name, model in process.sensors.items()
    }
    return ProcessModel(
        ordinal=process.ordinal, timeline=process.timeline, sensors=sensors, warp=process.warp
    )
