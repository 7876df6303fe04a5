"""A load's readings as the messages of each kind of sender."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from io import BytesIO
from itertools import groupby
from typing import Any

import fastavro
import msgspec

from monitor.core.reading import Reading
from monitor.ingest.messages.sparkplug_payload import Payload
from producers.replay import encode

Keyed = tuple[bytes, bytes]
Form = Callable[[Iterable[Reading]], Iterator[Keyed]]

_BY_TAG = "--batch-by", "tag", "--batch-tag", "Lot"
KEPWARE_FLAGS, SPARKPLUG_FLAGS = (("--preset", name, *_BY_TAG) for name in ("kepware", "sparkplug"))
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


def by_tag(readings: Iterable[Reading]) -> Iterator[Keyed]:
    """With a key for each sensor, which scatters a unit over the partitions."""
    return ((f"{r.unit}.{r.sensor}".encode(), encode(r)[1]) for r in readings)


class Sparkplug:
    """An edge node for each unit. A message has the unit's sensors at one moment, by alias."""

    def __init__(self) -> None:
        self._sent: Counter[str] = Counter()

    def __call__(self, readings: Iterable[Reading]) -> Iterator[Keyed]:
        last_times: dict[str, float] = {}  # Of the units that are in a batch.
        for (unit, time), together in groupby(readings, lambda r: (r.unit, r.time)):
            moment, payload = list(together), Payload()
            if not self._sent[unit]:
                yield self._birth(unit, time or 0.0, len(moment))
            if time is None or unit not in last_times:
                payload.metrics.add(alias=0, string_value=moment[0].batch if time else "")
            at = last_times.pop(unit) + 1 if time is None else time
            for alias, reading in enumerate(moment if time else (), 1):
                last_times[unit] = at
                payload.metrics.add(
                    alias=alias, timestamp=round(at * 1000), double_value=reading.value
                )
            yield self._keyed("NDATA", unit, at, payload)

    def _birth(self, unit: str, time: float, sensors: int) -> Keyed:
        payload = Payload()
        payload.metrics.add(name="Lot", alias=0, datatype=12, string_value="")
        for number in range(sensors):
            payload.metrics.add(name=f"s{number}", alias=number + 1, datatype=10, is_null=True)
        return self._keyed("NBIRTH", unit, time - 1, payload)

    def _keyed(self, kind: str, unit: str, time: float, payload: Any) -> Keyed:
        payload.timestamp, payload.seq = round(time * 1000), self._sent[unit] % 256
        self._sent[unit] += 1
        return f"spBv1.0/plant/{kind}/{unit}".encode(), payload.SerializeToString()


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
