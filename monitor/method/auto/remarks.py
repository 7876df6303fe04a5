"""What `fit` tells a person about the reference that it has learned."""

import numpy as np

from monitor.batch import Floats
from monitor.method import wording
from monitor.method.auto.charts.duration import Duration
from monitor.method.auto.charts.level import Level
from monitor.method.auto.charts.noise import Noise
from monitor.method.auto.drift import RUN_LENGTH
from monitor.method.auto.history import history_warnings
from monitor.method.auto.reference import AutoReference
from monitor.method.auto.running.path import STEP
from monitor.method.auto.study import Study
from monitor.method.auto.wander import Followed
from monitor.method.fit_result import Finding

_BULK, _FAR = 0.8, 12.0  # A batch that scores this much above this quantile is worth a look.
_MOST_NAMED = 8


def notes(reference: AutoReference, study: Study) -> list[str]:
    said = _rate(reference)
    said.append(f"A usual batch takes {reference.plant.say(reference.plant.timeline.duration)}.")
    if reference.plant.warp:
        guides = wording.some(list(reference.plant.warp.template), _MOST_NAMED)
        said.append(f"Steps vary in length, so each batch is aligned by its readings of: {guides}.")
    followed = reference.wander.followed if reference.wander else []
    if wandering := [chart for chart in followed if chart.gain]:
        said.append(
            f"Good batches wander in: {_named(study, wandering)}. Each unit will be followed "
            "there, and a drift event will say when it has gone far. --fixed turns this off."
        )
    if apart := [chart for chart in followed if not chart.gain]:
        said.append(
            f"Units differ in: {_named(study, apart)}. Each will be judged at its own level. "
            "--fixed turns this off."
        )
    if reference.drift:
        said.append(f"A false drift signal is due about once in {RUN_LENGTH} good batches.")
    if reference.early:
        said.append(
            f"Running batches are checked at every {STEP:.0%} of the usual duration, and for "
            f"overruns; about {reference.alpha:.2%} of good ones will get an early warning."
        )
    return said


def warnings(study: Study, set_aside: list[Finding]) -> list[str]:
    said = history_warnings(_unfollowed_measures(study))
    scores = {i: study.outcomes[i].score for i in study.kept}
    bulk = np.quantile(list(scores.values()), _BULK)
    if far := [study.batches[i].name for i, score in scores.items() if score > bulk + _FAR]:
        said.append(
            f"far from the rest, but kept: {wording.some(far, _MOST_NAMED)}. Batches like these "
            "widen the limits; if they were not good, fit again with --exclude"
        )
    if set_aside:
        names = wording.some([finding.batch for finding in set_aside], _MOST_NAMED)
        said.append(
            f"set aside as gross outliers: {names}. If they were good, batches like them will "
            "alarm; fit again with --keep-outliers"
        )
    return said


def _rate(reference: AutoReference) -> list[str]:
    alpha, calibration = reference.alpha, reference.calibration
    low, high = calibration.rate_range(alpha)
    said = [
        f"About {alpha:.2%} of good batches will alarm. With {reference.batches} batches to "
        f"learn from, the true rate is likely between {low:.2%} and {high:.2%} (90% range)."
    ]
    if calibration.set_aside:
        said[0] += f" That range allows for the {calibration.set_aside} set aside having been good."
    if calibration.extrapolates(alpha):
        said.append(
            "That rate rests on an extrapolated tail; "
            f"{calibration.batches_needed(alpha)} good batches would show it directly."
        )
    return said


def _named(study: Study, followed: list[Followed]) -> str:
    """Such as "the level of temp, ph; the duration"."""
    sensors: dict[str, list[str]] = {}
    for kind in (study.layout.owners[chart.columns[0]] for chart in followed):
        sensors.setdefault(kind.name, []).extend([kind.subject] if kind.subject else [])
    return "; ".join(
        f"the {name} of {', '.join(own)}" if own else f"the {name}" for name, own in sensors.items()
    )


def _unfollowed_measures(study: Study) -> dict[str, Floats]:
    """Durations, levels and noises that vary, and that the reference takes to be steady."""
    followed = set(study.wander.model.columns if study.wander else [])
    values, measures = np.array([study.outcomes[i].features.values for i in study.kept]), {}
    for kind in study.layout.kinds:
        column = kind.columns[0]
        plan = kind.plan(study.history) if isinstance(kind, Duration | Level | Noise) else None
        if plan and column not in followed and study.panel.sd[column] > plan.floor[0]:
            name = f"{kind.name} of {kind.subject}" if kind.subject else kind.name
            measures[name] = values[:, column]
    return measures
