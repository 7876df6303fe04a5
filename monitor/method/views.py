"""A running batch as the page shows it, before any reference has had its say."""

import numpy as np

from monitor.core.batch import Batch
from monitor.core.events import RunningBatch, Trace

MOST_VIEWED = 24  # Sensors, which is as many as a page draws.
_STEPS = 120
_CLEARLY_OUTSIDE = 1.5  # Times the band's half width.


def plain_view(batch: Batch) -> RunningBatch:
    """With no usual length, there is no telling where on a band it is."""
    view, start = outline_of(batch), batch.start or 0.0
    for name, trajectory in list(batch.sensors.items())[:MOST_VIEWED]:
        shown = np.unique(np.linspace(0, trajectory.times.size - 1, _STEPS).astype(int))
        times, values = (
            (trajectory.times[shown] - start).tolist(),
            trajectory.values[shown].tolist(),
        )
        view.traces[name] = Trace(values=values, times=times, time_unit=view.time_unit)
    return view


def most_telling(traces: dict[str, Trace]) -> dict[str, Trace]:
    """Those that are outside their bands first, and then those whose course says the most."""

    def rank(name: str) -> tuple[float, float]:
        values, low, high = (
            np.array(values, float)
            for values in (traces[name].values, traces[name].low, traces[name].high)
        )
        middle, half = (
            (low + high) / 2,
            np.maximum((high - low) / 2, np.median(high - low) / 2 + 1e-100),
        )
        beyond = (
            np.nan_to_num(np.abs(values - middle) / half).clip(_CLEARLY_OUTSIDE, 1e6)
            - _CLEARLY_OUTSIDE
        )
        return -float(beyond.sum()), -float(np.ptp(middle) / (half.mean() + np.ptp(middle) * 1e-3))

    return {name: traces[name] for name in sorted(traces, key=rank)[:MOST_VIEWED]}


def outline_of(batch: Batch) -> RunningBatch:
    """A running batch's view, without any traces."""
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
