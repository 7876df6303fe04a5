"""Parquet. Its columns are turned into text, so that one set of rules reads every file."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from monitor.errors import InputError
from monitor.ingest.files.sources.source import Chunk, Row, Source
from monitor.ingest.files.sources.stored import StoredFile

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
