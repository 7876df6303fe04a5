"""Notices a unit whose readings move or arrive on several partitions, whoever owns the other.

Each owner posts its units' recent batches to the units topic, which all instances read.
"""

import logging
import math
from itertools import islice

import msgspec

from monitor.assembly.lifecycle import BatchState
from monitor.assembly.names import name_key
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSnapshot, UnitSnapshot
from monitor.status import Home
from monitor.stream.state.unit_state import UnitState
from monitor.stream.transport import Reader, Record

log = logging.getLogger(__name__)
KEYING_FIX = (
    "key every message by its unit alone and use one kind of partitioner "
    "(librdkafka: partitioner=murmur2_random), or give --regroup"
)
_SEALED_POSTED = 32  # Enough for another partition's owner to be that many batches behind.
_MOST_POSTED = 1000  # Keeps a record small while a backlog's batches wait for their verdicts.
_REPOST_SECONDS = 5.0  # Of readings' time; a sighting in which only that moved can wait so long.
_SAME_MOMENT = 3 * _REPOST_SECONDS  # Two partitions with sightings this close are both in use.
_CURRENT_BATCHES = 2  # The one that is running, and the one that may be ending.


class Sighting(msgspec.Struct, array_like=True):
    """A record of the units topic: what one partition has lately seen of one unit."""

    version: int
    # The time of its latest reading, where batches go by tags and a partition may see no id.
    latest: float
    batches: dict[int, float]  # `name_key` and last time (infinite while open), newest first.
    arrived: float = 0.0  # When the partition last took the unit over, in epoch seconds.
    heard: float = 0.0  # When its last message there had arrived, as of this record.


class UnitDirectory:
    """Owns this process's copy of the units topic, and the sightings that it has yet to post."""

    def __init__(self, topic: str, rules: Rules, reader: Reader) -> None:
        self._topic, self._rules, self._reader = topic, rules, reader
        self._sightings: dict[str, dict[int, Sighting]] = {}  # By unit and partition number.
        self._unsent: dict[tuple[str, int], Sighting | None] = {}
        # What the topic has for each sighting of ours that has not been read back from it yet.
        self._replaced: dict[tuple[str, int], Sighting | None] = {}
        self._split: set[str] = set()
        self.homes: dict[str, Home] = {}  # Of the units that have moved.
        reader.seek({(topic, 0): 0})

    @property
    def split_units(self) -> int:
        return len(self._split)

    def catch_up(self) -> int:
        """Read what has been posted. Returns the offset reached."""
        for message in self._reader.poll(0.0):
            number, _, unit = (message.key or b"").decode(errors="replace").partition("|")
            try:
                sighting = message.value and msgspec.msgpack.decode(message.value, type=Sighting)
                self._take(unit, int(number), sighting or None)
            except (msgspec.MsgspecError, ValueError):
                log.warning("a record that is not ours is skipped", extra={"topic": self._topic})
        return self._reader.position((self._topic, 0))

    def post(self, state: UnitState, number: int) -> None:
        """The unit, as this partition knows it, may have changed."""
        unit = state.assembly
        latest = -math.inf if self._rules.batches.by == "reading" else unit.clock.head
        new = Sighting(1, latest, _batches_of(unit), state.history.arrived, state.heard)
        old = self._sightings.get(unit.name, {}).get(number)
        if (
            not old
            or (old.batches, old.arrived) != (new.batches, new.arrived)
            or new.latest > old.latest + _REPOST_SECONDS
        ):
            self._post(unit.name, number, new)

    def claim(self, unit: str, number: int, arrived: float) -> None:
        """Tell the unit's last partition that it has moved to this one."""
        old = self._sightings.get(unit, {}).get(number, Sighting(1, -math.inf, {}))
        self._post(unit, number, msgspec.structs.replace(old, arrived=arrived))

    def elsewhere(self, unit: str, number: int) -> Home | None:
        """Of the other partitions that have had the unit, the one that took it over last."""
        sightings = self._sightings.get(unit)
        if not sightings or (len(sightings) == 1 and number in sightings):
            return None
        return _latest(
            {other: sighting for other, sighting in sightings.items() if other != number}
        )

    def is_behind(self, unit: UnitSnapshot, number: int) -> bool:
        """Whether it still has a batch as open that this snapshot has as sealed."""
        sighting = self._sightings.get(unit.name, {}).get(number)
        opened = {k for k, last in sighting.batches.items() if last == math.inf} if sighting else ()
        return any(last < math.inf and key in opened for key, last in _batches_of(unit).items())

    def has_unsent(self, number: int) -> bool:
        return any(partition == number for _, partition in self._unsent)

    def withdraw(self, unit: str, number: int) -> None:
        self._replaced.pop((unit, number), None)
        self._unsent[unit, number] = None

    def take_records(self) -> list[Record]:
        """What has been posted since the last checkpoint."""
        records = []
        for (unit, number), sighting in self._unsent.items():
            value = msgspec.msgpack.encode(sighting) if sighting else None
            records.append(Record(self._topic, f"{number}|{unit}".encode(), value, 0))
        self._unsent.clear()
        return records

    def drop_unsent(self, number: int) -> None:
        """The task that posted them is gone, and its successor will post them again."""
        for unit, _ in [key for key in self._unsent if key[1] == number]:
            del self._unsent[unit, number]
        for unit, _ in [key for key in self._replaced if key[1] == number]:
            self._note(unit, number, self._replaced.pop((unit, number)))

    def why_split(self, batch: BatchSnapshot, number: int) -> str | None:
        """Why this is only part of a batch, if it is."""
        for other, sighting in self._sightings.get(batch.unit, {}).items():
            last = sighting.batches.get(name_key(batch.name))
            # The same id, long before, was another batch.
            has_part = last is not None and last >= batch.start - self._rules.idle_timeout
            if other != number and (has_part or sighting.latest >= batch.start):
                return f"its readings arrived on partitions {number} and {other}; {KEYING_FIX}"
        return None

    def close(self) -> None:
        self._reader.close()

    def _post(self, unit: str, number: int, sighting: Sighting) -> None:
        """It counts here at once, and for other instances from the next checkpoint."""
        self._replaced.setdefault((unit, number), self._sightings.get(unit, {}).get(number))
        self._unsent[unit, number] = sighting
        self._note(unit, number, sighting)

    def _take(self, unit: str, number: int, sighting: Sighting | None) -> None:
        """A record of the topic, which must not undo a later sighting of ours."""
        key = unit, number
        if key in self._replaced and sighting != self._sightings[unit][number]:
            self._replaced[key] = sighting
        else:
            self._replaced.pop(key, None)
            self._note(unit, number, sighting)

    def _note(self, unit: str, number: int, sighting: Sighting | None) -> None:
        sightings = self._sightings.setdefault(unit, {})
        if sighting is None:
            sightings.pop(number, None)
        else:
            sightings[number] = sighting
        if len(sightings) > 1:
            self.homes[unit] = _latest(sightings)
        else:
            self.homes.pop(unit, None)
        if not sightings:
            del self._sightings[unit]
        others = [
            n for n, s in sightings.items() if n != number and sighting and _clash(sighting, s)
        ]
        if not others:
            self._split.discard(unit)
        elif unit not in self._split:
            self._split.add(unit)
            where = {"unit": unit, "partitions": sorted([number, *others])}
            log.error(f"a unit's readings arrive on several partitions: {KEYING_FIX}", extra=where)


def _latest(sightings: dict[int, Sighting]) -> Home:
    number = max(sightings, key=lambda number: (sightings[number].arrived, sightings[number].heard))
    return Home(number, sightings[number].arrived)


def _batches_of(unit: UnitSnapshot) -> dict[int, float]:
    batches = {
        name_key(batch.name): batch.latest if batch.state is BatchState.SEALED else math.inf
        for batch in reversed(unit.batches)
    }
    sealed = unit.sealed_ids.last_times
    for key in list(sealed)[: -_SEALED_POSTED - 1 : -1]:
        batches.setdefault(key, sealed[key])
    return dict(islice(batches.items(), _MOST_POSTED))


def _clash(new: Sighting, other: Sighting) -> bool:
    shared = [key for key in islice(new.batches, _CURRENT_BATCHES) if key in other.batches]
    if other.heard < new.arrived or new.heard < other.arrived:
        # It has moved, and has taken the ids of its finished batches along.
        lasts = ((new.batches[key], other.batches[key]) for key in shared)
        return any(ours != theirs or ours == math.inf for ours, theirs in lasts)
    return bool(shared) or abs(other.latest - new.latest) < _SAME_MOMENT
