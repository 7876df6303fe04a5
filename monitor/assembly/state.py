"""What the assembler keeps for a unit and for each of its batches."""

import hashlib
import math
from dataclasses import dataclass
from typing import NamedTuple

from monitor.assembly.labeller import Labeller
from monitor.assembly.open_batch import OpenBatch
from monitor.batch import CheckPlan

NO_MORE_CHECKS = 1 << 30
READING_BYTES = 16
SERIES_BYTES = 256


class Timer(NamedTuple):
    """Due when the unit sends a message stamped after `stamp`, or the horizon passes `at`.

    The stamp makes a backlog come out as it would have live; the horizon serves a quiet unit.
    """

    stamp: float
    at: float


@dataclass(slots=True)
class Census:
    """Totals that the assemblers of one process share."""

    units: int = 0
    open_batches: int = 0


class LiveBatch(OpenBatch):
    __slots__ = (
        "check_timer", "checks_begun", "checks_done", "count", "end_timer", "failure", "latest",
        "plan", "sealed", "serial", "start", "waiting", "watch",
    )  # fmt: skip

    def __init__(self, unit: str, name: str, serial: int) -> None:
        super().__init__(unit, name)
        self.serial = serial
        self.count = 0
        self.start = math.inf
        self.latest = -math.inf  # Of the last to arrive: one wild time must not stick.
        self.end_timer: Timer | None = None
        self.sealed = False  # It takes no more readings, and awaits its verdict.
        self.failure: str | None = None  # Why it will be unscored.
        self.plan: CheckPlan | None = None
        self.checks_begun = self.checks_done = 0
        self.check_timer: Timer | None = None
        self.waiting: set[str] = set()  # Sensors that have not passed the next check's point.
        self.watch = math.inf  # Readings after this time bear on the next check.

    @property
    def bytes(self) -> int:
        return READING_BYTES * self.count + SERIES_BYTES * len(self.series) if self.series else 0


class Unit:
    __slots__ = (
        "batches", "changed", "closed", "current", "deadline", "heard", "labeller", "name",
        "newest", "quiet_timer", "seen", "serial",
    )  # fmt: skip

    def __init__(self, name: str) -> None:
        self.name = name
        self.serial = 0
        self.batches: list[LiveBatch] = []  # In the order that they get their verdicts.
        self.current: LiveBatch | None = None
        self.closed: dict[int, float] = {}  # A finished batch's `name_key`, and its last time.
        self.newest: tuple[str, float, float] | None = None  # (Name, start, last time) of that.
        self.labeller: Labeller | None = None
        self.quiet_timer: Timer | None = None  # When the labeller lets go of all it holds.
        self.deadline = math.inf  # The earliest stamp among its timers.
        self.heard = -math.inf  # The time on its latest reading, where batches go by tags.
        self.seen = -math.inf
        self.changed = True  # More than its readings has changed since the last checkpoint.


def name_key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), signed=True)
