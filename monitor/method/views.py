"""A running batch as the page shows it, before any reference has had its say."""

import numpy as np

from monitor.batch import Batch
from monitor.events import RunningBatch, Trace

MOST_VIEWED = 24  # Sensors, which is as many as a page draws.
_STEPS = 120


def plain_view(batch: Batch) -> RunningBatch:
    """With no usual length, there is no telling where on a band it is."""
    view, start = outline_of(batch), batch.start or 0.0
    for name, own in list(batch.sensors.items())[:MOST_VIEWED]:
        shown = np.unique(np.linspace(0, own.times.size - 1, _STEPS).astype(int))
        times, values = (own.times[shown] - start).tolist(), own.values[shown].tolist()
        view.traces[name] = Trace(values=values, times=times, time_unit=view.time_unit)
    return view


def outline_of(batch: Batch) -> RunningBatch:
    """With no traces."""
    return RunningBatch(
        id=batch.id,
        unit=batch.unit,
        batch=batch.name,
        recipe=batch.recipe,
        phase=batch.phases[-1][1] if batch.phases else None,
        elapsed=(batch.end or 0.0) - (batch.start or 0.0),
        time_unit=batch.time_unit,
        traces={},
    )
