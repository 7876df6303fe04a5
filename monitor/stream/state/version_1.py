"""How version 1 saved a unit's tags, and their migration.

It kept only each tag's latest value, and held readings back for two seconds in case an id followed.
"""

import math

import msgspec
from msgspec.structs import replace

from monitor.assembly.snapshot import (
    Circumstances,
    ClockSnapshot,
    Held,
    TagChange,
    TagRun,
    TagsSnapshot,
)
from monitor.core.clocks import KafkaTime
from monitor.core.reading import Reading, Value


class TagTracker(msgspec.Struct):
    """A unit's tags as they last stood."""

    batch: str | None = None
    since: float = -math.inf
    previous: str | None = None
    previous_since: float = -math.inf
    name: str | None = None
    phase: str | None = None
    recipe: str | None = None


class OldHeld(msgspec.Struct, array_like=True):
    """A reading, or a tag's role and value, that was being held back."""

    time: float
    rank: int
    size: int
    item: Reading | str
    value: Value = None


class Labeller(msgspec.Struct):
    """A unit's tags, and what was held back for them."""

    tracker: TagTracker = msgspec.field(default_factory=TagTracker)
    held: list[OldHeld] = []

    def tags(self) -> TagsSnapshot:
        """The history starts with the current stretch, whose batch is the one that is running."""
        tracker, since = self.tracker, self.tracker.since
        values = {"name": tracker.name, "phase": tracker.phase, "recipe": tracker.recipe}
        runs = {role: [_run(since, value)] for role, value in values.items() if value}
        if since > -math.inf:
            runs["batch"] = [
                _run(math.nextafter(since, -math.inf), None),
                _run(since, tracker.batch),
            ]
            if tracker.batch:  # The name tag may have moved on, but the batch keeps its name.
                later = _run(math.nextafter(since, math.inf), tracker.name)
                runs["name"] = [_run(since, tracker.batch), later]
        return TagsSnapshot({role: tuple(role_runs) for role, role_runs in runs.items()})

    def clock(self, stamp: KafkaTime) -> ClockSnapshot:
        """What was held is held again, and so is placed when the unit goes on or falls silent."""
        held = tuple(Held(self._item(old), stamp) for old in self.held)
        head = max((old.time for old in self.held), default=-math.inf)
        return ClockSnapshot(head=head, last_stamp=stamp, held=held)

    def circumstances(self, name: str, is_running: bool) -> Circumstances:
        is_current = is_running and name == self.tracker.batch
        return Circumstances(since=self.tracker.since if is_current else None)

    def _item(self, old: OldHeld) -> Reading | TagChange:
        if isinstance(old.item, str):
            return TagChange(old.time, old.item, old.value)
        tracker = self.tracker
        if tracker.previous_since <= old.time < tracker.since:
            return replace(old.item, batch=old.item.batch or tracker.previous)
        return old.item


def _run(time: float, value: str | None) -> TagRun:
    return TagRun(time, value, time)
