"""Rows that have no time. Some are no readings at all, and the rest are a fault in the file."""

import re

import numpy as np

from monitor.batch import Mask
from monitor.ingest.files import looks
from monitor.ingest.files.body import several_tables
from monitor.ingest.files.table import Column, Table
from monitor.ingest.files.timing.seconds import not_a_time

SUMMARY = re.compile(
    r"(?i)(grand |sub ?)?(totals?|sum|summe|gesamt\w*|average|avg|mean|mittel\w*|min(imum)?"
    r"|max(imum)?|count|median|std\.? ?dev\w*)\W*"
)
_LOOKED_AT = 1000  # Of the empty ones, in which the short columns of a table of pairs end.
_FOOTER_ROWS = 20


def check_untimed(
    table: Table, time: Column, is_untimed: Mask, readings: list[Column], labels: list[Column]
) -> None:
    """Raises `InputError`, unless all these rows can be left out."""
    if is_untimed.all():
        raise not_a_time(table, 0, time)
    is_filled = np.any([column.numbers.is_filled() for column in readings], axis=0)
    rows = np.flatnonzero(is_untimed)
    rows = np.union1d(rows[:_LOOKED_AT], np.flatnonzero(is_untimed & is_filled))
    end_of_body = int(np.flatnonzero(~is_untimed)[-1]) + 1
    written, count = [cells.to_pylist() for cells in table.written(rows)], 0
    for row, *cells in zip(rows.tolist(), *written, strict=True):
        if looks.is_header(cells) and row < end_of_body:
            raise several_tables(table.source, table.line_of(row))
        has_reading = any(looks.is_data(cells[column.place]) for column in readings)
        is_summary = any(SUMMARY.fullmatch(cell) for cell in looks.filled(cells))
        is_footer = row >= end_of_body >= table.size - _FOOTER_ROWS and not any(
            column.labels.codes[row] in column.labels.codes[:end_of_body] for column in labels
        )
        # A word in place of the time or the batch says what the row is.
        is_footer &= not re.search(r"\d", cells[time.place]) and cells[0].strip()[:1].isalpha()
        has_other_content = any(cells[column.place].strip() for column in readings)
        is_broken = has_reading or (has_other_content and re.search(r"\d", cells[time.place]))
        if is_broken and not (is_summary or is_footer):
            raise not_a_time(table, row, time)
        count += bool(has_other_content or cells[time.place].strip())
    table.notes += [f"{count} rows of totals or text, with no time, left out"] * bool(count)
