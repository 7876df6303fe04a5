"""Kafka Connect's decimals, which its JSON converter writes as base64 unless it is told not to."""

import base64
import re
from contextlib import suppress
from typing import Any

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_ANY_SCALE = "io.debezium.data.VariableScaleDecimal"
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


def with_numbers(schema: Any, value: Any) -> Any:
    """With each decimal as a number. Other bytes become an object, which is no reading."""
    if not isinstance(schema, dict):
        return value
    if isinstance(value, str) and schema.get("type") == "bytes":
        with suppress(ValueError, KeyError, TypeError):
            if schema.get("name") == _DECIMAL:
                return _decimal(value, schema["parameters"]["scale"])
        return {"bytes": value}
    if isinstance(value, list):
        return [with_numbers(schema.get("items"), own) for own in value]
    if not isinstance(value, dict):
        return value
    if schema.get("name") == _ANY_SCALE:
        with suppress(ValueError, KeyError, TypeError):
            return _decimal(value["value"], value["scale"])
    listed = schema["fields"] if isinstance(schema.get("fields"), list) else []
    fields = {str(own.get("field")): own for own in listed if isinstance(own, dict)}
    of_a_map = schema.get("values")
    return {name: with_numbers(fields.get(name, of_a_map), own) for name, own in value.items()}


def _decimal(text: str, scale: Any) -> float:
    return unscaled(base64.b64decode(text, validate=True), int(scale))
