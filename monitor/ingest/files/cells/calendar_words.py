"""The names of months in many languages, and the abbreviations of time zones."""

from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo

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
