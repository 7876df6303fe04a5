"""A table read into typed columns. It does not know what they are for."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.ingest.files import decimal_mark, hints
from monitor.ingest.files.body import Body
from monitor.ingest.files.cells.moments import MomentReader, Moments
from monitor.ingest.files.cells.numbers import Mark, NumberReader, Numbers
from monitor.ingest.files.cells.texts import TextReader, Texts
from monitor.ingest.files.header import Header, only_a_header
from monitor.ingest.files.kinds import Kind, kinds_of
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.sources.source import Chunk, Source
from monitor.ingest.frames.labels import Labels, Rows
from monitor.reading import as_text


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
        self.columns = self._read(
            kinds, mark or decimal_mark.usual_mark(source.delimiter), not mark
        )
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

    def error(self, row: int | None, column: Column, problem: str) -> InputError:
        return InputError(f"{self.where(row, column)}: {problem}")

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
            own = rows[slice(*rows.searchsorted([first, first + chunk.lines.size]))] - first
            parts.append([cells.take(own) for cells in chunk.columns])
            if (first := first + chunk.lines.size) > rows[-1]:
                break
        return [pa.concat_arrays(own) for own in zip(*parts, strict=True)]

    def _where(self, line: int, place: int) -> str:
        name = self.header.names[place]
        return f"{self.source.name}, line {line}, column {place + 1}" + (f" ({name})" * bool(name))

    def _read(self, kinds: list[Kind], mark: Mark, is_assumed: bool) -> list[Column]:
        """A mark that is only assumed is looked into when a cell has the other one."""
        readers, skipped = [self._reader_for(kind, mark) for kind in kinds], Counter[str]()
        self._line_parts.clear()
        for chunk in self._body.chunks(skipped):
            if is_assumed and decimal_mark.has_other_mark(chunk, self._voters, mark):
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

    def _reader_for(self, kind: Kind, mark: Mark) -> TextReader | NumberReader | MomentReader:
        if kind.name == "moments":
            return MomentReader(kind.is_named_time, self.options.timezone, kind.pattern)
        return NumberReader(mark) if kind.name == "numbers" else TextReader()

    def _prove_mark(self, chunks: list[Chunk] | Iterator[Chunk]) -> Mark | None:
        if mark := decimal_mark.proved_mark(chunks, self._voters):
            self.proved["decimal"] = mark
        return mark

    def _settle_mark(self, assumed: Mark) -> Mark:
        if mark := self._prove_mark(self._body.chunks()):
            return mark
        if doubt := decimal_mark.first_doubt(self._body.chunks(), self._voters, assumed):
            line, place, cell = doubt
            raise decimal_mark.Undecided(
                f"{self._where(line, place)}: {cell!r} could have a decimal point or a decimal "
                "comma; give --decimal point or --decimal comma",
                "decimal",
            )
        return assumed
