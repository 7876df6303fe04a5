"""Every kind of chart on every sensor, with their features side by side in one row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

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
    evidence: Floats  # For each, the share of the usual readings behind it.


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
                self.kinds.append(kind)
                self.owners += [kind] * len(kind.columns)
        self.width = len(self.owners)
        self._slices = [slice(kind.columns.start, kind.columns.stop) for kind in self.kinds]

    def find(self, kind: type[ChartKind], subject: str | None) -> ChartKind:
        return self._by_subject[subject][kind]

    def measure(self, seen: Observation) -> Features:
        values, evidence = np.empty(self.width), np.ones(self.width)
        scarce = {name: own.evidence for name, own in seen.sensors.items() if own.evidence < 1}
        for kind, columns in zip(self.kinds, self._slices, strict=True):
            values[columns] = kind.measure(seen)
            if kind.needs_evidence and kind.subject in scarce:
                evidence[columns] = scarce[kind.subject]
        return Features(values, evidence)

    def table(self, batches: Sequence[Observation]) -> Features:
        rows = [self.measure(seen) for seen in batches]
        return Features(np.array([r.values for r in rows]), np.array([r.evidence for r in rows]))
