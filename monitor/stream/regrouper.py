"""The regrouper's loop. It runs beside the daemon's, on a thread and clients of its own.

One instance at a time copies all the input, since only so can it be merged by time. It is the
member of a second group that is given the one partition of the regroup topic. Copies and the new
position are committed together, fenced by that group's generation.
"""

import logging
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from msgspec.structs import replace

from monitor.core.clocks import Clock, Interval, KafkaTime, SteadyTime
from monitor.core.errors import Rejected
from monitor.core.reading import Reading
from monitor.ingest.messages.decoder import Decoder, Opened
from monitor.ingest.messages.merging import TimeMerger
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.registry import RegistryAway
from monitor.status import DaemonStatus
from monitor.stream import losses
from monitor.stream.losses import Loss
from monitor.stream.regrouped import (
    Bundles,
    births_record,
    notice_records,
    position_record,
    read_births,
    read_position,
)
from monitor.stream.rejects import reject_record, report_rejects
from monitor.stream.topics import COPY_SETTINGS, Topics, input_facts, partitions_of
from monitor.stream.transport import (
    Cluster,
    Member,
    OutOfStep,
    Partition,
    Reader,
    Record,
    Unavailable,
)

log = logging.getLogger(__name__)
_PAUSE_WHILE_AWAY = 0.5
_STANDBY_POLL = 0.2
_INPUT_CHECK_INTERVAL = 5.0


class Regrouper:
    """Owns its clients, and the `Copying` while this instance is the one that copies."""

    def __init__(
        self,
        cluster: Cluster,
        topics: Topics,
        decoders: Mapping[str, Decoder],
        clock: Clock,
        status: DaemonStatus,
        stall_timeout: float,
    ) -> None:
        assert topics.regroup
        self._cluster, self._topics, self._decoders = cluster, topics, decoders
        self._clock, self._status = clock, status
        self._stall_timeout, self._progressed = stall_timeout, clock.now()
        self._token = topics.regroup, 0
        self._has_token = False
        self._copying: Copying | None = None
        self._checking = Interval(_INPUT_CHECK_INTERVAL)
        self._made: list[Member | Reader] = []

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises `Denied` if Kafka refuses us; outages are waited out."""
        try:
            while not stop.is_set():
                try:
                    self.turn()
                except RegistryAway as error:
                    self._status.problems.report("registry", f"{error}; waiting for it")
                    self._copying = None
                    stop.wait(_PAUSE_WHILE_AWAY)
                except (OutOfStep, Unavailable) as error:
                    if self._copying:
                        about = {"cause": str(error)}
                        log.warning("regrouping again from the last commit", extra=about)
                    self._copying = None
                    stop.wait(_PAUSE_WHILE_AWAY)
                self._show_stall()
        finally:
            for client in self._made:
                client.close()
            self._cluster.close()

    def turn(self) -> None:
        member = self._member
        member.poll(0.0 if self._has_token else _STANDBY_POLL)
        if (owned := member.rebalanced()) is not None:
            self._has_token, self._copying = self._token in owned, None
            self._status.regroup_lag = {}
        if not self._has_token:
            self._status.problems.clear("registry")
            if member.joined:
                self._progressed = self._clock.now()
            return
        if self._copying is None:
            for decoder in self._decoders.values():
                decoder.context.frames.check_registry()
            self._status.problems.clear("registry")
            member.settle(self._topics.own)
            shared = self._topics, self._decoders, self._clock
            self._copying = Copying(self._cluster, self._reader, *shared)
            log.info("regrouping the input")
        copied = self._copying.step()
        if copied.records or self._checking.is_due(self._clock.now()):
            self._copying.check_inputs()
        if copied.records:
            # A dummy offset, which makes the broker check the group's generation.
            member.commit(copied.records, {self._token: 0})
            report_rejects(copied.rejects, self._status, self._clock.now())
        lag = self._status.regroup_lag = self._copying.lag
        if copied.records or not any(lag.values()):
            self._progressed = self._clock.now()

    def _show_stall(self) -> None:
        """The daemon's own input then just looks quiet, so it could not tell."""
        is_stalled = self._clock.now() > self._progressed + self._stall_timeout
        self._status.regroup_stalled = is_stalled
        if is_stalled:
            why = "regrouping has stalled: look for an outage, or an open transaction on the input"
            self._status.problems.report("regroup", why)
        else:
            self._status.problems.clear("regroup")

    @cached_property
    def _member(self) -> Member:
        topic = self._token[0]
        if not self._cluster.partitions(topic):
            raise Unavailable(f"the daemon has not made {topic} yet")
        member = self._cluster.member([topic], f"{self._topics.group}.regroup")
        self._made.append(member)
        return member

    @cached_property
    def _reader(self) -> Reader:
        reader = self._cluster.reader(is_busy=True)
        self._made.append(reader)
        return reader


# One spell of copying: from reading the saved position until the group or the input changes.


_POLL_SECONDS = 0.05
# A message waits this long, since a producer sends to its partitions at slightly different moments.
_LINGER_SECONDS = 0.25
# A partition that is ahead of the others is not read past the first count, until it falls below
# the second.
_MOST_WAITING, _FEW_WAITING = 50_000, 10_000
_MOST_MESSAGES = 50_000  # Keeps a transaction well within its time-out.
_LEAST_LIFE = 86_400.0  # Seconds for which a copy is kept, however old its original.


# A message that has been read, what its decoder made of it, when it arrived, and what was lost just
# before it. There is one for every message, and a plain tuple is the quickest to make.
_Waiting = tuple[Message, Opened, SteadyTime, Loss | None]


@dataclass
class Copied:
    """The records of one transaction, and the rejects among them."""

    records: list[Record] = field(default_factory=list)
    rejects: list[Rejected] = field(default_factory=list)


class Copying:
    """Owns the place in every input partition, and the messages that wait for their turn."""

    def __init__(
        self,
        cluster: Cluster,
        reader: Reader,
        topics: Topics,
        decoders: Mapping[str, Decoder],
        clock: Clock,
    ) -> None:
        assert topics.regrouped and topics.regroup
        self._cluster, self._reader, self._topics = cluster, reader, topics
        self._decoders, self._clock = decoders, clock
        self._target, self._position_topic = topics.regrouped, topics.regroup
        self._target_partitions = cluster.partitions(self._target)
        self._greatest_age = _greatest_age(cluster.settings(self._target) or COPY_SETTINGS)
        self._inputs = partitions_of(cluster, *topics.readings)
        self._facts = input_facts(cluster, topics.readings)
        self._merger: TimeMerger[_Waiting] = TimeMerger()
        self._losses: list[Loss] = []
        self._ends = cluster.end_offsets(self._inputs)
        self._copied = self._starting_offsets()  # The next offset to copy.
        self._read = dict(self._copied)  # The next offset to read.
        self._saved: dict[Partition, int] = {}  # So that a position is written at once.
        self._flowing = set(self._inputs)
        self._context = decoders[topics.readings[0]].context  # They all share it.
        self._units_copied: dict[str, Mapping[str, str]] = {}  # Engineering units, by unit.
        if any(decoder.needs_births for decoder in decoders.values()):
            births = read_births(cluster, reader, self._position_topic)
            self._context.births.restore(births, is_current=True)
        reader.seek(self._read)

    @property
    def lag(self) -> dict[Partition, int]:
        behind = (p for p in self._inputs if self._merger.waiting(p) or self._is_unread(p))
        return dict.fromkeys(self._inputs, 0) | {
            p: max(self._ends[p] - self._copied[p], 0) for p in behind
        }

    def check_inputs(self) -> None:
        """Raises `OutOfStep` if an input has been deleted, or has grown."""
        losses.check_same_topics(self._cluster, self._facts.ids)
        if partitions_of(self._cluster, *self._topics.readings) != self._inputs:
            raise OutOfStep("the input has more partitions")

    def step(self) -> Copied:
        """Read some more, and return what can be copied. It must be committed before the next."""
        asked = self._clock.now()
        self._ends = self._cluster.end_offsets(self._inputs)
        self._fetch()
        copied = Copied()
        for loss in self._losses:
            copied.records += self._notices(loss, self._clock.stamp())
        self._losses = []
        # A partition with nothing in hand, and more to read, may yet bring something earlier.
        if not any(not self._merger.waiting(p) and self._is_unread(p) for p in self._inputs):
            self._copy(SteadyTime(asked - _LINGER_SECONDS), copied)
        for source, births in self._context.births.take_unsaved().items():
            copied.records.append(births_record(self._position_topic, source, births))
        # Past transaction markers, or the daemons would wait for them to be copied.
        self._copied |= {p: self._read[p] for p in self._inputs if not self._merger.waiting(p)}
        if copied.records or self._copied != self._saved:
            self._saved = dict(self._copied)
            copied.records.append(
                position_record(self._position_topic, self._saved, self._facts.ids)
            )
        return copied

    def _starting_offsets(self) -> dict[Partition, int]:
        """A first run goes on from where the daemon had come without regrouping, if it had."""
        saved = read_position(self._cluster, self._reader, self._position_topic)
        wanted = saved.offsets if saved else self._cluster.group_offsets(self._topics.group)
        offsets = self._cluster.first_offsets(self._inputs)
        for partition in offsets.keys() & wanted.keys():
            topic = partition[0]
            is_new = losses.has_new_id(topic, saved.topic_ids if saved else {}, self._facts.ids)
            bounds = offsets[partition], self._ends[partition]
            offsets[partition], loss = losses.resume_point(
                topic, wanted[partition], *bounds, is_new
            )
            self._losses += [loss] if loss else []
        return offsets

    def _is_unread(self, partition: Partition) -> bool:
        return self._read[partition] < self._ends[partition]

    def _fetch(self) -> None:
        flowing = {
            partition
            for partition in self._inputs
            if self._merger.waiting(partition)
            < (_MOST_WAITING if partition in self._flowing else _FEW_WAITING)
        }
        if flowing != self._flowing:
            self._flowing = flowing
            self._reader.seek({partition: self._read[partition] for partition in flowing})
        if flowing:
            self._receive(self._reader.poll(_POLL_SECONDS))
        for partition in flowing:  # The end may lie past transaction markers.
            position = self._reader.position(partition)
            if position > self._read[partition]:
                self._losses += filter(None, [self._loss_before(partition, position)])
                self._read[partition] = position

    def _receive(self, messages: list[Message]) -> None:
        now, read, add = self._clock.now(), self._read, self._merger.add
        for message in messages:
            partition, offset, loss = (message.topic, message.partition), message.offset, None
            if offset != read[partition]:
                if offset < read[partition]:
                    raise OutOfStep(f"the offsets of {message.topic} have gone back")
                loss = self._loss_before(partition, offset)
            read[partition] = offset + 1
            opened = self._decoders[message.topic].open(message)
            add(partition, opened, message.stamp, (message, opened, now, loss))

    def _loss_before(self, partition: Partition, offset: int) -> Loss | None:
        topic, expected = partition[0], self._read[partition]
        if topic in self._facts.compacted:
            return losses.compacted_away(topic, expected, offset)
        if offset > expected + 1:  # The reader steps over what retention has deleted.
            first = self._cluster.first_offsets([partition])[partition]
            return losses.deleted(topic, first - expected) if first > expected else None
        return None

    def _copy(self, arrived_by: SteadyTime, copied: Copied) -> None:
        """The messages whose turn it is."""
        merger, bundles, units = self._merger, Bundles(self._target), self._context.units
        # A broker refuses stamps from the future, and would delete an old copy before it is read.
        latest = self._clock.stamp()
        earliest = KafkaTime(max(latest - self._greatest_age, 0.0))
        for _ in range(_MOST_MESSAGES):
            if (head := merger.peek()) is None:
                break
            message, opened, arrived, loss = head[1]
            if arrived > arrived_by:
                break
            partition, stamp = (message.topic, message.partition), message.stamp
            merger.take(partition)
            if not earliest <= stamp <= latest:
                stamp = min(max(stamp, earliest), latest)
            if loss:
                copied.records += [*bundles.take_records(), *self._notices(loss, stamp)]
            readings, reject = self._decoders[message.topic].finish(opened)
            if reject:
                copied.records.append(reject_record(reject, message, self._topics))
                copied.rejects.append(reject)
            for reading in readings:
                bundles.add(self._with_units(reading) if units else reading, stamp)
            self._copied[partition] = message.offset + 1
            if not merger.waiting(partition) and self._is_unread(partition):
                break
        copied.records += bundles.take_records()

    def _with_units(self, reading: Reading) -> Reading:
        """Another instance may score it, so engineering units that are new go with it."""
        known = self._context.units.get(reading.unit)
        if known is None or known is self._units_copied.get(reading.unit):
            return reading
        self._units_copied[reading.unit] = known
        return replace(reading, units=dict(known))

    def _notices(self, loss: Loss, stamp: KafkaTime) -> list[Record]:
        return list(notice_records(self._target, self._target_partitions, loss, stamp))


def _greatest_age(settings: Mapping[str, str]) -> float:
    """Of a copy's stamp, in seconds, if it is to outlast the retention of a topic so set."""
    retention = int(settings.get("retention.ms", -1)) / 1000
    return math.inf if retention < 0 else max(retention - _LEAST_LIFE, retention / 2)
