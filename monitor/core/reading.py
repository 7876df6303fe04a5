"""What a message says, whatever form it came in."""

import re
from collections.abc import Collection
from typing import Literal

import msgspec

from monitor.core.clocks import ReadingTime

Value = int | float | str | bool | None

SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]+,[0-9]+(e[-+]?[0-9]+)?")


class Reading(msgspec.Struct, gc=False, omit_defaults=True):
    """One `sensor`'s `value`, several `values`, a run of `samples`, or an `event`.

    `time` is in epoch seconds, or counts rows if `ordinal`; only an event may lack it.
    A value that is no number is a missing reading, unless the batch rule takes it as a tag.
    """

    unit: str
    batch: str | None = None
    time: ReadingTime | None = None
    sensor: str | None = None
    value: float | None = None
    values: dict[str, Value] | None = None
    period: float | None = None
    samples: list[float] | None = None
    event: Literal["start", "end"] | None = None
    phase: str | None = None
    recipe: str | None = None
    ordinal: bool = False
    carried: dict[str, float] | None = None  # On a start event: sensors' values from before it.
    units: dict[str, str] | None = None  # On a start event: sensors' engineering units.
    # Only decoders set these two. Their names on the wire keep them from a user's own fields.
    is_historical: bool = msgspec.field(default=False, name="_historical")  # It is late on purpose.
    note: str | None = msgspec.field(default=None, name="_note")  # For the running batch's verdict.

    @property
    def sensors(self) -> Collection[str]:
        return self.values or (() if self.sensor is None else (self.sensor,))

    @property
    def count(self) -> int:
        """How many values it has."""
        return len(self.values or self.samples or ()) or int(self.sensor is not None)


class Plain(msgspec.Struct, gc=False, forbid_unknown_fields=True):
    """The commonest reading, and nothing else."""

    unit: str
    time: ReadingTime
    sensor: str
    value: float
    batch: str | None = None
    phase: str | None = None


# A message's index, with one of its readings. A `Reading` is whole and checked, and has no event
# or recipe. A `Plain` has had no check of its time, so unless it closely follows one that has, its
# message must be read in full. So must that of a None.
Skimmed = tuple[int, Reading | Plain | None]


def as_number(value: Value) -> float:
    """NaN for what is no number. A lone comma is a decimal mark."""
    try:
        return float("nan" if value is None else value)
    except (ValueError, OverflowError):
        text = str(value).strip().lower()
        if _WITH_DECIMAL_COMMA.fullmatch(text):
            return float(text.replace(",", "."))
        return SWITCHES.get(text, float("nan"))


def as_text(value: Value) -> str:
    """An id as people write it: 42 and 42.0 are both "42", and "007" stays."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).lower() if isinstance(value, bool) else "" if value is None else str(value)
