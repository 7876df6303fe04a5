"""How far the input has been copied. It is the one record of the regroup topic."""

from typing import Literal

import msgspec

from monitor.stream.scan import scan
from monitor.stream.transport import Cluster, Denied, Partition, Reader, Record

_KEY = b"position"
_TAIL = 1000  # Offsets. The last committed record is nearly always among so many.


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
    for start in (max(first, ends[partition] - _TAIL), first):
        values = [m.value for m in scan(reader, {partition: start}, ends) if m.key == _KEY]
        if values:
            try:
                return msgspec.json.decode(values[-1] or b"", type=Position)
            except msgspec.MsgspecError as error:
                raise Denied(
                    f"the record of {topic} is damaged or of a later version ({error}); "
                    "upgrade batchmon, or restore the topic"
                ) from None
    return None
