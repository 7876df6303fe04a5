"""The compiled least-squares fit of an ARMA model. `arma.fit_arma` is its public face.

Coefficients lie in the order intercept (if any), phi, theta. A NaN in the series is a gap:
rows that would need it are left out, and errors restart from zero after it.
"""

import numpy as np

from monitor.core.batch import Floats, Mask
from monitor.core.compiling import compiled

FITTED, FLAT, TOO_SHORT, DEGENERATE = range(4)
_MAX_STEPS = 200
_INVERTIBLE = 0.9995


@compiled
def dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@compiled
def _regress(columns: Floats, target: Floats, solution: Floats, r: Floats) -> float:
    """OLS by modified Gram-Schmidt, in place. Returns the sum of squares explained, or -1.

    Normal equations would square the condition number, which is large near a unit root.
    """
    k, explained = columns.shape[0], 0.0
    for j in range(k):
        column = columns[j]
        before = dot(column, column)
        for i in range(j):
            basis = columns[i]
            share = r[i, j] = dot(basis, column)
            for t in range(column.size):
                column[t] -= share * basis[t]
        after = dot(column, column)
        if not after > 1e-24 * before:
            return -1.0
        r[j, j] = np.sqrt(after)
        inverse = 1.0 / r[j, j]
        for t in range(column.size):
            column[t] *= inverse
        share = solution[j] = dot(column, target)
        explained += share * share
        for t in range(column.size):
            target[t] -= share * column[t]
    for j in range(k - 1, -1, -1):
        for i in range(j + 1, k):
            solution[j] -= r[j, i] * solution[i]
        solution[j] /= r[j, j]
    return explained


@compiled
def reflections(phi: Floats) -> Floats:
    """The partial autocorrelations of AR coefficients, all inside (-1, 1) if it is stationary."""
    a = phi.copy()
    for m in range(a.size - 1, 0, -1):
        k = min(max(a[m], -1 + 1e-9), 1 - 1e-9)
        for i in range((m + 1) // 2):
            low, high = a[i], a[m - 1 - i]
            a[i] = (low + k * high) / (1 - k * k)
            a[m - 1 - i] = (high + k * low) / (1 - k * k)
    return a


@compiled
def _invertible(theta: Floats) -> bool:
    for k in reflections(-theta):  # noqa: SIM110 (Numba has no generators here)
        if not abs(k) < _INVERTIBLE:
            return False
    return True


@compiled
def _design(z: Floats, e: Floats, v: int, c: int, columns: Floats) -> None:
    n = z.size
    for j in range(columns.shape[0]):
        column = columns[j]
        lag = 0 if j < c else j - c + 1 if j < c + v else j - c - v + 1
        source = z if j < c + v else e
        for t in range(lag):
            column[t] = 0.0
        for t in range(n - lag):
            column[t + lag] = 1.0 if j < c else source[t]


@compiled
def _unwind(row: Floats, theta: Floats, known: Mask) -> None:
    """Divide by the MA polynomial, in place."""
    if theta.size == 1:
        last, weight = 0.0, theta[0]
        for t in range(row.size):
            last = row[t] - weight * last if known[t] else 0.0
            row[t] = last
        return
    for t in range(row.size):
        value = row[t]
        for j in range(min(theta.size, t)):
            value -= theta[j] * row[t - 1 - j]
        row[t] = value if known[t] else 0.0


@compiled
def _keep(row: Floats, counted: Mask) -> None:
    for t in range(row.size):
        row[t] = row[t] if counted[t] else 0.0


@compiled
def _errors(z: Floats, b: Floats, v: int, c: int, known: Mask, counted: Mask, e: Floats) -> float:
    intercept = b[0] if c else 0.0
    for t in range(z.size):
        e[t] = z[t] - intercept
    for j in range(v):
        phi, later = b[c + j], e[j + 1 :]
        for t in range(later.size):
            later[t] -= phi * z[t]
    _unwind(e, b[c + v :], known)
    total = 0.0
    for t in range(z.size):
        total += e[t] * e[t] if counted[t] else 0.0
    return total


@compiled
def _long_ar_errors(z: Floats, order: int) -> Floats:
    """Hannan and Rissanen's stand-in for the errors: the residuals of a long Yule-Walker AR."""
    n = z.size
    z = z - z.mean()
    covariance = np.empty(order + 1)
    for lag in range(order + 1):
        covariance[lag] = dot(z[lag:], z[: n - lag])
    a, old, variance = np.zeros(order), np.zeros(order), covariance[0]
    for m in range(order):
        k = covariance[m + 1]
        for i in range(m):
            k -= a[i] * covariance[m - i]
            old[i] = a[i]
        k /= variance
        for i in range(m):
            a[i] -= k * old[m - 1 - i]
        a[m] = k
        variance *= 1 - k * k
    e = z.copy()
    for j in range(order):
        phi, later = a[j], e[j + 1 :]
        for t in range(later.size):
            later[t] -= phi * z[t]
    return e


@compiled
def _step(
    z: Floats, e: Floats, b: Floats, v: int, c: int, known: Mask, counted: Mask,
    work: Floats, step: Floats, r: Floats,
) -> float:  # fmt: skip
    """The Gauss-Newton step for the first `step.size` coefficients."""
    columns, target = work[: step.size], work[-1]
    _design(z, e, v, c, columns)
    for j in range(step.size):
        _unwind(columns[j], b[c + v :], known)
        _keep(columns[j], counted)
    for t in range(e.size):
        target[t] = e[t] if counted[t] else 0.0
    return _regress(columns, target, step, r)


@compiled
def _descend(
    z: Floats, e: Floats, b: Floats, v: int, c: int, known: Mask, counted: Mask,
    work: Floats, r: Floats,
) -> None:  # fmt: skip
    """Move `b` to the minimum of the conditional sum of squares."""
    step, trial = np.zeros(b.size), np.zeros(b.size)
    squares = _errors(z, b, v, c, known, counted, e)
    for _ in range(_MAX_STEPS):
        promised = _step(z, e, b, v, c, known, counted, work, step, r)
        if promised < 1e-8 * squares:
            if promised >= 0 and _invertible(b[c + v :] + step[c + v :]):
                b += step
            return
        length, reached = 1.0, np.inf
        while length > 1e-4:
            for j in range(b.size):
                trial[j] = b[j] + length * step[j]
            if _invertible(trial[c + v :]):
                reached = _errors(z, trial, v, c, known, counted, e)
                # A step that gains far less than it promised has overshot, and would zigzag.
                if squares - reached > 0.5 * length * promised:
                    break
            length /= 2
        if length <= 1e-4:
            break
        b[:] = trial
        squares = reached
    # Stopped at the edge of invertibility. With theta held there, the rest is one regression.
    _errors(z, b, v, c, known, counted, e)
    if c + v and _step(z, e, b, v, c, known, counted, work, step[: c + v], r) >= 0:
        b[: c + v] += step[: c + v]


@compiled
def shortest(v: int, w: int, c: int) -> int:
    """The fewest unbroken readings that a model is fitted to."""
    return v + 2 * (c + v + w) + 3


@compiled
def fit(x: Floats, v: int, w: int, c: int) -> tuple[int, Floats, float, Floats, Floats]:
    """Returns (outcome, coefficients, error variance, errors or NaN, standard errors)."""
    n, k = x.size, c + v + w
    b, e, r, spread = np.zeros(k), np.zeros(n), np.zeros((k, k)), np.zeros(k)
    known, counted = np.empty(n, np.bool_), np.empty(n, np.bool_)
    run, rows, n_read, total, low, high, settle = 0, 0, 0, 0.0, np.inf, -np.inf, 0
    for t in range(n):
        if np.isfinite(x[t]):
            run, n_read, total = run + 1, n_read + 1, total + x[t]
            low, high = min(low, x[t]), max(high, x[t])
        else:
            run, settle = 0, w  # The first errors after a gap lack their past.
        known[t], counted[t] = run > v, run > v + settle
        rows += counted[t]
    if rows < shortest(v, w, c) - v:
        return TOO_SHORT, b, 0.0, e, spread
    if high - low <= 4e-16 * max(abs(low), abs(high)):
        return FLAT, b, 0.0, e, spread

    centre = total / n_read if c else 0.0
    scale = max(high - centre, centre - low)
    z = np.empty(n)
    for t in range(n):
        z[t] = (x[t] - centre) / scale if np.isfinite(x[t]) else 0.0

    work = np.empty((k + 1, n))
    if w:
        e = _long_ar_errors(z, min(max(2 * (v + w), int(np.log(n) * 2)), n // 3))
    _design(z, e, v, c, work[:k])
    work[k] = z
    for j in range(k + 1):
        _keep(work[j], counted)
    if _regress(work[:k], work[k], b, r) < 0:
        return DEGENERATE, b, 0.0, e, spread
    if w:
        if not np.isfinite(b).all():
            return DEGENERATE, b, 0.0, e, spread
        while not _invertible(b[c + v :]):
            b[c + v :] *= 0.9
        _descend(z, e, b, v, c, known, counted, work, r)

    variance = _errors(z, b, v, c, known, counted, e) / (rows - k)
    for t in range(n):
        e[t] = e[t] * scale if counted[t] else np.nan
    # Each column of the inverse of R adds its square to the coefficients' variances.
    column = np.empty(k)
    for j in range(k):
        for i in range(k - 1, -1, -1):
            column[i] = ((i == j) - dot(r[i, i + 1 :], column[i + 1 :])) / r[i, i]
        if c:
            column[0] = scale * column[0] - centre * column[1 : 1 + v].sum()
        for i in range(k):
            spread[i] += variance * column[i] ** 2
    if c:
        b[0] = scale * b[0] + centre * (1 - b[1 : 1 + v].sum())
    exact = variance < 1e-26
    variance *= scale * scale
    if exact or not (0 < variance < np.inf and np.isfinite(b).all()):
        return DEGENERATE, b, 0.0, e, spread
    return FITTED, b, variance, e, np.sqrt(spread)


@compiled
def residual_z(x: Floats, b: Floats, v: int, c: int, variance: float) -> float:
    """The mean of a series' errors under a given model, in standard errors."""
    known, e, run = np.empty(x.size, np.bool_), np.empty(x.size), 0
    for t in range(x.size):
        run = run + 1 if np.isfinite(x[t]) else 0
        known[t] = run > v
    _errors(x, b, v, c, known, known, e)
    return float(e.sum() / np.sqrt(variance * known.sum()))
