"""One pass over a history, in which every good batch is measured and scored as if it were new."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from monitor.core.batch import Batch, Floats
from monitor.core.parallel import side_by_side
from monitor.method.auto import tuning
from monitor.method.auto.features import Layout, learn_links
from monitor.method.auto.pooling import Pool, PoolMember
from monitor.method.auto.process import (
    LearnedProcess,
    ProcessModel,
    learn_process,
    typical_readings,
)
from monitor.method.auto.scoring import (
    Calibration,
    FeatureTable,
    Plan,
    Scorer,
    Scores,
    learn_scorer,
)
from monitor.method.auto.sensors import SensorModel
from monitor.method.auto.wander import (
    Recipe,
    Wandering,
    candidates_in,
    learn_shared_wander,
    learn_wander,
    spacing_of,
)
from monitor.method.auto.warp import evenly_spaced
from monitor.method.bands import bin_means
from monitor.method.fit_result import FitOptions

T = TypeVar("T")


class Sample:
    """One recipe's batches, the process that they show, and each batch's features.

    Nothing is learned from the `outliers`. They keep their place in time, since the first batch
    after a step looks like an outlier. `numbers` are the batches' places in the history.
    """

    def __init__(
        self, batches: Sequence[Batch], numbers: Sequence[int], outliers: Sequence[int],
        options: FitOptions, progress: Callable[[float], None], relative: ProcessModel | None,
    ) -> None:  # fmt: skip
        self.batches, self.numbers, self.outliers = batches, numbers, outliers
        self.kept = [i for i in range(len(batches)) if i not in outliers]
        self.process = self._linked(
            learn_process({i: batches[i] for i in self.kept}, options, progress, relative)
        )
        self.layout = Layout(self.process.model)
        rows = self.for_each(
            range(len(batches)), lambda i: self.layout.measure(self.process.observe(i, batches[i]))
        )
        values, precision = map(np.array, zip(*rows, strict=True))
        self.table = FeatureTable(values, np.zeros_like(values), precision)
        self.plans = self.layout.plans(self.process.sensors, values[self.kept], 1.0)
        self.candidates = [] if options.fixed else candidates_in(self.layout, self.plans)

    def for_each(self, numbers: Iterable[int], work: Callable[[int], T]) -> list[T]:
        """Do the same for the batches of these numbers, on both cores if they are large."""
        return list(side_by_side(work, numbers, typical_readings(self.batches)))

    def member(self, rows: Sequence[int], table: FeatureTable, plans: Sequence[Plan]) -> PoolMember:
        """The recipe as a member of a pool. The `table` has just these rows.

        A few batches fit their own alignment too well, so their levels and shapes are not taken
        to be much surer than their readings are.
        """
        process, layout, least = self.process.model, self.layout, np.zeros(table.values.shape[1])
        for name, model in process.sensors.items():
            spreads = tuning.BORROWED_LEAST_SPREAD * model.band.sds()
            least[layout.column(name, "level")] = spreads.mean()
            steps = np.linspace(0, 1, spreads.size)
            least[layout.columns[name, "shape"]] = bin_means(steps, spreads, model.bins or 1, 0.0)[
                : model.bins
            ]
        return PoolMember(rows, table, plans, layout.keys(), tuple(process.timeline.phases), least)

    def _linked(self, learned: LearnedProcess) -> LearnedProcess:
        model = learned.model
        numbers = [self.kept[row] for row in evenly_spaced(len(self.kept), 50)]
        if len(model.sensors) < 2:
            return learned
        links = learn_links(
            (learned.observe(i, self.batches[i]) for i in numbers), list(model.sensors)
        )
        return learned._replace(model=with_sensors(model, "link", links))


def borrows(count: int, relatives: int) -> bool:
    """Whether a recipe with so many batches borrows, given how many recipes its family has."""
    return relatives > 1 and count < tuning.ENOUGH_OF_A_RECIPE


def study_family(
    history: Sequence[Batch], samples: Sequence[Sample], alpha: float
) -> list["Study"]:
    """Study recipes that are relatives, each with the pool that it may borrow from."""
    if len(samples) == 1:
        (only,) = samples
        wandering = learn_wander(
            only.batches, only.table, only.candidates, spacing_of(only.batches)
        )
        return [Study(0, only, wandering, None, alpha)]
    wanderings = learn_shared_wander(
        history, [Recipe(s.numbers, s.table, s.kept, s.layout, s.candidates) for s in samples]
    )
    pairs, pool = list(enumerate(zip(samples, wanderings, strict=True))), None
    is_rare = [borrows(len(sample.batches), len(samples)) for sample in samples]
    if any(is_rare):
        pool = Pool(
            {
                n: s.member(s.kept, _as_if_rare(s, w.table).rows(s.kept), s.plans)
                for n, (s, w) in pairs
            }
        )
    return [Study(n, s, w, pool if is_rare[n] else None, alpha) for n, (s, w) in pairs]


def _as_if_rare(sample: Sample, table: FeatureTable) -> FeatureTable:
    """A rare recipe has no baseline for its shapes and dynamics, so its relatives go without."""
    is_shared = np.isin(np.arange(table.values.shape[1]), list(sample.layout.shared.values()))
    precision = np.where(is_shared, table.precision, sample.table.precision)
    return FeatureTable(table.values, table.shift * is_shared, precision)


class Study:
    """A recipe's scorer, from its own batches or, given a `pool`, with its relatives'.

    Outliers are scored as new batches. Those that still alarm are `set_aside`. Any other was odd
    only by a fold's chance misalignment, and counts as good. `number` is its place in its family.
    """

    def __init__(
        self, number: int, sample: Sample, wandering: Wandering, pool: Pool | None, alpha: float
    ) -> None:
        self.number, self.sample, self._pool = number, sample, pool
        self.wander, self.table, self._centres = wandering
        self.scorer, self.scores = self._learn_scorer(sample.kept, tuning.FOLDS)
        totals, outliers = np.array([score.total for score in self.scores]), sample.outliers
        if pool:
            self.calibration = Calibration.learn(list(pool.totals(len(sample.kept)).values()))
            self.set_aside = list(outliers)
            return
        limit = Calibration.learn(totals[sample.kept], len(outliers)).limit(alpha)
        self.set_aside = [i for i in outliers if totals[i] > limit]
        self.calibration = Calibration.learn(np.delete(totals, self.set_aside), len(self.set_aside))

    @property
    def borrows(self) -> bool:
        return self._pool is not None

    def gross_outliers(self, alpha: float) -> tuple[list[int], list[int]]:
        """The batches far beyond the rest, worst first: the lone ones, and those that recur.

        One with an optional phase that others have too shows a habit of the plant, which would
        alarm again.
        """
        batches, size = self.sample.batches, len(self.sample.batches)
        if size <= tuning.FEWEST_BATCHES:
            return [], []
        totals, suspects = self._suspects()
        others = dict(enumerate(totals.tolist()))
        if self._pool:
            tried = self._pool.totals(size).items()
            others = {i if n == self.number else -1 - j: t for j, ((n, i), t) in enumerate(tried)}

        def rest() -> list[float]:
            return [total for i, total in others.items() if i not in suspects]

        least = np.quantile(rest(), 0.8) + tuning.OUTLIER_MARGIN * max(50 / len(others), 1.0)
        p_value = min(tuning.OUTLIER_ALPHA_SHARE * alpha, tuning.OUTLIERS_BY_CHANCE / size)
        while suspects:
            stricter = max(len(suspects) / 2, 1) ** tuning.OUTLIER_POWER
            if totals[suspects[-1]] > max(
                Calibration.learn(rest()).limit(p_value / stricter), least
            ):
                break
            suspects.pop()
        optional = set(self.sample.process.model.timeline.optional)
        extras = [optional.intersection(name for _, name in batch.phases) for batch in batches]
        counts = Counter(name for extra in extras for name in extra)
        recurring = [i for i in suspects if any(counts[name] >= tuning.HABIT for name in extras[i])]
        return [number for number in suspects if number not in recurring], recurring

    def prefix_table(
        self, rows: Mapping[int, tuple[Floats, Floats]], share: float
    ) -> tuple[list[Plan], FeatureTable, Floats]:
        """Also the centres. `rows` has the features and precisions of batches' first `share`."""
        sample = self.sample
        values, precision = map(np.array, zip(*rows.values(), strict=True))
        whole = self.table.rows(list(rows))
        precision = precision * whole.precision / sample.table.precision[list(rows)]
        # A part is taken to lie as far from its usual values as the unit's whole batches do.
        beyond = np.ma.masked_invalid(values - whole.values).mean(axis=0).filled(0.0)
        plans = sample.layout.plans(sample.process.sensors, values, share)
        return plans, FeatureTable(values, whole.shift, precision), self._centres + beyond

    def _suspects(self) -> tuple[Floats, list[int]]:
        """All the batches' scores, and the oddest batches, worst first.

        Bad batches mask one another, so they are taken out in rounds (Rosner 1983).
        """
        scores, kept, suspects = self.scores, self.sample.kept, list[int]()
        for done in range(1, tuning.SCREENING_ROUNDS + 1):
            wanted = int(tuning.SUSPECT_SHARE * len(scores)) * done // tuning.SCREENING_ROUNDS
            if wanted > len(suspects):
                others = sorted(set(kept) - set(suspects), key=lambda i: -scores[i].total)
                suspects = [*suspects, *others][:wanted]
                if not self.borrows:
                    rows = [i for i in kept if i not in suspects]
                    scores = self._learn_scorer(rows, tuning.FOLDS // 2)[1]
        totals = np.array([score.total for score in scores])
        return totals, sorted(suspects, key=lambda i: -totals[i])

    def _learn_scorer(self, rows: list[int], folds: int) -> tuple[Scorer, list[Scores]]:
        """A scorer from these batches, and the scores of all."""
        table, plans = self.table, self.sample.plans
        if self._pool:
            scorer, own_scorer = self._pool.scorer(self.number, len(rows))
        else:
            scorer, own_scorer = learn_scorer(
                plans, table.rows(rows), tuning.DEGREES_OF_FREEDOM, self._centres, folds
            )
        learned = dict(zip(rows, own_scorer, strict=True))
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
