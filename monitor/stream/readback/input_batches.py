"""Batches from the input topics themselves, for `fit` and `inspect`. No group is joined."""

from collections.abc import Callable, Iterable, Mapping
from statistics import median

from monitor.assembly.rules import Rules
from monitor.batch import Batch
from monitor.errors import InputError
from monitor.ingest.intake import Intake
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.message import Decoder, Message
from monitor.stream.readback.scan import scan
from monitor.stream.state.directory import KEYING_FIX
from monitor.stream.topics import partitions_of
from monitor.stream.transport import Cluster

_MESSAGES_A_REPORT = 5000  # Of progress, which is slow to draw.


def read_history(
    cluster: Cluster,
    decoders: Mapping[str, Decoder],
    rules: Rules,
    *,
    since: float | None = None,
    until: float | None = None,
    last: int | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Intake:
    """Times are Kafka's stamps. With `last` (messages a partition), parts of batches are kept."""
    for topic in decoders:
        if not cluster.partitions(topic):
            raise InputError(f"there is no topic {topic}; check --prefix or --topic")
    partitions = partitions_of(cluster, *decoders)
    starts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
    if since is not None:
        starts = ends | cluster.offsets_at(partitions, since)
    if until is not None:
        ends |= cluster.offsets_at(partitions, until)
    if last:
        starts = {
            partition: max(starts[partition], ends[partition] - last) for partition in partitions
        }
    total = sum(max(ends[partition] - starts[partition], 0) for partition in partitions)
    collector, reader = Collector(rules), cluster.reader()
    try:
        messages: Iterable[Message] = scan(reader, starts, ends)
        if len(decoders) > 1:
            messages = sorted(messages, key=lambda message: message.stamp)
        for message in messages:
            if not collector.messages % _MESSAGES_A_REPORT:
                progress(collector.messages, total)
            where = f"{message.topic} partition {message.partition} offset {message.offset}"
            collector.add(decoders[message.topic], message, where)
    finally:
        reader.close()

    ended, running = collector.batches()
    notes = [f"read {collector.messages} messages", *collector.notes()]
    if scattered := [unit for unit, seen in collector.partitions.items() if len(seen) > 1]:
        problem = (
            f"the readings of {', '.join(scattered[:5])} lie on several partitions; {KEYING_FIX}"
        )
        if not last:
            raise InputError(f"{problem}; or choose a stretch after that with --since")
        notes.append(problem)
    if last:
        return Intake(ended + running, notes)
    cut = _cut_short(ended) if any(starts.values()) else []
    if cut or running:
        notes.append(
            f"{len(cut) + len(running)} batches reach outside the stretch and are left out"
        )
    return Intake([batch for batch in ended if batch not in cut], notes)


def _cut_short(batches: list[Batch]) -> list[Batch]:
    """Each unit's first batch, if it is shorter than usual: it began before we looked."""
    lengths = {batch: (batch.end or 0) - (batch.start or 0) for batch in batches}
    firsts = {batch.unit: batch for batch in reversed(batches)}
    return [batch for batch in firsts.values() if lengths[batch] < median(lengths.values())]
