"""What a message says, whatever form it came in."""

from typing import Literal

import msgspec

Value = float | str | bool | None


class Reading(msgspec.Struct, gc=False, omit_defaults=True):
    """One `sensor`'s `value`, several `values`, a run of `samples`, or an `event`.

    `time` is in epoch seconds, or counts rows if `ordinal`; only an event may lack it.
    A value of None is a missing reading. Text may stand in `values` only until the
    boundary rule has taken its tags out and named the batch.
    """

    unit: str
    batch: str | None = None
    time: float | None = None
    sensor: str | None = None
    value: float | None = None
    values: dict[str, Value] | None = None
    period: float | None = None
    samples: list[float | None] | None = None
    event: Literal["start", "end"] | None = None
    phase: str | None = None
    recipe: str | None = None
    ordinal: bool = False
