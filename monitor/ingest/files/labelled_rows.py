"""The UCR archive's form: a label, and then a batch, on each row."""

from collections import Counter

import numpy as np
import pyarrow as pa

from monitor.batch import Batch
from monitor.errors import InputError
from monitor.ingest.files import hints
from monitor.ingest.files.body import Body
from monitor.ingest.files.cells.arrays import matches
from monitor.ingest.files.cells.numbers import Mark, to_numbers
from monitor.ingest.files.decimal_mark import proved_mark, usual_mark
from monitor.ingest.files.header import Header, head_of
from monitor.ingest.files.looks import is_data
from monitor.ingest.files.options import FileOptions
from monitor.ingest.files.sources.source import Chunk, Source
from monitor.reading import as_number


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
            if wanted in (None, label) or as_number(wanted) == as_number(label.replace(",", ".")):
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
    values = values.copy()  # It may be Arrow's own.
    values[np.isin(values, [as_number(text.replace(",", ".")) for text in options.missing])] = (
        np.nan
    )
    for place in np.flatnonzero(is_odd)[matches(cells.filter(is_odd), r"^[^#]*\p{Nd}")].tolist():
        if (text := cells[place].as_py().strip()) not in options.missing:
            column, row = divmod(place, chunk.lines.size)
            raise InputError(
                f"{source.name}, line {chunk.lines[row]}, column {column + 2}: {text!r:.60} is not "
                f"a number; mend it or give {hints.flag('missing', text[:100])}"
            )
    return values.reshape(-1, chunk.lines.size).T, int(is_odd.sum())
