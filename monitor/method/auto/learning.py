"""Phase I of the default method."""

from collections import Counter
from collections.abc import Sequence
from itertools import count

import numpy as np

from monitor.batch import Batch
from monitor.errors import InputError
from monitor.method import wording
from monitor.method.arma import coefficient_names
from monitor.method.auto.calibration import Calibration
from monitor.method.auto.charts import KINDS
from monitor.method.auto.charts.kind import History
from monitor.method.auto.drift import RUN_LENGTH, DriftChart, DriftLayout
from monitor.method.auto.history import history_warnings
from monitor.method.auto.layout import Layout
from monitor.method.auto.panel import Outcome
from monitor.method.auto.panel_learning import learn_panel
from monitor.method.auto.plant_model import PlantModel
from monitor.method.auto.reference import AutoReference, EarlyChecks
from monitor.method.auto.sensor_learning import LearnedSensor, learn_sensor
from monitor.method.auto.timeline import Timeline
from monitor.method.reference import Finding, FitOptions, FitResult, Progress, SensorChecks

FEWEST_BATCHES = 10
_EARLY_SHARES = (0.25, 0.5, 0.75)


def learn(batches: Sequence[Batch], options: FitOptions, progress: Progress) -> FitResult:
    if options.coefficients == "significant" or (options.coefficients and not options.order):
        raise InputError("with --method auto, --coefficients takes names and needs --order")
    if options.order:
        options.check_coefficients(coefficient_names(options.order, options.intercept))
    batches, left_out = _usable(batches)
    timeline = Timeline.learn(batches)
    batches = [timeline.without_strays(batch) for batch in batches]
    timeline = Timeline.learn(batches)
    alignments = [timeline.align(batch) for batch in batches]
    present = Counter(
        name for b in batches for name, t in b.sensors.items() if np.isfinite(t.values).any()
    )
    watched = sorted(name for name, n in present.items() if n >= len(batches) / 2)
    if not watched:
        raise InputError("no sensor is in half of the batches: fit each kind of batch by itself")

    done, total = count(), len(watched) * (2 + len(_EARLY_SHARES))
    sensors = {}
    for name in watched:
        progress(next(done), total)
        sensors[name] = learn_sensor(name, batches, alignments, options)
    models = {name: sensor.model for name, sensor in sensors.items()}
    plant = PlantModel(ordinal=batches[0].ordinal, timeline=timeline, sensors=models)
    history = _observe(plant, sensors, dict(enumerate(batches)), 1.0)
    kinds = {name: kind.learn(plant, history) for name, kind in KINDS.items()}
    layout, seen = Layout(plant, kinds), history.batches
    panel, outcomes = learn_panel(layout, history, layout.table(seen))

    shares, panels, highest = [], [], np.zeros(len(batches))
    plan = plant.check_plan(list(_EARLY_SHARES), plant.ordinal)
    for point, share in enumerate(_EARLY_SHARES):
        progress(len(watched) * (2 + point), total)
        parts = {i: p for i, b in enumerate(batches) if (p := plant.beginning(b, plan, point))}
        if len(parts) >= max(FEWEST_BATCHES, 0.8 * len(batches)):
            begun = _observe(plant, sensors, parts, share)
            early_panel, early = learn_panel(layout, begun, layout.table(begun.batches))
            highest[list(parts)] = np.maximum(highest[list(parts)], [o.score for o in early])
            shares.append(share)
            panels.append(early_panel.model)

    reference = AutoReference(
        version=2,
        method="auto",
        alpha=options.alpha,
        batches=len(batches),
        plant=plant,
        kinds=kinds,
        panel=panel.model,
        calibration=Calibration.learn(np.array([outcome.score for outcome in outcomes])),
        drift=DriftChart.learn(DriftLayout(panel), outcomes),
        early=EarlyChecks(shares=shares, panels=panels, calibration=Calibration.learn(highest))
        if shares
        else None,
    )
    checks = {name: sensor.checks for name, sensor in sensors.items()}
    warnings = _history(history) + _outliers(reference, batches, outcomes)
    for name in sorted({name for batch in batches for name in batch.sensors} - set(watched)):
        note = f"not watched: it has readings in only {present[name]} of {len(batches)} batches"
        checks[name] = SensorChecks(order=None, note=note)
        warnings.append(f"sensor {name} is {note}")
    return FitResult(
        reference=reference,
        verdicts=list(map(reference.explain, batches, seen, outcomes)),
        sensors=checks,
        left_out=left_out,
        notes=_notes(reference),
        warnings=warnings,
    )


def _usable(batches: Sequence[Batch]) -> tuple[list[Batch], list[Finding]]:
    """Only fragments are left out. Dropping odd batches would leave the limits too tight."""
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


def _observe(
    plant: PlantModel, sensors: dict[str, LearnedSensor], batches: dict[int, Batch], share: float
) -> History:
    seen = [
        plant.observe(batch, share, {name: s.courses[i] for name, s in sensors.items()})
        for i, batch in batches.items()
    ]
    return History(sensors, seen, share)


def _history(history: History) -> list[str]:
    measures = {"duration": np.log1p([seen.alignment.durations[0] for seen in history.batches])}
    for name, sensor in history.sensors.items():
        measured = [seen.sensors[name] for seen in history.batches]
        level = np.array([own.level for own in measured])
        if np.nanstd(level) > sensor.grain:
            measures[f"level of {name}"] = level
        measures[f"noise of {name}"] = np.log([own.fit.variance for own in measured if own.fit])
    return history_warnings(measures)


def _outliers(reference: AutoReference, batches: list[Batch], outcomes: list[Outcome]) -> list[str]:
    scores = np.array([outcome.score for outcome in outcomes])
    bulk = np.quantile(scores, 0.8)
    far = [batch.name for batch, score in zip(batches, scores, strict=True) if score > bulk + 10]
    if not far:
        return []
    return [
        f"far from the rest: {wording.some(far, 8)}. Batches like these widen the limits; "
        "if they were not good, fit again with --exclude"
    ]


def _notes(reference: AutoReference) -> list[str]:
    alpha, calibration = reference.alpha, reference.calibration
    low, high = calibration.rate_range(alpha)
    notes = [
        f"About {alpha:.2%} of good batches will alarm. With {reference.batches} batches to "
        f"learn from, the true rate is likely between {low:.2%} and {high:.2%} (90% range)."
    ]
    if calibration.extrapolates(alpha):
        notes.append(
            "That rate rests on an extrapolated tail; "
            f"{calibration.batches_needed(alpha)} good batches would show it directly."
        )
    notes.append(f"A false drift signal is due about once in {RUN_LENGTH} good batches.")
    if reference.early:
        points = ", ".join(f"{share:.0%}" for share in reference.early.shares)
        notes.append(
            f"Running batches are checked at {points} of the usual duration; "
            f"about {alpha:.2%} of good ones will get an early warning."
        )
    return notes
