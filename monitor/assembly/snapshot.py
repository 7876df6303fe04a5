"""A unit's state as a value: what the assembler offers for saving, and what it takes back.

The `msgspec` structs here are stored as they are, so their fields never change, and a new one
needs a default. Timers appear as their stamps alone, since the steady clock means nothing to
another process. Times are on the unit's own steady count, which `clock_watch` explains.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from monitor.assembly.lifecycle import BatchState
from monitor.assembly.readings import LastValues, Readings
from monitor.core.batch import Concerns, Doubt
from monitor.core.clocks import KafkaTime
from monitor.core.reading import Reading, Value

PhaseChanges = tuple[tuple[float, str | None], ...]


class Circumstances(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is known of a batch beside its readings."""

    since: float | None = None  # When the tags say that it began, if they have spoken of it.
    until: float = math.inf
    is_named: bool = False  # Its readings name it themselves, so no tag can take them from it.
    has_start_event: bool = False
    has_end_event: bool = False
    is_late: bool = False  # It came after a later batch had begun, and has not ended yet.
    is_awaited: bool = False  # Its grace period was lengthened, since it looked incomplete.
    first_stamp: KafkaTime | None = None
    usual_delay: float | None = None  # Stamp less time, of its last reading before an end event.
    clock_offset: float = 0.0  # What was being added to the unit's times when it began.
    carried: LastValues = {}
    phase_changes: PhaseChanges = ()
    doubts: tuple[Doubt, ...] = ()
    notes: tuple[str, ...] = ()


class BatchSnapshot(NamedTuple):
    """A batch that has no verdict yet. `finishing.to_batch` makes it fit for the method."""

    unit: str
    name: str
    serial: int  # Counts up in each unit, and so tells apart two uses of one name.
    state: BatchState
    readings: Readings
    recipe: str | None
    ordinal: bool
    start: float  # The time of its earliest reading.
    latest: float  # The time of the reading that came last.
    last_stamp: KafkaTime  # The highest among its readings'.
    failure: str | None  # Why its readings were dropped, if they were.
    grace_ends: KafkaTime | None
    checks_done: int
    warned: Concerns
    circumstances: Circumstances


class BatchSize(NamedTuple):
    """The memory that an open batch takes. A sealed one will soon give it up."""

    unit: str
    name: str
    serial: int
    bytes: int
    is_sealed: bool


class IdleSnapshot(NamedTuple):
    """Recent readings from between batches, which a late id may yet claim."""

    serial: int
    opened: KafkaTime
    latest: float
    readings: Readings


@dataclass(frozen=True, slots=True)
class SealedIds:
    """The ids of a unit's recent batches, by which a late reading is told from a new batch."""

    # By `name_key`, oldest first: the time of the batch's last reading.
    last_times: Mapping[int, float] = field(default_factory=dict)
    newest: tuple[str, float, float] | None = None  # Its name, start and last time.


class Span(NamedTuple):
    """When a sealed batch had readings, and one of them, by which a replay of it is known."""

    first: float
    last: float
    sample: tuple[str, float, float] | None = None  # Its sensor, time and value.


class Recent(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a unit's sealed batches say about its next."""

    spans: tuple[Span, ...] = ()
    values: dict[str, tuple[tuple[float, float], ...]] = {}  # Each sensor's last few.
    # Of the last batch: the seconds without readings at its start and end, and its last phase.
    silences: tuple[float, float] = (0.0, 0.0)
    last_phase: str | None = None
    timed_out: bool = False
    ended_promptly: bool = False  # A message ended it, soon after its last reading.
    gap: str | None = None  # Why input was lost, until the unit has shown where it stands.


class TagChange(NamedTuple):
    """A value of the tag that has this role: batch, name, phase or recipe."""

    time: float
    role: str
    value: Value


class TagRun(NamedTuple):
    """A tag's value from one time on, and when it last said so. None is idle, or empty."""

    time: float
    value: str | None
    last: float


class TagsSnapshot(msgspec.Struct, frozen=True, omit_defaults=True):
    """The history of a unit's tags."""

    runs: dict[str, tuple[TagRun, ...]] = {}  # By role.
    forgotten_before: float = -math.inf
    punctual_changes: int | None = None  # Since one last trailed its readings, if any has.
    idle_since: float | None = None  # The first of the idle readings that it has lately sent.


class Held(msgspec.Struct, frozen=True, array_like=True):
    """A reading or a tag that waits until it is known whether the clock has stepped."""

    item: Reading | TagChange
    stamp: KafkaTime


class ClockSnapshot(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is known of a unit's clock."""

    offset: float = 0.0
    head: float = -math.inf  # The latest time that it has reached.
    last_jump: tuple[float, float] | None = None  # From, and to.
    last_stamp: KafkaTime = KafkaTime(0.0)
    held: tuple[Held, ...] = ()
    strays: tuple[Held, ...] = ()
    notes: tuple[str, ...] = ()  # For the batch that gets the next reading.


@dataclass(frozen=True, slots=True)
class UnitSnapshot:
    """All that the assembler knows of one unit."""

    name: str
    serial: int = 0  # The last that it gave out.
    batches: tuple[BatchSnapshot, ...] = ()  # In the order that they get their verdicts.
    idle: tuple[IdleSnapshot, ...] = ()
    sealed_ids: SealedIds = field(default_factory=SealedIds)
    recent: Recent = field(default_factory=Recent)
    tags: TagsSnapshot = field(default_factory=TagsSnapshot)
    clock: ClockSnapshot = field(default_factory=ClockSnapshot)

    @property
    def running(self) -> str | None:
        """The name of the batch that it is making."""
        return next((b.name for b in self.batches if b.state is BatchState.RUNNING), None)

    def without_batches(self) -> "UnitSnapshot":
        """What another assembler can go on from, while this one finishes the open batches."""
        clock = msgspec.structs.replace(self.clock, held=(), strays=())
        if not self.batches:
            return replace(self, clock=clock)
        # Its last values and its other tags are of no use without the batch that is open.
        recipe = {role: runs for role, runs in self.tags.runs.items() if role == "recipe"}
        tags = TagsSnapshot(recipe)
        return replace(self, batches=(), idle=(), recent=Recent(), tags=tags, clock=clock)

    @property
    def idle_seconds(self) -> float:
        """For how long, by its own clock, it has sent only readings from between batches."""
        since = self.tags.idle_since
        return 0.0 if since is None or self.running else max(self.clock.head - since, 0.0)
