"""Sparkplug B's payload, from Protobuf or from the JSON that bridges make of it.

The field numbers and data types are those of the Sparkplug 3.0 specification, chapter 6. Fields
that hold no reading are not declared, and the library passes over them.
"""

import base64
import binascii
import zlib
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from monitor.core.errors import Rejected
from monitor.ingest.messages.message import parse_json

_SCALARS = {
    "int_value": "uint32",
    "long_value": "uint64",
    "float_value": "float",
    "double_value": "double",
    "boolean_value": "bool",
    "string_value": "string",
}


def _scalars_from(first: int) -> dict[str, tuple[int, str]]:
    return {name: (first + n, kind) for n, (name, kind) in enumerate(_SCALARS.items())}


# Each field's number and type. A star marks a list.
_SCHEMA = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, "*Metric"),
        "seq": (3, "uint64"),
        "uuid": (4, "string"),
        "body": (5, "bytes"),
    },
    "Metric": {
        "name": (1, "string"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "PropertySet"),
        **_scalars_from(10),
        "bytes_value": (16, "bytes"),
        "dataset_value": (17, "bytes"),
        "template_value": (18, "Template"),
    },
    "Template": {"metrics": (2, "*Metric"), "is_definition": (5, "bool")},
    "PropertySet": {"keys": (1, "*string"), "values": (2, "*PropertyValue")},
    "PropertyValue": _scalars_from(3),
}
# By their numbers. Those from 22 on are arrays.
DATATYPES = (
    "unknown int8 int16 int32 int64 uint8 uint16 uint32 uint64 float double boolean string "
    "datetime text uuid dataset bytes file template propertyset propertysetlist"
).split()
_COMPRESSED = "SPBV1.0_COMPRESSED"  # Eclipse Tahu's mark on a payload whose body is the real one.
_GZIP_OR_ZLIB = 47  # For `zlib`, which then tells them apart.
_EXACT = 1 << 53


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    constants: Any = descriptor_pb2.FieldDescriptorProto
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for name, (number, kind) in fields.items():
            field = message.field.add(name=name, number=number)
            field.label = constants.LABEL_REPEATED if kind[0] == "*" else constants.LABEL_OPTIONAL
            if (kind := kind.lstrip("*")) in _SCHEMA:
                field.type, field.type_name = constants.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(constants, f"TYPE_{kind.upper()}")
            if name.endswith("_value"):
                field.oneof_index = 0
        if "int_value" in fields:
            message.oneof_decl.add(name="value")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Payload = _payload_class()


def from_protobuf(raw: bytes, most_bytes: int) -> Any:
    try:
        payload = Payload.FromString(raw)
        if payload.uuid == _COMPRESSED:
            inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
            raw = inflater.decompress(payload.body, most_bytes)
            if not inflater.eof:
                raise Rejected("limit", "it is cut short, or unpacks to over limits.message_bytes")
            payload = Payload.FromString(raw)
    except (DecodeError, zlib.error) as error:
        raise Rejected("malformed", f"not a Sparkplug B payload: {error}") from None
    return payload


def from_json(content: Any, most_bytes: int) -> Any:
    """The payload itself, or an envelope with it as `payload`: an object, its JSON, or base64."""
    if isinstance(content, dict) and "metrics" not in content:
        content = content.get("payload", content)
    if isinstance(content, dict) and content.keys() == {"bytes"}:  # A field of an Avro record.
        return from_protobuf(bytes.fromhex(content["bytes"]), most_bytes)
    if isinstance(content, str):
        try:
            raw = content.encode() if "{" in content else base64.b64decode(content, validate=True)
        except (binascii.Error, ValueError):
            raise Rejected("malformed", "its payload is neither JSON nor base64") from None
        if not raw.lstrip(b" ").startswith(b"{"):
            return from_protobuf(raw, most_bytes)
        content = parse_json(raw)
    payload = Payload()
    try:
        fields = _fields(content)
        if not fields.keys() & {"metrics", "seq", "timestamp"}:
            raise ValueError("it has no metrics")
        _copy_numbers(fields, payload, "timestamp", "seq")
        for metric in fields.get("metrics", ()):
            _fill_metric(payload.metrics.add(), _fields(metric))
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise Rejected("invalid", f"not a Sparkplug B payload: {error!s:.100}") from None
    return payload


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    """Bridges write `int_value`, `intValue` or `IntValue`."""
    return {
        name.replace("_", "").lower(): value for name, value in content.items() if value is not None
    }


def _whole(number: Any) -> int:
    """JavaScript has no 64-bit integers, so they come as text or in two halves."""
    if isinstance(number, dict):
        whole = int(number["high"] << 32 | number["low"] & 0xFFFFFFFF)
        return whole % (1 << 64) if number.get("unsigned") else whole
    return int(number)


def _copy_numbers(fields: dict[str, Any], message: Any, *names: str) -> None:
    for name in fields.keys() & names:
        setattr(message, name, _whole(fields[name]))


def _fill_metric(metric: Any, fields: dict[str, Any]) -> None:
    _copy_numbers(fields, metric, "alias", "timestamp")
    metric.name = fields.get("name", "")
    metric.is_historical = bool(fields.get("ishistorical") or fields.get("historical"))
    metric.is_null = bool(fields.get("isnull"))
    kind = str(fields.get("datatype", fields.get("type", 0))).lower()
    metric.datatype = int(kind) if kind.isdigit() else [*DATATYPES, kind].index(kind)
    properties = fields.get("properties", {})
    if isinstance(properties.get("keys"), list):
        properties = dict(zip(properties["keys"], properties["values"], strict=True))
    for key, given in properties.items():
        metric.properties.keys.append(key)
        is_typed = isinstance(given, dict) and "low" not in given
        _fill_scalar(
            metric.properties.values.add(), _fields(given) if is_typed else {"value": given}
        )
    template = fields.get("templatevalue", fields.get("value"))
    if isinstance(template, dict) and "metrics" in template:
        metric.template_value.is_definition = bool(_fields(template).get("isdefinition"))
        for member in template["metrics"]:
            _fill_metric(metric.template_value.metrics.add(), _fields(member))
    elif not _fill_scalar(metric, fields) and fields.keys() & {
        "value",
        "bytesvalue",
        "datasetvalue",
    }:
        metric.bytes_value = b""  # It stands for whatever is no reading.


def _fill_scalar(message: Any, fields: dict[str, Any]) -> bool:
    """Returns whether it has one."""
    typed = {name: fields[key] for name in _SCALARS if (key := name.replace("_", "")) in fields}
    value = fields.get("value")
    if typed:  # Some bridges write every field, and the unused ones as zero.
        name = max(typed, key=lambda field: typed[field] not in (0, "", "0"))
        value = typed[name]
        if name in ("int_value", "long_value"):
            value = _whole(value) % (1 << (32 if name == "int_value" else 64))
        setattr(message, name, float(value) if name in ("float_value", "double_value") else value)
        return True
    if isinstance(value, dict) and "low" in value:
        value = _whole(value)
    if isinstance(value, bool):
        message.boolean_value = value
    elif isinstance(value, int) and _EXACT <= value < 1 << 64:
        message.long_value = value
    elif isinstance(value, int | float):
        message.double_value = value
    elif isinstance(value, str):
        message.string_value = value
    return isinstance(value, bool | int | float | str)
