"""The ways in which Kafka can lose input before it is read, and how each is noticed."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from monitor.stream.transport import Cluster, Fetched, OutOfStep, part_of

# Each transaction's marker takes up one offset, so a hole of one says nothing.
_SMALLEST_HOLE = 2


class Loss(NamedTuple):
    """Messages that are gone. `reason` follows the word "while" in a verdict."""

    reason: str
    messages: int  # At least. It is 1 where they cannot be counted.


class InputLost(Exception):
    """A message says that input was lost at its place."""

    def __init__(self, loss: Loss) -> None:
        super().__init__(loss.reason)
        self.loss = loss


def deleted(topic: str, messages: int) -> Loss:
    why = f"messages of {topic} were deleted before they were read; raise the topic's retention"
    return Loss(why, max(messages, 1))


def resume_point(
    topic: str, saved: int, first: int, end: int, is_new_topic: bool
) -> tuple[int, Loss | None]:
    """Where to go on from an offset that was saved, given what the partition now holds."""
    if is_new_topic or saved > end:
        why = f"{topic} was deleted and made again, with any messages that had not been read"
        return first, Loss(why, max(first, 1))
    return (first, deleted(topic, first - saved)) if saved < first else (saved, None)


def compacted_away(topic: str, expected: int, found: int) -> Loss | None:
    """What a compacted topic has lost, if the next message is not at the expected offset."""
    if found - expected < _SMALLEST_HOLE:
        return None
    why = f"compaction removed messages of {topic} before they were read; {compaction_fix(topic)}"
    return Loss(why, found - expected)


def compaction_fix(topic: str) -> str:
    return f"set cleanup.policy=delete on {topic}, or a min.compaction.lag.ms beyond any outage"


def around_holes(run: Fetched, expected: int) -> Iterator[Fetched | Loss]:
    """A run of a compacted topic's messages in parts, with what was lost before each."""
    size, first = len(run.values), 0
    if run.message(size - 1).offset - expected >= size - 1 + _SMALLEST_HOLE:
        for index in range(size):
            offset = run.message(index).offset
            if loss := compacted_away(run.partition[0], expected, offset):
                yield from [part_of(run, first, index)] if index > first else []
                yield loss
                first = index
            expected = offset + 1
    yield part_of(run, first, size)


def has_new_id(topic: str, saved: Mapping[str, str], now: Mapping[str, str]) -> bool:
    return topic in saved and topic in now and saved[topic] != now[topic]


def check_same_topics(cluster: Cluster, ids: Mapping[str, str]) -> None:
    """Raises `OutOfStep` if one of these topics has been deleted since it had this id."""
    for topic, known in ids.items():
        if cluster.topic_id(topic) != known:
            raise OutOfStep(f"the topic {topic} has been deleted")
