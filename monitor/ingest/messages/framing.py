"""Messages in a schema registry's frame: a zero, the schema's id in four bytes, and the body."""

import re
from collections.abc import Callable
from typing import Any

import msgspec

from monitor.errors import Rejected
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.registry import Registry

Reader = Callable[[bytes], Any]  # From a message's body to what JSON would give.
_HEAD_BYTES = 5
_ID_HEADERS = {"__value_schema_id", "apicurio.value.globalId", "apicurio.value.contentId"}
_GLUE = re.compile(rb"\x03[\x00\x05].{16}", re.DOTALL)  # A version, a compression and a UUID.
_PROTOBUF = "it is Protobuf, which batchmon does not read; have it sent as Avro or JSON"


def is_framed(raw: bytes) -> bool:
    return len(raw) >= _HEAD_BYTES and not raw[0]


def foreign_frame(message: Message) -> str | None:
    """Why a message cannot be read, if it names its schema in a way that is not supported."""
    names = {name for name, _ in message.headers} & _ID_HEADERS
    if names:
        return (
            f"its schema's id is in the header {names.pop()}, which batchmon does not read; have "
            "the serializer put the id in the message, as Confluent's does by default"
        )
    if _GLUE.match(message.value or b""):
        return (
            "it is in the frame of AWS Glue's schema registry, which batchmon does not read; have "
            "it sent as plain JSON, or through a registry that has Confluent's API"
        )
    return None


class Frames:
    """Owns a reader for each schema that has been met. An id never changes its meaning."""

    def __init__(self, registry: Registry | None = None) -> None:
        self._registry = registry
        self._readers: dict[bytes, Reader | None] = {}  # By frame. JSON needs none.

    def as_json(self, raw: bytes) -> bytes:
        """Raises `Rejected`, or one of the registry's errors."""
        head, body = raw[:_HEAD_BYTES], raw[_HEAD_BYTES:]
        if head not in self._readers:
            self._readers[head] = self._reader_for(int.from_bytes(head))
        read = self._readers[head]
        return msgspec.json.encode(read(body)) if read else body

    def record(self, raw: bytes) -> dict[str, Any]:
        """The fields of a message whose schema has been met. Raises `Rejected` for any other."""
        head = raw[:_HEAD_BYTES]
        if head in self._readers:
            read = self._readers[head] or msgspec.json.decode
            if isinstance(content := read(raw[_HEAD_BYTES:]), dict):
                return content
        raise Rejected("invalid", "it is no record of a known schema")

    def check_registry(self) -> None:
        """Raises `RegistryAway` while an outage lasts."""
        if self._registry:
            self._registry.check_is_back()

    def _reader_for(self, number: int) -> Reader | None:
        if self._registry is None:
            raise Rejected(
                "malformed",
                f"it is Avro, JSON or Protobuf in a schema registry's frame (schema {number}); "
                "give --schema-registry",
            )
        schema = self._registry.schema(number)
        if schema is None:
            raise Rejected(
                "malformed",
                f"the schema registry has no schema {number}; check that --schema-registry is the "
                "producer's, and that the producer writes ids of four bytes",
            )
        if schema.kind == "JSON":
            return None
        if schema.kind != "AVRO":
            return _refusal(_PROTOBUF if schema.kind == "PROTOBUF" else f"it is {schema.kind:.20}")
        from monitor.ingest.messages.avro import AvroReader

        try:
            return AvroReader(schema.texts).read
        except Rejected as error:
            return _refusal(str(error))


def _refusal(why: str) -> Reader:
    def refuse(body: bytes) -> bytes:
        raise Rejected("malformed", why)

    return refuse
