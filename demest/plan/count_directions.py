"""Directions along which true counts move: single cells, and exchanges that leave the totals in data sets alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

# Each cell has this many partners, and an exchange with one is tried once in so many iterations.
_N_PARTNER, _EVERY = 4, 4


@dataclass(frozen=True)
class Directions:
    """Each row lists cells that are raised and lowered in turn. Each is tried one iteration in `every`."""

    kind: str
    cells: np.ndarray
    every: int = 1


def plan_directions(free: np.ndarray, indexes: Sequence[np.ndarray], counts: np.ndarray) -> list[Directions]:
    """Directions for the cells in `free`. Each of `indexes` gives the first cells' totals in a data set, or -1."""
    # The lists need only be varied, and the same each time that the plan is made.
    rng = np.random.default_rng(0)
    found = [Directions("single", free[:, None])]
    partitions = _distinct(indexes)
    for group in _distinct([*partitions, *_common_refinement(partitions)]):
        pairs = _pairs(group, counts[free[: len(group)]], rng)
        found.append(Directions("swap", free[pairs], _EVERY))
    for first, second in combinations(partitions, 2):
        if len(cycles := _cycles(first, second, counts[free[: len(first)]], rng)):
            found.append(Directions("cycle", free[cycles], _EVERY))
    return found


def _distinct(groups: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The different partitions that put some cells together, renumbered from 0, with -1 for cells that are alone."""
    found: dict[bytes, np.ndarray] = {}
    for group in groups:
        _, first, label, sizes = np.unique(group, return_index=True, return_inverse=True, return_counts=True)
        leader = np.where((group >= 0) & (sizes[label] > 1), first[label], -1)
        if (leader >= 0).any():
            found[leader.tobytes()] = np.unique(leader, return_inverse=True)[1] - (leader.min() < 0)
    return list(found.values())


def _common_refinement(partitions: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    if len(partitions) > 1:
        label = np.unique(np.array(partitions), axis=1, return_inverse=True)[1].ravel()
        yield np.where(np.max(partitions, axis=0) >= 0, label, -1)


def _partners(cells: np.ndarray, group: np.ndarray, weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of `cells`, a member of its group, chosen in proportion to `weight`."""
    order = np.argsort(group, kind="stable")
    ends = np.r_[0, np.cumsum(weight[order])]
    first, last = (np.searchsorted(group[order], group[cells], side=side) for side in ("left", "right"))
    at = np.searchsorted(ends, rng.uniform(ends[first], ends[last]), side="right") - 1
    return order[np.clip(at, first, last - 1)]


def _pairs(group: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Neighbours, which connect each group, and partners chosen by size, since large cells have furthest to go."""
    members = np.flatnonzero(group >= 0)
    order = members[np.argsort(group[members], kind="stable")]
    neighbours = np.column_stack([order[:-1], order[1:]])[group[order[:-1]] == group[order[1:]]]
    cells = np.repeat(members, _N_PARTNER - 1)
    pairs = np.vstack([neighbours, np.column_stack([cells, _partners(cells, group, counts + 1, rng)])])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return pairs[np.argsort(pairs[:, 0], kind="stable")]


def _cycles(first: np.ndarray, second: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The corners of rectangles in the table whose rows are one partition's groups and whose columns the other's."""
    a = np.repeat(np.flatnonzero((first >= 0) & (second >= 0)), _N_PARTNER)
    b, d = (_partners(a, group, np.sqrt(counts + 1), rng) for group in (first, second))
    width = second.max() + 2
    key, wanted = (first + 1) * width + second + 1, (first[d] + 1) * width + second[b] + 1
    order = rng.permutation(len(key))
    order = order[np.argsort(key[order], kind="stable")]
    low, high = (np.searchsorted(key[order], wanted, side=side) for side in ("left", "right"))
    c = order[np.minimum(low + (rng.random(len(a)) * (high - low)).astype(int), len(key) - 1)]
    return np.column_stack([a, b, c, d])[(high > low) & (second[a] != second[b]) & (first[a] != first[d])]
