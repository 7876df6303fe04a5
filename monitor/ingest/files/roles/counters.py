"""Columns that count rows. As a sensor, one would make every new batch alarm."""

import re

import numpy as np

from monitor.ingest.files import hints
from monitor.ingest.files.cells.units import is_unit
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.table import Column
from monitor.ingest.frames.labels import combined

# A database's key may skip numbers. What the second kind names may also be a count of parts.
_KEY = re.compile(r"^(id|index|idx|no|nr|row|rowid|record|recno|rec|seq|sequence|line|lfd)$")
_COUNT = re.compile(r"^(n|i|num|number|nummer|sample|scan|count|counter|cycle|point|obs)$")
_STEADY = 0.95  # The share of its steps.
# With no name to go by, a reading would hardly rise by just 1 on each of so many rows,
_LONG_RUN = 100
# or on each of so many from 0 or 1.
_RUN_FROM_THE_START = 20


def take_counters(roles: Roles) -> None:
    numeric = roles.free_numbers()
    for column in [column for column in roles.unclaimed() if column in numeric]:
        if column.is_unnamed and column.place == 0:
            roles.give(column, "left out", "it numbers the rows")
        elif (roles.all("value") or len(roles.free_numbers()) > 1) and _counts(column, roles):
            roles.leave_out(column, "it counts the rows")


def _counts(column: Column, roles: Roles) -> bool:
    rows = roles.one_batch[:SAMPLE_ROWS]
    values = column.numbers.values[rows]
    if rows.size < 2 or np.mean(values % 1 == 0) < _STEADY:
        return False
    steps = np.diff(values)
    if series := roles.labels("series"):  # It may count each series' rows.
        key = combined(series, rows)
        order = np.argsort(key, kind="stable")
        own_steps = np.diff(values[order])[np.diff(key[order]) == 0]
        steps = own_steps if own_steps.size and (abs(own_steps) == 1).all() else steps
    steps = steps * np.sign(np.nansum(np.sign(steps)))  # The newest may come first.
    by_one, words = np.mean(steps == 1) >= _STEADY, hints.words_of(column.name) or ("no",)
    if _KEY.match(words[-1]) or (
        by_one and rows.size > 3 and any(_KEY.match(w) or _COUNT.match(w) for w in words)
    ):
        return bool(np.mean(steps > 0) >= _STEADY)
    if not by_one or any(map(is_unit, column.below)) or re.search(r"[(\[°]", column.name):
        return False
    is_before_time = bool(roles.time and column.place < roles.time.place and rows.size > 2)
    shortest = _RUN_FROM_THE_START if np.nanmin(values) in (0, 1) else _LONG_RUN
    return is_before_time or rows.size >= shortest
