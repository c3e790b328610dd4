"""The pointwise log-likelihood as a group for ArviZ. It is as large as the draws, so it is computed when first read."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from demest.checking.pointwise import Pointwise, why_no_likelihood
from demest.results.export import dataset
from demest.results.naming import Names
from demest.results.results import Results


def likelihood_group(results: Results, names: Names) -> dict[str, xarray.Dataset]:
    """The group by its name, if these results have one.

    ArviZ cannot skip a cell. So if any has no datum, the others lie along the single dimension `cell`.
    """
    if why_no_likelihood(results) or not (pointwise := Pointwise(results)).observed.any():
        return {}
    dimensions, name = results._plan.y.dimensions, names.variable(("y",))
    group = dataset({("y",): (dimensions, np.broadcast_to(0.0, pointwise.shape))}, names, results.n_chain)
    dims, cells = group[name].dims, np.arange(pointwise.observed.size).reshape(pointwise.observed.shape)
    if not pointwise.observed.all():
        cells, along = cells[pointwise.observed], names.variable(("cell",))
        places = np.nonzero(pointwise.observed)
        labels = {dim: (along, group[dim].to_numpy()[at]) for dim, at in zip(dims[2:], places, strict=True)}
        group = group.drop_dims(dims[2:]).assign_coords({along: np.arange(len(cells)), **labels})
        dims = (*dims[:2], along)
    lazy = indexing.LazilyIndexedArray(_Deferred(pointwise, cells, results.n_chain))
    return {"log_likelihood": group.assign({name: xarray.Variable(dims, indexing.MemoryCachedArray(lazy))})}


class _Deferred(BackendArray):
    """[chain, draw, *cells.shape], where `cells` holds places in y. It is kept once it has been read whole."""

    def __init__(self, pointwise: Pointwise, cells: np.ndarray, n_chain: int) -> None:
        self._pointwise, self._cells, self._whole = pointwise, cells, None
        self.shape, self.dtype = (n_chain, len(pointwise) // n_chain, *cells.shape), np.dtype(float)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def __deepcopy__(self, memo: Any) -> _Deferred:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return indexing.NumpyIndexingAdapter, (self._read((slice(None),) * len(self.shape)),)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        if self._whole is not None:
            return self._whole[key]
        cells = self._cells[key[2:]]
        places = np.unravel_index(np.ravel(cells), self._pointwise.observed.shape)
        values: Any = self._pointwise.pick(places, slice(0, len(self._pointwise)))
        values = values.reshape(*self.shape[:2], *np.shape(cells))
        if np.array_equal(cells, self._cells):
            self._whole = values
        return values[key[:2]]
