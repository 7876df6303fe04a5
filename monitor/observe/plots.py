"""The pictures that the page and the reports share."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from msgspec.structs import replace

from monitor.core.batch import Floats
from monitor.core.events import Cause, Measure, SensorScore, Trace, Verdict
from monitor.method import wording
from monitor.method.paper.charts import residual_ewma
from monitor.observe.svg import Axis, Plot, is_moment

# The control charts that the page and the reports share. They have a point for each batch.


Link = Callable[[Verdict], str | None]
Values = Sequence[float | None]
_FEW = 150  # With more batches than this, only those beyond a limit get a mark.
_MOST_TIPS = 1000
_MOST_CAMPAIGNS = 20  # With more, the recipes are named only under the pointer.
_NO_SCORE = SensorScore()
_LONGER_UNITS = (("h", 3600.0), ("min", 60.0))
_UNITS_FILLED = 3  # A duration is given in the longest unit of which it has this many.


class _Series(NamedTuple):
    values: Values
    low: Values | None
    high: Values


def overall_chart(verdicts: Sequence[Verdict], link: Link) -> Markup:
    def odds(chance: float | None) -> float | None:
        return None if chance is None else 1 / max(chance, 1e-12)

    title = "How unusual (100 is as rare as 1 good batch in 100)"
    series = _Series([odds(v.p_value) for v in verdicts], None, [odds(v.alpha) for v in verdicts])
    alarms = [verdict.status == "alarm" for verdict in verdicts]
    return _control_chart(title, verdicts, series, link, alarms=alarms)


def duration_chart(verdicts: Sequence[Verdict], link: Link) -> Markup:
    lengths = [verdict.duration.value for verdict in verdicts if verdict.duration]
    usual = float(np.median(lengths or [0.0]))
    fitting = (longer for longer in _LONGER_UNITS if usual >= _UNITS_FILLED * longer[1])
    unit, size = next(fitting, ("s", 1.0))
    if any(verdict.time_unit != "s" for verdict in verdicts):
        unit, size = "readings", 1.0
    measures = [verdict.duration for verdict in verdicts]
    return _measure_chart(f"Duration ({unit})", verdicts, measures, link, size)


def sensor_charts(verdicts: Sequence[Verdict], sensor: str, link: Link) -> list[Markup]:
    scores = [verdict.sensors.get(sensor, _NO_SCORE) for verdict in verdicts]
    noises = [score.noise for score in scores]
    unit = next((score.measured_in for score in scores if score.measured_in), None)
    charts = [
        _measure_chart(
            f"{sensor}: level", verdicts, [score.level for score in scores], link, unit=unit
        ),
        _measure_chart(f"{sensor}: noise (standard deviation)", verdicts, noises, link, unit=unit),
    ]
    if any(score.t2 is not None for score in scores):
        series = _Series([s.t2 for s in scores], None, [s.t2_limit for s in scores])
        charts.append(_control_chart(f"{sensor}: T²", verdicts, series, link))
    limits = [score.t_limit for score in scores]
    for name in dict.fromkeys(name for score in scores for name in score.t):
        series = _about_zero([score.t.get(name) for score in scores], limits)
        charts.append(_control_chart(f"{sensor}: t of {name}", verdicts, series, link))
    if any(score.residual_z is not None for score in scores):
        alpha = next(verdict.alpha for verdict in verdicts if verdict.alpha)
        smooth, bounds = residual_ewma([score.residual_z or 0.0 for score in scores], alpha=alpha)
        title = f"{sensor}: EWMA of the residual mean (for comparison; raises no alarm)"
        series = _about_zero(smooth.tolist(), bounds.tolist())
        charts.append(_control_chart(title, verdicts, series, link))
    return charts


def autocorrelation_chart(title: str, values: Sequence[float]) -> Markup:
    plot = Plot(title, Axis.between(len(values), "lag 1", f"lag {len(values)}"), [*values, -0.2, 1])
    plot.line(np.zeros(len(values)), "limit")
    plot.line(values)
    plot.points([(i, r, f"lag {i + 1}: {r:.2f}", None) for i, r in enumerate(values)], "dot")
    return plot.figure()


def _about_zero(values: Values, limits: Values) -> _Series:
    return _Series(values, [None if limit is None else -limit for limit in limits], limits)


def _measure_chart(
    title: str,
    verdicts: Sequence[Verdict],
    measures: Sequence[Measure | None],
    link: Link,
    size: float = 1.0,
    unit: str | None = None,
) -> Markup:
    if not any(measures):
        return Markup()
    rows = [
        (measure.value, measure.low, measure.high) if measure else (None,) * 3
        for measure in measures
    ]
    return _control_chart(
        title, verdicts, _Series(*(np.array(rows, float).T / size).tolist()), link, unit=unit
    )


def _control_chart(
    title: str,
    verdicts: Sequence[Verdict],
    series: _Series,
    link: Link,
    alarms: Sequence[bool] | None = None,
    unit: str | None = None,
) -> Markup:
    """One with no lower limit is on a log scale."""
    y, high = np.array(series.values, float), np.array(series.high, float)
    bounds = [high] if series.low is None else [high, np.array(series.low, float)]
    plot = Plot(
        title, _axis(verdicts), np.concatenate([y, *bounds]), log=series.low is None, unit=unit
    )
    changes = [i for i in range(1, len(verdicts)) if verdicts[i].recipe != verdicts[i - 1].recipe]
    if any(verdict.recipe for verdict in verdicts) and 0 < len(changes) <= _MOST_CAMPAIGNS:
        plot.divide([(i, verdicts[i].recipe or "") for i in (0, *changes)])
    for bound in bounds:
        plot.line(bound, "limit", changes)
    plot.line(y, breaks=changes)
    beyond = (y > high) | (y < bounds[-1]) * (series.low is not None)
    beyond = beyond if alarms is None else np.array(alarms)
    for kind, chosen in (("dot", ~beyond & (len(verdicts) <= _FEW)), ("alarm", beyond)):
        marked = ((i, verdicts[i]) for i in np.flatnonzero(chosen).tolist())
        plot.points([(i, y[i], f"{_name(v)}: {v.summary}", link(v)) for i, v in marked], kind)
    if len(verdicts) <= _MOST_TIPS:
        plot.tips(y, [f"{_name(v)}: {value:.5g}" for v, value in zip(verdicts, y, strict=True)])
    return plot.figure()


def _name(verdict: Verdict) -> str:
    return f"{verdict.batch} ({verdict.recipe})" if verdict.recipe else verdict.batch


def _axis(verdicts: Sequence[Verdict]) -> Axis:
    """By the clock, if the batches have one and it has run forward."""
    ends = [verdict.end or 0.0 for verdict in verdicts]
    if len(ends) > 1 and is_moment(ends[0]) and is_moment(ends[-1]) and min(np.diff(ends)) > 0:
        return Axis.clock(ends)
    return Axis.between(len(verdicts), verdicts[0].batch, verdicts[-1].batch)


# A batch's trajectories, drawn over the band of good batches.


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
    deviations = replace(
        trace, values=values.tolist(), low=[*(low - middle)], high=[*(high - middle)]
    )
    other = other and Trace(values=(_on_steps(other, middle.size) - middle).tolist())
    return trace_chart(sensor, deviations, causes, other, f"{sensor}, less its usual course")


def sparkline(traces: Mapping[str, Trace], causes: Sequence[Cause]) -> Markup:
    """For a tile: the sensor that is blamed first, or else the first, which is the most telling."""
    blamed = (cause.sensor for cause in causes if cause.sensor in traces)
    if (sensor := next(blamed, None) or next(iter(traces), None)) is None:
        return Markup()
    trace = traces[sensor]
    rows = [
        np.array(values, float)[::_SPARK_STRIDE] for values in (trace.values, trace.low, trace.high)
    ]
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
