"""What every kind of file offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from monitor.batch import Mask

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
