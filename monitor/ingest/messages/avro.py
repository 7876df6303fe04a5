"""An Avro record as the JSON that a gateway would have sent in its place."""

import json
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from io import BytesIO
from typing import Any

import fastavro
import msgspec

from monitor.errors import Rejected
from monitor.ingest.messages.connect import unscaled


class AvroReader:
    """Reads by the writer's own schema, so a field may come or go with each new version."""

    def __init__(self, texts: Sequence[str]) -> None:
        """Each schema may refer to those before it. The last is the message's."""
        named: dict[str, Any] = {}
        try:
            parsed = [fastavro.parse_schema(json.loads(text), named) for text in texts]
        except Exception as error:  # The library has no one kind of error.
            raise Rejected("malformed", f"its Avro schema cannot be used: {error!r:.200}") from None
        self._schema = parsed[-1]

    def as_json(self, body: bytes) -> bytes:
        source = BytesIO(body)
        try:
            content = _plain(fastavro.schemaless_reader(source, self._schema))
        except Exception as error:
            raise Rejected(
                "malformed", f"it does not fit its Avro schema: {error!r:.200}"
            ) from None
        if source.read(1):
            raise Rejected("malformed", "it is longer than its Avro schema allows")
        return msgspec.json.encode(content)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, float | int | str):
        return value
    if isinstance(value, dict):
        if value.keys() == {"scale", "value"} and isinstance(value["value"], bytes):
            return unscaled(value["value"], value["scale"])  # Debezium's decimal of any scale.
        return {name: _plain(own) for name, own in value.items()}
    if isinstance(value, list):
        return [_plain(own) for own in value]
    if isinstance(value, bytes):  # As text it would pass for a missing reading.
        return {"bytes": value.hex()}
    if isinstance(value, Decimal):
        return float(value)
    return value.isoformat() if isinstance(value, datetime) else str(value)
