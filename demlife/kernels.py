"""Life-table arithmetic on plain arrays, with age on axis 0 and valid rates.

With width n, and for each person alive at the start of a group,

    years lived   L/l = n / (1 + (n - a) m)      (1/m in the open group)
    deaths        q   = m L/l
    expectancy    e   = L/l + (1 - q) e_next

Working backwards from the oldest group never divides by l, so e stays finite where l underflows.
"""

from collections.abc import Sequence

import numpy as np

from demlife.ax import Array, by_age, constant_hazard_ax


def years_lived(mx: Array, ax: Array, widths: Array) -> Array:
    """L/l, given ax from `usable_ax`."""
    closed = int(np.isfinite(widths).sum())
    n = by_age(widths[:closed], mx.ndim)
    return np.concatenate([n / (1 + (n - ax[:closed]) * mx[:closed]), 1 / mx[closed:]])


def death_probability(mx: Array, ax: Array, widths: Array) -> Array:
    """q, given ax from `usable_ax`."""
    qx = np.minimum(mx * years_lived(mx, ax, widths), 1)
    qx[np.isinf(widths)] = 1
    return qx


def survivors(qx: Array) -> Array:
    """l, starting from 1."""
    lx = np.ones(qx.shape)
    np.cumprod(1 - qx[:-1], axis=0, out=lx[1:])
    return lx


def remaining(years: Array, qx: Array) -> Array:
    """At each age, the expected sum of `years` over that group and all the later ones that a person reaches."""
    total = np.array(np.broadcast_to(years, np.broadcast_shapes(years.shape, qx.shape)))
    for row in range(len(total) - 2, -1, -1):
        total[row] += (1 - qx[row]) * total[row + 1]
    return total


def expectancy(mx: Array, ax: Array | Sequence[Array | float], widths: Array) -> Array:
    """The years that a person at the start of the first group can expect to live before the end of the last.

    `ax` has an entry for each group, which broadcasts against that row of `mx`; an open group's is ignored. Only
    three rows of memory are used.
    """
    e, gain, inverse_years = (np.zeros(mx.shape[1:]) for _ in range(3))
    for row in range(len(widths) - 1, -1, -1):
        m, a, n = mx[row], ax[row], widths[row]
        if n == np.inf:
            np.divide(1, m, out=e)
            continue
        if m.max() * (a if isinstance(a, float) else a.max()) >= 1:
            a = np.where(a * m >= 1, constant_hazard_ax(np.maximum(m, 1 / n), n), a)
        # e = e_next + (L/l) (1 - m e_next)
        np.multiply(m, 1 - a / n, out=inverse_years)
        inverse_years += 1 / n
        np.multiply(m, e, out=gain)
        np.subtract(1, gain, out=gain)
        gain /= inverse_years
        e += gain
    return e


def mx_from_qx(qx: Array, ax: Array, widths: Array) -> Array:
    """m = q / (a q + n (1 - q)), for closed groups."""
    return qx / (ax * qx + by_age(widths, qx.ndim) * (1 - qx))


def merge_ages(mx: Array, ax: Array, breaks: Array, new_breaks: Array) -> tuple[Array, Array]:
    """The mx and ax of wider groups that leave l, T and e unchanged: deaths over years lived, and mean age at death."""
    widths = np.diff(breaks)
    years, qx = years_lived(mx, ax, widths), death_probability(mx, ax, widths)
    edges = np.searchsorted(breaks, new_breaks)
    merged_mx, merged_ax = (np.empty((len(edges) - 1, *mx.shape[1:])) for _ in range(2))
    for row, (first, stop) in enumerate(zip(edges[:-1], edges[1:], strict=True)):
        lx = survivors(qx[first:stop])
        dx = lx * qx[first:stop]
        age_at_death = by_age(breaks[first:stop] - breaks[first], mx.ndim) + ax[first:stop]
        merged_mx[row] = dx.sum(axis=0) / (lx * years[first:stop]).sum(axis=0)
        merged_ax[row] = weighted_mean(age_at_death, dx, (breaks[stop] - breaks[first]) / 2)
    return merged_mx, merged_ax


def weighted_mean(values: Array, weights: Array, otherwise: Array | float, axis: int = 0) -> Array:
    """The mean along an axis, or `otherwise` where no value has any weight."""
    total = weights.sum(axis=axis)
    return np.where(total > 0, (values * weights).sum(axis=axis) / np.where(total > 0, total, 1), otherwise)
