"""What could name the batches of a table that has no column by a usual name for them."""

import re

import numpy as np

from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import Moments
from monitor.ingest.files.roles.roles import SAMPLE_ROWS, Roles
from monitor.ingest.files.table import Column
from monitor.ingest.frames.labels import run_starts

_HINT = re.compile(r"(?i)batch|charge|(?<![a-z])(lot|run|order)")
_SHORTEST_RUN = 2  # Rows, on average.
_MOST_SERIES = 10_000


def ways_to_name_batches(roles: Roles) -> list[str]:
    """Each ends with the flags that work on this table."""
    taken = [*roles.all("series"), *roles.all("left out"), *roles.all("sensor")]
    columns = [c for c in taken if c.name and hints.usual_role(c.name) != "sensor"]
    columns = sorted(filter(_comes_in_runs, columns), key=lambda c: not _HINT.search(c.name))
    ways = [f"name it with {hints.flag('batch-column', column.name)}" for column in columns[:1]]
    if not ways and len(roles.all("sensor")) > 1:
        ways.append("name it with --batch-column if there is one")
    names = [name for own in roles.labels("series") for name in own.names[:_MOST_SERIES]]
    if tag := next(filter(_HINT.search, names), None):
        ways.append(f"go by a tag with --batch-by tag {hints.flag('batch-tag', tag)}")
    return ways + ["cut it with --batch-list and a table of batches"] * bool(roles.time)


def _comes_in_runs(column: Column) -> bool:
    """Whether it has names or whole numbers, each for a stretch of rows."""
    if isinstance(column.cells, Moments):
        return False
    if column.is_text:
        codes = column.labels.codes[:SAMPLE_ROWS]
        return bool(codes.all() and _SHORTEST_RUN * run_starts(codes).size <= codes.size)
    own = column.numbers.values[:SAMPLE_ROWS]
    runs = run_starts(own).size
    is_whole = not (own % 1 != 0).any()
    return bool(is_whole and 1 < runs == np.unique(own).size <= own.size / _SHORTEST_RUN)
