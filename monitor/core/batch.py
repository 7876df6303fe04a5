"""A finished batch: what assembly hands to the method."""

import hashlib
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from monitor.core.errors import InputError

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

DEFAULT_UNIT = "default"


@lru_cache(maxsize=1 << 16)
def plain_name(name: str) -> str:
    """A name without the case and spacing that differ between two exports of one sensor."""
    name = re.sub(
        r"(?<=\d)[\s_-]+(?=\d)", ".", unicodedata.normalize("NFKC", name)
    )  # T1_1 is no T11.
    return re.sub(r"[\s_-]+", "", name).casefold()


def matches(name: str | None, patterns: Iterable[str]) -> bool:
    """Patterns are globs. A name with brackets in it also matches itself."""
    return name is not None and any(
        name == pattern or fnmatchcase(name, pattern) for pattern in patterns
    )


def first_turn(phase: str) -> str:
    """The name of a phase that has come round again, as "hold" for "hold (2)"."""
    return re.sub(r" \(\d+\)$", "", phase)


@dataclass(frozen=True, slots=True, eq=False)
class Trajectory:
    """One sensor in one batch. Times are seconds and strictly rise; NaN is a missing value."""

    times: Floats
    values: Floats

    @classmethod
    def ordered(cls, times: Floats, values: Floats) -> Self:
        """Copy readings into time order. Of two at one time, the first with a value stands."""
        times, values = times.copy(), values.copy()
        values[np.isinf(values)] = np.nan
        if (times[1:] > times[:-1]).all():
            return cls(times, values)
        order = np.lexsort((np.isnan(values), times))
        times, values = times[order], values[order]
        first = np.concatenate(([True], times[1:] > times[:-1]))
        return cls(times[first], values[first])


class Doubt(NamedTuple):
    """Why one end of a batch may not have been seen. The reference says if the batch is short."""

    side: Literal["start", "end"]
    weight: Literal["possible", "likely", "certain"]
    reason: str


class SensorFacts(NamedTuple):
    """What is known of a sensor beside its readings. The last two are in its `unit`."""

    unit: str | None = None
    tolerance: float | None = None
    max_drift: float | None = None


@dataclass(frozen=True, eq=False)
class Batch:
    """Everything measured while one unit made one batch.

    `phases` holds (time of its first reading, name) for each recipe phase, in time order.
    `ordinal` says that the source had no clock, so that times count rows.
    `carried` has each sensor's last value from before the batch.
    `notes` tell of anything odd in how its readings came, and go into its verdict.
    `whole_seconds` names the sensors that sent several values for each of many whole seconds.
    `sending_time` is how long its readings took to send, by Kafka's timestamps.
    """

    unit: str
    name: str
    sensors: Mapping[str, Trajectory]
    phases: tuple[tuple[float, str], ...] = ()
    recipe: str | None = None
    ordinal: bool = False
    carried: Mapping[str, float] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    notes: tuple[str, ...] = ()
    whole_seconds: tuple[str, ...] = ()
    sending_time: float | None = None
    facts: Mapping[str, SensorFacts] = field(default_factory=dict)

    @classmethod
    def from_arrays(
        cls,
        name: str,
        sensors: Mapping[str, ArrayLike],
        *,
        times: ArrayLike | None = None,
        unit: str = DEFAULT_UNIT,
    ) -> Self:
        """Make a batch from an array a sensor. Without `times` (seconds), order is time."""
        trajectories = {}
        for sensor in sorted(sensors):
            values = np.asarray(sensors[sensor], dtype=float)
            clock = np.asarray(np.arange(values.size) if times is None else times, dtype=float)
            if values.ndim != 1 or clock.shape != values.shape or not np.isfinite(clock).all():
                raise InputError(
                    f"batch {name!r}, sensor {sensor!r}: give one row of values, "
                    "and one finite time for each value"
                )
            trajectories[sensor] = Trajectory.ordered(clock, values)
        return cls(unit, name, trajectories, ordinal=times is None)

    def unit_of(self, sensor: str | None) -> str | None:
        """Its engineering unit, if that is known."""
        return self.facts[sensor].unit if sensor and sensor in self.facts else None

    @property
    def units(self) -> dict[str, str]:
        return {name: facts.unit for name, facts in self.facts.items() if facts.unit}

    def with_units(self, units: Mapping[str, str]) -> "Batch":
        """With the engineering units that its source gave, by sensor."""
        facts = {name: SensorFacts(units[name][:20]) for name in self.sensors if name in units}
        return replace(self, facts=facts) if facts else self

    @property
    def time_unit(self) -> str:
        return "readings" if self.ordinal else "s"

    @cached_property
    def start(self) -> float | None:
        return min((float(t.times[0]) for t in self.sensors.values() if t.times.size), default=None)

    @cached_property
    def end(self) -> float | None:
        return max(
            (float(t.times[-1]) for t in self.sensors.values() if t.times.size), default=None
        )

    @property
    def span(self) -> tuple[float, float]:
        """(Start, end), which are 0 for a batch with no readings."""
        return self.start or 0.0, self.end or 0.0

    @property
    def duration(self) -> float:
        return (self.end or 0.0) - (self.start or 0.0)

    @cached_property
    def id(self) -> str:
        """The same whichever way the batch came; its start tells apart two uses of one name."""
        identity = json.dumps([self.unit, self.name, f"{self.start or 0.0:.3f}"])
        return hashlib.sha256(identity.encode()).hexdigest()[:24]


# What an early warning is about. A batch gets at most one of each.
Concern = Literal["readings", "overrun"]
Concerns = frozenset[Concern]


@dataclass(frozen=True, slots=True)
class CheckPlan:
    """When a running batch is checked: once every one of `sensors` has passed each point.

    Points are seconds since the batch's first reading or, if `by_count`, readings of a sensor.
    `shortest` has the seconds of the shortest good batch (under None) and of each phase.
    """

    points: tuple[float, ...]
    sensors: frozenset[str]
    by_count: bool = False
    concerns: Concerns = frozenset(("readings",))
    shortest: Mapping[str | None, float] = field(default_factory=dict)
    usual_seconds: float | None = None
