"""Batches from the input topics themselves, for `fit` and `inspect`. No group is joined."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from statistics import median
from typing import NamedTuple

from monitor.assembly.finishing import to_batch
from monitor.assembly.rules import Rules
from monitor.core.batch import Batch
from monitor.core.errors import InputError
from monitor.ingest.frames.batch_list import BatchList
from monitor.ingest.frames.cutting import Cutter
from monitor.ingest.intake import Intake
from monitor.ingest.messages.collector import Collector, RowCollector
from monitor.ingest.messages.decoder import Decoder, Opened
from monitor.ingest.messages.merging import TimeMerger
from monitor.ingest.messages.message import Message
from monitor.ingest.offline import INPUT_ENDED
from monitor.stream.regrouped import read_births
from monitor.stream.state.directory import KEYING_FIX
from monitor.stream.topics import (
    compaction_warning,
    input_facts,
    is_empty,
    near_names,
    partitions_of,
)
from monitor.stream.transport import Cluster, Partition, Reader, scan

_MESSAGES_A_REPORT = 5000  # Of progress, which is slow to draw.
_UNITS_NAMED = 5
_FIRST_LOOK_BACK = 10_000  # Messages of each partition.


class TopicSpan(NamedTuple):
    """Which messages to read: between two of Kafka's stamps, or each partition's last few."""

    since: float | None = None
    until: float | None = None
    last: int | None = None


def read_history(
    cluster: Cluster,
    decoders: Mapping[str, Decoder],
    rules: Rules,
    stretch: TopicSpan,
    *,
    regroup_topic: str | None = None,
    batch_list: BatchList | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Intake:
    """Parts of batches are left out, unless the stretch is of the last few messages.

    With a `regroup_topic`, the input is regrouped. That topic may have births that it has lost.
    """
    notes, regroup = _topic_notes(cluster, decoders), bool(regroup_topic)
    starts, ends = _bounds(cluster, partitions_of(cluster, *decoders), stretch)
    total = sum(max(ends[partition] - start, 0) for partition, start in starts.items())
    collector = RowCollector(rules) if batch_list else Collector(rules)
    reader = cluster.reader(is_busy=True)
    try:
        if needing := [topic for topic, decoder in decoders.items() if decoder.needs_births]:
            saved = read_births(cluster, reader, regroup_topic) if regroup_topic else {}
            decoders[needing[0]].context.births.restore(saved, is_current=False)
        messages: Iterable[Message] = scan(reader, starts, ends)
        turns: Iterable[tuple[Message, Opened | None]]
        if needing or (regroup and not batch_list):
            opened = [(message, decoders[message.topic].open(message)) for message in messages]
            if needing:
                _recall_births(cluster, reader, {t: decoders[t] for t in needing}, starts, opened)
            turns = _in_time_order(opened)
        else:
            is_mixed = len(decoders) > 1
            messages = sorted(messages, key=lambda message: message.stamp) if is_mixed else messages
            turns = ((message, None) for message in messages)
        for message, its_opened in turns:
            if not collector.messages % _MESSAGES_A_REPORT:
                progress(collector.messages, total)
            where = f"{message.topic} partition {message.partition} offset {message.offset}"
            collector.add(decoders[message.topic], message, where, its_opened)
    finally:
        reader.close()

    notes.append(f"read {collector.messages} messages")
    if isinstance(collector, RowCollector):  # Rows are cut by their times, in whatever order.
        notes += collector.decoding_notes()
        frame = collector.frame(f"the topic {', '.join(decoders)}")
        if not frame.size:
            raise InputError(f"{frame.name} has no readings with times; {'; '.join(notes)}")
        batches = Cutter(rules, "first", batch_list).batches_of(frame, None, notes)
        return Intake(sorted(map(to_batch, batches), key=lambda batch: batch.start or 0), notes)
    found = collector.finish()
    notes += found.notes
    scattered = [unit for unit, partitions in collector.partitions.items() if len(partitions) > 1]
    if scattered and not regroup:
        units = ", ".join(scattered[:_UNITS_NAMED])
        problem = f"the readings of {units} lie on several partitions; {KEYING_FIX}"
        if not stretch.last:
            raise InputError(f"{problem}; or choose a stretch after that with --since")
        notes.append(problem)
    if stretch.last:
        return Intake(found.batches, notes, [], collector.unplaced, bool(scattered))
    ended = [batch for batch in found.batches if INPUT_ENDED not in batch.doubts]
    cut = _cut_short(ended) if any(starts.values()) else []
    whole = [batch for batch in ended if batch not in cut]
    if outside := len(found.batches) - len(whole):
        notes.append(f"{outside} batches reach outside the stretch and are left out")
    return Intake(whole, notes)


def _topic_notes(cluster: Cluster, topics: Iterable[str]) -> list[str]:
    notes = []
    for topic in topics:
        fix = "check --prefix or --topic"
        if not cluster.partitions(topic):
            near = near_names(cluster, topic)
            raise InputError(f"there is no topic {topic}; {fix}{near}")
        if is_empty(cluster, topic):
            near = near_names(cluster, topic)
            notes.append(f"the topic {topic} has never had a message; {fix}{near}")
        elif cluster.first_offsets(
            partitions := partitions_of(cluster, topic)
        ) == cluster.end_offsets(partitions):
            notes.append(
                f"retention has deleted every message of {topic}. It goes by their timestamps, so "
                "raise retention.ms if they are sent with old ones"
            )
    compacted = input_facts(cluster, topics).compacted
    return notes + [compaction_warning(topic) for topic in sorted(compacted)]


def _bounds(
    cluster: Cluster, partitions: list[Partition], stretch: TopicSpan
) -> tuple[dict[Partition, int], dict[Partition, int]]:
    starts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
    if stretch.since is not None:
        starts = ends | cluster.offsets_at(partitions, stretch.since)
    if stretch.until is not None:
        ends |= cluster.offsets_at(partitions, stretch.until)
    if stretch.last:
        starts = {p: max(starts[p], ends[p] - stretch.last) for p in partitions}
    return starts, ends


def last_messages(cluster: Cluster, topic: str, count: int) -> list[Message]:
    """So many of each partition, by their stamps."""
    starts, ends = _bounds(cluster, partitions_of(cluster, topic), TopicSpan(last=count))
    with closing(cluster.reader()) as reader:
        return sorted(scan(reader, starts, ends), key=lambda message: message.stamp)


def _in_time_order(opened: list[tuple[Message, Opened]]) -> Iterator[tuple[Message, Opened]]:
    merger: TimeMerger[tuple[Message, Opened]] = TimeMerger()
    for message, its_opened in opened:
        merger.add(
            (message.topic, message.partition), its_opened, message.stamp, (message, its_opened)
        )
    opened.clear()  # So that each is let go once it is read.
    while head := merger.peek():
        merger.take(head[0])
        yield head[1]


def _recall_births(
    cluster: Cluster,
    reader: Reader,
    decoders: Mapping[str, Decoder],
    starts: Mapping[Partition, int],
    opened: list[tuple[Message, Opened]],
) -> None:
    """Look back from the stretch, further and further, for the last birth of each source in it."""
    from monitor.ingest.messages.sparkplug import BirthSearch

    search = BirthSearch(its_opened for _, its_opened in opened)
    firsts = cluster.first_offsets(partitions_of(cluster, *decoders))
    ends, step = {partition: starts[partition] for partition in firsts}, _FIRST_LOOK_BACK
    while search.wanted and ends != firsts:
        begins = {
            partition: max(first, ends[partition] - step) for partition, first in firsts.items()
        }
        search.look_in(
            decoders[message.topic].open(message) for message in scan(reader, begins, ends)
        )
        ends, step = begins, 2 * step
    search.conclude(next(iter(decoders.values())).context.births)


def _cut_short(batches: list[Batch]) -> list[Batch]:
    """Each unit's first batch, if it is shorter than usual: it began before we looked."""
    lengths = {batch: (batch.end or 0) - (batch.start or 0) for batch in batches}
    firsts = {batch.unit: batch for batch in reversed(batches)}
    return [batch for batch in firsts.values() if lengths[batch] < median(lengths.values())]
