"""Assembles batches from messages that are already there: a topic's history, or a file."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence

import numpy as np

from monitor.assembly.finishing import to_batch
from monitor.assembly.ready import ClockStep
from monitor.assembly.rules import Rules
from monitor.assembly.symptoms import symptom_of
from monitor.core.batch import Batch
from monitor.core.clocks import FIRST_DATE, Instant, KafkaTime
from monitor.core.errors import Rejected
from monitor.core.reading import Reading
from monitor.ingest.frames.frame import Frame, ReadingRows
from monitor.ingest.intake import Intake
from monitor.ingest.messages.decoder import Decoder, DecodingContext, Opened
from monitor.ingest.messages.message import Message
from monitor.ingest.offline import (
    INPUT_ENDED,
    STANDSTILL,
    all_batches,
    clock_notes,
    offline_assembler,
)

_MOST_NOTES = 10  # Of each kind.


class _Decoding(ABC):
    """Decodes messages, and owns the account of those that could not be used."""

    def __init__(self) -> None:
        self._examples: dict[str, str] = {}  # The first of each kind of reject.
        self._context = DecodingContext()
        self.messages = 0
        self.rejects: Counter[str] = Counter()
        self.unplaced: set[str] = set()  # Sensors and tags whose readings name no batch.
        self.partitions: dict[str, set[int]] = {}  # Where each unit was seen.

    def add(
        self, decoder: Decoder, message: Message, where: str, opened: Opened | None = None
    ) -> None:
        self.messages += 1
        readings, reject = decoder.finish(opened) if opened else decoder.read(message)
        if reject:
            self._reject(reject, where)
        self._context = decoder.context
        if not readings:
            return
        for reading in readings:
            self.partitions.setdefault(reading.unit, set()).add(message.partition)
            if reading.batch is None:
                self.unplaced.update(reading.sensors)
        self._take(readings, message.stamp, where)

    def decoding_notes(self) -> list[str]:
        return list(self._context.take_notes().values())[:_MOST_NOTES] + [
            f"{count} messages rejected ({reason}), the first at {self._examples[reason]}"
            for reason, count in self.rejects.items()
        ]

    @abstractmethod
    def _take(self, readings: Sequence[Reading], stamp: KafkaTime, where: str) -> None: ...

    def _reject(self, error: Rejected, where: str) -> None:
        self.rejects[error.reason] += 1
        self._examples.setdefault(error.reason, f"{where}: {error}")


class RowCollector(_Decoding):
    """Keeps readings as rows, for a batch list to cut. Their own ids and events do not count."""

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self._rows = ReadingRows(rules.batches)

    def frame(self, name: str) -> Frame:
        return self._rows.frame(name)

    def _take(self, readings: Sequence[Reading], stamp: KafkaTime, where: str) -> None:
        for reading in readings:
            self._rows.add(reading)


class Collector(_Decoding):
    """Gives messages to an assembler."""

    def __init__(self, rules: Rules) -> None:
        super().__init__()
        self._rules, self._assembler = rules, offline_assembler(rules)
        self._clock_steps: list[ClockStep] = []
        self._idle_readings = 0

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
        notes = self.decoding_notes()
        if self._idle_readings:
            notes.append(f"{self._idle_readings} readings fell between batches")
        lost = [
            f"batch {batch.name} of unit {batch.unit} lost its readings: {batch.failure}"
            for batch in snapshots
            if batch.failure
        ]
        units = map(self._assembler.snapshot, self._assembler.unit_names())
        symptoms = [
            symptom for unit in units if (symptom := symptom_of(unit, self._rules, is_final=True))
        ]
        notes = [
            *symptoms[:_MOST_NOTES],
            *notes,
            *clock_notes(self._clock_steps[:_MOST_NOTES]),
            *lost,
        ]
        batches, known = [to_batch(snapshots[place]) for place in order], self._context.units
        notes += _without_numbers(batches)
        return Intake([batch.with_units(known.get(batch.unit, {})) for batch in batches], notes)

    def _take(self, readings: Sequence[Reading], stamp: KafkaTime, where: str) -> None:
        for reading in readings:
            self._assembler.add(reading, Instant(stamp, STANDSTILL))
        self._take_account(where)

    def _take_account(self, where: str) -> None:
        ready = self._assembler.ready()
        self._idle_readings += ready.idle_readings
        self._clock_steps += ready.clock_steps
        for refusal in ready.rejects():
            self._reject(refusal.error, where)


def _without_numbers(batches: Sequence[Batch]) -> list[str]:
    has_numbers: dict[str, bool] = {}
    for batch in batches:
        for name, trajectory in batch.sensors.items():
            has_numbers[name] = has_numbers.get(name) or not np.isnan(trajectory.values).all()
    names = ", ".join(sorted(name for name, has in has_numbers.items() if not has)[:_MOST_NOTES])
    return [f"every value is missing, or is text and no number, in: {names}"] if names else []
