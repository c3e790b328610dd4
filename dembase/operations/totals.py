"""Statistics of all the cells, draw by draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import dembase
from dembase.errors import DemographicError


def sum(x: dembase.DemographicArray) -> Any:
    """The sum of the cells: a float, or an array with one for each draw. It is missing if any cell is."""
    return _over_cells(x, np.sum)


def mean(x: dembase.DemographicArray) -> Any:
    """The unweighted mean of the cells, for each draw. For the mean of the draws, see `collapse_iterations`."""
    return _over_cells(x.to_values(), np.mean)


def median(x: dembase.DemographicArray) -> Any:
    """The median of the cells, for each draw. For the median of the draws, see `collapse_iterations`."""
    return _over_cells(x.to_values(), np.median)


def min(x: dembase.DemographicArray) -> Any:
    """The smallest cell, for each draw."""
    return _over_cells(x, np.min)


def max(x: dembase.DemographicArray) -> Any:
    """The largest cell, for each draw."""
    return _over_cells(x, np.max)


def _over_cells(x: dembase.DemographicArray, function: Callable[..., Any]) -> Any:
    if x._find("quantile"):
        raise DemographicError("Quantiles cannot be aggregated.", "Aggregate the draws, and take quantiles last.")
    if not x._has_draws:
        return float(function(x.to_numpy()))
    cells = tuple(range(len(x.dims) - 1))
    found = [function(block, axis=cells) for _, block in x._blocks(x.dims[:-1])]
    return x._derive(np.concatenate(found), x.dimensions[-1:])


def prop_table(x: dembase.Counts, margin: str | Sequence[str] = ()) -> dembase.Values:
    """Each cell's share of the total, or of the total within the dimensions in `margin`."""
    total = x.collapse_dimension(margin=margin)
    return x.to_values() / (total if isinstance(total, float) else total.to_values())
