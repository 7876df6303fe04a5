"""Self-contained HTML reports of a fit and of scored batches."""

from collections import Counter
from collections.abc import Mapping, Sequence

from monitor.core.batch import Batch
from monitor.core.events import Event, Trace, Verdict
from monitor.judging.judge import Conclusion, Judge, Route
from monitor.method.fit_result import MODEL_COLUMNS, FitResult
from monitor.observe.rendering import render, sensors_by_blame

_DETAILED, _ALL_DETAILED = 30, 10
Drawn = Mapping[str, dict[str, Trace]]  # By verdict id.


class WorstTraces(dict[str, dict[str, Trace]]):
    """The batches that a report shows in detail, each drawn against the baseline of its time."""

    def __init__(self, batches: int) -> None:
        self._wants_all, self._p_values = batches <= _ALL_DETAILED, dict[str, float]()

    def consider(self, conclusion: Conclusion) -> None:
        verdict = next(event for event in conclusion.events if isinstance(event, Verdict))
        if verdict.is_routine and not self._wants_all:
            return
        self._p_values[verdict.id] = verdict.p_value or 1
        if len(self._p_values) > _DETAILED:
            mildest = max(reversed(self._p_values), key=self._p_values.__getitem__)
            del self._p_values[mildest]
            self.pop(mildest, None)
        if verdict.id in self._p_values:
            self[verdict.id] = conclusion.draw()


def fit_report(result: FitResult, batches: Sequence[Batch], notes: Sequence[str] = ()) -> str:
    judge = Judge([Route(result.reference)])
    return _report("Reference", result.verdicts, batches, judge, notes, result.traces, result)


def score_report(
    events: Sequence[Event],
    batches: Sequence[Batch],
    judge: Judge,
    notes: Sequence[str] = (),
    drawn: Drawn | None = None,
    trial: Sequence[str] = (),
) -> str:
    return _report("Verdicts", events, batches, judge, notes, drawn or {}, None, trial)


def _report(
    title: str,
    events: Sequence[Event],
    batches: Sequence[Batch],
    judge: Judge,
    notes: Sequence[str],
    drawn: Drawn,
    fit: FitResult | None,
    trial: Sequence[str] = (),
) -> str:
    verdicts = [event for event in events if isinstance(event, Verdict)]
    by_id = {batch.id: batch for batch in batches}
    odd = sorted((v for v in verdicts if not v.is_routine), key=lambda v: v.p_value or 1)
    shown = verdicts if len(verdicts) <= _ALL_DETAILED else odd[:_DETAILED]
    links = {verdict.id: f"#batch-{verdict.id}" for verdict in shown}
    units: dict[str, list[Verdict]] = {}
    for verdict in verdicts:
        units.setdefault(verdict.unit, []).append(verdict)
    if len(units) > 12:
        units = {"all units": verdicts}

    def traces(verdict: Verdict) -> dict[str, Trace]:
        if verdict.id in drawn or verdict.id not in by_id:
            return drawn.get(verdict.id, {})
        return judge.conclude(by_id[verdict.id], {}).draw()

    return render(
        "report.html",
        title=title,
        fit=fit,
        trial=trial,
        model_columns=MODEL_COLUMNS,
        notes=notes,
        counts=Counter(verdict.state for verdict in verdicts),
        references=sorted({verdict.reference for verdict in verdicts if verdict.reference}),
        units=[(name, of_unit, sensors_by_blame(of_unit)) for name, of_unit in units.items()],
        details=[(verdict, traces(verdict)) for verdict in shown],
        undetailed=max(len(odd) - len(shown), 0),
        events=events,
        episodes={v.episode.id: v for v in verdicts if v.episode}.values(),
        link=lambda event: links.get(event.id),
    )
