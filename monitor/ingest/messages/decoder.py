"""What every decoder does: its checks, and the one reject that a message's faults make."""

import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from monitor.clocks import LAST_DATE, ReadingTime
from monitor.errors import Rejected
from monitor.ingest.messages.collisions import Collisions
from monitor.ingest.messages.framing import Frames, is_framed
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.registry import RegistryAway, RegistryRefused
from monitor.limits import Limits
from monitor.reading import Reading, Skimmed

log = logging.getLogger(__name__)
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_MOST_UNITS = 10_000
_STEP = np.zeros(256, np.int32)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1


class Decoded(NamedTuple):
    """What could be used of a message, and why any of it could not."""

    readings: Sequence[Reading]
    reject: Rejected | None


@dataclass(frozen=True)
class DecodingContext:
    """What the decoders of all the input topics have in common."""

    frames: Frames = field(default_factory=Frames)
    collisions: Collisions = field(default_factory=Collisions)
    # Whether a unit's references, or the config, know a sensor by this name.
    is_known: Callable[[str, str], bool] = lambda unit, sensor: False
    # By unit and sensor, the engineering units that messages have given.
    units: dict[str, Mapping[str, str]] = field(default_factory=dict)

    def note_units(self, unit: str, given: Mapping[str, str]) -> None:
        """A unit's table is replaced and not changed, so another thread may read it."""
        known = self.units.get(unit, {})
        if given.items() - known.items() and max(len(known), len(self.units)) < _MOST_UNITS:
            self.units[unit] = {**known, **given}


class Decoder(ABC):
    """Whatever the bytes, it gives readings or a reject. It raises only a registry's errors."""

    def __init__(self, limits: Limits, context: DecodingContext | None = None) -> None:
        self.limits, self.context = limits, context or DecodingContext()
        self.latest = LAST_DATE  # Later times are refused.

    def refuse_times_after(self, latest: float) -> None:
        self.latest = latest

    def read(self, message: Message) -> Decoded:
        faults: list[Rejected] = []
        try:
            readings = self._decode(message, faults)
        except Rejected as error:
            return Decoded((), error)
        except (RegistryAway, RegistryRefused):
            raise
        except Exception as error:  # One odd message must not stop the plant's monitoring.
            return Decoded((), internal_fault(error))
        return Decoded(readings, _one_reject(faults, bool(readings)) if faults else None)

    @abstractmethod
    def skim(self, values: Sequence[bytes | None]) -> Iterable[Skimmed]:
        """The ordinary messages among many, quickly. The rest are left for `read`."""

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
