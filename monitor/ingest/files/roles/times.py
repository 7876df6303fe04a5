"""Chooses the table's time, and checks it against any other column of times."""

import re
from dataclasses import replace

import numpy as np

from monitor.batch import Floats
from monitor.clocks import FIRST_DATE
from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import Moments
from monitor.ingest.files.cells.texts import Texts
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.roles.time_candidates import Candidate, runs_one_way
from monitor.ingest.files.table import Column
from monitor.ingest.files.timing.dates import DAY
from monitor.ingest.files.timing.scales import SCALES
from monitor.ingest.files.timing.seconds import numbers_in, rough_seconds
from monitor.ingest.frames.labels import combined

_LEEWAY = 0.15  # Of a batch's length, by which two clocks may differ from their usual difference.
_SAME_SPAN, _FEWEST_TWIN_TIMES = 0.05, 4
_AS_FINE = 0.8  # A rival has at least this share of the distinct times.
_TIED = 0.1  # The share of rows that repeat a time, from which a finer one is sought.


def take_time(roles: Roles, candidates: list[Candidate]) -> None:
    chosen = roles.one("time")
    candidates = [own for own in candidates if not _is_part_of_another(own, candidates)]
    if not candidates:
        return
    ranked = sorted(candidates, key=lambda own: _rank(own, chosen))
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
    own = rough_seconds(roles.table, roles.time, rows)
    for other in roles.other_times:
        difference = rough_seconds(roles.table, other, rows) - own
        is_finer = np.nanmax(difference) - np.nanmin(difference) <= _resolution(own)
        if is_finer and _tied_share(roles, other) < _TIED:
            roles.give(roles.time, "left out", f"{other.title} has the same times, and finer")
            roles.give(other, "time", f"it has the times of {roles.time.title}, and finer")
            roles.time, roles.other_times = _on_the_clock_of(other, roles, own), [roles.time]
            return
    _take_milliseconds(roles, by_name=False)


def agree(one: Floats, other: Floats) -> bool:
    """Whether two columns of seconds tell the same story, from whichever zero."""
    is_known = np.isfinite(one) & np.isfinite(other)
    one, other = one[is_known], other[is_known]
    if one.size < 2:
        return True
    difference = other - one - (other[0] - one[0])
    if min(one.max(), other.max()) <= DAY:  # A time of day starts again at midnight.
        difference = (difference + DAY / 2) % DAY - DAY / 2
    leeway = max(_LEEWAY * min(np.ptp(one), np.ptp(other)), _resolution(one), _resolution(other))
    return bool(np.quantile(abs(difference - np.median(difference)), 0.9) <= leeway)


def _rank(candidate: Candidate, chosen: Column | None) -> tuple[float, ...]:
    return (
        chosen not in candidate.parts,
        not candidate.distinct,
        np.inf if candidate.name_rank is None else candidate.name_rank,
        not candidate.is_dated,
        not candidate.is_written,
        -candidate.distinct,
    )


def _better(roles: Roles, main: Candidate, other: Candidate) -> Candidate:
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
    flags = " or ".join(hints.flag("time-column", own.column.name) for own in (main, other))
    raise InputError(
        f"{roles.table.source.name}: the times in {main.column.title} and {other.column.title} "
        f"disagree; say which are those of the readings, with {flags}"
    )


def _is_twin(main: Candidate, other: Candidate) -> bool:
    """Whether the other gives the same times, if need be in another unit."""
    if other.is_written or other.is_dated:
        return agree(main.rough, other.rough)
    # A bare number could be a reading that happens to rise, so it has to match closely.
    if other.distinct < max(_FEWEST_TWIN_TIMES, main.distinct / 2):
        return False
    own = (
        np.unwrap(main.rough[np.isfinite(main.rough)], period=DAY)
        if not main.is_dated and main.is_written
        else main.rough
    )
    span = np.nanmax(own) - np.nanmin(own)
    leeway = max(_SAME_SPAN * span, _resolution(main.rough) * (other.distinct > main.distinct))
    in_units = (SCALES[unit].applied_to(other.rough) for unit in ("s", "ms", "min", "h", "d"))
    return any(
        abs(np.nanmax(theirs) - np.nanmin(theirs) - span) <= leeway and agree(main.rough, theirs)
        for theirs in in_units
    )


def _is_part_of_another(candidate: Candidate, candidates: list[Candidate]) -> bool:
    return any({*candidate.parts} < {*other.parts} for other in candidates)


def _leave_out(roles: Roles, candidate: Candidate, why: str) -> None:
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
    """An elapsed time only lends its fractions, so that the batch keeps its date."""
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
