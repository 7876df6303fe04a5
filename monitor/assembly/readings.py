"""A batch's readings as they stood at one moment, in the order that they came."""

from array import array
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from monitor.batch import Floats

# Time, value, time, value, and so on. It only ever grows at its end.
Series: TypeAlias = "array[float]"
READING_BYTES = 16
# The times seen in a phase are kept as a series too. No sensor's name can start with this.
PHASE = "\0"


class Piece(NamedTuple):
    """More of a series: how many of its readings go before, and then the bytes of the rest."""

    series: str
    before: int
    pairs: bytes


class Readings:
    """A fixed view of series that may go on growing. Taking one copies no readings."""

    __slots__ = ("_series", "counts")

    def __init__(self, series: Mapping[str, Series]) -> None:
        self._series = dict(series)
        self.counts: Mapping[str, int] = {name: len(own) // 2 for name, own in series.items()}

    @property
    def total(self) -> int:
        return sum(self.counts.values())

    @property
    def sensors(self) -> list[str]:
        return [name for name in self.counts if not name.startswith(PHASE)]

    @property
    def phases(self) -> dict[str, Floats]:
        """The times seen in each phase."""
        names = sorted(name for name in self.counts if name.startswith(PHASE))
        return {name.removeprefix(PHASE): np.unique(self.of(name)[0]) for name in names}

    def of(self, name: str) -> tuple[Floats, Floats]:
        """(Times, values). They are a copy, since an array cannot grow while it is viewed."""
        pairs = np.frombuffer(self._series[name][: 2 * self.counts[name]])
        return pairs[0::2], pairs[1::2]

    def since(self, earlier: Mapping[str, int]) -> Iterator[Piece]:
        """What has come since a view that had these counts."""
        for name, count in self.counts.items():
            before = earlier.get(name, 0)
            if count > before:
                yield Piece(name, before, self._series[name][2 * before : 2 * count].tobytes())

    def renamed(self, names: Mapping[str, str]) -> "Readings":
        view = Readings({})
        view._series = {names.get(name, name): own for name, own in self._series.items()}
        view.counts = {names.get(name, name): count for name, count in self.counts.items()}
        return view

    def followed_by(self, more: "Readings") -> "Readings":
        joined: dict[str, Series] = {}
        for piece in (*self.since({}), *more.since({})):
            joined.setdefault(piece.series, array("d")).frombytes(piece.pairs)
        return Readings(joined)


def series_of(times: Floats, values: ArrayLike) -> Series:
    pairs = np.empty((len(times), 2))
    pairs[:, 0], pairs[:, 1] = times, values
    return array("d", pairs.tobytes())
