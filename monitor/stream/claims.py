"""Notices a unit whose readings arrive on more than one partition, whoever owns the other.

Each owner posts its units' recent batches to a compacted topic that all instances read.
"""

import logging
import math
from collections.abc import Iterator
from itertools import islice

import msgspec

from monitor.assembly.rules import Rules
from monitor.assembly.state import LiveBatch, Unit, name_key
from monitor.stream.transport import Reader, Record

log = logging.getLogger(__name__)
_RECENT = 32
_REFRESH = 5.0
FIX = (
    "key every message by its unit alone and use one kind of partitioner "
    "(librdkafka: partitioner=murmur2_random), or give the input topic one partition"
)


class Claim(msgspec.Struct, array_like=True):
    version: int
    # The time of its latest reading, where batches go by tags and a partition may see no id.
    heard: float
    batches: dict[int, float]  # `name_key` and last time (infinite while open), newest first.


class Claims:
    def __init__(self, topic: str, rules: Rules, reader: Reader) -> None:
        self._topic, self._reader, self._rules = topic, reader, rules
        self._claims: dict[str, dict[int, Claim]] = {}
        self._unsent: dict[tuple[str, int], Claim | None] = {}
        self._noticed: dict[tuple[str, int], Unit] = {}
        self.split: set[str] = set()
        self.posting = False  # With one partition there is nothing to find.
        reader.seek({(topic, 0): 0})

    def listen(self, timeout: float = 0.0) -> int:
        """Read what others have posted. Returns the offset reached."""
        for message in self._reader.poll(timeout):
            partition, _, unit = (message.key or b"").decode(errors="replace").partition("|")
            try:
                claim = message.value and msgspec.msgpack.decode(message.value, type=Claim)
                self._note(unit, int(partition), claim or None)
            except (msgspec.MsgspecError, ValueError):
                log.warning("a record that is not ours is skipped", extra={"topic": self._topic})
        return self._reader.position((self._topic, 0))

    def notice(self, unit: Unit, partition: int) -> None:
        """The unit's batches may have changed."""
        if self.posting:
            self._noticed[unit.name, partition] = unit

    def update(self) -> None:
        for (_, partition), unit in self._noticed.items():
            self._post(unit, partition)
        self._noticed.clear()

    def drop_unsent(self) -> None:
        for unit, partition in self._unsent:
            self._note(unit, partition, None)
        self._noticed.clear()
        self._unsent.clear()

    def _post(self, unit: Unit, partition: int) -> None:
        batches = {name_key(b.name): b.latest if b.sealed else math.inf for b in unit.batches[::-1]}
        for key in islice(reversed(unit.closed), _RECENT):
            batches.setdefault(key, unit.closed[key])
        claim = Claim(1, unit.heard, dict(islice(batches.items(), 1000)))
        old = self._claims.get(unit.name, {}).get(partition)
        if not old or old.batches != claim.batches or claim.heard > old.heard + _REFRESH:
            self._unsent[unit.name, partition] = claim
            self._note(unit.name, partition, claim)

    def withdraw(self, unit: str, partition: int) -> None:
        self._unsent[unit, partition] = None

    def records(self) -> Iterator[Record]:
        unsent, self._unsent = self._unsent, {}
        for (unit, partition), claim in unsent.items():
            value = msgspec.msgpack.encode(claim) if claim else None
            yield Record(self._topic, f"{partition}|{unit}".encode(), value, 0)

    def elsewhere(self, live: LiveBatch, partition: int) -> str | None:
        """Why this is only part of a batch, if it is."""
        others = [(p, c) for p, c in self._claims.get(live.unit, {}).items() if p != partition]
        for other, claim in others:
            last = claim.batches.get(name_key(live.name), math.nan)
            if (
                last >= min(live.start, 1e300) - self._rules.idle_timeout
                or claim.heard >= live.start
            ):
                return f"its readings arrived on partitions {partition} and {other}; {FIX}"
        return None

    def close(self) -> None:
        self._reader.close()

    def _note(self, unit: str, partition: int, claim: Claim | None) -> None:
        claims = self._claims.setdefault(unit, {})
        if claim is None:
            claims.pop(partition, None)
            self.split.discard(unit)
            if not claims:
                del self._claims[unit]
            return
        claims[partition] = claim
        newest = set(islice(claim.batches, 2))
        others = [
            other
            for other, theirs in claims.items()
            if other != partition
            and (newest & theirs.batches.keys() or abs(theirs.heard - claim.heard) < 3 * _REFRESH)
        ]
        if others and unit not in self.split:
            where = {"unit": unit, "partitions": sorted([partition, *others])}
            log.error(f"a unit's readings arrive on several partitions: {FIX}", extra=where)
        (self.split.add if others else self.split.discard)(unit)
