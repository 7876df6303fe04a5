"""Events as the records that publish them."""

from collections.abc import Iterator

import msgspec

from monitor.clocks import KafkaTime
from monitor.events import Trace, Traces, Verdict
from monitor.stream.loop.scoring import Outcome, beside_the_verdict
from monitor.stream.topics import Topics
from monitor.stream.transport import Record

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
