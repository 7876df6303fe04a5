"""What the releases before version 3 of a unit's record remembered of it.

`auto/migration.py` turns that into today's memory. Field names are stored, so they never change.
"""

import msgspec

from monitor.method.memory import JournalEntry, Streak, UnitMemory


class ReleasedBaseline(msgspec.Struct):
    """The first three go by followed feature, and `faults` by followed chart."""

    shift: list[float]
    doubt: list[float]  # The shift's variance.
    anchor: list[float]  # The origin.
    faults: list[float]  # The z that holds a chart still.
    start: float | None


class ReleasedMove(msgspec.Struct):
    """What marks had added to each feature's shift and variance, and its scatter, as float64."""

    shift: bytes
    doubt: bytes
    scatter: bytes


class Standing(msgspec.Struct):
    baseline: ReleasedBaseline | None = None
    move: ReleasedMove | None = None
    proposal: ReleasedMove | None = None  # The alternative.
    waited: int = 0


class ReleasedJournal(msgspec.Struct):
    before: Standing
    entries: tuple[JournalEntry, ...]


class Memory(Standing):
    smoothed: list[float] = []  # The drift chart's: whitened values, and then the features' own.
    drifting: list[str] = []  # Sensors whose drift had been reported, on steady charts
    away: list[str | None] = []  # and on those that wander.
    journal: ReleasedJournal | None = None
    streak: Streak | None = None


def decode(memory: UnitMemory) -> Memory:
    return msgspec.msgpack.decode(memory.released, type=Memory)


def without_baseline(memory: UnitMemory) -> UnitMemory:
    return UnitMemory(streak=decode(memory).streak)
