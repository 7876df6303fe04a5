"""A table's batches. The assembler cuts them, by the rules that it has for messages."""

import numpy as np

from monitor.assembly.readings import PHASE, Readings, Series, series_of
from monitor.assembly.rules import BatchRule, Rules
from monitor.assembly.snapshot import BatchSnapshot
from monitor.batch import DEFAULT_UNIT, Floats
from monitor.clocks import Instant, KafkaTime
from monitor.errors import InputError
from monitor.ingest.files.blocks import BlockMaker
from monitor.ingest.files.columns import Columns
from monitor.ingest.files.sending_order import Rows, groups_of, in_time_order, runs_in_sending_order
from monitor.ingest.offline import INPUT_ENDED, STANDSTILL, all_batches, offline_assembler

_ALL_AT_ONCE = Instant(KafkaTime(0.0), STANDSTILL)  # So no row of a table is ever late.


def batches_of(columns: Columns, rules: Rules, file_batch: str | None) -> list[BatchSnapshot]:
    """In the order of their first rows. `file_batch` is for a table that names no batch."""
    rule = rules.batches
    _check_labels(columns, rule, file_batch)
    assembler = offline_assembler(rules, "readings_per_batch", "sensors_per_batch")
    maker, order = BlockMaker(columns, rule), _FileOrder()
    for unit_rows in _rows_by(columns, "unit", np.arange(columns.size)):
        unit = maker.name("unit", unit_rows[0]) or DEFAULT_UNIT
        for rows in _runs(columns, rule, unit_rows):
            batch = maker.name("batch", rows[0]) or file_batch if rule.by == "reading" else None
            block = maker.block(unit, batch, rows)
            assembler.add_block(block, _ALL_AT_ONCE)
            order.note(unit, batch, block.times, rows)
    if idle := assembler.ready().idle_readings:
        columns.table.source.notes.append(f"{idle} readings fell between batches")
    batches = sorted(
        all_batches(assembler, None if rule.by == "reading" else INPUT_ENDED), key=order.first_row
    )
    return [_counted_from_zero(batch) if batch.ordinal else batch for batch in batches]


def _check_labels(columns: Columns, rule: BatchRule, file_batch: str | None) -> None:
    table, labels = columns.table, columns.labels
    for role in ("unit", "batch") if rule.by == "reading" else ("unit",):
        if role in labels and not labels[role].codes.all():
            fix = "fill it in"
            if role == "batch":
                fix += ", or give --batch-by tag with --batch-tag if it is written on change only"
            line = int(columns.lines[labels[role].codes.argmin()])
            raise table.error(line, table.roles[role], f"the {role} is empty; {fix}")
    if absent := {*rule.roles.values()} - {role for _, role, _ in columns.marks}:
        tag = next(tag for tag, role in rule.roles.items() if role in absent)
        raise InputError(f"{table.source.path} has no values of the tag {tag!r}; check its name")
    if rule.by == "reading" and "batch" not in labels and file_batch is None:
        raise InputError(
            f"{table.source.path} has no batch column among {', '.join(table.names[:12])}; "
            "name it with --batch-column, give --batch-by, or give --layout file if the "
            "whole file is one batch"
        )


def _rows_by(columns: Columns, role: str, rows: Rows) -> list[Rows]:
    if role not in columns.labels:
        return [rows]
    return [rows[places] for places in groups_of(columns.labels[role].codes[rows])]


def _runs(columns: Columns, rule: BatchRule, unit_rows: Rows) -> list[Rows]:
    """A unit's rows, as they go to the assembler. Without times, each id's rows go together."""
    if rule.by != "reading":
        return [unit_rows if columns.times is None else in_time_order(unit_rows, columns.times)]
    rows_by_id = _rows_by(columns, "batch", unit_rows)
    if columns.times is None:
        return sorted(rows_by_id, key=lambda rows: rows[0])
    return runs_in_sending_order(rows_by_id, columns.times)


class _FileOrder:
    """Finds where in the table a batch begins."""

    def __init__(self) -> None:
        self._runs: dict[tuple[str, str | None], list[tuple[Floats, Rows]]] = {}

    def note(self, unit: str, batch: str | None, times: Floats, rows: Rows) -> None:
        self._runs.setdefault((unit, batch), []).append((times, rows))

    def first_row(self, batch: BatchSnapshot) -> float:
        runs = self._runs.get((batch.unit, batch.name)) or self._runs[batch.unit, None]
        own = (
            rows[times.searchsorted(batch.start) : times.searchsorted(batch.latest, "right")]
            for times, rows in runs
        )
        return min((float(rows.min()) for rows in own if rows.size), default=np.inf)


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
