"""The sheets of an Excel or OpenDocument workbook."""

from collections.abc import Sequence
from datetime import date, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from monitor.errors import InputError
from monitor.ingest.files.sources.source import HeldRows, Source
from monitor.ingest.files.sources.stored import StoredFile
from monitor.reading import as_text


def sheets_of(file: StoredFile, wanted: Sequence[str]) -> list[Source]:
    """Those that are wanted, or else all that are not empty. An only sheet is given no name."""
    try:
        with file.opened() as binary:
            book = CalamineWorkbook.from_filelike(binary)
        if absent := [name for name in wanted if name not in book.sheet_names]:
            raise InputError(
                f"{file.path} has no sheet {absent[0]!r}; it has {', '.join(book.sheet_names)}"
            )
        sheets = {}
        for name in wanted or book.sheet_names:
            values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            rows = enumerate(([_cell(value) for value in row] for row in values), 1)
            sheets[name] = [(number, cells) for number, cells in rows if "".join(cells).strip()]
    except CalamineError as error:
        raise InputError(f"cannot read {file.path} as Excel: {error}; save it again") from None
    filled = {name: rows for name, rows in sheets.items() if rows}
    if len(filled) < 2:
        return [HeldRows(file.path, None, next(iter(filled.values()), []))]
    return [HeldRows(file.path, name, rows) for name, rows in filled.items()]


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return as_text(value)
