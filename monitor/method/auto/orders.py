"""The choice of a sensor's ARMA order, from good batches alone."""

from collections.abc import Sequence

import numpy as np

from monitor.batch import Floats
from monitor.method import kernel

_MIXED = ((1, 1), (2, 1), (2, 2))
_LONGEST_AR = 12
_PRICE = 1.5  # What a coefficient must gain, in twice the log likelihood of an average batch.
_MOSTLY = 0.8
_WILD = 0.2
_AT_THE_EDGE = 0.99  # An MA part this near to non-invertible sits on the bound, and cannot vary.


def choose_order(deviations: Sequence[Floats], intercept: bool) -> tuple[int, int] | None:
    """The best order for the batches together, or None if most of them admit no model.

    Each coefficient's covariance has to be learned too, so few batches allow few of them.
    """
    sample = [x[:2000] for x in deviations[:: max(1, len(deviations) // 30)]]
    length = float(np.median([np.isfinite(x).sum() for x in sample]))
    most = int(min(_LONGEST_AR, max(2, len(deviations) // 8), max(1, length // 12)))
    orders = [(v, 0) for v in range(1, most + 1)] + [o for o in _MIXED if sum(o) <= most]
    variances = np.full((len(orders), len(sample)), np.nan)
    firsts = variances.copy()
    for row, (v, w) in enumerate(orders):
        for column, x in enumerate(sample):
            # The same rows for every order, or a start-up transient would favour the long ones.
            outcome, b, variance, _, _ = kernel.fit(x[most - v :], v, w, int(intercept))
            if outcome == kernel.FITTED and _inside_bound(b[b.size - w :]):
                variances[row, column], firsts[row, column] = variance, b[int(intercept)]
    fitted = np.isfinite(variances)
    # An MA term that nearly cancels an AR term fits well, but its estimates are too wild to chart.
    steady = np.ma.masked_invalid(firsts).std(axis=1).filled(np.inf) < _WILD
    pure = [w == 0 for _, w in orders]
    usable = np.flatnonzero((fitted.mean(axis=1) >= _MOSTLY) & (steady | pure))
    if not usable.size:
        return None
    common = fitted[usable].all(axis=0)
    if not common.any():
        return orders[int(usable[0])]
    fit = length * np.log(variances[np.ix_(usable, common)]).mean(axis=1)
    price = [_PRICE * sum(orders[row]) for row in usable]
    return orders[int(usable[np.argmin(fit + price)])]


def _inside_bound(theta: Floats) -> bool:
    return bool((np.abs(kernel.reflections(-theta)) < _AT_THE_EDGE).all())
