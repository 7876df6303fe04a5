"""CSV and its kin. Arrow reads what is regular, and Python's own reader the lines that are not."""

import csv
import io
from collections import Counter
from collections.abc import Generator, Iterable, Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from monitor.errors import InputError
from monitor.ingest.files.sources.decoding import TextFile
from monitor.ingest.files.sources.source import Chunk, Row, Source

_SPACES = " "
_BLANKS = " \t\xa0\x1a"
_LONGEST_CELL_LINES = 20  # A quoted cell that runs on for longer has lost its closing quote.
_SMALL_BYTES = 1 << 15  # An irregular stretch is halved until it is this small.
_NEWLINE, _RETURN = b"\n\r"


class DelimitedText(Source):
    delimiter: str

    def __init__(self, text: TextFile, first_lines: list[str]) -> None:
        super().__init__(text.path)
        self._text, self.notes = text, text.notes
        self.delimiter = _guess_delimiter(first_lines)

    def rows(self) -> Iterator[Row]:
        return self._rows_in(self._text.lines(), 1)

    def pieces(self, after_line: int) -> Iterator[Chunk | list[Row]]:
        line, rest = 1, b""
        for block in self._text.blocks():
            text = rest + _with_newlines(block)
            while text and line <= after_line:
                line, text = line + 1, text.partition(b"\n")[2]
            end = _end_of_rows(text, len(text))
            text, rest = text[:end], text[end:]
            line += yield from self._pieces_of(text, line)
        yield from self._pieces_of(rest, line)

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
