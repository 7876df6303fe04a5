"""Which decimal mark a table has. The file has to prove it, unless it is the usual one there."""

from collections import Counter
from collections.abc import Iterable, Sequence

import pyarrow as pa

from monitor.errors import InputError
from monitor.ingest.files.cells.arrays import holds, matches
from monitor.ingest.files.cells.numbers import OTHER, SIGNS, Mark, votes_for_marks
from monitor.ingest.files.sources.source import Chunk


class Undecided(InputError):
    """A table could be read two ways. Another table of the same export may prove the `setting`."""

    def __init__(self, message: str, setting: str) -> None:
        super().__init__(message)
        self.setting = setting


def usual_mark(delimiter: str | None) -> Mark:
    """1.234 is at home in a file with commas or tabs, and 1,234 in one with semicolons."""
    return "comma" if delimiter == ";" else "point"


def has_other_mark(chunk: Chunk, columns: Sequence[int], mark: Mark) -> bool:
    return any(holds(chunk.columns[column], SIGNS[OTHER[mark]]) for column in columns)


def proved_mark(chunks: Iterable[Chunk], columns: Sequence[int]) -> Mark | None:
    """The first numbers that can be read only one way decide."""
    for chunk in chunks if columns else ():
        cells = pa.concat_arrays([chunk.columns[column] for column in columns])
        if votes := Counter(votes_for_marks(cells)[0]):
            return votes.most_common(1)[0][0]
    return None


def first_doubt(
    chunks: Iterable[Chunk], columns: Sequence[int], mark: Mark
) -> tuple[int, int, str] | None:
    """The line, column and text of a number that has the other mark, and could mean either."""
    for chunk in chunks:
        for column in columns:
            cells = chunk.columns[column]
            is_doubtful = votes_for_marks(cells)[1] & matches(cells, rf"\{SIGNS[OTHER[mark]]}")
            if is_doubtful.any():
                row = is_doubtful.argmax()
                return int(chunk.lines[row]), column, cells[row].as_py()
    return None
