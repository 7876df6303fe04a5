"""A file's cells as text, whatever its container or delimiter. `sources_in` is the way in."""

import csv
import io
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from monitor.core.batch import Mask
from monitor.core.errors import InputError
from monitor.core.reading import as_text
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.text import StoredFile, TextFile
from monitor.ingest.messages.message import parse_json

Row = tuple[int, list[str]]  # Its line number, and its cells.
_ROWS_A_PIECE = 20_000


@dataclass(frozen=True)
class Chunk:
    """Rows that all have one width, by column. No cell is null."""

    lines: NDArray[np.int64]
    columns: list[pa.StringArray]

    @classmethod
    def of(cls, rows: list[Row]) -> "Chunk":
        lines, cells = zip(*rows, strict=True)
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
        return cls(np.array(lines), columns)

    def only(self, is_kept: Mask) -> "Chunk":
        return Chunk(self.lines[is_kept], [cells.filter(is_kept) for cells in self.columns])

    def rows(self) -> list[Row]:
        cells = zip(*(column.to_pylist() for column in self.columns), strict=True)
        return list(zip(self.lines.tolist(), map(list, cells), strict=True))


class Source(ABC):
    """One table's worth of rows: a file, or a sheet. It can be read again and again."""

    delimiter: str | None = None
    is_typed = False  # Whether it stores names and numbers as such, so that neither is guessed.

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path, self.sheet = path, sheet
        self.name = f"{path}, sheet {sheet}" if sheet else str(path)
        self.notes: list[str] = []  # On how it was decoded.

    @abstractmethod
    def rows(self) -> Iterator[Row]:
        """Those that are not empty."""

    def pieces(self, after_line: int) -> Iterator[Chunk | list[Row]]:
        """The rows below a line, as chunks wherever that is quicker."""
        rows = (row for row in self.rows() if row[0] > after_line)
        while piece := list(islice(rows, _ROWS_A_PIECE)):
            yield piece


class HeldRows(Source):
    """Rows that are in memory."""

    def __init__(self, path: Path, sheet: str | None, rows: list[Row]) -> None:
        super().__init__(path, sheet)
        self._rows = rows

    def rows(self) -> Iterator[Row]:
        return ((line, list(cells)) for line, cells in self._rows)


# CSV and its kin. Arrow reads what is regular, and Python's own reader the lines that are not.


_SPACES = " "
_BLANKS = " \t\xa0\x1a"
_LONGEST_CELL_LINES = 20  # A quoted cell that runs on for longer has lost its closing quote.
_SMALL_BYTES = 1 << 15  # An irregular stretch is halved until it is this small.
_NEWLINE, _RETURN = b"\n\r"
_WRAPPED = re.compile(r'^"((?:[^"\r\n]|"")*)"(?=\r?$)', re.MULTILINE)
_CUTS = re.compile(r"[;\t]|,.*,|\D,|,\D|\..*,|,.*\.")  # A lone comma in a number may be decimal.


class DelimitedText(Source):
    delimiter: str

    def __init__(self, text: TextFile, first_lines: list[str]) -> None:
        super().__init__(text.path)
        self._text, self.notes = text, text.notes
        lines = [line.strip() for line in first_lines if line.strip()]
        wrapped = [line for line in lines if _WRAPPED.fullmatch(line) and _CUTS.search(line)]
        self._is_wrapped = 2 * len(wrapped) > len(lines)
        if self._is_wrapped:
            self.notes.append("each row is in quotes, which are taken off")
        self.delimiter = _guess_delimiter([self._unwrapped(line) for line in first_lines])

    def rows(self) -> Iterator[Row]:
        return self._rows_in(map(self._unwrapped, self._text.lines()), 1)

    def pieces(self, after_line: int) -> Iterator[Chunk | list[Row]]:
        line, rest = 1, b""
        for block in self._text.blocks():
            block = _with_newlines(block)
            text = rest + (self._unwrapped(block.decode()).encode() if self._is_wrapped else block)
            while text and line <= after_line:
                line, text = line + 1, text.partition(b"\n")[2]
            end = _end_of_rows(text, len(text))
            text, rest = text[:end], text[end:]
            line += yield from self._pieces_of(text, line)
        yield from self._pieces_of(rest, line)

    def _unwrapped(self, lines: str) -> str:
        """A spreadsheet that did not split a CSV saves each row as one quoted cell."""
        if not self._is_wrapped:
            return lines
        return _WRAPPED.sub(lambda row: row[1].replace('""', '"'), lines)

    def _pieces_of(self, text: bytes, line: int) -> Generator[Chunk | list[Row], None, int]:
        """Returns how many lines it has."""
        if not (count := _count(text, _NEWLINE)):
            return 0
        is_spaced = self.delimiter == _SPACES or (
            b'"' in text and (f'{self.delimiter} "'.encode() in text or b'  "' in text)
        )
        if not is_spaced and (chunk := self._by_arrow(text, line, count)):
            yield chunk
        elif is_spaced or len(text) < _SMALL_BYTES or not (cut := _middle(text)):
            yield list(self._rows_in(io.StringIO(text.decode(), newline=""), line))
        else:
            before = yield from self._pieces_of(text[:cut], line)
            yield from self._pieces_of(text[cut:], line + before)
        return count

    def _by_arrow(self, text: bytes, line: int, count: int) -> Chunk | None:
        """None unless every line that is not empty is one row, of the same width."""
        first_line = text[: text.find(b"\n") + 1].decode()
        try:
            width = len(next(csv.reader([first_line], delimiter=self.delimiter), []))
            names = [str(column) for column in range(width)]
            table = arrow_csv.read_csv(
                pa.py_buffer(text),
                arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(text)),
                arrow_csv.ParseOptions(delimiter=self.delimiter),
                arrow_csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(names, pa.string())
                ),
            )
        except (pa.ArrowInvalid, csv.Error):
            return None
        lines = np.arange(count) if table.num_rows == count else _filled_lines(text)
        if lines.size != table.num_rows or not width or not lines.size:
            return None
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        return Chunk(lines + line, columns)

    def _rows_in(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        if self.delimiter == _SPACES:
            lines = (line.strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line = first
        try:
            for cells in reader:
                if cells and (cells[0].strip(_BLANKS) or "".join(cells).strip(_BLANKS)):
                    if first + reader.line_num - line > _LONGEST_CELL_LINES + 1:
                        raise csv.Error("a cell runs over many lines")
                    yield line, cells
                line = first + reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}; check its quotes") from None


def _with_newlines(text: bytes) -> bytes:
    """So that every line ends in a newline, also the last one and those of an old Mac."""
    if text and not text.endswith((b"\n", b"\r")):
        text += b"\n"
    if b"\r" not in text:
        return text
    codes = np.frombuffer(text, np.uint8)
    if codes[-1] != _RETURN and not ((codes[:-1] == _RETURN) & (codes[1:] != _NEWLINE)).any():
        return text
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _count(text: bytes, code: int) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == code))


def _filled_lines(text: bytes) -> NDArray[np.intp]:
    codes = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    return np.flatnonzero(np.diff(ends, prepend=-1) > 1 + (codes[ends - 1] == _RETURN))


def _middle(text: bytes) -> int:
    return _end_of_rows(text, text.rfind(b"\n", 0, len(text) // 2) + 1)


def _end_of_rows(text: bytes, end: int) -> int:
    """The end of a line, at or shortly before this one, that is not inside quotes."""
    if b'"' not in text:
        return end
    earlier, quotes = end, _count(text[:end], ord('"'))
    for _ in range(_LONGEST_CELL_LINES + 1):
        if not quotes % 2:
            return earlier
        start = text.rfind(b"\n", 0, earlier - 1) + 1
        earlier, quotes = start, quotes - text.count(b'"', start, earlier)
    return end  # The odd quote is just a sign for inches.


def _guess_delimiter(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of cells. Commas may be decimal."""
    lines = [line.strip(" \r\n") for line in lines if line.strip() and not line.startswith("sep=")]
    # A tab after a comma only keeps a spreadsheet from changing the cell.
    lines = [re.sub(r"(?<=[,;])\t(?=[^\t])", "", line) for line in lines]
    best, best_share = ",", 0.0
    for delimiter in ("\t", ";", "|", ",", _SPACES):
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        share = max(widths.values(), default=0) / max(len(rows), 1)
        # Under a long preamble of prose, spaces would cut most lines.
        if widths.total() > 0.6 * len(rows) and not (
            delimiter == _SPACES and _ends_cut(lines, best)
        ):
            return delimiter
        if share > best_share and delimiter != _SPACES:
            best, best_share = delimiter, share
    return best


def _ends_cut(lines: list[str], delimiter: str) -> bool:
    """Whether it cuts the last lines, and their header, alike."""
    counts = [line.count(delimiter) for line in reversed(lines)]
    alike = [
        line for line, count in zip(reversed(lines), counts, strict=True) if count == counts[0]
    ]
    return counts[0] > 0 and any(not any(map(str.isdigit, line[:3])) for line in alike)


# One JSON object a line, as a table.


_OBJECTS_LOOKED_AT = 10_000


class JsonLines(Source):
    is_typed = True

    def __init__(self, text: TextFile) -> None:
        super().__init__(text.path)
        self.text, self.notes = text, text.notes

    def rows(self) -> Iterator[Row]:
        yield 0, list(self._names)
        for number, content in self._objects():
            yield number, [as_text(content.get(name)) for name in self._names]

    def holds_messages(self) -> bool:
        """A table's objects are flat, and none is an event."""
        return any(
            any(isinstance(value, dict | list) for value in content.values())
            or (content.get("event") in ("start", "end") and "unit" in content)
            for _, content in islice(self._objects(), _OBJECTS_LOOKED_AT)
        )

    @cached_property
    def _names(self) -> list[str]:
        return list({name: None for _, content in self._objects() for name in content})

    def _objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for number, line in enumerate(self.text.lines(), 1):
            if line.strip():
                try:
                    yield number, msgspec.convert(parse_json(line.encode()), dict[str, Any])
                except (InputError, msgspec.ValidationError) as error:
                    raise InputError(
                        f"{self.path}, line {number}: {error}; give one JSON object a line"
                    ) from None


# Parquet. Its columns are turned into text, so that one set of rules reads every file.


_CELLS_A_CHUNK, _CELLS_A_LOOK = 400_000, 5000


class ParquetTable(Source):
    is_typed = True

    def __init__(self, file: StoredFile) -> None:
        super().__init__(file.path)
        self._file = file

    def rows(self) -> Iterator[Row]:
        for chunk in self._chunks(_CELLS_A_LOOK):
            yield from chunk.rows()

    def pieces(self, after_line: int) -> Iterator[Chunk]:
        for chunk in self._chunks(_CELLS_A_CHUNK):
            yield chunk if chunk.lines[0] > after_line else chunk.only(chunk.lines > after_line)

    def _chunks(self, cells: int) -> Iterator[Chunk]:
        """The first has the names, as line 0."""
        from pyarrow import parquet

        try:
            with self._file.opened() as file:
                table = parquet.ParquetFile(file)
                names = table.schema_arrow.names
                yield Chunk.of([(0, [re.sub(r"__index_level_\d+__", "", name) for name in names])])
                line = 1
                for part in table.iter_batches(max(1, cells // len(names))):
                    columns = [column.cast(pa.string()).fill_null("") for column in part.columns]
                    yield Chunk(line + np.arange(part.num_rows), columns)
                    line += part.num_rows
        except pa.ArrowException as error:
            raise InputError(f"cannot read {self.path}: {error}; export plain columns") from None


# The sheets of an Excel or OpenDocument workbook.


def sheets_of(file: StoredFile, wanted: Sequence[str]) -> list[Source]:
    """Those that are wanted, or else all that are not empty. An only sheet is given no name."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.opened() as binary:
            book = CalamineWorkbook.from_filelike(binary)
        if absent := [name for name in wanted if name not in book.sheet_names]:
            raise InputError(
                f"{file.path} has no sheet {absent[0]!r}; it has {', '.join(book.sheet_names)}"
            )
        sheets = {}
        for name in wanted or book.sheet_names:
            values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = enumerate(([_cell(value) for value in row] for row in values), 1)
            sheets[name] = [(number, cells) for number, cells in rows if "".join(cells).strip()]
    except CalamineError as error:
        raise InputError(f"cannot read {file.path} as Excel: {error}; save it again") from None
    filled = {name: rows for name, rows in sheets.items() if rows}
    if len(filled) < 2:
        return [HeldRows(file.path, None, next(iter(filled.values()), []))]
    return [HeldRows(file.path, name, rows) for name, rows in filled.items()]


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return as_text(value)


# A file's kind is told by its content.


_FIRST_LINES = 400
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


def sources_in(path: Path, options: FileOptions) -> list[Source]:
    """One, except in a workbook."""
    file = StoredFile(path)
    if file.head.startswith(b"PAR1"):
        return [ParquetTable(file)]
    if file.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return sheets_of(file, options.sheet)
    text = TextFile(file, options.encoding)
    first_lines = list(islice(text.lines(), _FIRST_LINES))
    if any("\0" in line for line in first_lines):
        raise InputError(f"{path} is not text, Excel or Parquet; export it as CSV")
    if _is_json(path, first_lines):
        return [JsonLines(text)]
    return [DelimitedText(text, first_lines)]


def _is_json(path: Path, first_lines: list[str]) -> bool:
    """Also an array, or objects below a comment, which would else get advice meant for tables."""
    lines = [line.strip() for line in first_lines if line.strip()]
    if _JSON_SUFFIXES.intersection(map(str.lower, path.suffixes)):
        return any(line.lstrip("[ ").startswith("{") for line in lines)
    return bool(lines) and lines[0].startswith("{")
