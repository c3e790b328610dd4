"""The analysis of variance of a complete table."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from dembase.blocks import along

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
