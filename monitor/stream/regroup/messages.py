"""The regrouped topic: batchmon's own messages, and notices of input that was lost."""

import math
from collections.abc import Iterator
from typing import Literal

import msgspec

from monitor.clocks import KafkaTime
from monitor.ingest.messages.decoder import Decoded
from monitor.ingest.messages.message import Message
from monitor.ingest.messages.native import NativeDecoder
from monitor.reading import Reading
from monitor.stream.losses import InputLost, Loss
from monitor.stream.transport import Record

_NOTICE_START = b'{"lost":'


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


def reading_record(topic: str, reading: Reading, stamp: KafkaTime) -> Record:
    """It keeps its stamp, so that grace periods come out as they would have without the copy."""
    is_missing = reading.value is None or not math.isfinite(reading.value)
    if reading.sensor is not None and reading.samples is None and is_missing:
        reading = msgspec.structs.replace(
            reading, sensor=None, value=None, values={reading.sensor: None}
        )
    return Record(topic, reading.unit.encode(), msgspec.json.encode(reading), stamp=stamp)


def notice_records(topic: str, partitions: int, loss: Loss, stamp: KafkaTime) -> Iterator[Record]:
    """Any unit may have lost readings, but the messages are counted only once."""
    for number in range(partitions):
        notice = Notice(loss.reason, 0 if number else loss.messages)
        yield Record(topic, b"", msgspec.json.encode(notice), number, stamp)
