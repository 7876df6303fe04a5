"""Keeps the process within its memory limit, and its gauges of open batches current."""

import logging
import time
from collections.abc import Sequence

from monitor.assembly.state import READING_BYTES, SERIES_BYTES
from monitor.status import DaemonStatus
from monitor.stream.worker import Worker, Workshop

log = logging.getLogger(__name__)


def keep_within_limits(workers: Sequence[Worker], shop: Workshop, status: DaemonStatus) -> None:
    limits, now = shop.rules.limits, time.monotonic()
    status.split_units = len(shop.claims.split)
    crowded = shop.census.open_batches > 0.8 * limits.open_batches
    # Adding up every batch is slow, so it waits until the limit could have been reached.
    most = sum(w.counted_bytes + (READING_BYTES + SERIES_BYTES) * w.uncounted for w in workers)
    if (
        not crowded
        and most <= limits.buffered_bytes
        and all(now < w.counted_at + 0.5 for w in workers)
    ):
        return
    for worker in workers:
        worker.count(now)
    if crowded or sum(worker.counted_bytes for worker in workers) > limits.buffered_bytes:
        for worker in workers:
            worker.assembler.cut_grace()
        growing = [(w, live) for w in workers for live in w.lives if not live.sealed]
        growing.sort(key=lambda pair: pair[1].bytes)
        total = sum(live.bytes for _, live in growing)
        while total > limits.buffered_bytes:
            worker, live = growing.pop()
            total -= live.bytes
            reason = f"it was the largest when open batches passed {limits.buffered_bytes} bytes"
            worker.assembler.give_up(live, f"{reason} (limits.buffered_bytes)")
            log.error(
                "a batch's readings are dropped", extra={"unit": live.unit, "batch": live.name}
            )
    for worker in workers:
        shown = status.partitions[worker.number]
        shown.open_batches, shown.buffered_bytes = worker.counted_batches, worker.counted_bytes
