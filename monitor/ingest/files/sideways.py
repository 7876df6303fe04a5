"""A table that has its times along a row and a series in each row below, as plate readers write."""

from itertools import pairwise, takewhile

from monitor.ingest.files import hints
from monitor.ingest.files.looks import is_data
from monitor.ingest.files.sources.source import HeldRows, Row, Source

_FEWEST_TIMES = 3


def turned(source: Source, head: list[Row]) -> Source | None:
    """The table with rows and columns swapped, if it lies sideways."""
    for (line, cells), (_, below) in pairwise(head):
        if len(cells) > _FEWEST_TIMES and hints.suggests_time(cells[0]) and not is_data(cells[0]):
            times = _data_in(cells)
            if times >= _FEWEST_TIMES and len(set(cells[1:])) >= times and _is_series(below, times):
                return _from_line(source, line, times)
    return None


def _from_line(source: Source, first_line: int, times: int) -> Source | None:
    rest = (cells for line, cells in source.rows() if line >= first_line)
    rows = [cells[: times + 1] for cells in takewhile(lambda own: _is_series(own, times), rest)]
    if len({cells[0] for cells in rows}) < len(rows) or any(
        cells[0][:1].isdigit() for cells in rows
    ):
        return None
    padded = (cells + [""] * (times + 1 - len(cells)) for cells in rows)
    table = HeldRows(
        source.path, source.sheet, list(enumerate(map(list, zip(*padded, strict=True)), 1))
    )
    table.delimiter, table.name = source.delimiter, f"{source.name} (turned)"
    table.notes = [*source.notes, f"line {first_line} has the times, and each row below a sensor"]
    return table


def _is_series(cells: list[str], times: int) -> bool:
    return bool(cells[0].strip()) and not is_data(cells[0]) and 2 * _data_in(cells) >= times


def _data_in(cells: list[str]) -> int:
    return sum(map(is_data, cells[1:]))
