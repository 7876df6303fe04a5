"""What a person is shown of a decision: its figures, its highest charts, and the trajectories.

They explain a verdict, and never decide it.
"""

import math
from collections.abc import Mapping

import numpy as np

from monitor.core.batch import Batch, Floats
from monitor.core.events import (
    BaselineAction,
    BaselineReport,
    ChartScore,
    Distance,
    Measure,
    SensorScore,
    Trace,
    Verdict,
)
from monitor.method.auto import tuning
from monitor.method.auto.alignment import Alignment
from monitor.method.auto.baseline import BaselineFilter, Turn, Update
from monitor.method.auto.explain import baseline_offsets
from monitor.method.auto.features import Layout
from monitor.method.auto.process import Observation
from monitor.method.auto.scoring import Scorer, Scores
from monitor.method.paper.charts import t_limit
from monitor.method.sampling import Series

_SHOWN = 5  # Charts, and distances.
_ACTIONS = {
    BaselineAction.FIXED: "the baseline is fixed, as nothing wanders",
    BaselineAction.FOLLOWED: "the baseline followed this batch",
    BaselineAction.SWITCHED: "the baseline went over to where an earlier batch had been",
    BaselineAction.SKIPPED: "the baseline did not follow the charts that are high",
    BaselineAction.HELD: "the baseline is held until the unit is back or an alarm is marked good",
    BaselineAction.AT_LIMIT: (
        "the baseline has wandered as far as it may, so batches are judged from where it began "
        "until an alarm is marked good"
    ),
}


class Figures:
    """Ranges are as wide as the limits of the paper's t charts."""

    def __init__(
        self, layout: Layout, scorer: Scorer, limit: float, alpha: float, batches: int
    ) -> None:
        self._layout = layout
        self._scorer = scorer
        self._t2_limits = scorer.t2_limits(limit).tolist()
        self.dynamics = {c.sensor: i for i, c in enumerate(scorer.charts) if c.kind == "dynamics"}
        self._t_limit = t_limit(alpha / max(len(self.dynamics), 1), batches)

    def add_to(
        self, verdict: Verdict, observation: Observation, scores: Scores, judged: Scores
    ) -> None:
        """The `judged` scores are without any sensor that was let pass."""
        layout, process, sd = self._layout, self._layout.process, self._scorer.arrays.sd
        margins = self._t_limit * sd / np.sqrt(scores.precision.clip(1e-12))
        ranges = scores.values, scores.expected - margins, scores.expected + margins
        t, t2 = (scores.values - scores.expected) / sd.clip(1e-100), scores.t2.tolist()

        def range_of(sensor: str | None, kind: str) -> list[float]:
            found = [array.item(layout.column(sensor, kind)) for array in ranges]
            return found if math.isfinite(found[0]) else []

        for name, model in process.sensors.items():
            chart, columns = self.dynamics.get(name), layout.columns[name, "dynamics"]
            score = SensorScore(
                reason=observation.sensors[name].unchecked
                or "it has no dynamics to fit in good batches"
            )
            if chart is not None and not math.isnan(t2[chart]):
                names = model.coefficient_names
                score = SensorScore(
                    coefficients=dict(zip(names, scores.values[columns].tolist(), strict=True)),
                    t2=t2[chart],
                    t2_limit=self._t2_limits[chart],
                    t=dict(zip(names, t[columns].tolist(), strict=True)),
                    t_limit=self._t_limit,
                )
            if level := range_of(name, "level"):
                score.level = Measure(*(model.mean + offset for offset in level))
            if noise := range_of(name, "noise"):
                score.noise = Measure(*(_exp(log_variance / 2) for log_variance in noise))
            verdict.sensors[name] = score
        low, high = (
            max(_exp(log_duration) - process.period, 0.0)
            for log_duration in range_of(None, "duration")[1:]
        )
        verdict.duration = Measure(observation.batch.duration, low, high)
        verdict.time_unit = process.time_unit
        verdict.charts = [
            ChartScore(
                sensor=self._scorer.charts[i].sensor,
                chart=self._scorer.charts[i].kind,
                t2=judged.t2.item(i),
                t2_limit=self._t2_limits[i],
                p_value=math.exp(-judged.neg_log_p[i]),
            )
            for i in np.argsort(-judged.neg_log_p, kind="stable")[:_SHOWN].tolist()
            if not math.isnan(judged.t2[i])
        ]


def _exp(power: float) -> float:
    return math.exp(min(power, 700.0))  # More would overflow.


def baseline_report(
    layout: Layout, baselines: BaselineFilter, update: Update, turn: Turn
) -> BaselineReport:
    furthest: dict[tuple[str | None, str], Distance] = {}
    if update.baseline:
        distances, limits = (
            baselines.distances(update.reached).round(2),
            baselines.limits(turn).round(2),
        )
        for column in np.argsort(-distances, kind="stable")[: np.count_nonzero(distances)].tolist():
            sensor, kind, _ = layout.features[column]
            moved = Distance(
                sensor=sensor,
                chart=kind,
                distance=distances.item(column),
                limit=limits.item(column),
            )
            furthest.setdefault((sensor, kind), moved)
            if len(furthest) == _SHOWN:
                break
    return BaselineReport(
        action=update.action,
        summary=_ACTIONS[update.action],
        distances=list(furthest.values()),
        limit=tuning.WANDER_LIMIT,
        marked=round(float((np.abs(update.after.marked) / baselines.history_sd).max()), 2),
    )


def traces_of(
    layout: Layout, batch: Batch, series: Mapping[str, Series], alignment: Alignment, shift: Floats
) -> dict[str, Trace]:
    """The band lies about the unit's baseline, and goes at the usual pace beyond the batch."""
    process, timeline = layout.process, layout.process.timeline
    added = [
        (time, name)
        for time, name in batch.phases
        if timeline.phases and name not in timeline.phases
    ]
    marks = sorted(
        [*timeline.marks, *((float(np.interp(t, *alignment[:2])), name) for t, name in added)]
    )
    traces, times, is_moved = {}, dict[int, list[float]](), shift.any()
    first, last = alignment.positions[0], alignment.positions[-1]
    for name, laid_out in series.items():
        if name in batch.sensors or laid_out.count:
            band = process.sensors[name].band
            steps = np.arange(len(band.low)) / (len(band.low) - 1)
            offsets = baseline_offsets(layout, name, shift, steps) if is_moved else None
            trace = traces[name] = band.trace(
                alignment.place(laid_out.times), laid_out.values, marks, offsets
            )
            if steps.size not in times:
                unseen = (steps - steps.clip(first, last)) * timeline.duration
                times[steps.size] = (alignment.elapsed(steps) + unseen).tolist()
            trace.times, trace.time_unit = times[steps.size], process.time_unit
    return traces
