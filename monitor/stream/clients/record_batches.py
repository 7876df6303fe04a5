"""Unpacks kafka-python's record batches, far faster than the client's own way."""

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any

from kafka.errors import CorruptRecordError

from monitor.clocks import KafkaTime
from monitor.ingest.messages.message import Message
from monitor.stream.clients.errors import translated
from monitor.stream.clients.python_plain import KafkaReader
from monitor.stream.clients.python_records import as_message
from monitor.stream.clients.record_layout import locate_records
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
        batches = ((p, batch) for p, own in polled.items() for batch in dict.fromkeys(own))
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
