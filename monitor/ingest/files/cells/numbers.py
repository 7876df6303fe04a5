"""A column of numbers. Cells that are none are kept aside, until its role says what they mean."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.batch import Floats, Mask
from monitor.ingest.files.cells.arrays import (
    bytes_of,
    drained,
    holds,
    is_empty,
    matches,
    strings_of,
)
from monitor.ingest.files.cells.texts import TextReader, Texts

Mark = Literal["point", "comma"]
SIGNS: dict[Mark, str] = {"point": ".", "comma": ","}
OTHER: dict[Mark, Mark] = {"point": "comma", "comma": "point"}
_WITH_UNIT = (
    r"^(?P<number>[-+\x{2212}]?[\d.,]*\d(?:[eE][-+]?\d+)?)(?P<unit>[\s\pZ]*[^\d\s\pZ.,:+-].{0,11})$"
)


@dataclass(frozen=True, eq=False)
class Numbers:
    """`values` is NaN where a cell is empty or odd. `odd` has the text at each of `odd_rows`."""

    values: Floats
    odd_rows: NDArray[np.intp]
    odd: Texts

    @classmethod
    def of(cls, texts: Texts, mark: Mark) -> "Numbers":
        values, is_odd = to_numbers(texts.distinct, mark)
        rows = np.flatnonzero(is_odd[texts.codes])
        return cls(values[texts.codes], rows, Texts(texts.distinct, texts.codes[rows]))

    def is_filled(self) -> Mask:
        is_filled = ~np.isnan(self.values)
        is_filled[self.odd_rows] = True
        return is_filled


class NumberReader:
    def __init__(self, mark: Mark) -> None:
        self._mark, self._count = mark, 0
        self._values: list[Floats] = []
        self._odd_rows, self._odd = [np.empty(0, np.intp)], TextReader()

    def add(self, cells: pa.StringArray) -> None:
        values, is_odd = to_numbers(cells, self._mark)
        self._values.append(values)
        if is_odd.any():
            self._odd_rows.append(self._count + np.flatnonzero(is_odd))
            self._odd.add(cells.filter(is_odd))
        self._count += len(cells)

    def finish(self) -> Numbers:
        return Numbers(drained(self._values), drained(self._odd_rows), self._odd.finish())


def to_numbers(cells: pa.StringArray, mark: Mark) -> tuple[Floats, Mask]:
    """The numbers, and where a cell is neither empty nor a number."""
    is_blank = is_empty(cells)
    plain = _cast(cells.filter(~is_blank) if is_blank.any() else cells, mark)
    is_plain = plain is not None and np.isfinite(plain).all()
    if plain is not None and is_plain and plain.size == len(cells):
        return plain, np.zeros(len(cells), bool)
    values = np.full(len(cells), np.nan)
    if is_plain:
        values[~is_blank] = plain
        return values, np.zeros(len(cells), bool)
    cells = pc.utf8_trim_whitespace(cells)
    is_bare = matches(cells, rf"^-?\d+(\{SIGNS[mark]}\d+)?([eE][-+]?\d+)?$")
    values[is_bare] = _cast(cells.filter(is_bare), mark)
    rest = np.flatnonzero(~is_bare & ~is_empty(cells))
    tidied = _tidied(cells.take(rest))
    is_number = matches(tidied, _written_with(mark))
    ungrouped = pc.replace_substring(tidied.filter(is_number), SIGNS[OTHER[mark]], "")
    values[rest[is_number]] = _cast(pc.utf8_ltrim(ungrouped, "+"), mark)
    is_odd = np.isinf(values)
    values[is_odd], is_odd[rest[~is_number]] = np.nan, True
    return values, is_odd


def split_units(cells: pa.StringArray) -> tuple[pa.StringArray, pa.StringArray]:
    """Of cells such as `70.5 °C`: the number, and what follows. Both are empty for any other."""
    found = pc.extract_regex(pc.utf8_trim_whitespace(cells), _WITH_UNIT)
    number, unit = (pc.struct_field(found, name).fill_null("") for name in ("number", "unit"))
    return number, unit


def votes_for_marks(cells: pa.StringArray) -> tuple[Counter[Mark], Mask]:
    """How many cells can be read with only one mark, and which can be read with either."""
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.replace_substring_regex(_tidied(cells), r"(\d)[\s\pZ]*[\pL°%][^\d]*$", r"\1")
    point, comma = (matches(cells, _written_with(mark)) for mark in SIGNS)
    votes: dict[Mark, int] = {
        "point": int((point & ~comma).sum()),
        "comma": int((comma & ~point).sum()),
    }
    return Counter({mark: count for mark, count in votes.items() if count}), point & comma


def _cast(cells: pa.StringArray, mark: Mark) -> Floats | None:
    """None unless all are bare numbers."""
    if mark == "comma":
        if holds(cells, "."):
            return None
        starts, content = bytes_of(cells)
        cells = strings_of(starts, content + np.uint8(ord(".") - ord(",")) * (content == ord(",")))
    try:
        return np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None


def _written_with(mark: Mark) -> str:
    decimal, thousands = (rf"\{SIGNS[own]}" for own in (mark, OTHER[mark]))
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    return rf"^[-+]?({whole}({decimal}\d*)?|{decimal}\d+)([eE][-+]?\d+)?$"


def _tidied(cells: pa.StringArray) -> pa.StringArray:
    """Without a typographic minus, a spreadsheet's guards, or spaces between thousands."""
    cells = pc.replace_substring_regex(cells, "^[\u2212\u2013]", "-")
    cells = pc.replace_substring_regex(cells, r"""^(?:'|=")([^"]*)"?$""", r"\1")
    return pc.replace_substring_regex(cells, "[ '\u2019\xa0\u202f\u2009](\\d{3})", r"\1")
