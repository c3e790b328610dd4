"""The structured priors, written out afresh with dense matrices, as models for `support.oracle`.

Each function draws a whole term, as [its own dimensions..., series..., scales, variates].
"""

import numpy as np
from scipy import linalg


def scale(p, name):
    return p.half_t(name, 0.3)


def errors(p, term, *shape):
    return scale(p, f"{term}/scale_error") * p.normal(*shape)


def combine(matrix, x):
    return np.tensordot(matrix, x, axes=1)


def spatial_covariance(n, pairs):
    laplacian = np.zeros((n, n))
    for i, j in pairs:
        laplacian[[i, j], [j, i]] = -1
    laplacian -= np.diag(laplacian.sum(axis=1))
    covariance, reached = np.linalg.pinv(laplacian, hermitian=True, rcond=1e-9), linalg.expm(abs(laplacian)) > 0
    typical = np.array([np.exp(np.log(covariance.diagonal()[row]).mean()) if row.sum() > 1 else 1 for row in reached])
    return covariance / typical + np.diag(reached.sum(axis=1) == 1)


def bym2(p, n, pairs, total, share, *series):
    values, vectors = np.linalg.eigh(spatial_covariance(n, pairs))
    field = combine(vectors * np.sqrt(values.clip(0)), p.normal(n, *series))
    return total * (np.sqrt(share) * field + np.sqrt(1 - share) * p.normal(n, *series))


def spline(p, midpoints, n, slope, curve, *series):
    x = (midpoints - midpoints.mean()) / midpoints.std()
    distance = abs((n - 3) * (x[:, None] - x[0]) / np.ptp(x) - np.arange(-1, n - 1))
    bumps = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
    line = np.column_stack([np.ones_like(x), x])
    curves = (np.eye(len(x)) - line @ np.linalg.pinv(line)) @ bumps @ np.linalg.pinv(np.diff(np.eye(n), 2, axis=0))
    curves /= np.sqrt(np.mean(np.diag(curves @ curves.T)))
    return slope * combine(x[:, None], p.normal(1, *series)) + curve * combine(curves, p.normal(n - 2, *series))


def learn(schedules, n):
    """The mean and the components of schedules that are laid out as [age, schedule]."""
    shapes = schedules - schedules.mean(axis=0)
    values, vectors = np.linalg.eigh(np.cov(shapes))
    return shapes.mean(axis=1), vectors[:, -n:] * np.sqrt(values[-n:])


def moving_coefficients(p, n_time, n, step, drift, damp, *series):
    """As [component, time, series...]."""
    walks, drifts = p.dlm(n_time, n, *series, level=step, damp=damp, start=0), drift * p.normal(n, *series)
    return np.stack(np.broadcast_arrays(*(walks[k] + (k + 1) * drifts for k in range(n_time))), axis=1)


def cohorts(p, widths, n_time, step, damp, *series):
    """As [age, time, series...], for age groups that are these numbers of steps wide."""
    n_lag = sum(widths)
    path = p.dlm(n_lag + n_time - 1, *series, level=step, damp=damp, start=0)
    single = np.stack([path[n_lag - 1 - age :][:n_time] for age in range(n_lag)])
    return np.stack([group.mean(axis=0) for group in np.split(single, np.cumsum(widths)[:-1])])


def autoregression(p, n_time, step, correlations, *series):
    """Of order up to 3, from its autocovariances."""
    r1, r2, r3 = (np.broadcast_to(r, (p.n, 1))[:, 0] for r in [*correlations, 0, 0][:3])
    phi = [r1 - r1 * r2 - r2 * r3, r2 - r3 * r1 * (1 - r2), r3]
    rho = [np.ones(p.n), r1, r1**2 + r2 * (1 - r1**2)]
    while len(rho) < n_time:
        rho.append(sum(a * b for a, b in zip(phi, rho[::-1], strict=False)))
    lags = abs(np.subtract.outer(range(n_time), range(n_time)))
    root = np.linalg.cholesky((np.array(rho) / ((1 - r1**2) * (1 - r2**2) * (1 - r3**2))).T[:, lags])
    z = p.normal(n_time, *series)
    return step * np.stack([sum(root[:, i, j, None] * z[j] for j in range(i + 1)) for i in range(n_time)])
