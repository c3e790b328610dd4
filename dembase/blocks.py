"""Visiting an array's cells in blocks of bounded size, whether they are in memory or on disk."""

from collections.abc import Collection, Iterator, Sequence
from itertools import product
from math import prod
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

BLOCK_CELLS = 2**21

Index = tuple[slice, ...]


class LazyData(Protocol):
    """Cells that are read when needed. The last axis is taken to be the outermost in storage, as draws are."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    def read(self, index: Index, /) -> np.ndarray:
        """The cells in a box, given one slice for each axis, with explicit start and stop and no step."""


Data = np.ndarray | LazyData


def read(data: Data, index: Index | None = None) -> np.ndarray:
    """A box of cells, by default all of them; a view where they are in memory."""
    if isinstance(data, np.ndarray):
        return data if index is None else data[index]
    return np.asarray(data.read(index or tuple(slice(0, n) for n in data.shape)), dtype=float)


def storage_order(data: Data) -> list[int]:
    """The axes from the outermost in storage to the innermost."""
    if isinstance(data, np.ndarray):
        return sorted(range(data.ndim), key=lambda axis: -abs(data.strides[axis]))
    return [len(data.shape) - 1, *range(len(data.shape) - 1)]


def block_indices(
    shape: Sequence[int], order: Sequence[int], whole: Collection[int] = (), max_cells: int | None = None
) -> Iterator[Index]:
    """Boxes that tile an array, cutting outer axes first. A box is larger than asked only if the whole axes are."""
    room = (max_cells or BLOCK_CELLS) // prod(shape[axis] for axis in whole)
    lengths = list(shape)
    for axis in reversed(order):
        if axis not in whole:
            lengths[axis] = max(1, min(shape[axis], room))
            room //= lengths[axis]
    cuts = [[slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in zip(shape, lengths, strict=True)]
    for box in product(*(cuts[axis] for axis in order)):
        yield tuple(box[order.index(axis)] for axis in range(len(shape)))


def take(data: np.ndarray, positions: Sequence[np.ndarray]) -> np.ndarray:
    """The cells at the given positions along each axis; a view where the positions are runs."""
    runs = [bool(np.all(np.diff(chosen) == 1)) for chosen in positions]
    data = data[tuple(slice(p[0], p[-1] + 1) if run else slice(None) for p, run in zip(positions, runs, strict=True))]
    for axis in sorted(range(data.ndim), key=lambda axis: len(positions[axis]) / data.shape[axis]):
        if not runs[axis]:
            data = data[(slice(None),) * axis + (positions[axis],)]
    return data


def gather(data: Data, positions: Sequence[np.ndarray]) -> np.ndarray:
    """Like `take`, but lazy data are read block by block, and only where cells are wanted."""
    if isinstance(data, np.ndarray):
        return take(data, positions)
    lows = [int(chosen.min()) for chosen in positions]
    offsets = [chosen - low for chosen, low in zip(positions, lows, strict=True)]
    result = np.empty([len(chosen) for chosen in positions])
    for box in block_indices([int(chosen.max()) + 1 for chosen in offsets], storage_order(data)):
        inside = [np.flatnonzero((p >= cut.start) & (p < cut.stop)) for p, cut in zip(offsets, box, strict=True)]
        if all(len(found) for found in inside):
            wanted = [chosen[found] for chosen, found in zip(positions, inside, strict=True)]
            block = read(data, tuple(slice(int(chosen.min()), int(chosen.max()) + 1) for chosen in wanted))
            result[np.ix_(*inside)] = take(block, [chosen - chosen.min() for chosen in wanted])
    return result


class Selection:
    """Part of some lazy data, itself lazy. The dropped axes have one position each."""

    def __init__(self, source: LazyData, positions: Sequence[np.ndarray], dropped: Collection[int]) -> None:
        self._source, self._positions, self._dropped = source, positions, tuple(dropped)
        self.shape = tuple(len(chosen) for axis, chosen in enumerate(positions) if axis not in dropped)

    def read(self, index: Index, /) -> np.ndarray:
        """The cells in a box."""
        cuts = iter(index)
        wanted = [p if axis in self._dropped else p[next(cuts)] for axis, p in enumerate(self._positions)]
        return gather(self._source, wanted).squeeze(self._dropped)


def select(data: Data, positions: Sequence[np.ndarray], dropped: Collection[int] = ()) -> Data:
    """The cells at the given positions. A large part of lazy data stays lazy."""
    if isinstance(data, np.ndarray) or prod(len(chosen) for chosen in positions) <= BLOCK_CELLS:
        return gather(data, positions).squeeze(tuple(dropped))
    return Selection(data, positions, dropped)


def sum_groups(data: np.ndarray, groups: Sequence[np.ndarray | None]) -> np.ndarray:
    """Add up cells along each axis by group number. -1 leaves a cell out, and None leaves the axis alone.

    Every group from 0 to the largest must have a member.
    """
    for axis, group in enumerate(groups):
        if group is None:
            continue
        if not group.any():
            data = data.sum(axis, keepdims=True)
            continue
        order = np.argsort(group, kind="stable")[np.count_nonzero(group < 0) :]
        firsts = np.flatnonzero(np.diff(group[order], prepend=-1))
        data = take(data, [order if other == axis else np.arange(n) for other, n in enumerate(data.shape)])
        if len(firsts) < len(order):
            data = np.add.reduceat(data, firsts, axis=axis)
    return data


def along(values: ArrayLike, axis: int, ndim: int) -> np.ndarray:
    """A vector shaped to broadcast along one axis."""
    return np.reshape(values, [-1 if other == axis else 1 for other in range(ndim)])


def scatter(data: np.ndarray, axis: int, positions: ArrayLike, length: int, fill: float) -> np.ndarray:
    """The cells placed at these positions of a longer axis, with `fill` elsewhere."""
    result = np.full([length if other == axis else n for other, n in enumerate(data.shape)], fill, dtype=float)
    result[(slice(None),) * axis + (np.asarray(positions),)] = data
    return result
