"""Finds the records in a batch. Kafka's documentation has their layout, under "Message Format"."""

import numpy as np
from numpy.typing import NDArray

from monitor.compiling import compiled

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
