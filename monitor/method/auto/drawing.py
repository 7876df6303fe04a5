"""A batch's trajectories over the band of good batches, on the batch's own times."""

import numpy as np

from monitor.batch import Batch
from monitor.events import RunningBatch, Trace
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.timeline import Alignment, span
from monitor.method.sampling import Series
from monitor.method.views import MOST_VIEWED, outline_of


def traces_of(
    batch: Batch, plant: PlantModel, series: dict[str, Series], alignment: Alignment
) -> dict[str, Trace]:
    """Where a batch has not been, the band goes on at the usual pace."""
    traces, times = {}, dict[int, list[float]]()
    first, last = alignment.positions[[0, -1]]
    for name, own in series.items():
        if name in batch.sensors or own.count:
            band, positions = plant.sensors[name].band, alignment.place(own.times)
            trace = traces[name] = band.trace(positions, own.values, plant.timeline.marks)
            if len(band.low) not in times:
                steps = np.linspace(0, 1, len(band.low))
                unseen = (steps - steps.clip(first, last)) * plant.timeline.duration
                times[steps.size] = (alignment.elapsed(steps) + unseen).tolist()
            trace.times, trace.time_unit = times[len(band.low)], plant.time_unit
    return traces


def view_of(batch: Batch, plant: PlantModel) -> RunningBatch:
    view = outline_of(batch)
    if batch.start is None:
        return view
    batch = plant.timeline.without_strays(plant.on_running_clock(batch))
    series, alignment = plant.align(batch, running=True)
    view.elapsed, view.usual = span(batch)[1] - span(batch)[0], plant.timeline.duration
    view.time_unit = plant.time_unit
    view.traces = traces_of(batch, plant, dict(list(series.items())[:MOST_VIEWED]), alignment)
    for trace in view.traces.values():
        reached = round(alignment.positions[-1] * (len(trace.values) - 1))
        trace.values[reached + 1 :] = [None] * (len(trace.values) - reached - 1)
    return view
