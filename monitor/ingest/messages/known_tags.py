"""A short way through messages of the form tag, value, time and quality, such as Kepware's.

A plant sends the same tags over and over, and what each one means need be worked out only once.
Any message that is at all out of the ordinary is left to the long way, which can explain it.
"""

from typing import Any, NamedTuple

from monitor.clocks import ReadingTime
from monitor.ingest.messages.collisions import Collisions, Series
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.moments import PER_SECOND, epoch_unit
from monitor.ingest.quality import is_good
from monitor.reading import Reading

_MOST_TAGS = 200_000
_EXACT = 1 << 53  # A larger whole number, such as a long lot number, would be rounded as a float.


class Meaning(NamedTuple):
    """Whose readings a tag has."""

    unit: str
    sensor: str
    series: Series


def has_plain_items(mapping: Mapping) -> bool:
    """Whether an item's tag alone says whose it is, and its fields need no path to be found."""
    fields = mapping.each, mapping.tag, mapping.value, mapping.time[:1], mapping.quality
    labels = mapping.batch + mapping.phase + mapping.recipe + mapping.event + mapping.sensor
    naming = mapping.value_name + mapping.prefix + mapping.series
    return (
        mapping.format == "json"
        and mapping.preset != "connect"  # Its text may be a decimal.
        and bool(mapping.tag and mapping.value)
        and not (labels or naming or mapping.envelope or mapping.good)
        and all(len(paths) <= 1 and all(map(str.isidentifier, paths)) for paths in fields)
        and all(path.startswith("=") for path in mapping.unit)
    )


class KnownTags:
    """Owns the meaning of each tag that the long way has read. It is None for an ignored tag."""

    def __init__(self, mapping: Mapping, collisions: Collisions) -> None:
        self._collisions = collisions
        self._meanings: dict[str, Meaning | None] = {}
        self._each, self._quality = (next(iter(p), None) for p in (mapping.each, mapping.quality))
        self._tag, self._value, self._time = mapping.tag[0], mapping.value[0], mapping.time[0]
        self._per_second = PER_SECOND.get(mapping.time_unit)

    def learn(self, tag: str, meaning: Meaning | None) -> None:
        if len(self._meanings) >= _MOST_TAGS:
            self._meanings.clear()
        self._meanings[tag] = meaning

    def readings(self, content: Any, latest: float) -> list[Reading] | None:
        """None if the message needs the long way. No time may be as late as `latest`."""
        readings, goes_on = [], self._collisions.goes_on
        try:
            for item in content[self._each] if self._each else (content,):
                if (meaning := self._meanings[item[self._tag]]) is None:
                    continue
                value, time, quality = item[self._value], item[self._time], item.get(self._quality)
                if type(time) not in (int, float) or not (quality is True or is_good(quality)):
                    return None
                seconds = ReadingTime(time / int(self._per_second or PER_SECOND[epoch_unit(time)]))
                unit, sensor, series = meaning
                if type(value) is float or (type(value) is int and abs(value) < _EXACT):
                    readings.append(Reading(unit, None, seconds, sensor, float(value)))
                elif isinstance(value, str | bool):
                    readings.append(Reading(unit, None, seconds, values={sensor: value}))
                else:
                    return None
                if not (0 < seconds < latest and goes_on(unit, sensor, series, seconds)):
                    return None
        except (KeyError, TypeError, OverflowError):
            return None
        return readings or None
