"""What a reference remembers of one unit from batch to batch. It is part of the unit's state.

Arrays are stored as float64 bytes, with an entry for each of the reference's features.
"""

import msgspec


class Move(msgspec.Struct, frozen=True, array_like=True):
    """How far one feature's baseline has gone in all, how far by marks, and its variance now."""

    shift: float = 0.0
    marked: float = 0.0
    variance: float = 0.0


class Ledger(msgspec.Struct, frozen=True):
    """What a unit's recipes have in common. `auto/changeover.py` explains it."""

    model: int  # The model whose features the baseline is now expressed in.
    moves: dict[str, Move] = {}
    pending: dict[str, Move] = {}  # The moves, if a mark is borne out.
    parked: dict[int, bytes] = {}  # Where the other models were left, the latest last.


class Baseline(msgspec.Struct, frozen=True):
    """Where a unit has lately been. `auto/baseline.py` says how it changes."""

    current: bytes
    start: float | None  # When the unit's latest batch began.
    alternative: bytes = b""
    patience: int = 0  # How many more batches may be in control without the alternative.
    ledger: Ledger | None = None


class JournalEntry(msgspec.Struct, frozen=True, array_like=True):
    """A judged batch's features. Precisions that are all 1 are left out."""

    id: str
    unit: str
    start: float | None
    values: bytes
    precision: bytes
    alarmed: bool
    is_good: bool = False  # Whether it has been marked good.
    model: int = 0
    max_drifts: dict[str, float] = {}


class Journal(msgspec.Struct, frozen=True):
    """The batches that marks can still bear on, and the baseline before them."""

    before: Baseline | None
    entries: tuple[JournalEntry, ...]


class DriftState(msgspec.Struct, frozen=True):
    """`auto/drift.py` explains it."""

    smoothed: bytes = b""
    anchor: bytes = b""
    batches: int = 0
    reported: list[tuple[str | None, float]] = []  # Each sensor, with its baseline's distance then.


class Gist(msgspec.Struct, frozen=True, array_like=True):
    """Enough of a cause to tell whether another is like it. The size is None if it has none."""

    sensor: str | None
    chart: str
    direction: str | None
    size: float | None = None


class Streak(msgspec.Struct, frozen=True):
    """Alarms in a row: the first one's verdict id and batch, and the last one's causes."""

    id: str
    batch: str
    alarms: int
    causes: list[Gist]


class Downsampling(msgspec.Struct, frozen=True):
    """How a unit's faster sensors were last brought to the reference's rate."""

    sensors: list[str]
    averaged: bool


class UnitMemory(msgspec.Struct, frozen=True):
    baseline: Baseline | None = None
    journal: Journal | None = None
    drift: DriftState = DriftState()
    streak: Streak | None = None
    downsampling: Downsampling | None = None
    coarse: list[str] = []  # The sensors whose latest batch was logged coarsely.
    drifts: dict[int, DriftState] = {}  # In place of `drift`, by model, if there are several.
    unwatched: list[str] = []  # Sensors that the reference lacks, and that have been mentioned.
    # What an earlier release remembered, as MessagePack. Only its reference can migrate that.
    released: bytes = b""


NEW_UNIT = UnitMemory()
