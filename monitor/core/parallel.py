"""Spreads long work over two cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# Only compiled loops run side by side. The rest takes turns, and would leave a third thread idle.
_THREADS = 2
# With fewer readings in a batch, the compiled loops are too short to be worth handing over.
_LEAST_READINGS = 5000


def side_by_side(work: Callable[[T], R], items: Iterable[T], readings: int) -> Iterator[R]:
    """As `map`, for batches of about so many readings. `work` must change nothing shared."""
    if readings < _LEAST_READINGS:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(_THREADS, "learning") as pool:
        yield from pool.map(work, items)
