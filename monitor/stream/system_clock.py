"""The machine's own clocks."""

import time

from monitor.core.clocks import KafkaTime, SteadyTime


class SystemClock:
    """The `Clock` that a real daemon is given."""

    def now(self) -> SteadyTime:
        return SteadyTime(time.monotonic())

    def stamp(self) -> KafkaTime:
        return KafkaTime(time.time())
