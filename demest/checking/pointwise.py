"""The log-likelihood of each cell with its own parameter integrated out, for leave-one-out cross-validation.

A cell's parameter follows its own datum, so weights that were conditioned on it would be far too variable. With mu the
sum of the terms and sd the noise between cells, what is wanted is

    p(y | mu, sd) = the integral of p(y | eta) N(eta; mu, sd^2) d eta,   with eta kept within any bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import DemographicError, Values
from demest.checking.quadrature import log_integrals
from demest.plan.cell_draws import CellDraws
from demest.plan.hierarchy import HierarchyPlan
from demest.results.rows import Box, LazyRows, box_shape, labelled, pick

if TYPE_CHECKING:
    from demest.results.results import Results

# Integrals are done this many at a time, so that their nodes stay in the cache.
_TILE = 8192


def log_likelihood(fit: Any) -> Values:
    """Draws of the log probability of each cell's datum, given the terms and scales but not the cell's own parameter.

    This is what leave-one-out cross-validation needs, and `to_arviz()` includes it. Cells that are missing, have no
    exposure or are structural zeros are NaN.
    """
    if reason := why_no_likelihood(fit):
        raise DemographicError("This result has no pointwise log-likelihood.", reason)
    fit._require_draws()
    return labelled(Values, Pointwise(fit), fit._plan.y.dimensions)


def why_no_likelihood(results: Results) -> str | None:
    """Why leaving out one cell has no clear meaning for these results, if it has none."""
    if results._kind == "pooled":
        return "Its draws come from different data sets. Use one of the fits that were pooled."
    if results._kind != "model":
        return "It needs a fit from estimate_model(), in which each datum has one cell and one parameter of its own."
    if getattr(results._plan.model.likelihood, "rounded", False):
        return "Its data are randomly rounded. To compare models, fit them without `rounded = TRUE`."
    if results._plan.hierarchies["model",].outcome.cell_parameters:
        return "Each cell's dispersion follows its own datum, and is not integrated out. Try a backtest instead."
    if results._plan.tied is not None:
        return "A benchmark or a subtotal ties cells together, so none can be left out alone. Fit the model without it."
    return None


class Pointwise(LazyRows):
    """The log-likelihood in the layout of y, computed as it is read."""

    def __init__(self, fit: Results) -> None:
        self._hierarchy = hierarchy = fit._plan.hierarchies["model",]
        self._y, self._size = hierarchy.from_storage(hierarchy.y), hierarchy.from_storage(hierarchy.size)
        self.observed = self._size > 0
        self._means, cells = fit._smooth_effects(("model",)).cell_means(), CellDraws(hierarchy)
        self._theta = fit._quantities[cells.cells_path].rows()
        self.shape = self._theta.shape
        sd, own = (read(lambda path: fit._stored(path)[:]) for read in (cells.noise_sd, cells.own_parameter))
        self._sd, self._own = (None if x is None else np.broadcast_to(x.ravel(), len(self)) for x in (sd, own))

    def read(self, box: Box) -> np.ndarray:
        result, places = np.full(box_shape(box), np.nan), np.nonzero(self.observed[box[1:]])
        if len(places[0]):
            cells = [along + cut.start for along, cut in zip(places, box[1:], strict=True)]
            index: tuple[Any, ...] = (slice(None), *places)
            result[index] = self.pick(cells, box[0])
        return result

    def pick(self, cells: Sequence[np.ndarray], rows: slice) -> np.ndarray:
        y, size = self._y[tuple(cells)], self._size[tuple(cells)]
        result = np.full((rows.stop - rows.start, len(y)), np.nan)
        seen = np.flatnonzero(size > 0)
        step = max(1, 32 * _TILE // max(1, len(seen)))
        for first in range(0, len(result) if len(seen) else 0, step):
            block = slice(rows.start + first, min(rows.start + first + step, rows.stop))
            mu, theta = (pick(x, [along[seen] for along in cells], block) for x in (self._means, self._theta))
            sd, own = (None if x is None else x[block, None] for x in (self._sd, self._own))
            result[first : first + step, seen] = marginal(self._hierarchy, y[seen], size[seen], mu, sd, own, theta)
        return result


def marginal(hierarchy: HierarchyPlan, y: Any, size: Any, mu: Any, sd: Any, own: Any, theta: Any) -> np.ndarray:
    """The integral above. The arguments broadcast, and `theta` is only a first guess at each cell's parameter."""
    outcome = hierarchy.outcome
    if "shape" in outcome.scales:
        return _negative_binomial(y, outcome.inverse_link(mu) * size, own)
    if hierarchy.noise.is_zero:
        return outcome.log_density(y, outcome.inverse_link(mu), size, own)
    if hierarchy.is_exact:
        logs = -0.5 * ((y - mu) / sd) ** 2
    else:
        shape = np.broadcast_shapes(*map(np.shape, (y, size, mu, sd, theta)))
        flat = [None if x is None else np.broadcast_to(x, shape).ravel() for x in (y, size, mu, sd, own, theta)]
        logs = np.empty(shape)
        for first in range(0, logs.size, _TILE):
            tile = slice(first, first + _TILE)
            logs.reshape(-1)[tile] = _integrals(hierarchy, *(None if x is None else x[tile] for x in flat))
    return logs - np.log(sd * np.sqrt(2 * np.pi)) - _log_mass(mu, sd, hierarchy.lower, hierarchy.upper)


def _integrals(hierarchy: HierarchyPlan, y: Any, size: Any, mu: Any, sd: Any, own: Any, theta: Any) -> np.ndarray:
    outcome = hierarchy.outcome

    def integrand(eta: np.ndarray, i: np.ndarray) -> np.ndarray:
        fit = outcome.log_density(y[i], outcome.inverse_link(eta), size[i], None if own is None else own[i])
        # A rate that overflows has no density.
        return np.fmax(fit, -np.inf) - 0.5 * ((eta - mu[i]) / sd[i]) ** 2

    start = outcome.link(theta)
    start = np.where(np.isfinite(start), start, mu)
    return log_integrals(integrand, start, np.minimum(sd, 1 / np.sqrt(1 + abs(y))), hierarchy.lower, hierarchy.upper)


def _negative_binomial(y: Any, mean: Any, shape: Any) -> np.ndarray:
    """In a form that keeps its digits when the shape is huge."""
    from scipy.special import betaln, xlogy

    ways = -betaln(y + 1, shape) - np.log(y + shape)
    return ways - shape * np.log1p(mean / shape) + xlogy(y, mean / (mean + shape))


def _log_mass(mu: Any, sd: Any, lower: float, upper: float) -> Any:
    """The log of a normal distribution's probability between the bounds, taken from whichever tail is smaller."""
    from scipy.special import log_ndtr

    if lower == -np.inf and upper == np.inf:
        return 0.0
    low, high = (lower - mu) / sd, (upper - mu) / sd
    less, more = log_ndtr(np.where(low > 0, -high, low)), log_ndtr(np.where(low > 0, -low, high))
    return more + np.log(-np.expm1(less - more))
