"""Phase I of the default method."""

from collections.abc import Sequence

import numpy as np

from monitor.batch import Batch
from monitor.errors import InputError
from monitor.method.arma import coefficient_names
from monitor.method.auto import remarks
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.drift import DriftChart, DriftLayout
from monitor.method.auto.plant_learning import count_sensors
from monitor.method.auto.reference import AutoReference
from monitor.method.auto.running.learning import learn_early_checks
from monitor.method.auto.screening import gross_outliers
from monitor.method.auto.study import Study
from monitor.method.auto.timeline import Timeline
from monitor.method.fit_result import Finding, FitOptions, FitResult, Progress, SensorChecks

FEWEST_BATCHES = 10
_STAGES, _STEPS = 3, 20  # Of progress: the first study, one without outliers, the early checks.


def learn(batches: Sequence[Batch], options: FitOptions, progress: Progress) -> FitResult:
    if options.coefficients == "significant" or (options.coefficients and not options.order):
        raise InputError("with --method auto, --coefficients takes names and needs --order")
    if options.order:
        options.check_coefficients(coefficient_names(options.order, options.intercept))
    batches, left_out = _usable(batches)
    timeline = Timeline.learn(batches)
    batches = [timeline.without_strays(batch) for batch in batches]

    def advance(stages: float) -> None:
        progress(int(stages * _STEPS), _STAGES * _STEPS)

    study = Study(batches, [], options, advance)
    if not options.keep_outliers and len(batches) > FEWEST_BATCHES:
        scores = np.array([outcome.score for outcome in study.outcomes])
        if outliers := gross_outliers(scores, study.scores_without, options.alpha):
            study = Study(batches, outliers, options, lambda share: advance(1 + share))
    advance(2)

    wander = study.wander.model if study.wander else None
    kept, drifts = [study.outcomes[i] for i in study.kept], DriftLayout.of(study.panel, wander)
    reference = AutoReference(
        version=3,
        method="auto",
        alpha=options.alpha,
        batches=len(kept),
        plant=study.plant.model,
        kinds=study.kinds,
        panel=study.panel.model,
        calibration=Calibration.learn(np.array([o.score for o in kept]), len(study.set_aside)),
        drift=DriftChart.learn(drifts, kept) if drifts else None,
        early=learn_early_checks(study, options.alpha, FEWEST_BATCHES),
        wander=wander,
    )
    verdicts = study.for_each(
        range(len(batches)),
        lambda i: reference.explain(batches[i], study.seen(i), study.outcomes[i]),
    )
    set_aside = [
        Finding(unit=batches[i].unit, batch=batches[i].name, why=study.why_unusual(i))
        for i in study.set_aside
    ]
    checks = {name: sensor.checks for name, sensor in study.plant.sensors.items()}
    warnings = remarks.warnings(study, set_aside)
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
        notes=remarks.notes(reference, study),
        warnings=warnings,
    )


def _usable(batches: Sequence[Batch]) -> tuple[list[Batch], list[Finding]]:
    """The batches that are not mere fragments, and the fragments."""
    counts = [sum(int(np.isfinite(t.values).sum()) for t in b.sensors.values()) for b in batches]
    usual, kept, left_out = float(np.median(counts)), [], []
    for batch, readings in zip(batches, counts, strict=True):
        if readings > usual / 4:
            kept.append(batch)
        else:
            why = f"a fragment: {readings} readings, where {usual:.0f} are usual"
            left_out.append(Finding(unit=batch.unit, batch=batch.name, why=why))
    if len(kept) < FEWEST_BATCHES:
        raise InputError(
            f"{len(kept)} usable good batches are too few to set limits from: "
            f"give at least {FEWEST_BATCHES}, and 30 or more if you can"
        )
    return kept, left_out
