"""Finding the gross outliers in a history, which would otherwise hide faults like themselves."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from monitor.batch import Floats
from monitor.method.auto.calibration import Calibration

Rows = NDArray[np.int64]

_SUSPECTS = 0.1  # The share of the history that may be bad.
_ROUNDS = 2  # Bad batches hide one another, so suspects are taken out a few at a time.
_BULK, _MARGIN = 0.8, 8.0  # An outlier scores this much above this quantile of the rest.
_ENOUGH = 50  # With fewer batches, scores are wilder and a mistake costs more, so the margin grows.
# Each good batch that is set aside adds false alarms, so an outlier must also have a p-value
# below this share of alpha, and one that not every history has by chance.
_OF_ALPHA, _A_HISTORY = 0.2, 0.7
# So many bad batches are plausible. More are likelier the good batches' own heavy tail, and the
# p-value needed falls with the square of their number.
_A_FEW = 2


def gross_outliers(scores: Floats, without: Callable[[Rows], Floats], alpha: float) -> list[int]:
    """The rows to set aside, worst first.

    `scores` has each batch's, out of sample. `without` gives them again, on charts that were
    learned without certain rows.
    """
    suspects = np.empty(0, np.int64)
    for done in range(1, _ROUNDS + 1):
        wanted = int(_SUSPECTS * scores.size) * done // _ROUNDS - suspects.size
        if wanted:
            worst = np.argsort(-scores)
            suspects = np.append(suspects, worst[~np.isin(worst, suspects)][:wanted])
            scores = without(suspects)
    suspects = suspects[np.argsort(-scores[suspects])]
    margin = _MARGIN * max(_ENOUGH / scores.size, 1.0)
    least = np.quantile(np.delete(scores, suspects), _BULK) + margin
    p_value = min(_OF_ALPHA * alpha, _A_HISTORY / scores.size)
    for count in range(suspects.size, 0, -1):
        rest = Calibration.learn(np.delete(scores, suspects[:count]))
        limit = rest.limit(p_value / max(count / _A_FEW, 1.0) ** 2)
        if scores[suspects[count - 1]] > max(limit, least):
            return list(suspects[:count].tolist())
    return []
