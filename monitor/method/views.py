"""A running batch as the page shows it, before any reference has had its say."""

import numpy as np

from monitor.batch import Batch
from monitor.events import RunningBatch, Trace

MOST_VIEWED = 24  # Sensors, which is as many as a page draws.
_STEPS = 120


def plain_view(batch: Batch) -> RunningBatch:
    """With no usual length, there is no telling where on a band it is."""
    start, unit = batch.start or 0.0, "readings" if batch.ordinal else "s"
    traces = {}
    for name, own in list(batch.sensors.items())[:MOST_VIEWED]:
        shown = np.unique(np.linspace(0, own.times.size - 1, _STEPS).astype(int))
        times, values = (own.times[shown] - start).tolist(), own.values[shown].tolist()
        traces[name] = Trace(values=values, times=times, time_unit=unit)
    return RunningBatch(
        id=batch.id,
        unit=batch.unit,
        batch=batch.name,
        phase=batch.phases[-1][1] if batch.phases else None,
        elapsed=(batch.end or 0.0) - start,
        time_unit=unit,
        traces=traces,
    )
