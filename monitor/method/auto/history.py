"""Signs that the good batches are not one steady population."""

import numpy as np
import scipy

from monitor.batch import Floats
from monitor.method import wording

_FALSE_WARNINGS = 0.01


def history_warnings(measures: dict[str, Floats]) -> list[str]:
    """From named measures, each with a value a batch in the order that they were made."""
    measures = {name: x[np.isfinite(x)] for name, x in measures.items()}
    measures = {name: x for name, x in measures.items() if np.unique(x).size >= 8}
    level = _FALSE_WARNINGS / max(len(measures), 1)
    warnings = []
    if drifting := [name for name, x in measures.items() if _drifts(x, level)]:
        warnings.append(
            f"the history drifts ({wording.some(drifting)}): new batches may alarm more often "
            "than alpha, and slow faults hide; fit on a recent, steady stretch"
        )
    if split := [name for name, x in measures.items() if _has_modes(x, level)]:
        warnings.append(
            f"the history has several modes ({wording.some(split)}): the limits must span them "
            "all; if they are recipes or units, fit a reference for each"
        )
    return warnings


def _drifts(x: Floats, level: float) -> bool:
    """A trend (Kendall), or neighbours more alike than chance allows (Bartels' rank test)."""
    ranks = scipy.stats.rankdata(x)
    ratio = np.sum(np.diff(ranks) ** 2) / np.sum((ranks - ranks.mean()) ** 2)
    wander = scipy.stats.norm.cdf((ratio - 2) / np.sqrt(20 / (5 * x.size + 7)))
    return bool(min(wander, scipy.stats.kendalltau(np.arange(x.size), x).pvalue) < level / 2)


def _has_modes(x: Floats, level: float) -> bool:
    """Two groups, each a sixth of the batches or more, with a wide empty stretch between."""
    x, least = np.sort(x), max(x.size // 6, 3)
    # Of uniform points, the chance that a given step takes up this share of the range.
    steps = np.diff(x[least - 1 : x.size - least + 1])
    inner = x[x.size // 12 : x.size - x.size // 12]
    empty = steps.max(initial=0.0) - np.diff(np.unique(x)).min()  # Whole numbers lie apart too.
    share = min(empty / max(inner[-1] - inner[0], 1e-300), 1.0)
    return bool(share > 0.2 and steps.size * (1 - share) ** (inner.size - 2) < level)
