"""Reads a stretch of topics, outside any group."""

import time
from collections.abc import Generator, Mapping

from monitor.ingest.messages.message import Message
from monitor.stream.transport import Partition, Reader, Unavailable


def scan(
    reader: Reader,
    starts: Mapping[Partition, int],
    ends: Mapping[Partition, int],
    patience: float = 60.0,
) -> Generator[Message, None, None]:
    """Each partition's messages from its start up to its end, in order."""
    left = {partition: start for partition, start in starts.items() if start < ends[partition]}
    reader.seek(left)
    deadline = time.monotonic() + patience
    try:
        while left:
            for message in reader.poll(0.1):
                if message.offset < ends[message.topic, message.partition]:
                    yield message
                    deadline = time.monotonic() + patience
            left = {
                partition: start
                for partition, start in left.items()
                if reader.position(partition) < ends[partition]
            }
            if left and time.monotonic() > deadline:
                raise Unavailable(f"reading {next(iter(left))[0]} has stalled")
    finally:
        reader.seek({})
