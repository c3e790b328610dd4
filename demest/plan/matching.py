"""Matching a data set to the true counts that it measures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dembase import Counts
from dembase.align import Concordances, cell_map

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def match(
    dataset: Counts, truth: Counts, *, name: str, concordances: Concordances | None = None, truth_name: str = "y"
) -> np.ndarray:
    """For each cell of `truth`, in C order, the cell of `dataset` that it is summed into, or -1."""
    return cell_map(
        truth.dimensions, dataset.dimensions, concordances, source_name=truth_name, target_name=name
    ).ravel()


def summing(index: np.ndarray, n_data: int, columns: np.ndarray | None = None, n_true: int | None = None) -> csr_array:
    """The matrix that adds true cell `columns[i]` to data cell `index[i]`, wherever neither is -1."""
    from scipy.sparse import csr_array

    index = np.ravel(index)
    columns = np.arange(index.size) if columns is None else np.ravel(columns)
    used = (index >= 0) & (columns >= 0)
    shape = (n_data, index.size if n_true is None else n_true)
    return csr_array((np.ones(used.sum()), (index[used], columns[used])), shape=shape)
