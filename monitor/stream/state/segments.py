"""A batch's readings as numbered segments, so that a checkpoint writes only what is new."""

import sys
from array import array
from collections.abc import Mapping, Sequence

from monitor.assembly.readings import READING_BYTES, Cut, Piece, Readings, Series

# A week of one-second checkpoints would be 600,000 tiny segments. Each run of this many is
# written once more as one, which at most doubles what is written.
_MERGE_EVERY = 64
_LARGE_BYTES = 200_000  # Segments that average more than this are not worth merging.
assert sys.byteorder == "little"  # Readings are stored as they lie in memory.


class SegmentWriter:
    """Owns the account of how much of one batch is in the topic."""

    def __init__(self, saved: Mapping[str, int] | None = None, segments: int = 0) -> None:
        self._saved = saved or {}  # Readings by series, as `Readings.counts` has them.
        self._next = segments
        # The segments before this number stay as they are, and hold these readings.
        self._settled, self._settled_counts = segments, self._saved
        self.numbers_used = segments

    def next_segment(self, readings: Readings) -> tuple[int, list[Piece]] | None:
        """(Its number, its pieces), or None if nothing is new."""
        if readings.counts == self._saved:
            return None
        is_merge = self._next - self._settled >= _MERGE_EVERY
        number = self._settled if is_merge else self._next
        pieces = list(readings.since(self._settled_counts if is_merge else self._saved))
        self._saved, self._next = readings.counts, number + 1
        self.numbers_used = max(self.numbers_used, self._next)
        unsettled_bytes = READING_BYTES * (readings.total - sum(self._settled_counts.values()))
        if is_merge or unsettled_bytes >= _LARGE_BYTES * (self._next - self._settled):
            self._settled, self._settled_counts = self._next, self._saved
        return number, pieces


class SegmentReader:
    """Puts one batch's segments together again. They may overlap, and then they agree."""

    def __init__(self) -> None:
        self._series: dict[str, Series] = {}
        self._segments = 0
        self.has_hole = False

    def add(self, number: int, pieces: list[Piece]) -> bool:
        """Take the next segment by number. Returns whether any of it was new."""
        self._segments, is_new = number + 1, False
        for name, before, pairs in pieces:
            have = len(self._series.get(name, ())) // 2
            if before > have:
                self.has_hole = True
            elif fresh := pairs[READING_BYTES * (have - before) :]:
                self._series.setdefault(name, array("d")).frombytes(fresh)
                is_new = True
        return is_new

    def readings(self, cuts: Sequence[Cut] = ()) -> Readings:
        return Readings(self._series, cuts)

    def writer(self) -> SegmentWriter:
        """One that goes on from here."""
        return SegmentWriter(self.readings().counts, self._segments)
