"""Draws with the iteration first, in memory or produced on demand, and labelled arrays over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from math import prod
from typing import Any, TypeVar

import numpy as np

from dembase import DemographicArray, blocks
from dembase.dimension import Dimension

Box = tuple[slice, ...]
Array = TypeVar("Array", bound=DemographicArray)


class LazyRows:
    """Draws that are read or computed when sliced. Subclasses set `shape` and write `read`."""

    shape: tuple[int, ...]

    def read(self, box: Box) -> np.ndarray:
        """The values in a box, given one slice for each axis with explicit start and stop."""
        raise NotImplementedError

    def pick(self, cells: Sequence[np.ndarray], rows: slice) -> np.ndarray:
        """See the function `pick`."""
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in cells)
        inside = [along - cut.start for along, cut in zip(cells, box, strict=True)]
        runs = row_blocks(rows.start, rows.stop, prod(box_shape(box)))
        return np.concatenate([self.read((block, *box))[(slice(None), *inside)] for block in runs])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | Box) -> np.ndarray:
        cuts = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(cut, slice) and cut.step in (None, 1) for cut in cuts):
            raise TypeError("lazy draws take only slices without a step")
        cuts += (slice(None),) * (len(self.shape) - len(cuts))
        return self.read(tuple(slice(*cut.indices(n)[:2]) for cut, n in zip(cuts, self.shape, strict=True)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:], dtype=dtype, copy=copy or None)

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process may share neither our disk nor our functions, so it gets the numbers.
        return np.asarray, (self[:],)


Rows = np.ndarray | LazyRows


def box_shape(box: Box) -> tuple[int, ...]:
    """The length of a box along each axis."""
    return tuple(cut.stop - cut.start for cut in box)


def row_blocks(start: int, stop: int, row_size: int) -> Iterator[slice]:
    """Runs of draws, each small enough to hold in memory."""
    step = max(1, blocks.BLOCK_CELLS // max(1, row_size))
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


class Computed(LazyRows):
    """Draws that `function(rows)` computes for a slice of iterations. `row_cost` is its work space for one draw."""

    def __init__(self, function: Callable[[slice], np.ndarray], shape: Sequence[int], row_cost: int = 0) -> None:
        self._function, self.shape = function, tuple(shape)
        self._row_cost = max(row_cost, prod(self.shape[1:]))

    def read(self, box: Box) -> np.ndarray:
        result, first = np.empty(box_shape(box)), box[0].start
        for rows in row_blocks(first, box[0].stop, self._row_cost):
            result[rows.start - first : rows.stop - first] = self._function(rows)[(slice(None), *box[1:])]
        return result


class Joined(LazyRows):
    """Runs of draws, as (source, start, stop), one after another."""

    def __init__(self, pieces: Sequence[tuple[Rows, int, int]]) -> None:
        self._pieces = pieces
        self.shape = (sum(stop - start for _, start, stop in pieces), *pieces[0][0].shape[1:])

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(box_shape(box))
        for source, theirs, ours in self._overlaps(box[0]):
            result[ours] = source[(theirs, *box[1:])]
        return result

    def pick(self, cells: Sequence[np.ndarray], rows: slice) -> np.ndarray:
        return np.concatenate([pick(source, cells, theirs) for source, theirs, _ in self._overlaps(rows)])

    def _overlaps(self, rows: slice) -> Iterator[tuple[Rows, slice, slice]]:
        passed = 0
        for source, start, stop in self._pieces:
            low, high = max(rows.start, passed), min(rows.stop, passed + stop - start)
            if low < high:
                theirs = slice(start + low - passed, start + high - passed)
                yield source, theirs, slice(low - rows.start, high - rows.start)
            passed += stop - start


class _Transposed(LazyRows):
    def __init__(self, source: LazyRows, axes: Sequence[int]) -> None:
        self.source, self.axes = source, list(axes)
        self.shape = tuple(source.shape[axis] for axis in axes)

    def read(self, box: Box) -> np.ndarray:
        return self.source.read(tuple(box[self.axes.index(axis)] for axis in range(len(box)))).transpose(self.axes)

    def pick(self, cells: Sequence[np.ndarray], rows: slice) -> np.ndarray:
        return self.source.pick([cells[self.axes.index(axis) - 1] for axis in range(1, len(self.axes))], rows)


def reordered(rows: Rows, have: Sequence[Dimension], want: Sequence[Dimension]) -> Rows:
    """The draws with their dimensions in another order, not copied."""
    names = [dimension.name for dimension in have]
    axes = [0, *(1 + names.index(dimension.name) for dimension in want)]
    if axes == sorted(axes):
        return rows
    return rows.transpose(axes) if isinstance(rows, np.ndarray) else _Transposed(rows, axes)


def pick(source: Rows, cells: Sequence[np.ndarray], rows: slice = slice(None)) -> np.ndarray:
    """A column of draws for each cell, given the cells' positions along each dimension."""
    if isinstance(source, np.ndarray) or not cells:
        index: tuple[Any, ...] = (slice(None), *cells) if cells else (slice(None), None)
        return source[rows][index]
    return source.pick(cells, slice(*rows.indices(len(source))[:2]))


def loaded_if_small(rows: Rows) -> Rows:
    """The draws in memory, unless there are so many that they are better left to be read as needed."""
    return rows[:] if prod(rows.shape) <= blocks.BLOCK_CELLS else rows


class _DrawsLast:
    """Lazy rows as dembase's lazy data."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.shape = rows, (*rows.shape[1:], rows.shape[0])

    def read(self, index: Box, /) -> np.ndarray:
        return np.moveaxis(self.rows[(index[-1], *index[:-1])], 0, -1)


def labelled(cls: type[Array], rows: Rows, dimensions: Sequence[Dimension]) -> Array:
    """Counts or Values over these very draws. Lazy draws stay lazy unless they are few."""
    rows = loaded_if_small(rows)
    data = np.moveaxis(rows, 0, -1) if isinstance(rows, np.ndarray) else _DrawsLast(rows)
    return cls._build(data, [*dimensions, Dimension.iterations(len(rows))])


def rows_of(x: DemographicArray) -> Rows:
    """The draws of a labelled array, iteration first and not copied."""
    if isinstance(x._data, np.ndarray):
        return np.moveaxis(x._data, -1, 0)
    if isinstance(x._data, _DrawsLast):
        return x._data.rows
    whole = tuple(slice(0, n) for n in x.shape[:-1])
    return Computed(lambda rows: np.moveaxis(blocks.read(x._data, (*whole, rows)), -1, 0), (x.shape[-1], *x.shape[:-1]))
