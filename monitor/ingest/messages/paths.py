"""Follows a mapping's paths into a message, and splits the names that are found there."""

import base64
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import translate
from functools import lru_cache
from typing import Any, NamedTuple

from monitor.core.errors import Rejected
from monitor.core.reading import as_text
from monitor.ingest.messages.mapping import MQTT_SENSOR, MQTT_VALUE, Mapping, Paths
from monitor.ingest.messages.message import Message, parse_json
from monitor.ingest.messages.registry import is_framed

# Follows a mapping's paths into a message.


_LONGEST_KEY = 1000  # A longer one is no unit's name, and is not parsed.
ABSENT = object()
# Where bridges put a message's MQTT topic, and where a message with one value has it.
_TOPIC_PATHS = ("$outer.topic", "topic", "tags.topic")
_TOPIC_HEADER = re.compile(r"(?i)(.*mqtt.*)?topic")


class Bare(dict[str, Any]):
    """A message that is nothing but a value, which it holds as `value`."""


def unpacked(content: Any) -> Any:
    """The object that a string holds as JSON, or what it holds as JSON in base64. Else itself."""
    if not isinstance(content, str):
        return content
    with suppress(ValueError):
        if content.lstrip().startswith(("{", "[")):
            return parse_json(content.encode())
        # Many words are valid base64, but hardly any decodes to JSON.
        return parse_json(base64.b64decode(content, validate=True))
    return content


@dataclass(slots=True)
class Item:
    """One element of a message."""

    message: Message
    root: Any
    content: Any
    unframe: Callable[[bytes], bytes]
    has_schema: bool = False  # Whether its message says which fields are decimals.
    outer: Any = None  # The message's top, outside any envelope.

    def has(self, paths: Paths) -> bool:
        return any(self.at(path) is not ABSENT for path in paths)

    def first(self, paths: Paths) -> Any:
        for path in paths:
            found = self.at(path)
            if found is not ABSENT and found is not None:
                return found
        return None

    def text(self, paths: Paths) -> str | None:
        found = self.first(paths) if paths else None
        return None if found is None or isinstance(found, dict | list) else as_text(found) or None

    def at(self, path: str) -> Any:
        if not path.startswith(("=", "$")):
            return _walk(self.content, path)
        if path.startswith("="):
            return path[1:]
        source, _, rest = path.partition(".")
        if source == "$":
            return _walk(self.root, rest)
        if source == "$outer":
            return _walk(self.outer, rest)
        if source == "$mqtt":
            return self._of_mqtt(rest)
        if source == "$header":
            return _decoded(dict(self.message.headers).get(rest))
        if source == "$key":
            return self._key(rest)
        return {"$topic": self.message.topic, "$timestamp": self.message.stamp}.get(source, ABSENT)

    def mqtt_topics(self) -> list[str]:
        """The texts that could be its MQTT topic, the likeliest first."""
        headers = (header for name, header in self.message.headers if _TOPIC_HEADER.fullmatch(name))
        found = [*map(self.at, _TOPIC_PATHS), *map(_decoded, headers)]
        with suppress(Rejected):
            found += [self._key(""), self._key("topic")]
        topics = [topic for topic in found if isinstance(topic, str) and topic]
        return sorted(topics, key=lambda topic: "/" not in topic)

    def _of_mqtt(self, part: str) -> Any:
        """The topic's last level names a lone value, and the level before that is the unit."""
        topic = next(iter(self.mqtt_topics()), "")
        levels = [level for level in topic.split("/") if level]
        is_lone = self.has(MQTT_VALUE) and not self.has(MQTT_SENSOR)
        sensor = levels.pop() if is_lone and levels else None
        # Beside a lone value, a field called `unit` is its engineering unit.
        unit = (None if is_lone else self.text(("unit",))) or next(reversed(levels), "")
        return {"topic": topic or None, "unit": unit, "sensor": sensor}.get(part, ABSENT)

    def _key(self, path: str) -> Any:
        key, value = self.message.key, self.message.value
        # Beside a plain value, a key that starts with a zero is more likely a binary number.
        if key and value and is_framed(key) and is_framed(value):
            key = self.unframe(key)
        elif not key or key[:1] not in b'{"' or len(key) > _LONGEST_KEY:
            return ABSENT if path else _decoded(key)
        content = parse_json(key)  # Kafka Connect's JSON converter writes keys so.
        if isinstance(content, dict) and "payload" in content:
            content = content["payload"]
        return _walk(content, path) if path else content


def _decoded(raw: bytes | None) -> Any:
    return ABSENT if raw is None else raw.decode(errors="replace")


_unpacked_once = lru_cache(maxsize=16)(unpacked)  # Several paths lead through one string.


def _walk(content: Any, path: str) -> Any:
    while path and path != ".":
        if isinstance(content, str):
            content = _unpacked_once(content)
        if isinstance(content, dict) and path in content:  # A name may hold dots itself.
            return content[path]
        step, _, path = path.partition(".")
        if isinstance(content, dict) and step in content:
            content = content[step]
        elif isinstance(content, list) and step.isdecimal() and int(step) < len(content):
            content = content[int(step)]
        else:
            return ABSENT
    return content


# Splits a gateway's names by a mapping's pattern, and drops those that it ignores.


_LONGEST_TAG = 1000  # Bounds the time that a user's pattern can take.
_REMEMBERED = 100_000  # A plant sends the same names over and over.


class Tag(NamedTuple):
    """What a name says."""

    sensor: str | None = None
    unit: str | None = None
    batch: str | None = None
    folder: str | None = None


class TagReader:
    """Has a mapping's pattern and globs, and remembers what they made of each name."""

    def __init__(self, mapping: Mapping) -> None:
        self._pattern, self._names = mapping.pattern, frozenset(mapping.ignore)
        self._ignored = _matcher(mapping.ignore)
        # Other globs are meant for sensors: "L*" must not drop all of Line1.
        self._folders = _matcher([g for g in mapping.ignore if g.endswith(".*") and g != "*.*"])
        self._matched = lru_cache(_REMEMBERED)(self._match)

    def is_ignored(self, sensor: str) -> bool:
        return bool(self._ignored and self._ignored.match(sensor))

    def is_dropped(self, name: str) -> bool:
        """Whether the name as a whole, or its folder, is ignored."""
        if name in self._names or (self._folders and self._folders.match(name)):
            return True
        if tag := self._parts_if_any(name):
            return bool(tag.folder and self.is_ignored(tag.folder))
        return len(name) <= _LONGEST_TAG and any(map(self.is_ignored, [name, *name.split(".")]))

    def has_ignored_sensor(self, name: str) -> bool:
        tag = self._parts_if_any(name)
        return bool(tag and tag.sensor and self.is_ignored(tag.sensor))

    def parts(self, name: str | None) -> Tag:
        if tag := self._parts_if_any(name):
            return tag
        raise Rejected(
            "invalid",
            f"the tag {name!r:.100} does not match mapping.pattern; change that, or add the tag "
            "to mapping.ignore",
        )

    def _parts_if_any(self, name: str | None) -> Tag | None:
        return None if name is None or len(name) > _LONGEST_TAG else self._matched(name)

    def _match(self, name: str) -> Tag | None:
        match = self._pattern and self._pattern.fullmatch(name)
        return (
            Tag(**{group: part for group, part in match.groupdict().items() if part})
            if match
            else None
        )


def _matcher(globs: Sequence[str]) -> re.Pattern[str] | None:
    return re.compile("|".join(map(translate, globs))) if globs else None
