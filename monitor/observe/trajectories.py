"""A batch's trajectories, drawn over the band of good batches."""

from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup
from msgspec.structs import replace

from monitor.batch import Floats
from monitor.events import Cause, Trace
from monitor.method import wording
from monitor.observe.axes import Axis
from monitor.observe.svg import Plot

_SPARK_STRIDE = 2


def trace_chart(
    sensor: str,
    trace: Trace,
    causes: Sequence[Cause] = (),
    other: Trace | None = None,
    title: str = "",
) -> Markup:
    """It marks where the sensor, or the batch's timing, is blamed. An `other` batch is dashed."""
    values, count = np.array(trace.values, float), len(trace.values)
    if not count:
        return Markup()
    axis = Axis.between(count, "start", "end of the batch")
    if trace.times:
        axis = Axis.elapsed(trace.times, trace.time_unit)
    laid = _on_steps(other, count) if other else np.empty(0)
    plot = Plot(
        title or sensor, axis, [*values, *laid, *trace.low, *trace.high], unit=trace.measured_in
    )
    placed = [c for c in causes if c.sensor in (sensor, None) and c.since is not None]
    for cause in placed[:1] if trace.times else ():
        plot.stretch(cause.since or 0.0, cause.until or axis.places[-1], cause.summary)
    if trace.low:
        plot.band(trace.low, trace.high)
    plot.divide(trace.phases)
    if other:
        plot.line(laid, "other")
    plot.line(values)
    plot.tips(values, [_tip(trace, step, value) for step, value in enumerate(values.tolist())])
    return plot.figure()


def deviation_chart(
    sensor: str, trace: Trace, causes: Sequence[Cause] = (), other: Trace | None = None
) -> Markup:
    """On a steep course the band is too thin to see, so this takes the course away."""
    if not trace.low:
        return Markup()
    low, high = np.array(trace.low), np.array(trace.high)
    middle = (low + high) / 2
    values = np.array(trace.values, float) - middle
    off = replace(trace, values=values.tolist(), low=[*(low - middle)], high=[*(high - middle)])
    other = other and Trace(values=(_on_steps(other, middle.size) - middle).tolist())
    return trace_chart(sensor, off, causes, other, f"{sensor}, less its usual course")


def sparkline(traces: Mapping[str, Trace], causes: Sequence[Cause]) -> Markup:
    """For a tile: the sensor that is blamed first, or else the first, which is the most telling."""
    blamed = (cause.sensor for cause in causes if cause.sensor in traces)
    if (sensor := next(blamed, None) or next(iter(traces), None)) is None:
        return Markup()
    trace = traces[sensor]
    rows = [np.array(own, float)[::_SPARK_STRIDE] for own in (trace.values, trace.low, trace.high)]
    known = np.concatenate(rows).clip(-1e150, 1e150)
    if not np.isfinite(known).any():
        return Markup()
    low, span = np.nanmin(known), np.nanmax(known) - np.nanmin(known) or 1.0

    def points(row: Floats) -> list[str]:
        across, up = np.linspace(0, 400, row.size), 97 - 94 * (row.clip(-1e150, 1e150) - low) / span
        return [f"{x:.0f},{y:.0f}" for x, y in zip(across, up, strict=True) if not np.isnan(y)]

    line, below, above = map(points, rows)
    return Markup(
        '<figure class="spark"><figcaption>{0}</figcaption><svg viewBox="0 0 400 100" role="img" '
        'preserveAspectRatio="none" aria-label="{0}"><polygon class="band" points="{1}"/>'
        '<polyline class="data" points="{2}"/></svg></figure>'
    ).format(sensor, " ".join(below + above[::-1]), " ".join(line))


def _on_steps(trace: Trace, count: int) -> Floats:
    """Its values at so many even steps through the batch."""
    values = np.array(trace.values or [None], float)
    return values.take(np.linspace(0, values.size - 1, count).round().astype(np.int64))


def _tip(trace: Trace, step: int, value: float) -> str:
    when = f"{wording.span(max(trace.times[step], 0), trace.time_unit)}: " if trace.times else ""
    usual = f" (usual {trace.low[step]:.5g} to {trace.high[step]:.5g})" if trace.low else ""
    return f"{when}{value:.5g}{wording.suffix(trace.measured_in)}{usual}"
