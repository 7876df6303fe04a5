"""What the assembler hands back: all that its caller must do next."""

from collections.abc import Set
from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.assembly.snapshot import BatchSnapshot
from monitor.errors import Rejected


@dataclass(frozen=True, slots=True)
class VerdictDue:
    """A sealed batch that is to be judged."""

    batch: BatchSnapshot


@dataclass(frozen=True, slots=True)
class CheckDue:
    """A batch as it stood when it passed a point of its check plan."""

    batch: BatchSnapshot
    point: int


Job = VerdictDue | CheckDue


class Refusal(NamedTuple):
    """A reading that could not be used, with the caller's number for its message.

    A reading that was held for its tags has the number of the message that released it,
    or None if a timer did.
    """

    message: int | None
    error: Rejected


@dataclass(frozen=True, slots=True)
class Ready:
    """What has come of the input since the last `Ready`."""

    # One at a time for each unit: its next comes once `Assembler.done` has had this one.
    jobs: tuple[Job, ...]
    refusals: tuple[Refusal, ...]
    # Both kinds of unit are to be saved at the next checkpoint.
    heard: Set[str]  # Units that sent something.
    changed: Set[str]  # Units of which more than the readings has changed.
    readings: int  # Taken into batches.
    idle_readings: int  # Those that fell between batches.


@dataclass(slots=True)
class Outbox:
    """Where an assembler's units note what the next `Ready` must say."""

    refusals: list[Refusal] = field(default_factory=list)
    heard: set[str] = field(default_factory=set)
    changed: dict[str, None] = field(default_factory=dict)  # A set that keeps its order.
    readings: int = 0
    idle_readings: int = 0

    def drain(self, jobs: tuple[Job, ...]) -> Ready:
        counts = self.readings, self.idle_readings
        ready = Ready(jobs, tuple(self.refusals), self.heard, self.changed.keys(), *counts)
        self.refusals, self.heard, self.changed = [], set(), {}
        self.readings = self.idle_readings = 0
        return ready
