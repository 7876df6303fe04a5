"""Decodes a gateway's messages by a mapping."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, Literal

from monitor.errors import Rejected
from monitor.ingest.messages.influx import parse_lines
from monitor.ingest.messages.mapping import Mapping, Paths
from monitor.ingest.messages.message import Decoder, Message, parse_json
from monitor.ingest.messages.native import NativeDecoder
from monitor.ingest.moments import to_seconds
from monitor.ingest.quality import is_good
from monitor.limits import Limits
from monitor.reading import Reading, Value, as_text

_EVENTS: dict[str, Literal["start", "end"]] = {"start": "start", "stop": "end", "end": "end"}
_LONGEST_TAG = 1000  # Bounds the time that a user's pattern can take.


def decoder_for(mapping: Mapping | None, limits: Limits) -> Decoder:
    return MappedDecoder(mapping, limits) if mapping else NativeDecoder(limits)


class MappedDecoder(Decoder):
    def __init__(self, mapping: Mapping, limits: Limits) -> None:
        super().__init__(limits)
        self.mapping = m = mapping
        # Fields that sit among the values, yet are no sensors.
        labels = (*m.unit, *m.batch, *m.phase, *m.recipe, *m.quality, *m.time, *m.event)
        prefixes = ["" if path == "." else f"{path}." for path in m.values]
        self._labels = {p.removeprefix(v) for p in labels for v in prefixes if p.startswith(v)}

    def decode(self, message: Message) -> Sequence[Reading]:
        value = self.check_size(message.value)
        if self.mapping.format == "influx":
            content = parse_lines(value)
        else:
            self.check_nesting(value)
            content = parse_json(value)
        readings = []
        for root in content if isinstance(content, list) else [content]:
            root = _Item(message, root, root).first(self.mapping.envelope) or root
            items = _Item(message, root, root).first(self.mapping.each)
            for item in items if isinstance(items, list) else [root]:
                readings += self._readings(_Item(message, root, item))
        return readings

    def _readings(self, item: "_Item") -> list[Reading]:
        m = self.mapping
        if not isinstance(item.content, dict):
            raise Rejected("invalid", "a reading is a JSON object")
        event = _EVENTS.get((item.text(m.event) or "").lower())
        time = item.first(m.time)
        if time is None:
            raise Rejected("time", f"it has no time at {' or '.join(m.time)}; set mapping.time")
        seconds = self.check_time(to_seconds(time, m.time_unit))
        quality = item.first(m.quality)
        good = as_text(quality) in m.good if m.good and quality is not None else is_good(quality)

        named = self._split(item.text(m.tag)) if m.tag and m.pattern else {}
        unit, batch = item.text(m.unit), item.text(m.batch)
        grouped: dict[tuple[str | None, str | None], dict[str, Value]] = {}
        for name, value in self._values(item, named.get("sensor"), bool(event)).items():
            if any(fnmatchcase(name, glob) for glob in m.ignore):
                continue
            parts = self._split(name) if m.pattern and not m.tag else named
            owner = parts.get("unit") or unit, parts.get("batch") or batch
            sensor = name if m.tag else parts.get("sensor", name)
            grouped.setdefault(owner, {})[sensor] = value if good else None
        if event and not grouped:
            grouped[named.get("unit") or unit, batch] = {}

        phase, recipe = item.text(m.phase), item.text(m.recipe)
        readings = []
        for (unit, batch), values in grouped.items():
            if not unit:
                raise Rejected(
                    "invalid", f"it has no unit at {' or '.join(m.unit)}; set mapping.unit"
                )
            readings.append(
                Reading(
                    unit,
                    batch,
                    seconds,
                    values=values or None,
                    event=event,
                    phase=phase,
                    recipe=recipe,
                )
            )
        return readings

    def _values(self, item: "_Item", sensor: str | None, is_event: bool) -> dict[str, Value]:
        m = self.mapping
        if m.value and (sensor := sensor or item.text(m.sensor) or item.text(m.tag)):
            if not item.has(m.value):
                raise Rejected("invalid", f"it has no {' or '.join(m.value)}; set mapping.value")
            return {sensor: _scalar(item.first(m.value))}
        values = item.first(m.values)
        if isinstance(values, dict):
            return {k: _scalar(v) for k, v in values.items() if k not in self._labels}
        if is_event:
            return {}
        where = " or ".join(m.values or m.sensor or m.tag)
        raise Rejected("invalid", f"it has no readings at {where}; check [mapping]")

    def _split(self, tag: str | None) -> dict[str, str]:
        assert self.mapping.pattern
        match = tag and len(tag) <= _LONGEST_TAG and self.mapping.pattern.fullmatch(tag)
        if not match:
            raise Rejected("invalid", f"the tag {tag!r:.100} does not match mapping.pattern")
        return {group: text for group, text in match.groupdict().items() if text}


def _scalar(value: Any) -> Value:
    if isinstance(value, dict | list):
        return None
    return str(value) if isinstance(value, int) and abs(value) >= 1 << 63 else value


_ABSENT = object()


class _Item:
    """Follows paths from one element of a message."""

    __slots__ = ("content", "message", "root")

    def __init__(self, message: Message, root: Any, content: Any) -> None:
        self.message, self.root, self.content = message, root, content

    def has(self, paths: Paths) -> bool:
        return any(self._at(path) is not _ABSENT for path in paths)

    def first(self, paths: Paths) -> Any:
        for path in paths:
            found = self._at(path)
            if found is not _ABSENT and found is not None:
                return found
        return None

    def text(self, paths: Paths) -> str | None:
        return as_text(_scalar(self.first(paths))) or None

    def _at(self, path: str) -> Any:
        if path.startswith("="):
            return path[1:]
        if not path.startswith("$"):
            return _walk(self.content, path)
        source, _, rest = path.partition(".")
        if source == "$":
            return _walk(self.root, rest)
        if source == "$header":
            return _decoded(dict(self.message.headers).get(rest))
        if source == "$key":
            return self._key(rest)
        return {"$topic": self.message.topic, "$timestamp": self.message.stamp}.get(source, _ABSENT)

    def _key(self, path: str) -> Any:
        key = self.message.key
        if not key or key[:1] not in b'{"' or len(key) > _LONGEST_TAG:
            return _ABSENT if path else _decoded(key)
        content = parse_json(key)  # Kafka Connect's JSON converter writes keys so.
        if isinstance(content, dict) and "payload" in content:
            content = content["payload"]
        return _walk(content, path) if path else content


def _decoded(raw: bytes | None) -> Any:
    return _ABSENT if raw is None else raw.decode(errors="replace")


def _walk(content: Any, path: str) -> Any:
    while path and path != ".":
        if isinstance(content, dict) and path in content:  # A name may hold dots itself.
            return content[path]
        step, _, path = path.partition(".")
        if isinstance(content, dict) and step in content:
            content = content[step]
        elif isinstance(content, list) and step.isdecimal() and int(step) < len(content):
            content = content[int(step)]
        else:
            return _ABSENT
    return content
