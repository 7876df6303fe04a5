"""The control charts that the page and the reports share. They have a point for each batch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from monitor.events import Measure, SensorScore, Verdict
from monitor.method.paper.charts import residual_ewma
from monitor.observe.axes import Axis, is_moment
from monitor.observe.svg import Plot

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
    fitting = (own for own in _LONGER_UNITS if usual >= _UNITS_FILLED * own[1])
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
    rows = [(own.value, own.low, own.high) if own else (None,) * 3 for own in measures]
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
