"""A file's rows as text, whatever its container, encoding or delimiter."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import IO, Any

import msgspec

from monitor.errors import InputError
from monitor.ingest.files.options import FileOptions
from monitor.ingest.messages.message import parse_json
from monitor.reading import as_text

Row = tuple[int, list[str]]  # Its line number, and its cells.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = " "
_PADDING = re.compile(r'\0+(?=[,;\t|"\r\n]|$)')  # A PLC fills the rest of a string with NULs.
_SAMPLE_LINES = 200


class Source:
    """`rows()` can be called again and again; it skips rows that are empty."""

    def __init__(self, path: Path, options: FileOptions) -> None:
        self.path, self._options = path, options
        self.delimiter: str | None = None  # None if its numbers were stored as numbers.
        self.notes: list[str] = []
        self.rows: Callable[[], Iterator[Row]]
        with self._reading():
            self._piped = None if path.is_file() else path.read_bytes()  # It reads only once.
            with self._binary() as file:
                head = file.read(1 << 16)
        if head.startswith(b"PAR1"):
            self.kind, self.rows = "Parquet", self._parquet_rows
        elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            self.kind, self._sheet = "Excel", self._read_sheet()
            self.rows = lambda: iter(self._sheet)
        else:
            self.encoding = options.encoding or self._guess_encoding(head)
            sample = list(islice(self.lines(), _SAMPLE_LINES))
            if any("\0" in line for line in sample):
                raise InputError(f"{path} is not text, Excel or Parquet; export it as CSV")
            if next((line for line in sample if line.strip()), "").lstrip().startswith("{"):
                self.kind, self.rows = "JSON Lines", self._json_rows
            else:
                self.kind, self.rows = "text", self._text_rows
                self.delimiter = _guess_delimiter(sample)

    def lines(self) -> Iterator[str]:
        with self._reading(), io.TextIOWrapper(self._binary(), self.encoding, newline="") as file:
            for line in file:
                yield _PADDING.sub("", line) if "\0" in line else line

    def objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for number, line in enumerate(self.lines(), 1):
            if line.strip():
                try:
                    yield number, msgspec.convert(parse_json(line.encode()), dict[str, Any])
                except (InputError, msgspec.ValidationError) as error:
                    raise InputError(
                        f"{self.path}, line {number}: {error}; give one JSON object a line"
                    ) from None

    def _binary(self) -> IO[bytes]:
        def raw() -> IO[bytes]:
            return self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)

        with raw() as file:
            if file.read(2) != b"\x1f\x8b":
                return raw()
        return gzip.open(self.path if self._piped is None else raw())  # type: ignore[return-value]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            raise InputError(
                f"{self.path} is not all in {self.encoding}; name its encoding with --encoding"
            ) from None
        except (OSError, EOFError, zlib.error) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot read {self.path}: {cause}; check the path and file") from None

    def _guess_encoding(self, head: bytes) -> str:
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        # UTF-16 has its NULs in every other byte. A PLC's padding has them in runs.
        odd, even = head[1::2].count(0), head[0::2].count(0)
        if abs(odd - even) > len(head) / 4:
            return "utf-16-le" if odd > even else "utf-16-be"
        decoder, block = codecs.getincrementaldecoder("utf-8")(), b""
        with self._reading(), self._binary() as file:
            try:
                while block := file.read(1 << 20):
                    decoder.decode(block)
                decoder.decode(b"", final=True)
            except UnicodeError:
                if re.search(rb"[\xc2\xc3][\x80-\xbf]", head + block):  # UTF-8 beside it.
                    raise InputError(
                        f"{self.path} mixes UTF-8 with another encoding; save it again as one, "
                        "or give --encoding"
                    ) from None
                self.notes.append("read as Windows-1252; if names look wrong, give --encoding")
                return "cp1252"
        return "utf-8"

    def _text_rows(self) -> Iterator[Row]:
        lines = self.lines()
        if self.delimiter == _SPACES:
            lines = (line.strip() for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter or ",", skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if cells and (cells[0].strip(" \t\xa0\x1a") or "".join(cells).strip(" \t\xa0\x1a")):
                    if reader.line_num > line + 20:
                        raise csv.Error("a cell runs over many lines")
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}; check its quotes") from None

    def _json_rows(self) -> Iterator[Row]:
        names = list({name: None for _, content in self.objects() for name in content})
        yield 0, names
        for number, content in self.objects():
            yield number, [_cell(content.get(name)) for name in names]

    def _parquet_rows(self) -> Iterator[Row]:
        import pyarrow as pa
        from pyarrow import parquet

        try:
            with self._binary() as file:
                table = parquet.ParquetFile(file)
                names = table.schema_arrow.names
                yield 0, [re.sub(r"__index_level_\d+__", "", name) for name in names]
                first = 1
                for part in table.iter_batches(max(1, 200_000 // len(names))):
                    columns = [c.cast(pa.string()).fill_null("").to_pylist() for c in part.columns]
                    yield from enumerate(map(list, zip(*columns, strict=True)), first)
                    first += part.num_rows
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"cannot read {self.path}: {error}; export plain columns") from None

    def _read_sheet(self) -> list[Row]:
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            with self._binary() as file:
                book = CalamineWorkbook.from_filelike(file)
            sheets = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in book.sheet_names
                if self._options.sheet in (None, name)
            }
        except CalamineError as error:
            raise InputError(f"cannot read {self.path} as Excel: {error}; save it again") from None
        tables = [rows for rows in sheets.values() if len(rows) > 1]
        if len(tables) != 1:
            raise InputError(
                f"{self.path} has the sheets {', '.join(book.sheet_names)}: "
                "name the one with the readings with --sheet"
            )
        rows = enumerate(([_cell(cell) for cell in row] for row in tables[0]), 1)
        return [(number, cells) for number, cells in rows if "".join(cells).strip()]


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    return repr(value.total_seconds()) if isinstance(value, timedelta) else as_text(value)


def _guess_delimiter(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of cells. Commas may be decimal."""
    lines = [line.strip(" \r\n") for line in lines if line.strip() and not line.startswith("sep=")]
    best, best_share = ",", 0.0
    for delimiter in ("\t", ";", "|", ",", _SPACES):
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        share = max(widths.values(), default=0) / max(len(rows), 1)
        if widths.total() > 0.6 * len(rows):
            return delimiter
        if share > best_share and delimiter != _SPACES:
            best, best_share = delimiter, share
    return best
