"""Splits a gateway's names by a mapping's pattern, and drops those that it ignores."""

import re
from collections.abc import Sequence
from fnmatch import translate
from functools import lru_cache
from typing import NamedTuple

from monitor.errors import Rejected
from monitor.ingest.messages.mapping import Mapping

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
            Tag(**{group: own for group, own in match.groupdict().items() if own})
            if match
            else None
        )


def _matcher(globs: Sequence[str]) -> re.Pattern[str] | None:
    return re.compile("|".join(map(translate, globs))) if globs else None
