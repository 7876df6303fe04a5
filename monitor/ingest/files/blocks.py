"""A table's rows as the blocks that the assembler takes."""

import numpy as np
from numpy.typing import NDArray

from monitor.assembly.block import Block
from monitor.assembly.rules import BatchRule
from monitor.assembly.snapshot import TagChange
from monitor.batch import Floats
from monitor.ingest.files.columns import Columns, tidy
from monitor.ingest.files.sending_order import Rows, groups_of


class BlockMaker:
    """Picks rows out of a table's columns. In a table with no times, a row's number is its time."""

    def __init__(self, columns: Columns, rule: BatchRule) -> None:
        self._columns, self._rule = columns, rule
        self._names = {role: labels.names for role, labels in columns.labels.items()}
        self.times = (
            np.arange(columns.size, dtype=float) if columns.times is None else columns.times
        )
        self._tags: dict[int, list[tuple[str, str]]] = {}
        for row, role, text in columns.marks:
            self._tags.setdefault(row, []).append((role, text))
        self._has_tag = np.zeros(columns.size, bool)
        self._has_tag[list(self._tags)] = True

    def name(self, role: str, row: int) -> str | None:
        """What a row's cell says, if the table has a column with this role."""
        labels = self._columns.labels.get(role)
        return self._names[role][labels.codes[row]] if labels else None

    def block(self, unit: str, batch: str | None, rows: Rows) -> Block:
        """`rows` are in time order."""
        times, sensors = self.times[rows], {}
        is_measured = np.zeros(rows.size, bool)
        for name, places, values in self._sensors(rows):
            sensors[name] = times[places], values
            is_measured[places] = True
        return Block(
            unit=unit,
            batch=batch,
            times=times,
            sensors=sensors,
            phases=self._times_by_label("phase", rows[is_measured]),
            recipes=self._times_by_label("recipe", rows),
            tags=self._tag_changes(rows),
            ordinal=self._columns.times is None,
        )

    def _sensors(self, rows: Rows) -> list[tuple[str, Rows | NDArray[np.bool_], Floats]]:
        """(Name, its places among the rows, its values) for each sensor that has any."""
        columns, table = self._columns, self._columns.table
        found: list[tuple[str, Rows | NDArray[np.bool_], Floats]] = []
        for column, all_values in columns.values.items():
            values = all_values[rows]
            if table.is_long:
                codes = columns.labels["sensor"].codes[rows]
                found += [
                    (self._names["sensor"][codes[places[0]]], places, values[places])
                    for places in groups_of(codes)
                    if (column, codes[places[0]]) not in columns.text
                ]
            elif (column, 0) not in columns.text:
                # With times, an empty cell only says that another sensor was read then.
                is_there = ~columns.blank[column][rows] | (columns.times is None)
                if is_there.any():
                    found.append((table.names[column], is_there, values[is_there]))
        return found

    def _times_by_label(self, role: str, rows: Rows) -> dict[str, Floats]:
        """A tag that was given this role counts instead of the column."""
        if role not in self._columns.labels or role in self._rule.roles.values():
            return {}
        codes = self._columns.labels[role].codes[rows]
        return {
            self._names[role][code]: np.unique(self.times[rows[codes == code]])
            for code in np.unique(codes[codes > 0])
        }

    def _tag_changes(self, rows: Rows) -> list[TagChange]:
        """Many tables repeat a tag on every row. Only a repeated event says anything new."""
        changes, last = [], dict[str, str]()
        for row in rows[self._has_tag[rows]].tolist():
            for role, text in self._tags[row]:
                if last.get(role) != text or self._rule.by == "events":
                    last[role] = text
                    changes.append(TagChange(float(self.times[row]), role, tidy(text)))
        return changes
