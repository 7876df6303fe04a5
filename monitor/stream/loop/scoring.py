"""Runs the judge on a batch that is due."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple, cast

import numpy as np

from monitor.assembly.finishing import to_batch
from monitor.assembly.ready import CheckDue, Job, SilenceDue, VerdictDue
from monitor.assembly.renames import Renames
from monitor.assembly.snapshot import BatchSnapshot
from monitor.batch import Batch, Concerns, Trajectory
from monitor.clocks import Clock
from monitor.events import EarlyWarning, Event, Trace, Verdict
from monitor.judge import Judge, Memories
from monitor.learning.history import Entry, packed
from monitor.method.reference import ALL_POINTS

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
    size = sum(own.values.size for own in batch.sensors.values())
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
