"""The records of the state topic, which is the daemon's changelog.

A key is `1|kind|serial|number|part|unit`. A value is MessagePack, cut into parts if it is large.
Field names are stored, so they never change, and a new field needs a default.
"""

from typing import Literal, NamedTuple, Self

import msgspec

from monitor.assembly.readings import Cut, Piece
from monitor.assembly.snapshot import Circumstances, ClockSnapshot, Recent, TagsSnapshot
from monitor.core.batch import Concerns
from monitor.core.clocks import KafkaTime
from monitor.judging.judge import Memories
from monitor.method.memory import UnitMemory
from monitor.status import Signal, SignalKind
from monitor.stream.state.version_1 import Labeller
from monitor.stream.transport import Denied

VERSION = 1
PART_BYTES = 500_000  # Well under Kafka's default limit on a record.
WARNED = 1 << 30  # Version 1 put it in `checks_done`, for a batch that had had its warning.


class Key(NamedTuple):
    """What a record is of. Only a segment has a batch's `serial` and a `number`."""

    kind: str  # offsets, unit, open or segment
    unit: str = ""
    serial: int = 0
    number: int = 0

    def encode(self, part: int) -> bytes:
        return f"{VERSION}|{self.kind}|{self.serial}|{self.number}|{part}|{self.unit}".encode()

    @classmethod
    def decode(cls, raw: bytes) -> tuple[Self, int]:
        try:
            version, kind, serial, number, part, unit = raw.decode().split("|", 5)
            if int(version) == VERSION:
                return cls(kind, unit, int(serial), int(number)), int(part)
        except ValueError:
            pass
        raise Denied(
            f"the state topic has the key {raw[:40]!r}, which this batchmon did not write; "
            "upgrade batchmon, or give topics.state a topic of its own"
        )


class Offsets(msgspec.Struct):
    """The next offset of each input topic. A group that is away for a week loses its own."""

    next: dict[str, int]
    topic_ids: dict[str, str] = {}  # A topic that is deleted and made again has another.
    checkpoint: int = 0  # Counts those that have written to this partition, whoever made them.


class UnitRecord(msgspec.Struct):
    """What a unit's finished batches left behind.

    For `baselines`, version 1 had `drift`, and version 2 had `memories`.
    """

    closed: dict[int, float] = {}
    newest: tuple[str, float, float] | None = None
    signals: dict[SignalKind, Signal] = {}
    memories: dict[str, msgspec.Raw] = {}
    drift: dict[str, list[float]] = {}
    version: Literal[1, 2, 3] = 1
    recent: Recent = Recent()
    arrived: float = 0.0
    baselines: Memories = {}
    units: dict[str, str] = {}

    def all_memories(self) -> Memories:
        first = {
            key: msgspec.msgpack.encode({"smoothed": smoothed})
            for key, smoothed in self.drift.items()
        }
        released = first | {key: bytes(raw) for key, raw in self.memories.items()}
        return {
            key: UnitMemory(released=packed) for key, packed in released.items()
        } | self.baselines


class BatchHeader(msgspec.Struct):
    """An open batch, less its readings. `ended` is when its grace period is over."""

    serial: int
    name: str
    recipe: str | None
    ordinal: bool
    start: float
    latest: float
    ended: KafkaTime | None
    sealed: bool
    failure: str | None
    checks_done: int
    last_stamp: KafkaTime = KafkaTime(0.0)
    cuts: tuple[Cut, ...] = ()
    circumstances: Circumstances = Circumstances()
    warned: Concerns = frozenset()


class IdleHeader(msgspec.Struct):
    """Readings from between batches. They have segments, as a batch does."""

    serial: int
    opened: KafkaTime
    latest: float
    cuts: tuple[Cut, ...] = ()


class OpenRecord(msgspec.Struct):
    """A unit's unfinished batches, less their readings, with its tags and its clock."""

    serial: int
    heard: float  # When its last reading arrived, in epoch seconds.
    batches: list[BatchHeader]
    # Version 1 had a labeller, or none. The first release would misread later versions, so they
    # put their number here, which makes it stop and ask for an upgrade.
    labeller: Labeller | Literal[2] | None
    quiet: KafkaTime | None = None  # When version 1 would let go of what the labeller held.
    idle: list[IdleHeader] = []
    tags: TagsSnapshot = TagsSnapshot()
    clock: ClockSnapshot = ClockSnapshot()


class Segment(msgspec.Struct, array_like=True):
    """More of a batch's readings, as little-endian float64 pairs of time and value."""

    heard: float
    latest: float
    parts: list[Piece]
    last_stamp: KafkaTime = KafkaTime(0.0)
