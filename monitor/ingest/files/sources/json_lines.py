"""One JSON object a line, as a table."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import msgspec

from monitor.errors import InputError
from monitor.ingest.files.sources.decoding import TextFile
from monitor.ingest.files.sources.source import Row, Source
from monitor.ingest.messages.message import parse_json
from monitor.reading import as_text

_OBJECTS_LOOKED_AT = 10_000


class JsonLines(Source):
    is_typed = True

    def __init__(self, text: TextFile) -> None:
        super().__init__(text.path)
        self.text, self.notes = text, text.notes

    def rows(self) -> Iterator[Row]:
        yield 0, list(self._names)
        for number, content in self._objects():
            yield number, [as_text(content.get(name)) for name in self._names]

    def holds_messages(self) -> bool:
        """A table's objects are flat, and none is an event."""
        return any(
            any(isinstance(value, dict | list) for value in content.values())
            or (content.get("event") in ("start", "end") and "unit" in content)
            for _, content in islice(self._objects(), _OBJECTS_LOOKED_AT)
        )

    @cached_property
    def _names(self) -> list[str]:
        return list({name: None for _, content in self._objects() for name in content})

    def _objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for number, line in enumerate(self.text.lines(), 1):
            if line.strip():
                try:
                    yield number, msgspec.convert(parse_json(line.encode()), dict[str, Any])
                except (InputError, msgspec.ValidationError) as error:
                    raise InputError(
                        f"{self.path}, line {number}: {error}; give one JSON object a line"
                    ) from None
