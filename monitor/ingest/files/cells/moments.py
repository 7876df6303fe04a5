"""A column of dates, times of day or durations. The order of day and month is left open."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.batch import Floats, Mask
from monitor.ingest.files.cells.arrays import Bytes, bytes_of, drained, strings_of
from monitor.ingest.files.cells.time_shapes import Shape, Span, shape_of

Dates = NDArray[np.int32]
# In place of a date: it has none, or it is `12:30` alone, which may be hours or minutes first.
NO_DATE, TWO_FIELDS = 0, 1
_LOOKED_AT = 200
_ZERO = np.uint8(ord("0"))
_YEARS = range(1899, 2101)  # Excel's day zero is in 1899.
_FIRST_SHORT_YEAR = 70  # 70 is 1970, and 69 is 2069.


@dataclass(eq=False)
class Moments:
    """A date is the number yyyymmdd, and negative if its day and month may be swapped.

    `clock` has the seconds from its midnight, in UTC if it is zoned. It is NaN for what is no time.
    """

    dates: Dates
    clock: Floats
    is_zoned: Mask
    seen: set[str] = field(default_factory=set)  # Of "clock", "short year" and "minutes first".
    zones: dict[str, float | None] = field(default_factory=dict)  # Offsets, by abbreviation.

    @classmethod
    def unread(cls, count: int) -> "Moments":
        return cls(np.zeros(count, np.int32), np.full(count, np.nan), np.zeros(count, bool))

    @cached_property
    def is_dated(self) -> bool:
        """By most of its cells."""
        with_date = np.count_nonzero(abs(self.dates) > TWO_FIELDS)
        return bool(with_date and 2 * with_date >= np.count_nonzero(~np.isnan(self.clock)))

    def count_likely(self) -> int:
        """How many are times, with a year that a plant's file could have."""
        year = abs(self.dates) // 10_000
        is_likely = (year == 0) | ((year >= _YEARS.start) & (year < _YEARS.stop))
        is_likely &= (year == 0) | (abs(self.dates) // 100 % 100 <= 31)
        return int(np.count_nonzero(is_likely & ~np.isnan(self.clock)))


class MomentReader:
    """With a `pattern`, it goes by that. Otherwise it goes by each cell's shape."""

    def __init__(self, is_named_time: bool, zone: str | None, pattern: str | None = None) -> None:
        self._is_named_time, self._zone, self._pattern = is_named_time, zone, pattern
        self._parts: list[Moments] = []

    def add(self, cells: pa.StringArray) -> None:
        """A long table has each time on many rows in turn, and it is read only once."""
        top = cells[:_LOOKED_AT]
        if len(cells) <= _LOOKED_AT or len(top.unique()) > len(top) / 2:
            self._parts.append(self.read(cells))
            return
        runs = pc.run_end_encode(cells)
        once, counts = self.read(runs.values), np.diff(np.asarray(runs.run_ends), prepend=0)
        arrays = once.dates.repeat(counts), once.clock.repeat(counts), once.is_zoned.repeat(counts)
        self._parts.append(Moments(*arrays, once.seen, once.zones))

    def finish(self) -> Moments:
        seen = set[str]().union(*(part.seen for part in self._parts))
        zones = {name: offset for part in self._parts for name, offset in part.zones.items()}
        arrays = [
            [getattr(p, name) for p in self._parts] for name in ("dates", "clock", "is_zoned")
        ]
        self._parts.clear()
        return Moments(drained(arrays[0]), drained(arrays[1]), drained(arrays[2]), seen, zones)

    def read(self, cells: pa.StringArray) -> Moments:
        if self._pattern:
            return _by_pattern(cells, self._pattern)
        moments, (starts, content) = Moments.unread(len(cells)), bytes_of(cells)
        digits = content - _ZERO
        shapes = strings_of(starts, content - digits * (digits < 10)).dictionary_encode()
        codes = np.asarray(shapes.indices)
        for code, text in enumerate(shapes.dictionary.to_pylist()):
            if shape := shape_of(text, self._is_named_time, self._zone):
                width = len(text.encode())
                if len(shapes.dictionary) == 1:
                    _fill(moments, slice(None), shape, _Digits(digits.reshape(-1, width), text))
                else:
                    rows = np.flatnonzero(codes == code)
                    table = np.lib.stride_tricks.sliding_window_view(digits, width)[starts[rows]]
                    _fill(moments, rows, shape, _Digits(table, text))
        return moments


def is_time(cell: str) -> bool:
    """Whether it is written as one, and not as a bare number."""
    text = re.sub("[1-9]", "0", cell)
    return not text.strip().isdigit() and shape_of(text, False, None) is not None


class _Digits:
    """Cells of one shape, as a row of digits each."""

    def __init__(self, table: Bytes, shape: str) -> None:
        self._table, self._shape, self.count = table, shape, len(table)

    def number(self, span: Span | None) -> NDArray[np.int32]:
        start, end = (len(self._shape[:place].encode()) for place in span or (0, 0))
        number = np.zeros(self.count, np.int32)
        for place in range(start, end):
            number *= 10
            number += self._table[:, place]
        return number


def _fill(moments: Moments, rows: NDArray[np.intp] | slice, shape: Shape, digits: _Digits) -> None:
    fields = shape.fields
    hour, minute, second = (digits.number(fields.get(n)) for n in ("hour", "minute", "second"))
    is_valid = (minute < 60) & (second < 61) & ((hour <= 24) | ("year" not in fields))
    if shape.half_day is not None:
        hour = hour % 12 + shape.half_day
    is_short = "hour" in fields and not ({"second", "year"} & fields.keys())
    is_short &= shape.half_day is None and shape.offset is None and not shape.addends
    if is_short and "fraction" in fields:  # Excel shows 59:30.0 for minutes and seconds.
        hour, minute, second = 0 * hour, hour, minute
        moments.seen.add("minutes first")
    elif is_short:
        moments.dates[rows] = TWO_FIELDS
    clock = (3600 * hour + 60 * minute + second) - (shape.offset or 0.0)
    if fraction := fields.get("fraction"):
        clock += digits.number(fraction) / 10 ** (fraction[1] - fraction[0])
    for span, seconds in shape.addends:
        clock += digits.number(span) * seconds
    if shape.zone_name:
        moments.zones[shape.zone_name] = shape.offset
    moments.clock[rows] = clock if is_valid.all() else np.where(is_valid, clock, np.nan)
    moments.is_zoned[rows] = shape.offset is not None
    moments.seen |= {"clock"} if "hour" in fields or shape.addends else set()
    if "year" in fields:
        year = digits.number(fields["year"])
        if fields["year"][1] - fields["year"][0] == 2:
            year += np.where(year >= _FIRST_SHORT_YEAR, 1900, 2000).astype(np.int32)
            moments.seen.add("short year")
        month = shape.month or digits.number(fields["month"])
        date = 10_000 * np.maximum(year, 1) + 100 * month + digits.number(fields["day"])
        moments.dates[rows] = -date if shape.is_order_open else date


def _by_pattern(cells: pa.StringArray, pattern: str) -> Moments:
    import pandas as pd

    coded = cells.dictionary_encode()
    texts = pd.Index(coded.dictionary.to_pandas()).str.strip()
    parsed = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    moments = Moments.unread(len(cells))
    codes = np.asarray(coded.indices)
    moments.clock = np.asarray((parsed - parsed.normalize()).total_seconds(), float)[codes]
    if re.search("%[dj]", pattern):
        date = np.asarray(10_000 * parsed.year + 100 * parsed.month + parsed.day, float)
        moments.dates = np.nan_to_num(date).astype(np.int32)[codes]
    moments.is_zoned[:] = bool(re.search("%[zZ]", pattern))
    moments.seen |= {"clock"} if re.search("%[HIMS]", pattern) else set()
    return moments
