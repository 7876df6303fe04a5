"""Messages in a schema registry's frame: a zero, the schema's id in four bytes, and the body."""

from collections.abc import Callable

from monitor.errors import Rejected
from monitor.ingest.messages.registry import Registry

_HEAD_BYTES = 5
_PROTOBUF = "it is Protobuf, which batchmon does not read; have it sent as Avro or JSON"


def is_framed(raw: bytes) -> bool:
    return len(raw) >= _HEAD_BYTES and not raw[0]


class Frames:
    """Owns a reader for each schema that has been met. An id never changes its meaning."""

    def __init__(self, registry: Registry | None = None) -> None:
        self._registry = registry
        self._readers: dict[int, Callable[[bytes], bytes]] = {}

    def as_json(self, raw: bytes) -> bytes:
        """Raises `Rejected`, or one of the registry's errors."""
        number = int.from_bytes(raw[1:_HEAD_BYTES])
        if number not in self._readers:
            self._readers[number] = self._reader_for(number)
        return self._readers[number](raw[_HEAD_BYTES:])

    def check_registry(self) -> None:
        """Raises `RegistryAway` while an outage lasts."""
        if self._registry:
            self._registry.check_is_back()

    def _reader_for(self, number: int) -> Callable[[bytes], bytes]:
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
            return bytes
        if schema.kind != "AVRO":
            return _refusal(_PROTOBUF if schema.kind == "PROTOBUF" else f"it is {schema.kind:.20}")
        from monitor.ingest.messages.avro import AvroReader

        try:
            return AvroReader(schema.texts).as_json
        except Rejected as error:
            return _refusal(str(error))


def _refusal(why: str) -> Callable[[bytes], bytes]:
    def refuse(body: bytes) -> bytes:
        raise Rejected("malformed", why)

    return refuse
