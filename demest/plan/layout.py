"""The order in which cells are stored, and index maps between tables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

Dims = tuple[str, ...]

# The arrays of this many cells fit in a first-level cache together.
RUN_CELLS = 512
# Costs of one pass over the cells, in rough nanoseconds.
ROW_COST, SLOT_COST, LONG_ROW_COST = 30, 4, 0.5


def element_index(lengths: Mapping[str, int], dims: Sequence[str], within: Sequence[str]) -> np.ndarray:
    """For each element of the table over `within`, in C order, its element of the table over `dims`."""
    index = np.zeros([lengths[name] for name in within], dtype=np.intc)
    for name in dims:
        index *= lengths[name]
        index += np.arange(lengths[name], dtype=np.intc).reshape([-1 if other == name else 1 for other in within])
    return index.ravel()


@dataclass(frozen=True)
class MarginPlan:
    """How a pass over the cells reaches a table: see `demest.sampler.margin`."""

    size: int
    row_length: int
    constant_rows: bool
    row_start: np.ndarray
    element: np.ndarray


@dataclass(frozen=True)
class Layout:
    """Cells are in C order over `outer` and then `inner`. A row is one combination of the outer dimensions."""

    lengths: Mapping[str, int]
    outer: Dims
    inner: Dims

    @classmethod
    def cheapest(cls, lengths: Mapping[str, int], tables: Sequence[Dims]) -> Layout:
        """The layout in which summing the cells into each of the tables costs least."""
        names = tuple(lengths)
        choices = (inner for n in range(1, min(len(names), 4) + 1) for inner in itertools.combinations(names, n))
        layouts = [cls(lengths, tuple(name for name in names if name not in inner), inner) for inner in choices]
        return min(layouts, key=lambda layout: sum(map(layout.cost, tables or [()])))

    @property
    def dims(self) -> Dims:
        """The dimensions in the order of storage."""
        return self.outer + self.inner

    @property
    def run_length(self) -> int:
        """How many cells are visited at a time: a whole number of rows."""
        row = self.size(self.inner)
        return min(row * max(1, RUN_CELLS // row), self.size(self.dims))

    def size(self, dims: Sequence[str]) -> int:
        """The number of elements in the table over `dims`."""
        return math.prod(self.lengths[name] for name in dims)

    def slot_dims(self, table: Dims) -> Dims:
        """A table that varies within rows is first spread over whole rows."""
        outer = tuple(name for name in self.outer if name in table)
        return outer + self.inner if set(table) & set(self.inner) else outer

    def cost(self, table: Dims) -> float:
        """The overhead of one pass."""
        out_of_cache = self.size(self.dims) * (self.size(self.inner) > RUN_CELLS)
        slots = self.size(self.slot_dims(table))
        return ROW_COST * self.size(self.outer) + SLOT_COST * slots + LONG_ROW_COST * out_of_cache

    def margin(self, table: Dims) -> MarginPlan:
        """The plan of a pass that sums the cells into the table over these dimensions, in this order."""
        slots = self.slot_dims(table)
        row_length, constant = self.size(self.inner), not set(slots) & set(self.inner)
        row = element_index(self.lengths, [name for name in slots if name in self.outer], self.outer)
        element = element_index(self.lengths, table, slots)
        return MarginPlan(self.size(table), row_length, constant, row if constant else row * row_length, element)
