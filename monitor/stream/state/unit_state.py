"""All that is saved of a unit, and how it maps to the records of the state topic."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from monitor.assembly.lifecycle import BatchState
from monitor.assembly.readings import Readings
from monitor.assembly.snapshot import (
    BatchSnapshot,
    IdleSnapshot,
    Recent,
    SealedIds,
    Span,
    UnitSnapshot,
)
from monitor.core.clocks import KafkaTime
from monitor.judging.judge import Memories
from monitor.status import Signal, SignalKind
from monitor.stream.state.records import WARNED, BatchHeader, IdleHeader, OpenRecord, UnitRecord
from monitor.stream.state.version_1 import Labeller


@dataclass(frozen=True, slots=True)
class UnitHistory:
    """What judging a unit's batches has left behind."""

    memories: Memories = field(default_factory=dict)
    signals: Mapping[SignalKind, Signal] = field(default_factory=dict)
    arrived: float = 0.0  # When it was last handed over to this partition, in epoch seconds.
    units: Mapping[str, str] = field(default_factory=dict)  # Engineering units, by sensor.


@dataclass(frozen=True, slots=True)
class UnitState:
    """The assembler's part of a unit's state, and the partition task's."""

    assembly: UnitSnapshot
    history: UnitHistory
    heard: float  # When its last message arrived, in epoch seconds.


class Past(NamedTuple):
    """The part of a unit's state that changes only when a batch is sealed or judged."""

    sealed_ids: SealedIds = SealedIds()
    recent: Recent = Recent()
    history: UnitHistory = UnitHistory()


def open_record(state: UnitState) -> OpenRecord:
    unit = state.assembly
    return OpenRecord(
        serial=unit.serial,
        heard=state.heard,
        batches=[_header(batch) for batch in unit.batches],
        labeller=2,
        idle=[
            IdleHeader(idle.serial, idle.opened, idle.latest, idle.readings.cuts)
            for idle in unit.idle
        ],
        tags=unit.tags,
        clock=unit.clock,
    )


def past_of(state: UnitState) -> Past:
    return Past(state.assembly.sealed_ids, state.assembly.recent, state.history)


def unit_record(past: Past) -> UnitRecord:
    ids, recent, history = past
    closed, signals = dict(ids.last_times), dict(history.signals)
    return UnitRecord(
        closed,
        ids.newest,
        signals,
        version=3,
        recent=recent,
        arrived=history.arrived,
        baselines=history.memories,
        units=dict(history.units),
    )


def state_from(
    name: str, record: OpenRecord, past: UnitRecord, readings: Mapping[int, Readings]
) -> UnitState:
    """`readings` are each batch's and each idle stretch's, by its serial."""
    recent = past.recent
    if record.labeller != 2:
        record = _upgraded(record)
        if past.newest and past.newest[1] < math.inf:
            recent = Recent(spans=(Span(past.newest[1], max(past.newest[1:])),))
    assembly = UnitSnapshot(
        name=name,
        serial=record.serial,
        batches=tuple(_batch(name, header, readings[header.serial]) for header in record.batches),
        idle=tuple(
            IdleSnapshot(h.serial, h.opened, h.latest, readings[h.serial]) for h in record.idle
        ),
        sealed_ids=SealedIds(past.closed, past.newest),
        recent=recent,
        tags=record.tags,
        clock=record.clock,
    )
    history = UnitHistory(past.all_memories(), past.signals, past.arrived, past.units)
    return UnitState(assembly, history, record.heard)


def _upgraded(record: OpenRecord) -> OpenRecord:
    old = record.labeller
    if not isinstance(old, Labeller):
        return record
    batches = []
    for header in record.batches:
        is_running = not header.sealed and header.ended is None
        batches.append(replace(header, circumstances=old.circumstances(header.name, is_running)))
    clock = old.clock(record.quiet or KafkaTime(record.heard))
    return replace(record, batches=batches, tags=old.tags(), clock=clock)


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
        checks_done=batch.checks_done,
        warned=batch.warned,
        last_stamp=batch.last_stamp,
        cuts=batch.readings.cuts,
        circumstances=batch.circumstances,
    )


def _batch(unit: str, header: BatchHeader, readings: Readings) -> BatchSnapshot:
    if header.sealed:
        state = BatchState.SEALED
    else:
        state = BatchState.RUNNING if header.ended is None else BatchState.ENDING
    was_warned = header.checks_done == WARNED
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
        checks_done=0 if was_warned else header.checks_done,
        warned=frozenset(("readings",)) if was_warned else header.warned,
        last_stamp=header.last_stamp,
        circumstances=header.circumstances,
    )
