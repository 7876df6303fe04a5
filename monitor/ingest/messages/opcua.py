"""OPC UA PubSub's JSON (Part 14), as one flat item for each field of each data set."""

from collections.abc import Iterator
from typing import Any

from monitor.errors import Rejected
from monitor.ingest.quality import is_good

_OF_A_DATA_VALUE = {"Value", "Status", "StatusCode", "SourceTimestamp", "ServerTimestamp"}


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
    header = header | {key: own for key, own in data_set.items() if key != "Payload"}
    of_the_set = _code(header.get("Status"))
    for name, field in data_set["Payload"].items():
        is_data_value = isinstance(field, dict) and not field.keys().isdisjoint(_OF_A_DATA_VALUE)
        own = field if is_data_value else {"Value": field}
        status = _code(own.get("StatusCode", own.get("Status")))
        if status is None or is_good(status):
            status = status if of_the_set is None else of_the_set
        yield header | own | {"Name": name, "Value": _body(own.get("Value")), "StatusCode": status}


def _body(value: Any) -> Any:
    """Without the wrapping that tells a variant's type."""
    if isinstance(value, dict) and value.keys() in ({"Type", "Body"}, {"UaType", "Value"}):
        return value.get("Body", value.get("Value"))
    return value


def _code(status: Any) -> Any:
    return status.get("Code", status.get("Symbol")) if isinstance(status, dict) else status
