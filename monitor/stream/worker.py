"""Everything for one partition number: messages in, records for the next checkpoint out."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import msgspec

from monitor.assembly.assembler import Assembler
from monitor.assembly.rules import Rules
from monitor.assembly.schedule import Job
from monitor.assembly.state import NO_MORE_CHECKS, Census, LiveBatch
from monitor.errors import Rejected
from monitor.events import Reject
from monitor.ingest.messages.message import Decoder, Message
from monitor.stream.claims import Claims
from monitor.stream.ledger import Ledger, UnitHistory
from monitor.stream.references import References
from monitor.stream.scoring import Outcome, records_of, run_job
from monitor.stream.tally import Tally, signal_of
from monitor.stream.topics import Topics
from monitor.stream.transport import Fetched, Record

log = logging.getLogger(__name__)
_LARGE = 200_000  # Readings; a larger batch is scored on another thread.
_FORGET_AFTER = 90 * 86400.0


@dataclass(frozen=True)
class Workshop:
    """What the workers of one process share."""

    topics: Topics
    rules: Rules
    decoders: Mapping[str, Decoder]
    references: References
    claims: Claims
    census: Census
    executor: Executor


class Worker:
    def __init__(self, number: int, shop: Workshop, ledger: Ledger, now: float) -> None:
        self.number, self._shop, self._ledger = number, shop, ledger
        self.assembler = Assembler(shop.rules, shop.references.check_plan, shop.census)
        self.assembler.now = now
        self.saved_offsets, self.histories = ledger.restore(self.assembler)
        self.outbox: list[Record] = []
        self.tally = Tally()
        self._dirty: set[str] = set()
        self._queue: deque[Job] = deque()
        self._running: dict[str, tuple[Job, Future[Outcome], list[Job]]] = {}
        self._last: Message | None = None
        self.counted_at, self.counted_batches, self.counted_bytes, self.uncounted = (
            -math.inf,
            0,
            0,
            0,
        )
        for unit in self.assembler.units.values():
            if unit.batches:
                shop.claims.notice(unit, number)

    @property
    def lives(self) -> Iterator[LiveBatch]:
        return (live for unit in self.assembler.units.values() for live in unit.batches)

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    @property
    def scoring(self) -> bool:
        return bool(self._running)

    def consume(self, run: Fetched) -> None:
        decoder = self._shop.decoders[run.slot[0]]
        decode, add, stamps = decoder.decode, self.assembler.add, run.stamps
        refused, size, before = self.assembler.refused, len(stamps), self.assembler.readings
        plain = decoder.decode_plain(run.values)
        for index in self.assembler.add_plain(plain, stamps, decoder.latest):
            message = run.message(index) if decoder.needs_envelope else run.values[index]
            try:
                for reading in decode(message):
                    try:  # The rest of a message's readings may be fine.
                        add(reading, stamps[index])
                    except Rejected as refusal:
                        refused.append(refusal)
            except Rejected as refusal:
                refused.append(refusal)
            except Exception as error:
                log.exception("a message could not be handled")
                refused.append(Rejected("internal", f"batchmon failed: {type(error).__name__}"))
            if refused:
                self._reject(run.message(index))
        self._last = run.message(size - 1)
        self.uncounted += self.assembler.readings - before
        heard = time.time()
        for name, unit in self.assembler.touched.items():
            if unit.seen == self.assembler.now:
                self._history(name).heard = heard
        self._collect()

    def tick(self, horizon: float) -> None:
        self.assembler.tick(horizon)
        if self.assembler.refused:
            self._reject(
                self._last or Message(self._shop.topics.readings[0], self.number, -1, 0, None, None)
            )
        self._collect()

    def work(self, until: float) -> None:
        """Run the jobs that are due, each unit's in order, until `time.monotonic()` says stop."""
        for unit in [unit for unit, (_, future, _) in self._running.items() if future.done()]:
            job, future, behind = self._running.pop(unit)
            self._finish(job, future.result())
            self._queue.extendleft(reversed(behind))
        while self._queue and time.monotonic() < until:
            job = self._queue.popleft()
            live = job.live
            if live.unit in self._running:
                self._running[live.unit][2].append(job)
            elif not (job.so_far and live.checks_done == NO_MORE_CHECKS):
                failure = live.failure or self._shop.claims.elsewhere(live, self.number)
                memories = self._history(live.unit).memories
                task = job, self._shop.references.judge, memories, failure
                if live.count > _LARGE:
                    self._running[live.unit] = job, self._shop.executor.submit(run_job, *task), []
                else:
                    self._finish(job, run_job(*task))
        self._collect()

    def checkpoint(self, offsets: dict[str, int]) -> tuple[list[Record], Tally]:
        """The records that save its progress, if there is any, and what they will have done."""
        self._collect()
        records, self.outbox = self.outbox, []
        tally, self.tally = self.tally, Tally()
        for name in self._dirty:
            unit, history = self.assembler.units[name], self._history(name)
            records += self._ledger.changes(unit, history)
            tally.units[name] = history, unit.current.name if unit.current else None
        self._dirty.clear()
        tally.readings, self.assembler.readings = self.assembler.readings, 0
        tally.idle_readings, self.assembler.idle_readings = self.assembler.idle_readings, 0
        if records or offsets != self.saved_offsets:
            records += self._ledger.offsets(offsets)
            self.saved_offsets = offsets
        return records, tally

    def count(self, now: float) -> None:
        sizes = [live.bytes for live in self.lives]
        self.counted_at, self.counted_batches, self.counted_bytes = now, len(sizes), sum(sizes)
        self.uncounted = 0

    def lose_input(self, reason: str) -> None:
        """Messages are gone, so every batch that was running may have a hole."""
        for live in list(self.lives):
            if not live.sealed:
                self.assembler.give_up(live, reason)

    def forget_departed(self) -> None:
        """Drop units that have long sent nothing, so that the state stays bounded."""
        for name, unit in list(self.assembler.units.items()):
            departed = 0 < self._history(name).heard < time.time() - _FORGET_AFTER
            if departed and not unit.batches and name not in self.assembler.timed:
                del self.assembler.units[name], self.histories[name]
                self._dirty.discard(name)
                self._shop.census.units -= 1
                self._shop.claims.withdraw(name, self.number)
                self.outbox += self._ledger.forget(name)
                self.tally.departed.append(name)

    def _history(self, unit: str) -> UnitHistory:
        return self.histories.get(unit) or self.histories.setdefault(unit, UnitHistory())

    def _collect(self) -> None:
        assembler, claims = self.assembler, self._shop.claims
        for job in assembler.jobs:
            self._history(job.live.unit).changed |= job.live.sealed
        self._queue += assembler.jobs
        assembler.jobs.clear()
        self._dirty.update(assembler.touched)
        for unit in assembler.touched.values():
            if unit.changed:
                claims.notice(unit, self.number)
        assembler.touched.clear()

    def _finish(self, job: Job, outcome: Outcome) -> None:
        live, history, now = job.live, self._history(job.live.unit), time.time()
        self.outbox += records_of(outcome, self._shop.topics, now)
        self.tally.events += outcome.events
        for event in outcome.events:
            history.signals.update(signal_of(event, now))
            history.changed = True
        if job.so_far:
            live.checks_done = NO_MORE_CHECKS if outcome.events else job.point + 1
            if outcome.events:
                live.checks_begun = NO_MORE_CHECKS
                live.check_timer, live.watch = None, math.inf
            self.assembler.mark_changed(self.assembler.units[live.unit])
        else:
            history.memories = outcome.memories
            self.tally.scoring.append(outcome.seconds)
            self.assembler.done(live)

    def _reject(self, message: Message) -> None:
        refusal = self.assembler.refused[0]
        self.assembler.refused.clear()
        reject = Reject(
            reason=refusal.reason,
            detail=str(refusal)[:1000].encode(errors="replace").decode(),
            topic=message.topic,
            partition=message.partition,
            offset=message.offset,
            message=(message.value or b"")[:4096].decode(errors="replace"),
        )
        key = (message.key or b"")[:256]
        self.outbox.append(Record(self._shop.topics.rejects, key, msgspec.json.encode(reject)))
        self.tally.rejects[refusal.reason] += 1
