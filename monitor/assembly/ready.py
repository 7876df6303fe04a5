"""What the assembler hands back: all that its caller must do next."""

from collections.abc import Set
from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.assembly.snapshot import BatchSnapshot
from monitor.core.errors import Rejected
from monitor.core.reading import Reading


class VerdictDue(NamedTuple):
    """A sealed batch that is to be judged."""

    batch: BatchSnapshot


class CheckDue(NamedTuple):
    """A running batch, to be checked from its first point not yet done up to `stop`."""

    batch: BatchSnapshot
    stop: int


class SilenceDue(NamedTuple):
    """A running batch that has had no reading for so many seconds, and may have overrun.

    `expects_end` says that this unit tells promptly when a batch is over.
    """

    batch: BatchSnapshot
    seconds: float
    expects_end: bool


Job = VerdictDue | CheckDue | SilenceDue


class Refusal(NamedTuple):
    """Readings that could not be used, with the caller's number for the message in hand.

    That is None if a timer brought this about. `held` is what was refused, if it came in an
    earlier message.
    """

    message: int | None
    error: Rejected
    readings: int = 0
    held: Reading | None = None


class ClockStep(NamedTuple):
    """A unit's clock has stepped by this many seconds: back, if they are negative."""

    unit: str
    seconds: float


def describe_step(seconds: float) -> str:
    """A pause just before a step back hides some of it."""
    if seconds < 0:
        return f"stepped back by at least {-seconds:.0f} s"
    return f"stepped forward by about {seconds:.0f} s"


class Ready(NamedTuple):
    """What has come of the input since the last `Ready`."""

    # One at a time for each unit: its next comes once `Assembler.done` has had this one.
    jobs: tuple[Job, ...]
    refusals: tuple[Refusal, ...]
    clock_steps: tuple[ClockStep, ...]
    # Both kinds of unit are to be saved at the next checkpoint.
    heard: Set[str]  # Units that sent something.
    changed: Set[str]  # Units of which more than the readings has changed.
    # Either count is negative if a late tag has moved more readings out than have come in.
    readings: int  # Taken into batches.
    idle_readings: int  # Those that fell between batches.

    def rejects(self) -> list[Refusal]:
        """The refusals to publish: one for each message, which is its first."""
        if not self.refusals:
            return []
        first: dict[object, Refusal] = {}
        for number, refusal in enumerate(self.refusals):
            is_of_message = refusal.held is None and refusal.message is not None
            first.setdefault(("message", refusal.message) if is_of_message else number, refusal)
        return list(first.values())


@dataclass(slots=True)
class Outbox:
    """Where an assembler's units note what the next `Ready` must say."""

    refusals: list[Refusal] = field(default_factory=list)
    clock_steps: list[ClockStep] = field(default_factory=list)
    heard: set[str] = field(default_factory=set)
    changed: dict[str, None] = field(default_factory=dict)  # A set that keeps its order.
    readings: int = 0
    idle_readings: int = 0

    def note_change(self, unit: str) -> None:
        self.changed[unit] = None

    def drain(self, jobs: tuple[Job, ...]) -> Ready:
        ready = Ready(
            jobs=jobs,
            refusals=tuple(self.refusals),
            clock_steps=tuple(self.clock_steps),
            heard=self.heard,
            changed=self.changed.keys(),
            readings=self.readings,
            idle_readings=self.idle_readings,
        )
        self.refusals, self.clock_steps, self.heard, self.changed = [], [], set(), {}
        self.readings = self.idle_readings = 0
        return ready
