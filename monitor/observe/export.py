"""Verdicts as CSV for a spreadsheet, in which no cell can act as a formula."""

import csv
import io
import re
from collections.abc import Iterable
from datetime import UTC, datetime

from monitor.observe.axes import is_moment
from monitor.observe.board import Row

_COLUMNS = (
    "unit batch status start end p_value summary early_warnings mark note id reference recipe "
    "severity marked_by marked_at acknowledged_by acknowledged_at"
)
# A spreadsheet that splits on another mark than the comma starts a cell there too, quotes or not.
_FORMULA_START = re.compile(r"(?:^|(?<=[;,\t\r\n]))(?=[\s\"\x00]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def verdicts_csv(rows: Iterable[Row]) -> str:
    """It starts with a byte order mark, without which Excel takes it for a local code page."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(_COLUMNS.split())
    for row in rows:
        if verdict := row.verdict:
            cells = [row.unit, row.batch, verdict.state, _time(verdict.start), _time(verdict.end)]
            cells += ["" if verdict.p_value is None else f"{verdict.p_value:.6g}", verdict.summary]
            cells += [" | ".join(warning.summary for warning in row.warnings)]
            cells += [row.mark.mark, row.mark.note or ""] if row.mark else ["", ""]
            cells += [row.id, verdict.reference or "", verdict.recipe or "", verdict.severity or ""]
            for answer in (row.mark, row.acknowledgement):
                cells += [answer.by or "", _time(answer.time)] if answer else ["", ""]
            writer.writerow(map(_as_text, cells))
    return "\ufeff" + text.getvalue()


def _as_text(cell: str) -> str:
    cell = _FORMULA_START.sub("'", cell)
    return f"'{cell}" if cell.startswith(("\t", "\r", "\n")) else cell


def _time(seconds: float | None) -> str:
    if seconds is None or not is_moment(seconds):
        return "" if seconds is None else f"{seconds:.12g}"
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
