"""Follows a mapping's paths into a message."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from monitor.ingest.messages.framing import is_framed
from monitor.ingest.messages.mapping import Paths
from monitor.ingest.messages.message import Message, parse_json
from monitor.reading import as_text

_LONGEST_KEY = 1000  # A longer one is no unit's name, and is not parsed.
ABSENT = object()


@dataclass(slots=True)
class Item:
    """One element of a message."""

    message: Message
    root: Any
    content: Any
    unframe: Callable[[bytes], bytes]
    has_schema: bool = False  # Whether its message says which fields are decimals.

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
        if source == "$header":
            return _decoded(dict(self.message.headers).get(rest))
        if source == "$key":
            return self._key(rest)
        return {"$topic": self.message.topic, "$timestamp": self.message.stamp}.get(source, ABSENT)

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
            return ABSENT
    return content
