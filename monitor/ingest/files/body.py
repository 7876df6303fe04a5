"""A table's body in chunks of one width, without the rows that are plainly no readings."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from monitor.errors import InputError
from monitor.ingest.files.cells.arrays import first_bytes, is_empty
from monitor.ingest.files.header import Header
from monitor.ingest.files.looks import cell_at, is_data, is_header
from monitor.ingest.files.sources.source import Chunk, Row, Source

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
            [cell_at(own, self._header.anchor) for own in self._header_rows], "str"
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
