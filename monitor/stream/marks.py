"""The marks topic: people's findings on judged batches, keyed by the verdict's id."""

import logging
from collections.abc import Iterable, Mapping
from contextlib import closing

import msgspec
from msgspec.structs import replace

from monitor.core.events import Acknowledgement, Mark
from monitor.stream.topics import Topics
from monitor.stream.transport import Cluster, Reader, Record, scan

log = logging.getLogger(__name__)
_PATIENCE_SECONDS = 10.0


def write_marks(cluster: Cluster, topics: Topics, marks: Iterable[Mark | Acknowledgement]) -> None:
    """It returns once the broker has them. A later mark of the same batch replaces one."""
    topics.create_marks(cluster)
    with closing(cluster.writer()) as writer:
        for mark in marks:
            writer.send(Record(topics.marks, mark.key.encode(), msgspec.json.encode(mark), 0))


class MarkTable:
    """Owns one process's copy of the topic. Marks come at a person's pace, so all are kept."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster, self.partition = cluster, (topics.marks, 0)
        self._reader: Reader | None = None  # A plant that makes no marks needs none.
        self._next = 0
        self._by_unit: dict[str, dict[str, bool]] = {}
        self.by_id: dict[str, Mark] = {}
        self.acknowledgements: dict[str, Acknowledgement] = {}  # By their keys.

    def is_good(self, unit: str) -> Mapping[str, bool]:
        """By verdict id. It does not change, so another thread may use it."""
        return self._by_unit.get(unit, {})

    def catch_up(self) -> None:
        if self._cluster.partitions(self.partition[0]):
            self.read_to(self._cluster.end_offsets([self.partition])[self.partition])

    def read_to(self, end: int) -> None:
        """Raises `Unavailable`."""
        if end < self._next:  # The topic was deleted and made again.
            self._next = 0
        if end == self._next:
            return
        self._reader = self._reader or self._cluster.reader()
        bounds = {self.partition: self._next}, {self.partition: end}
        changed: dict[str, dict[str, bool]] = {}
        for message in scan(self._reader, *bounds, _PATIENCE_SECONDS):
            try:
                # A mark from another program need not say what kind of record it is.
                if (message.key or b"").endswith((b"-alarm", b"-early_warning")):
                    acknowledgement = msgspec.json.decode(
                        message.value or b"", type=Acknowledgement
                    )
                    self.acknowledgements[acknowledgement.key] = acknowledgement
                    continue
                mark = msgspec.json.decode(message.value or b"", type=Mark)
            except msgspec.MsgspecError as error:
                about = {"offset": message.offset, "error": str(error)}
                log.warning("a record of the marks topic is no mark, and is skipped", extra=about)
            else:
                self.by_id[mark.id] = mark if mark.time else replace(mark, time=message.stamp)
                changed.setdefault(mark.unit, {})[mark.id] = mark.mark == "good"
        self._by_unit |= {unit: {**self.is_good(unit), **marks} for unit, marks in changed.items()}
        self._next = end

    def close(self) -> None:
        if self._reader:
            self._reader.close()
