"""Unpacks record batches for kafka-python, whose own way costs as much as all of our work.

The client still fetches, checks the checksums, decompresses, skips aborted transactions and keeps
the position. Only its loop over each batch's records is replaced, so this reaches past its public
API, as `workarounds` does.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, chain
from typing import Any

from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch

from monitor.clocks import KafkaTime
from monitor.ingest.messages.message import Message
from monitor.stream.clients.record_layout import locate_records
from monitor.stream.transport import Fetched, Partition


def unpack_quickly(consumer: Any) -> None:
    """From now on, give what this consumer's `poll` returns to `as_fetched`."""
    consumer._fetcher.PartitionRecords = _PartitionRecords


def as_fetched(partition: Partition, polled: Sequence["_Unpacked | _Legacy"]) -> Fetched:
    batches = list(dict.fromkeys(polled))
    sizes = (len(batch.values) for batch in batches)
    firsts = dict(zip(batches, accumulate(sizes, initial=0), strict=False))

    def message(index: int) -> Message:
        return polled[index].message(partition, index - firsts[polled[index]])

    values = list(chain.from_iterable(batch.values for batch in batches))
    stamps = list(chain.from_iterable(batch.stamps for batch in batches))
    return Fetched(partition, values, stamps, message)


class _Unpacked:
    """One batch's records from an offset on. Only the values and stamps are copied out at once."""

    def __init__(self, batch: Any, first_offset: int) -> None:
        batch._maybe_uncompress()
        self._batch, self._data = batch, bytes(batch._buffer)
        data, skipped = self._data, first_offset - batch.base_offset
        is_whole, self._places = locate_records(data, batch._pos, batch.records_count, skipped)
        if not is_whole:
            raise CorruptRecordError(f"the batch at offset {batch.base_offset} is malformed")
        starts, stops, deltas = self._places[:, :3].T.tolist()
        self.values = [data[a:b] if a <= b else None for a, b in zip(starts, stops, strict=True)]
        if batch.timestamp_type == batch.LOG_APPEND_TIME:
            self.stamps: list[KafkaTime] = [batch.max_timestamp / 1000] * len(deltas)
        else:
            first = batch.first_timestamp
            self.stamps = [(first + delta) / 1000 for delta in deltas]

    def message(self, partition: Partition, index: int) -> Message:
        offset_delta, key_start, key_stop, header_count, start = self._places[index, 3:].tolist()
        key, headers = self._data[key_start:key_stop] if key_start <= key_stop else None, ()
        if header_count:
            self._batch._pos = start
            with suppress(UnicodeError):  # A header's name may not be UTF-8.
                headers = self._batch._read_msg().headers
        offset = self._batch.base_offset + offset_delta
        return Message(*partition, offset, self.stamps[index], key, self.values[index], headers)


class _Legacy:
    """A record in a format from before Kafka 0.11, which the client has unpacked itself."""

    def __init__(self, record: Any) -> None:
        self._record, self.values = record, [record.value]
        self.stamps = [KafkaTime((record.timestamp or 0) / 1000)]

    def message(self, partition: Partition, index: int) -> Message:
        record = self._record
        return Message(*partition, record.offset, self.stamps[0], record.key, record.value)


class _WholeBatch(DefaultRecordBatch):  # type: ignore[misc]
    """To the client, it is a batch of one record: its last, with all of them as the value."""

    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        yield DefaultRecord(0, self.last_offset, 0, 0, None, [self], [])


class _WholeBatches:
    """Stands in for the client's `MemoryRecords`."""

    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        if isinstance(batch, DefaultRecordBatch):
            batch.__class__ = _WholeBatch
        return batch


class _PartitionRecords(Fetcher.PartitionRecords):  # type: ignore[misc]
    """One partition's part of the answer to a fetch."""

    def __init__(self, fetch_offset: int, partition: Any, records: Any, **options: Any) -> None:
        super().__init__(fetch_offset, partition, _WholeBatches(records), **options)

    def take(self, count: int) -> list[_Unpacked | _Legacy]:
        """Whole batches. Each stands once for each of its records, since the client counts them."""
        taken: list[_Unpacked | _Legacy] = []
        while self and len(taken) < count:
            before = self.next_fetch_offset  # type: ignore[has-type]
            try:
                for record in super().take(1):
                    is_legacy = not isinstance(record.value, list)
                    batch = _Legacy(record) if is_legacy else _Unpacked(record.value[0], before)
                    taken += [batch] * len(batch.values)
            except Exception as error:
                # The position must not pass what was not handed over.
                self.next_fetch_offset, self._next_inline_exception = before, error
                if not taken:
                    self.drain()
                    raise
                break
        return taken
