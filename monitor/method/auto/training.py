"""Phase I: learning the default reference from good batches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from monitor.core.batch import Batch
from monitor.core.errors import InputError
from monitor.core.events import Trace, Verdict
from monitor.method import recipes, wording
from monitor.method.arma import coefficient_names
from monitor.method.auto import remarks, tuning
from monitor.method.auto.alignment import Timeline
from monitor.method.auto.model import AutoReference
from monitor.method.auto.plant import PlantReference, RecipeModel
from monitor.method.auto.pooling import Key, Spreads, borrowed_variance, pooled_variances
from monitor.method.auto.process import ProcessModel, count_sensors
from monitor.method.auto.running import RunningModel
from monitor.method.auto.running_fit import learn_running
from monitor.method.auto.study import Sample, Study, borrows, study_family, with_sensors
from monitor.method.auto.triage import without_strays
from monitor.method.bands import BAND_SDS, Band
from monitor.method.fit_result import (
    Finding,
    FitOptions,
    FitResult,
    ModelSummary,
    Progress,
    SensorChecks,
)
from monitor.method.recipes import Group
from monitor.method.reference import Provenance

_DRAWN = 30  # The worst batches, for a report.


class _Learned(NamedTuple):
    group: Group
    study: Study
    process: ProcessModel
    running: RunningModel | None
    recurring: list[int]  # The outliers that were kept.
    relatives: Sequence[Group]


class _Meter:
    """Progress, in batches at each stage: measured, measured without outliers, and replayed."""

    def __init__(self, progress: Progress, batches: int) -> None:
        self._progress, self._total, self.done = progress, 3 * batches, 0

    def show(self, beyond: float = 0.0) -> None:
        self._progress(int(self.done + beyond), self._total)


def learn(
    batches: Sequence[Batch], groups: Sequence[Group], options: FitOptions, progress: Progress
) -> FitResult:
    """Each of the `groups` gets a model, if it has enough batches."""
    if options.coefficients == "significant" or (options.coefficients and not options.order):
        raise InputError("with --method auto, --coefficients takes names and needs --order")
    if options.order:
        options.check_coefficients(coefficient_names(options.order, options.intercept))
    families, left_out = _usable(batches, groups)
    history, meter = list(batches), _Meter(progress, len(batches))
    for group in (group for family in families for group in family):
        timeline = Timeline.learn([history[i] for i in group.numbers])
        for i in group.numbers:
            history[i] = without_strays(history[i], timeline)
    learned = [
        model for family in families for model in _learn_family(history, family, options, meter)
    ]
    provenance = Provenance.of([batches[i] for fitted in learned for i in fitted.group.numbers])
    by_recipe = len({group.recipe for group in groups}) > 1
    if len(learned) == 1 and not by_recipe:
        only = AutoReference(
            **_fields(learned[0], options), ignored=list(options.ignored), provenance=provenance
        )
        result = _result(only, learned, [only])
        return replace(result, left_out=left_out, notes=remarks.notes(only))
    models = [
        RecipeModel(
            **_fields(fitted, options),
            number=number,
            units=sorted(fitted.group.units),
            borrows=fitted.study.borrows,
        )
        for number, fitted in enumerate(learned)
    ]
    plant = PlantReference(
        version=4,
        method="auto",
        alpha=options.alpha,
        ignored=list(options.ignored),
        provenance=provenance,
        models=models,
        by_recipe=by_recipe,
    )
    return replace(
        _result(plant, learned, models),
        left_out=left_out,
        notes=remarks.plant_notes(models),
        models=[_summary(*pair) for pair in zip(learned, models, strict=True)],
    )


def _usable(
    batches: Sequence[Batch], groups: Sequence[Group]
) -> tuple[list[list[Group]], list[Finding]]:
    """The families that have enough whole batches, and the batches that are in none of them."""
    left_out, enough, most = list[Finding](), [], 0

    def leave_out(numbers: Sequence[int], why: str) -> None:
        left_out.extend(
            Finding(unit=batches[i].unit, batch=batches[i].name, why=why) for i in numbers
        )

    for group in groups:
        counts = {
            i: sum(int(np.isfinite(t.values).sum()) for t in batches[i].sensors.values())
            for i in group.numbers
        }
        usual = float(np.median(list(counts.values())))
        for i in (i for i, readings in counts.items() if readings <= usual / 4):
            leave_out([i], f"a fragment: {counts[i]} readings, where {usual:.0f} are usual")
        whole = [i for i, readings in counts.items() if readings > usual / 4]
        most = max(most, len(whole))
        if len(whole) >= tuning.FEWEST_OF_A_RECIPE:
            enough.append(replace(group, numbers=whole))
        else:
            leave_out(whole, f"{_name(group)} needs {tuning.FEWEST_OF_A_RECIPE} batches")
    families = []
    for family in recipes.families(enough):
        most = max(most, count := sum(len(group.numbers) for group in family))
        if count >= tuning.FEWEST_BATCHES:
            families.append(family)
        for group in family if count < tuning.FEWEST_BATCHES else ():
            why = f"needs {tuning.FEWEST_BATCHES} batches, with those of any units like it"
            leave_out(group.numbers, f"{_name(group)} {why}")
    if not families:
        raise InputError(
            f"{most} usable good batches are too few to set limits from: "
            f"give at least {tuning.FEWEST_BATCHES}, and 30 or more if you can"
        )
    return families, left_out


def _name(group: Group) -> str:
    return wording.model_name(group.recipe, sorted(group.units))


def _learn_family(
    history: Sequence[Batch], family: Sequence[Group], options: FitOptions, meter: _Meter
) -> Iterator[_Learned]:
    """The largest recipe comes first, and lends its ARMA orders."""
    samples: list[Sample] = []

    def measured(group: Group, outliers: list[int]) -> Sample:
        count = len(group.numbers)
        lender = samples[0].process.model if samples and borrows(count, len(family)) else None
        batches = [history[i] for i in group.numbers]
        return Sample(
            batches, group.numbers, outliers, options, lambda s: meter.show(s * count), lender
        )

    for group in family:
        samples.append(measured(group, []))
        meter.done += len(group.numbers)
    studies = study_family(history, samples, options.alpha)
    screened = [
        ([], []) if options.keep_outliers else s.gross_outliers(options.alpha) for s in studies
    ]
    for number, (group, (outliers, _)) in enumerate(zip(family, screened, strict=True)):
        if outliers:
            samples[number] = measured(group, outliers)
        meter.done += len(group.numbers)
    if any(outliers for outliers, _ in screened):
        studies = study_family(history, samples, options.alpha)
    meter.show()
    bands = _borrowed_bands(studies)
    for study, (process, running) in zip(
        studies, learn_running(studies, options.alpha), strict=True
    ):
        group, recurring = family[study.number], screened[study.number][1]
        process = with_sensors(process, "band", bands[study]) if study in bands else process
        meter.done += len(group.numbers)
        yield _Learned(group, study, process, running, recurring, family)


def _borrowed_bands(studies: Sequence[Study]) -> dict[Study, dict[str, Band]]:
    """A rare recipe's band lies about its own course, and is as wide as its charts allow."""
    bands = {study: dict[str, Band]() for study in studies if study.borrows}
    models = {study.number: study.sample.process.model for study in studies}
    for name in {name for study in bands for name in models[study.number].sensors}:
        spreads = {}
        for number, process in ((n, other) for n, other in models.items() if name in other.sensors):
            band, count = process.sensors[name].band, len(studies[number].sample.kept)
            steps = np.linspace(0, 1, len(band.low)).tolist()
            keys: list[Key] = [(name, "band", process.timeline.stage_at(step)) for step in steps]
            variances = band.sds() ** 2 * count / (count - 1)
            spreads[number] = Spreads(tuple(process.timeline.phases), keys, variances, count)
        for number, pooled in pooled_variances(spreads).items():
            if studies[number].borrows:
                band, own_spread = models[number].sensors[name].band, spreads[number]
                middle = np.add(band.low, band.high) / 2
                half = BAND_SDS * np.sqrt(
                    borrowed_variance(own_spread.variances, own_spread.batches, pooled)
                )
                bands[studies[number]][name] = Band(
                    low=(middle - half).tolist(), high=(middle + half).tolist()
                )
    return bands


def _fields(learned: _Learned, options: FitOptions) -> dict[str, Any]:
    study = learned.study
    return {
        "version": 4,
        "method": "auto",
        "alpha": options.alpha,
        "batches": len(study.sample.batches) - len(study.set_aside),
        "process": learned.process,
        "scorer": study.scorer,
        "calibration": study.calibration,
        "wander": study.wander,
        "running": learned.running,
        "recipe": learned.group.recipe,
    }


def _summary(learned: _Learned, model: RecipeModel) -> ModelSummary:
    others = (group for group in learned.relatives if group is not learned.group)
    lenders = [
        _name(group) if group.recipe in (None, model.recipe) else group.recipe for group in others
    ]
    return ModelSummary(
        recipe=model.recipe,
        units=model.units,
        batches=model.batches,
        lenders=list(dict.fromkeys(lenders)) if model.borrows else [],
        rate=remarks.rate_range(model),
    )


def _result(
    reference: AutoReference | PlantReference,
    learned: Sequence[_Learned],
    models: Sequence[AutoReference],
) -> FitResult:
    """Each batch's verdict, by a scorer that was learned without it, and what was odd."""
    verdicts: dict[int, Verdict] = {}
    set_aside, warnings, checks = list[Finding](), list[str](), dict[str, SensorChecks]()
    unsteady: list[str] = []
    worst: list[tuple[float, int, int]] = []
    for place, (fitted, model) in enumerate(zip(learned, models, strict=True)):
        sample, judged = fitted.study.sample, _verdicts(fitted.study, model)
        for row, verdict in enumerate(judged):
            verdict.reference, verdicts[sample.numbers[row]] = reference.hash, verdict
            worst += [(verdict.p_value or 0.0, place, row)] * bool(verdict.causes)
        aside = [
            Finding(unit=judged[i].unit, batch=judged[i].batch, why=judged[i].summary)
            for i in fitted.study.set_aside
        ]
        recurring = [sample.batches[i].name for i in fitted.recurring]
        unsteady += (said := remarks.unsteadiness(model, sample.table.values[sample.kept]))
        said += remarks.warnings(model, aside, recurring)
        own_checks = {name: sensor.checks for name, sensor in sample.process.sensors.items()}
        for name, count in sorted(count_sensors(sample.batches).items()):
            if name not in own_checks:
                note = f"not watched: it has readings in only {count} of {len(judged)} batches"
                own_checks[name] = SensorChecks(order=None, note=note)
                said.append(f"sensor {name} is {note}")
        warnings += [f"{_name(fitted.group)}: " * (model is not reference) + text for text in said]
        set_aside += aside
        checks |= {name: found for name, found in own_checks.items() if name not in checks}
    traces: dict[str, dict[str, Trace]] = {}
    for _, place, row in sorted(worst)[:_DRAWN]:
        study = learned[place].study
        observation = study.sample.process.observe(row, study.sample.batches[row])
        traces[verdicts[study.sample.numbers[row]].id] = models[place].draw(
            observation, study.scores[row]
        )
    return FitResult(
        reference=reference,
        verdicts=[verdicts[number] for number in sorted(verdicts)],
        sensors=checks,
        set_aside=set_aside,
        warnings=warnings,
        unsteady=unsteady,
        traces=traces,
    )


def _verdicts(study: Study, model: AutoReference) -> list[Verdict]:
    sample = study.sample

    def judged(row: int) -> Verdict:
        batch = sample.batches[row]
        return model.verdict_on(batch, sample.process.observe(row, batch), study.scores[row])

    return sample.for_each(range(len(sample.batches)), judged)
