"""Assembles batches from messages that are already there: a topic's history, or a file."""

import math
from collections import Counter
from dataclasses import replace

from monitor.assembly.assembler import Assembler
from monitor.assembly.rules import Rules
from monitor.batch import Batch
from monitor.errors import Rejected
from monitor.ingest.messages.message import Decoder, Message


class Collector:
    def __init__(self, rules: Rules) -> None:
        room = {"open_batches": 1 << 40, "units": 1 << 40}
        self._assembler = Assembler(replace(rules, limits=rules.limits.model_copy(update=room)))
        self._assembler.now = 1.0
        self.messages = 0
        self.rejects: Counter[str] = Counter()
        self.examples: dict[str, str] = {}  # The first of each kind of reject.
        self.partitions: dict[str, set[int]] = {}  # Where each unit was seen.

    def add(self, decoder: Decoder, message: Message, where: str) -> None:
        self.messages += 1
        refused = self._assembler.refused
        try:
            for reading in decoder.decode(message if decoder.needs_envelope else message.value):
                self.partitions.setdefault(reading.unit, set()).add(message.partition)
                try:
                    self._assembler.add(reading, message.stamp)
                except Rejected as refusal:
                    refused.append(refusal)
        except Rejected as refusal:
            refused.append(refusal)
        if refused:
            self.rejects[refused[0].reason] += 1
            self.examples.setdefault(refused[0].reason, f"{where}: {refused[0]}")
            refused.clear()

    def batches(self) -> tuple[list[Batch], list[Batch]]:
        """(Those that ended, those still running), each in the order of their starts."""
        self._assembler.flush()
        lives = [live for unit in self._assembler.units.values() for live in unit.batches]
        lives.sort(key=lambda live: live.start if 1e8 < live.start < math.inf else 0)
        ended = [live.finish() for live in lives if live.sealed]
        return ended, [live.finish() for live in lives if not live.sealed]

    def notes(self) -> list[str]:
        notes = [
            f"{count} messages rejected ({reason}), the first at {self.examples[reason]}"
            for reason, count in self.rejects.items()
        ]
        if idle := self._assembler.idle_readings:
            notes.append(f"{idle} readings fell between batches")
        notes += [
            f"batch {live.name} of unit {live.unit} lost its readings: {live.failure}"
            for unit in self._assembler.units.values()
            for live in unit.batches
            if live.failure
        ]
        return notes
