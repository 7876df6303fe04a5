"""A column of times to seconds. Where it could be read two ways, the user has to say."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from monitor.core.batch import Floats, Mask
from monitor.core.clocks import FIRST_DATE, LAST_DATE
from monitor.core.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells import OTHER, TWO_FIELDS, Dates, Moments, to_numbers
from monitor.ingest.files.file_options import DATE_ORDERS, SHORT_CLOCKS
from monitor.ingest.files.header import filled, is_data, is_header
from monitor.ingest.files.table import Column, Table, Undecided, several_tables
from monitor.ingest.frames.frame import Labels, Rows, combined, run_starts

# Dates to seconds, and which of their fields is the day.


DAY = 86400.0
_LAST_YEAR = 2200
_RUNS_ON = 3600.0  # Seconds. Rows this close, on either side of midnight, are on consecutive days.


def midnights(dates: Dates, order: str) -> Floats:
    """As if in UTC. NaN where there is no such day."""
    starts = run_starts(dates)
    distinct, codes = np.unique(dates[starts], return_inverse=True)
    seconds = np.array([_midnight(date, order) for date in distinct.tolist()])
    return np.repeat(seconds[codes], np.diff(starts, append=dates.size))


def possible_orders(moments: Moments) -> list[str]:
    """Those that the dates allow, the likeliest first. Empty if the order makes no difference."""
    starts = run_starts(moments.dates)
    dates = np.unique(moments.dates[starts])
    dates = dates[dates < 0]
    orders = ["day-first", "month-first", *["year-first"] * ("short year" in moments.seen)]
    days = {order: midnights(dates, order) if dates.size else np.empty(0) for order in orders}
    impossible = {order: int(np.isnan(midnights).sum()) for order, midnights in days.items()}
    orders = [order for order in orders if impossible[order] == min(impossible.values())]
    if len(orders) > 1 and starts.size > 1:
        crossings = {order: _midnights_crossed(moments, starts[1:], order) for order in orders}
        orders = [order for order in orders if crossings[order] == max(crossings.values())]
    # A year of two digits comes first so seldom that it has to be proved.
    orders = [order for order in orders if order != "year-first"] or orders
    is_moot = len(orders) > 1 and np.array_equal(days[orders[0]], days[orders[1]], equal_nan=True)
    return [] if is_moot else orders


def _midnights_crossed(moments: Moments, changes: np.typing.NDArray[np.intp], order: str) -> int:
    before, after = (
        midnights(moments.dates[rows], order) + moments.clock[rows]
        for rows in (changes - 1, changes)
    )
    return int(np.count_nonzero(abs(after - before) <= _RUNS_ON))


@lru_cache(maxsize=1 << 14)
def _midnight(date: int, order: str) -> float:
    year, month, day = abs(date) // 10_000, abs(date) // 100 % 100, abs(date) % 100
    if date < 0 and order == "month-first":
        month, day = day, month
    elif date < 0 and order == "year-first":
        year, day = 2000 + day, year % 100
    try:
        return datetime(year, month, day, tzinfo=UTC).timestamp() if year < _LAST_YEAR else np.nan
    except ValueError:
        return np.nan


# Times with no date: whether `12:30` has hours or minutes first, and when they start again.


_HOUR = 3600.0


def has_minutes_first(moments: Moments, unit: str | None) -> bool | None:
    """None if it could be either. `unit` is the header's, if it gives one."""
    is_short, clock = moments.dates == TWO_FIELDS, moments.clock
    if not is_short.any():
        return False
    if not is_short.all():  # The longer ones beside them show which.
        as_minutes = np.where(is_short, clock / 60, clock)
        return bool(abs(np.diff(as_minutes)).sum() < abs(np.diff(clock)).sum())
    if unit in ("h", "min", "s"):
        return unit != "h"
    steps = np.diff(clock)
    usual = float(np.median(abs(steps[steps != 0]))) if steps.any() else 0.0
    if clock.max() <= DAY:
        # Times that start near 00:00 could be hours and minutes, or a stopwatch's minutes and
        # seconds.
        is_whole_day = clock.max() >= DAY - 2 * usual
        return False if is_whole_day or clock.min() >= _HOUR else None
    starts_again = abs(abs(steps) - 60 * _HOUR) <= 2 * usual
    return True if clock.max() < 60 * _HOUR and starts_again.any() else None


def unwound(clock: Floats, series: Sequence[Labels], has_no_hours: bool) -> Floats:
    """Within each series, the clock goes on where it starts again."""
    turn = _HOUR if has_no_hours and clock.max() < _HOUR else DAY
    if clock.max() >= turn or np.ptp(clock) <= turn / 2:
        return clock
    key = combined(series, np.arange(clock.size))
    order = np.argsort(key, kind="stable")
    is_same, steps = np.diff(key[order]) == 0, np.diff(clock[order])
    if np.sign(steps[is_same & (abs(steps) < turn / 2)]).sum() < 0:  # The newest comes first.
        order, is_same, steps = order[::-1], is_same[::-1], -steps[::-1]
    turns = np.concatenate(([0], np.cumsum(is_same & (steps < -turn / 2))))
    starts = np.flatnonzero(np.concatenate(([True], ~is_same)))
    turns -= np.repeat(turns[starts], np.diff(starts, append=clock.size))
    clock[order] += turn * turns
    return clock


# What a column of bare numbers counts, and from when.


class Scale(NamedTuple):
    """`zero` is its number for the start of 1970. Local ones give the time on the wall."""

    name: str
    seconds: float
    per: float = 1.0  # Dividing by a whole number is exact, where multiplying by 0.001 is not.
    zero: float = 0.0
    is_local: bool = False

    def applied_to(self, numbers: Floats) -> Floats:
        if self == SCALES["s"]:
            return numbers
        seconds = (numbers - self.zero) * self.seconds / self.per
        return seconds.round(3) if self.is_local else seconds


_EXCEL_1970, _EXCEL_2100 = 25569, 73051
SCALES = {
    "s": Scale("s", 1),
    "ms": Scale("ms", 1, 1e3),
    "us": Scale("us", 1, 1e6),
    "ns": Scale("ns", 1, 1e9),
    "min": Scale("min", 60),
    "h": Scale("h", 3600),
    "d": Scale("days", DAY),
    "excel": Scale("Excel dates", DAY, 1, _EXCEL_1970, is_local=True),
}
_CALENDARS = [
    *(SCALES[unit] for unit in ("s", "ms", "us", "ns")),
    Scale("Excel dates times a million, as WinCC has them", DAY, 1e6, _EXCEL_1970 * 1e6, True),
    Scale("seconds since 1904, as LabVIEW has them", 1, 1, 2_082_844_800),
    Scale(".NET ticks", 1, 1e7, 621_355_968e9, is_local=True),
    Scale("Windows file times", 1, 1e7, 116_444_736e9),
]
# Counts of days may also be seconds that have elapsed, so their steps have to show it.
_IN_DAYS = [
    SCALES["excel"],
    Scale("Julian days", DAY, 1, 2_440_587.5, is_local=True),
    Scale("MATLAB dates", DAY, 1, 719_529, is_local=True),
]
_LIKELY = 7.9e8, 2.85e9  # 1995 to 2060.
_NUMBERS_LOOKED_AT = 100_000


def possible_scales(numbers: Floats, hint: str | None, is_named_date: bool) -> list[Scale]:
    """One if it is clear. None if the dates would be absurd however they are read."""
    numbers = numbers[:_NUMBERS_LOOKED_AT]
    size = float(np.median(abs(numbers)))
    if hint and (
        _is_likely(SCALES[hint], size)
        or size * SCALES[hint].seconds / SCALES[hint].per < FIRST_DATE
    ):
        dated = calendar_of(numbers) if size > 100 * FIRST_DATE else None
        is_in_days = hint == "d" and _is_likely(SCALES["excel"], size)
        return [SCALES["excel"] if is_in_days else dated or SCALES[hint]]
    if size >= FIRST_DATE:
        return [*filter(None, [calendar_of(numbers)])]
    steps = np.diff(np.unique(numbers))
    step = float(np.median(steps)) if steps.size else 1.0
    is_round = abs(step - round(step, 3)) <= 1e-7  # No one samples every 0.0000115741 s.
    if numbers.min() > _EXCEL_1970 and numbers.max() < _EXCEL_2100:
        if is_named_date or (step < 0.5 and not is_round):
            return [SCALES["excel"]]
        return [SCALES["s"]] if step > 0.49 else [SCALES["excel"], SCALES["s"]]
    if not is_round and abs(step * DAY - round(step * DAY)) < 0.01 and 0.5 < step * DAY < 3600:
        is_fraction = numbers.max() < 1 and abs(step - round(step, 6)) > 1e-9
        days = [scale for scale in _IN_DAYS if _is_likely(scale, size)]
        return days or [SCALES["d"], SCALES["s"]][not is_fraction :]
    return [SCALES["s"]]


def calendar_of(numbers: Floats) -> Scale | None:
    size = float(np.median(numbers))
    return next((scale for scale in _CALENDARS if _is_likely(scale, size)), None)


def _is_likely(scale: Scale, number: float) -> bool:
    return _LIKELY[0] < (number - scale.zero) * scale.seconds / scale.per < _LIKELY[1]


# Times on the wall to UTC, through the changes of daylight saving.


_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_SUNDAY, _MONTHS_OF_CHANGE, _LAST_HOUR_OF_CHANGE = 6, (3, 4, 9, 10, 11), 4


class BadLocalTime(Exception):
    def __init__(self, row: int, problem: str) -> None:
        self.row, self.problem = row, problem


class WallClock:
    """Some rows of a table. Only the days around a change need them put in order."""

    def __init__(self, times: Floats, is_local: Mask, series: Sequence[Labels]) -> None:
        self._times, self._is_local, self._series = times, is_local, series
        days = (times / DAY).astype(np.int32)
        starts = run_starts(days)
        self._lengths = np.diff(starts, append=days.size)
        distinct, self._codes = np.unique(days[starts], return_inverse=True)
        self._days = [_EPOCH + timedelta(days=day) for day in distinct.tolist()]

    def refuse_change(self) -> None:
        """For times that are taken as UTC. Raises `BadLocalTime` where they jump by an hour."""
        may_change = [d.weekday() == _SUNDAY and d.month in _MONTHS_OF_CHANGE for d in self._days]
        rows, is_same = self._in_order(self._rows_on(may_change))
        steps = np.diff(self._times[rows])
        if not (is_same & (steps > 0)).any():
            return
        # Less the hour, the step is like the usual one, or like one beside it.
        median = np.full(steps.size, np.median(steps[is_same & (steps > 0)]))
        beside = np.pad(np.where(is_same, steps, 0.0), 1)
        usual = np.stack([median, beside[:-2], beside[2:]])
        is_an_hour_off = (abs(abs(steps - usual) - 3600) <= usual / 2) & (usual < 1800)
        # However uneven the steps, rows in order go back by minutes only in the repeated hour.
        series, is_back = np.cumsum(~is_same), is_same & (steps < 0)
        is_only_step_back = is_back & (np.bincount(series, is_back)[series] == 1) & (steps < -60)
        is_only_step_back &= np.diff(self._times[rows] // 3600) == 0
        jumps = is_same & (is_an_hour_off.any(axis=0) | is_only_step_back)
        jumps &= self._times[rows[1:]] % DAY // 3600 <= _LAST_HOUR_OF_CHANGE
        if jumps.any():
            raise BadLocalTime(
                int(rows[1:][jumps.argmax()]),
                "the time jumps by an hour, as when daylight saving starts or ends; give the zone, "
                "as in --timezone Europe/Berlin, or --timezone UTC if it is right",
            )

    def move_to_utc(self, zone: str) -> None:
        """In place. Raises `BadLocalTime`."""

        def offset(day: datetime, days_later: int) -> float:
            moment = (day + timedelta(days_later)).replace(tzinfo=ZoneInfo(zone))
            return (moment.utcoffset() or timedelta()).total_seconds()

        before, after = (np.array([offset(day, n) for day in self._days]) for n in (-1, 2))
        rows, is_same = self._in_order(self._rows_on((before != after).tolist()))
        changing = _through_changes(self._times[rows], rows, is_same, zone) if rows.size else rows
        offsets = np.repeat(before[self._codes], self._lengths)
        np.subtract(self._times, offsets, out=self._times, where=self._is_local)
        self._times[rows] = changing

    def _rows_on(self, is_wanted: list[bool]) -> Rows:
        return np.flatnonzero(
            np.repeat(np.array(is_wanted)[self._codes], self._lengths) & self._is_local
        )

    def _in_order(self, rows: Rows) -> tuple[Rows, Mask]:
        """By series, and oldest first. With it, whether each has the series of the next."""
        key = combined(self._series, rows)
        order = np.argsort(key, kind="stable")
        rows, is_same = rows[order], np.diff(key[order]) == 0
        steps = np.diff(self._times[rows])
        if np.count_nonzero(is_same & (steps < 0)) > np.count_nonzero(is_same & (steps > 0)):
            return rows[::-1], is_same[::-1]
        return rows, is_same


def _through_changes(times: Floats, rows: Rows, is_same: Mask, zone: str) -> Floats:
    import pandas as pd

    whole = np.floor(times)
    index = pd.DatetimeIndex(whole.astype("datetime64[s]"))
    summer, winter = (
        index.tz_localize(zone, ambiguous=np.full(whole.size, first), nonexistent="NaT")
        for first in (True, False)
    )
    if summer.hasnans:
        raise BadLocalTime(
            int(rows[summer.isna().argmax()]),
            f"{zone} skips this time; if the clock does not change, give --timezone UTC",
        )
    early, late = summer.as_unit("s").asi8, winter.as_unit("s").asi8
    # In the hour that comes twice, rows after the clock stepped back belong to the second.
    twice = early != late
    joined = np.concatenate(([False], is_same & twice[:-1] & twice[1:]))
    stepped = np.cumsum(joined & np.concatenate(([False], np.diff(times) < 0)))
    run_start = np.maximum.accumulate(np.where(joined, 0, np.arange(twice.size)))
    second = stepped > stepped[run_start]
    # A batch that starts in that hour and runs on without a step began in the second.
    opens = np.concatenate(([True], ~is_same))[run_start] & twice
    leaves = np.flatnonzero(twice[:-1] & ~twice[1:] & is_same & ~second[:-1])
    second |= opens & np.isin(run_start, run_start[leaves])
    return np.asarray(np.where(second, late, early) + (times - whole))


# A column's times in seconds: roughly, to tell what the columns are, and then for good.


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
        return np.asarray(midnights(cells.dates[rows], order) + cells.clock[rows])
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
        """Rows with no time get a neighbour's. `witness` is another column with the same times."""
        cells = self._column.cells
        if not isinstance(cells, Moments):
            return self._of_numbers(_filled_in(numbers_in(self._column), has_time))
        days, clock, is_zoned = (
            _filled_in(array, has_time) for array in (cells.dates, cells.clock, cells.is_zoned)
        )
        moments = Moments(days, clock, is_zoned, cells.seen, cells.zones)
        if not moments.is_dated:
            return self._of_clock(moments)
        times = midnights(moments.dates, self._date_order(moments, witness))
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
        is_minutes_first = has_minutes_first(moments, unit)
        if is_minutes_first is None:
            raise self._error(
                "these times could be hours and minutes, or minutes and seconds; give "
                "--time-format %H:%M or --time-format %M:%S"
            )
        clock = moments.clock.copy()
        if is_minutes_first:
            clock[moments.dates == TWO_FIELDS] /= 60
            self._table.notes.append("times are read as minutes and seconds")
        has_no_hours = is_minutes_first or "minutes first" in moments.seen
        return unwound(clock, self._series, has_no_hours)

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
                o: np.nanmedian(abs(midnights(moments.dates[rows], o) - theirs)) for o in orders
            }
            orders = [order for order in orders if is_sure and gaps[order] < DAY] or orders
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
    return [given] if given in DATE_ORDERS else possible_orders(moments)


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


# Rows that have no time. Some are no readings at all, and the rest are a fault in the file.


SUMMARY = re.compile(
    r"(?i)(grand |sub ?)?(totals?|sum|summe|gesamt\w*|average|avg|mean|mittel\w*|min(imum)?"
    r"|max(imum)?|count|median|std\.? ?dev\w*)\W*"
)
_EMPTY_ROWS_LOOKED_AT = (
    1000  # Of the empty ones, in which the short columns of a table of pairs end.
)
_FOOTER_ROWS = 20


def check_untimed(
    table: Table, time: Column, is_untimed: Mask, readings: list[Column], labels: list[Column]
) -> None:
    """Raises `InputError`, unless all these rows can be left out."""
    if is_untimed.all():
        raise not_a_time(table, 0, time)
    is_filled = np.any([column.numbers.is_filled() for column in readings], axis=0)
    rows = np.flatnonzero(is_untimed)
    rows = np.union1d(rows[:_EMPTY_ROWS_LOOKED_AT], np.flatnonzero(is_untimed & is_filled))
    end_of_body = int(np.flatnonzero(~is_untimed)[-1]) + 1
    written, count = [cells.to_pylist() for cells in table.written(rows)], 0
    for row, *cells in zip(rows.tolist(), *written, strict=True):
        if is_header(cells) and row < end_of_body:
            raise several_tables(table.source, table.line_of(row))
        has_reading = any(is_data(cells[column.place]) for column in readings)
        is_summary = any(SUMMARY.fullmatch(cell) for cell in filled(cells))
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
