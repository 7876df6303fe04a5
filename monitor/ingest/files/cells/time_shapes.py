"""Where the fields of a time stand in its shape, which is its text with every digit as 0.

A column of a million times has only a few shapes. So this may be slow and thorough.
"""

import re
from dataclasses import dataclass, field
from functools import lru_cache

from monitor.ingest.files.cells.calendar_words import month_named, zone_offsets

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
_LONGEST = 60  # Characters.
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
    if len(text) > _LONGEST or "0" not in text:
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
    shape.fields = {name: clock.span(name) for name, own in clock.groupdict().items() if own}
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
