"""The sparsity of a Markov field and of its factor, worked out once for `demest.sampler.field`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np


class Pattern:
    """value = loading @ latent, where latent[i] is the term's scale number `scale_of[i]` times u[i].

    u has the precision `precision[0] + x precision[1] + x^2 precision[2]`, or just the first, where x is the scale
    numbered `damp`. Its determinant must not depend on x, and it must not tie nodes that have different scales.
    Nodes that share a `component` above 0 sum to zero, and must be tied to each other and to no others.
    """

    def __init__(
        self, loading: Any, precision: Sequence[Any], scale_of: Any, component: Any = 0, damp: int = 0
    ) -> None:
        from scipy import sparse

        self.loading, self.damp = sparse.csr_array(loading), damp
        n = self.loading.shape[1]
        self.scale_of = np.broadcast_to(scale_of, n).astype(np.intc)
        matrices = [sparse.csr_array(matrix) for matrix in precision]
        ties = sum(map(abs, matrices), abs(self.loading.T) @ abs(self.loading)) + sparse.eye_array(n)
        # From here on, nodes are in their order of elimination.
        self.order = _minimum_degree_order(ties)
        self.component = np.broadcast_to(component, n)[self.order]
        entries = sparse.csc_array(sparse.tril(sparse.csr_array(ties)[self.order][:, self.order]))
        self.entry_start, self.entry_row = entries.indptr, entries.indices
        rows, columns = self.order[entries.indices], np.repeat(self.order, np.diff(entries.indptr))
        self.polynomial = np.zeros((len(rows), 3))
        for power, matrix in enumerate(matrices):
            self.polynomial[:, power] = matrix[rows, columns]
        by_node = sparse.csr_array(self.loading.T)
        self.gather, self.pairs = by_node[self.order], sparse.csr_array(by_node[rows].multiply(by_node[columns]))
        self._find_fill()
        self._list_updates()

    def _find_fill(self) -> None:
        """A column of the factor hands its rows on to the first column below it."""
        below = [set(rows.tolist()) for rows in np.split(self.entry_row, self.entry_start[1:-1])]
        for j, rows in enumerate(below):
            if rest := rows - {j}:
                below[min(rest)] |= rest
        self.start = np.cumsum([0, *map(len, below)], dtype=np.intc)
        self.row = np.array([row for rows in below for row in sorted(rows)], dtype=np.intc)

    def _list_updates(self) -> None:
        """Each entry below the diagonal makes its column alter the column of its row."""
        length = np.diff(self.start)
        column = np.repeat(np.arange(len(length), dtype=np.intc), length)
        places = np.flatnonzero(self.row != column)
        self.update_place = places[np.argsort(self.row[places], kind="stable")].astype(np.intc)
        self.update_column, target = column[self.update_place], self.row[self.update_place]
        self.update_start = np.searchsorted(target, np.arange(len(length) + 1))
        # In a supernode, each column has the rows of the one before it, less that one's own.
        first_below = self.row[self.start[:-2] + (length[:-1] > 1)]
        continues = (first_below == np.arange(1, len(length))) & (length[:-1] == length[1:] + 1)
        supernode = np.cumsum([0, *~continues])[self.update_column]
        self.update_fused = np.zeros(len(target), dtype=np.intc)
        self.update_fused[:-3] = (target[:-3] == target[3:]) & (supernode[:-3] == supernode[3:])

    @property
    def work(self) -> int:
        """Roughly the multiplications in factorising one series."""
        return int(np.sum(np.diff(self.start).astype(np.int64) ** 2) // 2 + self.pairs.nnz)

    def is_like(self, other: Pattern) -> bool:
        """Whether a field of each kind, with any scales, would add up to another."""
        arrays = ("scale_of", "order", "component", "entry_start", "entry_row", "polynomial")
        return (
            self.damp == other.damp == 0
            and self.loading.shape == other.loading.shape
            and (self.loading != other.loading).nnz == 0
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
        )


def factorise(matrix: Any) -> Any:
    """SuperLU's factor of a sparse positive definite matrix."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    matrix = csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _minimum_degree_order(ties: Any) -> np.ndarray:
    """scipy gives its ordering only with a factor, so a matrix with this pattern is factorised."""
    from scipy.sparse import diags_array

    links = (ties != 0).astype(float)
    return np.argsort(factorise(diags_array(links.sum(axis=1) + 1) - links).perm_c)
