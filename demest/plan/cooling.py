"""Which scales are the temperatures of an annealed start, and how hot it must be. See `demest.sampler.cooling`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from demest.plan.hierarchy import HierarchyPlan


def plan_cooling(plan: HierarchyPlan) -> dict[str | None, float]:
    """The size of the pattern of each term that needs cooling, by its name, or by None if the cells have its errors."""
    sizes: dict[str | None, float] = {}
    for term in plan.terms:
        if term.needs_cooling and not (term.error.is_zero and plan.noise.is_zero):
            direct = np.ma.masked_array(plan.outcome.start(plan.y, plan.size), plan.size == 0)
            axes = [plan.resolved.dims.index(name) for name in term.dims]
            if (size := interaction_size(plan.from_storage(direct), axes)) > 0:
                sizes[None if term.error.is_zero else term.name] = size
    return sizes


def interaction_size(cells: Any, axes: Sequence[int]) -> float:
    """The root mean square of the interaction between these axes of a masked array, or 0 if it is all masked."""
    table = cells.mean(axis=tuple(set(range(cells.ndim)) - set(axes)), keepdims=True)
    for axis in axes:
        table = table - table.mean(axis=axis, keepdims=True)
    # Each centring takes one degree of freedom.
    kept = math.prod(1 - 1 / max(2, cells.shape[axis]) for axis in axes)
    return math.sqrt((table**2).mean() / kept) if table.count() else 0
