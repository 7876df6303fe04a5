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
    if next((line for line in first_lines if line.strip()), "").lstrip().startswith("{"):
        return [JsonLines(text)]
    return [DelimitedText(text, first_lines)]
