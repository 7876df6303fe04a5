"""What a reference remembers of one unit from batch to batch. It is part of the unit's state."""

import msgspec


class Baseline(msgspec.Struct, frozen=True):
    """Where a unit has lately been. `auto/wander.py` says how it moves.

    The first three lists have an entry for each followed feature.
    """

    shift: list[float]  # From the good batches' mean.
    doubt: list[float]  # The variance of that shift, as a share of a usual one-step error's.
    anchor: list[float]  # The shift from which drift is measured.
    faults: list[float]  # By followed chart, the size of the step that holds it still, or 0.
    start: float | None  # When its latest batch began.


class UnitMemory(msgspec.Struct, frozen=True):
    smoothed: list[float] = []  # The drift chart's moving averages.
    drifting: list[str] = []  # Sensors whose drift has been reported and has not ended.
    baseline: Baseline | None = None
    away: list[str | None] = []  # The same for baselines; None is the batch as a whole.


NEW_UNIT = UnitMemory()
