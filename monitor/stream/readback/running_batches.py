"""The running batches of all instances, read back from the live topic for the page."""

from contextlib import suppress

import msgspec

from monitor.events import RunningBatch
from monitor.stream.scan import scan
from monitor.stream.transport import Cluster, Reader, Unavailable

_KEPT_BYTES = 64 << 20  # Beyond it, batches are kept without their traces.


class RunningBatches:
    """Owns a copy of the topic, as compaction would leave it."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster, self._partition = cluster, (topic, 0)
        self._next = 0
        self._sizes: dict[str, int] = {}
        self.by_unit: dict[str, tuple[float, RunningBatch]] = {}  # With when it was published.

    def catch_up(self, reader: Reader, patience: float) -> None:
        if not self._cluster.partitions(self._partition[0]):
            return
        ends = self._cluster.end_offsets([self._partition])
        if ends[self._partition] < self._next:  # The topic was deleted and made again.
            self._next = 0
        latest = {}
        with suppress(Unavailable):  # An open transaction is not waited out.
            for message in scan(reader, {self._partition: self._next}, ends, patience):
                latest[(message.key or b"").decode(errors="replace")] = message
                self._next = message.offset + 1
        by_unit = {unit: own for unit, own in self.by_unit.items() if unit not in latest}
        room = _KEPT_BYTES - sum(self._sizes.get(unit, 0) for unit in by_unit)
        for unit, message in latest.items():
            self._sizes.pop(unit, None)
            with suppress(msgspec.MsgspecError):  # As for a tombstone.
                view = msgspec.msgpack.decode(message.value or b"", type=RunningBatch)
                if room > 0:
                    self._sizes[unit] = len(message.value or b"")
                    room -= self._sizes[unit]
                else:
                    view.traces = {}
                by_unit[unit] = message.stamp, view
        self.by_unit = by_unit
