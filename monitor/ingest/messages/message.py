"""A raw message, and the checks that every decoder makes."""

import json
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from monitor.clocks import KafkaTime, ReadingTime
from monitor.errors import Rejected
from monitor.limits import Limits
from monitor.reading import Plain, Reading

log = logging.getLogger(__name__)
_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.?)*+"?', re.DOTALL)
_SURROGATE = re.compile("[\ud800-\udfff]")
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


class Decoder(ABC):
    """Whatever the bytes, `decode` gives readings or raises `Rejected`."""

    # Whether `decode` takes a whole `Message`. If not it takes just the value, which is quicker.
    needs_envelope = True

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.latest = 1e11  # Later times are refused.

    def refuse_times_after(self, latest: float) -> None:
        self.latest = latest

    @abstractmethod
    def decode(self, message: Any) -> Sequence[Reading]: ...

    def readings_or_reject(self, message: Message) -> Sequence[Reading] | Rejected:
        try:
            return self.decode(message if self.needs_envelope else message.value)
        except Rejected as error:
            return error
        except Exception as error:  # One odd message must not stop the plant's monitoring.
            return internal_fault(error)

    def decode_plain(self, values: Sequence[bytes | None]) -> list[Plain | None]:
        """Many messages at once, quickly. Each that gives None has to go to `decode`.

        Times are not checked, so a reading may be used only if it closely follows one that was.
        """
        return [None] * len(values)

    def check_size(self, value: bytes | None) -> bytes:
        if not value:
            raise Rejected("malformed", "the message is empty")
        if len(value) > self.limits.message_bytes:
            raise Rejected("limit", f"it has {len(value)} bytes (limits.message_bytes)")
        return value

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
        raise Rejected("malformed", f"not JSON: {error}") from None
