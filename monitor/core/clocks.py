"""The three clocks. docs/architecture.md says which of them decides what.

All count seconds. They have a type each, so that mypy objects when one is taken for another.
"""

import math
from typing import NamedTuple, NewType, Protocol

# When a reading was measured, by the plant's clock. Variables are called `time`.
ReadingTime = NewType("ReadingTime", float)
# When a message was sent, by its producer's clock or the broker's. Variables are called `stamp`.
KafkaTime = NewType("KafkaTime", float)
# This process's own clock, which never steps and is never saved. Variables are called `now`.
SteadyTime = NewType("SteadyTime", float)

NO_STAMP = KafkaTime(math.inf)
NEVER = SteadyTime(math.inf)
LONG_AGO = SteadyTime(-math.inf)

# Seconds in this range are dates, from 1973 to 5138. Others count from some other zero.
FIRST_DATE, LAST_DATE = 1e8, 1e11
ZONE_STEP = 900.0  # Time zones and summer time move a clock by multiples of this many seconds.


class Instant(NamedTuple):
    """When a message came, or when a timer falls due, on Kafka's clock and the steady one."""

    stamp: KafkaTime
    steady: SteadyTime

    def later(self, seconds: float) -> "Instant":
        return Instant(KafkaTime(self.stamp + seconds), SteadyTime(self.steady + seconds))


class Clock(Protocol):
    """The daemon's only source of time."""

    def now(self) -> SteadyTime: ...

    def stamp(self) -> KafkaTime:
        """The timestamp that a message would get if this process sent it now."""


# Work that is done only so often.


class Interval:
    """Says yes at most once in so many seconds."""

    def __init__(self, seconds: float, last: SteadyTime = LONG_AGO) -> None:
        self._seconds = seconds
        self._last = last

    def is_due(self, now: SteadyTime) -> bool:
        if now < self._last + self._seconds:
            return False
        self._last = now
        return True
