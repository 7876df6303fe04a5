"""A table read into typed columns. It does not know what they are for."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.core.errors import InputError
from monitor.core.reading import as_text
from monitor.ingest.files import hints
from monitor.ingest.files.advice import Fix, Fixable
from monitor.ingest.files.cells import (
    OTHER,
    SIGNS,
    Mark,
    MomentReader,
    Moments,
    NumberReader,
    Numbers,
    TextReader,
    Texts,
    first_bytes,
    holds,
    is_empty,
    matches,
    votes_for_marks,
)
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.header import Header, cell_at, is_data, is_header, only_a_header
from monitor.ingest.files.sources import Chunk, Row, Source
from monitor.ingest.frames.frame import Labels, Rows

# A table's body in chunks of one width, without the rows that are plainly no readings.


MARKER = re.compile(r"\$RT_\w+\$")  # WinCC's, for when it stops or starts.
_ODD_STARTS = list(b"#$\xef")  # A comment, a marker, or the byte order mark of a joined file.
_SHORT = "short rows, whose last cells count as missing"


class Body:
    def __init__(self, source: Source, header: Header) -> None:
        self._source, self._header, self._width = source, header, len(header.names)
        self._header_rows = [_bare(cells) for _, cells in header.rows]
        self._after_line = header.rows[-1][0] if header.rows else header.line - 1

    def chunks(self, skipped: Counter[str] | None = None) -> Iterator[Chunk]:
        """`skipped` counts the rows that were not plain data, by what they were."""
        skipped = Counter() if skipped is None else skipped
        for piece in self._source.pieces(self._after_line):
            if isinstance(piece, Chunk) and (widened := self._widened(piece, skipped)):
                chunk: Chunk | None = self._sifted(widened, skipped)
            else:
                chunk = self.of_rows(piece.rows() if isinstance(piece, Chunk) else piece, skipped)
            if chunk and chunk.lines.size:
                yield chunk

    def of_rows(self, rows: list[Row], skipped: Counter[str]) -> Chunk | None:
        kept = [
            (line, cells if len(cells) == self._width else self._fitted(line, cells, skipped))
            for line, cells in rows
            if not self._is_left_out(cells, skipped)
        ]
        return Chunk.of(kept) if kept else None

    def _widened(self, chunk: Chunk, skipped: Counter[str]) -> Chunk | None:
        """With the header's width, or None if its rows need a closer look."""
        lacking = self._width - len(chunk.columns)
        if lacking > 0 and len(chunk.columns) > 1 and chunk.lines.size > 1:
            skipped[_SHORT] += chunk.lines.size
            return Chunk(chunk.lines, chunk.columns + [pa.repeat("", chunk.lines.size)] * lacking)
        if lacking > 0 or not all(is_empty(cells).all() for cells in chunk.columns[self._width :]):
            return None
        return Chunk(chunk.lines, chunk.columns[: self._width])

    def _sifted(self, chunk: Chunk, skipped: Counter[str]) -> Chunk:
        """Only rows that may be left out go through Python."""
        anchor = chunk.columns[min(self._header.anchor, self._width - 1)]
        first = first_bytes(anchor)
        is_odd = first - np.uint8(ord("0")) > 9
        if not is_odd.any():
            return chunk
        of_header = pa.array(
            [cell_at(row, self._header.anchor) for row in self._header_rows], "str"
        )
        may_go = np.isin(first_bytes(chunk.columns[0]), _ODD_STARTS)
        may_go |= np.asarray(pc.is_in(pc.utf8_trim_whitespace(anchor), of_header))
        is_kept = np.ones(first.size, bool)
        if not first.all():
            is_kept = ~np.logical_and.reduce([is_empty(cells) for cells in chunk.columns])
        may_go &= is_odd & is_kept
        rows = chunk.only(may_go).rows() if may_go.any() else []
        is_kept[may_go] = [not self._is_left_out(cells, skipped) for _, cells in rows]
        return chunk if is_kept.all() else chunk.only(is_kept)

    def _is_left_out(self, cells: list[str], skipped: Counter[str]) -> bool:
        first = cells[0].strip()
        if not is_data(cell_at(cells, self._header.anchor)) and _bare(cells) in self._header_rows:
            why = "repeats of the header"
        elif first.startswith("$") and MARKER.fullmatch(first):
            why = f"{first} markers"
        elif first.startswith("#") and (len(cells) != self._width or not any(map(is_data, cells))):
            why = "comments"
        elif len(cells) == 1 < self._width and not is_data(first):
            why = "lines of text"
        else:
            return not first and not "".join(cells).strip()
        skipped[f"{why}, left out"] += 1
        return True

    def _fitted(self, line: int, cells: list[str], skipped: Counter[str]) -> list[str]:
        if self._header.rows and is_header(cells):
            raise several_tables(self._source, line)
        if any(cell.strip() for cell in cells[self._width :]):
            raise InputError(
                f"{self._source.name}, line {line}, column {self._width + 1}: the row has "
                f"{len(cells)} cells but the header {self._width}; "
                "quote cells that hold the delimiter"
            )
        skipped[_SHORT] += len(cells) < self._width
        return cells[: self._width] + [""] * (self._width - len(cells))


def several_tables(source: Source, line: int) -> InputError:
    return InputError(
        f"{source.name} has several tables: another header is on line {line}; "
        "save each as a file or a sheet of its own"
    )


def _bare(cells: list[str]) -> list[str]:
    bare = [cell.strip('\ufeff" \t') for cell in cells]
    while bare and not bare[-1]:
        bare.pop()
    return bare


# Which decimal mark a table has. The file has to prove it, unless it is the usual one there.


class Undecided(InputError):
    """A table could be read two ways. Another table of the same export may prove the `setting`."""

    def __init__(self, message: str, setting: str) -> None:
        super().__init__(message)
        self.setting = setting


def usual_mark(delimiter: str | None) -> Mark:
    """1.234 is at home in a file with commas or tabs, and 1,234 in one with semicolons."""
    return "comma" if delimiter == ";" else "point"


def has_other_mark(chunk: Chunk, columns: Sequence[int], mark: Mark) -> bool:
    return any(holds(chunk.columns[column], SIGNS[OTHER[mark]]) for column in columns)


def proved_mark(chunks: Iterable[Chunk], columns: Sequence[int]) -> Mark | None:
    """The first numbers that can be read only one way decide."""
    for chunk in chunks if columns else ():
        cells = pa.concat_arrays([chunk.columns[column] for column in columns])
        if votes := Counter(votes_for_marks(cells)[0]):
            return votes.most_common(1)[0][0]
    return None


def first_doubt(
    chunks: Iterable[Chunk], columns: Sequence[int], mark: Mark
) -> tuple[int, int, str] | None:
    """The line, column and text of a number that has the other mark, and could mean either."""
    for chunk in chunks:
        for column in columns:
            cells = chunk.columns[column]
            is_doubtful = votes_for_marks(cells)[1] & matches(cells, rf"\{SIGNS[OTHER[mark]]}")
            if is_doubtful.any():
                row = is_doubtful.argmax()
                return int(chunk.lines[row]), column, cells[row].as_py()
    return None


# Chooses from a table's first rows how each column is kept: as text, numbers or moments.


_OF_LABELS = ("batch", "unit", "sensor", "phase", "recipe", "quality")
_LOOKED_AT = 24  # Cells of each column, spread over the first rows.
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d[.,]?\d*)?)?")


class CellKind(NamedTuple):
    """Text that is `blank` so far may yet turn out to be numbers."""

    name: Literal["text", "blank", "numbers", "moments"]
    is_named_time: bool = False
    pattern: str | None = None


def kinds_of(
    names: list[str], columns: list[pa.StringArray], options: FileOptions, labels: Collection[str]
) -> list[CellKind]:
    """`labels` are the keys of the columns that the user has named as holding text."""
    samples = [cells.filter(matches(cells, r"\d")).to_pylist() for cells in columns]
    samples = [
        [cell.strip() for cell in sample[:: len(sample) // _LOOKED_AT + 1]] for sample in samples
    ]
    has_date = any(hints.usual_role(name) == "date" for name in names)
    patterns = _patterns_for(samples, options.time_pattern)
    kinds = []
    for name, cells, pattern in zip(names, samples, patterns, strict=True):
        key = hints.key_of(name)
        is_chosen = options.time_column is not None and key == hints.key_of(options.time_column)
        is_named_time = is_chosen or hints.suggests_time(name)
        if not is_chosen and (key in labels or hints.usual_role(name) in _OF_LABELS):
            kinds.append(CellKind("text"))
        elif not cells:
            kinds.append(CellKind("blank"))
        elif options.value_column is not None and key == hints.key_of(options.value_column):
            kinds.append(CellKind("numbers"))
        elif pattern or _are_moments(cells, is_named_time, has_date, options):
            kinds.append(CellKind("moments", is_named_time, pattern))
        else:
            kinds.append(
                CellKind("numbers" if _mostly(sum(map(is_data, cells)), cells) else "text")
            )
    return kinds


def _are_moments(
    cells: list[str], is_named_time: bool, has_date: bool, options: FileOptions
) -> bool:
    if not any(re.search(r"[^\d.,eE+-]|\d[.,-]\d+[.-]\d|\d-\d", cell) for cell in cells):
        is_compact = all(map(_COMPACT.fullmatch, cells)) and (is_named_time or len(cells[0]) > 8)
        is_clock = has_date and is_named_time and all(re.fullmatch(r"\d{6}", c) for c in cells)
        if options.time_format in ("s", "ms", "us", "ns") or not (is_compact or is_clock):
            return False
    reader = MomentReader(is_named_time, options.timezone)
    return _mostly(reader.read(pa.array(cells)).count_likely(), cells)


def _patterns_for(samples: list[list[str]], pattern: str | None) -> list[str | None]:
    """A pattern may be of one column, or of a date and a time that have a column each."""

    def fits(part: str, cells: list[str]) -> bool:
        reader = MomentReader(True, None, part)
        return bool(cells) and _mostly(reader.read(pa.array(cells)).count_likely(), cells)

    if pattern is None:
        return [None] * len(samples)
    splits = [
        [pattern[: gap.start()], pattern[gap.end() :]] for gap in re.finditer("[ T]", pattern)
    ]
    for parts in [[pattern], *splits]:
        found = [next((part for part in parts if fits(part, cells)), None) for cells in samples]
        if set(parts) <= set(found):
            return found
    return [None] * len(samples)


def _mostly(count: int, cells: list[str]) -> bool:
    return 2 * count >= len(cells)


# The table.


@dataclass(frozen=True, eq=False)
class Column:
    place: int
    name: str
    below: tuple[str, ...]  # What the header's further rows say of it, such as its unit.
    cells: Texts | Numbers | Moments
    mark: Mark

    @cached_property
    def numbers(self) -> Numbers:
        assert not isinstance(self.cells, Moments)
        return self.cells if isinstance(self.cells, Numbers) else Numbers.of(self.cells, self.mark)

    @cached_property
    def labels(self) -> Labels:
        if isinstance(self.cells, Texts):
            return self.cells.labels
        distinct, codes = np.unique(self.numbers.values, return_inverse=True)
        return Labels.of(["" if x != x else as_text(x) for x in distinct.tolist()], codes)

    @cached_property
    def holds_numbers(self) -> bool:
        return not isinstance(self.cells, Moments) and not np.isnan(self.numbers.values).all()

    @property
    def is_unnamed(self) -> bool:
        return not self.name or self.name.startswith("Unnamed: ")  # As pandas saves it again.

    @property
    def is_text(self) -> bool:
        return isinstance(self.cells, Texts)

    @property
    def title(self) -> str:
        return self.name or f"column {self.place + 1}"


class Table:
    """`notes` tell what was assumed in reading it, and `proved` has settings that it bears out."""

    def __init__(
        self, source: Source, header: Header, options: FileOptions, labels: Collection[str] = ()
    ) -> None:
        """`labels` name further columns that hold text."""
        self.source, self.header, self.options = source, header, options
        self.notes, self.proved = [*source.notes, *header.notes], dict[str, str]()
        self.written_units: dict[str, str] = {}  # By sensor, where its cells have one.
        self._body = Body(source, header)
        sample = self._body.of_rows(header.sample, Counter())
        if sample is None:
            raise only_a_header(self.source)
        keys = {hints.key_of(name) for name in labels}
        kinds = kinds_of(header.names, sample.columns, options, keys)
        self.follows_pattern = any(kind.pattern for kind in kinds)
        # Times are often formatted apart from the readings, so they have no say in the mark.
        self._voters = [
            place
            for place, (name, kind) in enumerate(zip(header.names, kinds, strict=True))
            if kind.name in ("numbers", "blank") and hints.usual_role(name) != "time"
        ]
        self._line_parts: list[NDArray[np.int64] | range] = []
        self._last_chunk = sample
        mark = options.decimal or ("point" if source.is_typed else self._prove_mark([sample]))
        self.columns = self._read(kinds, mark or usual_mark(source.delimiter), not mark)
        self.size = sum(map(len, self._line_parts))

    def line_of(self, row: int) -> int:
        for part in self._line_parts:
            if row < len(part):
                return int(part[row])
            row -= len(part)
        raise IndexError(row)

    def where(self, row: int | None, column: Column) -> str:
        """None is the header's row."""
        return self._where(self.header.line if row is None else self.line_of(row), column.place)

    def error(self, row: int | None, column: Column, problem: str, *fixes: Fix) -> InputError:
        return Fixable(f"{self.where(row, column)}: {problem}", *fixes)

    def ignoring(self, name: str) -> Fix:
        return Fix(f"give {hints.flag('ignore', name)}", {"ignore": (*self.options.ignore, name)})

    def text_at(self, row: int, column: Column) -> str:
        return str(self.written(np.array([row]))[column.place][0].as_py()).strip()

    def written(self, rows: Rows) -> list[pa.StringArray]:
        """The cells of some rows, in rising order, as the file has them. It may be read again."""
        first = self.size - self._last_chunk.lines.size
        first, chunks = (
            (first, [self._last_chunk]) if rows[0] >= first else (0, self._body.chunks())
        )
        parts = []
        for chunk in chunks:
            wanted = rows[slice(*rows.searchsorted([first, first + chunk.lines.size]))] - first
            parts.append([cells.take(wanted) for cells in chunk.columns])
            if (first := first + chunk.lines.size) > rows[-1]:
                break
        return [pa.concat_arrays(pieces) for pieces in zip(*parts, strict=True)]

    def _where(self, line: int, place: int) -> str:
        name = self.header.names[place]
        return f"{self.source.name}, line {line}, column {place + 1}" + (f" ({name})" * bool(name))

    def _read(self, kinds: list[CellKind], mark: Mark, is_assumed: bool) -> list[Column]:
        """A mark that is only assumed is looked into when a cell has the other one."""
        readers, skipped = [self._reader_for(kind, mark) for kind in kinds], Counter[str]()
        self._line_parts.clear()
        for chunk in self._body.chunks(skipped):
            if is_assumed and has_other_mark(chunk, self._voters, mark):
                is_assumed = False
                if (settled := self._settle_mark(mark)) != mark:
                    return self._read(kinds, settled, is_assumed=False)
            for reader, cells in zip(readers, chunk.columns, strict=True):
                reader.add(cells)
            first, last = chunk.lines[[0, -1]].tolist()
            is_unbroken = last - first + 1 == chunk.lines.size
            self._line_parts.append(range(first, last + 1) if is_unbroken else chunk.lines)
            self._last_chunk = chunk
        if not self._line_parts:
            raise only_a_header(self.source)
        self.notes += [f"{count} {what}" for what, count in skipped.items() if count]
        return [
            Column(place, name, self.header.below(place), reader.finish(), mark)
            for place, (name, reader) in enumerate(zip(self.header.names, readers, strict=True))
        ]

    def _reader_for(self, kind: CellKind, mark: Mark) -> TextReader | NumberReader | MomentReader:
        if kind.name == "moments":
            return MomentReader(kind.is_named_time, self.options.timezone, kind.pattern)
        return NumberReader(mark) if kind.name == "numbers" else TextReader()

    def _prove_mark(self, chunks: list[Chunk] | Iterator[Chunk]) -> Mark | None:
        if mark := proved_mark(chunks, self._voters):
            self.proved["decimal"] = mark
        return mark

    def _settle_mark(self, assumed: Mark) -> Mark:
        if mark := self._prove_mark(self._body.chunks()):
            return mark
        if doubt := first_doubt(self._body.chunks(), self._voters, assumed):
            line, place, cell = doubt
            raise Undecided(
                f"{self._where(line, place)}: {cell!r} could have a decimal point or a decimal "
                "comma; give --decimal point or --decimal comma",
                "decimal",
            )
        return assumed
