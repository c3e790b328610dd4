"""Independent draws from the prior of one hierarchical model.

Scales and coefficients are drawn here. Given those, each compiled term draws its own effects, so the equations of a
prior are written once.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from dembase.errors import DemographicError, listing
from demest.plan.cell_draws import CellDraws
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.plan import Path
from demest.plan.priors.term import TermPlan
from demest.plan.scales import ScaleLaw
from demest.sampler.prior import draw_effects
from demest.sampler.scales import Law

Batch = dict[Path, np.ndarray]
IMPROPER = "A flat prior has no draws, so this model cannot be simulated."
MAKE_PROPER = "Put a proper prior in place of Flat()."


def draw_prior(hierarchy: HierarchyPlan, n: int, rng: np.random.Generator) -> Batch:
    """`n` draws of each of `hierarchy.variables`, laid out as a fit stores them."""
    _refuse_flat(hierarchy)
    drawn = {path: draw_scale(law, n, rng) for path, law in _cell_scales(hierarchy).items() if law.is_free}
    for term in hierarchy.terms:
        if not term.is_fixed:
            drawn |= _draw_term(term, n, rng)
    return with_fresh_cells(hierarchy, drawn, n, rng)


def with_fresh_cells(
    hierarchy: HierarchyPlan, drawn: Mapping[Path, np.ndarray], n: int, rng: np.random.Generator
) -> Batch:
    """These `n` draws of the terms and scales, with the cells' own parameters drawn anew from them."""
    cells, get = CellDraws(hierarchy), drawn.__getitem__
    theta = cells.draw_cells(cells.cell_means(cells.stored_effects(get), n), get, rng)
    stored = theta.transpose(0, *(1 + cells.dims.index(name) for name in hierarchy.layout.dims))
    own = {(*cells.prefix, "likelihood", k): x for k, x in hierarchy.outcome.draw_own(stored.shape, rng).items()}
    return {**drawn, **own, cells.cells_path: np.ascontiguousarray(stored)}


def draw_scale(law: ScaleLaw, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of one parameter, between the limits that the sampler keeps to."""
    from scipy.special import stdtr, stdtrit

    if not law.is_free:
        return np.full(n, law.typical)
    limits = np.array([law.lower, law.upper])
    if law.law == Law.BETA:
        drawn = law.lower + (law.upper - law.lower) * rng.beta(law.a, law.b, n)
    elif law.law == Law.HALF_T:
        most, least = stdtr(law.a, -limits / law.b)
        drawn = -law.b * stdtrit(law.a, rng.uniform(least, most, n))
    elif law.law == Law.SHRINKAGE:
        drawn = 1 / rng.uniform(1 / (law.a + law.upper), 1 / (law.a + law.lower), n) - law.a
    else:
        raise DemographicError(IMPROPER, MAKE_PROPER)
    return drawn.clip(*np.nextafter(limits, limits[::-1]))


def _cell_scales(hierarchy: HierarchyPlan) -> dict[Path, ScaleLaw]:
    own = {(*hierarchy.prefix, "likelihood", name): law for name, law in hierarchy.outcome.scales.items()}
    return own | {(*hierarchy.prefix, "prior", "sd"): hierarchy.noise}


def _refuse_flat(hierarchy: HierarchyPlan) -> None:
    flat = ["/".join(path) for path, law in _cell_scales(hierarchy).items() if law.is_flat]
    for term in hierarchy.terms:
        flat += [f"the {direction.what} of `{term.name}`" for direction in term.flat_directions()]
        flat += [f"{name} of `{term.name}`" for name, law in term.scales.items() if law.is_flat]
    if flat:
        raise DemographicError(IMPROPER, f"The prior is flat for {listing(flat)}.", MAKE_PROPER)


def _draw_term(plan: TermPlan, n: int, rng: np.random.Generator) -> Batch:
    term, records = plan.build()
    scales = np.column_stack([draw_scale(law, n, rng) for law in plan.scales.values()])
    drawn = {variable.path: np.empty((n, *variable.shape)) for variable in plan.variables}
    for i in range(n):
        term.scales.state["value"][:] = scales[i]
        if (coef := plan.coefficients) is not None:
            spread = coef.scale * np.sqrt(_mixing_variances(coef.df, rng))
            term.regression.state["coef"][:] = rng.normal(coef.mean, spread)
        if plan.df < math.inf:
            term.state["relative"][:] = _mixing_variances(np.full(plan.size, plan.df), rng)
        plan.draw_mixing(term, rng)
        draw_effects(term, rng)
        for path, rows in drawn.items():
            rows[i] = records[path].reshape(rows.shape[1:])
    return drawn


def _mixing_variances(df: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The variances that turn normal draws into t draws; 1 where `df` is infinite."""
    variances, finite = np.ones(len(df)), np.isfinite(df)
    variances[finite] = df[finite] / rng.chisquare(df[finite])
    return variances
