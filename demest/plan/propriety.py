"""Refuses flat priors that leave the posterior improper.

Write X for the columns by which flat parameters move the cells. The data must pin every direction of X that moves any
cell, and a standard deviation with a flat prior needs enough further directions to vary in.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import DemographicError
from dembase.align import describe_cells
from dembase.errors import listing
from demest.plan.layout import element_index
from demest.plan.priors.term import FlatDirections, TermPlan

if TYPE_CHECKING:
    from demest.plan.hierarchy import HierarchyPlan

Flats = Sequence[tuple[TermPlan, FlatDirections]]

HEADLINE = "The posterior is improper."
FIX = "Use a proper prior there; the defaults are weak enough for most data."


def check_proper(plan: HierarchyPlan) -> None:
    """Raise an error that names the flat prior at fault, if there is one."""
    flats = [(term, flat) for term in plan.terms for flat in term.flat_directions()]
    scales = [plan.noise, *plan.outcome.scales.values(), *(law for term in plan.terms for law in term.scales.values())]
    if not flats and not any(law.is_flat for law in scales):
        return
    side = plan.outcome.open_side(plan.y, plan.size)
    # A bound closes the open side of every cell with data.
    side[((side < 0) & np.isfinite(plan.lower)) | ((side > 0) & np.isfinite(plan.upper))] = 0
    seen = plan.size > 0
    pinning = seen & (side == 0)
    live = np.ones_like(seen) if plan.structural is None else ~plan.to_storage(plan.structural)
    if flats:
        _check_each_alone(plan, flats, side * seen, seen, live)
        _check_together(plan, flats, side * seen, seen, live)
    for term in plan.terms:
        own = {name: law.a for name, law in term.scales.items() if law.is_flat}
        everything = FlatDirections("effects", np.arange(term.size), np.ones(term.size), centred=True)
        if own:
            free = _rank(plan, [*flats, (term, everything)], pinning) - _rank(plan, flats, pinning)
            _check_scales(f"{listing(own)} of `{term.name}`", free, len(own) + sum(own.values()), "effects")
    needed = sum(1 + law.a for law in scales if law.is_flat)
    if needed:
        _check_scales("the standard deviations", pinning.sum() - _rank(plan, flats, pinning), needed, "cells")


def _check_scales(what: str, free: int, needed: float, things: str) -> None:
    """With k free directions the likelihood of a large scale falls as scale^-k, which must outweigh the prior."""
    if free <= needed:
        fact = f"A flat prior on {what} needs more than {needed:g} free {things} with data, and there are {free}."
        raise DemographicError(HEADLINE, fact, FIX)


def _columns(plan: HierarchyPlan, term: TermPlan, flat: FlatDirections) -> Any:
    from scipy.sparse import csr_array

    element = element_index(plan.layout.lengths, term.stored_dims, plan.layout.dims)
    parts = flat.weight[element], flat.group[element], np.arange(len(element) + 1)
    return csr_array(parts, shape=(len(element), flat.group.max() + 1))


def _rank(plan: HierarchyPlan, flats: Flats, rows: np.ndarray) -> int:
    """The columns of one set are orthogonal, so the widest is projected out and only the rest is dense."""
    from scipy.sparse import diags_array, hstack

    blocks = sorted((_columns(plan, *flat)[rows] for flat in flats), key=lambda block: block.shape[1])
    if not blocks:
        return 0
    widest = blocks.pop()
    squares = widest.power(2).sum(axis=0)
    if not blocks:
        return int(np.count_nonzero(squares))
    rest = hstack(blocks, format="csr")
    cross, gram = widest.T @ rest, (rest.T @ rest).toarray()
    unit = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    gram -= (cross.T @ diags_array(1 / np.where(squares > 0, squares, 1)) @ cross).toarray()
    return int(np.count_nonzero(squares) + np.count_nonzero(np.linalg.eigvalsh(gram * np.outer(unit, unit)) > 1e-9))


def _name(term: TermPlan, flat: FlatDirections) -> str:
    return f"the {flat.what} of `{term.name}`" if term.dims else "the intercept"


def _check_each_alone(plan: HierarchyPlan, flats: Flats, side: np.ndarray, seen: np.ndarray, live: np.ndarray) -> None:
    for term, flat in flats:
        columns = _columns(plan, term, flat)
        for sign in (1, -1):
            # Moving this way, does any cell object?
            objections = abs(columns).T @ (seen & (side == 0)) + (columns * sign * side[:, None] < 0).sum(axis=0)
            loose = (objections == 0) & (abs(columns).T @ live > 0)
            if loose.any():
                shape = [len(dimension) for dimension in term.dimensions]
                where = f" at {describe_cells(term.dimensions, loose[flat.group].reshape(shape))}" if shape else ""
                fact = f"Nothing limits {_name(term, flat)}{where}: the prior is flat, and the data there are missing,"
                raise DemographicError(HEADLINE, f"{fact} all zero, or all successes.", FIX)


def _check_together(plan: HierarchyPlan, flats: Flats, side: np.ndarray, seen: np.ndarray, live: np.ndarray) -> None:
    names = listing(_name(*flat) for flat in flats)
    rank = _rank(plan, flats, live)
    slopes = sum(_rank(plan, [flat], live) for flat in flats if not flat[1].centred)
    if rank < _rank(plan, [flat for flat in flats if flat[1].centred], live) + slopes:
        raise DemographicError(HEADLINE, f"These have flat priors, and can stand in for each other: {names}.", FIX)
    if _rank(plan, flats, seen & (side == 0)) < rank and (
        _rank(plan, flats, seen) < rank or _escapes(plan, flats, side)
    ):
        raise DemographicError(HEADLINE, f"These have flat priors, and the data do not pin them all: {names}.", FIX)


def _escapes(plan: HierarchyPlan, flats: Flats, side: np.ndarray) -> bool:
    """Whether some direction moves cells only towards their open sides."""
    from scipy.optimize import linprog
    from scipy.sparse import diags_array, hstack

    columns = hstack([_columns(plan, *flat) for flat in flats], format="csr")
    outward, held = (diags_array(side) @ columns)[side != 0], columns[(plan.size > 0) & (side == 0)]
    zeros = np.zeros(outward.shape[0]), np.zeros(held.shape[0])
    best = linprog(-outward.sum(axis=0), A_ub=-outward, b_ub=zeros[0], A_eq=held, b_eq=zeros[1], bounds=(-1, 1))
    return bool(best.fun < -1e-6)
