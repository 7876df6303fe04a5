"""Reads every table of an export. What one of them proves settles a doubt in another."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from monitor.assembly.rules import BatchRule
from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.arrangement import Part
from monitor.ingest.files.decimal_mark import Undecided
from monitor.ingest.files.folders import stem_of
from monitor.ingest.files.framing import frame_of
from monitor.ingest.files.header import Header, find_header, head_of, only_a_header
from monitor.ingest.files.list_table import batch_list_in
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.roles.batch_advice import ways_to_name_batches
from monitor.ingest.files.roles.detection import roles_of
from monitor.ingest.files.roles.eng_units import engineering_units
from monitor.ingest.files.roles.named import chosen_names
from monitor.ingest.files.sideways import turned
from monitor.ingest.files.sources.source import Source
from monitor.ingest.files.table import Table
from monitor.ingest.frames.batch_list import BatchList
from monitor.ingest.intake import TableAccount

T = TypeVar("T")
Progress = Callable[[int, int], None]


@dataclass(frozen=True, eq=False)
class Found:
    """A table whose body has not been read yet."""

    source: Source
    header: Header
    is_nested: bool  # Whether it lies in a folder within one that was given.


class TableReader:
    """Owns what the tables have proved so far, and the account of each."""

    def __init__(self, options: FileOptions, rule: BatchRule) -> None:
        self.options, self.rule = options, rule
        self.accounts: list[TableAccount] = []
        self.units: dict[str, str] = {}  # Engineering units, by sensor.
        self.batch_advice: list[str] = []  # For the first table, if it names no batches.
        self._told: dict[str, list[str]] = {}  # The tables that each note is of.
        self._proved: dict[str, set[str]] = {}

    def find(self, source: Source, is_nested: bool = False) -> Found:
        head = head_of(source)
        if not source.is_typed and (other := turned(source, head)):
            source, head = other, head_of(other)
        header = find_header(source, head, [*chosen_names(self.options).values(), *self.rule.roles])
        if not header.sample:
            raise only_a_header(source)
        return Found(source, header, is_nested)

    def read(
        self, tables: list[Found], listing: Found | None, progress: Progress
    ) -> tuple[list[Part], BatchList | None]:
        """One that is in doubt is read again after the others."""
        parts, listed = dict[Found, Part](), None
        for is_last_try in (False, True):
            for found in [own for own in tables if own not in parts]:
                progress(len(parts), len(tables))
                with nullcontext() if is_last_try else suppress(Undecided):
                    parts[found] = self._settling(partial(self._part, found))
            if listing and not listed:
                with nullcontext() if is_last_try else suppress(Undecided):
                    listed = self._settling(partial(self._batch_list, listing))
        return [parts[found] for found in tables], listed

    def tell(self, name: str, notes: list[str]) -> None:
        for note in dict.fromkeys(notes):
            self._told.setdefault(note, []).append(name)

    def notes(self) -> list[str]:
        return [
            f"{first}{f' and {len(others)} more' * bool(others)}: {note}"
            for note, (first, *others) in self._told.items()
        ]

    def _part(self, found: Found, options: FileOptions) -> Part:
        source, header = found.source, found.header
        own_name, chosen = source.sheet or stem_of(source.path), chosen_names(options)
        labels = [name for word, name in chosen.items() if word not in ("time", "value")]
        if any(hints.key_of(own_name) == hints.key_of(tag) for tag in self.rule.roles):
            labels += filter(hints.suggests_value, header.names)
        table = Table(source, header, options, [*labels, *self.rule.roles])
        if options.time_pattern and not table.follows_pattern:
            raise InputError(
                f"{source.name}: no column fits the pattern {options.time_pattern!r}; "
                f"its first row has {', '.join(header.sample[0][1][:8])}"
            )
        roles = roles_of(table, self.rule, own_name)
        frame = frame_of(roles)
        self._take_account(table)
        self.units |= engineering_units(roles)
        if not self.accounts and not roles.one("batch"):
            self.batch_advice = ways_to_name_batches(roles)
        self.accounts.append(TableAccount(source.name, roles.account()))
        return Part(frame, source.path, source.sheet, found.is_nested)

    def _batch_list(self, found: Found, options: FileOptions) -> BatchList:
        table = Table(found.source, found.header, options)
        listed = batch_list_in(table)
        self._take_account(table)
        return listed

    def _take_account(self, table: Table) -> None:
        self.tell(table.source.name, table.notes)
        for setting, value in table.proved.items():
            self._proved.setdefault(setting, set()).add(value)

    def _settling(self, read: Callable[[FileOptions], T]) -> T:
        options = self.options
        while True:
            try:
                return read(options)
            except Undecided as doubt:
                proved = self._proved.get(doubt.setting, set())
                if len(proved) != 1 or getattr(options, doubt.setting) not in (None, "auto"):
                    raise
                options = options.model_copy(update={doubt.setting: next(iter(proved))})
