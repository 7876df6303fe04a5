"""Finds the tags among a reading's values, and says what each value means."""

import math

from msgspec.structs import replace

from monitor.assembly.names import clock_name, unpadded
from monitor.assembly.rules import BatchRule
from monitor.assembly.snapshot import TagChange
from monitor.batch import plain_name
from monitor.limits import NAME_LENGTH
from monitor.reading import Reading, Value, as_number, as_text

_START_WORDS = {"start", "started", "begin", "run", "running"}
_NOT_KNOWN = ("unavailable", "unknown")  # As Home Assistant says that it has lost a source.
_STOP_WORDS = {"end", "ended", "stop", "stopped", "finish", "finished", "complete", "completed"}


def split_tags(reading: Reading, rule: BatchRule, time: float) -> list[Reading | TagChange]:
    """A reading's tags, and then what is left of it. A tag of bad quality says nothing."""
    found: dict[str, Value] = {}
    if reading.values is not None:
        found = {name: x for name, x in reading.values.items() if plain_name(name) in rule.roles}
        if found:
            rest = {name: x for name, x in reading.values.items() if name not in found}
            reading = replace(reading, values=rest or None)
    elif reading.sensor is not None and plain_name(reading.sensor) in rule.roles:
        found = {reading.sensor: reading.value}
        reading = replace(reading, sensor=None, value=None, samples=None)
    values = {rule.roles[plain_name(name)]: x for name, x in found.items() if x is not None}
    if reading.event and rule.by == "events":
        values |= {"name": reading.batch} if reading.batch else {}
        values["batch"] = reading.event
        reading = replace(reading, event=None)
    # The batch tag goes last, so that a new batch finds its name and recipe there already.
    roles = sorted(values, key=lambda role: role == "batch")
    tags = [TagChange(time, role, _text_of(values[role])) for role in roles]
    return [*tags, reading] if reading.count or reading.event else [*tags]


def meaning_of(change: TagChange, rule: BatchRule, clock_offset: float) -> list[str | None]:
    """The one value to put in the tag's history, or none if the change says nothing.

    A batch that has no id is named by the plant's time at its start.
    """
    text = _text_of(change.value)
    if text in _NOT_KNOWN and not rule.is_idle(text):
        return []
    if change.role in ("phase", "recipe"):
        return [text or None]
    if change.role == "name" or rule.by == "tag":
        return [None if rule.is_idle(text) else text]
    word, number = text.casefold(), as_number(text)
    if word in _STOP_WORDS or (rule.by == "flag" and (number == 0 or rule.is_idle(text))):
        return [None]
    if word in _START_WORDS or (rule.by == "flag" and not math.isnan(number)):
        return [clock_name(change.time - clock_offset)]
    return []


def _text_of(value: Value) -> str:
    return unpadded(as_text(value)).strip()[:NAME_LENGTH]
