"""Our unpacking of record batches gives what kafka-python's own does."""

import random
import struct

import pytest
from kafka import TopicPartition
from kafka.consumer.fetcher import Fetcher
from kafka.errors import CorruptRecordError
from kafka.record import MemoryRecords, MemoryRecordsBuilder
from msgspec.structs import replace

from monitor.stream.clients.python_clients import as_message
from monitor.stream.clients.record_batches import as_fetched, locate_records, unpack
from monitor.stream.clients.workarounds import BatchwiseRecords

PARTITION = TopicPartition("t", 0)
HEADER_BYTES = 61


def built(rng, first_offset, count, magic=2, compression=0):
    builder = MemoryRecordsBuilder(magic, compression, 1 << 22, offset=first_offset * (magic < 2))
    some = lambda: rng.choice([None, b"", rng.randbytes(rng.choice([1, 63, 64, 9000]))])  # noqa: E731
    for _ in range(count):
        headers = [("é", some()) for _ in range(rng.randrange(3) * (magic == 2))]
        builder.append(1_800_000_000_000 + rng.randint(-(10**10), 10**10), some(), some(), headers)
    builder.close()
    return struct.pack(">q", first_offset) + bytes(builder.buffer())[8:]


def both_ways(data, offset, most=7):
    theirs = Fetcher.PartitionRecords(offset, PARTITION, MemoryRecords(data))
    ours, messages = BatchwiseRecords(unpack, offset, PARTITION, MemoryRecords(data)), []
    while ours:
        run = as_fetched(PARTITION, ours.take(most))
        own = [run.message(index) for index in range(len(run.values))]
        assert [(m.value, m.stamp) for m in own] == list(zip(run.values, run.stamps, strict=True))
        assert not own or ours.next_fetch_offset == own[-1].offset + 1
        messages += own
    expected = [as_message(record) for record in theirs.take()]
    assert ours.next_fetch_offset == theirs.next_fetch_offset
    return [[replace(m, headers=list(m.headers)) for m in own] for own in (messages, expected)]


@pytest.mark.parametrize(("magic", "compression"), [(2, 0), (2, 1), (2, 3), (2, 4), (1, 0)])
def test_any_records_from_any_offset(magic, compression):
    for seed in range(30):
        rng, data, end = random.Random(seed), b"", 100
        first = rng.randint(1, 12)
        for count in [first, *rng.choices([1, 2, 20], k=3)]:
            data, end = data + built(rng, end, count, magic, compression), end + count
        start = 100 + rng.randrange(first)
        ours, theirs = both_ways(data, start)
        assert ours == theirs
        assert [message.offset for message in ours] == list(range(start, end))


def test_the_position_stops_at_a_corrupt_batch():
    rng = random.Random(0)
    data = bytearray(built(rng, 0, 5) + built(rng, 5, 5))
    data[-1] ^= 1
    records = BatchwiseRecords(unpack, 0, PARTITION, MemoryRecords(bytes(data)))
    assert (len(records.take(100)), records.next_fetch_offset) == (5, 5)
    with pytest.raises(CorruptRecordError):
        records.take(100)
    assert records.next_fetch_offset == 5


def test_damaged_records_are_never_read_past_their_batch():
    rng, outcomes = random.Random(0), set()
    for _ in range(2000):
        data = bytearray(built(rng, 0, 3))[: rng.choice([None, None, 80])]
        at = rng.randrange(HEADER_BYTES, min(len(data), 90))
        data[at : at + 1] = rng.choice([b"\xff" * 12, b"\xfe" * 9 + b"\x01", rng.randbytes(1)])
        count = rng.choice([3, 3, 3, -1, 1 << 30])
        is_whole, rows = locate_records(bytes(data), HEADER_BYTES, count, 0)
        outcomes.add(is_whole)
        if is_whole:
            assert ((rows[:, [0, 1, 4, 5]] >= 0) & (rows[:, [0, 1, 4, 5]] <= len(data))).all()
    assert outcomes == {True, False}
