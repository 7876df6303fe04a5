"""What a single cell or row looks like, before anything is known of its table."""

import re
from functools import lru_cache

from monitor.ingest.files import hints
from monitor.ingest.files.cells.moments import is_time
from monitor.ingest.files.cells.units import is_unit

_DIGITS_AS_ZERO = str.maketrans("123456789", "0" * 9)
_NUMBER = re.compile(r"""['="]*[-+\u2212]?[0.,'\s]*0([eE][-+]?0+)?"?(?P<unit>\s*[^0\s-].{0,7})?""")
_UNKNOWN_TIME = re.compile(r"0+[-/.:]0+[-/.:T ].*")


def cell_at(cells: list[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def width_of(cells: list[str]) -> int:
    """Without the empty cells at its end."""
    return max((place + 1 for place, cell in enumerate(cells) if cell.strip()), default=0)


def is_data(cell: str) -> bool:
    """Whether it is a number, with or without a unit, or a time."""
    return _is_shape_of_data(cell.strip()[:100].translate(_DIGITS_AS_ZERO))


def is_header(cells: list[str]) -> bool:
    words = filled(cells)
    return len(words) > 1 and not any(map(is_data, words)) and any(map(hints.suggests_time, words))


def are_units(cells: list[str]) -> bool:
    words = filled(cells)
    count = sum(word[0] in "([" or (len(word) > 1 and is_unit(word)) for word in words)
    return 2 * count > len(words)


@lru_cache(maxsize=4096)
def _is_shape_of_data(shape: str) -> bool:
    number = _NUMBER.fullmatch(shape)
    if number and (not number["unit"] or is_unit(number["unit"])):
        return True
    return "0" in shape and (is_time(shape) or bool(_UNKNOWN_TIME.fullmatch(shape)))
