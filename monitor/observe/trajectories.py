"""A batch's trajectories, drawn over the band of good batches."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from msgspec.structs import replace

from monitor.events import Cause, Trace
from monitor.method import wording
from monitor.observe.axes import Axis
from monitor.observe.svg import Plot


def trace_chart(sensor: str, trace: Trace, causes: Sequence[Cause] = (), title: str = "") -> Markup:
    """It marks the stretches in which the sensor, or the batch's timing, is blamed."""
    values, count = np.array(trace.values, float), len(trace.values)
    if not count:
        return Markup()
    axis = Axis.between(count, "start", "end of the batch")
    if trace.times:
        axis = Axis.elapsed(trace.times, trace.time_unit)
    plot = Plot(title or sensor, axis, [*values, *trace.low, *trace.high])
    placed = [c for c in causes if c.sensor in (sensor, None) and c.since is not None]
    for cause in placed[:1] if trace.times else ():
        plot.stretch(cause.since or 0.0, cause.until or axis.places[-1], cause.summary)
    if trace.low:
        plot.band(trace.low, trace.high)
    plot.divide(trace.phases)
    plot.line(values)
    plot.tips(values, [_tip(trace, step, value) for step, value in enumerate(values.tolist())])
    return plot.figure()


def deviation_chart(sensor: str, trace: Trace, causes: Sequence[Cause] = ()) -> Markup:
    """On a steep course the band is too thin to see, so this takes the course away."""
    if not trace.low:
        return Markup()
    low, high = np.array(trace.low), np.array(trace.high)
    middle = (low + high) / 2
    values = np.array(trace.values, float) - middle
    off = replace(trace, values=values.tolist(), low=[*(low - middle)], high=[*(high - middle)])
    return trace_chart(sensor, off, causes, f"{sensor}, less its usual course")


def _tip(trace: Trace, step: int, value: float) -> str:
    when = f"{wording.span(max(trace.times[step], 0), trace.time_unit)}: " if trace.times else ""
    usual = f" (usual {trace.low[step]:.5g} to {trace.high[step]:.5g})" if trace.low else ""
    return f"{when}{value:.5g}{usual}"
