"""Arrow's strings as NumPy sees them. Work on their bytes is far quicker than a pattern."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.batch import Mask

Bytes = NDArray[np.uint8]


def bytes_of(cells: pa.StringArray) -> tuple[NDArray[np.int32], Bytes]:
    """Where each cell starts, with the end of the last, and the bytes of them all."""
    _, offsets, data = cells.buffers()
    starts = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    content = np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]]
    return (starts - starts[0] if starts[0] else starts), content


def strings_of(starts: NDArray[np.int32], content: Bytes) -> pa.StringArray:
    buffers = [None, pa.py_buffer(starts), pa.py_buffer(content)]
    return pa.Array.from_buffers(pa.string(), starts.size - 1, buffers)


def is_empty(cells: pa.StringArray) -> Mask:
    starts = bytes_of(cells)[0]
    return np.asarray(starts[1:] == starts[:-1])


def first_bytes(cells: pa.StringArray) -> Bytes:
    """0 for an empty cell."""
    starts, content = bytes_of(cells)
    if not content.size:
        return np.zeros(len(cells), np.uint8)
    return np.asarray(content.take(starts[:-1], mode="clip") * (starts[1:] > starts[:-1]))


def holds(cells: pa.StringArray, sign: str) -> bool:
    return bool((bytes_of(cells)[1] == ord(sign)).any())


def matches(cells: pa.StringArray, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(cells, pattern))


def drained(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Their concatenation. The list is emptied meanwhile, so that none is held twice."""
    whole = np.empty(sum(map(len, parts)), np.result_type(*{part.dtype for part in parts}))
    end = whole.size
    while parts:
        part = parts.pop()
        whole[end - part.size : end] = part
        end -= part.size
    return whole
