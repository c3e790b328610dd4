"""The joint density of true counts, as plain arrays: a product of factors that are linear in those counts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from demest.plan.plan import Path, Variable

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from demest.plan.hierarchy import HierarchyPlan

Records = dict[Path, np.ndarray]
_BYTES_PER_POINT = 320
_BYTES_PER_COUNT = 24


@dataclass(frozen=True)
class Linear:
    """A number for each point of a factor: `offset` plus `matrix` times the true counts."""

    offset: np.ndarray
    matrix: csr_array | None = None

    @classmethod
    def of(cls, matrix: csr_array) -> Linear:
        return cls(np.zeros(matrix.shape[0]), matrix)


@dataclass(frozen=True)
class FactorPlan:
    """A system model or a data model. It has a point for each of `cells`, which are numbered in C order of its array.

    `build` is picklable, and returns the compiled factor and the arrays that hold its `variables`. A model with
    `biases` has the bias of each point there, and the number of biases.
    """

    cells: np.ndarray
    count: Linear
    size: Linear
    build: Callable[[], tuple[Any, Records]]
    variables: tuple[Variable, ...] = ()
    hierarchy: HierarchyPlan | None = None
    biases: tuple[np.ndarray, int] | None = None

    @property
    def bytes_per_chain(self) -> int:
        return _BYTES_PER_POINT * len(self.cells) + (self.hierarchy.bytes_per_chain if self.hierarchy else 0)


class LinkPlan:
    """True counts, from `lower` to `upper`, and the factors that see them. `start` must have positive density."""

    def __init__(self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, factors: Sequence[FactorPlan]) -> None:
        from scipy.sparse import csr_array

        self.start, self.factors = np.asarray(start, dtype=float), tuple(factors)
        self.lower, self.upper = (np.broadcast_to(limit, self.start.shape).astype(float) for limit in (lower, upper))
        self.first = np.cumsum([0, *(len(factor.cells) for factor in factors)])
        self.offset = np.concatenate([np.column_stack([f.count.offset, f.size.offset]).ravel() for f in factors])
        rows, columns, weights = [], [], []
        for first, factor in zip(self.first, factors, strict=False):
            for slot, linear in enumerate((factor.count, factor.size)):
                if linear.matrix is not None:
                    entries = linear.matrix.tocoo()
                    rows.append(entries.col)
                    columns.append(2 * (first + entries.row) + slot)
                    weights.append(entries.data)
        places = (np.concatenate(rows), np.concatenate(columns))
        matrix = csr_array((np.concatenate(weights), places), shape=(self.start.size, self.offset.size))
        self._rows = (matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc), matrix.data.astype(float))

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(variable for factor in self.factors for variable in factor.variables)

    @property
    def hierarchies(self) -> dict[Path, HierarchyPlan]:
        return {factor.hierarchy.prefix: factor.hierarchy for factor in self.factors if factor.hierarchy is not None}

    @property
    def bytes_per_chain(self) -> int:
        return _BYTES_PER_COUNT * self.start.size + sum(factor.bytes_per_chain for factor in self.factors)

    def points_of(self, n: int) -> np.ndarray:
        """For each factor and each of the first `n` true counts, a point that the count enters, or -1."""
        row_start, column, _ = self._rows
        point, found = column[: row_start[n]] // 2, np.full((len(self.factors), n), -1, dtype=np.intc)
        cell = np.repeat(np.arange(n), np.diff(row_start[: n + 1]))
        found[np.searchsorted(self.first, point, side="right") - 1, cell] = point
        return found

    def build(self) -> tuple[Any, Records]:
        """The compiled link, and the arrays that hold the variables of its models."""
        from demest.sampler.link import Link

        factors, records = [], {}
        for plan in self.factors:
            factor, its_records = plan.build()
            factors.append(factor)
            records.update(its_records)
        return Link(self.start, self.lower, self.upper, factors, self.offset, *self._rows), records
