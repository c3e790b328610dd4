"""The analysis of variance of a complete table."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

import dembase
from dembase.align import describe_cells
from dembase.blocks import along
from dembase.errors import DemographicError

# For each axis of a table, which of its labels count towards a mean. None stands for all of them.
Counted = Mapping[int, np.ndarray | None]


def mean_over(cells: np.ndarray, axes: Iterable[int], counted: Counted) -> np.ndarray:
    """The mean along these axes, which are kept with length 1."""
    for axis in axes:
        if cells.shape[axis] > 1:
            live = counted[axis]
            cells = cells.mean(axis, keepdims=True, where=True if live is None else along(live, axis, cells.ndim))
    return cells


def sweep(cells: np.ndarray, terms: Iterable[Collection[int]], counted: Counted) -> list[np.ndarray]:
    """Take the mean of each term in turn from what is left, and return those means and then the remainder.

    A term is the axes that it keeps. With margins before their interactions, each sums to zero along its own axes.
    """
    parts = []
    for term in terms:
        parts.append(mean_over(cells, (axis for axis in counted if axis not in term), counted))
        cells = cells - parts[-1]
    return [*parts, cells]


def decomposition(x: dembase.Values, *, max: int | None = None) -> dict[str, Any]:
    """The unweighted analysis of variance, draw by draw: the mean, each term up to order `max`, and what is left.

    The keys are "(Intercept)", terms such as "age" and "age:sex", and "error". Each term sums to zero along each of its
    dimensions, and all add up to this array. By default `max` is one less than the number of dimensions. Applied to
    the logs of direct rates, it shows which interactions a model needs.
    """
    layout = x.dimensions[: len(x.dims) - x._has_draws]
    order = len(layout) - 1 if max is None else max
    if not isinstance(order, Integral) or isinstance(order, bool) or not 0 <= order <= len(layout):
        raise DemographicError(f"`max` must be a whole number from 0 to {len(layout)}, not {max!r}.")
    if x._find("quantile"):
        raise DemographicError("Quantiles cannot be decomposed.", "Decompose the draws, and take quantiles last.")
    if "error" in x.dims:
        raise DemographicError("The dimension `error` has the name of the remainder.", "Try rename() first.")
    cells = x.to_numpy()
    if (bad := ~np.isfinite(cells)).any():
        raise DemographicError(
            "Only finite values can be decomposed.",
            f"Found {describe_cells(x.dimensions, bad, cells)}.",
            "Merge sparse cells, or add 0.5 to counts before taking logs.",
        )
    axes = range(len(layout))
    terms = [term for size in range(order + 1) for term in combinations(axes, size)]
    *effects, error = sweep(cells, terms, dict.fromkeys(axes))
    parts = {}
    for term, effect in zip(terms, effects, strict=True):
        absent = tuple(axis for axis in axes if axis not in term)
        kept = [dimension for axis, dimension in enumerate(x.dimensions) if axis not in absent]
        parts[":".join(x.dims[axis] for axis in term) or "(Intercept)"] = x._derive(effect.squeeze(absent), kept)
    return parts | {"error": x._derive(error, x.dimensions)}
