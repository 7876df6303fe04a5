"""Self-contained HTML reports of a fit and of scored batches."""

from collections import Counter
from collections.abc import Sequence

from monitor.batch import Batch
from monitor.events import Event, Verdict
from monitor.judge import Judge, Route
from monitor.method.fit_result import FitResult
from monitor.observe.rendering import render, sensors_by_blame

_DETAILED = 30


def fit_report(result: FitResult, batches: Sequence[Batch], notes: Sequence[str] = ()) -> str:
    judge = Judge([Route(result.reference)])
    return _report("Reference", result.verdicts, batches, judge, notes, result)


def score_report(
    events: Sequence[Event], batches: Sequence[Batch], judge: Judge, notes: Sequence[str] = ()
) -> str:
    return _report("Verdicts", events, batches, judge, notes, None)


def _report(
    title: str,
    events: Sequence[Event],
    batches: Sequence[Batch],
    judge: Judge,
    notes: Sequence[str],
    fit: FitResult | None,
) -> str:
    verdicts = [event for event in events if isinstance(event, Verdict)]
    by_id = {batch.id: batch for batch in batches}
    odd = sorted((v for v in verdicts if v.status != "in_control"), key=lambda v: v.p_value or 1)
    shown = verdicts if len(verdicts) <= 10 else odd[:_DETAILED]
    links = {verdict.id: f"#batch-{verdict.id}" for verdict in shown}
    units: dict[str, list[Verdict]] = {}
    for verdict in verdicts:
        units.setdefault(verdict.unit, []).append(verdict)
    if len(units) > 12:
        units = {"all units": verdicts}
    return render(
        "report.html",
        title=title,
        fit=fit,
        notes=notes,
        counts=Counter(verdict.status for verdict in verdicts),
        references=sorted({verdict.reference for verdict in verdicts if verdict.reference}),
        units=[(name, own, sensors_by_blame(own)) for name, own in units.items()],
        details=[(v, judge.traces(by_id[v.id]) if v.id in by_id else {}) for v in shown],
        undetailed=max(len(odd) - len(shown), 0),
        events=events,
        episodes={v.episode.id: v for v in verdicts if v.episode}.values(),
        link=lambda event: links.get(event.id),
    )
