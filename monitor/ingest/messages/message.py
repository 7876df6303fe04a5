"""A raw message, and the JSON in it."""

import json
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from monitor.core.clocks import KafkaTime
from monitor.core.errors import Rejected

_SURROGATE = re.compile("[\ud800-\udfff]")
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_BINARY_HEAD = 32  # Bytes within which a binary format shows itself.


class Message(msgspec.Struct, frozen=True, gc=False):
    """As Kafka has it. A struct is made several times as fast as a named tuple."""

    topic: str
    partition: int
    offset: int
    stamp: KafkaTime
    key: bytes | None
    value: bytes | None
    headers: Sequence[tuple[str, bytes | None]] = ()


def is_binary(value: bytes) -> bool:
    return bool(_BINARY.search(value, 0, _BINARY_HEAD))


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
        if is_binary(value):
            raise Rejected(
                "malformed",
                "not JSON but binary, such as Protobuf; give --preset sparkplug if it is "
                "Sparkplug B, or have it sent as JSON, or as Avro through a schema registry",
            ) from None
        raise Rejected("malformed", f"not JSON: {error}") from None
