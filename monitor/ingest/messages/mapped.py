"""Decodes a gateway's messages by a mapping."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from monitor.core.clocks import ReadingTime
from monitor.core.errors import Rejected
from monitor.core.options import Limits
from monitor.core.reading import Reading, Skimmed, Value, as_text
from monitor.ingest.messages.collisions import Collisions, Series
from monitor.ingest.messages.decoder import Decoder, DecodingContext, no_number
from monitor.ingest.messages.formats import (
    UNKNOWN_SCALE,
    changed_row,
    field_items,
    has_schema,
    looks_like_decimal,
    of_any_scale,
    parse_lines,
    payload_of,
)
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message, is_binary, parse_json
from monitor.ingest.messages.paths import ABSENT, Bare, Item, Tag, TagReader, unpacked
from monitor.ingest.quality import is_good
from monitor.ingest.timestamps import PER_SECOND, epoch_unit

_EVENTS: dict[str, Literal["start", "end"]] = {"start": "start", "stop": "end", "end": "end"}
_NO_TAG = Tag()


class MappedDecoder(Decoder):
    """A bad item, or a bad value in one, costs nothing else in the message."""

    def __init__(
        self, mapping: Mapping, limits: Limits, context: DecodingContext | None = None
    ) -> None:
        super().__init__(limits, context)
        self.mapping, self._tags = mapping, TagReader(mapping)
        self._labels = {path: mapping.labels_in(path) for path in mapping.values + mapping.series}
        self._columns_used = {*mapping.labels_in("."), *mapping.sensor, *mapping.tag}
        self._known = None
        if has_plain_items(mapping):
            self._known = KnownTags(mapping, self.context.collisions)

    def skim(self, values: Sequence[bytes | None]) -> Iterator[Skimmed]:
        """It goes one message at a time, since `read` learns tags and notes collisions in order."""
        for index, value in enumerate(values):
            for reading in self._of_known_tags(value) or (None,):
                yield index, reading

    def _of_known_tags(self, value: bytes | None) -> Sequence[Reading] | None:
        if not self._known:
            return None
        try:
            value = self.unframed(value)
            self.check_nesting(value)
            return self._known.readings(msgspec.json.decode(value), self.latest)
        except (Rejected, msgspec.MsgspecError, UnicodeError, RecursionError):
            return None

    def _decode(self, message: Message, faults: list[Rejected]) -> Sequence[Reading]:
        if known := self._of_known_tags(message.value):
            return known
        readings: list[Reading] = []
        for item in self._items(message):
            try:
                if isinstance(item, Rejected):
                    raise item
                readings += self._readings(item, faults)
            except Rejected as error:
                faults.append(error)
        return readings

    def _items(self, message: Message) -> Iterator[Item | Rejected]:
        mapping, unframe = self.mapping, self.context.frames.as_json
        if not message.value and (mapping.format == "debezium" or mapping.preset == "mqtt"):
            return  # It follows a delete, or clears a retained message.
        value = self.unframed(message.value)
        for outer in self._roots(value):
            if isinstance(outer, Rejected):
                yield outer
                continue
            is_typed = value is not message.value or has_schema(outer)
            if has_schema(outer):
                outer = outer | {"payload": payload_of(outer)}
            top = Item(message, outer, outer, unframe, is_typed, outer)
            if mapping.format == "debezium":
                root = changed_row(outer, top.at("$key"), self._columns_used)
                if root is None:
                    continue
            else:
                root = self._within_envelope(top)
            items = Item(message, root, root, unframe).first(mapping.each)
            items = root if isinstance(root, list) else unpacked(items)
            for content in items if isinstance(items, list) else [root]:
                yield Item(message, root, content, unframe, is_typed, outer)

    def _within_envelope(self, top: Item) -> Any:
        inside = top.first(self.mapping.envelope)
        if inside is None or inside == {}:
            inside = top.content
        elif isinstance(inside, dict) and inside.keys() == {"bytes"}:  # A field of an Avro record.
            inside = bytes.fromhex(inside["bytes"]).decode(errors="replace")
        inside = unpacked(inside)
        if isinstance(inside, dict | list) or not self.mapping.takes_bare_values:
            return inside
        return Bare(value=inside)

    def _roots(self, value: bytes) -> Sequence[Any]:
        if self.mapping.format == "influx":
            return parse_lines(value)
        self.check_nesting(value)
        try:
            content = parse_json(value)
        except Rejected:
            text = value.decode(errors="replace").strip()
            is_word = not is_binary(value) and not text.startswith(("{", "[", '"'))
            if not is_word or not (self.mapping.takes_bare_values or unpacked(text) is not text):
                raise
            content = text
        if self.mapping.format == "opcua":
            return list(field_items(content))
        return content if isinstance(content, list) else [content]

    def _readings(self, item: Item, faults: list[Rejected]) -> list[Reading]:
        mapping = self.mapping
        if not isinstance(item.content, dict):
            raise Rejected("invalid", "a reading is a JSON object")
        tag_text = item.text(mapping.tag)
        is_split = bool(mapping.tag and mapping.pattern)
        if is_split and tag_text and self._is_ignored(tag_text):
            if self._known:
                self._known.learn(tag_text, None)
            return []  # Whatever else is wrong with it.
        time, is_vouched_for = self._time(item), self._is_vouched_for(item)
        tag = self._tags.parts(tag_text) if is_split else _NO_TAG
        event = _EVENTS.get((item.text(mapping.event) or "").lower())
        unit, batch = tag.unit or item.text(mapping.unit), tag.batch or item.text(mapping.batch)
        series = self._series(item, tag_text)

        grouped: dict[tuple[str, str | None], dict[str, Value]] = {}
        for name, raw in self._fields(item, tag.sensor, bool(event)).items():
            try:
                if (field_tag := self._named(item, name, unit)) is None:
                    continue
                owner, sensor = self._checked_unit(field_tag.unit or unit), field_tag.sensor or name
                value = self._value(sensor, raw, item.has_schema) if is_vouched_for else None
                meaning = Meaning(owner, sensor, (*series, ("field", name)))
                self.context.collisions.see(*meaning, time)
            except Rejected as error:
                faults.append(error)
            else:
                grouped.setdefault((owner, field_tag.batch or batch), {})[sensor] = value
                if self._known and tag_text and not batch and item.has(mapping.value):
                    self._known.learn(tag_text, meaning)
        named = [(owner, sensor) for (owner, _), values in grouped.items() for sensor in values]
        if len(named) == 1 and isinstance(given := item.first(mapping.measured_in), str) and given:
            self.context.note_units(named[0][0], {named[0][1]: given})
        if event and not grouped:
            grouped[self._checked_unit(unit), batch] = {}

        phase, recipe = item.text(mapping.phase), item.text(mapping.recipe)
        return [
            Reading(*owner, time, values=values or None, event=event, phase=phase, recipe=recipe)
            for owner, values in grouped.items()
        ]

    def _is_ignored(self, tag: str) -> bool:
        """An ignored sensor's item may still bring an event."""
        tags = self._tags
        return tags.is_dropped(tag) or (not self.mapping.event and tags.has_ignored_sensor(tag))

    def _time(self, item: Item) -> ReadingTime:
        paths = self.mapping.time
        if (time := item.first(paths)) is None:
            raise Rejected("time", f"it has no time at {' or '.join(paths)}; set mapping.time")
        return self.check_time(self.seconds_of(time, item.message.stamp, self.mapping.time_unit))

    def _is_vouched_for(self, item: Item) -> bool:
        quality, good = item.first(self.mapping.quality), self.mapping.good
        return as_text(quality) in good if good and quality is not None else is_good(quality)

    def _checked_unit(self, unit: str | None) -> str:
        if not unit:
            where = " or ".join(self.mapping.unit)
            raise Rejected("invalid", f"it has no unit at {where}; set mapping.unit")
        return unit

    def _fields(self, item: Item, sensor: str | None, is_event: bool) -> dict[str, Any]:
        """The item's values by their names, as they were sent."""
        mapping = self.mapping
        if mapping.value and (name := sensor or item.text(mapping.sensor + mapping.tag)):
            if isinstance(item.content, Bare):
                return {name: item.content["value"]}
            if item.has(mapping.value):
                return {name: item.first(mapping.value)}
            if not mapping.values:
                where = " or ".join(mapping.value)
                raise Rejected("invalid", f"it has no {where}; set mapping.value")
        for path in mapping.values:
            if isinstance(found := unpacked(item.at(path)), dict):
                sensors = {
                    name: raw for name, raw in found.items() if name not in self._labels[path]
                }
                fields = dict(self._flattened(sensors))
                if fields or path != ".":
                    return fields
        if is_event:
            return {}
        where = " or ".join(mapping.values or mapping.sensor or mapping.tag)
        raise Rejected("invalid", f"it has no readings at {where}; check [mapping]")

    def _flattened(self, fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        """The sensors of nested objects, with dots in their names."""
        for name, raw in fields.items():
            if (
                not isinstance(raw, dict)
                or self._tags.is_ignored(prefix + name)
                or not raw
                or raw.keys() in ({"bytes"}, {"scale", "value"})
            ):
                yield prefix + name, raw
            elif "value" in (parts := {key.lower(): part for key, part in raw.items()}):
                # Any other part of it, such as a time or a status, could change what it means.
                is_plain = parts.keys() <= {"value", "quality", "unit", "units", "uom", "type"}
                value = parts["value"] if is_good(parts.get("quality")) else None
                yield prefix + name, value if is_plain else raw
            else:
                yield from self._flattened(raw, f"{prefix}{name}.")

    def _named(self, item: Item, name: str, unit: str | None) -> Tag | None:
        """The sensor that a field stands for, or None if it is ignored."""
        mapping, tags = self.mapping, self._tags
        if tags.is_ignored(name):
            return None
        if name.lower() == "value" and (measured := item.text(mapping.value_name)):
            name = self._name_for_value(name, measured, unit)
            if tags.is_ignored(name):
                return None
        tag = _NO_TAG
        if mapping.pattern and not mapping.tag:
            if tags.is_dropped(name):
                return None
            tag = tags.parts(name)
        if not mapping.prefix:
            return tag if tag.sensor else Tag(name, tag.unit, tag.batch)
        prefixes = filter(None, (item.text((path,)) for path in mapping.prefix))
        sensor = ".".join([*prefixes, tag.sensor or name])
        return None if tags.is_ignored(sensor) else tag._replace(sensor=sensor)

    def _name_for_value(self, name: str, measured: str, unit: str | None) -> str:
        """It stays `value` for a reference or a config that knows it only so."""
        is_known = self.context.is_known
        stays = is_known(unit or "", name) and not is_known(unit or "", measured)
        return name if stays or measured == unit else measured

    def _value(self, sensor: str, raw: Any, has_schema: bool) -> Value:
        if isinstance(raw, float):
            return raw
        if (decimal := of_any_scale(raw)) is not None:
            return decimal
        if isinstance(raw, dict | list):
            raise no_number(sensor, raw, "point mapping.value into it, or add it to mapping.ignore")
        may_be_decimal = self.mapping.preset in ("connect", "debezium") and not has_schema
        if may_be_decimal and isinstance(raw, str) and looks_like_decimal(raw):
            raise Rejected("invalid", f"the value of {sensor!r:.100} {UNKNOWN_SCALE}")
        value: Value = str(raw) if isinstance(raw, int) and abs(raw) >= 1 << 63 else raw
        return value

    def _series(self, item: Item, tag: str | None) -> Series:
        series: list[tuple[str, object]] = [("topic", item.message.topic), ("tag", tag)]
        for path in self.mapping.series:
            found = item.at(path)
            if path == "." and "value" not in item.content:
                continue  # The texts of a wide row are readings, and name nothing.
            if isinstance(found, dict):
                start, labels = "" if path == "." else f"{path}.", self._labels[path]
                texts = (pair for pair in found.items() if isinstance(pair[1], str))
                series += sorted((start + name, text) for name, text in texts if name not in labels)
            elif found is not ABSENT and not isinstance(found, list):
                series.append((path, found))
        return tuple(series)


# A fast path through messages of the form tag, value, time and quality, such as Kepware's.
#
# A plant sends the same tags over and over, and what each one means need be worked out only once.
# Any message that is at all out of the ordinary is left to the general path, which can explain it.


_MOST_TAGS = 200_000
_EXACT = 1 << 53  # A larger whole number, such as a long lot number, would be rounded as a float.


class Meaning(NamedTuple):
    """Whose readings a tag has."""

    unit: str
    sensor: str
    series: Series


def has_plain_items(mapping: Mapping) -> bool:
    """Whether an item's tag alone says whose it is, and its fields need no path to be found."""
    fields = mapping.each, mapping.tag, mapping.value, mapping.time[:1], mapping.quality
    labels = mapping.batch + mapping.phase + mapping.recipe + mapping.event + mapping.sensor
    naming = mapping.value_name + mapping.prefix + mapping.series
    return (
        mapping.format == "json"
        and mapping.preset != "connect"  # Its text may be a decimal.
        and bool(mapping.tag and mapping.value)
        and not (labels or naming or mapping.envelope or mapping.good)
        and all(len(paths) <= 1 and all(map(str.isidentifier, paths)) for paths in fields)
        and all(path.startswith("=") for path in mapping.unit)
    )


class KnownTags:
    """Owns the meaning of each tag that has been read once. It is None for an ignored tag."""

    def __init__(self, mapping: Mapping, collisions: Collisions) -> None:
        self._collisions = collisions
        self._meanings: dict[str, Meaning | None] = {}
        self._each, self._quality = (next(iter(p), None) for p in (mapping.each, mapping.quality))
        self._tag, self._value, self._time = mapping.tag[0], mapping.value[0], mapping.time[0]
        self._per_second = PER_SECOND.get(mapping.time_unit)

    def learn(self, tag: str, meaning: Meaning | None) -> None:
        if len(self._meanings) >= _MOST_TAGS:
            self._meanings.clear()
        self._meanings[tag] = meaning

    def readings(self, content: Any, latest: float) -> list[Reading] | None:
        """None if the message needs the general path. No time may be as late as `latest`."""
        readings, goes_on = [], self._collisions.goes_on
        try:
            for item in content[self._each] if self._each else (content,):
                if (meaning := self._meanings[item[self._tag]]) is None:
                    continue
                value, time, quality = item[self._value], item[self._time], item.get(self._quality)
                if type(time) not in (int, float) or not (quality is True or is_good(quality)):
                    return None
                seconds = ReadingTime(time / int(self._per_second or PER_SECOND[epoch_unit(time)]))
                unit, sensor, series = meaning
                if type(value) is float or (type(value) is int and abs(value) < _EXACT):
                    readings.append(Reading(unit, None, seconds, sensor, float(value)))
                elif isinstance(value, str | bool):
                    readings.append(Reading(unit, None, seconds, values={sensor: value}))
                else:
                    return None
                if not (0 < seconds < latest and goes_on(unit, sensor, series, seconds)):
                    return None
        except (KeyError, TypeError, OverflowError):
            return None
        return readings or None
