"""A frame's batches. The assembler cuts them, by the rules that it has for messages."""

import math
import re
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.assembly.block import Block
from monitor.assembly.readings import PHASE, Readings, Series, series_of
from monitor.assembly.rules import BatchRule, Rules
from monitor.assembly.snapshot import BatchSnapshot
from monitor.batch import DEFAULT_UNIT, Floats
from monitor.clocks import Instant, KafkaTime
from monitor.errors import InputError
from monitor.ingest.frames.batch_list import BatchList
from monitor.ingest.frames.blocks import BlockMaker
from monitor.ingest.frames.frame import Frame
from monitor.ingest.frames.labels import Rows, groups_of
from monitor.ingest.frames.repeats import Choice, Repeats
from monitor.ingest.frames.sending_order import in_time_order, runs_in_sending_order
from monitor.ingest.offline import INPUT_ENDED, STANDSTILL, all_batches, offline_assembler

_ALL_AT_ONCE = Instant(KafkaTime(0.0), STANDSTILL)  # So no row of a table is ever late.
_NAMED = 5


@dataclass(frozen=True)
class Cutter:
    """A batch list takes the place of the batch rule, and of a column of batches."""

    rules: Rules
    repeated_times: Choice
    batch_list: BatchList | None = None

    def batches_of(self, frame: Frame, name: str | None, notes: list[str]) -> list[BatchSnapshot]:
        """In the order of their first rows. `name` is for a frame that is one batch."""
        rule, listed = self.rules.batches, self.batch_list
        _check_tags(frame, rule, listed is not None)
        if listed and frame.times is None:
            raise InputError(
                f"{frame.name} has no times, so {listed.name} cannot cut it; export them"
            )
        rule = listed.rule_with(rule) if listed else rule
        lifted = "readings_per_batch", "sensors_per_batch"
        assembler = offline_assembler(replace(self.rules, batches=rule), *lifted)
        repeats, order = Repeats(frame, self.repeated_times), _FileOrder(frame)
        for rows, block in _blocks(frame, rule, name, repeats):
            for own in self._by_listed_unit(block, frame):
                assembler.add_block(listed.cutting(own) if listed else own, _ALL_AT_ONCE)
                order.note(own, rows)
        repeats.conclude(notes)
        if idle := assembler.ready().idle_readings:
            notes.append(f"{idle} readings fell between batches")
        batches = all_batches(assembler, None if rule.by == "reading" else INPUT_ENDED)
        if listed:
            batches = _as_listed(batches, listed, frame, notes)
        batches.sort(key=order.first_row)
        return [_counted_from_zero(batch) if batch.ordinal else batch for batch in batches]

    def _by_listed_unit(self, block: Block, frame: Frame) -> list[Block]:
        """Where only the list has units, each gets the sensors whose names no other unit starts."""
        units = self.batch_list.units() if self.batch_list and "unit" not in frame.labels else []
        if not units:
            return [block]
        prefix = re.compile(rf"({'|'.join(map(re.escape, units))})[./\\:_ -]+(.+)")
        owners = {name: prefix.fullmatch(name) for name in block.sensors} if len(units) > 1 else {}
        blocks = []
        for unit in units:
            sensors = {}
            for name, readings in block.sensors.items():
                if not (found := owners.get(name)) or found[1] == unit:
                    sensors[found[2] if found else name] = readings
            blocks.append(replace(block, unit=unit, sensors=sensors))
        return blocks


def _check_tags(frame: Frame, rule: BatchRule, is_listed: bool) -> None:
    for tag, role in rule.roles.items():
        is_needed = not is_listed or role in ("phase", "recipe")
        if is_needed and not (role in frame.tags and frame.tags[role].codes.any()):
            raise InputError(f"{frame.name} has no values of the tag {tag!r}; check its name")


def _blocks(
    frame: Frame, rule: BatchRule, name: str | None, repeats: Repeats
) -> Iterator[tuple[Rows, Block]]:
    maker = BlockMaker(frame, rule)
    for rows in _runs(frame, rule):
        series = maker.series_in(rows)
        settled = [repeats.settle(own) for own in series]
        if any(own is not None for own in settled):
            series = [old if new is None else new for old, new in zip(series, settled, strict=True)]
            rows = in_time_order(rows, maker.times)
        unit = maker.name("unit", rows[0]) or DEFAULT_UNIT
        batch = maker.name("batch", rows[0]) or name if rule.by == "reading" else None
        yield rows, maker.block(unit, batch, rows, series)


def _runs(frame: Frame, rule: BatchRule) -> Iterator[Rows]:
    """Each unit's rows, as they go to the assembler. Without times, each id's rows go together."""
    units, batches = frame.labels.get("unit"), frame.labels.get("batch")
    for unit_rows in groups_of(units.codes) if units else [None]:
        if batches and rule.by == "reading":
            by_id = groups_of(batches.codes if unit_rows is None else batches.codes[unit_rows])
            by_id = by_id if unit_rows is None else [unit_rows[places] for places in by_id]
        else:
            by_id = [np.arange(frame.size) if unit_rows is None else unit_rows]
        if frame.times is None:
            yield from sorted(by_id, key=lambda rows: rows[0])
        else:
            yield from runs_in_sending_order(by_id, frame.times)


def _as_listed(
    batches: list[BatchSnapshot], listed: BatchList, frame: Frame, notes: list[str]
) -> list[BatchSnapshot]:
    """With the list's recipes. Those that have no readings are named in a note."""
    found, kept = set(), []
    for batch in batches:
        if batch.readings.total and (entry := listed.find(batch.unit, batch.name, batch.start)):
            found.add(entry)
            kept.append(batch._replace(recipe=entry.recipe or batch.recipe))
    if not kept:
        raise listed.mismatch(frame)
    if empty := [entry.name for entry in listed.batches if entry not in found]:
        notes.append(f"{len(empty)} listed batches have no readings: {', '.join(empty[:_NAMED])}")
    return kept


class _FileOrder:
    """Finds where in the frame a batch begins."""

    def __init__(self, frame: Frame) -> None:
        self._times = frame.times
        self._runs: dict[tuple[str, str | None], list[Rows]] = {}

    def note(self, block: Block, rows: Rows) -> None:
        # A block that names its batch is all of that one, so its first row stands for it.
        own = rows if block.batch is None else rows.min(keepdims=True)
        self._runs.setdefault((block.unit, block.batch), []).append(own)

    def first_row(self, batch: BatchSnapshot) -> float:
        runs = self._runs.get((batch.unit, batch.name)) or self._runs[batch.unit, None]
        own = (
            rows[self._place(rows, batch.start) : self._place(rows, _after(batch))] for rows in runs
        )
        return min((float(rows.min()) for rows in own if rows.size), default=float(runs[0][0]))

    def _place(self, rows: Rows, time: float) -> int:
        times: Floats | None = self._times
        return bisect_left(rows, time, key=lambda row: row if times is None else times[row])


def _after(batch: BatchSnapshot) -> float:
    return math.nextafter(batch.latest, math.inf)


def _counted_from_zero(batch: BatchSnapshot) -> BatchSnapshot:
    """Row numbers served to cut the batch. Within it, each sensor counts its own readings."""
    series: dict[str, Series] = {}
    phases = batch.readings.phases
    counts_by_phase: dict[str, list[Rows]] = {phase: [] for phase in phases}
    for sensor in batch.readings.sensors:
        rows, values = batch.readings.of(sensor)
        series[sensor] = series_of(np.arange(rows.size, dtype=float), values)
        for phase, phase_rows in phases.items():
            counts_by_phase[phase].append(np.flatnonzero(np.isin(rows, phase_rows)))
    for phase, counts in counts_by_phase.items():
        series[PHASE + phase] = series_of(np.unique(np.concatenate(counts)).astype(float), 0.0)
    return batch._replace(readings=Readings(series))
