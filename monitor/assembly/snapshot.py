"""A unit's state as a value: what the assembler offers for saving, and what it takes back.

Timers appear as their stamps alone, since the steady clock means nothing to another process.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from monitor.assembly.lifecycle import BatchState
from monitor.assembly.phases import phase_starts
from monitor.assembly.readings import Readings
from monitor.assembly.tags import TagState
from monitor.batch import Batch, Trajectory
from monitor.clocks import KafkaTime
from monitor.reading import Reading, Value


@dataclass(frozen=True, slots=True)
class BatchSnapshot:
    """A batch that has no verdict yet."""

    unit: str
    name: str
    serial: int  # Counts the unit's batches, and so tells apart two uses of one name.
    state: BatchState
    readings: Readings
    recipe: str | None
    ordinal: bool
    start: float  # The time of its earliest reading.
    latest: float  # The time of the reading that came last, so that one wild time does not stick.
    failure: str | None  # Why its readings were dropped, if they were.
    grace_ends: KafkaTime | None
    checks_done: int
    warned: bool
    check_due: KafkaTime | None

    def to_batch(self) -> Batch:
        """The batch so far, in time order and without duplicates."""
        readings = self.readings
        sensors = {
            name: Trajectory.ordered(*readings.of(name)) for name in sorted(readings.sensors)
        }
        phases = phase_starts(readings.phases)
        return Batch(self.unit, self.name, sensors, phases, self.recipe, self.ordinal)


@dataclass(frozen=True, slots=True)
class SealedIds:
    """The ids of a unit's recent batches, by which a late reading is told from a new batch."""

    # By `name_key`, oldest first: the time of the batch's last reading.
    last_times: Mapping[int, float] = field(default_factory=dict)
    newest: tuple[str, float, float] | None = None  # Its name, start and last time.


class BatchSize(NamedTuple):
    """The memory that an open batch takes. A sealed one will soon give it up."""

    unit: str
    name: str
    serial: int
    bytes: int
    is_sealed: bool


class Held(msgspec.Struct, frozen=True, array_like=True):
    """A reading, or a tag's role and value, that waits for its turn. It is stored as it is."""

    time: float
    rank: int  # At one time, tags go before readings.
    size: int
    item: Reading | str
    value: Value = None


class LabellerSnapshot(msgspec.Struct, frozen=True):
    """A unit's tags, and what is held back for them. It is stored as it is."""

    tags: TagState = msgspec.field(default=TagState(), name="tracker")
    held: tuple[Held, ...] = ()
    held_bytes: int = 0


@dataclass(frozen=True, slots=True)
class UnitSnapshot:
    """All that the assembler knows of one unit."""

    name: str
    serial: int  # Of the batch that it opened last.
    batches: tuple[BatchSnapshot, ...]  # In the order that they get their verdicts.
    sealed_ids: SealedIds
    labeller: LabellerSnapshot | None
    release_due: KafkaTime | None  # When the labeller lets go of all that it holds.
    latest: float = -math.inf  # The time of its latest reading, where batches go by tags.

    @property
    def running(self) -> str | None:
        """The name of the batch that it is making."""
        return next((b.name for b in self.batches if b.state is BatchState.RUNNING), None)
