"""Carrying out the plans of `dembase.align`: summing counts into a layout, and repeating values over one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import dembase
from dembase import blocks
from dembase.align import (
    Concordances,
    Layout,
    Names,
    collapse_plan,
    describe_cells,
    extend_plan,
    pair_dimensions,
    planned_triangles,
)
from dembase.checks import check_array
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.triangles import moved_between_triangles


def make_compatible(
    x: dembase.DemographicArray, target: dembase.DemographicArray, *, concordances: Concordances | None = None
) -> Any:
    """This array in the layout of `target`: counts are selected and summed, values selected and repeated.

    Draws are kept, and the target's draws are ignored. `concordances` maps a dimension's name to a Concordance.
    """
    check_array("target", target)
    layout = [dimension for dimension in target.dimensions if dimension.dimtype != "iteration"]
    layout += [dimension for dimension in x.dimensions if dimension.dimtype == "iteration"]
    if isinstance(x, dembase.Counts):
        return x._derive(summed_to(x, layout, concordances), layout)
    cells = repeated_to(x, layout, concordances)
    return x._derive(np.broadcast_to(cells, [len(dimension) for dimension in layout]), layout)


def summed_to(
    x: dembase.DemographicArray,
    layout: Layout,
    concordances: Concordances | None = None,
    names: Names = ("x", "target"),
) -> np.ndarray:
    """The cells of `x` summed into a layout. If only the layout has draws, that axis has length 1."""
    shared = [dimension for dimension in layout if x._has_draws or dimension.dimtype != "iteration"]
    if x._has_draws and not any(dimension.dimtype == "iteration" for dimension in layout):
        raise DemographicError(
            f"`{names[0]}` has draws, but `{names[1]}` has none.", "Try collapse_iterations() for a single estimate."
        )
    axes, groups = collapse_plan(x.dimensions, shared, concordances, names)
    if (triangles := planned_triangles(x.dimensions, axes, groups)) is not None:
        x = x._build(moved_between_triangles(x.to_numpy(), x.dimensions, triangles), x.dimensions)
    summed = sum_by(x, groups)
    summed = summed.transpose(*axes, *(axis for axis in range(summed.ndim) if axis not in axes))
    return summed.reshape([len(dimension) if dimension in shared else 1 for dimension in layout])


def repeated_to(
    x: dembase.DemographicArray,
    layout: Layout,
    concordances: Concordances | None = None,
    names: Names = ("x", "target"),
) -> np.ndarray:
    """The cells of `x` arranged to broadcast against a layout: an axis that `x` lacks has length 1."""
    axes, positions = extend_plan(x.dimensions, layout, concordances, names)
    cells = blocks.gather(x._data, positions).transpose([axis for axis in axes if axis is not None])
    return np.expand_dims(cells, [i for i, axis in enumerate(axes) if axis is None])


def weights_for(
    weights: dembase.DemographicArray,
    layout: Layout,
    concordances: Concordances | None = None,
    *,
    needed: Sequence[int] = (),
) -> np.ndarray:
    """Weights that broadcast against a layout, and that vary along the axes in `needed`.

    Counts lose their extra detail, and repeat over dimensions they lack.
    """
    check_array("weights", weights)
    if isinstance(weights, dembase.Counts):
        axes = pair_dimensions(weights.dimensions, layout, concordances)
        shared = [dimension for dimension, axis in zip(layout, axes, strict=True) if axis is not None]
        cells = summed_to(weights, shared, concordances, ("weights", "x"))
        cells = np.expand_dims(cells, [i for i, axis in enumerate(axes) if axis is None])
    else:
        cells = repeated_to(weights, layout, concordances, ("weights", "x"))
    for axis in needed:
        if cells.shape[axis] < len(layout[axis]):
            raise DemographicError(
                f"`weights` must have the dimension `{layout[axis].name}`, which is being regrouped.",
                "To give its labels equal weights, try add_dimension() on the weights.",
            )
    if np.any(cells < 0):
        raise DemographicError("`weights` cannot be negative.", describe_cells(layout, cells < 0, cells))
    return cells


def with_draws_of(x: dembase.DemographicArray, other: object) -> Any:
    """`x`, repeated over the draws of the other array if it has none of its own."""
    if x._has_draws or not (isinstance(other, dembase.DemographicArray) and other._has_draws):
        return x
    draws: Dimension = other.dimensions[-1]
    return x._derive(np.broadcast_to(x.to_numpy()[..., None], (*x.shape, len(draws))), [*x.dimensions, draws])


def sum_by(
    x: dembase.DemographicArray,
    groups: Sequence[np.ndarray | None],
    prepare: Callable[[blocks.Index, np.ndarray], np.ndarray] = lambda index, block: block,
) -> np.ndarray:
    """Sum cells by a group number for the labels of each axis, block by block, after passing each through `prepare`."""
    groups = [None if g is None or np.array_equal(g, np.arange(len(g))) else g for g in groups]
    changed = [axis for axis, group in enumerate(groups) if group is not None]
    if not changed:
        return prepare(tuple(slice(0, n) for n in x.shape), x.to_numpy())
    result = np.empty([n if group is None else group.max() + 1 for n, group in zip(x.shape, groups, strict=True)])
    for index, block in x._blocks([x.dims[axis] for axis in changed]):
        where = tuple(slice(None) if axis in changed else cut for axis, cut in enumerate(index))
        result[where] = blocks.sum_groups(prepare(index, block), groups)
    return result
