"""What every decoder does: its checks, and the one reject that a message's faults make."""

import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from monitor.core.clocks import LAST_DATE, ReadingTime
from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Reading, Skimmed
from monitor.ingest.messages.births import Births
from monitor.ingest.messages.collisions import Collisions
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.registry import (
    Frames,
    RegistryAway,
    RegistryRefused,
    foreign_frame,
    is_framed,
)
from monitor.ingest.timestamps import TimeUnit, to_seconds

log = logging.getLogger(__name__)
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.?)*"?', re.DOTALL)
_MOST_UNITS, _MOST_NOTES = 10_000, 10
_PROMPT = 7200.0  # Seconds. A stamp this near a reading's time is of the same moment.
_STEP = np.zeros(256, np.int32)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1


class Decoded(NamedTuple):
    """What could be used of a message, and why any of it could not."""

    readings: Sequence[Reading]
    reject: Rejected | None


class Opened(msgspec.Struct, gc=False):
    """A message's place among those of its sender, and what `finish` needs of it."""

    sender: str | None
    time: float | None
    content: Any
    lead: float = 0.0  # Seconds by which it goes before others that have its time.


@dataclass(frozen=True)
class DecodingContext:
    """What the decoders of all the input topics have in common."""

    frames: Frames = field(default_factory=Frames)
    collisions: Collisions = field(default_factory=Collisions)
    # Whether a unit's references, or the config, know a sensor by this name.
    is_known: Callable[[str, str], bool] = lambda unit, sensor: False
    # By unit and sensor, the engineering units that messages have given.
    units: dict[str, Mapping[str, str]] = field(default_factory=dict)
    births: Births = field(default_factory=Births)
    zone: ZoneInfo | None = None  # Of times that name none.
    _notes: dict[str, None] = field(default_factory=dict)

    def tell(self, note: str) -> None:
        """Of something that is wrong with the input, though no message is lost by it."""
        if len(self._notes) < _MOST_NOTES:
            self._notes[note] = None

    def take_notes(self) -> dict[object, str]:
        """Those since the last call, by what they are about."""
        told = [self._notes.popitem()[0] for _ in range(len(self._notes))]
        notes: dict[object, str] = {note: note for note in reversed(told)}
        return notes | dict(self.collisions.take_notes().items())

    def note_units(self, unit: str, given: Mapping[str, str]) -> None:
        """A unit's table is replaced and not changed, so another thread may read it."""
        known = self.units.get(unit, {})
        if given.items() - known.items() and max(len(known), len(self.units)) < _MOST_UNITS:
            self.units[unit] = {**known, **given}


class Decoder(ABC):
    """Whatever the bytes, it gives readings or a reject. It raises only a registry's errors."""

    needs_births = False  # Whether it must be given messages in order, and the births before them.

    def __init__(self, limits: Limits, context: DecodingContext | None = None) -> None:
        self.limits, self.context = limits, context or DecodingContext()
        self.latest = LAST_DATE  # Later times are refused.
        self._last_time = 0.0

    def refuse_times_after(self, latest: float) -> None:
        self.latest = latest

    def read(self, message: Message) -> Decoded:
        decoded = self.guarded(self._decode, message)
        if decoded.reject and not decoded.readings and (why := foreign_frame(message)):
            return Decoded((), Rejected("malformed", why))
        return decoded

    def open(self, message: Message) -> Opened:
        """With `finish`, the two halves of `read`. Between them, messages can be put in order."""
        decoded = self.read(message)
        for reading in decoded.readings:
            if reading.time is not None:
                return Opened(decoded.readings[0].unit, reading.time, decoded)
        return Opened(decoded.readings[0].unit if decoded.readings else None, None, decoded)

    def finish(self, opened: Opened) -> Decoded:
        decoded: Decoded = opened.content
        return decoded

    @staticmethod
    def guarded(decode: Callable[[Any, list[Rejected]], Sequence[Reading]], source: Any) -> Decoded:
        faults: list[Rejected] = []
        try:
            readings = decode(source, faults)
        except Rejected as error:
            return Decoded((), error)
        except (RegistryAway, RegistryRefused):
            raise
        except Exception as error:  # One odd message must not stop the plant's monitoring.
            return Decoded((), internal_fault(error))
        return Decoded(readings, _one_reject(faults, bool(readings)) if faults else None)

    def skim(self, values: Sequence[bytes | None]) -> Iterable[Skimmed]:
        """The ordinary messages among many, quickly. The rest are left for `read`."""
        return ((index, None) for index in range(len(values)))

    @abstractmethod
    def _decode(self, message: Message, faults: list[Rejected]) -> Sequence[Reading]:
        """Raises `Rejected` if none of it can be used, and adds to `faults` if a part cannot."""

    def unframed(self, value: bytes | None) -> bytes:
        """The value itself, or as JSON if it is in a schema registry's frame."""
        if not value:
            raise Rejected("malformed", "the message is empty")
        if len(value) > self.limits.message_bytes:
            raise Rejected("limit", f"it has {len(value)} bytes (limits.message_bytes)")
        return self.context.frames.as_json(value) if is_framed(value) else value

    def check_nesting(self, value: bytes) -> None:
        most = self.limits.nesting
        if value.count(b"[") + value.count(b"{") > most:
            bare = np.frombuffer(_STRINGS.sub(b"", value), np.uint8)
            if _STEP[bare].cumsum().max(initial=0) > most:
                raise Rejected("limit", f"it nests more than {most} deep (limits.nesting)")

    def seconds_of(self, time: object, stamp: float, unit: TimeUnit = "auto") -> float:
        """In the hour that comes twice, the stamp says which is meant, or else the last time."""
        near = stamp if abs(stamp - self._last_time) < _PROMPT else self._last_time or stamp
        self._last_time = to_seconds(time, unit, self.context.zone, near)
        return self._last_time

    def check_time(self, time: float) -> ReadingTime:
        if not -LAST_DATE < time < self.latest:
            raise Rejected(
                "time",
                f"the time {time:.15g} is too far from now; check the sender's clock and "
                "time unit (limits.future_seconds)",
            )
        return ReadingTime(time)


def _one_reject(faults: Sequence[Rejected], is_partly_used: bool) -> Rejected:
    more = f" (and {len(faults) - 1} more in this message)" if len(faults) > 1 else ""
    rest = "; the rest of the message was used" if is_partly_used else ""
    return Rejected(faults[0].reason, f"{faults[0]}{more}{rest}")


def no_number(sensor: str, value: object, fix: str) -> Rejected:
    kind = "an object" if isinstance(value, dict) else "an array"
    return Rejected("invalid", f"{sensor!r:.100} is {kind} and no number: {value!r:.100}; {fix}")


def internal_fault(error: Exception) -> Rejected:
    log.exception("a message could not be handled")
    return Rejected("internal", f"batchmon failed: {type(error).__name__}")
