"""Columns of text, made compact a chunk at a time: as codes, as numbers or as moments."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache, cached_property, lru_cache
from typing import Any, Literal
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.assembly.names import unpadded
from monitor.core.batch import Floats, Mask
from monitor.ingest.frames.frame import Codes, Labels, narrowed

# Arrow's strings as NumPy sees them. Work on their bytes is far quicker than a pattern.


Bytes = NDArray[np.uint8]


def bytes_of(cells: pa.StringArray) -> tuple[NDArray[np.int32], Bytes]:
    """Where each cell starts, with the end of the last, and the bytes of them all."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    content = np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]
    return (starts - starts[0] if starts[0] else starts), content


def strings_of(starts: NDArray[np.int32], content: Bytes) -> pa.StringArray:
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.string(), starts.size - 1, buffers)


def is_empty(cells: pa.StringArray) -> Mask:
    starts = bytes_of(cells)[0]
    return np.asarray(starts[1:] == starts[:-1])


def first_bytes(cells: pa.StringArray) -> Bytes:
    """0 for an empty cell."""
    starts, content = bytes_of(cells)
    if not content.size:
        return np.zeros(len(cells), np.uint8)
    return np.asarray(content.take(starts[:-1], mode="clip") * (starts[1:] > starts[:-1]))


def holds(cells: pa.StringArray, sign: str) -> bool:
    return bool((bytes_of(cells)[1] == ord(sign)).any())


def matches(cells: pa.StringArray, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(cells, pattern))


def drained(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Their concatenation. The list is emptied meanwhile, so that none is held twice."""
    whole = np.empty(sum(map(len, parts)), np.result_type(*{part.dtype for part in parts}))
    end = whole.size
    while parts:
        part = parts.pop()
        whole[end - part.size : end] = part
        end -= part.size
    return whole


# A column of text, which keeps each distinct cell once.


def tidy(cell: str) -> str:
    """A name as it was meant, whatever a spreadsheet did to it."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):  # How 007 is kept from becoming 7.
        cell = cell[2:-1]
    return normalize("NFC", " ".join(unpadded(cell).split()))


@dataclass(frozen=True, eq=False)
class Texts:
    distinct: pa.StringArray
    codes: Codes

    @cached_property
    def labels(self) -> Labels:
        return Labels.of([tidy(cell) for cell in self.distinct.to_pylist()], self.codes)


class TextReader:
    def __init__(self) -> None:
        self._distinct: list[pa.StringArray] = []
        self._codes: list[Codes] = []

    def add(self, cells: pa.StringArray) -> None:
        coded = cells.dictionary_encode()
        self._distinct.append(coded.dictionary)
        self._codes.append(narrowed(np.asarray(coded.indices), len(coded.dictionary)))

    def finish(self) -> Texts:
        if not self._codes:
            return Texts(pa.array([], pa.string()), np.empty(0, np.uint8))
        coded = pa.concat_arrays(self._distinct).dictionary_encode()
        renumbered = narrowed(np.asarray(coded.indices), len(coded.dictionary))
        first = 0
        for place, distinct in enumerate(self._distinct):
            self._codes[place] = renumbered[first:][self._codes[place]]
            first += len(distinct)
        return Texts(coded.dictionary, drained(self._codes))


# A column of numbers. Cells that are none are kept aside, until its role says what they mean.


Mark = Literal["point", "comma"]
SIGNS: dict[Mark, str] = {"point": ".", "comma": ","}
OTHER: dict[Mark, Mark] = {"point": "comma", "comma": "point"}
_WITH_UNIT = (
    r"^(?P<number>(?:[-+\x{2212}] *)?[\d.,]*\d(?:[eE][-+]?\d+)?)"
    r"(?P<unit>[\s\pZ]*[^\d\s\pZ.,:+-].{0,11})$"
)


@dataclass(frozen=True, eq=False)
class Numbers:
    """`values` is NaN where a cell is empty or odd. `odd` has the text at each of `odd_rows`."""

    values: Floats
    odd_rows: NDArray[np.intp]
    odd: Texts

    @classmethod
    def of(cls, texts: Texts, mark: Mark) -> "Numbers":
        values, is_odd = to_numbers(texts.distinct, mark)
        rows = np.flatnonzero(is_odd[texts.codes])
        return cls(values[texts.codes], rows, Texts(texts.distinct, texts.codes[rows]))

    def is_filled(self) -> Mask:
        is_filled = ~np.isnan(self.values)
        is_filled[self.odd_rows] = True
        return is_filled


class NumberReader:
    def __init__(self, mark: Mark) -> None:
        self._mark, self._count = mark, 0
        self._values: list[Floats] = []
        self._odd_rows, self._odd = [np.empty(0, np.intp)], TextReader()

    def add(self, cells: pa.StringArray) -> None:
        values, is_odd = to_numbers(cells, self._mark)
        self._values.append(values)
        if is_odd.any():
            self._odd_rows.append(self._count + np.flatnonzero(is_odd))
            self._odd.add(cells.filter(is_odd))
        self._count += len(cells)

    def finish(self) -> Numbers:
        return Numbers(drained(self._values), drained(self._odd_rows), self._odd.finish())


def to_numbers(cells: pa.StringArray, mark: Mark) -> tuple[Floats, Mask]:
    """The numbers, and where a cell is neither empty nor a number."""
    is_blank = is_empty(cells)
    plain = _cast(cells.filter(~is_blank) if is_blank.any() else cells, mark)
    is_plain = plain is not None and np.isfinite(plain).all()
    if plain is not None and is_plain and plain.size == len(cells):
        return plain, np.zeros(len(cells), bool)
    values = np.full(len(cells), np.nan)
    if is_plain:
        values[~is_blank] = plain
        return values, np.zeros(len(cells), bool)
    cells = pc.utf8_trim_whitespace(cells)
    is_bare = matches(cells, rf"^-?\d+(\{SIGNS[mark]}\d+)?([eE][-+]?\d+)?$")
    values[is_bare] = _cast(cells.filter(is_bare), mark)
    rest = np.flatnonzero(~is_bare & ~is_empty(cells))
    tidied = _tidied(cells.take(rest))
    is_number = matches(tidied, _written_with(mark))
    ungrouped = pc.replace_substring(tidied.filter(is_number), SIGNS[OTHER[mark]], "")
    values[rest[is_number]] = _cast(pc.utf8_ltrim(ungrouped, "+"), mark)
    is_odd = np.isinf(values)
    values[is_odd], is_odd[rest[~is_number]] = np.nan, True
    return values, is_odd


def split_units(cells: pa.StringArray) -> tuple[pa.StringArray, pa.StringArray]:
    """Of cells such as `70.5 °C`: the number, and what follows. Both are empty for any other."""
    found = pc.extract_regex(pc.utf8_trim_whitespace(cells), _WITH_UNIT)
    number, unit = (pc.struct_field(found, name).fill_null("") for name in ("number", "unit"))
    return number, unit


def votes_for_marks(cells: pa.StringArray) -> tuple[Counter[Mark], Mask]:
    """How many cells can be read with only one mark, and which can be read with either."""
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.replace_substring_regex(_tidied(cells), r"(\d)[\s\pZ]*[\pL°%][^\d]*$", r"\1")
    point, comma = (matches(cells, _written_with(mark)) for mark in SIGNS)
    votes: dict[Mark, int] = {
        "point": int((point & ~comma).sum()),
        "comma": int((comma & ~point).sum()),
    }
    return Counter({mark: count for mark, count in votes.items() if count}), point & comma


def _cast(cells: pa.StringArray, mark: Mark) -> Floats | None:
    """None unless all are bare numbers."""
    if mark == "comma":
        if holds(cells, "."):
            return None
        starts, content = bytes_of(cells)
        cells = strings_of(starts, content + np.uint8(ord(".") - ord(",")) * (content == ord(",")))
    try:
        return np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None


def _written_with(mark: Mark) -> str:
    decimal, thousands = (rf"\{SIGNS[each]}" for each in (mark, OTHER[mark]))
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    return rf"^[-+]?({whole}({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?$"


def _tidied(cells: pa.StringArray) -> pa.StringArray:
    """Without a typographic minus, a spreadsheet's guards, or spaces after a sign or in digits."""
    cells = pc.replace_substring_regex(cells, "^[\u2212\u2013]", "-")
    cells = pc.replace_substring_regex(cells, r"^([-+]) +", r"\1")
    cells = pc.replace_substring_regex(cells, r"""^(?:'|=")([^"]*)"?$""", r"\1")
    return pc.replace_substring_regex(cells, "[ '\u2019\xa0\u202f\u2009](\\d{3})", r"\1")


# The names of months in many languages, and the abbreviations of time zones.


_ENGLISH = "january february march april may june july august september october november december"
# Where two languages use one word for different months, the earlier counts.
_LANGUAGES = "de fr es it pt nl sv da nb fi pl cs sk hu ro tr ru uk el id"
# So it is for zones: CST is Chicago's, unless --timezone names another place that uses it.
_ZONES = (
    "America/New_York America/Chicago America/Denver America/Los_Angeles America/Anchorage "
    "America/Halifax Pacific/Honolulu Europe/London Europe/Berlin Europe/Lisbon Europe/Athens "
    "Europe/Moscow Asia/Kolkata Asia/Tokyo Asia/Seoul Asia/Hong_Kong Asia/Jakarta Australia/Sydney "
    "Australia/Adelaide Australia/Perth Pacific/Auckland Africa/Johannesburg Africa/Lagos"
)
_SHORTEST_MONTH = 3  # Letters.
_WINTER_AND_SUMMER = datetime(2025, 1, 15), datetime(2025, 7, 15)


@cache
def month_named(word: str) -> int | None:
    if len(word) < _SHORTEST_MONTH:
        return None
    for number, name in enumerate(_ENGLISH.split(), 1):
        if name.startswith(word):
            return number
    return _foreign_months().get(word)


@cache
def zone_offsets(own_zone: str | None) -> dict[str, float]:
    """Seconds east of UTC, by abbreviation in lower case."""
    offsets = {"mez": 3600.0, "mesz": 7200.0}  # German software has its own.
    for zone in reversed([*filter(None, [own_zone]), *_ZONES.split()]):
        for day in _WINTER_AND_SUMMER:
            moment = day.replace(tzinfo=ZoneInfo(zone))
            if (offset := moment.utcoffset()) is not None:
                offsets[str(moment.tzname()).lower()] = offset.total_seconds()
    return offsets


@cache
def _foreign_months() -> dict[str, int]:
    from babel.dates import get_month_names

    months = {"mrz": 3}  # As Windows writes March in German.
    for language in reversed(_LANGUAGES.split()):
        for width in ("wide", "abbreviated"):
            for number, name in get_month_names(width, locale=language).items():
                word = name.lower().removeprefix("de ").rstrip(".")
                months |= {word: number, word[:_SHORTEST_MONTH]: number}
    return months


# Where the fields of a time stand in its shape, which is its text with every digit as 0.
#
# A column of a million times has only a few shapes. So this may be slow and thorough.


Span = tuple[int, int]

_FRACTION = r"(?:[.,:](?P<fraction>0+))?"
_CLOCKS = [
    re.compile(pattern)
    for pattern in (
        # By itself, it may count more hours than a day has.
        rf"^\s*(?:(?P<days>0+)(?:\.|\s*d[a-z]*,?\s*))?(?P<hour>0{{1,5}}):(?P<minute>00?)"
        rf"(?::(?P<second>00?))?{_FRACTION}\s*$",
        rf"(?<!0)(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?){_FRACTION})?(?!0)",
        rf"(?<=0)[ t_-]+(?P<hour>00?)[.-](?P<minute>00)[.-](?P<second>00){_FRACTION}(?![0.])",
        r"(?<=0{8})[ t_-]?(?P<hour>00)(?P<minute>00)(?:(?P<second>00)[.,]?(?P<fraction>0+)?)?",
    )
]
_BARE_CLOCK = re.compile(rf"^\s*(?P<hour>00)(?P<minute>00)(?P<second>00){_FRACTION}\s*$")
_OFFSET = re.compile(
    r"\s*(?:[ap]m\s*)?(?:utc|gmt)?(?P<sign>[-+])(?P<hours>00?)(?::?(?P<minutes>00))?(?!0)"
)
_HALVES = re.compile(r"(?<![^\W0])([ap])\.? ?m\b\.?|(上午|午前|오전)|(下午|午後|오후)")
_FILLERS = frozenset("t at um uhr à de of st nd rd th dt 年 月 日 년 월 일".split())
_UTC = frozenset(("z", "utc", "gmt"))
_PART = re.compile(r"(0+)(?:[.,](0+))?\s*(ms|d|h|m|s)[a-z]*[\s,_t]*")
_PART_SECONDS = {"d": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0, "ms": 1e-3}
_LONGEST_TIME = 60  # Characters.
_MOST_DIGITS = 9  # Of a fraction of a second.


@dataclass
class Shape:
    """Spans count characters. `addends` are further numbers, each with the seconds of one."""

    fields: dict[str, Span] = field(default_factory=dict)
    addends: list[tuple[Span, float]] = field(default_factory=list)
    month: int | None = None  # If it is named.
    is_order_open: bool = False  # Whether the day and the month may be the other way round.
    half_day: int | None = None  # 0 or 12, on a clock of twelve hours.
    offset: float | None = None  # Seconds east of UTC, beyond those in `addends`, if it has a zone.
    zone_name: str | None = None  # An abbreviation, which may be unknown.


@lru_cache(maxsize=4096)
def shape_of(text: str, is_named_time: bool, zone: str | None) -> Shape | None:
    """`1h 5min` and `060000` could be readings, so they need a column that is named as a time."""
    text = "".join(" " if sign.isspace() else sign.lower()[0] for sign in text)
    if len(text) > _LONGEST_TIME or "0" not in text:
        return None
    if is_named_time and (duration := _duration(text)):
        return duration
    shape = Shape()
    clocks = [*_CLOCKS, _BARE_CLOCK] if is_named_time else _CLOCKS
    if clock := next(filter(None, (pattern.search(text) for pattern in clocks)), None):
        text = _take_clock(shape, text, clock)
    elif not re.search(r"0[-/. ]+[^-/. ]|[^\W0]|^\s*0{8}\s*$", text):
        return None
    words = [word for word in re.findall(r"[^\W0_]+", text) if word not in _FILLERS]
    numbers = [found.span() for found in re.finditer("0+", text)]
    if clock:
        words = _take_zone(shape, words, text[clock.end() :], zone, len(numbers))
    if not numbers:
        return None if words else shape
    return shape if _take_date(shape, numbers, words) else None


def _take_clock(shape: Shape, text: str, clock: re.Match[str]) -> str:
    """Returns the text with the clock, its half of the day and its offset blanked."""
    shape.fields = {name: clock.span(name) for name, digits in clock.groupdict().items() if digits}
    if days := shape.fields.pop("days", None):
        shape.addends.append((days, 86400.0))
    if fraction := shape.fields.get("fraction"):
        shape.fields["fraction"] = fraction[0], min(fraction[1], fraction[0] + _MOST_DIGITS)
    spans = [clock.span()]
    if half := _HALVES.search(text):
        shape.half_day = 12 if half[1] == "p" or half[3] else 0
        spans.append(half.span())
    if offset := _OFFSET.match(text, clock.end()):
        west = -1.0 if offset["sign"] == "+" else 1.0
        shape.offset = 0.0
        shape.addends.append((offset.span("hours"), west * 3600))
        shape.addends += [(offset.span("minutes"), west * 60)] if offset["minutes"] else []
        spans.append(offset.span())
    for start, end in spans:
        text = text[:start] + " " * (end - start) + text[end:]
    return text


def _take_zone(
    shape: Shape, words: list[str], after_clock: str, zone: str | None, numbers: int
) -> list[str]:
    """Returns the other words."""
    later = [word for word in re.findall(r"[^\W0_]+", after_clock) if word in words]
    if shape.offset is not None and not re.search("0", after_clock):  # They only name that offset.
        return [word for word in words if word not in later]
    for word in later:
        if word in _UTC:
            shape.offset = 0.0
        elif word.isascii() and 2 < len(word) < 6 and not (numbers == 2 and _is_only(word, words)):
            shape.zone_name, shape.offset = word.upper(), zone_offsets(zone).get(word)
        else:
            continue
        return [other for other in words if other != word]
    return words


def _is_only(word: str, words: list[str]) -> bool:
    """Whether it is the only one that can be the month."""
    return not any(month_named(other) for other in words if other != word)


def _take_date(shape: Shape, numbers: list[Span], words: list[str]) -> bool:
    widths = [end - start for start, end in numbers]
    if len(numbers) == 2 and words:  # A word before the month is the day of the week.
        shape.month, words = month_named(words[-1]), words[:-1]
        year, day = numbers if widths[0] == 4 else numbers[::-1]
        date = {"year": year, "day": day}
    elif widths == [8]:
        start = numbers[0][0]
        date = {"year": (start, start + 4), "month": (start + 4, start + 6)}
        date["day"] = start + 6, start + 8
    elif len(numbers) == 3:
        shape.is_order_open = widths[0] != 4
        names = ("day", "month", "year") if shape.is_order_open else ("year", "month", "day")
        date = dict(zip(names, numbers, strict=True))
    else:
        return False
    shape.fields |= date
    sizes = {name: end - start for name, (start, end) in date.items()}
    is_sized = sizes.pop("year") in (2, 4) and max(sizes.values()) <= 2
    has_weekday_at_most = len(words) <= ("hour" in shape.fields or "month" not in date)
    return is_sized and has_weekday_at_most and ("month" in date or shape.month is not None)


def _duration(text: str) -> Shape | None:
    shape, place = Shape(), len(re.split("0", text)[0])
    if text[:place].strip() not in ("", "p", "pt", "t#"):
        return None
    while part := _PART.match(text, place):
        seconds, place = _PART_SECONDS[part[3]], part.end()
        shape.addends.append((part.span(1), seconds))
        shape.addends += [(part.span(2), seconds / 10 ** len(part[2]))] if part[2] else []
    return shape if place == len(text) else None


# A column of dates, times of day or durations. The order of day and month is left open.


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
        traits = set[str]().union(*(part.seen for part in self._parts))
        zones = {name: offset for part in self._parts for name, offset in part.zones.items()}
        arrays = [
            [getattr(p, name) for p in self._parts] for name in ("dates", "clock", "is_zoned")
        ]
        self._parts.clear()
        return Moments(drained(arrays[0]), drained(arrays[1]), drained(arrays[2]), traits, zones)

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
