"""Results as ArviZ's groups of variables, for `to_arviz` and for files."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from dembase.operations.convert import coordinate_attributes
from demest.plan.plan import Path
from demest.results.naming import Names
from demest.results.results import Results


def package_version() -> str:
    """The installed version of demest."""
    try:
        return version("demest")
    except PackageNotFoundError:
        return "unknown"


def library_attributes() -> dict[str, str]:
    """The attributes by which ArviZ's groups say where they came from."""
    return {"inference_library": "demest", "inference_library_version": package_version()}


def names_for(results: Results) -> Names:
    """Names in which the dimensions of the largest quantity have the first choice."""
    quantities = sorted(results._quantities.values(), key=lambda quantity: -len(quantity.dimensions))
    return Names(dimension for quantity in quantities for dimension in quantity.dimensions)


def to_arviz(results: Results) -> Any:
    """See `Results.to_arviz`."""
    import arviz
    import xarray

    from demest.checking.arviz_group import likelihood_group

    names = names_for(results)
    groups: dict[str, Any] = arviz_groups(results, names) | likelihood_group(results, names)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def arviz_groups(results: Results, names: Names) -> dict[str, Any]:
    """An xarray Dataset for each of ArviZ's groups. Stored draws that are in memory are shared, read-only."""
    results._require_draws()
    posterior = {path: (q.dimensions, q.rows()[:]) for path, q in results._quantities.items()}
    groups = {"posterior": dataset(posterior, names, results.n_chain)}
    for group, arrays in results._data_groups().items():
        groups[group] = dataset({path: (x.dimensions, x.to_numpy()) for path, x in arrays.items()}, names)
    return groups


def dataset(arrays: Mapping[Path, tuple[Sequence[Dimension], np.ndarray]], names: Names, n_chain: int = 0) -> Any:
    """One group. With `n_chain`, each array has a first axis of draws, which becomes `chain` and `draw`."""
    import xarray

    variables: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for path, (dimensions, cells) in arrays.items():
        dims = [names.dimension(dimension) for dimension in dimensions]
        if n_chain:
            cells = cells.reshape(n_chain, -1, *cells.shape[1:])
            cells.flags.writeable = False
            coords.update(chain=("chain", np.arange(n_chain), {}), draw=("draw", np.arange(cells.shape[1]), {}))
        for name, dimension in zip(dims, dimensions, strict=True):
            coords[name] = (name, np.array(dimension.labels, dtype=object), coordinate_attributes(dimension))
        variables[names.variable(path)] = (["chain", "draw", *dims] if n_chain else dims, cells)
    return xarray.Dataset(variables, coords, library_attributes())
