"""Sorts what some files hold: tables of readings, a list of batches, messages, and notes."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.header import NoReadings
from monitor.ingest.files.list_table import is_batch_list
from monitor.ingest.files.sources.decoding import TextFile
from monitor.ingest.files.sources.json_lines import JsonLines
from monitor.ingest.files.sources.opening import sources_in
from monitor.ingest.files.sources.source import Source
from monitor.ingest.files.sources.stored import StoredFile
from monitor.ingest.files.tables import Found, TableReader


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
    lists = [own for own in gathered.tables if is_batch_list(own.header)]
    gathered.tables = _without_strays([own for own in gathered.tables if own not in lists], reader)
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
    return next((own for own in found if is_batch_list(own.header)), found[0])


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
    if reader.options.sheet or not any(own.header.has_times for own in tables):
        return tables
    are_nested = any(own.is_nested for own in tables)
    strays = [t for t in tables if (t.source.sheet or are_nested) and not t.header.has_times]
    for own in strays:
        reader.tell(own.source.name, ["left out, since it has no times"])
    return [own for own in tables if own not in strays]


def _found_list(lists: list[Found], tables: list[Found], reader: TableReader) -> Found | None:
    """A list among the tables cuts the others, if nothing else says where their batches are."""
    options = reader.options
    if lists and not tables:
        flag = hints.flag("batch-list", str(lists[0].source.path))
        raise InputError(
            f"{lists[0].source.name} is a list of batches; give their history with {flag}"
        )
    has_ids = any(hints.usual_role(name) == "batch" for own in tables for name in own.header.names)
    is_said = options.batch_column or options.layout in ("file", "folder")
    is_used = len(lists) == 1 and not (has_ids or is_said or reader.rule.by != "reading")
    for own in lists:
        note = "taken as the list of batches" if is_used else "a list of batches, left out"
        reader.tell(own.source.name, [f"{note} (--batch-list)"])
    return lists[0] if is_used else None
