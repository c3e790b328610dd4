"""Conversion to pandas and xarray."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import dembase
from dembase.dimension import Dimension
from dembase.errors import DemographicError, listing
from dembase.labels.scale import label_text

if TYPE_CHECKING:
    import xarray


def to_frame(x: dembase.DemographicArray) -> pd.DataFrame:
    """A long table: a column of labels for each dimension, then `value`."""
    return long_frame(x.dimensions, {"value": x.to_numpy()})


def long_frame(dimensions: Sequence[Dimension], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row for each cell, with its labels and then its value in each of the arrays in `columns`."""
    shape = [len(dimension) for dimension in dimensions]
    table: dict[str, Any] = {}
    for axis, dimension in enumerate(dimensions):
        if dimension.name in columns:
            raise DemographicError(
                f"The dimension `{dimension.name}` has the name of a column of results.", "Try rename() first."
            )
        codes = np.tile(np.repeat(np.arange(shape[axis]), prod(shape[axis + 1 :])), prod(shape[:axis]))
        table[dimension.name] = pd.Index(_coordinates(dimension)).take(codes)
    return pd.DataFrame(table | {name: np.asarray(cells).flatten() for name, cells in columns.items()}, copy=False)


def _coordinates(dimension: Dimension) -> list[Any]:
    return [int(label) for label in dimension.labels] if dimension.dimtype == "iteration" else list(dimension.labels)


def check_own_labels(cells: Any, coords: Mapping[str, Any]) -> None:
    """Refuse cells from pandas or xarray whose own labels are those of `coords` in another order."""
    if isinstance(cells, pd.Series | pd.DataFrame):
        own = [axis for axis in cells.axes if not isinstance(axis, pd.RangeIndex)]
    else:
        own = list(getattr(cells, "indexes", {}).values())
    if not own:
        return
    given = [
        [label_text(label) for label in labels]
        for labels in (each.labels if isinstance(each, Dimension) else each for each in coords.values())
    ]
    for labels in ([label_text(label) for label in axis] for axis in own):
        if labels not in given and any(sorted(labels) == sorted(other) for other in given):
            raise DemographicError(
                f"The {type(cells).__name__} has the labels of `coords` in another order: {listing(labels)}.",
                "Cells are taken by position. To match them by label, try from_frame() or from_xarray().",
            )


def to_xarray(x: dembase.DemographicArray) -> xarray.DataArray:
    """A DataArray that shares these cells, read-only. Each coordinate's attributes hold its dimtype and dimscale."""
    import xarray

    coords = {d.name: (d.name, _coordinates(d), coordinate_attributes(d)) for d in x.dimensions}
    return xarray.DataArray(x.to_numpy(), dims=x.dims, coords=coords)


def coordinate_attributes(dimension: Dimension) -> dict[str, str]:
    """What `from_xarray` needs, beside the labels, to restore a dimension."""
    attributes = {"dimtype": dimension.dimtype, "dimscale": dimension.dimscale}
    return attributes | {"dembase": json.dumps(dimension.to_dict())} if dimension.is_ordered else attributes


def from_xarray(
    cls: type[dembase.DemographicArray],
    da: xarray.DataArray,
    dimtypes: Mapping[str, str] | None,
    dimscales: Mapping[str, str] | None,
) -> Any:
    """An array from a DataArray. ArviZ's `chain` and `draw` become `iteration`."""
    import xarray

    if not isinstance(da, xarray.DataArray):
        raise DemographicError(f"Expected an xarray.DataArray, not {type(da).__name__}.")
    if {"chain", "draw"} <= set(da.dims):
        da = da.stack(iteration=("chain", "draw"), create_index=False)
    coords: dict[str, Any] = {}
    types: dict[str, Any] = {}
    scales: dict[str, Any] = {}
    for name in map(str, da.dims):
        if name not in da.coords:
            if name != "iteration":
                raise DemographicError(f"The dimension `{name}` has no labels.", "Give it some with assign_coords().")
            coords[name] = Dimension.iterations(da.sizes[name])
            continue
        coords[name], attributes = list(da[name].values), da[name].attrs
        if name in (dimtypes or {}) or name in (dimscales or {}) or "dimtype" not in attributes:
            continue
        if recorded := _recorded_dimension(name, coords[name], attributes):
            coords[name] = recorded
        else:
            types[name], scales[name] = attributes["dimtype"], attributes.get("dimscale")
    return cls(da.to_numpy(), coords, {**types, **(dimtypes or {})}, {**scales, **(dimscales or {})})


def _recorded_dimension(name: str, labels: list[object], attributes: Mapping[str, Any]) -> Dimension | None:
    """The dimension that `to_xarray` recorded, if its labels still apply. A lone "2000-2005" is ambiguous."""
    try:
        recorded = Dimension.from_dict(json.loads(attributes["dembase"]))
        positions = [recorded.labels.index(label_text(label)) for label in labels]
    except (KeyError, TypeError, ValueError):
        return None
    return recorded.take(positions).renamed(name) if positions and np.all(np.diff(positions) > 0) else None
