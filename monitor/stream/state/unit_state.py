"""All that is saved of a unit, and how it maps to the records of the state topic."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from monitor.assembly.lifecycle import BatchState
from monitor.assembly.readings import Readings
from monitor.assembly.snapshot import BatchSnapshot, SealedIds, UnitSnapshot
from monitor.judge import Memories
from monitor.status import Signal, SignalKind
from monitor.stream.state.records import WARNED, BatchHeader, OpenRecord, UnitRecord


@dataclass(frozen=True, slots=True)
class UnitHistory:
    """What judging a unit's batches has left behind."""

    memories: Memories = field(default_factory=dict)
    signals: Mapping[SignalKind, Signal] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class UnitState:
    """The assembler's part of a unit's state, and the partition task's."""

    assembly: UnitSnapshot
    history: UnitHistory
    heard: float  # When its last message arrived, in epoch seconds.


def open_record(state: UnitState) -> OpenRecord:
    unit = state.assembly
    headers = [_header(batch) for batch in unit.batches]
    return OpenRecord(unit.serial, state.heard, headers, unit.labeller, unit.release_due)


def unit_record(sealed: SealedIds, history: UnitHistory) -> UnitRecord:
    closed, signals = dict(sealed.last_times), dict(history.signals)
    return UnitRecord(closed, sealed.newest, signals, history.memories, version=2)


def state_from(
    name: str, record: OpenRecord, past: UnitRecord, readings: Mapping[int, Readings]
) -> UnitState:
    """`readings` are each batch's, by its serial."""
    batches = tuple(_batch(name, header, readings[header.serial]) for header in record.batches)
    sealed = SealedIds(past.closed, past.newest)
    assembly = UnitSnapshot(name, record.serial, batches, sealed, record.labeller, record.quiet)
    return UnitState(assembly, UnitHistory(past.all_memories(), past.signals), record.heard)


def _header(batch: BatchSnapshot) -> BatchHeader:
    return BatchHeader(
        serial=batch.serial,
        name=batch.name,
        recipe=batch.recipe,
        ordinal=batch.ordinal,
        start=batch.start,
        latest=batch.latest,
        ended=batch.grace_ends,
        sealed=batch.state is BatchState.SEALED,
        failure=batch.failure,
        checks_done=WARNED if batch.warned else batch.checks_done,
        check=batch.check_due,
    )


def _batch(unit: str, header: BatchHeader, readings: Readings) -> BatchSnapshot:
    if header.sealed:
        state = BatchState.SEALED
    else:
        state = BatchState.RUNNING if header.ended is None else BatchState.ENDING
    warned = header.checks_done == WARNED
    return BatchSnapshot(
        unit=unit,
        name=header.name,
        serial=header.serial,
        state=state,
        readings=readings,
        recipe=header.recipe,
        ordinal=header.ordinal,
        start=header.start,
        latest=header.latest,
        failure=header.failure,
        grace_ends=header.ended,
        checks_done=0 if warned else header.checks_done,
        warned=warned,
        check_due=header.check,
    )
