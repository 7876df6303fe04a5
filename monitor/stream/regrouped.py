"""What regrouping writes: the copy of the input, and how far the copying has come.

The regrouped topic has batchmon's own messages, bundles of them, and notices of lost input. The
regroup topic has the position, and Sparkplug's births up to it.
"""

import math
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Literal

import msgspec
from msgspec.structs import replace

from monitor.core.clocks import KafkaTime
from monitor.core.reading import Reading
from monitor.ingest.messages.births import Birth
from monitor.ingest.messages.decoder import Decoded
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.native import NativeDecoder
from monitor.stream.losses import InputLost, Loss
from monitor.stream.topics import partitions_of
from monitor.stream.transport import Cluster, Denied, Fetched, Partition, Reader, Record, scan

# The regrouped topic.


_NOTICE_START, _BUNDLE_START = b'{"lost":', b'{"stamps":'
_MOST_BYTES = 200_000  # Of a bundle.
_ENCODER = msgspec.json.Encoder()


class Notice(msgspec.Struct):
    """Stands in each partition at the place where input was lost."""

    lost: str
    messages: int
    version: Literal[1] = 1


class RegroupedDecoder(NativeDecoder):
    """Reads the regrouped topic. It raises `InputLost` at a notice."""

    def read(self, message: Message) -> Decoded:
        if message.value and message.value.startswith(_NOTICE_START):
            notice = msgspec.json.decode(message.value, type=Notice)
            raise InputLost(Loss(notice.lost, notice.messages))
        return super().read(message)


class _BundleHeader(msgspec.Struct):
    """The first line of a bundle. Each line after it is a message, and has a stamp here."""

    stamps: list[KafkaTime]
    version: Literal[1] = 1


class Bundles:
    """Owns the copies for one transaction. A record costs Kafka's clients more than ten readings
    cost us, so each unit's go together."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._by_unit: dict[str, tuple[list[Reading], list[KafkaTime]]] = {}

    def add(self, reading: Reading, stamp: KafkaTime) -> None:
        """It keeps its stamp, so that grace periods come out as they would without the copy."""
        value = reading.value
        if (
            reading.sensor is not None
            and not reading.samples
            and not math.isfinite(math.nan if value is None else value)
        ):
            reading = replace(reading, sensor=None, value=None, values={reading.sensor: None})
        readings, stamps = self._by_unit.get(reading.unit) or self._open(reading.unit)
        readings.append(reading)
        stamps.append(stamp)

    def take_records(self) -> list[Record]:
        by_unit, self._by_unit = self._by_unit, {}
        return [record for bundle in by_unit.values() for record in self._records(*bundle)]

    def _open(self, unit: str) -> tuple[list[Reading], list[KafkaTime]]:
        return self._by_unit.setdefault(unit, ([], []))

    def _records(self, readings: list[Reading], stamps: list[KafkaTime]) -> Iterator[Record]:
        key, half = readings[0].unit.encode(), len(readings) // 2
        if not half:
            yield Record(self._topic, key, _ENCODER.encode(readings[0]), stamp=stamps[0])
        elif len(lines := _ENCODER.encode_lines([_BundleHeader(stamps), *readings])) > _MOST_BYTES:
            yield from self._records(readings[:half], stamps[:half])
            yield from self._records(readings[half:], stamps[half:])
        else:
            yield Record(self._topic, key, lines, stamp=stamps[0])


def unbundled(run: Fetched) -> Fetched:
    """With a message for each line. The messages of one bundle share its offset."""
    values: list[bytes | None] = []
    stamps: list[KafkaTime] = []
    firsts = []
    for value, stamp in zip(run.values, run.stamps, strict=True):
        firsts.append(len(values))
        if value and value.startswith(_BUNDLE_START):
            header, *lines = value.splitlines()
            with suppress(msgspec.MsgspecError):  # Then the decoder rejects it.
                bundled_stamps = msgspec.json.decode(header, type=_BundleHeader).stamps
                if len(bundled_stamps) == len(lines) > 0:
                    values += lines
                    stamps += bundled_stamps
                    continue
        values.append(value)
        stamps.append(stamp)

    def message(index: int) -> Message:
        bundle = run.message(bisect_right(firsts, index) - 1)
        return replace(bundle, stamp=stamps[index], value=values[index])

    return Fetched(run.partition, values, stamps, message)


def notice_records(topic: str, partitions: int, loss: Loss, stamp: KafkaTime) -> Iterator[Record]:
    """Any unit may have lost readings, but the messages are counted only once."""
    for number in range(partitions):
        notice = Notice(loss.reason, 0 if number else loss.messages)
        yield Record(topic, b"", msgspec.json.encode(notice), number, stamp)


# The regroup topic.


_KEY, _BIRTHS_KEY = b"position", b"births/"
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
        raise _unreadable(found[-1], error) from None


class _SavedBirths(msgspec.Struct):
    version: Literal[1]
    births: list[Birth]


def births_record(topic: str, source: str, births: list[Birth]) -> Record:
    value = zlib.compress(msgspec.msgpack.encode(_SavedBirths(1, births)))
    return Record(topic, _BIRTHS_KEY + source.encode(), value, 0)


def read_births(cluster: Cluster, reader: Reader, topic: str) -> dict[str, list[Birth]]:
    """By source. Waits out the last copier's open transaction."""
    partitions = partitions_of(cluster, topic)
    if not partitions:
        return {}
    messages = scan(reader, cluster.first_offsets(partitions), cluster.end_offsets(partitions))
    latest = {
        message.key: message
        for message in messages
        if message.key and message.key.startswith(_BIRTHS_KEY)
    }
    found = {}
    for key, message in latest.items():
        try:
            saved = msgspec.msgpack.decode(zlib.decompress(message.value or b""), type=_SavedBirths)
        except (zlib.error, msgspec.MsgspecError) as error:
            raise _unreadable(message, error) from None
        found[key.removeprefix(_BIRTHS_KEY).decode()] = saved.births
    return found


def _unreadable(message: Message, error: Exception) -> Denied:
    return Denied(
        f"the record of {message.topic} is damaged or of a later version ({error}); "
        "upgrade batchmon, or restore the topic"
    )
