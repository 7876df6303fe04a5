"""A unit's tags: what each value means, and what they said at each time."""

import math
from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import NamedTuple

from msgspec.structs import replace

from monitor.assembly.names import clock_name, unpadded
from monitor.assembly.rules import TRAILING, BatchRule, longest_blank
from monitor.assembly.snapshot import PhaseChanges, TagChange, TagRun, TagsSnapshot
from monitor.core.batch import plain_name
from monitor.core.options import NAME_LENGTH
from monitor.core.reading import Reading, Value, as_number, as_text

# Finds the tags among a reading's values, and says what each value means.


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


# What a unit's tags said at each time, whatever the order in which that was learned.


# Of each tag, beyond what open batches need. A batch that comes later than this is rejected.
RUNS_KEPT = 64
_REPEATS_KEPT = 4  # More in a row are a gateway's routine, and are folded into one run.
_time, _since = attrgetter("time"), attrgetter("since")


class Stretch(NamedTuple):
    """A span of time in which the unit made one batch, or none."""

    since: float
    until: float
    batch: str | None


class TagHistory:
    """Owns the runs of each tag's values, and the stretches into which they cut the unit's time."""

    def __init__(self, rule: BatchRule, saved: TagsSnapshot) -> None:
        self._rule = rule
        self._runs = {role: list(runs) for role, runs in saved.runs.items()}
        self._stretches = [Stretch(-math.inf, math.inf, None)]
        self.forgotten_before = saved.forgotten_before
        self.recut_from(-math.inf)

    @property
    def runs(self) -> dict[str, tuple[TagRun, ...]]:
        return {role: tuple(runs) for role, runs in self._runs.items()}

    def first_time(self, role: str) -> float:
        return self._runs[role][0].time if self._runs.get(role) else math.inf

    def last_time(self, role: str) -> float:
        return self._runs[role][-1].last if self._runs.get(role) else -math.inf

    def value_at(self, role: str, time: float) -> str | None:
        runs = self._runs.get(role, [])
        place = bisect_right(runs, time, key=_time)
        return runs[place - 1].value if place else None

    def denies(self, role: str, time: float, value: str | None) -> bool:
        """Whether it knows of another value at that time."""
        is_known = time >= self.first_time(role)
        return is_known and not self._is_same(role, self.value_at(role, time), value)

    def stretch_at(self, time: float) -> Stretch:
        return self._stretches[bisect_right(self._stretches, time, key=_since) - 1]

    def phase_changes(self, first: float, last: float) -> PhaseChanges:
        """From the one in force at `first`."""
        runs = self._runs.get("phase", [])
        start = max(bisect_right(runs, first, key=_time) - 1, 0)
        return tuple(run[:2] for run in runs[start : bisect_right(runs, last, key=_time)])

    def add(self, role: str, time: float, value: str | None) -> bool:
        """Returns whether that is news, rather than a repeat. `recut_from` must then follow."""
        runs = self._runs.setdefault(role, [])
        place = bisect_right(runs, time, key=_time)
        before = runs[place - 1] if place else None
        if before and self._is_same(role, before.value, value):
            # A repeat after a long pause is kept apart, since a late tag may yet come between.
            earlier = runs[max(place - _REPEATS_KEPT, 0) : place]
            repeats = sum(self._is_same(role, run.value, value) for run in earlier)
            if time > before.last + TRAILING and repeats < _REPEATS_KEPT:
                runs.insert(place, TagRun(time, value, time))
            else:
                runs[place - 1] = before._replace(last=max(before.last, time))
            return False
        runs.insert(place, TagRun(time, value, time))
        if before and before.last > time:  # The earlier value was repeated after this one.
            runs[place - 1] = before._replace(last=before.time)
            runs.insert(place + 1, before._replace(time=before.last))
        return True

    def restart(self, role: str, time: float) -> None:
        """Times begin again from here, as when each batch counts from zero."""
        if time < self.last_time(role):
            self._runs[role] = [TagRun(-math.inf, self._runs[role][-1].value, -math.inf)]

    def recut_from(self, time: float) -> list[Stretch]:
        """Cut again after a change at this time. Returns all stretches that may have changed."""
        # Start two stretches earlier, since the change may end a brief blank within a batch.
        place = max(bisect_right(self._stretches, time, key=_since) - 3, 0)
        since = self._stretches[place].since
        runs = self._runs.get("batch", [])
        stretches = [Stretch(since, math.inf, None)] if place == 0 else []
        earlier: TagRun | None = None
        for run in runs[bisect_left(runs, since, key=_time) :]:
            if not (earlier and self._is_same("batch", earlier.value, run.value)):
                self._append(stretches, run.time, self._name_of(run))
            earlier = run
        self._stretches[place:] = stretches
        return stretches

    def forget_before(self, time: float) -> None:
        """Let go of old runs that say nothing of this time or later."""
        oldest = self.stretch_at(min(time, self._oldest_kept())).since
        if oldest > self.first_time("batch"):
            self.forgotten_before = oldest
            del self._runs["batch"][: bisect_left(self._runs["batch"], oldest, key=_time)]
            del self._stretches[1 : bisect_left(self._stretches, oldest, key=_since)]
            self._stretches[0] = Stretch(-math.inf, oldest, None)
        for role in self._runs.keys() - {"batch"}:
            # Names are needed for as long as their stretches are kept.
            needed = oldest if role == "name" else time
            runs = self._runs[role]
            del runs[
                : max(min(bisect_right(runs, needed, key=_time) - 1, len(runs) - RUNS_KEPT), 0)
            ]

    def keep_last(self, role: str, count: int) -> None:
        del self._runs[role][:-count]

    def _oldest_kept(self) -> float:
        runs = self._runs.get("batch", [])
        return runs[-RUNS_KEPT].time if len(runs) > RUNS_KEPT else -math.inf

    def _is_same(self, role: str, one: str | None, other: str | None) -> bool:
        # A flag's values are start times, so only on or off is compared.
        if role == "batch" and self._rule.by == "flag":
            return (one is None) == (other is None)
        return one == other

    def _name_of(self, run: TagRun) -> str | None:
        is_named_by_tag = run.value and self._rule.by in ("flag", "events")
        return (is_named_by_tag and self.value_at("name", run.time)) or run.value

    def _append(self, stretches: list[Stretch], since: float, batch: str | None) -> None:
        if stretches and stretches[-1].since == since:  # Of two at one time, the later stands.
            stretches.pop()
        if len(stretches) > 1 and self._rule.by == "tag":
            before, blank = stretches[-2:]
            is_moment = since - blank.since < longest_blank(before.until - before.since)
            if blank.batch is None and is_moment and before.batch == batch:
                stretches.pop()
        if stretches and stretches[-1].batch == batch:
            stretches[-1] = stretches[-1]._replace(until=math.inf)
            return
        if stretches:
            stretches[-1] = stretches[-1]._replace(until=since)
        stretches.append(Stretch(since, math.inf, batch))
