"""Work that is done only so often."""

from monitor.clocks import LONG_AGO, SteadyTime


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
