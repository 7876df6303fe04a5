"""How far the input has been copied. It is the one record of the regroup topic."""

from collections.abc import Iterable
from typing import Literal

import msgspec

from monitor.ingest.messages.message import Message
from monitor.stream.scan import scan
from monitor.stream.transport import Cluster, Denied, Partition, Reader, Record

_KEY = b"position"
TAIL = 1000  # Offsets. The last committed record is nearly always among so many.


class Position(msgspec.Struct):
    """The next offset of each input partition, and the ids of their topics."""

    version: Literal[1]
    next: list[tuple[str, int, int]]
    topic_ids: dict[str, str]

    @property
    def offsets(self) -> dict[Partition, int]:
        return {(topic, number): offset for topic, number, offset in self.next}


def position_record(topic: str, offsets: dict[Partition, int], ids: dict[str, str]) -> Record:
    position = Position(1, [(*partition, offset) for partition, offset in offsets.items()], ids)
    return Record(topic, _KEY, msgspec.json.encode(position), 0)


def read_position(cluster: Cluster, reader: Reader, topic: str) -> Position | None:
    """Waits out the last copier's open transaction. None if nothing has been copied yet."""
    partition = topic, 0
    first, ends = cluster.first_offsets([partition])[partition], cluster.end_offsets([partition])
    for start in (max(first, ends[partition] - TAIL), first):
        if position := position_in(scan(reader, {partition: start}, ends)):
            return position
    return None


def position_in(messages: Iterable[Message]) -> Position | None:
    """The last among these messages of the regroup topic."""
    found = [message for message in messages if message.key == _KEY]
    try:
        return msgspec.json.decode(found[-1].value or b"", type=Position) if found else None
    except msgspec.MsgspecError as error:
        raise Denied(
            f"the record of {found[-1].topic} is damaged or of a later version ({error}); "
            "upgrade batchmon, or restore the topic"
        ) from None
