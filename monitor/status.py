"""What the daemon shows of itself. The loop writes it; metrics and the page only read.

Readers run on other threads, so they copy a dict (`dict(d)`) before they walk it.
Counts and events appear here once their checkpoint has been committed.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import msgspec

from monitor.core.events import Acknowledgement, Event, Mark, RunningBatch, Severity, Trace, Verdict
from monitor.core.shelf import Choice, Shelf

# The last two are the latest of high severity, which a later faint one must not hide.
SignalKind = Literal[
    "alarm", "early_warning", "drift", "unscored", "high alarm", "high early_warning"
]


class Signal(msgspec.Struct):
    """A unit's latest event of one kind, with its first cause. It survives a restart."""

    time: float  # When it was published, in epoch seconds.
    id: str
    sensor: str | None
    chart: str | None
    recipe: str | None = None
    batch: str | None = None  # Earlier releases saved none of the last four.
    summary: str = ""
    severity: Severity = "low"


log = logging.getLogger(__name__)


class Problems:
    """Owns the problems that stand now. Each is logged once, when it begins."""

    def __init__(self) -> None:
        self._standing: dict[str, tuple[str, float]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._standing

    def texts(self) -> list[str]:
        return [text for text, _ in dict(self._standing).values()]

    def report(self, key: str, text: str, until: float = math.inf) -> None:
        """`key` tells one problem from another. It stands until this steady time, or is cleared."""
        if key not in self._standing:
            log.warning(text)
        self._standing[key] = text, until

    def clear(self, key: str) -> None:
        self._standing.pop(key, None)

    def expire(self, now: float) -> None:
        for key, (_, until) in dict(self._standing).items():
            if until < now:
                self.clear(key)


@dataclass(slots=True)
class UnitStatus:
    last_reading: float = 0.0  # When it arrived, in epoch seconds; 0 if not known.
    open_batch: str | None = None
    idle_seconds: float = 0.0  # For how long it has sent only readings from between batches.
    symptom: str | None = None  # A sign that the batch rule does not fit it.
    verdict: Verdict | None = None
    signals: dict[SignalKind, Signal] = field(default_factory=dict)


class Home(NamedTuple):
    """The partition that took a unit over last."""

    partition: int
    since: float  # In epoch seconds; 0 if it was there from the start.

    def has_taken_from(self, partition: int, last_reading: float) -> bool:
        return partition != self.partition and last_reading < self.since


@dataclass(slots=True)
class PartitionStatus:
    lag: dict[str, int] = field(default_factory=dict)  # Messages behind, by input topic.
    stalled: bool = False
    open_batches: int = 0
    buffered_bytes: int = 0
    units: dict[str, UnitStatus] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class ReferenceStatus:
    name: str
    hash: str
    modified: float


class Learning(NamedTuple):
    """With `--learn`: the kept references, how far each wait has come, and why any fit failed."""

    shelf: Shelf = Shelf()
    waits: Sequence[str] = ()
    problems: Sequence[str] = ()


@dataclass
class DaemonStatus:
    kafka_up: bool = False
    ready: bool = False
    # `time.monotonic()` by which the loop will have turned again, unless it is stuck.
    alive_until: float = float("inf")
    partitions: dict[int, PartitionStatus] = field(default_factory=dict)
    homes: Mapping[str, Home] = field(default_factory=dict)  # Of the units that have moved.
    references: tuple[ReferenceStatus, ...] = ()
    reload_ok: bool = True
    learning: Learning | None = None
    readings: int = 0
    idle_readings: int = 0  # Those that fell between batches.
    split_units: int = 0  # Units with a recent batch on more than one partition.
    skipped_messages: int = 0  # Gone from Kafka before they were read.
    clock_steps: Counter[str] = field(default_factory=Counter)  # By direction.
    problems: Problems = field(default_factory=Problems)
    # Input not yet regrouped, by topic and partition, on the instance that does the copying.
    regroup_lag: dict[tuple[str, int], int] = field(default_factory=dict)
    regroup_stalled: bool = False
    checkpoint_failures: int = 0
    rejects: Counter[str] = field(default_factory=Counter)  # By reason.
    verdicts: Counter[str] = field(default_factory=Counter)  # By status.
    alarms: Counter[str] = field(default_factory=Counter)  # On the alarms topic, by kind.
    # Given the seconds that each took; metrics put their histograms here.
    on_scored: Callable[[float], None] = lambda seconds: None
    on_checkpoint: Callable[[float], None] = lambda seconds: None

    def units(self) -> dict[str, UnitStatus]:
        """Each unit of this instance once, however many of its partitions have had it."""
        units: dict[str, UnitStatus] = {}
        for number, partition in dict(self.partitions).items():
            for name, unit in dict(partition.units).items():
                home = self.homes.get(name)
                if home and home.has_taken_from(number, unit.last_reading):
                    # A batch that it left running gets its verdict here, and that must alert.
                    later = {kind: s for kind, s in unit.signals.items() if s.time > home.since}
                    if not later:
                        continue
                    unit = UnitStatus(signals=later)
                units[name] = _merged(units[name], unit) if name in units else unit
        return units


def _merged(*parts: UnitStatus) -> UnitStatus:
    """As the partition that heard from it last has it, with the latest signal of each kind."""
    signals = sorted(
        (signal for part in parts for signal in part.signals.items()), key=lambda s: s[1].time
    )
    return replace(max(parts, key=lambda part: part.last_reading), signals=dict(signals))


class Archive(Protocol):
    """What all instances have published lately. Raises `ConnectionError` while Kafka is away."""

    def recent(self) -> Sequence[tuple[float, Event]]:
        """(When published, event), oldest first: thousands of verdicts, and of alarms."""

    def reach(self) -> float:
        """From when `recent` has every verdict, or 0 if it has all that Kafka has."""

    def traces(self, verdict_id: str) -> dict[str, Trace]:
        """The trajectories behind a verdict in `recent`; empty once they have expired."""

    def running(self) -> Mapping[str, tuple[float, RunningBatch]]:
        """By unit, as of the last call of `recent`, and with when each was published."""

    def marks(self) -> Mapping[str, Mark]:
        """By verdict id, as of the last call of `recent`."""

    def acknowledgements(self) -> Mapping[str, Acknowledgement]:
        """By their keys, likewise."""

    def write_marks(self, marks: Sequence[Mark | Acknowledgement]) -> None: ...

    def write_choice(self, choice: Choice) -> None: ...
