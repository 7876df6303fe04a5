"""OPC UA PubSub's JSON (Part 14), as one flat item for each field of each data set."""

import re
from collections.abc import Iterator
from typing import Any

from monitor.errors import Rejected
from monitor.ingest.quality import is_good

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
            header = {key: own for key, own in network.items() if key != "Messages"}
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
        key: own for key, own in data_set.items() if key != "Payload" and not _is_no_time(own)
    }
    of_the_set = _code(header.get("Status"))
    for name, field in data_set["Payload"].items():
        own = _data_value(field)
        status = own.get("StatusCode")
        if status is None or is_good(status):
            status = status if of_the_set is None else of_the_set
        yield header | own | {"Name": name, "StatusCode": status}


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
    own = {key: x for key, x in field.items() if not _is_no_time(x)}
    if (status := _code(field.get("StatusCode", field.get("Status")))) is not None:
        own["StatusCode"] = status
    inner = _data_value(None if is_status else field.get("Body" if is_variant else "Value"))
    if not is_good(status):
        inner.pop("StatusCode", None)
    return own | inner


def _is_no_time(value: Any) -> bool:
    return isinstance(value, str) and bool(_NO_TIME.match(value))


def _code(status: Any) -> Any:
    return status.get("Code", status.get("Symbol")) if isinstance(status, dict) else status
