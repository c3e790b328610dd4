"""From a DataFrame to cells and dimensions, cleaned just as a file's table is."""

import re

import numpy as np
import pandas as pd

from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.io.assembly import assemble
from dembase.io.columns import Column, clean_text
from dembase.io.header import Table
from dembase.io.long import to_long
from dembase.io.options import Options


def cells_from_frame(df: pd.DataFrame, options: Options) -> tuple[np.ndarray, list[Dimension]]:
    """The cells and dimensions of a table. Named levels of its index count as columns."""
    if isinstance(df, pd.Series):
        df = df.to_frame("value" if df.name is None else df.name)
    if not isinstance(df, pd.DataFrame):
        raise DemographicError(
            f"`df` must be a pandas DataFrame, not {type(df).__name__}.", "For a file, use read_counts or read_values."
        )
    if isinstance(df.columns, pd.MultiIndex):
        raise DemographicError("The table's columns have several levels.", "Make it long first, with stack or melt.")
    if df.empty:
        raise DemographicError("The table has no rows." if len(df.columns) else "The table has no columns.")
    levels = [name for name in df.index.names if name is not None and name not in df.columns]
    named = [(name, df.index.get_level_values(name)) for name in levels] + list(df.items())
    names = [re.sub(r"^Unnamed: [0-9]+$", "", clean_text(name)) for name, _ in named]
    return assemble(to_long(Table(names, [_column(cells) for _, cells in named]), options), options)


def _column(cells: pd.Series | pd.Index) -> Column:
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iufbO":
        return Column(cells.to_numpy())
    return Column(cells.array)
