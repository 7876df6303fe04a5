"""Makes a frame of a table: gives each column its role, and reads its cells for that role."""

import re
from collections import Counter
from functools import reduce
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from monitor.assembly.rules import BatchRule
from monitor.core.batch import Floats, Mask, plain_name
from monitor.core.clocks import FIRST_DATE
from monitor.core.reading import SWITCHES
from monitor.ingest.files import hints
from monitor.ingest.files.advice import Fix
from monitor.ingest.files.cells import (
    OTHER,
    SIGNS,
    Moments,
    TextReader,
    matches,
    split_units,
    to_numbers,
)
from monitor.ingest.files.header import only_a_header
from monitor.ingest.files.hints import UNREAD, is_unit, ratio_of
from monitor.ingest.files.roles import (
    Roles,
    is_vouched_for,
    release_engineering_units,
    take_chosen,
    take_counters,
    take_labels,
    take_long_form,
    take_quality,
    take_series,
)
from monitor.ingest.files.table import MARKER, Column, Table
from monitor.ingest.files.time_columns import refine_time, take_pairs, take_time, time_candidates
from monitor.ingest.files.times import SUMMARY, Timing, check_untimed, is_timed
from monitor.ingest.frames.frame import (
    BLANK_TAG,
    Codes,
    Frame,
    Labels,
    Rows,
    ValueColumn,
    combined,
    groups_of,
    run_starts,
    stacked,
)

# Runs the detectors. Each sees only the columns that those before it have left.


def roles_of(table: Table, rule: BatchRule, own_name: str) -> Roles:
    """`own_name` is the file's or the sheet's, which may be that of a tag."""
    roles = Roles(table, rule)
    take_chosen(roles)
    take_labels(roles)
    take_long_form(roles)
    release_engineering_units(roles)
    candidates = time_candidates(roles)
    if not take_pairs(roles, candidates):
        take_time(roles, candidates)
    _take_own_tag(roles, own_name)
    take_series(roles)
    release_engineering_units(roles)
    refine_time(roles)
    take_quality(roles)
    take_counters(roles)
    _take_values(roles)
    for column in roles.free():
        if isinstance(column.cells, Moments):
            roles.give(column, "left out", "it holds other times")
        else:
            roles.give(column, "sensor", "it holds numbers")
    return roles


def _take_own_tag(roles: Roles, own_name: str) -> None:
    """In a folder with a file for each tag, one of them may be a tag of the batch rule."""
    values = [column for column in roles.free() if hints.suggests_value(column.name)]
    role = roles.rule.roles.get(plain_name(own_name))
    if role and len(values) == 1 and not roles.one("series"):
        roles.give(values[0], "tag", f"the batch rule takes the {role} from this file")
        roles.new_names[values[0]] = own_name


def _take_values(roles: Roles) -> None:
    """A long table has one column of values, or one for each type, of which a row fills one."""
    if not roles.one("series"):
        for column in roles.all("value"):
            roles.give(column, "sensor", "it holds numbers")
        return
    free = [column for column in roles.free() if not isinstance(column.cells, Moments)]
    alike = [*roles.all("value"), *(c for c in free if hints.suggests_value(c.name))]
    if len(alike) > 1 and np.sum([c.numbers.is_filled() for c in alike], axis=0).max() > 1:
        alike = roles.all("value")
    if not alike and len(numeric := roles.free_numbers()) == 1:
        alike = numeric
    for column in free if alike else ():
        if column in alike:
            roles.give(column, "value", "it holds the series' values")
        else:
            roles.give(column, "left out", f"{alike[0].title} has the values")
    if others := [column.title for column in free if alike and column not in alike and column.name]:
        roles.table.notes.append(f"columns left out: {', '.join(others)}")


# What a column of readings holds besides numbers: words for a missing one, units, or mistakes.


# Excel's errors, PI's, C's, and the like. They have digits, and yet are no broken numbers.
_ERROR = (
    r"(?i)^#[A-Z/]+0?[!?]?$|^\[-?\d+\]\s*\pL|#(QNAN|SNAN|IND|INF)|\de\+?\d{3}$"
    r"|^(bad|err|error|fault|fehler|invalid|uncertain|no data|nan)(\PL|$)"
)
_SENTINELS = (-9999.0, -99999.0, -999.0, -32768.0, 9999.0, 99999.0)
_NINES, _HUGE, _FAR = re.compile(r"-?9{6,}(\.9+)?"), 1e30, 10


class Values:
    """Reads a table's columns of readings, and owns the count of those that are missing."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.missing = Counter[str]()  # By what the cell said.

    def of(self, column: Column, series: Labels | None, is_wanted: Mask | None) -> Floats:
        """Raises `InputError` for a broken number, in a series that has whole ones."""
        values, rows = column.numbers.values, column.numbers.odd_rows
        self._blank_named(column, values)
        self._blank_over_range(column, values, series)
        used, codes = np.unique(column.numbers.odd.codes, return_inverse=True)
        if is_wanted is not None:
            rows, codes = rows[is_wanted[rows]], codes[is_wanted[rows]]
        if not rows.size:
            return values
        texts = pc.utf8_trim_whitespace(column.numbers.odd.distinct.take(used))
        lower = pc.index_in(pc.utf8_lower(texts), pa.array(list(SWITCHES))).fill_null(-1)
        switches = np.array([*SWITCHES.values(), np.nan])[np.asarray(lower)]
        is_named = np.asarray(pc.is_in(texts, pa.array(self._table.options.missing, pa.string())))
        is_doubtful = matches(texts, r"\p{Nd}") & ~matches(texts, _ERROR) & ~is_named
        values[rows] = np.where(is_named, np.nan, switches)[codes]
        owners = series.codes[rows] if series else np.zeros(rows.size, np.uint8)
        for places in groups_of(owners):
            series_values = values[series.codes == owners[places[0]]] if series else values
            doubtful, words = (
                places[is_doubtful[codes[places]] == wanted] for wanted in (True, False)
            )
            if doubtful.size:
                name = series.names[owners[places[0]]] if series else column.name
                self._mend(
                    column,
                    name,
                    series_values[np.isfinite(series_values)],
                    rows[doubtful],
                    texts.take(codes[doubtful]),
                )
            if not np.isnan(series_values).all() or not np.isnan(values[rows[doubtful]]).all():
                said = texts.take(codes[words[np.isnan(values[rows[words]])]])
                self.missing.update(
                    {e["values"]: e["counts"] for e in pc.value_counts(said).to_pylist()}
                )
        return values

    def notes(self) -> list[str]:
        words = +self.missing
        listed = ", ".join(f"{word[:30]!r} ({count})" for word, count in words.most_common(8))
        return [f"{words.total()} readings count as missing: {listed}"] if words else []

    def _blank_named(self, column: Column, values: Floats) -> None:
        """Numbers that stand for a missing reading, however they are written."""
        for text in self._table.options.missing:
            cell = pa.array([text.strip()])
            with_own_mark, other = (
                to_numbers(cell, mark)[0][0] for mark in (column.mark, OTHER[column.mark])
            )
            is_named = values == (with_own_mark if with_own_mark == with_own_mark else other)
            self.missing[text] += int(is_named.sum())
            values[is_named] = np.nan

    def _blank_over_range(self, column: Column, values: Floats, series: Labels | None) -> None:
        """An instrument that is out of its range writes a row of nines, or a huge number."""
        for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
            text = f"{extreme:.15g}"
            if extreme in _SENTINELS:
                self._table.notes.append(
                    f"{column.title} has the value {text}; if that means no reading, give "
                    f"--missing={text}"
                )
            elif _NINES.fullmatch(text) or _HUGE < abs(extreme) < np.inf:
                is_over = values == extreme
                others = values[np.isin(series.codes, series.codes[is_over])] if series else values
                # A counter may really get there, by way of the numbers below.
                if not (abs(others[abs(others) != abs(extreme)]) > abs(extreme) / _FAR).any():
                    self.missing[f"{text}, out of range"] += int(is_over.sum())
                    values[is_over] = np.nan

    def _mend(
        self, column: Column, name: str, whole: Floats, rows: Rows, texts: pa.StringArray
    ) -> None:
        """Read cells that have a unit or the other decimal mark. `whole` has the plain numbers."""
        # One column may have the other mark, unless that has been taken for thousands already.
        other = to_numbers(texts, OTHER[column.mark])[0]
        if not np.isnan(other).any() and not (whole % 1).any() and (abs(whole) < 1000).all():
            column.numbers.values[rows] = other
            return
        numbers = self._without_units(column, name, texts, has_plain=bool(whole.size))
        is_broken = np.isnan(numbers)
        if not is_broken.any():
            column.numbers.values[rows] = numbers
        elif whole.size or is_broken.mean() < 0.5:
            first = int(is_broken.argmax())
            text = texts[first].as_py()
            raise self._table.error(
                int(rows[first]),
                column,
                f"{text!r:.60} is not a number with a decimal {column.mark}",
                Fix("mend it"),
                *self._counting_as_missing(texts.filter(is_broken), whole.size + numbers.size),
                self._table.ignoring(name),
            )

    def _counting_as_missing(self, broken: pa.StringArray, cells: int) -> list[Fix]:
        """That is no fix where many cells are broken, or in many ways."""
        texts = broken.unique().to_pylist()
        if len(texts) > _WORDS_NAMED or 2 * len(broken) > cells:
            return []
        flags = " ".join(hints.flag("missing", text) for text in texts)
        missing = (*self._table.options.missing, *texts)
        return [Fix(f"count it as missing with {flags}", {"missing": missing})]

    def _without_units(
        self, column: Column, name: str, texts: pa.StringArray, has_plain: bool
    ) -> Floats:
        """In the commonest unit. NaN for a cell that has no number, or a unit of another kind."""
        digits, suffixes = split_units(texts)
        numbers = to_numbers(digits, column.mark)[0]
        if np.isnan(numbers).any() and not matches(digits, rf"\{SIGNS[column.mark]}").any():
            numbers = to_numbers(digits, OTHER[column.mark])[0]
        coded = suffixes.dictionary_encode()
        units, codes = coded.dictionary.to_pylist(), np.asarray(coded.indices)
        written = units[np.bincount(codes).argmax()]
        unit = written.strip()
        is_sure = is_unit(unit) and (len(unit) > 1 or written != unit or not unit.isalpha())
        if not (
            is_sure or (len(units) == 1 and (is_unit(unit) or (written != unit and not has_plain)))
        ):
            return np.full(numbers.size, np.nan)
        ratios = [
            1.0 if suffix.strip() == unit else ratio_of(suffix.strip(), unit) or np.nan
            for suffix in units
        ]
        self._table.written_units[name] = unit
        self._table.notes.append(f"{name} is written with its unit, and is read in {unit}")
        return np.asarray(numbers * np.array(ratios)[codes])


# What a column of batch ids holds besides ids: a historian's status words, and empty cells.


_WHOLE = re.compile(r"(\d+)[.,]0+")
_SHORTEST_RUN = 3  # Times. An id on fewer, between empty cells, was written only when it changed.
_SHORT_LAPSE = 0.25  # Of the rows on either side, which have one id.
_WORDS_NAMED = 5


def batch_labels(
    table: Table,
    column: Column,
    rule: BatchRule,
    times: Floats | None,
    units: Labels | None,
    is_row: Mask,
) -> Labels:
    """A row gets the empty label if it is between batches."""
    labels = _without_decimals(column.labels)
    kept = {plain_name(name) for name in table.options.keep}
    counts = labels.counts() if is_row.all() else labels.only(is_row).counts()
    names = [name for name, count in zip(labels.names, counts, strict=True) if count]
    has_numbered = any(re.search(r"\d", name) for name in names)
    suspects = {
        name
        for name in names
        if plain_name(name) not in kept
        and (
            UNREAD.fullmatch(name)
            or rule.is_idle(name)
            or (has_numbered and not re.search(r"\d", name))
        )
    }
    if not suspects or (len(suspects) == len(names) and "" not in suspects):
        return labels
    stretches = [_Stretches(labels, rows, times) for rows in _in_order(is_row, times, units)]
    if "" in suspects and not any(
        unit_stretches.has_long_ids(suspects) for unit_stretches in stretches
    ):
        flags = f"--batch-by tag {hints.flag('batch-tag', column.name)}"
        raise table.error(
            int(((labels.codes == 0) & is_row).argmax()),
            column,
            "the batch is empty",
            Fix("fill it in"),
            Fix(
                f"give {flags} if it is written on change only",
                rule={"by": "tag", "tag": column.name},
            ),
        )
    no_ids = {name for name in suspects if _is_no_id(name, suspects, rule, stretches)}
    codes = np.where(labels.where(no_ids.__contains__), 0, labels.codes).astype(labels.codes.dtype)
    for unit_stretches in stretches:
        unit_stretches.bridge(no_ids, codes, rule)
    if words := sorted(no_ids - {""}):
        listed = ", ".join(map(repr, words[:_WORDS_NAMED]))
        table.notes.append(f"{listed} in {column.title}: taken as no batch's id (--keep)")
    if between := np.count_nonzero((codes == 0) & is_row):
        table.notes.append(f"{between} rows are between batches, and left out")
    return Labels(labels.names, codes)


def _without_decimals(labels: Labels) -> Labels:
    """A column of numbers gets 41.0 for 41 where it has gaps."""
    numbered = [
        name for name in labels.names if re.search(r"\d", name) and not UNREAD.fullmatch(name)
    ]
    pointed = [name for name in numbered if _WHOLE.fullmatch(name)]
    has_gaps = any(map(UNREAD.fullmatch, labels.names)) or not labels.codes.all()
    is_whole = all(name in pointed or name.isdigit() for name in numbered) if pointed else False
    if not is_whole or not (has_gaps or len(pointed) < len(numbered)):
        return labels
    return labels.renamed(lambda name: found[1] if (found := _WHOLE.fullmatch(name)) else name)


def _in_order(is_row: Mask, times: Floats | None, units: Labels | None) -> list[Rows]:
    """Each unit's rows: by their dates if they have any, and otherwise as in the file."""
    rows = np.flatnonzero(is_row)
    if times is not None and times.max() > FIRST_DATE:
        rows = rows[np.argsort(times[rows], kind="stable")]
    return [rows[places] for places in groups_of(units.codes[rows])] if units else [rows]


class _Stretches:
    """One unit's runs of rows that have one label."""

    def __init__(self, labels: Labels, rows: Rows, times: Floats | None) -> None:
        starts = run_starts(labels.codes[rows])
        self._rows, self._times = np.split(rows, starts[1:]), times
        self._codes = labels.codes[rows[starts]].tolist()
        self.names = [labels.names[code] for code in self._codes]

    def has_long_ids(self, suspects: set[str]) -> bool:
        runs = [
            rows for rows, name in zip(self._rows, self.names, strict=True) if name not in suspects
        ]
        lengths = [
            np.unique(r if self._times is None else self._times[r]).size for r in runs[:1000]
        ]
        return bool(lengths and np.median(lengths) >= _SHORTEST_RUN)

    def interrupts(self, name: str) -> bool:
        triples = zip(self.names, self.names[1:], self.names[2:], strict=False)
        return any(middle == name and before == after for before, middle, after in triples)

    def is_one_row(self, name: str) -> bool:
        return self.names.count(name) == 1 and self._rows[self.names.index(name)].size == 1

    def bridge(self, no_ids: set[str], codes: Codes, rule: BatchRule) -> None:
        """Rows at which the id could not be read belong to the batch that is on both sides."""
        real = [place for place, name in enumerate(self.names) if name not in no_ids]
        for before, after in pairwise(real):
            gap = range(before + 1, after)
            lapse = sum(self._rows[place].size for place in gap)
            is_short = lapse <= max(
                _SHORT_LAPSE * (self._rows[before].size + self._rows[after].size), 1
            )
            words = [self.names[place] for place in gap if self.names[place]]
            is_idle = any(rule.is_idle(word) and not UNREAD.fullmatch(word) for word in words)
            if self._codes[before] == self._codes[after] and (is_short or not is_idle):
                for place in gap:
                    codes[self._rows[place]] = self._codes[before]


def _is_no_id(name: str, suspects: set[str], rule: BatchRule, units: list[_Stretches]) -> bool:
    """Whether a word among numbered ids is a status. It is if it recurs, or interrupts a batch."""
    if UNREAD.fullmatch(name) or (rule.is_idle(name) and not re.search(r"\d", name)):
        return True
    for unit_stretches in units:
        is_between = unit_stretches.names.count(name) > 1 or unit_stretches.interrupts(name)
        # Batches that run side by side take turns, and so have no long stretches.
        if is_between and unit_stretches.has_long_ids(suspects):
            return True
        if SUMMARY.fullmatch(name) and unit_stretches.is_one_row(name):
            return True
    return False


# One sensor under two spellings in a table, such as Temp and temp.


_SHORTEST_NAME = 3  # Letters. T and t are often two things.


def with_one_spelling(
    series: Labels, batches: list[Labels], times: Floats | None, notes: list[str]
) -> Labels:
    """Spellings are one sensor unless they have readings at the same time."""
    alike: dict[str, list[int]] = {}
    for code, name in enumerate(series.names):
        alike.setdefault(plain_name(name), []).append(code)
    spelling: dict[str, str] = {}
    for plain, codes in alike.items():
        if len(codes) > 1 and len(plain) >= _SHORTEST_NAME and times is not None:
            rows = np.flatnonzero(np.isin(series.codes, codes))
            key, spellings = combined(batches, rows), series.codes[rows]
            order = np.lexsort((times[rows], key))
            is_tied = (np.diff(key[order]) == 0) & (np.diff(times[rows][order]) == 0)
            if rows.size and not (is_tied & (np.diff(spellings[order]) != 0)).any():
                names, commonest = (
                    [series.names[c] for c in codes],
                    series.names[np.bincount(spellings).argmax()],
                )
                spelling |= dict.fromkeys(names, commonest)
                notes.append(f"{' and '.join(names)} are taken as one sensor")
    return series.renamed(lambda name: spelling.get(name, name)) if spelling else series


# The frame.


_NAMED = 20


def frame_of(roles: Roles) -> Frame:
    """Raises `InputError` for a cell that cannot be read."""
    framer = _Framer(roles)
    groups: dict[Column | None, list[Column]] = {roles.time: []}
    for column in [*roles.all("value"), *roles.all("sensor"), *roles.all("tag")]:
        groups.setdefault(roles.own_times.get(column, roles.time), []).append(column)
    frame = stacked([framer.frame(time, columns) for time, columns in groups.items()])
    roles.table.notes += framer.notes()
    if not frame.size:
        raise only_a_header(roles.table.source)
    return frame


def _with_example(column: Column) -> str:
    """Cells with digits may have been meant as numbers, so the user is shown one."""
    odd = column.numbers.odd.distinct[:_NAMED].to_pylist()
    example = next((cell for cell in odd if re.search(r"\d", cell)), None)
    return f"{column.name} ({example!r:.30})" if example else column.name


class _Framer:
    """A table of pairs has a frame for each of its times."""

    def __init__(self, roles: Roles) -> None:
        self._roles, self._table, self._values = roles, roles.table, Values(roles.table)
        self._without_numbers: list[str] = []
        self._names: dict[str, Column] = {}
        series = roles.labels("series")
        if len(series) > 1:  # A name that all share, such as `value`, tells nothing.
            series = [labels for labels in series if len(labels.used()) > 1] or series
        self._series = reduce(Labels.joined_to, series) if series else None

    def frame(self, time: Column | None, columns: list[Column]) -> Frame:
        roles, table = self._roles, self._table
        readings = [column for column in columns if column not in roles.all("tag")]
        is_row = self._rows_with_content(columns)
        times = self._times(time, readings, is_row) if time else None
        labels = self._labels(times, is_row)
        if "batch" in labels and roles.rule.by == "reading" and not table.options.batch_list:
            is_row &= labels["batch"].codes > 0
        tags = {
            roles.rule.roles[plain_name(roles.name_of(column))]: column.labels
            for column in columns
            if column not in readings
        }
        if self._series:
            batches = roles.labels("unit", "batch")
            labels["sensor"] = with_one_spelling(self._series, batches, times, table.notes)
            tags |= self._tags_among_series(labels["sensor"], is_row)
        measures = self._measures(readings, labels.get("sensor"), is_row, is_timed=bool(time))
        return Frame(table.source.name, table.size, times, measures, labels, tags).only(is_row)

    def notes(self) -> list[str]:
        names = ", ".join(list(dict.fromkeys(self._without_numbers))[:_NAMED])
        return [f"left out, as they hold no numbers: {names}"] * bool(names) + self._values.notes()

    def _rows_with_content(self, columns: list[Column]) -> Mask:
        roles = self._roles
        is_row = np.ones(self._table.size, bool)
        if self._series and any(map(MARKER.fullmatch, self._series.names)):
            is_row = ~self._series.where(MARKER.fullmatch)
            self._table.notes.append(f"{np.count_nonzero(~is_row)} $RT_ markers, left out")
        if not roles.time:
            filled = [labels.codes > 0 for labels in roles.labels("batch", "series", "tag")]
            filled += [column.numbers.is_filled() for column in columns]
            is_row &= np.any(filled or [is_row], axis=0)
        return is_row

    def _times(self, time: Column, readings: list[Column], is_row: Mask) -> Floats:
        """Rows that have none are taken out of `is_row`."""
        roles, has_time = self._roles, is_timed(time)
        if (is_row & ~has_time).any():
            labels = [*roles.all("batch"), *roles.all("series")]
            check_untimed(self._table, time, ~has_time & is_row, readings, labels)
        is_row &= has_time
        if not is_row.any():
            return np.zeros(is_row.size)
        series = roles.labels("unit", "batch", "series")
        return Timing(self._table, time, series).seconds(
            is_row, next(iter(roles.other_times), None)
        )

    def _labels(self, times: Floats | None, is_row: Mask) -> dict[str, Labels]:
        roles, table, labels = self._roles, self._table, {}
        if column := roles.one("unit"):
            labels["unit"] = column.labels
            if (is_empty := (column.labels.codes == 0) & is_row).any():
                fixes = Fix("fill it in"), table.ignoring(column.name)
                raise table.error(int(is_empty.argmax()), column, "the unit is empty", *fixes)
        if (
            (column := roles.one("batch"))
            and roles.rule.by == "reading"
            and not table.options.batch_list
        ):
            labels["batch"] = batch_labels(
                table, column, roles.rule, times, labels.get("unit"), is_row
            )
        for role in ("phase", "recipe"):
            if column := roles.one(role):
                labels[role] = column.labels.renamed(
                    lambda name: "" if UNREAD.fullmatch(name) else name
                )
        return labels

    def _tags_among_series(self, series: Labels, is_row: Mask) -> dict[str, Labels]:
        """Their values are read again as text, so that 007 stays 007."""
        roles, tags = self._roles, {}
        for tag, role in roles.rule.roles.items():
            is_tag = series.where(lambda name, tag=tag: plain_name(name) == tag) & is_row  # type: ignore[misc]
            if is_tag.any() and (values := roles.all("value")):
                rows = np.flatnonzero(is_tag & self._is_good(values[0], values[0].numbers.values))
                if rows.size:
                    written, reader = self._table.written(rows), TextReader()
                    reader.add(pc.binary_join_element_wise(*(written[c.place] for c in values), ""))
                    texts = reader.finish().labels
                    codes = np.zeros(series.codes.size, np.min_scalar_type(len(texts.names) + 1))
                    codes[rows] = texts.codes.astype(codes.dtype) + 1
                    tags[role] = Labels(["", BLANK_TAG, *texts.names[1:]], codes)
        return tags

    def _measures(
        self, columns: list[Column], series: Labels | None, is_row: Mask, is_timed: bool
    ) -> dict[str, ValueColumn]:
        roles, is_wanted = self._roles, is_row
        if series:
            unwanted = {*roles.rule.roles, *map(plain_name, self._table.options.ignore)}
            is_wanted = is_row & series.where(lambda name: plain_name(name) not in unwanted)
        filled = {column: column.numbers.is_filled() for column in columns}
        read = {column: self._read(column, series, is_wanted) for column in columns}
        if series and (parts := [read[column] for column in roles.all("value")]):
            return {
                "": self._of_series(
                    reduce(np.fmax, parts), roles.all("value")[0], series, is_wanted
                )
            }
        measures = {}
        for column, values in read.items():
            if np.isnan(values if is_row.all() else values[is_row]).all():
                roles.give(column, "left out", "it holds no numbers")
                self._without_numbers += filter(None, [column.name and _with_example(column)])
            else:
                # With times, an empty cell only says that another sensor was read then.
                is_there = is_wanted & filled[column] if is_timed else is_wanted
                measures[self._name_of(column)] = ValueColumn(
                    values, None if is_there.all() else is_there
                )
        return measures

    def _read(self, column: Column, series: Labels | None, is_wanted: Mask) -> Floats:
        values = self._values.of(column, series, is_wanted)
        is_bad = ~self._is_good(column, values) & is_wanted & ~np.isnan(values)
        self._values.missing["bad quality"] += int(np.count_nonzero(is_bad))
        values[is_bad] = np.nan
        return values

    def _is_good(self, column: Column, values: Floats) -> Mask:
        roles = self._roles
        quality = roles.own_qualities.get(column) if roles.own_qualities else roles.one("quality")
        return (
            is_vouched_for(self._table, quality, values) if quality else np.ones(values.size, bool)
        )

    def _of_series(
        self, values: Floats, column: Column, series: Labels, is_wanted: Mask
    ) -> ValueColumn:
        """Without the series that hold no numbers."""
        is_known = is_wanted & ~np.isnan(values)
        has_numbers = series.only(is_known).counts() > 0
        if has_numbers[0]:
            raise self._table.error(
                int((is_known & (series.codes == 0)).argmax()),
                self._roles.all("series")[0],
                "these readings have no sensor's name; give them one",
            )
        is_there = is_wanted & has_numbers[series.codes]
        self._without_numbers += series.only(is_wanted & ~is_there).used()
        return ValueColumn(values, None if is_there.all() else is_there)

    def _name_of(self, column: Column) -> str:
        name = self._roles.name_of(column)
        if not name:
            row = int(np.isfinite(column.numbers.values).argmax())
            raise self._table.error(
                row, column, "these readings have no sensor's name; give them one"
            )
        if (first := self._names.setdefault(name, column)) is not column:
            if not np.array_equal(first.numbers.values, column.numbers.values, equal_nan=True):
                fixes = Fix("rename one"), self._table.ignoring(column.name)
                raise self._table.error(None, column, "an earlier column has this name", *fixes)
            self._roles.give(column, "left out", "it repeats an earlier column")
        return name
