"""The control charts and trajectories that the page and the reports share."""

from collections.abc import Callable, Sequence

import numpy as np
from markupsafe import Markup

from monitor.events import SensorScore, Trace, Verdict
from monitor.method.paper.charts import residual_ewma
from monitor.observe.svg import Plot

Link = Callable[[Verdict], str | None]
Values = Sequence[float | None]
_FEW = 150  # With more batches than this, only alarms get a mark.
_NO_SCORE = SensorScore()


def overall_chart(verdicts: Sequence[Verdict], link: Link) -> Markup:
    def odds(chance: float | None) -> float | None:
        return None if chance is None else 1 / max(chance, 1e-12)

    title = "All charts together: one good batch in this many looks as odd"
    values, limits = [odds(v.p_value) for v in verdicts], [odds(v.alpha) for v in verdicts]
    alarms = [verdict.status == "alarm" for verdict in verdicts]
    return _control_chart(title, verdicts, values, limits, link, alarms=alarms, log=True)


def sensor_charts(verdicts: Sequence[Verdict], sensor: str, link: Link) -> list[Markup]:
    scores = [verdict.sensors.get(sensor, _NO_SCORE) for verdict in verdicts]
    t2, limits = [score.t2 for score in scores], [score.t2_limit for score in scores]
    charts = [_control_chart(f"{sensor}: T²", verdicts, t2, limits, link, log=True)]
    limits = [score.t_limit for score in scores]
    for name in dict.fromkeys(name for score in scores for name in score.t):
        t = [score.t.get(name) for score in scores]
        charts.append(_control_chart(f"{sensor}: t of {name}", verdicts, t, limits, link))
    if any(score.residual_z is not None for score in scores):
        alpha = next(verdict.alpha for verdict in verdicts if verdict.alpha)
        smooth, bounds = residual_ewma([score.residual_z or 0.0 for score in scores], alpha=alpha)
        title = f"{sensor}: EWMA of the residual mean (for comparison; raises no alarm)"
        charts.append(_control_chart(title, verdicts, smooth.tolist(), bounds.tolist(), link))
    return charts


def trace_chart(sensor: str, trace: Trace) -> Markup:
    plot = Plot(
        sensor, len(trace.values), np.array([*trace.values, *trace.low, *trace.high], float)
    )
    plot.band(trace.low, trace.high)
    for step, phase in trace.phases:
        plot.divide(step, phase)
    plot.line(np.array(trace.values, float))
    plot.ends("start", "end of the batch")
    return plot.figure()


def deviation_chart(sensor: str, trace: Trace) -> Markup:
    """On a steep course the band is too thin to see, so this takes the course away."""
    low, high = np.array(trace.low), np.array(trace.high)
    middle = (low + high) / 2
    off = Trace(
        values=(np.array(trace.values, float) - middle).tolist(),
        low=(low - middle).tolist(),
        high=(high - middle).tolist(),
        phases=trace.phases,
    )
    return trace_chart(f"{sensor}, less its usual course", off)


def autocorrelation_chart(title: str, values: Sequence[float]) -> Markup:
    plot = Plot(title, len(values), [*values, -0.2, 1.0])
    plot.line(np.zeros(len(values)), "limit")
    plot.line(values)
    plot.points([(i, r, f"lag {i + 1}: {r:.2f}", None) for i, r in enumerate(values)], "dot")
    plot.ends("lag 1", f"lag {len(values)}")
    return plot.figure()


def _control_chart(
    title: str,
    verdicts: Sequence[Verdict],
    values: Values,
    limits: Values,
    link: Link,
    *,
    alarms: Sequence[bool] | None = None,
    log: bool = False,
) -> Markup:
    """A log chart has an upper limit only; the others have one either side of zero."""
    y, upper = np.array(values, float), np.array(limits, float)
    bounds = [upper] if log else [upper, -upper]
    plot = Plot(title, len(verdicts), np.concatenate([y, *bounds]), log=log)
    for bound in bounds:
        plot.line(bound, "limit")
    plot.line(y)
    beyond = np.abs(y) > upper if alarms is None else np.array(alarms)
    for kind, chosen in (("dot", ~beyond & (len(verdicts) <= _FEW)), ("alarm", beyond)):
        marked = ((i, verdicts[i]) for i in np.flatnonzero(chosen).tolist())
        plot.points([(i, y[i], f"{v.batch}: {v.summary}", link(v)) for i, v in marked], kind)
    plot.ends(verdicts[0].batch, verdicts[-1].batch)
    return plot.figure()
