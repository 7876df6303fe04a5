"""The matrix that turns a chart's features into independent standard scores."""

import numpy as np

from monitor.batch import Floats
from monitor.method.auto.charts.kind import Plan

_RIDGE = 1e-6  # Just enough to invert.
_BATCHES_A_FEATURE = 3  # With fewer, even a "full" covariance has to be shrunk.
_LEAST_SHRINKAGE = 1e-3


def whitener(plan: Plan, off: Floats, *, joint: bool) -> Floats:
    """The inverse square root of the covariance of `off`, which has a centred row a batch.

    If `joint`, a row follows for each feature, which sets it against what the others predict.
    """
    n, d = off.shape
    variance = (off * off).sum(axis=0) / (n - 1)
    if plan.covariance == "pooled":
        variance = (variance + variance.mean()) / 2  # A quiet part may be quiet by chance.
    sd = np.sqrt(variance + np.square(plan.floor))
    if d == 1:
        return np.full((1 + joint, 1), 1 / sd[0])
    z = off / sd
    correlation = z.T @ z / (n - 1)
    in_full = plan.covariance == "full" and _BATCHES_A_FEATURE * d <= n
    shrink = _RIDGE if in_full else _shrinkage(z, correlation)
    shrunk = (1 - shrink) * correlation
    least = 0.0 if plan.covariance == "pooled" else 1.0
    np.fill_diagonal(shrunk, np.maximum(shrunk.diagonal() + shrink, least))
    sizes, axes = np.linalg.eigh(shrunk)
    root: Floats = (axes / np.sqrt(sizes)) @ axes.T
    if joint:
        precision = root @ root
        root = np.vstack([root, precision / np.sqrt(precision.diagonal())[:, None]])
    return np.asarray(root / sd)


def _shrinkage(z: Floats, correlation: Floats) -> float:
    """How far to pull correlations toward zero (Schafer and Strimmer 2005)."""
    n, off_diagonal = len(z), ~np.eye(len(correlation), dtype=bool)
    noise = ((z * z).T @ (z * z) / n - (correlation * (n - 1) / n) ** 2) / n
    signal = float((correlation[off_diagonal] ** 2).sum())
    if signal <= 1e-12:
        return 1.0
    return float(np.clip(noise[off_diagonal].sum() / signal, _LEAST_SHRINKAGE, 1.0))
