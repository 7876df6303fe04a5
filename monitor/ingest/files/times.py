"""A column of times to seconds. Where it could be read two ways, the user has to say."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.batch import Floats
from monitor.ingest.files.numbers import matches, to_numbers
from monitor.ingest.files.table import Chunk, Table
from monitor.ingest.moments import PER_SECOND, epoch_unit

_CLOCK = (
    r"(?P<hour>\d{1,5}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt|(?:utc|gmt)?[-+]\d\d(?::?\d\d)?)?"
)
_DATE = (
    r"(?:[a-z]+, )?(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
)
_MOMENT = rf"^(?:{_DATE})?(?:[t, _]*\b{_CLOCK}|t{_CLOCK.replace('?P<', '?P<t_')})?$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_HINTS = {"ms": "ms", "min": "min", "minutes": "min", "h": "h", "hr": "h", "hours": "h"}
_HINTS |= dict.fromkeys(("s", "sec", "seconds"), "s")
_SECONDS = {"min": 60.0, "h": 3600.0}
_DAY = 86400.0
_EXCEL_1970, _EXCEL_2100 = 25569, 73051


class TimeColumn:
    """Give it every chunk with `add`, then take `seconds`."""

    def __init__(self, table: Table, decimal: str) -> None:
        self.table, self.column, self.decimal = table, table.roles["time"], decimal
        self.format: str = table.options.time_format
        self.kind = ""  # "number", "date" or "clock"
        self._parts: list[Floats] = []
        self._zoned: list[NDArray[np.bool_]] = []

    def add(self, chunk: Chunk, used: NDArray[np.bool_]) -> None:
        cells, lines = self._cells(chunk).filter(used), chunk.lines[used]
        if not len(cells):
            return
        if not self.kind:
            numeric = matches(cells[:1], r"^[-+]?[\d.,]+(e[-+]?\d+)?$")[0]
            numeric &= not matches(cells[:1], r"^\d\d?\.\d\d?\.\d{2}(\d\d)?$")[0]
            self.kind = "number" if numeric else ""
        if self.kind == "number":
            times = to_numbers(cells, self.decimal, (), Counter())[0]
            if np.isnan(times).any():  # Times are often formatted apart from the readings.
                other = "comma" if self.decimal == "point" else "point"
                times = min(times, to_numbers(cells, other, (), Counter())[0], key=_unread)
        else:
            coded = cells.dictionary_encode()
            times, zoned = (
                part[np.asarray(coded.indices)] for part in self._read(coded.dictionary)
            )
            self._zoned.append(zoned)
        if not np.isfinite(times).all():
            at = int(np.isfinite(times).argmin())
            raise self.table.error(
                int(lines[at]),
                self.column,
                f"{cells[at].as_py()!r:.60} is not a time like those around it; mend it, "
                "or give --time-format or --time-column",
            )
        self._parts.append(times)

    def seconds(self, lines: NDArray[np.int32], series: NDArray[np.int64]) -> Floats:
        """`series` tells apart runs of rows in which time should go one way."""
        times = np.concatenate(self._parts)
        self._parts.clear()
        if self.kind == "number":
            unit = self._unit(times, int(lines[0]))
            if unit != "excel":
                if unit != "s":
                    self.table.source.notes.append(f"times are read as {unit}")
                return times * _SECONDS[unit] if unit in _SECONDS else times / PER_SECOND[unit]
            self.table.source.notes.append("times are read as Excel dates")
            times = ((times - _EXCEL_1970) * _DAY).round(3)
        elif self.kind == "clock":
            order = np.argsort(series, kind="stable")
            midnight = (np.diff(times[order]) < -_DAY / 2) & (np.diff(series[order]) == 0)
            days = np.concatenate(([0], np.cumsum(midnight)))
            firsts = np.searchsorted(series[order], series[order])
            times[order] += _DAY * (days - days[firsts]) * (times.max() < _DAY)
            return times
        local = ~np.concatenate(self._zoned) if self._zoned else np.ones(times.size, bool)
        if local.any() and self.table.time_hint != "utc":
            times[local] = self._localise(times[local], lines[local], series[local])
        return times

    def _cells(self, chunk: Chunk) -> pa.StringArray:
        cells = chunk.columns[self.column]
        if "date" in self.table.roles and matches(cells[:1], r"^\d\d?:\d\d")[0]:
            day = pc.replace_substring_regex(
                chunk.columns[self.table.roles["date"]], "[T ]00:00(:00)?$", ""
            )
            cells = pc.binary_join_element_wise(day, cells, " ")
        return pc.utf8_lower(pc.replace_substring_regex(cells, "[\xa0\u202f]", " "))

    def _read(self, cells: pa.StringArray) -> tuple[Floats, NDArray[np.bool_]]:
        """(Seconds as if in UTC, or NaN; whether the cell named its zone)."""
        found = pc.extract_regex(cells, _MOMENT)

        def field(name: str) -> pa.StringArray:
            own = found.field(name)
            if len(name) > 1:
                own = pc.binary_join_element_wise(own, found.field(f"t_{name}"), "")
            return own.fill_null("")

        def each(texts: pa.StringArray, read: Callable[[str], float]) -> Floats:
            coded = texts.dictionary_encode()
            return np.take(
                [float(read(t)) for t in coded.dictionary.to_pylist()], np.asarray(coded.indices)
            )

        hour, minute = each(field("hour"), _float), each(field("minute"), _float)
        second = each(field("second"), _float)
        half = each(field("half"), lambda text: {"a": 0, "p": 12}.get(text[:1], np.nan))
        hour = np.where(np.isnan(half), hour, hour % 12 + half)
        clock = np.where((minute < 60) & (second < 61), 3600 * hour + 60 * minute, np.nan)
        dates = pc.binary_join_element_wise(field("a"), field("b"), field("c"), "/")
        dated = np.asarray(pc.not_equal(dates, "//"))
        self.kind = self.kind or ("date" if dated[0] else "clock")
        if self.kind == "date":
            clock = np.where(hour <= 24, clock, np.nan) + each(dates, self._day)
        else:
            clock[dated | np.asarray(pc.equal(field("hour"), ""))] = np.nan
        clock[~np.asarray(found.is_valid())] = np.nan
        zoned = np.asarray(pc.not_equal(field("zone"), ""))
        return clock - each(field("zone"), _offset) + second, zoned

    def _day(self, text: str) -> float:
        a, b, c = text.split("/")
        if not a:
            return np.nan
        if len(a) == 4 and a.isdigit():
            return _midnight(a, b, c)
        if a.isdigit() and b.isdigit() and self.format not in ("day-first", "month-first"):
            self.format = self._date_order()
        month_first = a.isalpha() or (b.isdigit() and self.format == "month-first")
        return _midnight(c, a, b) if month_first else _midnight(c, b, a)

    def _date_order(self) -> str:
        """Looks through the whole file for a day above 12."""
        table, example = self.table, None
        for chunk in table.chunks():
            cells = self._cells(chunk)
            if matches(cells, r"^(1[3-9]|[23]\d)[-/. ]\d\d?[-/. ]").any():
                return "day-first"
            if matches(cells, r"^\d\d?[-/. ](1[3-9]|[23]\d)[-/. ]").any():
                return "month-first"
            example = example or (int(chunk.lines[0]), cells[0].as_py())
        assert example
        raise table.error(
            example[0],
            self.column,
            f"{example[1]!r} could be day-first or month-first, and so could every date here; "
            "give --time-format day-first or --time-format month-first",
        )

    def _unit(self, times: Floats, line: int) -> str:
        if self.format not in ("auto", "day-first", "month-first"):
            return self.format
        if self.table.time_hint in _HINTS:
            return _HINTS[self.table.time_hint]
        steps = np.diff(np.unique(times[:100_000]))
        if not (times.min() > _EXCEL_1970 and times.max() < _EXCEL_2100) or not steps.size:
            return epoch_unit(float(np.median(np.abs(times[:100_000]))))
        step = float(np.median(steps))
        if step > 0.49:
            return "s"
        if abs(step - round(step, 3)) > 1e-7:  # No one samples every 0.0000115741 s.
            return "excel"
        raise self.table.error(
            line,
            self.column,
            "these times could be Excel dates or seconds; give --time-format excel or "
            "--time-format s",
        )

    def _localise(
        self, times: Floats, lines: NDArray[np.int32], series: NDArray[np.int64]
    ) -> Floats:
        order = np.argsort(series, kind="stable")
        ordered, same = times[order], np.diff(series[order]) == 0
        steps = np.diff(ordered)
        if np.count_nonzero(same & (steps < 0)) > np.count_nonzero(same & (steps > 0)):
            order, ordered, same, steps = order[::-1], ordered[::-1], same[::-1], -steps[::-1]
        zone = self.table.options.timezone
        if zone is None:
            self._refuse_clock_change(ordered, steps, same, lines[order])
            self.table.source.notes.append("times have no zone and are read as UTC (--timezone)")
            return times
        import pandas as pd

        whole = np.floor(ordered)
        index = pd.DatetimeIndex(whole.astype("datetime64[s]"))
        summer, winter = (
            index.tz_localize(zone, ambiguous=np.full(whole.size, first), nonexistent="NaT")
            for first in (True, False)
        )
        if summer.hasnans:
            line = int(lines[order][summer.isna().argmax()])
            raise self.table.error(line, self.column, f"{zone} skips this time; check --timezone")
        early, late = summer.as_unit("s").asi8, winter.as_unit("s").asi8
        # In the hour that comes twice, rows after the clock stepped back belong to the second.
        twice = early != late
        joined = np.concatenate(([False], same & twice[:-1] & twice[1:]))
        stepped = np.cumsum(joined & np.concatenate(([False], steps < 0)))
        run_start = np.maximum.accumulate(np.where(joined, 0, np.arange(twice.size)))
        second = stepped > stepped[run_start]
        # A batch that starts in that hour and runs on without a step began in the second.
        opens = np.concatenate(([True], ~same))[run_start] & twice
        leaves = np.flatnonzero(twice[:-1] & ~twice[1:] & same & ~second[:-1])
        second |= opens & np.isin(run_start, run_start[leaves])
        times[order] = np.where(second, late, early) + (ordered - whole)
        return times

    def _refuse_clock_change(
        self, times: Floats, steps: Floats, same: NDArray[np.bool_], lines: NDArray[np.int32]
    ) -> None:
        usual = float(np.median(steps[same & (steps > 0)])) if (same & (steps > 0)).any() else 0.0
        jumps = same & (np.abs(np.abs(steps - usual) - 3600) <= usual / 2) & (usual < 1800)
        for at in np.flatnonzero(jumps)[:1000]:
            moment = datetime.fromtimestamp(times[at + 1], UTC)
            if moment.month in (3, 4, 9, 10, 11) and moment.weekday() == 6 and moment.hour <= 4:
                raise self.table.error(
                    int(lines[at + 1]),
                    self.column,
                    "the time jumps by an hour, as when daylight saving starts or ends; give the "
                    "zone, as in --timezone Europe/Berlin, or --timezone UTC if it is right",
                )


def _unread(times: Floats) -> int:
    return int(np.isnan(times).sum())


def _float(text: str) -> float:
    return float(text.replace(",", ".") or 0)


def _offset(zone: str) -> float:
    found = re.search(r"([-+])(\d\d):?(\d\d)?", zone)
    return int(f"{found[1]}1") * (3600 * int(found[2]) + 60 * int(found[3] or 0)) if found else 0


@cache
def _midnight(year: str, month: str, day: str) -> float:
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) > 2 else 1900 if int(year) >= 70 else 2000
        return datetime(century + int(year), number, int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan
