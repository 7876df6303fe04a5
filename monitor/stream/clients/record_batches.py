"""Unpacks kafka-python's record batches, far faster than the client's own way."""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any

import numpy as np
from kafka.errors import CorruptRecordError
from numpy.typing import NDArray

from monitor.core.clocks import KafkaTime
from monitor.core.compiling import compiled
from monitor.ingest.messages.message import Message
from monitor.stream.clients.failures import translated
from monitor.stream.clients.python_clients import KafkaReader, as_message
from monitor.stream.clients.workarounds import WholeBatch, poll_whole_batches
from monitor.stream.transport import Fetched, Partition


class BatchReader(KafkaReader):
    """A `Reader` for many messages."""

    def __init__(self, consumer: Any) -> None:
        super().__init__(consumer)
        poll_whole_batches(consumer, unpack)

    def poll(self, timeout: float) -> list[Message]:
        with translated():
            polled = self._consumer.poll(timeout * 1000)
        batches = ((p, batch) for p, batches in polled.items() for batch in dict.fromkeys(batches))
        return list(chain.from_iterable(batch.messages(p) for p, batch in batches))


def unpack(batch: Any, first_offset: int) -> "_Unpacked | _Legacy":
    """For `poll_whole_batches`. Give what `poll` then returns to `as_fetched`."""
    return _Unpacked(batch, first_offset) if isinstance(batch, WholeBatch) else _Legacy(batch)


def as_fetched(partition: Partition, polled: Sequence["_Unpacked | _Legacy"]) -> Fetched:
    batches = list(dict.fromkeys(polled))
    firsts = dict(zip(batches, accumulate(map(len, batches), initial=0), strict=False))

    def message(index: int) -> Message:
        row = index - firsts[polled[index]]
        return polled[index].messages(partition, slice(row, row + 1))[0]

    values = list(chain.from_iterable(batch.values for batch in batches))
    stamps = list(chain.from_iterable(batch.stamps for batch in batches))
    return Fetched(partition, values, stamps, message)


class _Unpacked:
    """One batch's records from an offset on. Only the values and stamps are copied out at once."""

    def __init__(self, batch: WholeBatch, first_offset: int) -> None:
        data, start = batch.uncompressed()
        self._batch, self._data = batch, data
        skipped = first_offset - batch.base_offset
        is_whole, self._places = locate_records(data, start, batch.records_count, skipped)
        if not is_whole:
            raise CorruptRecordError(f"the batch at offset {batch.base_offset} is malformed")
        starts, stops, deltas = self._places[:, :3].T.tolist()
        self.values = [data[a:b] if a <= b else None for a, b in zip(starts, stops, strict=True)]
        if batch.timestamp_type == batch.LOG_APPEND_TIME:
            self.stamps: list[KafkaTime] = [batch.max_timestamp / 1000] * len(deltas)
        else:
            first = batch.first_timestamp
            self.stamps = [(first + delta) / 1000 for delta in deltas]

    def __len__(self) -> int:
        return len(self.values)

    def messages(self, partition: Partition, rows: slice = slice(None)) -> list[Message]:
        (topic, number), data, base = partition, self._data, self._batch.base_offset
        found = zip(
            self._places[rows, 3:].tolist(), self.stamps[rows], self.values[rows], strict=True
        )
        return [
            Message(
                topic,
                number,
                base + delta,
                stamp,
                data[key_start:key_stop] if key_start <= key_stop else None,
                value,
                self._batch.headers_at(start) if header_count else (),
            )
            for (delta, key_start, key_stop, header_count, start), stamp, value in found
        ]


class _Legacy:
    """A record in a format from before Kafka 0.11, which the client has unpacked itself."""

    def __init__(self, record: Any) -> None:
        self._message = as_message(record)
        self.values, self.stamps = [self._message.value], [self._message.stamp]

    def __len__(self) -> int:
        return 1

    def messages(self, partition: Partition, rows: slice = slice(None)) -> list[Message]:
        return [self._message]


# Finds the records in a batch. Kafka's documentation has their layout, under "Message Format".


_LEAST_RECORD_BYTES = 7
_PAST_THE_END = 1 << 40  # A position from which nothing more can be read.


@compiled
def locate_records(
    data: bytes, at: int, count: int, least_offset_delta: int
) -> tuple[bool, NDArray[np.int64]]:
    """(Whether the batch is well formed, a row for each record from this offset on).

    A row has the value's start and stop, the stamp's delta, the offset's delta, the key's start and
    stop, the count of headers, and the record's start. What is null stops before it starts.
    """
    rows = np.empty((max(min(count, len(data) // _LEAST_RECORD_BYTES), 0), 8), np.int64)
    if rows.shape[0] != count:
        return False, rows
    kept = 0
    for _ in range(count):
        start = at
        size, body = _varint(data, at)
        stamp_delta, at = _varint(data, body + 1)  # It follows one byte of attributes.
        offset_delta, at = _varint(data, at)
        key_start, key_stop, at = _span(data, at)
        value_start, value_stop, at = _span(data, at)
        headers, at = _varint(data, at)
        for _ in range(2 * min(headers, len(data))):  # Each has a name and a value.
            at = _span(data, at)[2]
        if at > len(data) or at != body + size:
            return False, rows
        if offset_delta >= least_offset_delta:
            row = rows[kept]
            row[0], row[1], row[2], row[3] = value_start, value_stop, stamp_delta, offset_delta
            row[4], row[5], row[6], row[7] = key_start, key_stop, headers, start
            kept += 1
    return at == len(data), rows[:kept]


@compiled
def _span(data: bytes, at: int) -> tuple[int, int, int]:
    """(Start, stop, the next position) of some bytes that follow their length."""
    size, at = _varint(data, at)
    size = min(max(size, -1), _PAST_THE_END)
    return at, at + size, at + max(size, 0)


@compiled
def _varint(data: bytes, at: int) -> tuple[int, int]:
    """(A signed number in zigzag form, the next position)."""
    number = shift = 0
    while at < len(data) and shift < 64:
        byte = np.int64(data[at])
        number |= int(byte & 0x7F) << shift
        at, shift = at + 1, shift + 7
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at
    return 0, _PAST_THE_END
