"""Reads a stretch of topics, outside any group."""

import time
from collections.abc import Generator, Mapping

from monitor.ingest.messages.message import Message
from monitor.stream.transport import Reader, Slot, Unavailable


def scan(
    reader: Reader, starts: Mapping[Slot, int], ends: Mapping[Slot, int], patience: float = 60.0
) -> Generator[Message, None, None]:
    """Each partition's messages from its start up to its end, in order."""
    left = {slot: start for slot, start in starts.items() if start < ends[slot]}
    reader.seek(left)
    deadline = time.monotonic() + patience
    try:
        while left:
            for message in reader.poll(0.1):
                if message.offset < ends[message.topic, message.partition]:
                    yield message
                    deadline = time.monotonic() + patience
            left = {
                slot: start for slot, start in left.items() if reader.position(slot) < ends[slot]
            }
            if left and time.monotonic() > deadline:
                raise Unavailable(f"reading {next(iter(left))[0]} has stalled")
    finally:
        reader.seek({})
