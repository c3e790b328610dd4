"""The smallest change that makes an account balance, on the plain arrays of `ledger`.

The nearest consistent account is a minimum-cost flow through the network of `graph`: a linear programme whose
solution is in whole numbers whenever the data are, and which has none only if no consistent account exists.
Cohorts that share no arc are solved apart, and only those that need it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dembase.accounts.graph import Graph, first_failure, nearest
from dembase.accounts.ledger import (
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


def repair(
    population: Array, flows: Sequence[Flow], shape: tuple[int, ...], free: Freedom, rng: np.random.Generator
) -> tuple[Array, list[Array]]:
    """A consistent population and flows, all with every draw; `shape` is that of the increments."""
    whole = is_whole(population) and all(is_whole(flow.values) for flow in flows)
    filled = [replace(flow, values=_guess_missing(flow.values)) for flow in flows]
    change = changes(filled, shape)
    derived = run_forward(np.nan_to_num(population[0]), change)
    carried = passage(derived[:-1], change)
    parts = [
        derived,
        *(flow.values for flow in filled),
        *([carried.upper, carried.lower[:, -1:]] if shape[1] == 2 else []),
    ]
    counts = _join(parts, shape[-1])
    given = _join([population, *(flow.values for flow in flows), *parts[len(flows) + 1 :]], shape[-1])

    # Each arc's kind: 0 first population, 1 later population, 2 carried count, then one for each flow.
    sizes = [part[..., 0].size for part in parts]
    kind = np.repeat([1, *range(3, 3 + len(flows)), 2, 2][: len(parts)], sizes)
    kind[: derived[0, ..., 0].size] = 0
    alterable = np.array([free.initial, free.later, True, *free.flows])[kind]
    signed = np.array([False, False, False, *(flow.signed for flow in flows)])[kind]

    network, slack = Graph(shape[:-1], flows), tolerance(derived)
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
            solution = nearest(incidence, start, lowest, highest, cost)
            if solution is None:
                node = first_failure(incidence, lowest, highest, network.places[nodes])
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
