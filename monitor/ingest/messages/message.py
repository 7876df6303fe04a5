"""A raw message, and the checks that every decoder makes."""

import json
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np

from monitor.clocks import KafkaTime, ReadingTime
from monitor.errors import Rejected
from monitor.ingest.messages.collisions import Collisions
from monitor.ingest.messages.framing import Frames, is_framed
from monitor.ingest.messages.registry import RegistryAway, RegistryRefused
from monitor.limits import Limits
from monitor.reading import Plain, Reading

log = logging.getLogger(__name__)
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_SURROGATE = re.compile("[\ud800-\udfff]")
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_BINARY_HEAD = 32  # Bytes within which a binary format shows itself.
_STEP = np.zeros(256, np.int32)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1


class Message(NamedTuple):
    topic: str
    partition: int
    offset: int
    stamp: KafkaTime
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()


class PartlyRejected(Rejected):
    """Some of a message was unusable. `readings` has the rest."""

    def __init__(self, reason: str, detail: str, readings: Sequence[Reading]) -> None:
        super().__init__(reason, detail)
        self.readings = readings


Decoded = tuple[Sequence[Reading], Rejected | None]


@dataclass(frozen=True)
class DecodingContext:
    """What the decoders of all the input topics have in common."""

    frames: Frames = field(default_factory=Frames)
    collisions: Collisions = field(default_factory=Collisions)
    # Whether a unit's references, or the config, know a sensor by this name.
    is_known: Callable[[str, str], bool] = lambda unit, sensor: False


class Decoder(ABC):
    """Whatever the bytes, `decode` gives readings, or raises `Rejected` or a registry's error."""

    # Whether `decode` takes a whole `Message`. If not it takes just the value, which is quicker.
    needs_envelope = True

    def __init__(self, limits: Limits, context: DecodingContext | None = None) -> None:
        self.limits, self.context = limits, context or DecodingContext()
        self.latest = 1e11  # Later times are refused.

    def refuse_times_after(self, latest: float) -> None:
        self.latest = latest

    @abstractmethod
    def decode(self, message: Any) -> Sequence[Reading]: ...

    def readings_and_reject(self, message: Any) -> Decoded:
        """It takes what `decode` does, and raises only a registry's errors."""
        try:
            return self.decode(message), None
        except PartlyRejected as error:
            return error.readings, error
        except Rejected as error:
            return (), error
        except (RegistryAway, RegistryRefused):
            raise
        except Exception as error:  # One odd message must not stop the plant's monitoring.
            return (), internal_fault(error)

    def read(self, message: Message) -> Decoded:
        return self.readings_and_reject(message if self.needs_envelope else message.value)

    def decode_plain(self, values: Sequence[bytes | None]) -> list[Plain | None]:
        """Many messages at once, quickly. Each that gives None has to go to `decode`.

        Times are not checked, so a reading may be used only if it closely follows one that was.
        """
        return [None] * len(values)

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
        if not -1e11 < time < self.latest:
            raise Rejected(
                "time",
                f"the time {time:.15g} is too far from now; check the sender's clock and "
                "time unit (limits.future_seconds)",
            )
        return ReadingTime(time)


def all_or_part(readings: Sequence[Reading], faults: Sequence[Rejected]) -> Sequence[Reading]:
    """However many faults a message has, they make one reject."""
    if not faults:
        return readings
    more = f" (and {len(faults) - 1} more in this message)" if len(faults) > 1 else ""
    if readings:
        detail = f"{faults[0]}{more}; the rest of the message was used"
        raise PartlyRejected(faults[0].reason, detail, readings)
    raise Rejected(faults[0].reason, f"{faults[0]}{more}")


def no_number(sensor: str, value: object, fix: str) -> Rejected:
    kind = "an object" if isinstance(value, dict) else "an array"
    return Rejected("invalid", f"{sensor!r:.100} is {kind} and no number: {value!r:.100}; {fix}")


def internal_fault(error: Exception) -> Rejected:
    log.exception("a message could not be handled")
    return Rejected("internal", f"batchmon failed: {type(error).__name__}")


def parse_json(value: bytes) -> Any:
    try:
        return msgspec.json.decode(value)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        # Python's and Java's encoders write NaN for a missing number, though JSON has none.
        try:
            content = json.loads(value.decode("utf-8-sig"), parse_constant=lambda word: None)
            if not _SURROGATE.search(json.dumps(content, ensure_ascii=False)):
                return content
        except (ValueError, RecursionError):
            pass
        if _BINARY.search(value, 0, _BINARY_HEAD):
            raise Rejected(
                "malformed",
                "not JSON but binary, such as Protobuf (Sparkplug B) or Avro with no registry's "
                "frame; have it sent as JSON, or as Avro through a schema registry",
            ) from None
        raise Rejected("malformed", f"not JSON: {error}") from None
