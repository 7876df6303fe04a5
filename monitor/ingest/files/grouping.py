"""A file's rows, gathered into batches."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from monitor.assembly.boundaries import ROLES, BatchRule, Tracker
from monitor.assembly.open_batch import PHASE, OpenBatch
from monitor.batch import DEFAULT_UNIT, Floats
from monitor.errors import InputError
from monitor.ingest.files.columns import Columns, Labels

Rows = NDArray[np.intp]


def gather(columns: Columns, rule: BatchRule, file_batch: str | None) -> list[OpenBatch]:
    """`file_batch` names the one batch of a file that has no other way to tell them apart."""
    table, labels = columns.table, columns.labels
    for role in ("unit", "batch") if rule.by == "reading" else ("unit",):
        if role in labels and not labels[role].codes.all():
            fix = "fill it in"
            if role == "batch":
                fix += ", or give --batch-by tag with --batch-tag if it is written on change only"
            line = int(columns.lines[labels[role].codes.argmin()])
            raise table.error(line, table.roles[role], f"the {role} is empty; {fix}")
    if "unit" not in labels:
        labels["unit"] = _constant(DEFAULT_UNIT, columns.size)
    if rule.tracks:
        _follow_tags(columns, rule)
    if "batch" not in labels:
        if file_batch is None:
            raise InputError(
                f"{table.source.path} has no batch column among {', '.join(table.names[:12])}; "
                "name it with --batch-column, give --batch-by, or give --layout file if the "
                "whole file is one batch"
            )
        labels["batch"] = _constant(file_batch, columns.size)

    units, batches = labels["unit"].codes, labels["batch"].codes
    if idle := columns.size - np.count_nonzero(batches):
        table.source.notes.append(f"{idle} rows fall between batches")
    key = units.astype(np.int64) * len(labels["batch"].index) + batches
    groups = [rows for rows in _groups(key) if batches[rows[0]]]
    del key
    if columns.times is not None:
        groups = list(_split_reused(groups, units, columns.times))
    names = {role: own.names for role, own in labels.items()}
    return [_fill(columns, names, rows) for rows in sorted(groups, key=lambda rows: rows.min())]


def _constant(name: str, size: int) -> Labels:
    return Labels({"": 0, name: 1}, [np.ones(size, np.int32)])


def _groups(key: NDArray[np.integer]) -> list[Rows]:
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


def _split_reused(groups: list[Rows], units: NDArray[np.int32], times: Floats) -> Iterator[Rows]:
    """An id is used again if the unit made another batch during a gap in it."""
    clocks: dict[int, list[Floats]] = {}
    moments = [np.unique(times[rows]) for rows in groups]
    for rows, own in zip(groups, moments, strict=True):
        clocks.setdefault(int(units[rows[0]]), []).append(own)
    busy = {unit: np.sort(np.concatenate(own)) for unit, own in clocks.items()}
    for rows, own in zip(groups, moments, strict=True):
        clock = busy[int(units[rows[0]])]
        others = clock.searchsorted(own[1:]) - clock.searchsorted(own[:-1], "right")
        alone = clock.searchsorted(own, "right") - clock.searchsorted(own) == 1
        # Batches that overlap, as when each counts seconds from zero, are not taking turns.
        turns = alone.mean() > 0.9 and np.count_nonzero(others) <= own.size / 5
        cuts = own[1:][others >= 5] if turns else own[:0]
        for low, high in pairwise([own[0], *cuts, np.inf]):
            yield rows[(times[rows] >= low) & (times[rows] < high)] if cuts.size else rows


def _follow_tags(columns: Columns, rule: BatchRule) -> None:
    """Give each row the batch, phase and recipe that the unit's tags showed at its time."""
    table, units = columns.table, columns.labels["unit"].codes
    if absent := {*rule.roles.values()} - {role for _, role, _ in columns.marks}:
        tag = next(tag for tag, role in rule.roles.items() if role in absent)
        raise InputError(f"{table.source.path} has no values of the tag {tag!r}; check its name")
    times = np.arange(columns.size, dtype=float) if columns.times is None else columns.times
    roles = [role for role in ("phase", "recipe") if role in rule.roles.values()]
    roles += ["batch"] * (rule.by != "reading")
    tracked = {role: Labels(parts=[np.zeros(columns.size, np.int32)]) for role in roles}
    marks: dict[int, list[tuple[float, int, str]]] = {}
    for row, role, text in columns.marks:
        marks.setdefault(int(units[row]), []).append((float(times[row]), ROLES.index(role), text))
    for rows in _groups(units):
        own = marks.get(int(units[rows[0]]), [])
        if rule.window:
            firsts = np.unique(np.sort(times[rows]) // rule.window, return_index=True)[1]
            own += [(time, -1, "") for time in np.sort(times[rows])[firsts].tolist()]
        tracker, moments = Tracker(), [-np.inf]
        states: dict[str, list[int]] = {role: [0] for role in roles}
        for time, rank, text in sorted(own, key=lambda mark: mark[:2]):
            if rank < 0:
                tracker.enter_window(rule, time)
            else:
                tracker.mark(rule, ROLES[rank], text, time)
            moments.append(time)
            for role in roles:
                states[role].append(tracked[role].code(getattr(tracker, role) or ""))
        latest = np.searchsorted(moments, times[rows], "right") - 1
        for role in roles:
            tracked[role].codes[rows] = np.array(states[role])[latest]
    columns.labels.update(tracked)


def _fill(columns: Columns, names: dict[str, list[str]], rows: Rows) -> OpenBatch:
    table, labels = columns.table, columns.labels
    batch = OpenBatch(*(names[role][labels[role].codes[rows[0]]] for role in ("unit", "batch")))
    batch.ordinal = columns.times is None
    times = np.arange(rows.size, dtype=float) if columns.times is None else columns.times[rows]
    measured = np.zeros(rows.size, bool)
    for column, values in columns.values.items():
        if table.is_long:
            sensors, own = labels["sensor"].codes[rows], values[rows]
            for part in _groups(sensors):
                if (column, sensors[part[0]]) not in columns.text:
                    if batch.ordinal:
                        times[part] = np.arange(part.size)
                    batch.extend(names["sensor"][sensors[part[0]]], times[part], own[part])
                    measured[part] = True
        elif (column, 0) not in columns.text:
            # With times, an empty cell only says that another sensor was read then.
            there = ~columns.blank[column][rows] | batch.ordinal
            if there.any():
                batch.extend(table.names[column], times[there], values[rows][there])
                measured |= there
    if "phase" in labels:
        phases = labels["phase"].codes[rows]
        for code in np.unique(phases[measured & (phases > 0)]):
            moments = np.unique(times[measured & (phases == code)])
            batch.extend(PHASE + names["phase"][code], moments, 0.0)
    if "recipe" in labels and (recipes := labels["recipe"].codes[rows]).any():
        batch.recipe = names["recipe"][recipes[recipes > 0][-1]]
    return batch
