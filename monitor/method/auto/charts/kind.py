"""What every kind of chart does: it learns, measures a batch, and explains a signal.

A kind turns a batch into a few numbers, its features. The panel does the rest for all kinds
alike: it learns how the features vary among good batches, and says when they are unusual.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from monitor.batch import Floats
from monitor.events import Cause, Chart
from monitor.method import wording
from monitor.method.auto.plant_model import Observation, PlantModel, Stretch
from monitor.method.auto.sensor_learning import LearnedSensor
from monitor.method.bands import bin_means

KINDS: dict[str, type["ChartKind"]] = {}
_MOST_OF_THE_BATCH = 0.7  # A longer stretch than this is no help in finding a fault.


@dataclass(frozen=True)
class History:
    """The good batches that a kind learns from, when `share` of each has passed."""

    sensors: Mapping[str, LearnedSensor]
    durations: Floats  # A row for each whole batch, as `Alignment.durations`.
    # Up to so many whole batches. Each is measured only when it is reached, to spare memory.
    sample: Callable[[int], Iterator[Observation]]
    share: float = 1.0


@dataclass(frozen=True)
class Plan:
    """The features that one chart draws together, and the least standard deviation of each.

    `covariance` says how theirs is estimated from few batches:
    "shrunk" pulls the correlations toward zero;
    "full" keeps them, for features whose narrow directions are the ones that show faults;
    "pooled" also pulls the variances together, for features of one sort.
    """

    columns: Sequence[int]
    floor: Sequence[float]
    covariance: Literal["shrunk", "full", "pooled"] = "shrunk"
    weight: float = 1.0


@dataclass(frozen=True)
class Comparison:
    """A kind's charted features beside what was expected. `indices` count within the kind."""

    indices: Sequence[int]
    expected: Floats
    observed: Floats
    sd: Floats
    evidence: Floats

    @property
    def off(self) -> Floats:
        return self.observed - self.expected

    def furthest(self, least_sd: float = 1e-3) -> int:
        """Which entry is the most standard deviations away."""
        return int(np.nan_to_num(np.abs(self.off) / np.maximum(self.sd, least_sd)).argmax())

    def pair(self, entry: int = 0) -> tuple[float, float]:
        """(Expected, observed). What could not be measured is taken to be as expected."""
        expected, observed = float(self.expected[entry]), float(self.observed[entry])
        return expected, expected if np.isnan(observed) else observed


@dataclass(frozen=True)
class Signal:
    """A chart that is high in one batch."""

    seen: Observation
    t2: float
    compare: Callable[["ChartKind"], Comparison]
    all_features: Callable[["ChartKind"], tuple[Floats, Floats]]  # Expected, and observed.
    given_others: float  # For a joint kind, the offset from what the other sensors predict.


class ChartKind(ABC):
    """One kind of chart, on one sensor or on the batch as a whole."""

    name: ClassVar[str]  # As references store it.
    family: ClassVar[Chart]  # As causes give it.
    weight: ClassVar[float]  # Its part of alpha, relative to the other kinds'.

    upward = False  # Only a rise is a fault.
    joint = False  # Each sensor is charted against what the others predict, and all together.
    absent_is_usual = False  # A feature that cannot be measured does not silence the chart.
    needs_evidence = False  # Its features are less sure in a batch with few readings.
    explains_others = False  # Its fault disturbs the other charts, so it is named first.
    drifts = False  # Its small, lasting shifts are watched for.
    wanders = False  # Its usual values may move, and are followed where the history shows it.

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __init__(
        self,
        plant: PlantModel,
        sensor: str | None,
        learned: Sequence[float],
        first_column: int,
        peers: Mapping[type["ChartKind"], "ChartKind"],
    ) -> None:
        """`learned` is what `learn` gave. `peers` are the other kinds on the same sensor."""
        self.plant, self.subject, self.peers = plant, sensor, peers
        self.learned = np.array(learned)
        self.columns = range(first_column, first_column + self.width())

    @classmethod
    @abstractmethod
    def subjects(cls, plant: PlantModel) -> Iterator[str | None]:
        """The sensors that it may be drawn for; None is the batch as a whole."""

    @classmethod
    def learn(cls, plant: PlantModel, history: History) -> dict[str, list[float]]:
        """By sensor, any numbers that it needs in order to measure. The reference stores them."""
        return {}

    def width(self) -> int:
        """How many features it measures."""
        return 1

    @abstractmethod
    def measure(self, seen: Observation) -> Floats | float:
        """Its features in a whole or running batch, with NaN for any that cannot be measured."""

    @abstractmethod
    def plan(self, history: History) -> Plan | None:
        """Its chart, if it has one when `history.share` of a batch has passed."""

    @abstractmethod
    def explain(self, signal: Signal) -> Cause:
        """What changed, by how much and where, in a sentence."""

    def own_t2(self, signal: Signal) -> float:
        """The part of its T2 that no other kind of change accounts for. It ranks the causes."""
        return signal.t2

    def quantity(self, index: int, value: float) -> tuple[str, float]:
        """What a feature stands for, and a value of it in the units that an engineer knows."""
        return self.name, value

    def cause(self, expected: float, observed: float, text: str) -> Cause:
        return Cause(
            sensor=self.subject,
            chart=self.family,
            direction="up" if observed > expected else "down",
            expected=float(expected),
            observed=float(observed),
            summary=text if self.subject is None else f"{self.subject}: {text}",
        )

    def changed(self, index: int, expected: float, observed: float, lead: str = "") -> Cause:
        """The cause that says that one feature's quantity rose or fell."""
        (what, was), (_, now) = self.quantity(index, expected), self.quantity(index, observed)
        say = self.plant.say
        if self.family == "duration" and say(was) != say(now):
            how = f"{'rose' if now > was else 'fell'} from {say(was)} to {say(now)}"
        else:
            how = wording.change(was, now) + f" {self.plant.time_unit}" * (
                self.family == "duration"
            )
        return self.cause(was, now, f"{lead}{what} {how}")

    def moved(self, index: int, expected: Floats, observed: Floats, lead: str = "") -> Cause:
        """The same, given all its features, of which this one has moved the furthest."""
        return self.changed(index, float(expected[index]), float(observed[index]), lead)

    def placed(self, cause: Cause, seen: Observation, where: Stretch, lead: str = ",") -> Cause:
        """Add the stretch of the batch, given as two positions, to a cause."""
        start, end = where
        if end - start > _MOST_OF_THE_BATCH * seen.alignment.positions[-1]:
            cause.summary += ", over most of the batch"
            return cause
        since, until = seen.alignment.elapsed(where).tolist()
        cause.summary += f"{lead} {self.plant.locate(cause, (since, until), where)}"
        return cause


class SensorChart(ChartKind):
    """A kind that each sensor has."""

    def __init__(
        self,
        plant: PlantModel,
        sensor: str,
        learned: Sequence[float],
        first_column: int,
        peers: Mapping[type[ChartKind], ChartKind],
    ) -> None:
        self.sensor, self.model = sensor, plant.sensors[sensor]
        super().__init__(plant, sensor, learned, first_column, peers)

    @classmethod
    def subjects(cls, plant: PlantModel) -> Iterator[str | None]:
        yield from plant.sensors

    def wrong_setting(self, seen: Observation) -> Cause:
        """For a sensor that steps: where it was furthest from its usual value, and both values."""
        measured, parts = seen.sensors[self.sensor], max(self.model.bins, 1)
        first, stop = oddest_stretch(bin_means(measured.positions, measured.deviations, parts, 0.0))
        where = first / parts, stop / parts
        inside = (measured.positions >= where[0]) & (measured.positions <= where[1])
        inside &= np.isfinite(measured.deviations)
        if not inside.any():
            return self.cause(0.0, 0.0, "has no known value")
        inside &= abs(measured.deviations) >= abs(measured.deviations[inside]).max() / 2
        middle = np.flatnonzero(inside)[measured.deviations[inside].argsort()[inside.sum() // 2]]
        now = float(measured.series.values[middle])
        usual = now - float(measured.deviations[middle])
        cause = self.cause(usual, now, f"was at {now:.6g} instead of {usual:.4g}")
        return self.placed(cause, seen, where)


class BatchChart(ChartKind):
    """A kind for the batch as a whole."""

    @classmethod
    def subjects(cls, plant: PlantModel) -> Iterator[str | None]:
        yield None


def strongest_stretch(values: Floats) -> tuple[int, int]:
    """The (first, stop) with the highest sum for the root of its length."""
    sums = np.concatenate(([0.0], np.cumsum(values)))
    first, stop = np.triu_indices(sums.size, 1)
    best = np.argmax((sums[stop] - sums[first]) / np.sqrt(stop - first))
    return int(first[best]), int(stop[best])


def oddest_stretch(z: Floats) -> tuple[int, int]:
    """The strongest stretch of standard scores, whether it lies above or below zero."""
    return max(
        (strongest_stretch(z), strongest_stretch(-z)),
        key=lambda stretch: abs(z[slice(*stretch)].sum()) / np.sqrt(stretch[1] - stretch[0]),
    )
