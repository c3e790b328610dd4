"""Many one-dimensional integrals of functions with a single peak, on the log scale.

Most are nearly Gaussian, and a short Gauss-Hermite rule at the peak settles them. The rest, such as a zero count under
a wide prior or a peak near a bound, are cut into pieces until each piece is resolved.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

# The log of the integrands numbered in the second argument, at points whose last axis runs over those integrands.
LogFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Each rule's length, and how large its last two Hermite coefficients may be. The error is about their square.
_HERMITE_RULES = ((9, 1e-3), (25, 1e-4))
_N_CHEBYSHEV, _PIECE_ERROR = 17, 1e-6
# A tail is ignored once it is this far below the peak, in logs; a Gaussian's is by `_CLEARANCE` standard deviations.
_DROP, _CLEARANCE = 20, 6.5
_MAX_STEPS = 200
# A step from x is at most this much more than |x|, which keeps it from leaping to where a link overflows.
_STRIDE = 2


def log_integrals(f: LogFunction, start: np.ndarray, width: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The log of the integral of each exp(f) from `lower` to `upper`. `start` and `width` are guesses at its peak."""
    with np.errstate(all="ignore"):
        centre, scale = _peaks(f, start.astype(float), width.astype(float), lower, upper)
        result = np.full(len(centre), np.nan)
        clear = (centre - _CLEARANCE * scale > lower) & (centre + _CLEARANCE * scale < upper)
        for n_node, tolerance in _HERMITE_RULES:
            left = np.flatnonzero(clear & np.isnan(result))
            nodes, projection = _hermite(n_node)
            logs = f((centre[left] + scale[left] * nodes[:, None]).clip(lower, upper), left)
            top = logs[n_node // 2]
            total, *last = np.einsum("kj,ji->ki", projection, np.exp(logs - top))
            resolved = abs(last[0]) + abs(last[1]) < tolerance * total
            result[left] = np.where(resolved, top + np.log(total * scale[left]), np.nan)
        left = np.flatnonzero(np.isnan(result))
        result[left] = _in_pieces(f, left, centre[left], scale[left], lower, upper)
    if not np.isfinite(result).all():
        raise ArithmeticError("an integral did not converge")
    return result


def _peaks(
    f: LogFunction, x: np.ndarray, scale: np.ndarray, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on differences, kept within a bracket of the peak. `scale` becomes the peak's width."""
    left, low, high = np.arange(len(x)), np.full(len(x), lower), np.full(len(x), upper)
    last_move = np.full(len(x), np.inf)
    for _ in range(_MAX_STEPS):
        h = np.minimum(scale[left] / 8, (upper - lower) / 8)
        here = x[left].clip(lower + 2 * h, upper - 2 * h)  # f may be -inf on a bound
        before, at, after = f(here + h * np.array([[-1], [0], [1]]), left)
        slope, bend = (after - before) / (2 * h), (2 * at - after - before) / h**2
        concave = (bend > 0) & np.isfinite(bend)
        width = np.where(concave, bend**-0.5, np.where(np.isfinite(bend), scale[left], h))
        # Differences across more than the peak's width say little, except that it is narrower.
        trusted = h <= width / 2
        step = np.where(concave, slope / bend, np.sign(slope) * 4 * width)
        step = np.where(trusted, step, 0)
        going = ~trusted | (abs((here + step).clip(lower, upper) - x[left]) > width / 2)
        step = step.clip(-_STRIDE - abs(here), _STRIDE + abs(here))
        low, high = np.where(step > 0, here - h, low), np.where(step < 0, here + h, high)
        target = (here + step).clip(lower, upper)
        move = abs(target - x[left])
        # A last step that is short beside the width may still go over a cliff, and then is not taken.
        last = np.flatnonzero(~going)
        target[last] = np.where(f(target[last], left[last]) >= at[last], target[last], here[last])
        stalled = going & trusted & ((target < low) | (target > high) | (move > last_move / 2))
        target = np.where(stalled & np.isfinite(high - low), (low + high) / 2, target)
        last_move = np.where(trusted, abs(target - x[left]), last_move)
        x[left], scale[left] = target, np.where(trusted, width, np.maximum(width, h / 8))
        left, low, high, last_move = left[going], low[going], high[going], last_move[going]
        if not len(left):
            break
    return x, scale


def _in_pieces(
    f: LogFunction, which: np.ndarray, centre: np.ndarray, scale: np.ndarray, lower: float, upper: float
) -> np.ndarray:
    """Clenshaw-Curtis rules on each side of the peak. They include both ends of a piece, so no cliff can hide there."""
    top, n = f(centre, which), len(which)
    owner, near = np.tile(np.arange(n), 2), np.tile(centre, 2)
    reach, far, left = np.concatenate([-scale, scale]) * _CLEARANCE, near.copy(), np.arange(2 * n)
    for _ in range(_MAX_STEPS):
        far[left] = (near[left] + reach[left]).clip(lower, upper)
        high = f(far[left], which[owner[left]]) > top[owner[left]] - _DROP
        left = left[high & (lower < far[left]) & (far[left] < upper)]
        if not len(left):
            break
        reach[left] *= 2
    nodes, projection = _chebyshev(_N_CHEBYSHEV)
    total = np.zeros(n)
    for _ in range(_MAX_STEPS):
        heights = np.exp(f((near + (far - near) * nodes[:, None]).clip(lower, upper), which[owner]) - top[owner])
        area, *last = np.einsum("kj,ji->ki", projection, heights) * abs(far - near)
        split = abs(last[0]) + abs(last[1]) > _PIECE_ERROR * (total + np.bincount(owner, area, n))[owner]
        split &= abs(far - near) > 8 * np.spacing(abs(near))
        total += np.bincount(owner[~split], area[~split], n)
        if not split.any():
            return top + np.log(total)
        middle = (near[split] + far[split]) / 2
        owner, near, far = np.tile(owner[split], 2), np.r_[near[split], middle], np.r_[middle, far[split]]
    raise ArithmeticError("an integral did not converge")


@cache
def _hermite(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and rows that take heights there to the integral and to the last two orthonormal coefficients."""
    from numpy.polynomial.hermite_e import hermegauss, hermevander

    nodes, weights = hermegauss(n)
    basis = hermevander(nodes, n - 1).T[[0, -2, -1]]
    basis /= np.sqrt(basis**2 @ weights / weights.sum())[:, None]
    return nodes, basis * weights * np.exp(nodes**2 / 2)


@cache
def _chebyshev(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The same for Chebyshev's points on the unit interval."""
    from numpy.polynomial.chebyshev import chebpts2, chebvander

    nodes = chebpts2(n)
    coefficients = np.linalg.inv(chebvander(nodes, n - 1))
    integral = 1 / (1 - np.arange(0, n, 2) ** 2) @ coefficients[::2]
    return (nodes + 1) / 2, np.vstack([integral, coefficients[-2:]])
