"""Formats that must be reshaped before a mapping's paths can be followed into them."""

import base64
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

from monitor.core.errors import Rejected
from monitor.ingest.quality import is_good

# What Kafka Connect does to a row: its schema, its decimals in base64, and Debezium's envelope.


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
        name: value
        for name, value in row.items()
        if not name.startswith("__") and name not in counters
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
        return [_with_numbers(schema.get("items"), item) for item in value]
    if not isinstance(value, dict):
        return value
    if (decimal := of_any_scale(value)) is not None:
        return decimal
    listed = schema["fields"] if isinstance(schema.get("fields"), list) else []
    fields = {str(field.get("field")): field for field in listed if isinstance(field, dict)}
    of_a_map = schema.get("values")
    return {name: _with_numbers(fields.get(name, of_a_map), item) for name, item in value.items()}


def _decimal(text: str, scale: Any) -> float:
    return unscaled(base64.b64decode(text, validate=True), int(scale))


# Influx line protocol, read into the shape of Telegraf's JSON.


# No group is possessive, since Python 3.11.2 gets those wrong.
_NAME = r"(?:[^\\ ,=\n]|\\.)+"
_VALUE = r'"(?:[^"\\]|\\.)*"|[^ ,"\r\n]++'
_LINE = re.compile(
    rf"((?:[^\\ ,\n]|\\.)+)((?:,{_NAME}=(?:[^\\ ,\n]|\\.)+)*) ++"
    rf"({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*)(?: ++(-?\d{{1,20}}))?[ \r]*+(?:\n|\Z)",
    re.DOTALL,
)
_BETWEEN = re.compile(r"(?:\s|#[^\n]*+)*")
_TAG = re.compile(rf",({_NAME})=((?:[^\\ ,\n]|\\.)+)", re.DOTALL)
_FIELD = re.compile(rf"({_NAME})=({_VALUE})", re.DOTALL)
_ESCAPED = re.compile(r"\\([ ,=])")
_ESCAPED_IN_TEXT = re.compile(r'\\(["\\])')


def parse_lines(value: bytes) -> list[dict[str, Any] | Rejected]:
    """A point for each line, or why it has none."""
    try:
        text = value.decode()
    except UnicodeError:
        raise Rejected("malformed", "not UTF-8") from None
    points: list[dict[str, Any] | Rejected] = []
    at = 0
    while (skipped := _BETWEEN.match(text, at)) and (at := skipped.end()) < len(text):
        if line := _LINE.match(text, at):
            points.append(_point(*line.groups()))
            at = line.end()
        else:
            points.append(Rejected("malformed", f"not line protocol: {text[at : at + 60]!r}"))
            at = text.find("\n", at) + 1 or len(text)
    return points


def _point(name: str, tags: str, fields: str, time: str | None) -> dict[str, Any] | Rejected:
    try:
        return {
            "name": _plain(name),
            "tags": {_plain(k): _plain(v) for k, v in _TAG.findall(tags)},
            "fields": {_plain(k): _field(v) for k, v in _FIELD.findall(fields)},
            "timestamp": int(time) if time else None,
        }
    except Rejected as error:
        return error


def _plain(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _field(text: str) -> str | bool | int | float:
    if text[0] == '"':
        return _ESCAPED_IN_TEXT.sub(r"\1", text[1:-1])
    if text.lower() in ("t", "true", "f", "false"):
        return text[0] in "tT"
    try:
        return int(text[:-1]) if text[-1] in "iu" else float(text)
    except ValueError:
        raise Rejected("malformed", f"not a line protocol value: {text[:60]!r}") from None


# OPC UA PubSub's JSON (Part 14), as one flat item for each field of each data set.


_OF_A_DATA_VALUE = {"Value", "Status", "StatusCode", "SourceTimestamp", "ServerTimestamp", "UaType"}
_STATUS_CODE = 19  # The number of that built-in type.
_NO_TIME = re.compile(r"(0001|1601)-01-01T")  # The least dates of .NET and OPC UA stand for none.


def field_items(content: Any) -> Iterator[dict[str, Any] | Rejected]:
    """Each has the keys of its message's headers, then `Name`, `Value` and `StatusCode`."""
    for network in _each(content):
        if not isinstance(network, dict):
            yield Rejected("invalid", "an OPC UA message is a JSON object")
        elif "Messages" not in network:  # The outer header is optional.
            yield from _fields_of(network, {})
        elif network.get("MessageType", "ua-data") == "ua-data":
            header = {key: value for key, value in network.items() if key != "Messages"}
            for data_set in _each(network["Messages"]):
                yield from _fields_of(data_set, header)


def _each(content: Any) -> list[Any]:
    return content if isinstance(content, list) else [content]


def _fields_of(data_set: Any, header: dict[str, Any]) -> Iterator[dict[str, Any] | Rejected]:
    kind = str(data_set.get("MessageType")) if isinstance(data_set, dict) else ""
    if kind.startswith("ua-") and kind not in ("ua-keyframe", "ua-deltaframe", "ua-data"):
        return  # Metadata, a status, an event or a keep-alive.
    if not isinstance(data_set, dict) or not isinstance(data_set.get("Payload"), dict):
        yield Rejected("invalid", "it has no Payload; have the publisher send data set headers")
        return
    header = header | {
        key: value for key, value in data_set.items() if key != "Payload" and not _is_no_time(value)
    }
    of_the_set = _code(header.get("Status"))
    for name, field in data_set["Payload"].items():
        data_value = _data_value(field)
        status = data_value.get("StatusCode")
        if status is None or is_good(status):
            status = status if of_the_set is None else of_the_set
        yield header | data_value | {"Name": name, "StatusCode": status}


def _data_value(field: Any) -> dict[str, Any]:
    """Its `Value`, with any `StatusCode` and times, without the wrappings that tell its type."""
    if not isinstance(field, dict):
        return {"Value": field}
    if "Code" in field and field.keys() <= {"Code", "Symbol"}:  # A status in place of the value.
        return {"Value": None}
    is_variant = "Type" in field and field.keys() <= {"Type", "Body"}
    if not is_variant and field.keys().isdisjoint(_OF_A_DATA_VALUE):
        return {"Value": field}
    is_status = field.get("Type", field.get("UaType")) == _STATUS_CODE
    data_value = {key: x for key, x in field.items() if not _is_no_time(x)}
    if (status := _code(field.get("StatusCode", field.get("Status")))) is not None:
        data_value["StatusCode"] = status
    inner = _data_value(None if is_status else field.get("Body" if is_variant else "Value"))
    if not is_good(status):
        inner.pop("StatusCode", None)
    return data_value | inner


def _is_no_time(value: Any) -> bool:
    return isinstance(value, str) and bool(_NO_TIME.match(value))


def _code(status: Any) -> Any:
    return status.get("Code", status.get("Symbol")) if isinstance(status, dict) else status
