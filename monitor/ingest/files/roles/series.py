"""Columns that tell apart series, which would be blended into one without them."""

import re

import numpy as np

from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells.texts import Texts
from monitor.ingest.files.cells.units import is_unit
from monitor.ingest.files.roles.quality import speaks_for_itself, suggests_quality
from monitor.ingest.files.roles.roles import Roles
from monitor.ingest.files.roles.splitting import Sample, Split
from monitor.ingest.files.table import Column
from monitor.ingest.frames.labels import Rows
from monitor.reading import SWITCHES

_HINT = re.compile(
    r"series|name|chan|well|tag|metric|measurement|item|^point|sensor|^var|id$|kanal"
)
_MOST_SERIES, _MOST_COLUMNS = 10_000, 3
_LONGEST_NAME = 30  # Longer ones are descriptions.


def take_series(roles: Roles) -> None:
    table = roles.table
    if table.options.layout == "wide" or roles.own_times:
        return
    sample = Sample.of(roles)
    while sample and len(roles.all("series")) < _MOST_COLUMNS:
        splits = {own: sample.split_by(own, roles) for own in _candidates(roles, sample.rows)}
        reasons = {own: why for own in splits if (why := _evidence(own, splits[own], roles))}
        if not reasons:
            break
        column = min(reasons, key=lambda own: _preference(own, splits[own]))
        roles.give(column, "series", reasons[column])
        table.notes.append(f"{column.title} is taken to name the series (--layout wide)")
    if table.options.layout == "long" and not roles.one("series"):
        raise InputError(
            f"{table.source.name}, line {table.header.line}: name the columns of a long file with "
            "--sensor-column and --value-column"
        )


def _candidates(roles: Roles, rows: Rows) -> list[Column]:
    """Text with no gaps, or whole numbers."""
    found = []
    for column in roles.unclaimed():
        if suggests_quality(column) or hints.suggests_value(column.name):
            continue
        if column.holds_numbers:
            found += [] if (column.numbers.values[rows] % 1 != 0).any() else [column]
        elif isinstance(column.cells, Texts) and len(column.cells.distinct) <= _MOST_SERIES:
            is_switch = {name.lower() for name in column.labels.names} <= {"", *SWITCHES}
            is_filled = np.mean(column.labels.codes[rows] > 0) > 0.99
            found += [column] if is_filled and not (is_switch or speaks_for_itself(column)) else []
    return found


def _evidence(column: Column, split: Split, roles: Roles) -> str | None:
    """Why it names the series, if it does."""
    numeric = (own for own in roles.free_numbers() if not suggests_quality(own))
    measures = [own for own in (*roles.all("value"), *numeric) if own is not column]
    if split.count < 2 or not measures:
        return None
    values, is_hinted = measures[-1], _is_hinted(column)
    if column.holds_numbers:
        return _evidence_in_numbers(split, is_hinted, column.place < values.place, len(measures))
    is_generic = hints.suggests_value(values.name) or hints.usual_role(column.name) == "sensor"
    is_beside_values = len(measures) == 1 and is_generic and not roles.one("series")
    if is_beside_values and is_hinted:
        return "its name suggests it, beside one column of values"
    if not split.is_mixed:
        return None
    if split.settles_ties:
        return "rows with the same time differ in it"
    if split.settles_turns:
        return "the times start again for each of its names"
    # A status that is nearly always OK may go with odd values too, so that alone is not enough.
    signs = is_beside_values, split.is_even, split.keeps_apart(values.numbers.values)
    return "its names take turns" if split.is_regular or sum(signs) > 1 else None


def _evidence_in_numbers(
    split: Split, is_hinted: bool, is_first: bool, measures: int
) -> str | None:
    """They could be readings, so more is asked of them."""
    if not split.is_mixed:
        return None
    if split.settles_ties and not split.ties and (is_hinted or (split.is_regular and is_first)):
        return "rows with the same time differ in it"
    takes_turns = split.settles_turns or (split.is_regular and measures == 1)
    return "its numbers take turns" if is_hinted and takes_turns else None


def _preference(column: Column, split: Split) -> tuple[int, ...]:
    """The lowest is best. A tag's unit or description may tell its rows apart as well."""
    names = [""] if column.holds_numbers else column.labels.used()
    is_wordy = np.mean([len(name) for name in names]) > _LONGEST_NAME
    is_of_units = all(map(is_unit, names))
    return column.holds_numbers, split.ties, not _is_hinted(column), is_of_units, bool(is_wordy)


def _is_hinted(column: Column) -> bool:
    is_usual = hints.usual_role(column.name) == "sensor"
    return is_usual or any(map(_HINT.search, hints.words_of(column.name)))
