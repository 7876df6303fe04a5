"""Batches from files and folders, with an account of what was read and what was left out."""

import os
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import pyarrow as pa

from monitor.assembly.rules import BatchRule, Rules
from monitor.core.batch import Batch
from monitor.core.clocks import FIRST_DATE, KafkaTime
from monitor.core.errors import InputError
from monitor.core.reading import as_number
from monitor.ingest.files import hints
from monitor.ingest.files.advice import (
    Fix,
    Fixable,
    Trial,
    either,
    is_sensible,
    wild_readings,
)
from monitor.ingest.files.arrangement import LocatedFrame, NamedFrame, arranged, files_in, stem_of
from monitor.ingest.files.batch_tables import batch_list_in, is_batch_list
from monitor.ingest.files.cells import Mark, matches, to_numbers
from monitor.ingest.files.file_options import FileOptions
from monitor.ingest.files.framing import frame_of, roles_of
from monitor.ingest.files.header import (
    Header,
    NoReadings,
    find_header,
    head_of,
    is_data,
    only_a_header,
    turned,
)
from monitor.ingest.files.roles import chosen_names, engineering_units, ways_to_name_batches
from monitor.ingest.files.sources import Chunk, JsonLines, Source, sources_in
from monitor.ingest.files.table import Body, Table, Undecided, proved_mark, usual_mark
from monitor.ingest.files.text import StoredFile, TextFile
from monitor.ingest.frames.batch_list import BatchList
from monitor.ingest.frames.cutting import Cutter, Joiner
from monitor.ingest.frames.frame import stacked
from monitor.ingest.intake import Intake, TableAccount
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector, RowCollector
from monitor.ingest.messages.decoder import DecodingContext
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message

# Reads every table of an export. What one of them proves settles a doubt in another.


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
        self.batch_advice: list[Fix] = []  # For the first table, if it names no batches.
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
    ) -> tuple[list[LocatedFrame], BatchList | None]:
        """One that is in doubt is read again after the others."""
        parts, listed = dict[Found, LocatedFrame](), None
        for is_last_try in (False, True):
            for found in [table for table in tables if table not in parts]:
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

    def _part(self, found: Found, options: FileOptions) -> LocatedFrame:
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
        return LocatedFrame(frame, source.path, source.sheet, found.is_nested)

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


# Sorts what some files hold: tables of readings, a list of batches, messages, and notes.


@dataclass
class Gathered:
    tables: list[Found] = field(default_factory=list)
    batch_list: Found | None = None
    messages: list[TextFile] = field(default_factory=list)
    labelled_rows: list[Source] = field(default_factory=list)


def gather(
    files: list[Path],
    is_nested: Callable[[Path], bool],
    has_line_protocol: bool,
    reader: TableReader,
) -> Gathered:
    gathered, options = Gathered(), reader.options
    for path in files:
        if has_line_protocol and ".lp" in map(str.lower, path.suffixes):
            gathered.messages.append(TextFile(StoredFile(path), options.encoding))
            continue
        sources = sources_in(path, options)
        if isinstance(sources[0], JsonLines) and sources[0].holds_messages():
            gathered.messages.append(sources[0].text)
        elif options.layout == "rows":
            gathered.labelled_rows += sources
        else:
            gathered.tables += _tables_in(sources, is_nested(path), reader)
    lists = [table for table in gathered.tables if is_batch_list(table.header)]
    gathered.tables = _without_strays(
        [table for table in gathered.tables if table not in lists], reader
    )
    gathered.batch_list = named_list(reader) or _found_list(lists, gathered.tables, reader)
    return gathered


def named_list(reader: TableReader) -> Found | None:
    """The one that --batch-list names."""
    if not (path := reader.options.batch_list):
        return None
    found = []
    for source in sources_in(path, reader.options.model_copy(update={"sheet": ()})):
        with suppress(NoReadings) if source.sheet else nullcontext():
            found.append(reader.find(source))
    if not found:
        raise InputError(f"{path} has no table; give it the columns batch, start and end")
    return next((table for table in found if is_batch_list(table.header)), found[0])


def _tables_in(sources: list[Source], is_nested: bool, reader: TableReader) -> list[Found]:
    """A sheet, or a file in a batch's folder, may be only a note."""
    found, refusals = [], []
    for source in sources:
        try:
            found.append(reader.find(source, is_nested))
        except NoReadings as error:
            refusals.append(error)
            reader.tell(source.name, ["left out, since it has no readings"])
    if refusals and not is_nested and (not found or reader.options.sheet):
        raise refusals[0]
    return found


def _without_strays(tables: list[Found], reader: TableReader) -> list[Found]:
    """Beside tables with times, a sheet or a nested file with none is a summary."""
    if reader.options.sheet or not any(table.header.has_times for table in tables):
        return tables
    are_nested = any(table.is_nested for table in tables)
    strays = [t for t in tables if (t.source.sheet or are_nested) and not t.header.has_times]
    for stray in strays:
        reader.tell(stray.source.name, ["left out, since it has no times"])
    return [table for table in tables if table not in strays]


def _found_list(lists: list[Found], tables: list[Found], reader: TableReader) -> Found | None:
    """A list among the tables cuts the others, if nothing else says where their batches are."""
    options = reader.options
    if lists and not tables:
        flag = hints.flag("batch-list", str(lists[0].source.path))
        raise InputError(
            f"{lists[0].source.name} is a list of batches; give their history with {flag}"
        )
    has_ids = any(
        hints.usual_role(name) == "batch" for table in tables for name in table.header.names
    )
    is_said = options.batch_column or options.layout in ("file", "folder")
    is_used = len(lists) == 1 and not (has_ids or is_said or reader.rule.by != "reading")
    for listing in lists:
        note = "taken as the list of batches" if is_used else "a list of batches, left out"
        reader.tell(listing.source.name, [f"{note} (--batch-list)"])
    return lists[0] if is_used else None


# The UCR archive's form: a label, and then a batch, on each row.


def batches_in_rows(
    source: Source, options: FileOptions, prefix: str, notes: list[str]
) -> list[Batch]:
    """A batch is named by its place among the rows, counted from 1."""
    head, wanted = head_of(source), options.label
    first_line = next((line for line, cells in head if is_data(cells[0])), head[0][0])
    width = max(len(cells) for _, cells in head)
    body = Body(source, Header(first_line, [], [""] * width, 0, [], []))
    mark = (
        options.decimal
        or proved_mark(body.chunks(), range(1, width))
        or usual_mark(source.delimiter)
    )
    batches, count, words = [], 0, 0
    labels, skipped = Counter[str](), Counter[str]()
    for chunk in body.chunks(skipped):
        rows, odd = _numbers_in(source, chunk, mark, options)
        words += odd
        for label, row in zip(map(str.strip, chunk.columns[0].to_pylist()), rows, strict=True):
            count += 1
            labels[label] += 1
            if wanted in (None, label) or as_number(wanted) == as_number(label):
                row = row[: np.flatnonzero(np.isfinite(row)).max(initial=-1) + 1]  # Less padding.
                batches.append(Batch.from_arrays(f"{prefix}{count}", {"value": row}))
    if not batches:
        raise InputError(
            f"{source.name} has no row labelled {wanted}, only {', '.join(list(labels)[:10])}; "
            f"give one of those, as in {hints.flag('label', next(iter(labels), ''))}"
        )
    notes += source.notes
    notes += [f"{count - len(batches)} rows have another label"] * (count > len(batches))
    notes += [f"{words} cells are not numbers and count as missing"] * bool(words)
    notes += [f"{number} {what}" for what, number in skipped.items() if number]
    return batches


def _numbers_in(
    source: Source, chunk: Chunk, mark: Mark, options: FileOptions
) -> tuple[np.typing.NDArray[np.float64], int]:
    """By row, and how many cells were words."""
    cells = pa.concat_arrays(chunk.columns[1:] or [pa.array([], pa.string())])
    values, is_odd = to_numbers(cells, mark)
    values = values.copy()  # Arrow's buffer is read-only.
    values[np.isin(values, [as_number(text) for text in options.missing])] = np.nan
    for place in np.flatnonzero(is_odd)[matches(cells.filter(is_odd), r"^[^#]*\p{Nd}")].tolist():
        if (text := cells[place].as_py().strip()) not in options.missing:
            column, row = divmod(place, chunk.lines.size)
            raise InputError(
                f"{source.name}, line {chunk.lines[row]}, column {column + 2}: {text!r:.60} is not "
                f"a number; mend it or give {hints.flag('missing', text[:100])}"
            )
    return values.reshape(-1, chunk.lines.size).T, int(is_odd.sum())


# The whole export.


def _no_progress(done: int, total: int) -> None:
    pass


def read_files(
    paths: Iterable[str | os.PathLike[str]],
    options: FileOptions,
    rules: Rules,
    mapping: Mapping | None = None,
    progress: Progress = _no_progress,
    *,
    needs_batches: bool = True,
    context: DecodingContext | None = None,
) -> Intake:
    """Unless it `needs_batches`, a lone table that names none is taken as one."""
    if options.label is not None and options.layout != "rows":
        raise InputError("a label picks among labelled rows; give --layout rows too")
    given = [Path(path) for path in paths]

    def works(fix: Fix) -> bool:
        is_repeatable = all(path.is_file() or path.is_dir() for path in given)  # A pipe is not.
        if not (fix.options or fix.rule) or not is_repeatable:
            return True
        rule = rules.batches.model_validate(rules.batches.model_dump() | dict(fix.rule))
        settings = options.model_copy(update=fix.options), replace(rules, batches=rule)
        try:
            return is_sensible(_Export(*settings, mapping, context).read(given, _no_progress))
        except InputError:  # Another fault, which it will name. Dropping data is no way past it.
            return not fix.options.keys() & {"ignore", "layout"}

    try:
        intake = _Export(options, rules, mapping, context, needs_batches, works).read(
            given, progress
        )
    except Fixable as fault:
        raise Fixable(fault.problem, *filter(works, fault.fixes)) from None
    intake.notes += wild_readings(intake)
    if not any(batch.sensors for batch in intake.batches):
        details = "".join(f"; {note}" for note in intake.notes[:3])
        raise InputError(f"found no readings in {', '.join(map(str, given[:3]))}{details}")
    return intake


def read_batch_list(options: FileOptions, notes: list[str]) -> BatchList | None:
    """The one that the options name, for a history that is in no file."""
    reader = TableReader(options, Rules().batches)
    listed = reader.read([], named_list(reader), _no_progress)[1]
    notes += reader.notes()
    return listed


class _Export:
    """Owns what has been read of some files."""

    def __init__(
        self,
        options: FileOptions,
        rules: Rules,
        mapping: Mapping | None,
        context: DecodingContext | None,
        needs_batches: bool = False,
        works: Trial = lambda fix: True,
    ) -> None:
        self._options, self._rules, self._mapping = options, rules, mapping
        self._context, self._needs_batches, self._works = context, needs_batches, works
        self._reader, self._intake = TableReader(options, rules.batches), Intake()
        self._pieces: list[NamedFrame] = []  # That are still to be cut.

    def read(self, given: list[Path], progress: Progress) -> Intake:
        intake, options, reader = self._intake, self._options, self._reader
        files = [file for path in given for file in files_in(path, intake.notes)]
        if options.batch_list and len(files) > 1:
            files = [file for file in files if file.resolve() != options.batch_list.resolve()]
        is_influx, tops = bool(self._mapping and self._mapping.format == "influx"), set(given)
        found = gather(files, lambda path: not {path, path.parent} & tops, is_influx, reader)
        is_several = len(files) > 1 or len(found.tables) > 1 or any(map(Path.is_dir, given))
        for text in found.messages:
            self._read_messages(text, is_listed=found.batch_list is not None)
        for source in found.labelled_rows:
            self._read_rows(source, is_several)
        parts, listed = reader.read(found.tables, found.batch_list, progress)
        self._pieces += arranged(parts, options, reader.tell)
        del parts
        from_tables = self._cut(listed, is_several)
        intake.notes[:0], intake.tables = reader.notes(), reader.accounts
        # One file of messages is in the daemon's order already, even if its clock went back.
        is_in_order = len(files) == 1 and not from_tables
        intake.batches += [batch.with_units(reader.units) for batch in from_tables]
        if not is_in_order and all((batch.start or 0) > FIRST_DATE for batch in intake.batches):
            intake.batches.sort(key=lambda batch: batch.start or 0)
        return intake

    def _read_messages(self, text: TextFile, is_listed: bool) -> None:
        decoder = decoder_for(self._mapping, self._rules.limits, self._context)
        name = str(text.path)
        collector = RowCollector(self._rules) if is_listed else Collector(self._rules)
        for number, line in enumerate(text.lines(), 1):
            if line.strip():
                message = Message("", 0, number, KafkaTime(0.0), None, line.encode())
                collector.add(decoder, message, f"line {number}")
        if isinstance(collector, RowCollector):
            self._pieces.append(NamedFrame(collector.frame(name), name))
            self._reader.tell(name, [*text.notes, *collector.decoding_notes()])
        else:
            intake = collector.finish()
            self._intake.batches += intake.batches
            self._reader.tell(name, [*text.notes, *intake.notes])

    def _read_rows(self, source: Source, is_several: bool) -> None:
        prefix = f"{source.sheet or stem_of(source.path)}:" if is_several or source.sheet else ""
        notes: list[str] = []
        self._intake.batches += batches_in_rows(source, self._options, prefix, notes)
        self._reader.tell(source.name, notes)

    def _cut(self, listed: BatchList | None, is_several: bool) -> list[Batch]:
        cutter, joiner = Cutter(self._rules, self._options.repeated_times, listed), Joiner()
        if listed and self._pieces:
            self._pieces = [
                NamedFrame(stacked([piece.frame for piece in self._pieces]), listed.name)
            ]
        may_be_whole = is_several or self._options.layout in ("file", "folder")
        while self._pieces:  # Each is let go once it is cut.
            frame, name = self._pieces.pop(0)
            is_whole = not (
                listed or self._rules.batches.by != "reading" or "batch" in frame.labels
            )
            notes = [self._lack_of_batches(frame.name)] if is_whole and not may_be_whole else []
            joiner.add_file(cutter.batches_of(frame, name, notes), notes, is_whole)
            self._reader.tell(frame.name, notes)
            del frame
        return joiner.finish(self._intake.notes)

    def _lack_of_batches(self, name: str) -> str:
        """A note, or else it raises `InputError`."""
        as_one = Fix("give --layout file if the whole file is one batch")
        ways = either([*filter(self._works, self._reader.batch_advice), as_one])
        if self._needs_batches:
            names = ", ".join(account.column for account in self._reader.accounts[0].columns[:12])
            raise InputError(f"{name} has no batch column among {names}; {ways}")
        return f"it has no batch column, and is shown as one batch; to use it, {ways}"
