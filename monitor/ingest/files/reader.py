"""Batches from files and folders, with an account of what was read and what was left out."""

import os
from collections.abc import Iterable
from pathlib import Path

from monitor.assembly.rules import Rules
from monitor.batch import Batch
from monitor.clocks import FIRST_DATE, KafkaTime
from monitor.errors import InputError
from monitor.ingest.files.arrangement import Piece, arranged
from monitor.ingest.files.folders import files_in, stem_of
from monitor.ingest.files.gathering import gather, named_list
from monitor.ingest.files.labelled_rows import batches_in_rows
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.sources.decoding import TextFile
from monitor.ingest.files.sources.source import Source
from monitor.ingest.files.tables import Progress, TableReader
from monitor.ingest.frames.batch_list import BatchList
from monitor.ingest.frames.cutting import Cutter
from monitor.ingest.frames.frame import stacked
from monitor.ingest.frames.joining import Joiner
from monitor.ingest.intake import Intake
from monitor.ingest.messages.choosing import decoder_for
from monitor.ingest.messages.collector import Collector, RowCollector
from monitor.ingest.messages.decoder import DecodingContext
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message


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
    intake = _Export(options, rules, mapping, needs_batches, context).read(given, progress)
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
        needs_batches: bool,
        context: DecodingContext | None,
    ) -> None:
        self._options, self._rules, self._mapping = options, rules, mapping
        self._needs_batches, self._context = needs_batches, context
        self._reader, self._intake = TableReader(options, rules.batches), Intake()
        self._pieces: list[Piece] = []  # That are still to be cut.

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
            self._pieces.append(Piece(collector.frame(name), name))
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
            self._pieces = [Piece(stacked([piece.frame for piece in self._pieces]), listed.name)]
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
        ways = [*self._reader.batch_advice, "give --layout file if the whole file is one batch"]
        if self._needs_batches:
            names = ", ".join(own.column for own in self._reader.accounts[0].columns[:12])
            raise InputError(f"{name} has no batch column among {names}; {', or '.join(ways)}")
        return f"it has no batch column, and is shown as one batch; to use it, {', or '.join(ways)}"
