"""Phase I: learning the default reference from good batches."""

from collections.abc import Sequence

import numpy as np

from monitor.batch import Batch
from monitor.errors import InputError
from monitor.events import Verdict
from monitor.method.arma import coefficient_names
from monitor.method.auto import remarks, tuning
from monitor.method.auto.alignment import Timeline
from monitor.method.auto.process import (
    count_sensors,
)
from monitor.method.auto.reference import AutoReference
from monitor.method.auto.running_fit import learn_running
from monitor.method.auto.study import Study
from monitor.method.auto.triage import without_strays
from monitor.method.fit_result import Finding, FitOptions, FitResult, Progress, SensorChecks

_STAGES, _STEPS = 3, 20  # Of progress: the first study, one without outliers, the early checks.
_DRAWN = 30  # The worst batches, for a report.


def learn(batches: Sequence[Batch], options: FitOptions, progress: Progress) -> FitResult:
    if options.coefficients == "significant" or (options.coefficients and not options.order):
        raise InputError("with --method auto, --coefficients takes names and needs --order")
    if options.order:
        options.check_coefficients(coefficient_names(options.order, options.intercept))
    batches, left_out = _without_fragments(batches)
    timeline = Timeline.learn(batches)
    batches = [without_strays(batch, timeline) for batch in batches]

    def advance(stages: float) -> None:
        progress(int(stages * _STEPS), _STAGES * _STEPS)

    study = Study(batches, [], options, advance)
    outliers, recurring = list[int](), list[int]()
    if not options.keep_outliers and len(batches) > tuning.FEWEST_BATCHES:
        outliers, recurring = study.gross_outliers(options.alpha)
    if outliers:
        study = Study(batches, outliers, options, lambda share: advance(1 + share))
    advance(2)
    process, running = learn_running(study, options.alpha)
    reference = AutoReference(
        version=4,
        method="auto",
        alpha=options.alpha,
        batches=len(batches) - len(study.set_aside),
        process=process,
        scorer=study.scorer,
        calibration=study.calibration,
        wander=study.wander,
        running=running,
    )

    def judged(number: int) -> Verdict:
        seen = study.process.observe(number, batches[number])
        return reference.verdict_on(batches[number], seen, study.scores[number])

    verdicts = study.for_each(range(len(batches)), judged)
    worst = sorted(range(len(batches)), key=lambda i: -study.scores[i].total)[:_DRAWN]
    traces = {
        verdicts[i].id: reference.draw(study.process.observe(i, batches[i]), study.scores[i])
        for i in worst
        if verdicts[i].causes
    }
    set_aside = [
        Finding(unit=batches[i].unit, batch=batches[i].name, why=verdicts[i].summary)
        for i in study.set_aside
    ]
    checks = {name: sensor.checks for name, sensor in study.process.sensors.items()}
    warnings = remarks.warnings(
        reference, study.table.values[study.kept], set_aside, [batches[i].name for i in recurring]
    )
    for name, count in sorted(count_sensors(batches).items()):
        if name not in checks:
            note = f"not watched: it has readings in only {count} of {len(batches)} batches"
            checks[name] = SensorChecks(order=None, note=note)
            warnings.append(f"sensor {name} is {note}")
    return FitResult(
        reference=reference,
        verdicts=verdicts,
        sensors=checks,
        left_out=left_out,
        set_aside=set_aside,
        notes=remarks.notes(reference),
        warnings=warnings,
        traces=traces,
    )


def _without_fragments(batches: Sequence[Batch]) -> tuple[list[Batch], list[Finding]]:
    counts = [sum(int(np.isfinite(t.values).sum()) for t in b.sensors.values()) for b in batches]
    usual, kept, left_out = float(np.median(counts)), [], []
    for batch, readings in zip(batches, counts, strict=True):
        if readings > usual / 4:
            kept.append(batch)
        else:
            why = f"a fragment: {readings} readings, where {usual:.0f} are usual"
            left_out.append(Finding(unit=batch.unit, batch=batch.name, why=why))
    if len(kept) < tuning.FEWEST_BATCHES:
        raise InputError(
            f"{len(kept)} usable good batches are too few to set limits from: "
            f"give at least {tuning.FEWEST_BATCHES}, and 30 or more if you can"
        )
    return kept, left_out
