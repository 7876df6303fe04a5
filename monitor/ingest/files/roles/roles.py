"""The role that each column has been given, and why."""

from functools import cached_property
from typing import Literal

import numpy as np

from monitor.assembly.rules import BatchRule
from monitor.batch import plain_name
from monitor.ingest.files.table import Column, Table
from monitor.ingest.frames.labels import Labels, Rows
from monitor.ingest.intake import ColumnRole

Role = Literal[
    "batch", "unit", "phase", "recipe", "tag", "time", "series", "value", "quality", "sensor",
    "left out",
]  # fmt: skip
SAMPLE_ROWS = 20_000


class Roles:
    """Owns what the detectors have found. Each takes the free columns that it recognises."""

    def __init__(self, table: Table, rule: BatchRule) -> None:
        self.table, self.rule = table, rule
        self._given: dict[int, tuple[Role, str]] = {}  # By place.
        self._kept = {plain_name(name) for name in table.options.keep}
        self.time: Column | None = None  # It may be made of several of the table's.
        self.other_times: list[Column] = []  # Those that agree with it.
        self.own_times: dict[Column, Column] = {}  # Of sensors that do not go by that one.
        self.own_qualities: dict[Column, Column] = {}
        self.new_names: dict[Column, str] = {}  # Of sensors, and of tags.

    def give(self, column: Column, role: Role, why: str) -> None:
        self._given[column.place] = role, why

    def leave_out(self, column: Column, why: str) -> None:
        """With a note, for a column that might have been taken for a sensor."""
        self.give(column, "left out", why)
        self.table.notes.append(f"{column.title} is left out, since {why} (--keep)")

    def free(self) -> list[Column]:
        return [column for column in self.table.columns if column.place not in self._given]

    def unclaimed(self) -> list[Column]:
        """The free ones that the user has not asked to keep as sensors."""
        return [column for column in self.free() if plain_name(column.name) not in self._kept]

    def free_numbers(self) -> list[Column]:
        return [column for column in self.free() if column.holds_numbers]

    def all(self, role: Role) -> list[Column]:
        places = (place for place, (own, _) in self._given.items() if own == role)
        return [self.table.columns[place] for place in sorted(places)]

    def one(self, role: Role) -> Column | None:
        return next(iter(self.all(role)), None)

    def labels(self, *roles: Role) -> list[Labels]:
        return [column.labels for role in roles for column in self.all(role)]

    def name_of(self, column: Column) -> str:
        return self.new_names.get(column, column.name)

    @cached_property
    def one_batch(self) -> Rows:
        """The rows of a batch that is well represented near the top, or else all."""
        is_in = np.ones(self.table.size, bool)
        for labels in self.labels("batch", "unit"):
            top = labels.codes[:SAMPLE_ROWS]
            is_in &= labels.codes == np.bincount(top[is_in[:SAMPLE_ROWS]]).argmax()
        return np.flatnonzero(is_in)

    def account(self) -> list[ColumnRole]:
        return [ColumnRole(c.title, *self._given[c.place]) for c in self.table.columns]
