"""How the groups of tied cells reach one term: see `demest.sampler.tie_rows` and `demest.sampler.tie_term`."""

from __future__ import annotations

import numpy as np

from demest.plan.priors import TermPlan

# Rough nanoseconds: to solve for one element of a term with and without a structure, and for the call itself.
STRUCTURE_COST, ERROR_COST, CALL_COST = 30, 8, 200
# What a term may spend on rows, for each cell and at least. One row for each bundle is worth many times that.
BUDGET_PER_CELL, LEAST_BUDGET, FIRST_ROW_WORTH = 60, 100_000, 20
# Short steps are repeated, up to this many times and this many passes over all the cells.
MOST_REPEATS, REPEATED_PASSES = 24, 8


class Bundles:
    """Groups that reach the same elements form a bundle, and series that bundles join form a unit.

    `element_of_cell` is in the sampler's order, where group j has the cells from `start[j]` up to `start[j + 1]`.
    Each `first_x` says where each bundle's x begin. Bundles are in order of unit. The rows are as many as can be
    afforded if they are factored `n_evaluation` times in an iteration.
    """

    def __init__(self, term: TermPlan, element_of_cell: np.ndarray, start: np.ndarray, n_evaluation: int) -> None:
        self.size, self.element_of_cell = term.size, element_of_cell.astype(np.intc)
        group_of_cell = np.repeat(np.arange(len(start) - 1), np.diff(start))
        pairs, pair_of_cell = np.unique(group_of_cell * term.size + element_of_cell[: start[-1]], return_inverse=True)
        first_pair = np.searchsorted(pairs, np.arange(len(start)) * term.size)
        found: dict[bytes, list[int]] = {}
        for j in range(len(start) - 1):
            found.setdefault((pairs[first_pair[j] : first_pair[j + 1]] % term.size).tobytes(), []).append(j)
        bundles = [(np.frombuffer(key, dtype=pairs.dtype), groups) for key, groups in found.items()]

        self.unit_of_series = _units([elements % term.n_series for elements, _ in bundles], term.n_series)
        bundles.sort(key=lambda bundle: self.unit_of_series[bundle[0][0] % term.n_series])
        unit = self.unit_of_series[[elements[0] % term.n_series for elements, _ in bundles]]
        lots = np.concatenate([start[:-1], np.arange(start[-1], len(element_of_cell))])
        self.unit_of_lot = self.unit_of_series[element_of_cell[lots] % term.n_series]

        # The joined units, which bundles reach, lie among this many of the first cells.
        joined = self.unit_of_series[element_of_cell % term.n_series] <= unit.max(initial=-1)
        self.extent = np.flatnonzero(joined).max(initial=-1) + 1
        self.most_repeats = min(MOST_REPEATS, REPEATED_PASSES * len(element_of_cell) // max(1, self.extent))

        width, height = (np.array([len(bundle[i]) for bundle in bundles], dtype=int) for i in range(2))
        self.elements = np.array([element for elements, _ in bundles for element in elements], dtype=np.intc)
        self.groups = np.array([j for _, groups in bundles for j in groups], dtype=np.intc)
        self.first_element, self.first_group, self.first_entry = map(_firsts, (width, height, width * height))
        first_entry_of_group = np.empty(len(self.groups), dtype=int)
        first_entry_of_group[self.groups] = _firsts(np.repeat(width, height))[:-1]
        self.entry_of_cell = (pair_of_cell + (first_entry_of_group - first_pair[:-1])[group_of_cell]).astype(np.intc)

        n_rows = _affordable_rows(term, len(element_of_cell), n_evaluation, width, height, unit)
        self.first_row, self.first_row_of_unit = _firsts(n_rows), _firsts(np.bincount(unit, n_rows).astype(int))


def _firsts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.intc)


def _units(joined: list[np.ndarray], n_series: int) -> np.ndarray:
    """For each series, its unit. The units that any bundle reaches come first."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    if not joined:
        return np.arange(n_series, dtype=np.intc)
    leaders, members = np.repeat([series[0] for series in joined], list(map(len, joined))), np.concatenate(joined)
    graph = coo_array((np.ones(len(members)), (leaders, members)), shape=(n_series, n_series))
    n_unit, unit = connected_components(graph, directed=False)
    reached_first = np.argsort(~np.isin(np.arange(n_unit), unit[members]), kind="stable")
    return np.argsort(reached_first)[unit].astype(np.intc)


def _affordable_rows(
    term: TermPlan, n_cell: int, n_evaluation: int, width: np.ndarray, height: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """How many rows each bundle keeps. Any number gives exact draws; more mix better. One element needs none."""
    full = np.where(width > 1, np.minimum(width, height), 0)
    solve = CALL_COST + term.size * (STRUCTURE_COST if term.has_structure else ERROR_COST)
    budget = max(LEAST_BUDGET, BUDGET_PER_CELL * n_cell)
    for most in range(min(full.max(initial=0), 64), 0, -1):
        n_rows = np.minimum(full, most)
        by_unit = np.bincount(unit, n_rows)
        factoring = by_unit.max() * (solve + n_rows @ width) + (by_unit**3).sum() / 10
        if n_evaluation * factoring + 3 * n_rows @ (width * height) <= budget * (FIRST_ROW_WORTH if most == 1 else 1):
            return n_rows
    return np.zeros_like(full)
