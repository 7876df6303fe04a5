"""The matrix that turns a chart's features into independent standard scores."""

import numpy as np

from monitor.batch import Floats
from monitor.method.auto.charts.kind import Plan

_RIDGE = 1e-6  # Just enough to invert.
_BATCHES_A_FEATURE = 3  # With fewer, even a "full" covariance has to be shrunk.
_LEAST_SHRINKAGE = 1e-3


def whiteners(plan: Plan, off: Floats, counts: Floats, *, joint: bool) -> Floats:
    """For each of several samples, the inverse square root of its covariance.

    `off[sample]` has a centred row for each of `counts[sample]` batches, and rows of zeros.
    If `joint`, a row follows for each feature, which sets it against what the others predict.
    """
    n, d = counts[:, None, None], off.shape[-1]
    variance = (off * off).sum(axis=1, keepdims=True) / (n - 1)
    if plan.covariance == "pooled":  # A quiet part may be quiet by chance.
        variance = (variance + variance.mean(axis=-1, keepdims=True)) / 2
    sd = np.sqrt(variance + np.square(plan.floor))
    if d == 1:
        return np.repeat(1 / sd, 1 + joint, axis=1)
    z = off / sd
    correlation = z.swapaxes(1, 2) @ z / (n - 1)
    in_full = plan.covariance == "full" and _BATCHES_A_FEATURE * d <= counts.min()
    shrink = np.full_like(n, _RIDGE) if in_full else _shrinkage(z, correlation, n)
    shrunk, diagonal = (1 - shrink) * correlation, np.arange(d)
    least = 0.0 if plan.covariance == "pooled" else 1.0
    shrunk[:, diagonal, diagonal] = np.maximum(shrunk[:, diagonal, diagonal] + shrink[:, 0], least)
    sizes, axes = np.linalg.eigh(shrunk)
    root = (axes / np.sqrt(sizes)[:, None]) @ axes.swapaxes(1, 2)
    if joint:
        precision = root @ root
        given_others = precision / np.sqrt(precision[:, diagonal, diagonal])[..., None]
        root = np.concatenate([root, given_others], axis=1)
    return np.asarray(root / sd)


def _shrinkage(z: Floats, correlation: Floats, n: Floats) -> Floats:
    """How far to pull correlations toward zero (Schafer and Strimmer 2005)."""
    squares, off_diagonal = z * z, ~np.eye(z.shape[-1], dtype=bool)
    noise = (squares.swapaxes(1, 2) @ squares / n - (correlation * (n - 1) / n) ** 2) / n
    signal = (correlation[:, off_diagonal] ** 2).sum(axis=1)
    ratio = noise[:, off_diagonal].sum(axis=1) / np.maximum(signal, 1e-12)
    return np.where(signal > 1e-12, ratio.clip(_LEAST_SHRINKAGE, 1.0), 1.0)[:, None, None]
