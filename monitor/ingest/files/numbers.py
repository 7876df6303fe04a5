"""Columns of text to numbers, with a decimal mark that the file has to prove."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.batch import Floats
from monitor.ingest.files.table import Table

_MARKS = {"point": (r"\.", ","), "comma": (",", r"\.")}  # The decimal mark, and that of thousands.
_SWITCHES = {"true": "1", "on": "1", "false": "0", "off": "0"}
_EXCEL_ERROR = r"^#[A-Z/]+0?[!?]?$"


def _written_with(decimal: str) -> str:
    mark, thousands = _MARKS[decimal]
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    return rf"^[-+]?({whole}({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


def matches(cells: pa.StringArray, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(cells, pattern))


def _tidy(cells: pa.StringArray) -> pa.StringArray:
    cells = pc.replace_substring_regex(cells, "^[\u2212\u2013]", "-")
    cells = pc.replace_substring_regex(cells, r"""^(?:'|=")([^"]*)"?$""", r"\1")
    return pc.replace_substring_regex(cells, "[ '\u2019\xa0\u202f\u2009](\\d{3})", r"\1")


def decimal_mark(table: Table, columns: Sequence[int]) -> str:
    """The first number that can be read only one way decides."""
    delimiter = table.source.delimiter
    if table.options.decimal or (delimiter is None and table.source.kind != "Excel"):
        return table.options.decimal or "point"
    doubt = None
    for chunk in table.chunks():
        votes: Counter[str] = Counter()
        for column in columns:
            cells = _tidy(chunk.columns[column])
            point, comma = (matches(cells, _written_with(mark)) for mark in _MARKS)
            votes.update(point=int((point & ~comma).sum()), comma=int((comma & ~point).sum()))
            # 1.234 is at home in a file with commas or tabs, and 1,234 in one with semicolons.
            odd = point & comma & matches(cells, r"\." if delimiter == ";" else ",")
            if doubt is None and odd.any():
                doubt = int(chunk.lines[odd.argmax()]), column, cells[odd.argmax()].as_py()
        if votes.total():
            return votes.most_common(1)[0][0]
    if doubt:
        raise table.error(
            *doubt[:2],
            f"{doubt[2]!r} could have a decimal point or a decimal comma; "
            "give --decimal point or --decimal comma",
        )
    return "comma" if delimiter == ";" else "point"


def to_numbers(
    cells: pa.StringArray, decimal: str, missing: Sequence[str], words: Counter[str]
) -> tuple[Floats, NDArray[np.bool_]]:
    """(Numbers, where a cell is a broken number). Words such as "Bad" are NaN, and counted."""
    broken = np.zeros(len(cells), bool)
    if decimal == "point" and not missing:
        try:
            values = np.asarray(pc.cast(cells, pa.float64()))
            if np.isfinite(values).all():
                return values, broken
        except pa.ArrowInvalid:
            pass
    tidy = _tidy(cells)
    named = np.asarray(pc.is_in(cells, pa.array(missing, pa.string())))
    valid = matches(tidy, _written_with(decimal)) & ~named
    mark, thousands = (sign[-1] for sign in _MARKS[decimal])
    plain = pc.replace_substring(pc.replace_substring(tidy.filter(valid), thousands, ""), mark, ".")
    values = np.full(len(cells), np.nan)
    values[valid] = pc.cast(pc.utf8_ltrim(plain, "+"), pa.float64())
    rest = np.flatnonzero(~valid & np.asarray(pc.not_equal(cells, "")))
    if rest.size:
        others = cells.take(rest)
        switch = pc.index_in(pc.utf8_lower(others), pa.array(list(_SWITCHES))).fill_null(-1)
        values[rest] = np.array([*map(float, _SWITCHES.values()), np.nan])[np.asarray(switch)]
        digits = matches(others, r"\p{Nd}") & ~matches(others, _EXCEL_ERROR)
        broken[rest] = digits & ~named[rest]
        counted = others.filter(~broken[rest] & np.isnan(values[rest]))
        words.update({e["values"]: e["counts"] for e in pc.value_counts(counted).to_pylist()})
    return values, broken
