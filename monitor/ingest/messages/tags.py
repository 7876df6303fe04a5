"""Splits a gateway's names by a mapping's pattern, and drops those that it ignores."""

import re
from fnmatch import fnmatchcase, translate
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
    def __init__(self, mapping: Mapping) -> None:
        self._pattern, self._globs = mapping.pattern, mapping.ignore
        # Other globs are meant for sensors: "L*" must not drop all of Line1.
        self._folder_globs = [glob for glob in self._globs if glob.endswith(".*") and glob != "*.*"]
        self._ignored = re.compile("|".join(map(translate, self._globs))) if self._globs else None
        self._remembered = lru_cache(_REMEMBERED)(self._split)

    def is_ignored(self, name: str) -> bool:
        return bool(self._ignored and self._ignored.match(name))

    def split(self, name: str | None) -> Tag | None:
        """None if the name as a whole, or its folder, is ignored."""
        if name is None or len(name) > _LONGEST_TAG:
            raise Rejected("invalid", f"the tag {name!r:.100} does not match mapping.pattern")
        return self._remembered(name)

    def _split(self, name: str) -> Tag | None:
        assert self._pattern
        if name in self._globs or any(fnmatchcase(name, glob) for glob in self._folder_globs):
            return None
        if match := self._pattern.fullmatch(name):
            tag = Tag(**{group: text for group, text in match.groupdict().items() if text})
            return None if tag.folder and self.is_ignored(tag.folder) else tag
        if any(map(self.is_ignored, [name, *name.split(".")])):
            return None
        raise Rejected(
            "invalid",
            f"the tag {name!r:.100} does not match mapping.pattern; change that, or add the tag "
            "to mapping.ignore",
        )
