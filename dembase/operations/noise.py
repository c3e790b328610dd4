"""Random rounding, and random values from a quick log-linear fit."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

import dembase
from dembase.align import describe_cells
from dembase.checks import Seed, check_count, generator
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.operations.split import require_whole, share_out
from dembase.operations.subtotals import subtotal_groups

_MAX_SWEEPS = 200


def round3(x: dembase.Counts, *, seed: Seed = None) -> dembase.Counts:
    """Round at random to a multiple of 3, without bias: to the nearer one with probability 2/3."""
    require_whole(x, "round to base 3", "Try round() first.", allow_negative=True)
    cells = x.to_numpy()
    remainder = cells % 3
    return x._derive(cells - remainder + 3 * (3 * generator(seed).random(x.shape) < remainder), x.dimensions)


def impute(x: dembase.DemographicArray, *, seed: Seed = None) -> Any:
    """Fill missing cells at random from a fit of main effects, keeping to any subtotals.

    This is for starting values and quick looks: it carries none of the uncertainty that a model would.
    """
    cells, rng = x.to_numpy(), generator(seed)
    if not np.isnan(cells).any():
        return x
    drawn = _simulate(x, 1, x.shape, rng)
    if x._subtotals:
        values, group = subtotal_groups(x)
        totals = x._build(values, [Dimension("subtotal", "state", "categories", ("",) * len(values))])
        weights = _fit(cells, 1, x._has_draws, multiplicative=True) + 1e-9
        drawn = np.where(group >= 0, share_out(totals, group, weights, False, rng), drawn)
    return x._build(np.where(np.isnan(cells), drawn, cells), x.dimensions)


def perturb(x: dembase.DemographicArray, n: int = 1, *, order: int = 2, seed: Seed = None) -> Any:
    """`n` noisy copies, as draws, from a fit with interactions of up to `order` dimensions. Missing cells stay so."""
    check_count("n", n)
    check_count("order", order)
    if x._has_draws:
        raise DemographicError("This array already has draws.", "Try collapse_iterations(np.median) first.")
    drawn = _simulate(x, order, (n, *x.shape), generator(seed))
    drawn[:, np.isnan(x.to_numpy())] = np.nan
    return x._derive(np.moveaxis(drawn, 0, -1), [*x.dimensions, Dimension.iterations(n)])


def _simulate(x: dembase.DemographicArray, order: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Poisson for counts of zero or more; otherwise normal, on the log scale if all the cells are positive."""
    cells = x.to_numpy()
    if x._find("quantile") or np.isnan(cells).all():
        raise DemographicError("There is nothing to fit: the cells are all missing, or are quantiles.")
    if np.isinf(cells).any():
        raise DemographicError("Cannot fit infinite cells.", describe_cells(x.dimensions, np.isinf(cells)))
    is_counts = isinstance(x, dembase.Counts)
    if is_counts and np.nanmin(cells) >= 0:
        return rng.poisson(_fit(cells, order, x._has_draws, multiplicative=True), shape).astype(float)
    logged = np.nanmin(cells) > 0
    cells = np.log(cells) if logged else cells
    # A saturated fit would leave no residuals to take the noise from.
    fitted = _fit(cells, min(order, len(x.dims) - x._has_draws - 1), x._has_draws, multiplicative=False)
    drawn = rng.normal(fitted, np.sqrt(np.nanmean((cells - fitted) ** 2)), shape)
    if is_counts:
        return drawn.round()
    if logged:
        return np.exp(drawn)
    return np.maximum(drawn, 0) if np.nanmin(cells) == 0 else drawn


def _fit(cells: np.ndarray, order: int, has_draws: bool, *, multiplicative: bool) -> np.ndarray:
    """Fit the margins of the observed cells, by iterative proportional fitting or its additive form, draw by draw."""
    observed, known = ~np.isnan(cells), np.nan_to_num(cells)
    axes = range(cells.ndim - has_draws)
    summed_over = list(combinations(axes, max(len(axes) - order, 0)))
    fitted = np.full(cells.shape, known.sum() / observed.sum())
    for _ in range(_MAX_SWEEPS):
        before = fitted
        for others in summed_over:
            wanted, reached = known.sum(others, keepdims=True), (fitted * observed).sum(others, keepdims=True)
            if multiplicative:
                fitted = fitted * np.divide(wanted, reached, out=np.ones_like(wanted), where=reached > 0)
            else:
                fitted = fitted + (wanted - reached) / np.maximum(observed.sum(others, keepdims=True), 1)
        if np.allclose(fitted, before, rtol=1e-6):
            break
    return fitted
