"""Where a gateway's messages keep the unit, the sensors, the time and the quality."""

import re
from typing import Any, Literal

from pydantic import field_validator, model_validator

from monitor.core.options import Options
from monitor.ingest.timestamps import TimeUnit

Paths = tuple[str, ...]

_TELEGRAF = {
    "each": "metrics",
    "unit": ("tags.unit", "$key"),
    "batch": ("tags.batch", "fields.batch"),
    "phase": ("tags.phase", "fields.phase"),
    "recipe": ("tags.recipe", "fields.recipe"),
    "values": "fields",
    "value_name": "name",
    "series": ("name", "tags"),
    "time": "timestamp",
    "quality": ("fields.Quality", "tags.Quality"),
    "measured_in": ("tags.units", "tags.uom"),
    "ignore": ("DataType",),
}


def _in_any_case(names: str) -> Paths:
    return tuple(
        spelling for name in names.split() for spelling in (name, name.capitalize(), name.upper())
    )


# What the makers of devices and of tables call things.
_TIME = _in_any_case(
    "timestamp ts time datetime t_stamp timestamp_ms event_time measured_at recorded_at created_at"
)
_LABELS = {
    "batch": _in_any_case("batch batch_id"),
    "phase": _in_any_case("phase"),
    "recipe": _in_any_case("recipe"),
    "quality": _in_any_case("quality"),
}
MQTT_SENSOR, MQTT_VALUE = ("sensor", "tag"), ("value", "Value", "val", "fields.value")
PRESETS: dict[str, dict[str, Any]] = {
    "telegraf": _TELEGRAF,
    "influx": {**_TELEGRAF, "format": "influx"},
    "kepware": {
        "each": "values",
        "tag": "id",
        "pattern": r"(?P<unit>[^.]+\.[^.]+)\.(?P<sensor>.+)",
        "value": "v",
        "time": ("t", "$.timestamp"),
        "time_unit": "ms",
        "quality": "q",
    },
    "umh": {
        "tag": ("$key", "$header.umh_topic"),
        "pattern": r"umh\.v1\.(?P<unit>.+?)\.(?P<folder>_[^.]+)\.(?P<sensor>.+)",
        "value": "value",
        "time": "timestamp_ms",
        "time_unit": "ms",
        "quality": "$header.opcua_attr_statuscode",
    },
    "connect": {
        "envelope": "payload",
        "unit": ("unit", "tags.unit", "$key"),
        "batch": ("batch", "tags.batch"),
        "phase": ("phase", "tags.phase"),
        "recipe": ("recipe", "tags.recipe"),
        "sensor": ("sensor", "tag"),
        "value": "value",
        "values": ("tags", "."),
        "series": ".",
        "time": ("timestamp", "time", "ts"),
        "measured_in": ("uom", "units", "engUnit", "engUnits"),
    },
    "opcua": {
        "format": "opcua",
        "unit": ("PublisherId", "DataSetWriterName", "$key", "DataSetWriterId"),
        "tag": "Name",
        "value": "Value",
        "series": ("PublisherId", "WriterGroupName", "DataSetWriterName", "DataSetWriterId"),
        "time": ("SourceTimestamp", "ServerTimestamp", "Timestamp"),
        "quality": "StatusCode",
    },
    "sparkplug": {"format": "sparkplug", "unit": ("device", "node")},
    "mqtt": {
        **_LABELS,
        "envelope": "payload",
        "unit": ("$mqtt.unit", "unit"),
        "tag": "$mqtt.topic",
        "sensor": (*MQTT_SENSOR, "$mqtt.sensor"),
        "value": MQTT_VALUE,
        "values": ("fields", "values", "."),
        "time": (*_TIME, "$outer.timestamp", "$timestamp"),
        "measured_in": ("uom", "units", "unit"),
        "ignore": ("topic",),
    },
    "debezium": {
        **_LABELS,
        "format": "debezium",
        "unit": _in_any_case("unit unit_id equipment reactor machine"),
        "sensor": _in_any_case("sensor tag tag_name"),
        "value": _in_any_case("value"),
        "values": ".",
        "time": _TIME,
        "measured_in": _in_any_case("uom units"),
    },
}


class Mapping(Options):
    """Each path field takes one path or several, of which the first that is present counts."""

    preset: str | None = None
    format: Literal["json", "influx", "opcua", "debezium", "sparkplug"] = "json"
    envelope: Paths = ()
    each: Paths = ()
    unit: Paths = ()
    batch: Paths = ()
    sensor: Paths = ()
    tag: Paths = ()
    pattern: re.Pattern[str] | None = None
    value: Paths = ()
    values: Paths = ()
    value_name: Paths = ()
    prefix: Paths = ()
    series: Paths = ()
    time: Paths = ()
    time_unit: TimeUnit = "auto"
    quality: Paths = ()
    good: Paths = ()
    phase: Paths = ()
    recipe: Paths = ()
    event: Paths = ()
    measured_in: Paths = ()
    ignore: Paths = ()

    @property
    def takes_bare_values(self) -> bool:
        """Whether a reading's name and time can both be found outside the message's content."""
        outside = ("$key", "$header", "$topic", "$mqtt", "$outer", "$timestamp", "=")
        places = self.tag + self.sensor, self.time
        return all(any(path.startswith(outside) for path in paths) for paths in places)

    def labels_in(self, path: str) -> frozenset[str]:
        """The fields of the object at this path that say whose a reading is, and are no sensors."""
        labels = self.unit + self.batch + self.phase + self.recipe + self.quality + self.time
        start = "" if path == "." else f"{path}."
        inside = [
            path.removeprefix(start)
            for path in labels + self.event + self.prefix
            if path.startswith(start)
        ]
        return frozenset([*inside, *(path.partition(".")[0] for path in inside if not start)])

    @model_validator(mode="before")
    @classmethod
    def _over_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("preset") is None:
            return given
        if str(given["preset"]) not in PRESETS:
            raise ValueError(f"the presets are {', '.join(PRESETS)}")
        return {**PRESETS[given["preset"]], **given}

    @field_validator("*", mode="before")
    @classmethod
    def _one_or_more(cls, given: Any, info: Any) -> Any:
        several = cls.model_fields[info.field_name].annotation == Paths
        return (given,) if several and isinstance(given, str) else given

    @model_validator(mode="after")
    def _is_whole(self) -> "Mapping":
        groups = set(self.pattern.groupindex) if self.pattern else set()
        if groups - {"unit", "sensor", "batch", "folder"}:
            raise ValueError("a pattern's groups are named unit, sensor, batch or folder")
        if not (self.unit or "unit" in groups):
            raise ValueError('set unit to a path, or to a fixed name as in "=R1"')
        if self.format == "sparkplug":  # The specification says where all else is.
            return self
        if not (self.values or (self.value and (self.sensor or self.tag))):
            raise ValueError("set values, or value with sensor or tag")
        if not self.time:
            raise ValueError('set time to a path, or to "$timestamp" for Kafka\'s own')
        return self
