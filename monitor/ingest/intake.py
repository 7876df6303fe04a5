"""Batches that were read, with an account of what was assumed and what was left out."""

from dataclasses import dataclass, field
from typing import NamedTuple

from monitor.core.batch import Batch


class ColumnRole(NamedTuple):
    column: str
    role: str
    why: str


class TableAccount(NamedTuple):
    name: str
    columns: list[ColumnRole]


@dataclass
class Intake:
    batches: list[Batch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tables: list[TableAccount] = field(default_factory=list)
    unplaced: set[str] = field(default_factory=set)  # The tags of messages that name no batch.
    is_scattered: bool = False  # Whether a unit's messages lie on several partitions.
