"""An Avro record as the JSON that a gateway would have sent in its place."""

import json
from collections.abc import Sequence
from functools import partial
from io import BytesIO
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from monitor.core.errors import Rejected
from monitor.ingest.messages.formats import unscaled

_OURS = "batchmon-"  # Before the name of a logical type, so that our reader of it is used.
_TIMES = [f"{zone}timestamp-{unit}" for zone in ("", "local-") for unit in ("millis", "micros")]
_TIMES += ["date", "time-millis", "time-micros"]


class AvroReader:
    """Reads by the writer's own schema, so a field may come or go with each new version."""

    def __init__(self, texts: Sequence[str]) -> None:
        """Each schema may refer to those before it. The last is the message's."""
        named: dict[str, Any] = {}
        try:
            *referred, last = (_lenient(json.loads(text)) for text in texts)
            for schema in referred:
                fastavro.parse_schema(schema, named)
            # The library finds referred schemas only from a record. One field is encoded as itself.
            holder = {
                "type": "record",
                "name": "batchmon_",
                "fields": [{"name": "v", "type": last}],
            }
            self._is_held = not (isinstance(last, dict) and last.get("type") == "record")
            self._schema = fastavro.parse_schema(holder if self._is_held else last, named)
        except Exception as error:  # The library has no one kind of error.
            raise Rejected("malformed", f"its Avro schema cannot be used: {error!r:.200}") from None
        self._has_bytes = any('"bytes"' in text or '"fixed"' in text for text in texts)

    def read(self, body: bytes) -> Any:
        source = BytesIO(body)
        try:
            content: Any = fastavro.schemaless_reader(source, self._schema, None)
            content = _without_bytes(content) if self._has_bytes else content
        except Exception as error:
            raise Rejected(
                "malformed", f"it does not fit its Avro schema: {error!r:.200}"
            ) from None
        if source.read(1):
            raise Rejected("malformed", "it is longer than its Avro schema allows")
        return content["v"] if self._is_held else content


def _lenient(schema: Any) -> Any:
    """Without what the library is strict about, and reading has no need of."""
    if isinstance(schema, list):
        return [_lenient(branch) for branch in schema]
    if not isinstance(schema, dict):
        return schema
    schema = {key: _lenient(part) for key, part in schema.items() if key != "default"}
    if logical := schema.pop("logicalType", None):
        schema["logicalType"] = f"{_OURS}{logical}"
    return schema


def _decimal(raw: bytes, schema: Any, _: Any) -> float:
    return unscaled(raw, int(schema.get("scale", 0)))


def _as_text(read_time: Any, number: int, *schemas: Any) -> Any:
    """A time that no calendar has stays a number, which matters only if its field is used."""
    try:
        return read_time(number, *schemas).isoformat()
    except (ValueError, OverflowError):
        return number


def _without_bytes(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"scale", "value"} and isinstance(value["value"], bytes):
            return unscaled(value["value"], value["scale"])  # Debezium's decimal of any scale.
        return {name: _without_bytes(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_without_bytes(item) for item in value]
    # As text it would pass for a missing reading.
    return {"bytes": value.hex()} if isinstance(value, bytes) else value


LOGICAL_READERS.update({f"{kind}-{_OURS}decimal": _decimal for kind in ("bytes", "fixed")})
LOGICAL_READERS.update(
    {
        f"{kind}-{_OURS}{name}": partial(_as_text, LOGICAL_READERS[f"{kind}-{name}"])
        for kind in ("int", "long")
        for name in _TIMES
        if f"{kind}-{name}" in LOGICAL_READERS
    }
)
