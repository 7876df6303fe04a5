"""The daemon's loop: poll, assemble, score, checkpoint.

Memory is only a cache of the state topic. After a rebalance or any doubt about a checkpoint,
it is thrown away and restored, and the input is read again from the offsets saved with it.
"""

import logging
import math
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

from monitor.assembly.rules import Rules
from monitor.assembly.state import Census
from monitor.ingest.messages.message import Decoder
from monitor.status import DaemonStatus, PartitionStatus
from monitor.stream.claims import Claims
from monitor.stream.feed import Feed
from monitor.stream.references import References
from monitor.stream.restoring import Restoring
from monitor.stream.tally import Tally
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Member, OutOfStep, Reader, Slot, Unavailable
from monitor.stream.upkeep import keep_within_limits
from monitor.stream.worker import Worker, Workshop

log = logging.getLogger(__name__)
_POLL = 0.05
_HICCUP = 3.0  # A longer step in the horizon is a spell of lag or outage.
_MOST_UNSAVED = 4_000_000  # Readings


@dataclass(frozen=True)
class Pace:
    checkpoint_interval: float = 1.0
    stall_timeout: float = 120.0


class Daemon:
    def __init__(
        self,
        cluster: Cluster,
        topics: Topics,
        rules: Rules,
        decoders: Mapping[str, Decoder],
        references: References,
        status: DaemonStatus,
        pace: Pace = Pace(),
    ) -> None:
        self._cluster, self._topics, self._rules, self._pace = cluster, topics, rules, pace
        self._decoders, self._references, self._status = decoders, references, status
        self._shop: Workshop | None = None
        self._member: Member | None = None
        self._reader: Reader | None = None
        self._owned: set[Slot] | None = None
        self._must_restore = False
        self._restoring: Restoring | None = None
        self._running: dict[int, tuple[Worker, Feed]] = {}
        self._away = False
        self._polled = self._probed = self._kept = self._saved = self._listened = -math.inf
        self._saving_took = 0.0

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Raises `Denied` if Kafka refuses us; outages are waited out."""
        try:
            while not stop.is_set():
                if not self.turn():
                    stop.wait(0.5)
            if not self._away:
                with suppress(Unavailable, OutOfStep):
                    self._checkpoint()
        finally:
            self.close()

    def turn(self) -> bool:
        """One pass. False if Kafka was away."""
        self._status.alive_until = time.monotonic() + self._pace.stall_timeout
        try:
            self._turn()
        except OutOfStep as error:
            log.warning("restoring from the last checkpoint", extra={"cause": str(error)})
            self._drop()
        except Unavailable as error:
            if not self._away:
                log.warning("Kafka is away; waiting for it", extra={"cause": str(error)})
            self._away, self._status.kafka_up, self._status.ready = True, False, False
            if self._restoring:
                self._drop()
            return False
        return True

    def close(self) -> None:
        self._status.ready = False
        for client in (self._member, self._reader, self._shop and self._shop.claims, self._cluster):
            if client:
                client.close()
        if self._shop:
            self._shop.executor.shutdown(wait=False, cancel_futures=True)

    def _turn(self) -> None:
        if time.monotonic() > self._kept + 1:
            self._keep_up()
        member, shop = self._connect()
        busy = any(worker.busy for worker, _ in self._running.values())
        if not busy or time.monotonic() > self._polled + 2:
            self._poll(member)
        if self._must_restore and self._owned is not None:
            self._begin_restoring(member, shop)
        if self._restoring:
            self._restore(self._restoring, member)
        self._probe()
        now = time.monotonic()
        for worker, feed in self._running.values():
            worker.assembler.now, horizon = now, feed.horizon
            for run in feed.take(now):
                worker.consume(run)
            if feed.horizon > horizon + _HICCUP:
                worker.assembler.excuse(feed.horizon - horizon)
            worker.tick(feed.horizon)
        if shop.claims.posting and now > self._listened + 0.2:
            self._listened = now
            shop.claims.listen()
        shop.claims.update()
        for worker, _ in self._running.values():
            worker.work(time.monotonic() + 0.5 / len(self._running))
        keep_within_limits([worker for worker, _ in self._running.values()], shop, self._status)
        if self._checkpoint_is_due():
            self._checkpoint()

    def _connect(self) -> tuple[Member, Workshop]:
        if self._shop is None:
            self._topics.create(self._cluster)
            claims = Claims(self._topics.units, self._rules, self._cluster.reader(committed=False))
            shared = self._topics, self._rules, self._decoders, self._references
            self._shop = Workshop(*shared, claims, Census(), ThreadPoolExecutor(1, "scoring"))
        self._reader = self._reader or self._cluster.reader()
        self._member = self._member or self._cluster.member(
            self._topics.readings, self._topics.group
        )
        return self._member, self._shop

    def _poll(self, member: Member) -> None:
        timers = any(w.assembler.timed or w.outbox or w.scoring for w, _ in self._running.values())
        fetched = None
        try:
            fetched = member.poll(0.0 if self._restoring else _POLL / 2 if timers else _POLL * 2)
        finally:
            self._polled = time.monotonic()
            if (owned := member.rebalanced()) is not None:
                self._owned = owned
            if owned is not None or fetched is None:  # Messages may be lost with an error.
                self._drop()
        for run in fetched:
            if running := self._running.get(run.slot[1]):
                running[1].receive(run, self._polled)

    def _drop(self) -> None:
        self._running.clear()
        # At once, or a poll that fails on a lost offset would fail again before any restore.
        for slot in self._owned or ():
            assert self._member
            self._member.pause(slot, True)
        self._restoring, self._must_restore, self._status.ready = None, True, False
        self._status.partitions = {number: PartitionStatus() for _, number in self._owned or ()}
        if self._shop:
            self._shop.census.units = self._shop.census.open_batches = 0
            self._shop.claims.drop_unsent()

    def _begin_restoring(self, member: Member, shop: Workshop) -> None:
        assert self._reader and self._owned is not None
        if self._owned:
            shop.claims.posting = self._topics.create(self._cluster) > 1
            member.settle(self._topics.outputs)
            self._restoring = Restoring(self._owned, self._cluster, self._reader, shop)
        self._must_restore = False

    def _restore(self, restoring: Restoring, member: Member) -> None:
        for worker, feed in restoring.step(member, time.monotonic()):
            self._running[worker.number] = worker, feed
            shown = self._status.partitions[worker.number]
            units = worker.assembler.units
            Tally(
                units={
                    name: (worker.histories[name], unit.current.name if unit.current else None)
                    for name, unit in units.items()
                }
            ).show(self._status, shown)
            shown.restoring = False
        if not restoring.ledgers:
            self._restoring, self._probed = None, -math.inf
            assert self._shop
            about = {
                "partitions": sorted(self._running),
                "open_batches": self._shop.census.open_batches,
            }
            log.info("running", extra=about)

    def _probe(self) -> None:
        """Ask where the input ends. That moves the horizon, and shows that Kafka is there."""
        now = time.monotonic()
        due = any(
            feed.waiting or (self._probed < worker.assembler.next_due() <= now)
            for worker, feed in self._running.values()
        )
        if now < self._probed + (_POLL if due else 0.5):
            return
        slots = [slot for _, feed in self._running.values() for slot in feed.offsets]
        ends = self._cluster.end_offsets(slots or [(self._topics.units, 0)])
        self._probed, stalled = now, False
        if self._away:
            log.info("Kafka is back")
        for number, (_, feed) in self._running.items():
            if self._away:
                feed.progressed = time.monotonic()
            feed.probed(ends, now)
            shown = self._status.partitions[number]
            shown.lag, stuck = feed.lag, now > feed.progressed + self._pace.stall_timeout
            if stuck and not shown.stalled:
                why = "a partition has stalled: look for an open transaction or a corrupt record"
                log.error(why, extra={"partition": number, "lag": shown.lag})
            shown.stalled, stalled = stuck, stalled or stuck
        settled = not (self._must_restore or self._restoring) and bool(
            self._member and self._member.joined
        )
        self._away, self._status.kafka_up = False, True
        self._status.ready = settled and not stalled

    def _keep_up(self) -> None:
        hourly = int(self._kept // 3600 if self._kept > 0 else -1) != int(time.monotonic() // 3600)
        self._kept = time.monotonic()
        limits, by_reading = self._rules.limits, self._rules.batches.by == "reading"
        # One wild time can end a batch that goes by tags or windows, so there the bound is tight.
        ahead = limits.future_seconds or (366 * 86400 if by_reading else 3600)
        for decoder in self._decoders.values():
            decoder.latest = min(time.time() + ahead, 1e11)
        reloaded = self._references.refresh()
        for worker, _ in self._running.values():
            if reloaded:
                for unit in worker.assembler.units.values():
                    worker.assembler.resume(unit)
            if hourly:
                worker.forget_departed()

    def _checkpoint_is_due(self) -> bool:
        """Events go out at once, unless that would leave too little time for catching up."""
        workers = [worker for worker, _ in self._running.values()]
        waited, now = time.monotonic() - self._saved, time.monotonic()
        behind = any(feed.horizon < now - 1.5 for _, feed in self._running.values())
        if not behind and any(worker.tally.events for worker in workers):
            return waited > self._saving_took / 2
        if sum(w.assembler.readings + 500 * len(w.outbox) for w in workers) > _MOST_UNSAVED:
            return True
        return waited > max(self._pace.checkpoint_interval, min(6 * self._saving_took, 30))

    def _checkpoint(self) -> None:
        if not (self._member and self._shop):
            return
        began, records, offsets, tallies = time.monotonic(), [], {}, {}
        for number, (worker, feed) in self._running.items():
            own, tallies[number] = worker.checkpoint({s[0]: o for s, o in feed.offsets.items()})
            if own:
                records += own
                offsets.update(feed.offsets)
        if records:
            self._shop.claims.update()
            records += self._shop.claims.records()
            try:
                self._member.commit(records, offsets)
            except OutOfStep:
                self._status.checkpoint_failures += 1
                raise
            self._saving_took = time.monotonic() - began
            self._status.on_checkpoint(self._saving_took)
        self._saved = time.monotonic()
        for number, tally in tallies.items():
            tally.show(self._status, self._status.partitions[number])
