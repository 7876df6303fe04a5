"""Tells a file's kind by its content."""

from itertools import islice
from pathlib import Path

from monitor.errors import InputError
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.sources.decoding import TextFile
from monitor.ingest.files.sources.delimited import DelimitedText
from monitor.ingest.files.sources.json_lines import JsonLines
from monitor.ingest.files.sources.source import Source
from monitor.ingest.files.sources.stored import StoredFile

_FIRST_LINES = 400
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


def sources_in(path: Path, options: FileOptions) -> list[Source]:
    """One, except in a workbook."""
    file = StoredFile(path)
    if file.head.startswith(b"PAR1"):
        from monitor.ingest.files.sources.parquet import ParquetTable

        return [ParquetTable(file)]
    if file.head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from monitor.ingest.files.sources.workbook import sheets_of

        return sheets_of(file, options.sheet)
    text = TextFile(file, options.encoding)
    first_lines = list(islice(text.lines(), _FIRST_LINES))
    if any("\0" in line for line in first_lines):
        raise InputError(f"{path} is not text, Excel or Parquet; export it as CSV")
    if _is_json(path, first_lines):
        return [JsonLines(text)]
    return [DelimitedText(text, first_lines)]


def _is_json(path: Path, first_lines: list[str]) -> bool:
    """Also an array, or objects below a comment, which would else get advice meant for tables."""
    lines = [line.strip() for line in first_lines if line.strip()]
    if _JSON_SUFFIXES.intersection(map(str.lower, path.suffixes)):
        return any(line.lstrip("[ ").startswith("{") for line in lines)
    return bool(lines) and lines[0].startswith("{")
