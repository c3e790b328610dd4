"""An account as a network, and the linear programmes that find a flow through it.

A node is a cohort in one stratum during one triangle or period; an arc is a count of people who pass between nodes,
or between a node and the outside. The account is consistent when every node gives out what it takes in and no count
is negative.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dembase.accounts.ledger import LOWER, OUTSIDE, UPPER, Array, Flow, Index


class Graph:
    """The arcs run in this order: population, each flow, then the counts carried from one triangle to the next."""

    def __init__(self, shape: tuple[int, ...], flows: Sequence[Flow]) -> None:
        n_periods, n_triangles, n_ages, n_strata = shape
        self._places: list[Index] = []
        older = np.minimum(np.arange(n_ages) + 1, n_ages - 1)
        ages = np.stack([np.arange(n_ages), older])[:n_triangles]
        node = self._add_nodes(n_periods, ages, np.arange(n_strata), in_pool=False)
        outside = np.full((1, n_ages, n_strata), OUTSIDE)
        if n_triangles == 2:
            # The open group's two triangles join at a node of their own.
            joined = self._add_nodes(n_periods, ages[:1, -1:], np.arange(n_strata), in_pool=False)[:, 0]
            end = np.concatenate([node[:, LOWER, :-1], joined], axis=1)
            arcs = [(np.concatenate([outside, end]), np.concatenate([node[:, UPPER], outside]))]
            after_upper = np.concatenate([node[:, LOWER, 1:], joined], axis=1)
            carried = [(node[:, UPPER], after_upper), (node[:, LOWER, -1:], joined)]
        else:
            arcs = [(np.concatenate([outside, node[:, 0]]), np.concatenate([node[:, 0, older], outside]))]
            carried = []
        for flow in flows:
            channels = flow.channels
            beyond: Index | int = OUTSIDE
            if channels.pool is not None:
                members = channels.enters[channels.by_pool(channels.enters)[:, 0]]
                beyond = self._add_nodes(n_periods, ages, members, in_pool=True)[..., channels.pool]
            inside = node[:, :1, :1] if flow.is_births else node
            source, target = (
                np.broadcast_to(np.where(ends == OUTSIDE, beyond, inside[..., ends]), flow.values.shape[:-1])
                for ends in (channels.leaves, channels.enters)
            )
            arcs.append((source, target))
        self.source, self.target = (np.concatenate([arc[end].ravel() for arc in arcs + carried]) for end in (0, 1))
        self.places = np.concatenate(self._places)
        self.incidence, self.node_group, self.arc_group = self._connect()

    def _add_nodes(self, n_periods: int, ages: Index, strata: Index, *, in_pool: bool) -> Index:
        place = np.broadcast_arrays(np.arange(n_periods)[:, None, None, None], ages[..., None], strata, int(in_pool))
        first = sum(len(places) for places in self._places)
        self._places.append(np.stack(place, axis=-1).reshape(-1, 4))
        return first + np.arange(place[0].size).reshape(place[0].shape)

    def _connect(self) -> tuple[Any, Index, Index]:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        n_nodes, arc = len(self.places), np.arange(len(self.source))
        leaves, enters = self.source != OUTSIDE, self.target != OUTSIDE
        signs = np.concatenate([-np.ones(leaves.sum()), np.ones(enters.sum())])
        cells = np.concatenate([self.source[leaves], self.target[enters]]), np.concatenate([arc[leaves], arc[enters]])
        inner = leaves & enters
        links = sparse.coo_array((np.ones(inner.sum()), (self.source[inner], self.target[inner])), (n_nodes, n_nodes))
        group = connected_components(links, directed=False)[1]
        return sparse.csc_array((signs, cells), (n_nodes, len(arc))), group, group[np.maximum(self.source, self.target)]


def nearest(
    incidence: Any, start: Array, lowest: Array, highest: Array, cost: Array, *, whole: bool = False
) -> Array | None:
    """Minimise cost · |x - start| where incidence @ x = 0, with x = start + rise - fall.

    A network's solution is in whole numbers anyway; `whole` demands them where there are other constraints too.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    limits = np.concatenate([highest - start, start - lowest])
    result = linprog(
        np.concatenate([cost, cost]),
        A_eq=sparse.hstack([incidence, -incidence]),
        b_eq=-(incidence @ start),
        bounds=np.column_stack([np.zeros(len(limits)), limits]),
        method="highs" if whole else "highs-ds",
        integrality=1 if whole else None,
    )
    if result.status == 2:
        return None
    if not result.success:
        raise RuntimeError(f"The linear programme that balances the account failed: {result.message}")
    return start + result.x[: len(start)] - result.x[len(start) :]


def first_failure(incidence: Any, lowest: Array, highest: Array, places: Index) -> int:
    """The first node that must gain or lose people from nowhere, when that is done as little and as late as can be."""
    from scipy import sparse
    from scipy.optimize import linprog

    n_nodes, n_arcs = incidence.shape
    period, in_pool = places[:, 0], places[:, 3]
    cost = 2 - period / (period.max() + 1) - 0.1 * in_pool / (period.max() + 1)
    identity = sparse.eye_array(n_nodes)
    result = linprog(
        np.concatenate([np.zeros(n_arcs), cost, cost]),
        A_eq=sparse.hstack([incidence, identity, -identity]),
        b_eq=np.zeros(n_nodes),
        bounds=np.vstack([np.column_stack([lowest, highest]), np.tile([0, np.inf], (2 * n_nodes, 1))]),
        method="highs-ds",
    )
    invented = result.x[n_arcs:].reshape(2, n_nodes).sum(axis=0)
    failures = np.flatnonzero(invented > 1e-6 * invented.max())
    return int(failures[np.argmin(period[failures])])
