"""Keeps the open batches within the process's limits."""

import logging
from collections.abc import Sequence

from monitor.assembly.assembler import MOST_BYTES_A_READING
from monitor.assembly.quota import Quota
from monitor.clocks import SteadyTime
from monitor.limits import Limits
from monitor.status import DaemonStatus
from monitor.stream.interval import Interval
from monitor.stream.loop.task import PartitionTask

log = logging.getLogger(__name__)
_CROWDED_SHARE = 0.8  # Of the limit on open batches. The rest is room for one more poll.
_GAUGE_INTERVAL = 0.5


class MemoryLimit:
    """Owns the last count of the open batches' size, and shows it in the status."""

    def __init__(self, limits: Limits, quota: Quota) -> None:
        self._limits, self._quota = limits, quota
        self._counting = Interval(_GAUGE_INTERVAL)
        self._bytes = 0
        self._readings_then = 0

    def enforce(
        self, tasks: Sequence[PartitionTask], status: DaemonStatus, now: SteadyTime
    ) -> None:
        most_bytes = self._limits.buffered_bytes
        is_crowded = self._quota.open_batches > _CROWDED_SHARE * self._limits.open_batches
        # Adding up every batch is slow, so it waits until the limit could have been reached.
        readings = sum(task.readings_taken for task in tasks)
        worst_case = self._bytes + MOST_BYTES_A_READING * (readings - self._readings_then)
        if not (is_crowded or worst_case > most_bytes or self._counting.is_due(now)):
            return
        self._bytes, self._readings_then = 0, readings
        for task in tasks:
            sizes, shown = task.sizes(), status.partitions[task.number]
            shown.open_batches, shown.buffered_bytes = len(sizes), sum(s.bytes for s in sizes)
            self._bytes += shown.buffered_bytes
        if is_crowded or self._bytes > most_bytes:
            self._make_room(tasks)

    def _make_room(self, tasks: Sequence[PartitionTask]) -> None:
        """First stop waiting for stragglers. If that is not enough, give up the largest batches."""
        most_bytes = self._limits.buffered_bytes
        for task in tasks:
            task.cut_grace()
        growing = [(task, size) for task in tasks for size in task.sizes() if not size.is_sealed]
        growing.sort(key=lambda pair: pair[1].bytes)
        total = sum(size.bytes for _, size in growing)
        while total > most_bytes:
            task, size = growing.pop()
            total -= size.bytes
            reason = f"it was the largest when open batches passed {most_bytes} bytes"
            task.drop_readings(size, f"{reason} (limits.buffered_bytes)")
            log.error(
                "a batch's readings are dropped", extra={"unit": size.unit, "batch": size.name}
            )
