"""Brings a unit's state along when its readings move to another partition, as when some are added.

The task that meets the unit holds its input at that message, and then:

1. waits until the partition that the unit has left has committed all that was sent before;
2. claims the unit in the directory, at which the other task judges the batches that have ended;
3. copies the unit from the other's changelog, and goes on.

Only committed state is read and nothing is removed, so after a crash the handover is simply made
again. Two tasks that swap units cannot wait for each other, since step 1 goes by Kafka's
timestamps and step 2 needs no input.
"""

import logging
import math
from typing import NamedTuple

from monitor.assembly.lifecycle import BatchState
from monitor.core.clocks import KafkaTime, SteadyTime
from monitor.stream.loop.setup import Setup
from monitor.stream.state.changelog import ChangelogReader
from monitor.stream.state.directory import UnitDirectory
from monitor.stream.state.unit_state import UnitState
from monitor.stream.transport import Cluster, Partition

log = logging.getLogger(__name__)
_POLL_SECONDS = 0.005
_KEPT_SECONDS = 60.0  # Units move in crowds, so a standby is kept for the next.
_LONGEST_TURN = 1.0  # Seconds. A longer pause is an outage of our own, and tries no patience.


class Standby:
    """Owns a copy of another partition's changelog, which follows its checkpoints."""

    def __init__(self, cluster: Cluster, partition: Partition) -> None:
        start = cluster.first_offsets([partition])
        self._partition, self._reader = partition, cluster.reader()
        self._reader.seek(start)
        self.changelog = ChangelogReader(*partition)

    def read_some(self) -> int:
        """Returns the offset reached."""
        for message in self._reader.poll(_POLL_SECONDS):
            self.changelog.add(message.key, message.value)
        return self._reader.position(self._partition)

    def close(self) -> None:
        self._reader.close()


class Standbys:
    """Owns the standbys that handovers have lately needed."""

    def __init__(self, cluster: Cluster, state_topic: str) -> None:
        self.cluster, self._topic = cluster, state_topic
        self._by_number: dict[int, Standby] = {}
        self._used: dict[int, SteadyTime] = {}

    def of(self, number: int, now: SteadyTime) -> Standby:
        if number not in self._by_number:
            self._by_number[number] = Standby(self.cluster, (self._topic, number))
        self._used[number] = now
        return self._by_number[number]

    def close_unused(self, now: SteadyTime) -> None:
        for number in [n for n, used in self._used.items() if now > used + _KEPT_SECONDS]:
            del self._used[number]
            self._by_number.pop(number).close()

    def close(self) -> None:
        for standby in self._by_number.values():
            standby.close()


class UnitMove(NamedTuple):
    """A unit's first message on the partition `target`, since `source` had it."""

    unit: str
    source: int
    target: int
    stamp: KafkaTime


class Arrival(NamedTuple):
    """What a handover has brought."""

    unit: str
    time: float  # In epoch seconds.
    state: UnitState | None
    is_final: bool  # Otherwise the source has later readings too, which must not be gone on from.


class _Ends(NamedTuple):
    """How far the source must have come."""

    changelog: int
    inputs: dict[str, int]  # By topic. Empty if the input no longer has that partition.


class Handover:
    """Owns the wait for one unit."""

    def __init__(
        self, move: UnitMove, setup: Setup, standbys: Standbys, directory: UnitDirectory
    ) -> None:
        self._move, self._setup, self._standbys, self._directory = move, setup, standbys, directory
        self._ends: _Ends | None = None
        self._has_claimed = False
        self._position, self._stepped, self._stalled_seconds = -1, setup.clock.now(), 0.0

    def step(self, now: SteadyTime) -> Arrival | None:
        """None until it is done. Raises `Unavailable`, and may then be called again."""
        unit, source, target, _ = self._move
        if self._ends is None:
            if source >= self._standbys.cluster.partitions(self._setup.topics.state):
                return self._arrival(None)  # That topic has been made again.
            self._ends = self._find_ends()
        standby = self._standbys.of(source, now)
        position, changelog = standby.read_some(), standby.changelog
        if position >= self._ends.changelog and changelog.has_committed(self._ends.inputs):
            arrival = self._arrival(changelog.peek(unit))
            if not (self._ends.inputs and self._is_unfinished(arrival)):
                about = {"unit": unit, "from": source, "to": target}
                log.info("a unit has moved from another partition", extra=about)
                return arrival
            if not self._has_claimed:
                self._directory.claim(unit, target, arrival.time)
                self._has_claimed = True
        if self._is_stalled(position, now):
            why = "the partition that a unit has left is stalled; its last saved state is used"
            log.error(why, extra={"unit": unit, "partition": source})
            return self._arrival(changelog.peek(unit))
        return None

    def _find_ends(self) -> _Ends:
        topics, cluster, source = self._setup.topics, self._standbys.cluster, self._move.source
        inputs = [
            (topic, source) for topic in topics.consumed if source < cluster.partitions(topic)
        ]
        ends = cluster.end_offsets([*inputs, (topics.state, source)])
        ends |= cluster.offsets_at(inputs, self._move.stamp) if inputs else {}
        return _Ends(
            ends[topics.state, source], {partition[0]: ends[partition] for partition in inputs}
        )

    def _arrival(self, state: UnitState | None) -> Arrival:
        """Its time is later than all that the source knows, even if that one's clock is ahead."""
        home = self._directory.elsewhere(self._move.unit, self._move.target)
        known = max(home.since if home else 0.0, state.heard if state else 0.0)
        time = max(self._setup.clock.stamp(), math.nextafter(known, math.inf))
        is_final = state is not None and state.assembly.clock.last_stamp <= self._move.stamp
        return Arrival(self._move.unit, time, state, is_final)

    def _is_unfinished(self, arrival: Arrival) -> bool:
        """A batch that is still running is not waited for: only the idle timeout will end it."""
        if not (arrival.state and arrival.is_final):
            return False
        unit = arrival.state.assembly
        has_ended = any(batch.state is not BatchState.RUNNING for batch in unit.batches)
        return has_ended or self._directory.is_behind(unit, self._move.source)

    def _is_stalled(self, position: int, now: SteadyTime) -> bool:
        waited = self._stalled_seconds + min(now - self._stepped, _LONGEST_TURN)
        self._stalled_seconds = waited if position == self._position else 0.0
        self._position, self._stepped = position, now
        return self._stalled_seconds > self._setup.pace.stall_timeout
