"""Chooses from a table's first rows how each column is kept: as text, numbers or moments."""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

import pyarrow as pa

from monitor.ingest.files import hints
from monitor.ingest.files.cells.arrays import matches
from monitor.ingest.files.cells.moments import MomentReader
from monitor.ingest.files.looks import is_data
from monitor.ingest.files.options import FileOptions

_OF_LABELS = ("batch", "unit", "sensor", "phase", "recipe", "quality")
_LOOKED_AT = 24  # Cells of each column, spread over the first rows.
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d[.,]?\d*)?)?")


class Kind(NamedTuple):
    """Text that is `blank` so far may yet turn out to be numbers."""

    name: Literal["text", "blank", "numbers", "moments"]
    is_named_time: bool = False
    pattern: str | None = None


def kinds_of(
    names: list[str], columns: list[pa.StringArray], options: FileOptions, labels: Collection[str]
) -> list[Kind]:
    """`labels` are the keys of the columns that the user has named as holding text."""
    samples = [own.filter(matches(own, r"\d")).to_pylist() for own in columns]
    samples = [[cell.strip() for cell in own[:: len(own) // _LOOKED_AT + 1]] for own in samples]
    has_date = any(hints.usual_role(name) == "date" for name in names)
    patterns = _patterns_for(samples, options.time_pattern)
    kinds = []
    for name, cells, pattern in zip(names, samples, patterns, strict=True):
        key = hints.key_of(name)
        is_chosen = options.time_column is not None and key == hints.key_of(options.time_column)
        is_named_time = is_chosen or hints.suggests_time(name)
        if not is_chosen and (key in labels or hints.usual_role(name) in _OF_LABELS):
            kinds.append(Kind("text"))
        elif not cells:
            kinds.append(Kind("blank"))
        elif options.value_column is not None and key == hints.key_of(options.value_column):
            kinds.append(Kind("numbers"))
        elif pattern or _are_moments(cells, is_named_time, has_date, options):
            kinds.append(Kind("moments", is_named_time, pattern))
        else:
            kinds.append(Kind("numbers" if _mostly(sum(map(is_data, cells)), cells) else "text"))
    return kinds


def _are_moments(
    cells: list[str], is_named_time: bool, has_date: bool, options: FileOptions
) -> bool:
    if not any(re.search(r"[^\d.,eE+-]|\d[.,-]\d+[.-]\d|\d-\d", cell) for cell in cells):
        is_compact = all(map(_COMPACT.fullmatch, cells)) and (is_named_time or len(cells[0]) > 8)
        is_clock = has_date and is_named_time and all(re.fullmatch(r"\d{6}", c) for c in cells)
        if options.time_format in ("s", "ms", "us", "ns") or not (is_compact or is_clock):
            return False
    reader = MomentReader(is_named_time, options.timezone)
    return _mostly(reader.read(pa.array(cells)).count_likely(), cells)


def _patterns_for(samples: list[list[str]], pattern: str | None) -> list[str | None]:
    """A pattern may be of one column, or of a date and a time that have a column each."""

    def fits(part: str, cells: list[str]) -> bool:
        reader = MomentReader(True, None, part)
        return bool(cells) and _mostly(reader.read(pa.array(cells)).count_likely(), cells)

    if pattern is None:
        return [None] * len(samples)
    splits = [
        [pattern[: gap.start()], pattern[gap.end() :]] for gap in re.finditer("[ T]", pattern)
    ]
    for parts in [[pattern], *splits]:
        found = [next((part for part in parts if fits(part, cells)), None) for cells in samples]
        if set(parts) <= set(found):
            return found
    return [None] * len(samples)


def _mostly(count: int, cells: list[str]) -> bool:
    return 2 * count >= len(cells)
