"""Runs the judge on a batch that is due, and makes the records that publish the outcome."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np

from monitor.assembly.schedule import Job
from monitor.assembly.state import NO_MORE_CHECKS, LiveBatch
from monitor.batch import Batch, Trajectory
from monitor.events import Event, Trace, Verdict
from monitor.judge import Judge, Memories
from monitor.stream.topics import Topics
from monitor.stream.transport import Record

log = logging.getLogger(__name__)
_MOST_BYTES = 900_000
_MOST_TRACES = 100


class Traces(msgspec.Struct):
    """A record of the traces topic, keyed by the verdict's id."""

    version: int
    sensors: dict[str, Trace]


@dataclass(slots=True)
class Outcome:
    events: list[Event]
    memories: Memories
    traces: dict[str, Trace] = field(default_factory=dict)
    seconds: float = 0.0


def run_job(job: Job, judge: Judge, memories: Memories, failure: str | None) -> Outcome:
    """Changes nothing that it is given, so it may run on another thread."""
    began, live = time.perf_counter(), job.live
    outcome = Outcome([], memories)
    try:
        if job.so_far:
            points = job.point, job.point + 1
            warning = None if failure else judge.check(job.so_far, memories, *points)
            outcome.events += filter(None, [warning])
        elif failure or not live.series:
            outcome.events.append(_unscored(live, failure or "it ended with no readings"))
        else:
            batch, updated = live.finish(), dict(memories)
            if live.checks_done < NO_MORE_CHECKS:
                outcome.events += filter(None, [judge.check(batch, memories, live.checks_done)])
            events, traces = judge.finish(batch, updated), judge.traces(batch)
            outcome = Outcome(outcome.events + events, updated, traces)
    except Exception as error:  # One odd batch must not stop the plant's monitoring.
        log.exception("scoring failed", extra={"unit": live.unit, "batch": live.name})
        if not job.so_far:
            reason = f"batchmon failed on it ({type(error).__name__}); please report this"
            outcome.events.append(_unscored(live, reason))
    outcome.seconds = time.perf_counter() - began
    return outcome


def records_of(outcome: Outcome, topics: Topics, now: float) -> Iterator[Record]:
    for event in outcome.events:
        key, value = event.unit.encode(), msgspec.json.encode(event)
        if not isinstance(event, Verdict):
            yield Record(topics.alarms, key, value, stamp=now)
            continue
        blamed = [cause.sensor for cause in event.causes]
        if len(value) > _MOST_BYTES:
            sensors = {name: own for name, own in event.sensors.items() if name in blamed[:100]}
            short = msgspec.structs.replace(event, sensors=sensors, causes=event.causes[:100])
            value = msgspec.json.encode(short)
        yield Record(topics.verdicts, key, value, stamp=now)
        if event.status == "alarm":
            yield Record(topics.alarms, key, value, stamp=now)
        if outcome.traces:
            names = sorted(outcome.traces, key=lambda name: name not in blamed)[:_MOST_TRACES]
            traces = Traces(1, {name: outcome.traces[name] for name in names})
            if len(packed := msgspec.msgpack.encode(traces)) <= _MOST_BYTES:
                yield Record(topics.traces, event.id.encode(), packed, stamp=now)


def _unscored(live: LiveBatch, reason: str) -> Verdict:
    """Its readings may be gone, but its first and last times still give it its id."""
    times = np.array([live.start, max(live.start, live.latest)] * (live.start < math.inf))
    outline = Batch(live.unit, live.name, {"": Trajectory(times, times)}, recipe=live.recipe)
    return Verdict.of(outline, reason=reason)
