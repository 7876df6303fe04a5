"""What a reference remembers of one unit from batch to batch. It is part of the unit's state."""

import msgspec

Gist = tuple[str | None, str, str | None]  # Of a cause: its sensor, chart and direction.


class Baseline(msgspec.Struct, frozen=True):
    """Where a unit has lately been. `auto/wander.py` says how it moves.

    The first three lists have an entry for each followed feature.
    """

    shift: list[float]  # From the good batches' mean.
    doubt: list[float]  # The variance of that shift, as a share of a usual one-step error's.
    anchor: list[float]  # The shift from which drift is measured.
    faults: list[float]  # By followed chart, the size of the step that holds it still, or 0.
    start: float | None  # When its latest batch began.


class Move(msgspec.Struct, frozen=True):
    """What marks have done to each feature, as float64. `auto/moves.py` explains it."""

    shift: bytes
    doubt: bytes
    scatter: bytes


class Standing(msgspec.Struct, frozen=True):
    """All that a unit's next batch is judged against. `auto/standing.py` says how it changes."""

    baseline: Baseline | None = None
    move: Move | None = None
    proposal: Move | None = None  # A further move, which no later batch has borne out yet.
    waited: int = 0  # Batches that have been in control without it.


class Entry(msgspec.Struct, frozen=True, array_like=True):
    """A judged batch, with its features as float64. Evidence that is all ones is left out."""

    id: str
    unit: str
    start: float | None
    values: bytes
    evidence: bytes
    alarmed: bool
    is_good: bool = False  # By its mark.


class Journal(msgspec.Struct, frozen=True):
    """The batches that marks can still bear on, and how the unit stood before them."""

    before: Standing
    entries: tuple[Entry, ...]


class Streak(msgspec.Struct, frozen=True):
    """Alarms in a row: the first one's verdict id and batch, and the last one's causes."""

    id: str
    batch: str
    alarms: int
    causes: list[Gist]


class UnitMemory(msgspec.Struct, frozen=True):
    smoothed: list[float] = []  # The drift chart's moving averages.
    drifting: list[str] = []  # Sensors whose drift has been reported and has not ended.
    baseline: Baseline | None = None
    away: list[str | None] = []  # The same for baselines; None is the batch as a whole.
    move: Move | None = None
    proposal: Move | None = None
    waited: int = 0
    journal: Journal | None = None
    streak: Streak | None = None

    @property
    def standing(self) -> Standing:
        return Standing(self.baseline, self.move, self.proposal, self.waited)

    def at(self, standing: Standing) -> "UnitMemory":
        return msgspec.structs.replace(self, **msgspec.structs.asdict(standing))


NEW_UNIT = UnitMemory()
