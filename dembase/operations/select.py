"""Selecting cells by label."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

import dembase
from dembase import blocks
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing
from dembase.labels.scale import number_text
from dembase.operations.compatible import repeated_to, summed_to, with_draws_of


def subarray(x: dembase.DemographicArray, /, **selections: Any) -> Any:
    """Select by label, as in `x.subarray(sex="Female", region=["North", "East"], age=slice(15, 50))`.

    A label drops its dimension, and a list keeps it. A slice is in exact ages or times: it takes the groups between
    its limits, and must not cut through one. For points and undecided single years it includes both limits.
    With no dimension left, the result is a float.
    """
    positions, dropped, layout = _selected(x, selections)
    return x._derive(blocks.select(x._data, positions, dropped), layout)


def set_subarray(x: dembase.DemographicArray, value: float | dembase.DemographicArray, /, **selections: Any) -> Any:
    """A copy in which the cells that `subarray` would select are a number, NaN, or an array matched by label."""
    x = with_draws_of(x, value)
    positions, dropped, layout = _selected(x, selections)
    new: Any = value
    if isinstance(value, dembase.DemographicArray):
        own = {dimension.name for dimension in value.dimensions}
        layout = [
            d.take(positions[axis]) for axis, d in enumerate(x.dimensions) if axis not in dropped or d.name in own
        ]
        arrange = summed_to if isinstance(value, dembase.Counts) else repeated_to
        new = np.expand_dims(arrange(value, layout, None, ("value", "x")), [i for i in dropped if x.dims[i] not in own])
    elif not isinstance(value, Real):
        raise DemographicError(f"The new cells must be a number, Counts or Values, not {type(value).__name__}.")
    cells = x.to_numpy().copy()
    cells[np.ix_(*positions)] = new
    return x._derive(cells, x.dimensions)


def _selected(
    x: dembase.DemographicArray, selections: dict[str, Any]
) -> tuple[list[np.ndarray], list[int], list[Dimension]]:
    """The positions chosen along each axis, the axes that are dropped, and the layout that is left."""
    positions, dropped = [np.arange(n) for n in x.shape], []
    if len({x._axis(name) for name in selections}) < len(selections):
        raise DemographicError(f"Two of these name the same dimension: {listing(selections)}.")
    for name, wanted in selections.items():
        axis = x._axis(name)
        dimension = x.dimensions[axis]
        if isinstance(wanted, slice):
            positions[axis] = _between(dimension, wanted)
        elif isinstance(wanted, Iterable) and not isinstance(wanted, str):
            positions[axis] = positions_of(dimension, wanted)
        else:
            positions[axis] = np.array([dimension.position(wanted)])
            dropped.append(axis)
    return positions, dropped, [d.take(positions[axis]) for axis, d in enumerate(x.dimensions) if axis not in dropped]


def positions_of(dimension: Dimension, labels: Iterable[object]) -> np.ndarray:
    """The positions of some labels: as listed for categories, and in order for ages, times and draws."""
    found = [dimension.position(label) for label in labels]
    if not found:
        raise DemographicError(f"No labels of `{dimension.name}` were selected.")
    if len(set(found)) < len(found):
        repeated = {dimension.labels[i]: None for i in found if found.count(i) > 1}
        raise DemographicError(f"Labels of `{dimension.name}` were selected more than once: {listing(repeated)}.")
    return np.array(sorted(found) if dimension.is_ordered or dimension.dimtype in ("iteration", "quantile") else found)


def _between(dimension: Dimension, limits: slice) -> np.ndarray:
    name = dimension.name
    if limits == slice(None):
        return np.arange(len(dimension))
    if not dimension.is_ordered:
        raise DemographicError(
            f"`{name}` cannot be sliced, since it is not an age or a time.", "Give a list of labels."
        )
    if limits.step is not None or not all(at is None or isinstance(at, Real) for at in (limits.start, limits.stop)):
        raise DemographicError(
            f"A slice of `{name}` takes two exact {dimension.dimtype}s and no step, not {limits}.",
            "To select by label, give a list.",
        )
    low = -np.inf if limits.start is None else limits.start
    high = np.inf if limits.stop is None else limits.stop
    starts, ends = dimension.starts.round(6), dimension.ends.round(6)
    if dimension.dimtype == "age":
        starts = np.maximum(starts, 0)
    for at in (round(low, 6), round(high, 6)):
        for i in np.flatnonzero((starts < at) & (at < ends)):
            options = [number_text(limit) if np.isfinite(limit) else "None" for limit in (starts[i], ends[i])]
            raise DemographicError(
                f"The slice of `{name}` cuts through the group {dimension.labels[i]} at {number_text(at)}.",
                f"Slices are in exact {dimension.dimtype}s, so use {options[0]} or {options[1]}.",
            )
    found = np.flatnonzero((starts >= round(low, 6)) & (ends <= round(high, 6)))
    if not found.size:
        raise DemographicError(f"Nothing in `{name}` lies between {low} and {high}.", f"It has {dimension.span()}.")
    return found
