"""Phase I of the paper: the mean and covariance of the good batches' coefficients."""

from collections.abc import Sequence

import numpy as np

from monitor.core.batch import Batch
from monitor.core.errors import InputError
from monitor.method import wording
from monitor.method.adequacy import check_model, significant_shares
from monitor.method.arma import ArmaFit, Unfittable, coefficient_names, fit_arma
from monitor.method.bands import Band
from monitor.method.fit_result import Finding, FitOptions, FitResult, Progress, SensorChecks
from monitor.method.paper.charts import Hotelling
from monitor.method.paper.phase_two import PaperReference, PaperSensor, course
from monitor.method.sampling import Sampling

DEFAULT_ORDER = (1, 1)
_SIGNIFICANT_SHARE = 0.95


def learn(batches: Sequence[Batch], options: FitOptions, progress: Progress) -> FitResult:
    order = options.order or DEFAULT_ORDER
    options.check_coefficients(coefficient_names(order, options.intercept))
    sensors, checks, left_out, warnings = {}, {}, [], []
    names = sorted({name for batch in batches for name in batch.sensors})
    for done, name in enumerate(names):
        progress(done, len(names))
        fitted, unfit = [], []
        for batch in batches:
            try:
                if name not in batch.sensors:
                    raise Unfittable("no readings")
                values = batch.sensors[name].values
                fitted.append((batch, fit_arma(values, order=order, intercept=options.intercept)))
            except Unfittable as error:
                unfit.append(Finding(unit=batch.unit, batch=batch.name, why=f"{name}: {error}"))
        try:
            if len(unfit) > len(fitted):
                why = unfit[0].why.removeprefix(f"{name}: ")
                raise InputError(
                    f"most batches cannot be fitted (batch {unfit[0].batch}: {why}); "
                    "lower --order or use --method auto"
                )
            sensors[name], checks[name] = _learn_sensor(name, fitted, order, options)
        except InputError as error:
            checks[name] = SensorChecks(order=None, note=f"not watched: {error}")
            warnings.append(f"sensor {name} is not watched: {error}")
        else:
            left_out += unfit
    if not sensors:
        raise InputError(wording.some(warnings, 1).replace(" is not watched", ""))
    reference = PaperReference(
        method="paper",
        alpha=options.alpha,
        order=order,
        intercept=options.intercept,
        ordinal=batches[0].ordinal,
        sensors=sensors,
    )
    verdicts = [reference.score(batch, inside=True) for batch in batches]
    return FitResult(
        reference=reference, verdicts=verdicts, sensors=checks, left_out=left_out, warnings=warnings
    )


def _learn_sensor(
    name: str, fitted: list[tuple[Batch, ArmaFit]], order: tuple[int, int], options: FitOptions
) -> tuple[PaperSensor, SensorChecks]:
    trajectories = [batch.sensors[name] for batch, _ in fitted]
    fits = [fit for _, fit in fitted]
    names, charted = fits[0].names, _charted(fits, options)
    raw = np.array([fit.estimates for fit in fits])
    estimates, centre = raw, 0.0
    if options.intercept and set(names[: 1 + order[0]]) <= set(charted):
        centre = float(np.median([np.nanmean(t.values) for t in trajectories]))
        estimates = np.array(
            [fit_arma(t.values - centre, order=order).estimates for t in trajectories]
        )
    hotelling = Hotelling.learn(estimates[:, [names.index(c) for c in charted]])
    sensor = PaperSensor(
        batches=len(fits),
        charted=charted,
        centre=centre,
        mean=hotelling.mean.tolist(),
        whitener=hotelling.whitener.tolist(),
        raw_mean=raw.mean(axis=0).tolist(),
        raw_sd=np.maximum(raw.std(axis=0, ddof=1), 1e-300).tolist(),
        variance=float(np.mean([fit.variance for fit in fits])),
        sampling=Sampling.learn(trajectories),
        band=Band.learn([course(t) for t in trajectories]),
    )
    return sensor, check_model([t.values for t in trajectories], fits, order, charted)


def _charted(fits: list[ArmaFit], options: FitOptions) -> list[str]:
    if options.coefficients != "significant":
        return [name for name in fits[0].names if name in (options.coefficients or [name])]
    shares = significant_shares(fits)
    if chosen := [name for name, share in shares.items() if share >= _SIGNIFICANT_SHARE]:
        return chosen
    raise InputError(
        "no coefficient is significant in 95% of the batches; name some with --coefficients"
    )
