"""Checks and verdicts: running the judge on a batch that is due, and publishing what it finds."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import NamedTuple, cast

import msgspec
import numpy as np

from monitor.assembly.finishing import to_batch
from monitor.assembly.ready import CheckDue, Job, SilenceDue, VerdictDue
from monitor.assembly.rules import Renames
from monitor.assembly.snapshot import BatchSnapshot
from monitor.core.batch import Batch, Concerns, Trajectory
from monitor.core.clocks import Clock, KafkaTime
from monitor.core.events import EarlyWarning, Event, Trace, Traces, Verdict
from monitor.judging.judge import Judge, Memories
from monitor.learning.history import Entry, packed
from monitor.method.reference import ALL_POINTS
from monitor.stream.topics import Topics
from monitor.stream.transport import Record

log = logging.getLogger(__name__)


class Inputs(NamedTuple):
    """What a job needs beside its batch."""

    judge: Judge
    renames: Renames
    memories: Memories
    failure: str | None  # Why the batch cannot be scored, if it cannot.
    is_good: Mapping[str, bool]  # The unit's marks, by verdict id.
    bookmark: object  # From the batch's last check, if this process made it.
    kept_bytes: int = 0  # The most that a batch may take in the history, if one is kept.
    units: Mapping[str, str] = {}  # The engineering units that the unit's messages have given.

    def batch_of(self, snapshot: BatchSnapshot) -> Batch:
        return self.renames.applied_to(to_batch(snapshot).with_units(self.units))


class Outcome(NamedTuple):
    """What a job found, and what is remembered of the unit after it."""

    events: list[Event]
    memories: Memories
    traces: dict[str, Trace] = {}
    seconds: float = 0.0
    clock_jumps: tuple[float, ...] = ()  # Steps forward, which only the reference can tell.
    bookmark: object = None
    kept: tuple[Entry, bytes] | None = None  # For the history.

    @property
    def warned(self) -> Concerns:
        return frozenset(event.about for event in self.events if isinstance(event, EarlyWarning))


def run_job(job: Job, inputs: Inputs, clock: Clock) -> Outcome:
    """Changes nothing that it is given, so it may run on another thread."""
    began = clock.now()
    try:
        inputs = inputs._replace(memories=inputs.judge.with_marks(inputs.memories, inputs.is_good))
        outcome = _judge(job.batch, inputs) if isinstance(job, VerdictDue) else _check(job, inputs)
    except Exception as error:  # One odd batch must not stop the plant's monitoring.
        log.exception("scoring failed", extra={"unit": job.batch.unit, "batch": job.batch.name})
        reason = f"batchmon failed on it ({type(error).__name__}); please report this"
        events: list[Event] = [_unscored(job.batch, reason)] * isinstance(job, VerdictDue)
        outcome = Outcome(events, inputs.memories)
    return outcome._replace(seconds=clock.now() - began)


@contextmanager
def beside_the_verdict(
    work: str, batch: BatchSnapshot | Verdict, level: int = logging.ERROR
) -> Iterator[None]:
    """For work that a verdict does not rest on. If it fails, it is logged and left out."""
    try:
        yield
    except Exception:
        name = batch.batch if isinstance(batch, Verdict) else batch.name
        log.log(level, f"{work} failed", extra={"unit": batch.unit, "batch": name}, exc_info=True)


def _check(job: CheckDue | SilenceDue, inputs: Inputs) -> Outcome:
    judge, memories, failure = inputs.judge, inputs.memories, inputs.failure
    if failure:
        return Outcome([], memories)
    batch = inputs.batch_of(job.batch)
    if isinstance(job, SilenceDue):
        warning = None
        if "overrun" not in job.batch.warned:
            warning = judge.check_silence(batch, memories, job.seconds, job.expects_end)
        return Outcome([warning] if warning else [], memories, bookmark=inputs.bookmark)
    points = range(job.batch.checks_done, job.stop)
    checked = judge.check(batch, memories, points, job.batch.warned, inputs.bookmark)
    return Outcome([*checked.warnings], memories, bookmark=checked.bookmark)


def _judge(sealed: BatchSnapshot, inputs: Inputs) -> Outcome:
    judge, memories, failure = inputs.judge, inputs.memories, inputs.failure
    if failure or sealed.start == math.inf:
        verdict = _unscored(sealed, failure or "it ended with no readings")
        verdict.exempt = "ignored" if judge.ignores(sealed.unit, sealed.recipe) else None
        return Outcome([verdict], memories)
    batch = inputs.batch_of(sealed)
    # Checks that its end overtook are made now, so that a backlog gives the same warnings.
    points = ALL_POINTS[sealed.checks_done :]
    events: list[Event] = []
    with beside_the_verdict("an early check", sealed):
        events += judge.check(batch, memories, points, sealed.warned, inputs.bookmark).warnings
    updated = dict(memories)
    conclusion = judge.conclude(batch, updated)
    events += conclusion.events
    jumps = tuple(e.clock_jump for e in events if isinstance(e, Verdict) and e.clock_jump)
    traces = {}
    with beside_the_verdict("drawing", sealed):
        traces = conclusion.draw()
    kept = None
    with beside_the_verdict("keeping it in the history", sealed):
        kept = _kept(batch, cast(Verdict, conclusion.events[0]), inputs.kept_bytes)
    return Outcome(events, updated, traces, clock_jumps=jumps, kept=kept)


def _kept(batch: Batch, verdict: Verdict, most: int) -> tuple[Entry, bytes] | None:
    if not most or verdict.exempt == "ignored":
        return None
    # A byte for each reading is less than it will take, and spares packing a huge batch.
    size = sum(trajectory.values.size for trajectory in batch.sensors.values())
    if size <= most and (size := len(content := packed(batch))) <= most:
        return Entry.of(batch, verdict, size), content
    if verdict.exempt:
        fix = "raise learning.kept_bytes, or fit a reference by hand"
        verdict.exempt, verdict.reason = None, f"it is too large to learn from; {fix}"
        verdict.summary = f"not scored: {verdict.reason}"
    return None


def _unscored(sealed: BatchSnapshot, reason: str) -> Verdict:
    """Its readings may be gone, but its first and last times still give it its id."""
    has_times = sealed.start < math.inf
    times = np.array([sealed.start, max(sealed.start, sealed.latest)] if has_times else [])
    times -= sealed.circumstances.clock_offset
    outline = Batch(sealed.unit, sealed.name, {"": Trajectory(times, times)}, recipe=sealed.recipe)
    return Verdict.of(outline, reason=reason).noting(*sealed.circumstances.notes)


# Runs a task's checks and verdicts, without holding up the loop for long.


# A batch with more readings than this takes long enough to delay other units' verdicts.
_LARGE_BATCH = 200_000


class JobQueue:
    """Owns the jobs that are waiting, and the large ones that run on another thread.

    The assembler gives out one job of a unit at a time, so their order here does not matter.
    """

    def __init__(
        self, inputs_for: Callable[[Job], Inputs], executor: Executor, clock: Clock
    ) -> None:
        self._inputs_for, self._executor, self._clock = inputs_for, executor, clock
        self._waiting: deque[Job] = deque()
        self._running: dict[Future[Outcome], Job] = {}

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def has_running(self) -> bool:
        return bool(self._running)

    def add(self, jobs: Iterable[Job]) -> None:
        self._waiting += jobs

    def run(self, seconds: float) -> Iterator[tuple[Job, Outcome]]:
        """Each job that finishes, for about this long. More may be added meanwhile."""
        until = self._clock.now() + seconds
        for future in [future for future in self._running if future.done()]:
            yield self._running.pop(future), future.result()
        while self._waiting and self._clock.now() < until:
            job = self._waiting.popleft()
            arguments = job, self._inputs_for(job), self._clock
            if job.batch.readings.total > _LARGE_BATCH:
                self._running[self._executor.submit(run_job, *arguments)] = job
            else:
                yield job, run_job(*arguments)


# Events as the records that publish them.


MOST_BYTES = 900_000  # Under Kafka's default limit on a record.
_MOST_SENSORS = 100  # Of a verdict that is too large, and of any verdict's traces.


def event_records(outcome: Outcome, topics: Topics, stamp: KafkaTime) -> Iterator[Record]:
    for event in outcome.events:
        key = event.unit.encode()
        if not isinstance(event, Verdict):
            yield Record(topics.alarms, key, msgspec.json.encode(event), stamp=stamp)
            continue
        value = _encoded_verdict(event)
        yield Record(topics.verdicts, key, value, stamp=stamp)
        if event.status == "alarm":
            yield Record(topics.alarms, key, value, stamp=stamp)
        traces = b""
        with beside_the_verdict("drawing", event):
            traces = _encoded_traces(event, outcome.traces) if outcome.traces else b""
        if 0 < len(traces) <= MOST_BYTES:
            yield Record(topics.traces, event.id.encode(), traces, stamp=stamp)


def _encoded_verdict(verdict: Verdict) -> bytes:
    """One that is too large keeps only the sensors that it blames."""
    value = msgspec.json.encode(verdict)
    if len(value) <= MOST_BYTES:
        return value
    causes = verdict.causes[:_MOST_SENSORS]
    blamed = {cause.sensor for cause in causes}
    sensors = {name: score for name, score in verdict.sensors.items() if name in blamed}
    return msgspec.json.encode(msgspec.structs.replace(verdict, sensors=sensors, causes=causes))


def _encoded_traces(verdict: Verdict, traces: dict[str, Trace]) -> bytes:
    blamed = {cause.sensor for cause in verdict.causes}
    names = sorted(traces, key=lambda name: name not in blamed)[:_MOST_SENSORS]
    return msgspec.msgpack.encode(Traces(1, {name: traces[name] for name in names}, verdict.recipe))
