"""From a long table to cells and dimensions."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np
import pandas as pd

from dembase.align import describe_cells
from dembase.dimension import Dimension, check_dimensions, check_options, infer_dimension
from dembase.errors import DemographicError, suggestion


def cells_from_frame(
    df: pd.DataFrame,
    value: str | None = None,
    dims: Sequence[str] | None = None,
    dimtypes: Mapping[str, str] | None = None,
    dimscales: Mapping[str, str] | None = None,
    fill: float | None = None,
) -> tuple[np.ndarray, list[Dimension]]:
    """The cells and dimensions of a table with one row for each cell."""
    dims = [dims] if isinstance(dims, str) else dims
    if value is None:
        value = "value" if "value" in df.columns else [name for name in df.columns if name not in (dims or ())][-1]
    if dims is None:
        dims = [name for name in df.columns if name != value]
    for name in (value, *dims):
        if name not in df.columns:
            raise DemographicError(f"The table has no column `{name}`.", suggestion(str(name), map(str, df.columns)))
    check_options(dims, dimtypes=dimtypes, dimscales=dimscales)
    dimensions, flat = [], np.zeros(len(df), dtype=np.intp)
    for name in dims:
        codes, labels = pd.factorize(df[name], use_na_sentinel=False)
        dimension, positions = infer_dimension(name, labels, (dimtypes or {}).get(name), (dimscales or {}).get(name))
        dimensions.append(dimension)
        flat = flat * len(dimension) + positions[codes]
    check_dimensions(dimensions)
    shape = [len(dimension) for dimension in dimensions]
    rows = np.bincount(flat, minlength=prod(shape)).reshape(shape)
    if rows.max() > 1:
        raise DemographicError("Some cells have more than one row.", describe_cells(dimensions, rows > 1))
    if fill is None and rows.min() == 0:
        raise DemographicError(
            "Some cells have no row.",
            describe_cells(dimensions, rows == 0),
            "Pass fill=0 if they are zeros, or fill=float('nan') if they are missing.",
        )
    cells = np.full(prod(shape), np.nan if fill is None else fill, dtype=float)
    cells[flat] = df[value].to_numpy(dtype=float, na_value=np.nan)
    return cells.reshape(shape), dimensions
