"""Readings from between batches. They are kept for a while, since a late id may claim them."""

import math
from collections.abc import Iterable, Iterator

from monitor.assembly.buffer import ReadingBuffer
from monitor.assembly.readings import Columns, Readings
from monitor.assembly.rules import TRAILING
from monitor.assembly.snapshot import IdleSnapshot
from monitor.clocks import KafkaTime

_KEPT_SECONDS = 1.5 * TRAILING  # At least, by the stamps. Nothing is kept over twice as long.
# Where stamps stand still, as in a file, a buffer of this many readings goes by their own times.
_MANY_READINGS = 20_000


class _Generation(ReadingBuffer):
    """The idle readings that came in one spell."""

    __slots__ = ("first_time", "opened", "serial")

    def __init__(self, serial: int, opened: KafkaTime, first_time: float) -> None:
        super().__init__()
        self.serial, self.opened, self.first_time = serial, opened, first_time


class IdleReadings:
    """Owns two generations of them. When the newer is old enough, the older is let go."""

    def __init__(self, saved: Iterable[IdleSnapshot] = ()) -> None:
        self._generations: list[_Generation] = []
        for own in saved:
            first = min((float(t.min()) for _, t, _ in own.readings.each()), default=math.inf)
            self._generations.append(_Generation(own.serial, own.opened, first))
            self._generations[-1].load(own.readings, own.latest)

    def snapshot(self) -> tuple[IdleSnapshot, ...]:
        return tuple(
            IdleSnapshot(g.serial, g.opened, g.latest, g.view()) for g in self._generations
        )

    def __iter__(self) -> Iterator[ReadingBuffer]:
        return iter(self._generations)

    @property
    def newest(self) -> ReadingBuffer:
        return self._generations[-1]

    def needs_new_generation(self, time: float, stamp: KafkaTime) -> bool:
        if not self._generations:
            return True
        newest = self._generations[-1]
        is_long = newest.count > _MANY_READINGS and time > newest.first_time + _KEPT_SECONDS
        return is_long or stamp > newest.opened + _KEPT_SECONDS

    def start_generation(self, serial: int, time: float, stamp: KafkaTime) -> list[Readings]:
        """Returns the readings that are let go."""
        expired, self._generations = self._generations[:-1], self._generations[-1:]
        self._generations.append(_Generation(serial, stamp, time))
        return [generation.view() for generation in expired]

    def expire_all(self) -> list[Readings]:
        expired, self._generations = self._generations, []
        return [generation.view() for generation in expired]

    def take(self, first: float, stop: float) -> list[Columns]:
        return [taken for own in self._generations if (taken := own.take(first, stop))]
