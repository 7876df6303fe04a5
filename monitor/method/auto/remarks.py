"""What `fit` tells a person about the reference that it has learned."""

from collections.abc import Sequence

import numpy as np
import scipy

from monitor.core.batch import Floats
from monitor.method import wording
from monitor.method.auto import tuning
from monitor.method.auto.baseline import Followed
from monitor.method.auto.model import AutoReference
from monitor.method.auto.plant import RecipeModel
from monitor.method.auto.running import STEP
from monitor.method.auto.scoring import Calibration
from monitor.method.fit_result import Finding

_MOST_NAMED = 8
_FALSE_WARNINGS = 0.01  # The chance that a steady history is warned of.


def notes(reference: AutoReference) -> list[str]:
    process, said = reference.process, _rate(reference)
    said.append(f"A usual batch takes {process.say(process.timeline.duration)}.")
    if process.warp:
        guides = wording.some(list(process.warp.template), _MOST_NAMED)
        said.append(f"Steps vary in length, so each batch is aligned by its readings of: {guides}.")
    return said + _how_it_watches(reference)


def plant_notes(models: Sequence[RecipeModel]) -> list[str]:
    """Notes on a whole plant. Those that hold for several recipes are made of the largest."""
    said = [f"About {models[0].alpha:.2%} of good batches will alarm. Each range is a 90% range."]
    if any(model.borrows for model in models):
        said.append(
            f"A recipe borrows until a fit has {tuning.ENOUGH_OF_A_RECIPE} of its batches. "
            "Its limits are wider meanwhile, so it shows only larger faults."
        )
    return said + _how_it_watches(models[0])


def rate_range(model: RecipeModel) -> tuple[float, float]:
    """The likely false-alarm rate. Borrowed scores count as only a few of the recipe's own."""
    if not model.borrows:
        return model.calibration.rate_range(model.alpha)
    shares = np.linspace(0, 1, model.batches + tuning.BORROWED_WEIGHT)
    return Calibration.learn(np.quantile(model.calibration.scores, shares)).rate_range(model.alpha)


def _how_it_watches(reference: AutoReference) -> list[str]:
    process, said = reference.process, []
    if wandering := [chart for chart in reference.wander.followed if chart.gain]:
        said.append(
            f"Good batches wander in: {_named(reference, wandering)}. Each unit will be followed "
            f"there, for up to {tuning.WANDER_LIMIT:g} of the history's standard deviations, and "
            "drift events will say how far it has gone. --fixed turns this off."
        )
    if apart := [chart for chart in reference.wander.followed if not chart.gain]:
        said.append(
            f"Units differ in: {_named(reference, apart)}. Each will be judged at its own level. "
            "--fixed turns this off."
        )
    if sparse := [name for name, sampling in process.samplings.items() if sampling.on_change]:
        said.append(
            "Logged sparsely or only on change in a part of the batch: "
            f"{wording.listed(sparse, _MOST_NAMED)}. "
            "Gaps there are not missing readings, and dynamics and noise cannot be checked "
            "across them."
        )
    if reference.running:
        said.append(
            f"Running batches are checked at every {STEP:.0%} of the usual duration, and for "
            f"overruns; about {reference.alpha:.2%} of good ones will get an early warning."
        )
    return said


def warnings(reference: AutoReference, set_aside: list[Finding], recurring: list[str]) -> list[str]:
    said = []
    if compressed := [
        name for name, sampling in reference.process.samplings.items() if sampling.compressed
    ]:
        said.append(
            f"the history of {wording.listed(compressed, _MOST_NAMED)} lies on straight lines, as "
            "after a historian's compression, so dynamics and noise will not be checked there, "
            "nor stuck readings; if it was compressed, export the raw readings to have that"
        )
    if recurring:
        said.append(
            "far from the rest, but kept since several have the same extra phase: "
            f"{wording.some(recurring, _MOST_NAMED)}. "
            "Batches like these will not alarm; if they were not good, fit again with --exclude"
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


def _named(reference: AutoReference, followed: list[Followed]) -> str:
    """Such as "the level of temp, ph; the duration"."""
    sensors: dict[str, list[str]] = {}
    for sensor, kind, _ in (reference.layout.features[chart.columns[0]] for chart in followed):
        sensors.setdefault(kind, []).extend([sensor] if sensor else [])
    return "; ".join(
        f"the {kind} of {', '.join(names)}" if names else f"the {kind}"
        for kind, names in sensors.items()
    )


def unsteadiness(reference: AutoReference, values: Floats) -> list[str]:
    """Signs that levels, noises or the duration, where they are not followed, are not steady.

    `values` has the features of the batches that were learned from, in order.
    """
    arrays, followed, measures = reference.scorer.arrays, set(reference.wander.columns), {}
    for column, (sensor, kind, number) in enumerate(reference.layout.features):
        x = values[np.isfinite(values[:, column]), column]
        is_watched = (
            kind in ("level", "noise", "duration") and not number and column not in followed
        )
        # A feature whose chart is mostly its floor hardly varies.
        if (
            is_watched
            and arrays.sd[column] ** 2 > arrays.scale[column] ** 2 / 2
            and np.unique(x).size >= 8
        ):
            measures[f"{kind} of {sensor}" if sensor else kind] = x
    level, said = _FALSE_WARNINGS / max(len(measures), 1), []
    if drifting := [name for name, x in measures.items() if _drifts(x, level)]:
        said.append(
            f"the history drifts ({wording.some(drifting)}): new batches may alarm more often "
            "than alpha, and slow faults hide; fit on a recent, steady stretch"
        )
    if split := [name for name, x in measures.items() if _has_modes(x, level)]:
        said.append(
            f"the history has several modes ({wording.some(split)}): the limits must span them "
            "all; if they are recipes, give their column with --recipe-column"
        )
    return said


def _drifts(x: Floats, level: float) -> bool:
    """A trend (Kendall), or neighbours more alike than chance allows (Bartels' rank test)."""
    ranks = scipy.stats.rankdata(x)
    ratio = np.sum(np.diff(ranks) ** 2) / np.sum((ranks - ranks.mean()) ** 2)
    wander = scipy.special.ndtr((ratio - 2) / np.sqrt(20 / (5 * x.size + 7)))
    return bool(min(wander, scipy.stats.kendalltau(np.arange(x.size), x).pvalue) < level / 2)


def _has_modes(x: Floats, level: float) -> bool:
    """Two groups, each a sixth of the batches or more, with a wide empty stretch between."""
    x, least = np.sort(x), max(x.size // 6, 3)
    steps = np.diff(x[least - 1 : x.size - least + 1])
    inner = x[x.size // 12 : x.size - x.size // 12]
    # Less the resolution, or whole numbers would pass for modes.
    empty = steps.max(initial=0.0) - np.diff(np.unique(x)).min()
    share = min(empty / max(inner[-1] - inner[0], 1e-300), 1.0)
    # Of uniform points, the chance that any of the steps takes up this share of the range.
    return bool(share > 0.2 and steps.size * (1 - share) ** (inner.size - 2) < level)
