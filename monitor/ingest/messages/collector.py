"""Assembles batches from messages that are already there: a topic's history, or a file."""

import math
from collections import Counter

from monitor.assembly.finishing import to_batch
from monitor.assembly.names import FIRST_DATE
from monitor.assembly.ready import ClockStep
from monitor.assembly.rules import Rules
from monitor.assembly.symptoms import symptom_of
from monitor.clocks import Instant
from monitor.errors import Rejected
from monitor.ingest.intake import Intake
from monitor.ingest.messages.message import Decoder, Message
from monitor.ingest.offline import (
    INPUT_ENDED,
    STANDSTILL,
    all_batches,
    clock_notes,
    offline_assembler,
)

_MOST_NOTES = 10  # Of each kind.


class Collector:
    """Gives messages to an assembler, and keeps an account of those that it could not use."""

    def __init__(self, rules: Rules) -> None:
        self._rules, self._assembler = rules, offline_assembler(rules)
        self._clock_steps: list[ClockStep] = []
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

    def finish(self) -> Intake:
        """The batches by their starts, but each unit's in the order of the daemon's verdicts."""
        snapshots = all_batches(self._assembler, INPUT_ENDED)
        self._take_account("the end")
        turns, reached = [], dict[str, float]()
        for batch in snapshots:
            start = batch.start if FIRST_DATE < batch.start < math.inf else 0.0
            reached[batch.unit] = max(reached.get(batch.unit, 0.0), start)
            turns.append(reached[batch.unit])
        order = sorted(range(len(snapshots)), key=turns.__getitem__)
        notes = [
            f"{count} messages rejected ({reason}), the first at {self._examples[reason]}"
            for reason, count in self.rejects.items()
        ]
        if self._idle_readings:
            notes.append(f"{self._idle_readings} readings fell between batches")
        lost = [
            f"batch {batch.name} of unit {batch.unit} lost its readings: {batch.failure}"
            for batch in snapshots
            if batch.failure
        ]
        units = map(self._assembler.snapshot, self._assembler.unit_names())
        symptoms = [own for unit in units if (own := symptom_of(unit, self._rules, is_final=True))]
        notes = [
            *symptoms[:_MOST_NOTES],
            *notes,
            *clock_notes(self._clock_steps[:_MOST_NOTES]),
            *lost,
        ]
        return Intake([to_batch(snapshots[place]) for place in order], notes)

    def _take_account(self, where: str) -> None:
        ready = self._assembler.ready()
        self._idle_readings += ready.idle_readings
        self._clock_steps += ready.clock_steps
        for refusal in ready.rejects():
            self._reject(refusal.error, where)

    def _reject(self, error: Rejected, where: str) -> None:
        self.rejects[error.reason] += 1
        self._examples.setdefault(error.reason, f"{where}: {error}")
