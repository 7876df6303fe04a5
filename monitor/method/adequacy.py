"""The paper's checks that a model suits the good batches."""

import threading
import warnings
from collections.abc import Sequence

import numpy as np
import scipy  # It loads `stats` only when that is used, which spares other commands a second.

from monitor.core.batch import Floats
from monitor.method.arma import ArmaFit
from monitor.method.fit_result import SensorChecks

_LEVEL = 0.05
_LAGS = 20
_LONGEST = 5000  # Shapiro-Wilk's p-value is not reliable beyond this.
_SILENCING = threading.Lock()  # The filters of warnings belong to all threads.


def significant_shares(fits: Sequence[ArmaFit]) -> dict[str, float]:
    """For each coefficient, the share of batches in which it differs from zero at 5%."""
    estimates = np.abs([fit.estimates for fit in fits])
    errors = np.array([fit.standard_errors for fit in fits])
    freedom = np.array([np.isfinite(fit.residuals).sum() - len(fit.names) for fit in fits])
    shares = (estimates > errors * scipy.stats.t.isf(_LEVEL / 2, freedom)[:, None]).mean(axis=0)
    return dict(zip(fits[0].names, shares.tolist(), strict=True))


def check_model(
    series: Sequence[Floats],
    fits: Sequence[ArmaFit],
    order: tuple[int, int],
    charted: Sequence[str],
) -> SensorChecks:
    from statsmodels.stats.diagnostic import acorr_ljungbox
    from statsmodels.tsa.stattools import acf

    residuals = [fit.residuals[np.isfinite(fit.residuals)][:_LONGEST] for fit in fits]
    readings = [x[np.isfinite(x)][:_LONGEST] for x in series]
    lags = min(max(_LAGS, sum(order) + 8), min(e.size for e in residuals) - 1)
    with _SILENCING, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A stretch that is flat has no autocorrelation.
        before = np.nan_to_num([acf(x, nlags=lags)[1:] for x in readings])
        after = np.nan_to_num([acf(e, nlags=lags)[1:] for e in residuals])
        fitted_terms = min(sum(order), lags - 1)
        tests = [acorr_ljungbox(e, [lags], model_df=fitted_terms) for e in residuals]
        normal = [scipy.stats.shapiro(e).pvalue > _LEVEL for e in residuals]
    return SensorChecks(
        order=order,
        charted=tuple(charted),
        ljung_box=float(np.mean([not test.lb_pvalue.item() <= _LEVEL for test in tests])),
        shapiro_wilk=float(np.mean(normal)),
        significant=significant_shares(fits),
        autocorrelation=tuple(before.mean(axis=0).tolist()),
        residual_autocorrelation=tuple(after.mean(axis=0).tolist()),
    )
