"""Which of a table's columns hold its times."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from monitor.core.batch import Floats
from monitor.core.clocks import FIRST_DATE
from monitor.core.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells import NO_DATE, Moments, Texts
from monitor.ingest.files.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.table import Column
from monitor.ingest.files.times import DAY, SCALES, calendar_of, is_timed, numbers_in, rough_seconds
from monitor.ingest.frames.frame import combined

# The columns, or sets of columns, that could be a table's time.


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
class TimeCandidate:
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


def time_candidates(roles: Roles) -> list[TimeCandidate]:
    """From left to right."""
    rows, found = roles.one_batch[:SAMPLE_ROWS], []
    for column, parts, why in (*_written(roles), *_in_fields(roles), *_as_numbers(roles)):
        found.append(TimeCandidate(column, parts, why, rough_seconds(roles.table, column, rows)))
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
    days = [
        c for c, moments in columns.items() if moments.is_dated and not np.nanmax(moments.clock)
    ]
    used = set()
    for column, clock in columns.items():
        nearest = sorted(days, key=lambda day: abs(day.place - column.place + 0.5))
        day = nearest[0] if nearest and not clock.is_dated else None
        if day and day not in used and _is_time_of_day(clock, columns[day]):
            traits = clock.seen | columns[day].seen
            moments = replace(clock, dates=columns[day].dates, seen=traits)
            used |= {day, column}
            parts = sorted((day, column), key=lambda part: part.place)
            yield replace(column, cells=moments), parts, "a date and a time of day"
    for column, cells in columns.items():
        if column not in used:
            yield column, [column], "it holds dates" if cells.is_dated else "it holds times"


def _is_time_of_day(clock: Moments, day: Moments) -> bool:
    """A stopwatch beside a date runs on through midnight, where a time of day starts again."""
    if "minutes first" in clock.seen or np.nanmax(clock.clock) > DAY:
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
            [numbers * size for numbers, size in zip(clock, (3600, 60, 1), strict=False)], axis=0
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
    may_be_a_twin = any(isinstance(other.cells, Moments) for other in roles.free())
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
    return bool(known.size and calendar_of(known))


def _counts_rows(numbers: Floats) -> bool:
    top = numbers[:100]
    return bool(top[0] in (0, 1) and (np.diff(top) == 1).all())


# Chooses the table's time, and checks it against any other column of times.


_LEEWAY = 0.15  # Of a batch's length, by which two clocks may differ from their usual difference.
_SAME_SPAN, _FEWEST_TWIN_TIMES = 0.05, 4
_AS_FINE = 0.8  # A rival has at least this share of the distinct times.
_TIED = 0.1  # The share of rows that repeat a time, from which a finer one is sought.


def take_time(roles: Roles, candidates: list[TimeCandidate]) -> None:
    chosen = roles.one("time")
    candidates = [
        candidate for candidate in candidates if not _is_part_of_another(candidate, candidates)
    ]
    if not candidates:
        return
    ranked = sorted(candidates, key=lambda candidate: _rank(candidate, chosen))
    main = ranked[0]
    for other in () if chosen else ranked[1:]:
        main = _better(roles, main, other)
    for part in main.parts:
        if part is not chosen:
            roles.give(part, "time", main.why)
    roles.time = main.column
    for other in ranked:
        if other is not main and other.distinct > 1 and _is_twin(main, other):
            roles.other_times.append(other.column)
            _leave_out(roles, other, "it gives the same times again")
        elif other is not main and other.is_written:
            _leave_out(roles, other, "it holds other times")
    _take_milliseconds(roles, by_name=True)


def refine_time(roles: Roles) -> None:
    """Once the series are known: if times repeat within one, another column may have finer ones."""
    if not roles.time or _tied_share(roles, roles.time) < _TIED:
        return
    rows = roles.one_batch[:SAMPLE_ROWS]
    seconds = rough_seconds(roles.table, roles.time, rows)
    for other in roles.other_times:
        difference = rough_seconds(roles.table, other, rows) - seconds
        is_finer = np.nanmax(difference) - np.nanmin(difference) <= _resolution(seconds)
        if is_finer and _tied_share(roles, other) < _TIED:
            roles.give(roles.time, "left out", f"{other.title} has the same times, and finer")
            roles.give(other, "time", f"it has the times of {roles.time.title}, and finer")
            roles.time, roles.other_times = _on_the_clock_of(other, roles, seconds), [roles.time]
            return
    _take_milliseconds(roles, by_name=False)


def agree(one: Floats, other: Floats) -> bool:
    """Whether two columns of seconds are the same, apart from a constant offset."""
    is_known = np.isfinite(one) & np.isfinite(other)
    one, other = one[is_known], other[is_known]
    if one.size < 2:
        return True
    difference = other - one - (other[0] - one[0])
    if min(one.max(), other.max()) <= DAY:  # A time of day starts again at midnight.
        difference = (difference + DAY / 2) % DAY - DAY / 2
    leeway = max(_LEEWAY * min(np.ptp(one), np.ptp(other)), _resolution(one), _resolution(other))
    return bool(np.quantile(abs(difference - np.median(difference)), 0.9) <= leeway)


def _rank(candidate: TimeCandidate, chosen: Column | None) -> tuple[float, ...]:
    return (
        chosen not in candidate.parts,
        not candidate.distinct,
        np.inf if candidate.name_rank is None else candidate.name_rank,
        not candidate.is_dated,
        not candidate.is_written,
        -candidate.distinct,
    )


def _better(roles: Roles, main: TimeCandidate, other: TimeCandidate) -> TimeCandidate:
    """Raises `InputError` if they disagree, and either could be meant."""
    is_sure = other.is_dated or other.name_rank is not None
    if other.distinct < max(2, _AS_FINE * main.distinct) or not runs_one_way(other.rough):
        return main
    is_by_day = main.is_dated and not (main.rough % DAY > 0).any()
    if main.distinct < 2 or (is_by_day and other.distinct > 2 * main.distinct):
        return other
    if agree(main.rough, other.rough) or not is_sure:
        return main
    if _is_twin(other, main) or not runs_one_way(main.rough):
        return other  # So the unit of a bare number need not be guessed.
    if _is_twin(main, other) or (main.is_dated and not other.is_dated):
        return main
    flags = " or ".join(
        hints.flag("time-column", candidate.column.name) for candidate in (main, other)
    )
    raise InputError(
        f"{roles.table.source.name}: the times in {main.column.title} and {other.column.title} "
        f"disagree; say which are those of the readings, with {flags}"
    )


def _is_twin(main: TimeCandidate, other: TimeCandidate) -> bool:
    """Whether the other gives the same times, if need be in another unit."""
    if other.is_written or other.is_dated:
        return agree(main.rough, other.rough)
    # A bare number could be a reading that happens to rise, so it has to match closely.
    if other.distinct < max(_FEWEST_TWIN_TIMES, main.distinct / 2):
        return False
    seconds = (
        np.unwrap(main.rough[np.isfinite(main.rough)], period=DAY)
        if not main.is_dated and main.is_written
        else main.rough
    )
    span = np.nanmax(seconds) - np.nanmin(seconds)
    leeway = max(_SAME_SPAN * span, _resolution(main.rough) * (other.distinct > main.distinct))
    in_units = (SCALES[unit].applied_to(other.rough) for unit in ("s", "ms", "min", "h", "d"))
    return any(
        abs(np.nanmax(theirs) - np.nanmin(theirs) - span) <= leeway and agree(main.rough, theirs)
        for theirs in in_units
    )


def _is_part_of_another(candidate: TimeCandidate, candidates: list[TimeCandidate]) -> bool:
    return any({*candidate.parts} < {*other.parts} for other in candidates)


def _leave_out(roles: Roles, candidate: TimeCandidate, why: str) -> None:
    for part in candidate.parts:
        if part in roles.free() and candidate.is_written:
            roles.give(part, "left out", why)
        elif part in roles.unclaimed() and (roles.all("value") or len(roles.free_numbers()) > 1):
            roles.leave_out(part, why)


def _take_milliseconds(roles: Roles, by_name: bool) -> None:
    """With no name to go by, the column must stand right after the time and tell its rows apart."""
    time = roles.time
    if not time or not isinstance(time.cells, Moments):
        return
    last_place = max(part.place for part in roles.all("time"))
    for column in roles.unclaimed():
        is_named = re.fullmatch(r"(time)?(ms|msecs?|milli\w*)", hints.key_of(column.name))
        is_beside = column.place == last_place + 1
        if isinstance(column.cells, Moments | Texts) or not (is_named if by_name else is_beside):
            continue
        millis = np.nan_to_num(numbers_in(column))
        if (
            (millis % 1).any()
            or millis.min() < 0
            or not (0 if by_name else 100) <= millis.max() < 1000
        ):
            continue
        finer = replace(time, cells=replace(time.cells, clock=time.cells.clock + millis / 1000))
        steps = np.diff(rough_seconds(roles.table, finer, roles.one_batch[:SAMPLE_ROWS]))
        is_in_order = (steps >= 0).all() and millis.max() - millis.min() >= 400
        if not (time.cells.clock % 1 > 0).any() and (by_name or is_in_order):
            roles.give(column, "time", "it has the milliseconds")
            roles.time = finer
            return


def _on_the_clock_of(finer: Column, roles: Roles, coarse: Floats) -> Column:
    """The coarse time of day, refined by the fractions of a finer elapsed time."""
    table, time = roles.table, roles.time
    assert time
    if not isinstance(time.cells, Moments) or np.nanmax(coarse) < FIRST_DATE:
        return finer
    rows = np.arange(table.size)
    lead = rough_seconds(table, finer, rows) - rough_seconds(table, time, rows)
    key = combined(roles.labels("unit", "batch"), rows)
    codes = np.unique(key, return_inverse=True)[1]
    least = np.full(codes.max() + 1, np.inf)
    np.fmin.at(least, codes, lead)
    extra, tick = lead - least[codes], _resolution(coarse)
    if np.nanmax(extra) > tick or 0 <= np.nanmin(lead) <= np.nanmax(lead) <= tick:
        return finer
    return replace(time, cells=replace(time.cells, clock=time.cells.clock + np.nan_to_num(extra)))


def _tied_share(roles: Roles, time: Column) -> float:
    rows = roles.one_batch[:SAMPLE_ROWS]
    times, series = rough_seconds(roles.table, time, rows), combined(roles.labels("series"), rows)
    order = np.lexsort((times, series))
    is_tied = (np.diff(times[order]) == 0) & (np.diff(series[order]) == 0)
    return float(is_tied.sum() / rows.size)


def _resolution(times: Floats) -> float:
    """The coarsest tick that they may have been cut to."""
    known = times[np.isfinite(times)]
    is_clock = np.ptp(known) > 60 or known.max() > FIRST_DATE
    return 60.0 if is_clock and not (known % 60).any() else 0.0 if (known % 1).any() else 1.0


# A time column for each tag, as PI DataLink and WinCC's trends export them.


def take_pairs(roles: Roles, candidates: list[TimeCandidate]) -> bool:
    """Whether the table has them. Each time is then that of the columns up to the next."""
    if len(candidates) < 2 or roles.one("time") or roles.one("series"):
        return False
    first, free = (
        candidates[0],
        [c for c in roles.free() if not any(c in candidate.parts for candidate in candidates)],
    )
    ends = [*(candidate.parts[0].place for candidate in candidates[1:]), len(roles.table.columns)]
    groups = {
        candidate: [column for column in free if candidate.parts[-1].place < column.place < end]
        for candidate, end in zip(candidates, ends, strict=True)
    }
    leaders = [
        first,
        *(
            candidate
            for candidate in candidates[1:]
            if _leads(candidate, groups[candidate], first, groups[first])
        ),
    ]
    if len(leaders) < 2 or not groups[first]:
        return False
    for leader, following in pairwise([*leaders, None]):
        assert leader
        end = following.parts[0].place if following else len(roles.table.columns)
        columns = [column for column in free if leader.parts[-1].place < column.place < end]
        for part in leader.parts:
            roles.give(part, "time", f"of {', '.join(column.title for column in columns)}")
        for column in columns:
            roles.own_times[column] = leader.column
            roles.new_names[column] = _tag_name(column, leader.column)
    roles.time = first.column
    return True


def _leads(
    time: TimeCandidate, columns: list[Column], first: TimeCandidate, firsts: list[Column]
) -> bool:
    """Whether the columns after this time go by it, and not by the first."""
    if not columns:
        return False
    own_words = {word for word in hints.words_of(time.column.name) if not hints.suggests_time(word)}
    is_named_alike = _stem(time.column.name) == _stem(first.column.name)
    if is_named_alike or (own_words and own_words <= {*hints.words_of(columns[0].name)}):
        return time.is_written == first.is_written or is_named_alike
    if not (time.is_dated and first.is_dated and columns[0].holds_numbers):
        return False
    has_time = is_timed(time.column)
    is_sparse_alike = not has_time.all() and (has_time == columns[0].numbers.is_filled()).all()
    is_alike = len(columns) == len(firsts) and time.distinct > 1
    return bool(is_sparse_alike or (is_alike and not agree(first.rough, time.rough)))


def _stem(name: str) -> str:
    """Programs tell apart columns of one name as Time, Time.1 and Time2."""
    return re.sub(r"[\W\d_]+$", "", name.lower()).removeprefix("unnamed")


def _tag_name(column: Column, time: Column) -> str:
    """`temp ValueY` beside `temp Time` is temp, and so is `Value` beside `temp`."""
    if hints.suggests_value(column.name) or not column.name:
        words = [word for word in re.split(r"[ _]", time.name) if not hints.suggests_time(word)]
        return " ".join(words).strip() or column.name
    tag, suffix = re.fullmatch(r"(.*?)[ _.-]*([^ _.-]*)", column.name).groups()  # type: ignore[union-attr]
    return tag if tag and time.name.startswith(tag) and "value" in suffix.lower() else column.name
