"""The columns, or sets of columns, that could be a table's time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from monitor.batch import Floats
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import NO_DATE, Moments
from monitor.ingest.files.cells.texts import Texts
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.table import Column
from monitor.ingest.files.timing import dates, scales
from monitor.ingest.files.timing.seconds import numbers_in, rough_seconds

_NAME_RANKS = {
    key: rank for rank, key in enumerate(hints.USUAL_NAMES["time"] + hints.USUAL_NAMES["date"])
}
_FIELDS = (
    "year|yyyy|yr|jahr", "month|mon|monat", "day|dd|tag", "hour|hh|hr|stunde", "minute|min",
    "second|sec|ss|sekunde",
)  # fmt: skip
_ONE_WAY = 0.9  # The share of a time's steps that go in one direction.
_FEWEST_STEPS = 2
_EVEN = 0.05  # Of a step.


@dataclass(frozen=True, eq=False)
class Candidate:
    """`column` has the times. It is made of the table's `parts`."""

    column: Column
    parts: list[Column]
    why: str
    rough: Floats  # Seconds, at the first rows of one batch.

    @property
    def is_written(self) -> bool:
        """As a date or a clock, and not as a bare number."""
        return isinstance(self.column.cells, Moments)

    @property
    def is_dated(self) -> bool:
        cells = self.column.cells
        return cells.is_dated if isinstance(cells, Moments) else _is_calendar(self.rough)

    @property
    def distinct(self) -> int:
        return int(np.unique(self.rough[np.isfinite(self.rough)]).size)

    @property
    def name_rank(self) -> int | None:
        ranks = (_NAME_RANKS.get(hints.key_of(part.name)) for part in self.parts)
        return min((rank for rank in ranks if rank is not None), default=None)


def time_candidates(roles: Roles) -> list[Candidate]:
    """From left to right."""
    rows, found = roles.one_batch[:SAMPLE_ROWS], []
    for column, parts, why in (*_written(roles), *_in_fields(roles), *_as_numbers(roles)):
        found.append(Candidate(column, parts, why, rough_seconds(roles.table, column, rows)))
    return sorted(found, key=lambda candidate: candidate.parts[0].place)


def runs_one_way(times: Floats) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    # A few steps back are the starts of other series.
    return bool(
        up + down >= _FEWEST_STEPS and min(up, down) <= max((1 - _ONE_WAY) * (up + down), up // 3)
    )


Found = Iterator[tuple[Column, list[Column], str]]


def _written(roles: Roles) -> Found:
    """A time of day is joined to its date."""
    columns = {
        c: c.cells for c in [*roles.all("time"), *roles.free()] if isinstance(c.cells, Moments)
    }
    days = [c for c, own in columns.items() if own.is_dated and not np.nanmax(own.clock)]
    used = set()
    for column, clock in columns.items():
        nearest = sorted(days, key=lambda day: abs(day.place - column.place + 0.5))
        day = nearest[0] if nearest and not clock.is_dated else None
        if day and day not in used and _is_time_of_day(clock, columns[day]):
            seen = clock.seen | columns[day].seen
            moments = replace(clock, dates=columns[day].dates, seen=seen)
            used |= {day, column}
            parts = sorted((day, column), key=lambda part: part.place)
            yield replace(column, cells=moments), parts, "a date and a time of day"
    for column, own in columns.items():
        if column not in used:
            yield column, [column], "it holds dates" if own.is_dated else "it holds times"


def _is_time_of_day(clock: Moments, day: Moments) -> bool:
    """A stopwatch beside a date runs on through midnight, where a time of day starts again."""
    if "minutes first" in clock.seen or np.nanmax(clock.clock) > dates.DAY:
        return False
    steps = np.diff(clock.clock)[(np.diff(day.dates) != 0) & (day.dates[1:] != NO_DATE)]
    return not (steps.size and ((steps > 0) & (steps < 3600)).all() and clock.clock[0] == 0)


def _in_fields(roles: Roles) -> Found:
    """Some loggers have a column each for the year, the month and so on."""
    parts = []
    for names in _FIELDS:
        named = (c for c in roles.unclaimed() if re.fullmatch(names, hints.key_of(c.name)))
        if not (column := next(named, None)) or isinstance(column.cells, Moments):
            break
        parts.append(column)
    if len(parts) >= 4:
        year, month, day, *clock = (part.numbers.values for part in parts)
        date = np.nan_to_num(10_000 * (year + 2000 * (year < 100)) + 100 * month + day)
        seconds = np.sum(
            [own * size for own, size in zip(clock, (3600, 60, 1), strict=False)], axis=0
        )
        moments = Moments(
            date.clip(0, 1e8).astype(np.int32), seconds, np.zeros(date.size, bool), {"clock"}
        )
        yield replace(parts[0], cells=moments), parts, "a field of the date or the time"


def _as_numbers(roles: Roles) -> Found:
    unclaimed = roles.unclaimed()
    for column in [*roles.all("time"), *roles.free()]:
        if isinstance(column.cells, Moments):
            continue
        if column in roles.all("time") or hints.key_of(column.name) in _NAME_RANKS:
            yield _with_day_number(roles, column)
        elif column in unclaimed and (why := _why_a_time(column, roles)):
            yield column, [column], why


def _why_a_time(column: Column, roles: Roles) -> str | None:
    """For a column with none of the usual names."""
    if isinstance(column.cells, Texts):
        return "by its name" if _is_unread_time(column.name, column.cells) else None
    if column.is_unnamed and column.place == 0:
        return None if _counts_rows(column.numbers.values) else "it stands first, with no name"
    numbers = numbers_in(column)[roles.one_batch[:SAMPLE_ROWS]]
    if not runs_one_way(numbers):
        return None
    if _is_calendar(numbers):
        return "its numbers are dates, and run one way"
    is_first = column is roles.free_numbers()[0]
    has_unit = is_first and re.search(r"[(\[]", column.name) and hints.time_unit_in(column.name)
    is_hinted = hints.suggests_time(column.name) or column.name == "t" or has_unit
    may_be_a_twin = any(isinstance(own.cells, Moments) for own in roles.free())
    has_readings = roles.all("value") or len(roles.free_numbers()) > 1
    if is_hinted and has_readings and (may_be_a_twin or _counts_time(column, numbers, is_first)):
        return "its name suggests it, and its numbers run one way"
    return None


def _counts_time(column: Column, numbers: Floats, is_first: bool) -> bool:
    """A timer that counts down, or starts again with each step, is a reading."""
    numbers = numbers[np.isfinite(numbers)]
    steps = np.diff(numbers)
    rises = not (steps < 0).any() or (is_first and (steps > 0).sum() > (steps < 0).sum())
    is_even = steps.size > _FEWEST_STEPS and np.ptp(steps) <= _EVEN * np.median(steps)
    has_unit = hints.time_unit_in(column.name, *column.below)
    return bool(rises and (has_unit or numbers[0] == 0 or is_even))


def _with_day_number(roles: Roles, column: Column) -> tuple[Column, list[Column], str]:
    """A spreadsheet saves a date and a time of day as a whole number and a fraction."""
    day = next((c for c in roles.free() if hints.usual_role(c.name) == "date"), None)
    if day and day is not column and not isinstance(day.cells, Moments):
        whole, fraction = numbers_in(day), numbers_in(column)
        if ((fraction >= 0) & (fraction < 1) & (whole % 1 == 0) & (whole > 1e4)).mean() > 0.9:
            summed = replace(day.numbers, values=whole + fraction, odd_rows=np.empty(0, np.intp))
            return replace(day, cells=summed), [day, column], "a date and a time of day"
    return column, [column], "by its name"


def _is_unread_time(name: str, texts: Texts) -> bool:
    """Times in a form that is not known. To pass over them would lose the order and the rate."""
    cells = [cell for cell in texts.distinct[:20].to_pylist() if cell]
    has_fields = len(cells) > 2 and all(len(re.findall(r"\d+", cell)) > 1 for cell in cells)
    return has_fields and hints.suggests_time(name)


def _is_calendar(numbers: Floats) -> bool:
    known = numbers[np.isfinite(numbers)]
    return bool(known.size and scales.calendar_of(known))


def _counts_rows(numbers: Floats) -> bool:
    top = numbers[:100]
    return bool(top[0] in (0, 1) and (np.diff(top) == 1).all())
