"""Multiple imputation of counts whose category is unknown."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.align import Concordances, cell_map, describe_cells
from dembase.checks import check_count, generator
from dembase.errors import warn
from dembase.operations.subtotals import subtotal_groups
from demest.plan.outcomes import refuse
from demest.spec import Poisson

if TYPE_CHECKING:
    from demest.results.fit import Fit


def impute_category(
    fit: Fit, unknown: Counts, n: int = 10, *, concordances: Concordances | None = None, seed: Any = None
) -> list[Counts]:
    """`n` completed data sets: this fit's `y`, plus the `unknown` counts shared out among its cells at random.

    `unknown` lacks a dimension of `y`, or has coarser groups. Each data set takes another draw of the fit, and shares
    are in proportion to rate times exposure, so the category is taken to be missing at random. Counts that fall under
    a subtotal are added to it. Pass the result to `estimate_imputed`.
    """
    plan = fit._plan
    if getattr(plan, "datasets", None) or not isinstance(plan.model.likelihood, Poisson):
        raise DemographicError("Unknown categories are imputed from a Poisson model fitted by estimate_model().")
    if plan.model.likelihood.rounded:
        raise DemographicError("Shares cannot be added to counts that were rounded.", "Leave out `rounded`.")
    if not isinstance(unknown, Counts) or unknown._has_draws:
        raise DemographicError("`unknown` must be Counts without draws.", 'Try y.subarray(region="Not stated").')
    check_count("n", n)
    if n > fit.n_iteration:
        raise DemographicError(f"`n` is {n:,}, but the fit has only {fit.n_iteration:,} draws.")
    y, rng = plan.y, generator(seed)
    unknown = _without_placeholders(unknown, y)
    cells = unknown.to_numpy()
    headline = "`unknown` must hold whole numbers, 0 or more."
    refuse(~np.isfinite(cells) | (cells < 0) | (cells % 1 > 0), cells, unknown.dimensions, headline, "Use 0 for none.")
    owner = cell_map(y.dimensions, unknown.dimensions, concordances, source_name="y", target_name="unknown")
    size = 1.0 if plan.exposure is None else plan.exposure.to_numpy()
    unusable = np.isnan(size) & (owner >= 0) & (cells.ravel()[owner] > 0)
    headline = "`exposure` is missing for cells that could take a share of `unknown`."
    refuse(unusable, y.to_numpy(), y.dimensions, headline, "Supply it; 0 gives a cell no share.")
    rates, shares = fit._quantities["model", "likelihood", "rate"].rows(), []
    # Draws that are far apart, and from all chains, are the nearest to independent.
    for row in ((np.arange(n) + 0.5) * fit.n_iteration / n).astype(int):
        expected = Values._build(np.nan_to_num(rates[row : row + 1][0] * size), y.dimensions)
        shares.append(unknown.redistribute(expected, concordances=concordances, seed=rng).to_numpy())
    lost = np.mean(shares, axis=0) * (np.isnan(y.to_numpy()) & (subtotal_groups(y)[1] < 0))
    if lost.any():
        warn(
            f"About {lost.sum():,.0f} of the unknown counts fall in cells that are missing, and that stay so: "
            f"{describe_cells(y.dimensions, lost > 0)}. If such cells cannot have events, make them structural zeros."
        )
    return [_completed(y, share) for share in shares]


def _without_placeholders(unknown: Counts, y: Counts) -> Counts:
    """Without any dimension whose only label, such as "Not stated", is no category of y."""
    for own in unknown.dimensions:
        is_foreign = own.name in y.dims and not own.is_ordered and own.labels[0] not in y.labels(own.name)
        if len(own) == 1 and is_foreign and len(unknown.dims) > 1:
            unknown = unknown.subarray(**{own.name: own.labels[0]})
    return unknown


def _completed(y: Counts, share: np.ndarray) -> Counts:
    completed = Counts._build(y.to_numpy() + share, y.dimensions)
    for totals, concordances in y._subtotals or ():
        owner = cell_map(y.dimensions, totals.dimensions, concordances)
        added = np.bincount(owner[owner >= 0], share[owner >= 0], totals.to_numpy().size).reshape(totals.shape)
        completed = completed.attach_subtotals(totals + added, concordances=concordances)
    return completed
