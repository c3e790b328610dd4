"""The smallest change that makes an account balance, on the plain arrays of `ledger`.

An account is a network. A node is a cohort in one stratum during one triangle or period; an arc is a count of people
who pass between nodes, or between a node and the outside. The account is consistent when every node gives out what
it takes in and no count is negative. The nearest consistent account is then a minimum-cost flow: a linear programme
whose solution is in whole numbers whenever the data are, and which has none only if no consistent account exists.
Cohorts that share no arc are solved apart, and only those that need it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dembase.accounts.ledger import (
    LOWER,
    OUTSIDE,
    UPPER,
    Array,
    Flow,
    Index,
    Mask,
    changes,
    is_whole,
    passage,
    run_forward,
    tolerance,
)


class Impossible(Exception):
    """No consistent account exists. The first place where it shows; `age` is at the end of the period."""

    def __init__(self, period: int, age: int, stratum: int, draw: int, *, in_pool: bool) -> None:
        self.period, self.age, self.stratum, self.draw, self.in_pool = period, age, stratum, draw, in_pool


class Freedom(NamedTuple):
    """What may be altered. Missing cells always may."""

    initial: bool
    later: bool
    flows: Sequence[bool]


class _Network:
    """The arcs run in this order: population, each flow, then the counts carried from one triangle to the next."""

    def __init__(self, shape: tuple[int, ...], flows: Sequence[Flow]) -> None:
        n_periods, n_triangles, n_ages, n_strata = shape
        self._places: list[Index] = []
        older = np.minimum(np.arange(n_ages) + 1, n_ages - 1)
        ages = np.stack([np.arange(n_ages), older])[:n_triangles]
        node = self._add_nodes(n_periods, ages, np.arange(n_strata), in_pool=False)
        outside = np.full((1, n_ages, n_strata), OUTSIDE)
        if n_triangles == 2:
            end = self._add_nodes(n_periods, ages[:1], np.arange(n_strata), in_pool=False)[:, 0]
            arcs = [(np.concatenate([outside, end]), np.concatenate([node[:, UPPER], outside]))]
            after_upper = np.concatenate([node[:, LOWER, 1:], end[:, -1:]], axis=1)
            carried = [(node[:, UPPER], after_upper), (node[:, LOWER], end)]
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


def repair(
    population: Array, flows: Sequence[Flow], shape: tuple[int, ...], free: Freedom, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """A consistent population and flows, all with every draw; `shape` is that of the increments."""
    whole = is_whole(population) and all(is_whole(flow.values) for flow in flows)
    filled = [replace(flow, values=_guess_missing(flow.values)) for flow in flows]
    change = changes(filled, shape)
    derived = run_forward(np.nan_to_num(population[0]), change)
    carried = passage(derived[:-1], change)
    parts = [derived, *(flow.values for flow in filled), *([carried.upper, carried.lower] if shape[1] == 2 else [])]
    counts = _join(parts, shape[-1])
    given = _join([population, *(flow.values for flow in flows), *parts[len(flows) + 1 :]], shape[-1])

    # Each arc's kind: 0 first population, 1 later population, 2 carried count, then one for each flow.
    sizes = [part[..., 0].size for part in parts]
    kind = np.repeat([1, *range(3, 3 + len(flows)), 2, 2][: len(parts)], sizes)
    kind[: derived[0, ..., 0].size] = 0
    alterable = np.array([free.initial, free.later, True, *free.flows])[kind]
    signed = np.array([False, False, False, *(flow.signed for flow in flows)])[kind]

    network, slack = _Network(shape[:-1], flows), tolerance(derived)
    for draw in range(shape[-1]):
        x, missing = counts[:, draw], np.isnan(given[:, draw])
        wanted = np.where(missing, x, given[:, draw])
        held = ~alterable & ~missing
        wrong = ((x < -slack) & ~signed) | (held & (np.abs(x - wanted) > slack)) | (missing & (kind != 1))
        unbalanced = np.abs(network.incidence @ x) > slack
        for group in np.union1d(network.arc_group[wrong], network.node_group[unbalanced]):
            arcs, nodes = np.flatnonzero(network.arc_group == group), np.flatnonzero(network.node_group == group)
            incidence = network.incidence[:, arcs].tocsr()[nodes]
            lowest = np.where(held[arcs], wanted[arcs], np.where(signed[arcs], -np.inf, 0))
            highest = np.where(held[arcs], wanted[arcs], np.inf)
            start = np.clip(wanted[arcs], lowest, highest)
            cost = _costs(start, kind[arcs], missing[arcs], shape[0]) * rng.uniform(1, 1.01, len(arcs))
            solution = _nearest(incidence, start, lowest, highest, cost)
            if solution is None:
                node = _first_failure(incidence, lowest, highest, network.places[nodes])
                period, age, stratum, in_pool = network.places[nodes[node]].tolist()
                raise Impossible(period, age, stratum, draw, in_pool=bool(in_pool))
            x[arcs] = np.rint(solution) if whole else solution
        x[held] = wanted[held]
        x[~signed & (x < 0)] = 0  # only rounding error is left
    pieces = np.split(counts + 0.0, np.cumsum(sizes)[:-1])
    results = [piece.reshape(*part.shape[:-1], -1) for piece, part in zip(pieces, parts, strict=True)]
    return results[0], results[1 : len(flows) + 1]


def _join(parts: Sequence[Array], n_draws: int) -> Array:
    return np.concatenate([np.broadcast_to(part, (*part.shape[:-1], n_draws)).reshape(-1, n_draws) for part in parts])


def _guess_missing(values: Array) -> Array:
    """Fill each gap with the same cell's rounded mean over the other periods, or else with zero."""
    known = ~np.isnan(values)
    return np.where(known, values, np.rint(np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1)))


def _costs(start: Array, kind: Index, missing: Mask, n_periods: int) -> Array:
    """The cost of altering each count by one person.

    Missing cells give way first, and follow the later populations. Those give way next: one event alters at most two
    of them in each period, so no known flow is ever changed just to match them. Then come flows, large before small,
    and last the first population.
    """
    later = 0.2 / n_periods
    flow = 1 + 1 / np.sqrt(1 + np.abs(start))
    return np.select(
        [kind == 2, missing & (kind < 2), missing, kind == 1, kind == 0], [0, 0, flow * later / 8, later, 10], flow
    )


def _nearest(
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


def _first_failure(incidence: Any, lowest: Array, highest: Array, places: Index) -> int:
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
