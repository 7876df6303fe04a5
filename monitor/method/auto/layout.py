"""Every kind of chart on every sensor, with their features side by side in one row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from monitor.batch import Floats
from monitor.method.auto.charts import KINDS
from monitor.method.auto.charts.kind import ChartKind
from monitor.method.auto.plant_model import Observation, PlantModel

# By kind, in the order of their features, what each has learned for each sensor.
Learned = Mapping[str, Mapping[str, Sequence[float]]]


@dataclass(slots=True)
class Features:
    """One batch's row, or a row for each of several batches."""

    values: Floats  # NaN where one could not be measured.
    evidence: Floats  # For each, its usual variance over its variance in this batch.
    shift: Floats  # For each, how far the unit's baseline lies from the good batches' mean.

    @classmethod
    def plain(cls, values: Floats) -> "Features":
        return cls(values, np.ones_like(values), np.zeros_like(values))

    @classmethod
    def stacked(cls, rows: Sequence["Features"]) -> "Features":
        values = np.array([row.values for row in rows])
        return cls(values, np.array([row.evidence for row in rows]), np.zeros_like(values))

    def about(self, columns: ArrayLike, shift: Floats, variance: Floats) -> "Features":
        """With some columns set against a baseline, whose errors have this relative variance."""
        own, at = (
            Features(self.values, self.evidence.copy(), self.shift.copy()),
            np.asarray(columns),
        )
        own.evidence[..., at] /= variance
        own.shift[..., at] += shift
        return own

    def rows(self, chosen: ArrayLike) -> "Features":
        at = np.asarray(chosen)
        return Features(self.values[at], self.evidence[at], self.shift[at])


class Layout:
    def __init__(self, plant: PlantModel, learned: Learned) -> None:
        self.plant = plant
        self.kinds: list[ChartKind] = []
        self.owners: list[ChartKind] = []  # By column.
        self._by_subject: dict[str | None, dict[type[ChartKind], ChartKind]] = {}
        subjects = {name: set(KINDS[name].subjects(plant)) for name in learned}
        for subject in [*plant.sensors, None]:
            peers = self._by_subject[subject] = {}
            for name in (name for name in learned if subject in subjects[name]):
                own = learned[name].get(subject or "", ())
                kind = KINDS[name](plant, subject, own, len(self.owners), peers)
                peers[type(kind)] = kind
                self.kinds += [kind] if kind.columns else []
                self.owners += [kind] * len(kind.columns)
        self.width = len(self.owners)
        self._slices = [slice(kind.columns.start, kind.columns.stop) for kind in self.kinds]

    def find(self, kind: type[ChartKind], subject: str | None) -> ChartKind:
        return self._by_subject[subject][kind]

    def measure(self, seen: Observation) -> Features:
        row = Features.plain(np.empty(self.width))
        scarce = {name: own.evidence for name, own in seen.sensors.items() if own.evidence < 1}
        for kind, columns in zip(self.kinds, self._slices, strict=True):
            row.values[columns] = kind.measure(seen)
            if kind.needs_evidence and kind.subject in scarce:
                row.evidence[columns] = scarce[kind.subject]
        return row
