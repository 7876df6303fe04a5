"""What Kafka Connect does to a row: its schema, its decimals in base64, and Debezium's envelope."""

import base64
import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
# Up to eight bytes, with the padding that sets them apart from a word.
_SHORT_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){0,2}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)")
UNKNOWN_SCALE = (
    "looks like a Connect Decimal, whose scale only its schema has; in the converter set "
    "decimal.format=NUMERIC or schemas.enable=true"
)


def unscaled(raw: bytes, scale: int) -> float:
    return float(f"{int.from_bytes(raw, signed=True)}e{-scale}")


def looks_like_decimal(text: str) -> bool:
    return text.endswith("=") and bool(_SHORT_BASE64.fullmatch(text))


def has_schema(root: Any) -> bool:
    return isinstance(root, dict) and "payload" in root and isinstance(root.get("schema"), dict)


def payload_of(root: dict[str, Any]) -> Any:
    """A payload that is all bytes is a message that the connector has passed on unread."""
    schema, payload = root["schema"], root["payload"]
    if schema.get("type") == "bytes" and not schema.get("name") and isinstance(payload, str):
        with suppress(ValueError):
            return base64.b64decode(payload, validate=True).decode()
    return _with_numbers(schema, payload)


def changed_row(event: Any, key: Any, labels: Collection[str]) -> Any:
    """The row of one of Debezium's events, or None. Of its key, only the `labels` are kept."""
    event = event["payload"] if has_schema(event) else event
    if not isinstance(event, dict):
        return event
    row = event.get("after") if "op" in event and "source" in event else event
    if not isinstance(row, dict):  # A delete or a truncation.
        return None
    if row.get("__deleted") in ("true", True) or row.get("__op") == "d":
        return None
    counters = {"id", "ID", *(key if isinstance(key, dict) else ())} - {*labels}
    return {
        name: own for name, own in row.items() if not name.startswith("__") and name not in counters
    }


def of_any_scale(value: Any) -> float | None:
    """Debezium's decimal that brings its scale with it, if it is one."""
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        with suppress(ValueError, TypeError):
            return _decimal(value["value"], value["scale"])
    return None


def _with_numbers(schema: Any, value: Any) -> Any:
    """With each decimal as a number. Other bytes become an object, which is no reading."""
    if not isinstance(schema, dict):
        return value
    if isinstance(value, str) and schema.get("type") == "bytes":
        with suppress(ValueError, KeyError, TypeError):
            if schema.get("name") == _DECIMAL:
                return _decimal(value, schema["parameters"]["scale"])
        return {"bytes": value}
    if isinstance(value, list):
        return [_with_numbers(schema.get("items"), own) for own in value]
    if not isinstance(value, dict):
        return value
    if (decimal := of_any_scale(value)) is not None:
        return decimal
    listed = schema["fields"] if isinstance(schema.get("fields"), list) else []
    fields = {str(own.get("field")): own for own in listed if isinstance(own, dict)}
    of_a_map = schema.get("values")
    return {name: _with_numbers(fields.get(name, of_a_map), own) for name, own in value.items()}


def _decimal(text: str, scale: Any) -> float:
    return unscaled(base64.b64decode(text, validate=True), int(scale))
