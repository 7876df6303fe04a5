"""A load's readings as the messages of each kind of sender."""

import json
from collections.abc import Callable, Iterable, Iterator
from io import BytesIO
from typing import Any

import fastavro
import msgspec

from monitor.reading import Reading
from producers.replay import encode

Keyed = tuple[bytes, bytes]
Form = Callable[[Iterable[Reading]], Iterator[Keyed]]

KEPWARE_FLAGS = ("--preset", "kepware", "--batch-by", "tag", "--batch-tag", "Lot")
_OPTIONAL = {"time": "double", "sensor": "string", "value": "double", "event": "string"}
_AVRO_SCHEMA = {
    "type": "record",
    "name": "Reading",
    "fields": [
        *({"name": name, "type": "string"} for name in ("unit", "batch")),
        *({"name": name, "type": ["null", kind]} for name, kind in _OPTIONAL.items()),
    ],
}
_FRAME = (1).to_bytes(5)


def own(readings: Iterable[Reading]) -> Iterator[Keyed]:
    return map(encode, readings)


def kepware(readings: Iterable[Reading], bundle: int = 1) -> Iterator[Keyed]:
    """With `bundle` values a message. The id is the tag Lot, which is sent when it changes."""
    unsent: dict[str, list[dict[str, object]]] = {}
    last_times: dict[str, float] = {}  # Of the units that are in a batch.
    for reading in readings:
        unit, changes = reading.unit, list[tuple[str | None, object]]()
        if reading.time is None:
            time = last_times.pop(unit) + 1
            changes.append(("Lot", ""))
        else:
            if unit not in last_times:
                changes.append(("Lot", reading.batch))
            time = last_times[unit] = reading.time
            changes.append((reading.sensor, reading.value))
        items, at = unsent.setdefault(unit, []), round(time * 1000)
        items += [{"id": f"{unit}.{tag}", "v": value, "q": True, "t": at} for tag, value in changes]
        if len(items) >= bundle or reading.event:
            yield unit.encode(), msgspec.json.encode({"timestamp": at, "values": unsent.pop(unit)})


def avro(readings: Iterable[Reading]) -> Iterator[Keyed]:
    schema = fastavro.parse_schema(_AVRO_SCHEMA)
    for reading in readings:
        body = BytesIO()
        fastavro.schemaless_writer(body, schema, msgspec.structs.asdict(reading))
        yield reading.unit.encode(), _FRAME + body.getvalue()


def avro_registry(*request: Any) -> tuple[int, str]:
    """A schema is fetched once, so a real registry would make no difference to the cost."""
    return 200, json.dumps({"schema": json.dumps(_AVRO_SCHEMA)})
