"""Effects in analysis-of-variance form, and the cell means that they add up to.

Write M[S, U] for stored term S averaged over all its dimensions but those in U. The part of the cell means that belongs
to a set of dimensions T, and sums to zero along each of them, is

    the sum over S containing T, and over U within T, of (-1)^(|T| - |U|) M[S, U].

Averages leave out any label whose cells are all structural zeros.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from math import prod
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from demest.results.rows import Box, LazyRows, Rows, box_shape, loaded_if_small, pick, row_blocks

Names = tuple[str, ...]


class Effects:
    """The effects of a `HierarchyPlan`, from the draws of each term by the names of its axes."""

    def __init__(self, hierarchy: Any, stored: Mapping[Names, Rows], n: int) -> None:
        self._hierarchy, self._stored, self._n = hierarchy, stored, n
        self._margins: dict[tuple[Names, Names], Rows] = {}

    def with_cell_noise(self, theta: Rows) -> Effects:
        """The effects of a saturated model, in which the cells' noise is the error of the highest term."""
        names = tuple(dimension.name for dimension in self._hierarchy.dimensions)
        whole = _Linked(theta, self._hierarchy, self._sum_of_terms())
        return Effects(self._hierarchy, {names: whole}, self._n)

    def cell_means(self) -> Rows:
        """The sum of the terms, for every cell."""
        return self.masked(self._sum_of_terms(), self._hierarchy.dimensions)

    def layout(self, term: Sequence[str]) -> tuple[Dimension, ...]:
        """A term's dimensions in the user's order."""
        return tuple(dimension for dimension in self._hierarchy.dimensions if dimension.name in term)

    def identified(self, term: Names) -> Rows:
        """One of the model's terms. A margin that is not itself a term goes to the lowest term that contains it."""
        parts = []
        for share in _subsets(term):
            if min((t.dims for t in self._hierarchy.terms if set(share) <= set(t.dims)), key=len) != term:
                continue
            for names in self._stored:
                if set(share) <= set(names):
                    for kept in _subsets(tuple(name for name in names if name in share)):
                        parts.append(((-1) ** (len(share) - len(kept)), self._margin(names, kept), kept))
        return self.masked(Sum(parts, self.layout(term), self._n), self.layout(term))

    def masked(self, rows: Rows, layout: Sequence[Dimension]) -> Rows:
        """Draws over some of the cells' dimensions, missing for elements that cover only structural zeros."""
        names = tuple(dimension.name for dimension in layout)
        if self.layout(names) != tuple(layout) or not (void := self._void(names)).any():
            return rows
        blank = np.broadcast_to(np.where(void, np.nan, 0), rows.shape)
        return Sum([(1, rows, names), (1, blank, names)], layout, self._n)

    def _void(self, names: Names) -> np.ndarray:
        if (structural := self._hierarchy.structural) is None:
            return np.zeros([len(dimension) for dimension in self.layout(names)], dtype=bool)
        return structural.all(tuple(i for i, d in enumerate(self._hierarchy.dimensions) if d.name not in names))

    def _sum_of_terms(self) -> Rows:
        return Sum([(1, rows, names) for names, rows in self._stored.items()], self._hierarchy.dimensions, self._n)

    def _margin(self, names: Names, kept: Names) -> Rows:
        if kept == names:
            return self._stored[names]
        if (names, kept) not in self._margins:
            # The longest dimension goes first, which keeps the margins in between small.
            last = min((d for d in self.layout(names) if d.name not in kept), key=len).name
            wider = tuple(name for name in names if name in kept or name == last)
            live = ~self._void((last,))
            mean = _Mean(self._margin(names, wider), 1 + wider.index(last), live / max(1, live.sum()))
            self._margins[names, kept] = loaded_if_small(mean)
        return self._margins[names, kept]


class Sum(LazyRows):
    """A sum of (sign, draws, their dimensions), each repeated along the dimensions that it lacks."""

    def __init__(self, parts: Sequence[tuple[int, Rows, Names]], dimensions: Sequence[Dimension], n: int) -> None:
        self._parts, self._names = parts, [dimension.name for dimension in dimensions]
        self.shape = (n, *map(len, dimensions))

    def read(self, box: Box) -> np.ndarray:
        total = np.zeros(box_shape(box))
        for sign, rows, names in self._parts:
            axes = [0, *(1 + self._names.index(name) for name in names)]
            part = rows[tuple(box[axis] for axis in axes)].transpose(np.argsort(axes))
            part = np.expand_dims(part, [axis for axis in range(total.ndim) if axis not in axes])
            (np.add if sign > 0 else np.subtract)(total, part, out=total)
        return total

    def pick(self, cells: Sequence[np.ndarray], rows: slice) -> np.ndarray:
        by_name = dict(zip(self._names, cells, strict=True))
        total = np.zeros((rows.stop - rows.start, len(cells[0])))
        for sign, part, names in self._parts:
            total += sign * pick(part, [by_name[name] for name in names], rows)
        return total


class _Mean(LazyRows):
    """A weighted mean along one axis."""

    def __init__(self, source: Rows, axis: int, weights: np.ndarray) -> None:
        self._source, self._axis, self._weights = source, axis, weights
        self.shape = source.shape[:axis] + source.shape[axis + 1 :]

    def read(self, box: Box) -> np.ndarray:
        result, first, axis = np.empty(box_shape(box)), box[0].start, self._axis
        axes = list(range(len(box) + 1))
        for rows in row_blocks(first, box[0].stop, prod(result.shape[1:]) * len(self._weights)):
            # In one memory order, the sums round alike whether the draws come from a sampler or a file.
            block = np.ascontiguousarray(self._source[(rows, *box[1:axis], slice(None), *box[axis:])])
            mean = np.einsum(block, axes, self._weights, [axis], axes[:axis] + axes[axis + 1 :])
            result[rows.start - first : rows.stop - first] = mean
        return result


class _Linked(LazyRows):
    """The cell parameters on the scale of the link, with the sum of the terms standing in at structural zeros."""

    def __init__(self, theta: Rows, hierarchy: Any, means: Rows) -> None:
        self._theta, self._hierarchy, self._means, self.shape = theta, hierarchy, means, theta.shape

    def read(self, box: Box) -> np.ndarray:
        least, most = self._hierarchy.resolved.likelihood.parameter_range
        eta = self._hierarchy.outcome.link(self._theta[box].clip(np.nextafter(least, most), np.nextafter(most, least)))
        structural = self._hierarchy.structural
        return eta if structural is None else np.where(structural[box[1:]], self._means[box], eta)


def _subsets(names: Names) -> Iterator[Names]:
    for size in range(len(names) + 1):
        yield from combinations(names, size)
