"""Batches from files and folders, with an account of what was read and what was left out."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from monitor.assembly.names import FIRST_DATE
from monitor.assembly.rules import Rules
from monitor.assembly.snapshot import BatchSnapshot
from monitor.batch import Batch
from monitor.clocks import KafkaTime
from monitor.errors import InputError
from monitor.ingest.files.columns import Columns
from monitor.ingest.files.joining import Joiner
from monitor.ingest.files.numbers import decimal_mark, to_numbers
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.source import Source
from monitor.ingest.files.table import Table
from monitor.ingest.files.table_batches import batches_of
from monitor.ingest.intake import Intake
from monitor.ingest.messages.collector import Collector
from monitor.ingest.messages.mapped import decoder_for
from monitor.ingest.messages.mapping import Mapping
from monitor.ingest.messages.message import Message
from monitor.reading import as_number

_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|dat|xls[xmb]?|ods|parquet|jsonl?|ndjson|lp))?(\.gz)?$", re.I
)


def read_files(
    paths: Iterable[str | os.PathLike[str]],
    options: FileOptions,
    rules: Rules,
    mapping: Mapping | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Intake:
    if options.label is not None and options.layout != "rows":
        raise InputError("--label picks among labelled rows: give --layout rows too")
    given, intake = [Path(path) for path in paths], Intake()
    files = [file for path in given for file in _files_in(path, intake.notes)]
    several = len(files) > 1 or any(path.is_dir() for path in given)
    joiner = Joiner()
    told: dict[str, list[Path]] = {}
    for done, path in enumerate(files):
        progress(done, len(files))
        source, stem = Source(path, options), _SUFFIXES.sub("", path.name)
        if _holds_messages(source, mapping):
            intake.batches += _from_messages(source, rules, mapping)
        elif options.layout == "rows":
            intake.batches += _from_rows(Table(source, options), f"{stem}:" if several else "")
        else:
            whole = stem if several or options.layout == "file" else None
            joiner.add_file(_from_table(source, options, rules, whole), source.notes)
        for note in source.notes:
            told.setdefault(note, []).append(path)
    for note, where in told.items():
        others = f" and {len(where) - 1} more" if len(where) > 1 else ""
        intake.notes.append(f"{where[0]}{others}: {note}")
    from_tables = joiner.finish(intake.notes)
    # One file of messages is in the daemon's order already, even if its clock went back.
    is_in_order = len(files) == 1 and not from_tables
    intake.batches += from_tables
    if not any(batch.sensors for batch in intake.batches):
        details = "".join(f"; {note}" for note in intake.notes[:3])
        raise InputError(f"found no readings in {', '.join(map(str, given[:3]))}{details}")
    if not is_in_order and all((batch.start or 0) > FIRST_DATE for batch in intake.batches):
        intake.batches.sort(key=lambda batch: batch.start or 0)
    return intake


def _files_in(path: Path, notes: list[str]) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [f for f in path.iterdir() if f.is_file() and not f.name.startswith((".", "~$"))]
    known = [file for file in files if _SUFFIXES.sub("", file.name) != file.name]
    if others := sorted(file.name for file in set(files) - set(known)):
        notes.append(f"{path}: not data by their names, and left out: {', '.join(others[:5])}")
    if not known:
        raise InputError(f"the folder {path} has no CSV, Excel, Parquet or JSON Lines files")
    return sorted(known, key=lambda f: re.sub(r"\d+", lambda n: n[0].zfill(20), f.name))


def _from_table(
    source: Source, options: FileOptions, rules: Rules, file_batch: str | None
) -> list[BatchSnapshot]:
    columns = Columns(Table(source, options, rules.batches.roles), rules.batches)
    return batches_of(columns, rules, file_batch)


def _holds_messages(source: Source, mapping: Mapping | None) -> bool:
    if source.kind != "JSON Lines":
        return bool(mapping and mapping.format == "influx" and ".lp" in source.path.suffixes)
    for (_, content), _ in zip(source.objects(), range(10_000), strict=False):
        if any(isinstance(value, dict | list) for value in content.values()):
            return True
        if content.get("event") in ("start", "end") and "unit" in content:
            return True
    return False


def _from_messages(source: Source, rules: Rules, mapping: Mapping | None) -> list[Batch]:
    decoder, collector = decoder_for(mapping, rules.limits), Collector(rules)
    for number, line in enumerate(source.lines(), 1):
        if line.strip():
            message = Message("", 0, number, KafkaTime(0.0), None, line.encode())
            collector.add(decoder, message, f"line {number}")
    intake = collector.finish()
    source.notes += intake.notes
    return intake.batches


def _from_rows(table: Table, prefix: str) -> list[Batch]:
    """The UCR form. A batch is named by its place among the rows, counted from 1."""
    wanted, width = table.options.label, len(table.names)
    decimal = decimal_mark(table, range(1, width))
    batches, count = [], 0
    labels, words, skipped = Counter[str](), Counter[str](), Counter[str]()
    for chunk in table.chunks(skipped):
        parsed = [to_numbers(c, decimal, table.options.missing, words) for c in chunk.columns[1:]]
        for column, (_, broken) in enumerate(parsed, 1):
            if broken.any():
                cell = chunk.columns[column][broken.argmax()].as_py()
                problem = f"{cell!r:.60} is not a number; mend it or give --missing"
                raise table.error(int(chunk.lines[broken.argmax()]), column, problem)
        rows = np.array([values for values, _ in parsed]).reshape(width - 1, chunk.lines.size).T
        for label, row in zip(chunk.columns[0].to_pylist(), rows, strict=True):
            count += 1
            labels[label] += 1
            if wanted in (None, label) or as_number(wanted) == as_number(label.replace(",", ".")):
                row = row[: np.flatnonzero(np.isfinite(row)).max(initial=-1) + 1]  # Less padding.
                batches.append(Batch.from_arrays(f"{prefix}{count}", {"value": row}))
    if not batches:
        raise InputError(
            f"{table.source.path} has no row labelled {wanted}; "
            f"give --label one of {', '.join(list(labels)[:10])}"
        )
    if count > len(batches):
        table.source.notes.append(f"{count - len(batches)} rows have another label")
    if words:
        table.source.notes.append(f"{words.total()} cells are not numbers and count as missing")
    table.source.notes += [f"{count} {what}" for what, count in skipped.items() if count]
    return batches
