"""Finds a file's header and what each column is for, and hands out its cells in chunks."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.batch import plain_name
from monitor.errors import InputError
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.source import Row, Source

# What each kind of column may be called, best first, in lower case and without punctuation.
_NAMES = {
    "batch": "batch batchid batchno batchnr batchnumber batchname lot lotid lotno lotnumber runid",
    "unit": "unit unitid unitname equipment equipmentid reactor machine",
    "time": "time timestamp datetime timestring ts eventtime sampletime elapsed elapsedtime "
    "zeit zeitstempel",
    "date": "date datum",
    "sensor": "sensor sensorid sensorname tag tagname varname variable signal parameter",
    "value": "value varvalue tagvalue val reading wert",
    "phase": "phase",
    "recipe": "recipe",
    "quality": "quality validity status statuscode",
}
_UNIT_IN_NAME = re.compile(
    r"(.+?)(?:\s*[(\[](.*)[)\]]|[ _](s|sec|seconds|ms|min|minutes|h|hours|utc))"
)
_LOOKS_LIKE_DATA = re.compile(r"[-+−]?[\d.,\s]*\d([eE][-+]?\d+)?|\d+[-/.:]\w+([-/.:T ].*)?")  # noqa: RUF001
_MARKER = re.compile(r"\$RT_\w+\$")
_HEAD_ROWS = 100
_CHUNK_CELLS = 200_000


@dataclass(frozen=True)
class Chunk:
    lines: NDArray[np.int64]
    columns: list[pa.StringArray]


class Table:
    """`roles` gives the column of the batch, the time and so on. `sensors` are the rest."""

    def __init__(self, source: Source, options: FileOptions, tags: Collection[str] = ()) -> None:
        self.source, self.options = source, options
        head = list(islice(source.rows(), _HEAD_ROWS))
        if not head:
            raise InputError(f"{source.path} is empty; give a file with readings")
        if options.layout == "rows":
            self._skip = next((i for i, (_, c) in enumerate(head) if _is_data(c[0])), 0)
            self.names = ["label", *map(str, range(1, max(len(cells) for _, cells in head)))]
            self._header: list[str] = []
            return
        at = self._find_header(head, tags)
        line, self._header = head[at]
        self.names = [" ".join(cell.split()) for cell in self._header]
        self.names[0] = self.names[0].lstrip("#\ufeff ")
        self._skip = at + 1
        if at:
            source.notes.append(f"the header is on line {line}; the rows above it are left out")
        self.roles = self._assign(line, head[at + 1 :], tags)
        self.time_hint = ""
        if "time" in self.roles and (named := _UNIT_IN_NAME.fullmatch(self._name("time").lower())):
            self.time_hint = named[2] or named[3] or ""
        if self._is_units_row(head[at + 1 : at + 3]):
            line, cells = head[self._skip]
            source.notes.append(f"line {line} is taken as a row of units")
            if self.roles.get("time", len(cells)) < len(cells):
                self.time_hint = self.time_hint or cells[self.roles["time"]].strip(" ()[]").lower()
            self._skip += 1
        self.is_long = "value" in self.roles
        ignored = {plain_name(name) for name in options.ignore}
        self.sensors = [
            column
            for column, name in enumerate(self.names)
            if column not in self.roles.values() and plain_name(name) not in ignored
        ]

    def error(self, line: int, column: int, problem: str) -> InputError:
        name = f" ({self.names[column]})" if self._header and self.names[column] else ""
        return InputError(f"{self.source.path}, line {line}, column {column + 1}{name}: {problem}")

    def chunks(self, skipped: Counter[str] | None = None) -> Iterator[Chunk]:
        """`skipped` counts the rows that were not plain data, by what they were."""
        skipped = Counter() if skipped is None else skipped
        width, rows = len(self.names), islice(self.source.rows(), self._skip, None)
        while part := list(islice(rows, max(_CHUNK_CELLS // width, 200))):
            kept = [
                row
                for row in part
                if (len(row[1]) == width and row[1][0][:1] not in "#$" and row[1] != self._header)
                or self._mend(row, skipped)
            ]
            if kept:
                lines, cells = zip(*kept, strict=True)
                columns = (pa.array(column, pa.string()) for column in zip(*cells, strict=True))
                yield Chunk(np.array(lines), [pc.utf8_trim_whitespace(c) for c in columns])

    def _mend(self, row: Row, skipped: Counter[str]) -> bool:
        """Bring an unusual row to the header's width, or count it as left out."""
        (line, cells), width = row, len(self.names)
        first, filled = cells[0].strip(), sum(bool(cell.strip()) for cell in cells)
        if cells == self._header:
            why = "repeats of the header"
        elif _MARKER.fullmatch(first):
            why = f"{first} markers"
        elif first.startswith("#") and (len(cells) != width or not any(map(_is_data, cells))):
            why = "comments"
        elif filled == 1 == len(cells) < width and not _is_data(first):
            why = "lines of text"
        elif any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{self.source.path}, line {line}, column {width + 1}: the row has {len(cells)} "
                f"cells but the header {width}; quote cells that hold the delimiter"
            )
        else:
            if len(cells) < width and self._header:
                skipped["short rows, whose last cells count as missing"] += 1
            cells[:] = cells[:width] + [""] * (width - len(cells))
            return True
        skipped[f"{why}, left out"] += 1
        return False

    def _name(self, role: str) -> str:
        return self.names[self.roles[role]]

    def _find_header(self, head: list[Row], tags: Collection[str]) -> int:
        if self.source.kind in ("Parquet", "JSON Lines"):
            return 0
        known = {word for words in _NAMES.values() for word in words.split()}
        known |= {_key(name) for name in (*self._chosen().values(), *tags)}
        width = np.median([_width(cells) for _, cells in head[len(head) // 2 :]])

        def merit(at: int) -> tuple[bool, int, bool, int]:
            cells = head[at][1]
            roles = len({_key(cell) for cell in cells} & known)
            words = sum(bool(cell.strip()) and not _is_data(cell) for cell in cells)
            full = _width(cells) >= width
            return (
                full and (roles > 0 or not any(map(_is_data, cells))),
                roles,
                words >= width - 1,
                -at,
            )

        best = max(range(len(head)), key=merit)
        if not merit(best)[0] and not merit(best)[1]:
            raise InputError(
                f"{self.source.path}, line {head[0][0]}: found no header row; add one, or give "
                "--layout rows for a label and then one batch a row"
            )
        return best

    def _chosen(self) -> dict[str, str]:
        named = {role: getattr(self.options, f"{role}_column", None) for role in _NAMES}
        return {role: name for role, name in named.items() if name}

    def _assign(self, line: int, below: list[Row], tags: Collection[str]) -> dict[str, int]:
        plain, roles = [plain_name(name) for name in self.names], {}
        for column, name in enumerate(self.names):
            if name and self.names.index(name) < column:
                raise self.error(line, column, "an earlier column has this name; rename one")
        for role, name in self._chosen().items():
            if plain_name(name) not in plain:
                raise InputError(
                    f"{self.source.path}, line {line}: no column is called {name!r} "
                    f"(--{role}-column); there are {', '.join(self.names[:30])}"
                )
            roles[role] = (
                self.names.index(name) if name in self.names else plain.index(plain_name(name))
            )
        taken = {*tags, *(plain_name(name) for name in self.options.ignore)}
        for role, words in _NAMES.items():
            free = {
                _key(name): column
                for column, name in reversed(list(enumerate(self.names)))
                if column not in roles.values() and plain[column] not in taken
            }
            found = next((free[word] for word in words.split() if word in free), None)
            if found is not None:
                roles.setdefault(role, found)
        if "time" not in roles and "date" in roles:
            roles["time"] = roles.pop("date")
        if plain[0] in ("", "unnamed:0") and 0 not in roles.values():
            firsts = [cells[0].strip() for _, cells in below if _is_data(cells[0])]
            counts = firsts in ([str(i + base) for i in range(len(firsts))] for base in (0, 1))
            roles["index" if counts or "time" in roles else "time"] = 0
        if self.options.layout == "wide" or not {"sensor", "value"} <= roles.keys():
            if self.options.layout == "long":
                raise InputError(
                    f"{self.source.path}, line {line}: name the columns of a long file with "
                    "--sensor-column and --value-column"
                )
            roles = {r: c for r, c in roles.items() if r not in ("sensor", "value", "quality")}
        return roles

    def _is_units_row(self, rows: list[Row]) -> bool:
        if len(rows) < 2 or self.source.kind in ("Parquet", "JSON Lines"):
            return False
        (_, cells), (_, following) = rows
        if any(_is_data(cell) for cell in cells) or not any(map(_is_data, following)):
            return False
        batch = self.roles.get("batch", len(cells))
        return "time" in self.roles or cells[batch : batch + 1] != following[batch : batch + 1]


def _key(name: str) -> str:
    name = name.strip().lower()
    if (named := _UNIT_IN_NAME.fullmatch(name)) and re.search("time|elapsed|zeit", named[1]):
        name = named[1]
    return re.sub(r"[\W_]+", "", plain_name(name))


def _is_data(cell: str) -> bool:
    return bool(_LOOKS_LIKE_DATA.fullmatch(cell.strip()[:100]))


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)
