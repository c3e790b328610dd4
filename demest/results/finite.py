"""Quantities of the finite population or table at hand, rather than of the process behind it."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.checks import generator
from dembase.errors import suggestion
from dembase.operations.compatible import summed_to
from demest.plan.outcomes import refuse
from demest.plan.priors.term import categories
from demest.results.imputation import Imputed
from demest.results.rows import Box, LazyRows, Rows, labelled, row_blocks, rows_of
from demest.spec import Binomial, Normal, Poisson

if TYPE_CHECKING:
    from demest.results.fit import Fit


def fetch_finite_sd(fit: Fit, where: str | Sequence[str] = "model") -> Values:
    """Draws of how much each term's effects vary: the root of their sum of squares over their degrees of freedom.

    It measures the effects in this table, whatever their prior, so terms can be compared. Where a fit has several
    models, `where` names one, as in "data_models/census".
    """
    hierarchies = {"/".join(prefix): hierarchy for prefix, hierarchy in fit._plan.hierarchies.items()}
    path = where if isinstance(where, str) else "/".join(where)
    if path not in hierarchies:
        raise DemographicError(f"The fit has no model at {path!r}.", suggestion(path, hierarchies))
    terms = [term for term in hierarchies[path].terms if term.dims]
    if not terms:
        raise DemographicError(f"The model at {path!r} has no terms but an intercept.")
    draws = np.empty((fit.n_iteration, len(terms)))
    for column, term in enumerate(terms):
        effects = rows_of(fit._entries[*term.prefix, "prior", term.name]())
        freedom = _degrees_of_freedom(~np.isnan(effects[:1][0]))
        for rows in row_blocks(0, fit.n_iteration, term.size):
            draws[rows, column] = np.sqrt(np.nansum(effects[rows].reshape(-1, term.size) ** 2, axis=1) / freedom)
    return labelled(Values, draws, [categories("term", [term.name for term in terms])])


def _degrees_of_freedom(present: np.ndarray) -> int:
    """The product of the lengths less one. Elements that cover only structural zeros are absent, and do not count."""
    axes = range(present.ndim)
    lengths = [int(present.any(tuple(other for other in axes if other != axis)).sum()) for axis in axes]
    return max(1, prod(n - 1 for n in lengths) - (prod(lengths) - int(present.sum())))


def finite_y(fit: Fit, total: Counts, *, sampled: Counts | None = None, seed: Any = None) -> Any:
    """Draws of `y` for a whole population: what was observed, plus a prediction for the units outside the sample.

    `total` is the population of each cell, and `sampled` the part of it behind `y`, by default the exposure. Counts
    are added up, while the Values of a normal model are averaged over units.
    """
    plan = fit._plan
    if ("model",) not in plan.hierarchies or not isinstance(plan.model.likelihood, Poisson | Binomial | Normal):
        raise DemographicError("finite_y() is for a Poisson, binomial or normal model of one table.")
    outcome, layout = plan.hierarchies["model",].outcome, plan.y.dimensions
    if sampled is None and plan.exposure is None:
        raise DemographicError("The model has no exposure, so `sampled` must say how many units lie behind `y`.")
    whole, seen = _units("total", total, fit), _units("sampled", plan.exposure if sampled is None else sampled, fit)
    if plan.exposure is not None:
        seen = np.where(np.isnan(plan.exposure.to_numpy()), 0.0, seen)
    refuse(np.isnan(whole - seen), whole - seen, layout, "`total` or `sampled` has missing cells.", "Fill them in.")
    refuse(whole < seen, whole, layout, "`total` is less than what was sampled.", "It must include the sample.")
    y, unseen = fit.fetch(["y"]), whole - seen
    observed = rows_of(y) if y._has_draws else np.broadcast_to(y.to_numpy(), (fit.n_iteration, *y.shape))
    if plan.exposure is not None:
        outcome.check(np.full(y.shape[: len(layout)], np.nan), unseen, layout)
        size, keep, add = unseen, ~np.isnan(plan.exposure.to_numpy()), np.ones(seen.shape)
    else:
        headline = "Without exposure, a cell with no sample says nothing about its other units."
        refuse(seen == 0, seen, layout, headline, "Merge it with others.")
        # The unseen units are `ratio` more samples like the one seen.
        ratio, keep = unseen / seen, np.ones(seen.shape)
        size, add = ratio, keep
        if outcome.name == "mean":
            size, add = ratio * (1 if plan.weights is None else plan.weights.to_numpy()), ratio
        if isinstance(y, Values):
            keep, add = keep / (1 + ratio), add / (1 + ratio)
    theta = fit._quantities["model", "likelihood", outcome.name].rows()
    own, stream = next(fit._own_parameters(("model",)), None), int(generator(seed).integers(2**63))
    predicted = Imputed(np.where(unseen > 0, np.nan, 0.0), size, outcome, theta, own, stream)
    return labelled(type(y), _Combined(observed, keep, predicted, add), layout)


def _units(name: str, counts: Any, fit: Fit) -> np.ndarray:
    if not isinstance(counts, Counts):
        raise DemographicError(f"`{name}` must be Counts, not {type(counts).__name__}.")
    layout = fit._plan.y.dimensions
    cells = summed_to(counts, layout, names=(name, "y"))
    refuse((cells < 0) | np.isinf(cells), cells, layout, f"`{name}` has negative or infinite cells.", "Correct them.")
    return cells


class _Combined(LazyRows):
    """keep * observed + add * predicted, where a cell that is not kept may be missing."""

    def __init__(self, observed: Rows, keep: np.ndarray, predicted: Rows, add: np.ndarray) -> None:
        self._observed, self._keep, self._predicted, self._add = observed, keep, predicted, add
        self.shape = predicted.shape

    def read(self, box: Box) -> np.ndarray:
        keep = self._keep[box[1:]]
        return np.where(keep > 0, keep * self._observed[box], 0) + self._add[box[1:]] * self._predicted[box]
