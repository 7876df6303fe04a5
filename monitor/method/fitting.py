"""Learning a reference from good batches, by either method."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import median
from typing import Literal

from monitor.core.batch import Batch, matches
from monitor.core.errors import InputError
from monitor.method import recipes, wording
from monitor.method.auto import training
from monitor.method.fit_result import Finding, FitOptions, FitResult, Progress
from monitor.method.paper import phase_one
from monitor.method.sampling import history_warning

_SD_PER_MAD, _SHORT_SDS = 1.4826, 3.0


def fit(
    batches: Iterable[Batch],
    *,
    method: Literal["auto", "paper"] = "auto",
    alpha: float = 0.01,
    order: tuple[int, int] | None = None,
    intercept: bool = True,
    coefficients: Sequence[str] | Literal["significant"] | None = None,
    exclude: Iterable[str] = (),
    fixed: bool = False,
    keep_outliers: bool = False,
    ignore_recipes: Iterable[str] = (),
    progress: Progress | None = None,
) -> FitResult:
    """Learn what good batches look like. Give them in the order they were made.

    `alpha` is the chance that a good batch alarms. `order` is (V, W) of the ARMA model: by
    default "auto" picks one a sensor and "paper" takes (1, 1). `coefficients` are those to
    chart, and `exclude` names batches to leave out. Unless `fixed`, "auto" follows the wander
    that the batches show; unless `keep_outliers`, it sets gross outliers aside. It learns a model
    for each recipe and kind of unit. `ignore_recipes` are globs of runs to pass over, such as
    cleaning, which an "auto" reference then passes over too.
    Raises `InputError` with the fix.
    """
    check_options(method, alpha)
    if isinstance(coefficients, str) and coefficients != "significant":
        raise InputError("give coefficients as a list of names, or as 'significant'")
    batches, excluded = list(batches), set(exclude)
    if unknown := excluded - {batch.name for batch in batches}:
        raise InputError(f"cannot exclude {', '.join(sorted(unknown))}: there is no such batch")
    ignored = (ignore_recipes,) if isinstance(ignore_recipes, str) else tuple(ignore_recipes)
    passed_over = Counter(b.recipe for b in batches if matches(b.recipe, ignored))
    kept = [b for b in batches if b.name not in excluded and b.recipe not in passed_over]
    partial = {
        batch: why
        for group in recipes.grouped(kept)
        for batch, why in _partial([kept[i] for i in group.numbers]).items()
    }
    kept = [batch for batch in kept if batch not in partial]
    if not any(batch.sensors for batch in kept):
        raise InputError("there are no readings to learn from: give some good batches")
    if len({batch.ordinal for batch in kept}) > 1:
        raise InputError("some batches have times and others have none: give times to all or none")
    options = FitOptions(
        alpha=alpha,
        order=order,
        intercept=intercept,
        coefficients="significant" if coefficients == "significant" else tuple(coefficients or ()),
        fixed=fixed,
        keep_outliers=keep_outliers,
        ignored=ignored,
    )
    progress = progress or (lambda done, total: None)
    if method == "auto":
        result = training.learn(kept, recipes.grouped(kept), options, progress)
    else:
        result = phase_one.learn(kept, options, progress)
    result.warnings.extend(history_warning(kept))
    if method == "paper" or not recipes.names_products(kept):
        result.warnings.extend(_of_mixed_recipes(kept))
    if passed_over:
        counts = [f"{recipe} ({count})" for recipe, count in passed_over.items()]
        result.notes.append(f"Ignored, by their recipes: {wording.listed(counts, 8)}.")
    elif ignored:
        result.warnings.append(f"no batch has a recipe like {wording.listed(list(ignored))}")
    chosen = [
        Finding(unit=batch.unit, batch=batch.name, why="excluded on request")
        for batch in batches
        if batch.name in excluded
    ]
    cut = [Finding(unit=b.unit, batch=b.name, why=why) for b, why in partial.items()]
    return replace(result, left_out=chosen + cut + result.left_out)


def check_options(method: str, alpha: float) -> None:
    if method not in ("auto", "paper"):
        raise InputError(f"there is no method {method!r}: use auto or paper")
    if not 1e-9 <= alpha <= 0.5:
        raise InputError(f"alpha is a chance from 1e-9 to 0.5, such as 0.01, not {alpha}")


def _of_mixed_recipes(batches: Sequence[Batch]) -> list[str]:
    """A warning, if batches that name several recipes were learned as one."""
    names = list(dict.fromkeys(str(batch.recipe) for batch in batches))
    if len(names) < 2:
        return []
    if recipes.names_products(batches):
        fix = "fit one for each with --recipe, or use --method auto"
        return [f"the batches are of several recipes ({wording.listed(names, 8)}): {fix}"]
    return [
        f"the recipes ({wording.listed(names)}) hardly repeat, as with order numbers, so all the "
        "batches were learned as one product; if there are several, name their column with "
        "--recipe-column"
    ]


def _partial(batches: Sequence[Batch]) -> dict[Batch, str]:
    """Those in doubt that are shorter than good batches come, each with the reason."""
    lengths = {batch: (batch.end or 0.0) - (batch.start or 0.0) for batch in batches}
    middle = median(lengths.values()) if batches else 0.0
    spread = (
        _SD_PER_MAD * median(abs(length - middle) for length in lengths.values())
        if batches
        else 0.0
    )
    shortest = middle - _SHORT_SDS * spread
    return {
        batch: wording.partly_seen(batch.doubts)
        for batch in batches
        if any(doubt.weight == "certain" or lengths[batch] < shortest for doubt in batch.doubts)
    }
