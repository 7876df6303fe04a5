"""What a column of readings holds besides numbers: words for a missing one, units, or mistakes."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from monitor.batch import Floats, Mask
from monitor.ingest.files import hints
from monitor.ingest.files.cells.arrays import matches
from monitor.ingest.files.cells.numbers import OTHER, SIGNS, split_units, to_numbers
from monitor.ingest.files.cells.units import is_unit, ratio_of
from monitor.ingest.files.table import Column, Table
from monitor.ingest.frames.labels import Labels, Rows, groups_of
from monitor.reading import SWITCHES

# Excel's errors, PI's, C's, and the like. They have digits, and yet are no broken numbers.
_ERROR = (
    r"(?i)^#[A-Z/]+0?[!?]?$|^\[-?\d+\]\s*\pL|#(QNAN|SNAN|IND|INF)|\de\+?\d{3}$"
    r"|^(bad|err|error|fault|fehler|invalid|uncertain|no data|nan)(\PL|$)"
)
_SENTINELS = (-9999.0, -99999.0, -999.0, -32768.0, 9999.0, 99999.0)
_HUGE = 1e30


class Values:
    """Reads a table's columns of readings, and owns the count of those that are missing."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.missing = Counter[str]()  # By what the cell said.

    def of(self, column: Column, series: Labels | None, is_wanted: Mask | None) -> Floats:
        """Raises `InputError` for a broken number, in a series that has whole ones."""
        values, rows = column.numbers.values, column.numbers.odd_rows
        self._blank_named(column, values)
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
            own = values[series.codes == owners[places[0]]] if series else values
            doubtful, words = (
                places[is_doubtful[codes[places]] == wanted] for wanted in (True, False)
            )
            if doubtful.size:
                name = series.names[owners[places[0]]] if series else column.name
                self._mend(
                    column, name, own[np.isfinite(own)], rows[doubtful], texts.take(codes[doubtful])
                )
            if not np.isnan(own).all() or not np.isnan(values[rows[doubtful]]).all():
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
            own, other = (
                to_numbers(cell, mark)[0][0] for mark in (column.mark, OTHER[column.mark])
            )
            is_named = values == (own if own == own else other)
            self.missing[text] += int(is_named.sum())
            values[is_named] = np.nan
        for extreme in (np.fmin.reduce(values), np.fmax.reduce(values)):
            if extreme in _SENTINELS or _HUGE < abs(extreme) < np.inf:
                self._table.notes.append(
                    f"{column.title} has the value {extreme:.15g}; if that means no reading, give "
                    f"--missing={extreme:.15g}"
                )

    def _mend(
        self, column: Column, name: str, whole: Floats, rows: Rows, texts: pa.StringArray
    ) -> None:
        """`whole` has the series' plain numbers. With none, it may be text."""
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
                f"{text!r:.60} is not a number with a decimal {column.mark}; mend it, count it "
                f"as missing with {hints.flag('missing', text[:100])}, "
                f"or give {hints.flag('ignore', name)}",
            )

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
            1.0 if own.strip() == unit else ratio_of(own.strip(), unit) or np.nan for own in units
        ]
        self._table.written_units[name] = unit
        self._table.notes.append(f"{name} is written with its unit, and is read in {unit}")
        return np.asarray(numbers * np.array(ratios)[codes])
