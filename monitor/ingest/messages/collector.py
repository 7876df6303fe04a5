"""Assembles batches from messages that are already there: a topic's history, or a file."""

import math
from collections import Counter

from monitor.assembly.lifecycle import BatchState
from monitor.assembly.names import FIRST_DATE
from monitor.assembly.rules import Rules
from monitor.batch import Batch
from monitor.clocks import Instant
from monitor.errors import Rejected
from monitor.ingest.messages.message import Decoder, Message
from monitor.ingest.offline import STANDSTILL, all_batches, offline_assembler


class Collector:
    """Gives messages to an assembler, and keeps an account of those that it could not use."""

    def __init__(self, rules: Rules) -> None:
        self._assembler = offline_assembler(rules)
        self._idle_readings = 0
        self._examples: dict[str, str] = {}  # The first of each kind of reject.
        self.messages = 0
        self.rejects: Counter[str] = Counter()
        self.partitions: dict[str, set[int]] = {}  # Where each unit was seen.

    def add(self, decoder: Decoder, message: Message, where: str) -> None:
        self.messages += 1
        try:
            readings = decoder.decode(message if decoder.needs_envelope else message.value)
        except Rejected as error:
            self._reject(error, where)
            return
        for reading in readings:
            self.partitions.setdefault(reading.unit, set()).add(message.partition)
            self._assembler.add(reading, Instant(message.stamp, STANDSTILL))
        self._take_account(where)

    def batches(self) -> tuple[list[Batch], list[Batch]]:
        """(Those that ended, those still running), each in the order of their starts."""
        batches = all_batches(self._assembler)
        self._take_account("the end")
        batches.sort(key=lambda batch: batch.start if FIRST_DATE < batch.start < math.inf else 0)
        ended = [batch.to_batch() for batch in batches if batch.state is BatchState.SEALED]
        return ended, [
            batch.to_batch() for batch in batches if batch.state is not BatchState.SEALED
        ]

    def notes(self) -> list[str]:
        notes = [
            f"{count} messages rejected ({reason}), the first at {self._examples[reason]}"
            for reason, count in self.rejects.items()
        ]
        if self._idle_readings:
            notes.append(f"{self._idle_readings} readings fell between batches")
        notes += [
            f"batch {batch.name} of unit {batch.unit} lost its readings: {batch.failure}"
            for batch in all_batches(self._assembler)
            if batch.failure
        ]
        return notes

    def _take_account(self, where: str) -> None:
        ready = self._assembler.ready()
        self._idle_readings += ready.idle_readings
        if ready.refusals:
            self._reject(ready.refusals[0].error, where)

    def _reject(self, error: Rejected, where: str) -> None:
        self.rejects[error.reason] += 1
        self._examples.setdefault(error.reason, f"{where}: {error}")
