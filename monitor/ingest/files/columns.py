"""A table's rows as arrays: names as codes, times and readings as numbers."""

from collections import Counter
from dataclasses import dataclass, field
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from monitor.assembly.names import unpadded
from monitor.assembly.rules import BatchRule
from monitor.batch import Floats, plain_name
from monitor.errors import InputError
from monitor.ingest.files.numbers import decimal_mark, matches, to_numbers
from monitor.ingest.files.table import Chunk, Table
from monitor.ingest.files.times import TimeColumn
from monitor.ingest.quality import is_good

Codes = NDArray[np.int32]
_LABELS = ("unit", "batch", "phase", "recipe", "sensor")


def tidy(cell: str) -> str:
    """A name as it was meant, whatever a spreadsheet did to it."""
    if cell.startswith('="') and cell.endswith('"'):  # How 007 is kept from becoming 7.
        cell = cell[2:-1]
    return normalize("NFC", " ".join(unpadded(cell).split()))


@dataclass
class Labels:
    """A column of names. Code 0 is the empty cell."""

    index: dict[str, int] = field(default_factory=lambda: {"": 0})
    parts: list[Codes] = field(default_factory=list)

    def add(self, cells: pa.StringArray) -> Codes:
        coded = cells.dictionary_encode()
        known = [self.code(text) for text in coded.dictionary.to_pylist()]
        self.parts.append(np.array(known, np.int32)[np.asarray(coded.indices)])
        return self.parts[-1]

    def code(self, text: str) -> int:
        return self.index.setdefault(tidy(text), len(self.index))

    @property
    def names(self) -> list[str]:
        return list(self.index)

    @property
    def codes(self) -> Codes:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]


class Columns:
    """`values` has a column a sensor or, for a long file, the one column of values."""

    def __init__(self, table: Table, rule: BatchRule) -> None:
        self.table, self._rule = table, rule
        roles = table.roles
        self.labels = {role: Labels() for role in _LABELS if role in roles}
        self.marks: list[tuple[int, str, str]] = []  # (Row, role, text) where a tag changes.
        tags = {c: rule.roles.get(plain_name(table.names[c])) for c in table.sensors}
        self._tags = {} if table.is_long else {c: role for c, role in tags.items() if role}
        numeric = [roles["value"]] if table.is_long else [c for c in tags if c not in self._tags]
        self._decimal = decimal_mark(table, numeric)
        self._words: dict[int, Counter[str]] = {column: Counter() for column in numeric}
        self._broken: Counter[tuple[int, int]] = Counter()  # By (column, sensor's code).
        self._first_broken: dict[tuple[int, int], tuple[int, str]] = {}
        self._skipped: Counter[str] = Counter()
        blank: dict[int, list[NDArray[np.bool_]]] = {column: [] for column in numeric}
        clock = TimeColumn(table, self._decimal) if "time" in roles else None

        lines, parts, self.size = [], dict[int, list[Floats]]({c: [] for c in numeric}), 0
        for chunk in table.chunks(self._skipped):
            used = self._rows_with_content(chunk, [*numeric, *self._tags])
            if clock:
                clock.add(chunk, used)
            chunk = Chunk(chunk.lines[used], [cells.filter(used) for cells in chunk.columns])
            if used.any():
                codes = {r: own.add(chunk.columns[roles[r]]) for r, own in self.labels.items()}
                for column in numeric:
                    parts[column].append(self._numbers(chunk, column, codes.get("sensor")))
                    blank[column].append(np.asarray(pc.equal(chunk.columns[column], "")))
                self._note_tags(chunk, codes.get("sensor"))
                lines.append(chunk.lines.astype(np.int32))
                self.size += chunk.lines.size
        if not self.size:
            raise InputError(f"{table.source.path} has a header but no readings; export them again")
        self.lines = np.concatenate(lines)
        self.values = {column: np.concatenate(parts.pop(column)) for column in numeric}
        self.blank = {column: np.concatenate(own) for column, own in blank.items()}
        self.times = clock.seconds(self.lines, self.series()) if clock else None
        self.text = self._check_numbers()

    def series(self) -> NDArray[np.int64]:
        """A number for each row's unit, batch and, in a long file, sensor."""
        key = np.zeros(self.size, np.int64)
        for role in ("unit", "batch", "sensor"):
            if role in self.labels:
                key *= len(self.labels[role].index)
                key += self.labels[role].codes
        return key

    def _rows_with_content(self, chunk: Chunk, columns: list[int]) -> NDArray[np.bool_]:
        roles, used = self.table.roles, np.zeros(chunk.lines.size, bool)
        for column in [*columns, *(roles[r] for r in ("time", "sensor", "batch") if r in roles)]:
            used |= np.asarray(pc.not_equal(chunk.columns[column], ""))
        if "sensor" in roles:
            markers = matches(chunk.columns[roles["sensor"]], r"^\$RT_\w+\$$")
            self._skipped["$RT_ markers, left out"] += int(markers.sum())
            used &= ~markers
        return used

    def _numbers(self, chunk: Chunk, column: int, sensors: Codes | None) -> Floats:
        cells, roles = chunk.columns[column], self.table.roles
        if sensors is not None and self._rule.roles:
            cells = pc.if_else(self._tag_rows(sensors), "", cells)
        values, broken = to_numbers(
            cells, self._decimal, self.table.options.missing, self._words[column]
        )
        owners = np.zeros(len(cells), np.int32) if sensors is None else sensors
        for owner, first, count in zip(
            *np.unique(owners[broken], return_index=True, return_counts=True), strict=True
        ):
            row = np.flatnonzero(broken)[first]
            self._broken[column, owner] += count
            self._first_broken.setdefault((column, owner), (chunk.lines[row], cells[row].as_py()))
        if "quality" in roles:
            bad = self._bad_quality(chunk)
            self._words[column]["bad quality"] += int(np.count_nonzero(bad & ~np.isnan(values)))
            values = np.where(bad, np.nan, values)
        return values

    def _bad_quality(self, chunk: Chunk) -> NDArray[np.bool_]:
        column = self.table.roles["quality"]
        coded = chunk.columns[column].dictionary_encode()
        # In a historian's quality or validity column 0 is bad; only a status code's 0 is good.
        zero_is_bad = "status" not in self.table.names[column].lower()
        texts = coded.dictionary.to_pylist()
        bad = [not is_good(text) or (zero_is_bad and text == "0") for text in texts]
        return np.asarray(pa.array(bad).take(coded.indices))

    def _tag_rows(self, sensors: Codes) -> NDArray[np.bool_]:
        names = self.labels["sensor"].names
        return np.isin(
            sensors, [i for i, n in enumerate(names) if plain_name(n) in self._rule.roles]
        )

    def _note_tags(self, chunk: Chunk, sensors: Codes | None) -> None:
        if sensors is not None and self._rule.roles:
            names, cells = self.labels["sensor"].names, chunk.columns[self.table.roles["value"]]
            good = ~self._bad_quality(chunk) if "quality" in self.table.roles else True
            for row in np.flatnonzero(self._tag_rows(sensors) & good).tolist():
                role = self._rule.roles[plain_name(names[sensors[row]])]
                self.marks.append((self.size + row, role, cells[row].as_py()))
        for column, role in self._tags.items():
            texts = enumerate(chunk.columns[column].to_pylist(), self.size)
            self.marks += [(row, role, text) for row, text in texts if text]

    def _check_numbers(self) -> set[tuple[int, int]]:
        """Refuse a broken number. Returns the (column, sensor's code) that hold text instead."""
        table, text, names = self.table, set(), []
        ignored = {plain_name(name) for name in table.options.ignore}
        for column, values in self.values.items():
            owners = self.labels["sensor"].codes if table.is_long else np.zeros(self.size, np.int32)
            read = np.bincount(owners, np.isfinite(values))
            for owner in np.flatnonzero(np.bincount(owners)).tolist():
                name = self.labels["sensor"].names[owner] if table.is_long else table.names[column]
                if plain_name(name) in ignored:
                    text.add((column, owner))
                elif read[owner] and not name:
                    raise table.error(
                        int(self.lines[(np.isfinite(values) & (owners == owner)).argmax()]),
                        table.roles.get("sensor", column),
                        "these readings have no sensor's name; give them one",
                    )
                elif read[owner] and self._broken[column, owner]:
                    line, cell = self._first_broken[column, owner]
                    raise table.error(
                        line,
                        column,
                        f"{cell!r:.60} is not a number with a decimal {self._decimal}; mend it, "
                        "count it as missing with --missing, or leave the sensor out with --ignore",
                    )
                elif not read[owner]:
                    text.add((column, owner))
                    names += [name] if name and plain_name(name) not in self._rule.roles else []
            if not table.is_long and (column, 0) in text:
                self._words[column].clear()
        notes = table.source.notes
        if names:
            notes.append(f"left out, as they hold no numbers: {', '.join(names[:20])}")
        if table.is_long and table.sensors:
            notes.append(f"columns left out: {', '.join(table.names[c] for c in table.sensors)}")
        if words := sum(self._words.values(), Counter[str]()):
            listed = ", ".join(f"{word[:30]!r} ({count})" for word, count in words.most_common(8))
            notes.append(f"{words.total()} readings count as missing: {listed}")
        notes += [f"{count} {what}" for what, count in self._skipped.items() if count]
        return text
