"""A column's times in seconds: roughly, to tell what the columns are, and then for good."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from monitor.batch import Floats, Mask
from monitor.clocks import FIRST_DATE, LAST_DATE
from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import TWO_FIELDS, Moments
from monitor.ingest.files.cells.numbers import OTHER, to_numbers
from monitor.ingest.files.decimal_mark import Undecided
from monitor.ingest.files.options import DATE_ORDERS, SHORT_CLOCKS
from monitor.ingest.files.table import Column, Table
from monitor.ingest.files.timing import clock_faces, dates
from monitor.ingest.files.timing.scales import SCALES, Scale, possible_scales
from monitor.ingest.files.timing.zones import BadLocalTime, WallClock
from monitor.ingest.frames.labels import Labels, Rows

_WITNESSED = 1000  # Rows on which another column settles the order of day and month.


def is_timed(column: Column) -> Mask:
    """Whether each cell is a time of the kind that most are."""
    cells = column.cells
    if not isinstance(cells, Moments):
        return np.isfinite(numbers_in(column))
    return np.asarray(~np.isnan(cells.clock) & ((abs(cells.dates) > TWO_FIELDS) == cells.is_dated))


def numbers_in(column: Column) -> Floats:
    """Times are often formatted apart from the readings, so the other mark counts too."""
    numbers = column.numbers
    if numbers.odd_rows.size:
        other = to_numbers(numbers.odd.distinct, OTHER[column.mark])[0]
        numbers.values[numbers.odd_rows] = other[numbers.odd.codes]
    return numbers.values


def rough_seconds(table: Table, column: Column, rows: Rows) -> Floats:
    """By the likeliest reading, with no zone. It is NaN where there is no time."""
    cells = column.cells
    if isinstance(cells, Moments):
        if not cells.is_dated:
            return cells.clock[rows]
        order = next(iter(_orders(table, cells)), DATE_ORDERS[0])
        return np.asarray(dates.midnights(cells.dates[rows], order) + cells.clock[rows])
    numbers = numbers_in(column)[rows]
    known = numbers[np.isfinite(numbers)]
    scales = _scales(table, column, known) if known.size else []
    return (scales or [SCALES["s"]])[0].applied_to(numbers)


def not_a_time(table: Table, row: int, column: Column) -> InputError:
    text = table.text_at(row, column)
    fix = "mend it" if is_timed(column).any() else "describe it with a pattern in --time-format"
    return table.error(row, column, f"{text!r:.60} is not a time like those around it; {fix}")


class Timing:
    """Turns one column into seconds. It may write over the column's own arrays."""

    def __init__(self, table: Table, column: Column, series: Sequence[Labels]) -> None:
        """Within each of the `series`, time should go one way."""
        self._table, self._column, self._series = table, column, series

    def seconds(self, has_time: Mask, witness: Column | None = None) -> Floats:
        """Rows with no time get a neighbour's. A `witness` has the same times in another form."""
        cells = self._column.cells
        if not isinstance(cells, Moments):
            return self._of_numbers(_filled_in(numbers_in(self._column), has_time))
        days, clock, is_zoned = (
            _filled_in(own, has_time) for own in (cells.dates, cells.clock, cells.is_zoned)
        )
        moments = Moments(days, clock, is_zoned, cells.seen, cells.zones)
        if not moments.is_dated:
            return self._of_clock(moments)
        times = dates.midnights(moments.dates, self._date_order(moments, witness))
        if np.isnan(times).any():
            raise not_a_time(self._table, int((np.isnan(times) & has_time).argmax()), self._column)
        times += moments.clock
        self._note_zones(moments)
        return self._in_utc(times, ~moments.is_zoned)

    def _of_numbers(self, numbers: Floats) -> Floats:
        table, scales = self._table, _scales(self._table, self._column, numbers)
        if not scales:
            raise self._error(
                f"a time such as {numbers[0]:.15g} gives an absurd date; if it counts from some "
                "other moment, give its unit, as in --time-format s or --time-format ms"
            )
        if len(scales) > 1:
            unit = next(name for name, scale in SCALES.items() if scale == scales[0])
            raise self._error(
                f"these times could be {scales[0].name} or seconds; give --time-format {unit} or "
                "--time-format s"
            )
        if scales[0] != SCALES["s"]:
            table.notes.append(f"times are read as {scales[0].name}")
        times = scales[0].applied_to(numbers)
        if max(-times.min(), times.max()) > LAST_DATE:
            raise not_a_time(table, int(abs(times).argmax()), self._column)
        return self._in_utc(times, np.ones(times.size, bool)) if scales[0].is_local else times

    def _of_clock(self, moments: Moments) -> Floats:
        column, given = self._column, self._table.options.time_format
        named = re.search(r"\b(hh?:mm|mm?:ss)\b", " ".join([column.name, *column.below]).lower())
        unit = hints.time_unit_in(column.name, *column.below)
        unit = ("h" if named[1][0] == "h" else "min") if named else unit
        unit = ("h", "min")[SHORT_CLOCKS.index(given)] if given in SHORT_CLOCKS else unit
        unit = given if given in ("h", "min") else unit
        has_minutes_first = clock_faces.has_minutes_first(moments, unit)
        if has_minutes_first is None:
            raise self._error(
                "these times could be hours and minutes, or minutes and seconds; give "
                "--time-format %H:%M or --time-format %M:%S"
            )
        clock = moments.clock.copy()
        if has_minutes_first:
            clock[moments.dates == TWO_FIELDS] /= 60
            self._table.notes.append("times are read as minutes and seconds")
        has_no_hours = has_minutes_first or "minutes first" in moments.seen
        return clock_faces.unwound(clock, self._series, has_no_hours)

    def _date_order(self, moments: Moments, witness: Column | None) -> str:
        orders = _orders(self._table, moments)
        if len(orders) > 1 and witness:
            rows = np.arange(min(moments.dates.size, _WITNESSED))
            theirs = rough_seconds(self._table, witness, rows) - moments.clock[rows]
            is_sure = (
                not isinstance(witness.cells, Moments)
                or len(_orders(self._table, witness.cells)) < 2
            )
            gaps = {
                o: np.nanmedian(abs(dates.midnights(moments.dates[rows], o) - theirs))
                for o in orders
            }
            orders = [order for order in orders if is_sure and gaps[order] < dates.DAY] or orders
        if len(orders) > 1:
            row = int((moments.dates < 0).argmax())
            raise Undecided(
                f"{self._table.where(row, self._column)}: "
                f"{self._table.text_at(row, self._column)!r} "
                "could be day-first or month-first, and so could every date here; give "
                "--time-format day-first or --time-format month-first",
                "time_format",
            )
        if orders:
            self._table.proved["time_format"] = orders[0]
        if orders == ["year-first"]:
            self._table.notes.append("dates are read with the year first")
        return next(iter(orders), DATE_ORDERS[0])

    def _note_zones(self, moments: Moments) -> None:
        for name, offset in moments.zones.items():
            if offset is not None:
                self._table.notes.append(f"{name} is read as UTC{offset / 3600:+g} (--timezone)")
            elif not self._table.options.timezone:
                raise self._error(
                    f"the zone {name} is not known; name the place, as in --timezone Europe/Berlin"
                )

    def _in_utc(self, times: Floats, is_local: Mask) -> Floats:
        table, column = self._table, self._column
        if not is_local.any() or {"utc", "gmt"} & {
            *hints.words_of(" ".join([column.name, *column.below]))
        }:
            return times
        if not table.options.timezone:
            table.notes.append("times have no zone and are read as UTC (--timezone)")
        if times.max() < FIRST_DATE:  # They count from Excel's or Unix's day zero.
            return times
        try:
            clock = WallClock(times, is_local, self._series)
            if table.options.timezone:
                clock.move_to_utc(table.options.timezone)
            else:
                clock.refuse_change()
        except BadLocalTime as error:
            raise table.error(error.row, column, error.problem) from None
        return times

    def _error(self, problem: str) -> InputError:
        return self._table.error(0, self._column, problem)


def _orders(table: Table, moments: Moments) -> list[str]:
    given = table.options.time_format
    return [given] if given in DATE_ORDERS else dates.possible_orders(moments)


def _scales(table: Table, column: Column, numbers: Floats) -> list[Scale]:
    if given := SCALES.get(table.options.time_format):
        return [given]
    hint = hints.time_unit_in(column.name, *column.below)
    return possible_scales(numbers, hint, hints.usual_role(column.name) == "date")


def _filled_in(values: np.typing.NDArray[Any], is_known: Mask) -> np.typing.NDArray[Any]:
    if not is_known.all():
        known, unknown = np.flatnonzero(is_known), np.flatnonzero(~is_known)
        values = values.copy()
        values[unknown] = values[known[np.maximum(known.searchsorted(unknown) - 1, 0)]]
    return values
