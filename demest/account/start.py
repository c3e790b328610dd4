"""A first account: the consistent one nearest to the user's figures, among those that the data models allow.

Least squares comes close. The rest is a minimum-cost flow, which falls apart into one small linear programme for each
cohort. Limits on sums of several counts join cohorts, so they are added only where a solution breaks them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from dembase import DemographicError
from dembase.accounts.graph import first_failure, nearest
from dembase.accounts.ledger import Array, Index, share_out
from dembase.align import describe_cells
from dembase.errors import listing
from demest.account.network import Network
from demest.account.sources import Source
from demest.spec import PoissonBinomial, Round3


@dataclass(frozen=True, eq=False)
class Limits:
    """The accounts that have positive density. Arcs lie from `lower` to `upper`, and `sums` from `least` to `most`."""

    lower: Array
    upper: Array
    sums: sparse.csr_array
    least: Array
    most: Array
    causes: Sequence[str]


def find_limits(
    network: Network, lower: Array, upper: Array, sources: Sequence[tuple[Source, Array, Array]], causes: Sequence[str]
) -> Limits:
    """Add to the limits of each arc those that each data set puts on its sums."""
    lower, upper, causes = lower.copy(), upper.copy(), list(causes)
    joint = [(sparse.csr_array((0, network.n_arcs)), np.zeros(0), np.zeros(0))]
    for source, least, most in sources:
        sums, name = source.sums, source.model.name
        floor, ceiling = sums @ lower, sums @ upper
        if (wrong := (least > ceiling) | (most < floor)).any():
            found = describe_cells(source.data.dimensions, wrong.reshape(source.data.shape), source.data.to_numpy())
            raise DemographicError(
                f"No account can give rise to `{name}`.",
                f"It has {found}, which its model rules out given: {listing(causes or ['the layout'], 9)}.",
                "Check those cells, set them to NaN, or choose a data model that allows for error there.",
            )
        binding, n_arcs = (least > floor) | (most < ceiling), np.diff(sums.indptr)
        causes += [f"`{name}` ~ {type(source.model.likelihood).__name__}"] if binding.any() else []
        alone = binding & ((n_arcs == 1) | (most == floor))
        entries = sums[alone].tocoo()
        only = n_arcs[alone][entries.row] == 1
        np.maximum.at(lower, entries.col[only], least[alone][entries.row[only]])
        np.minimum.at(upper, entries.col, np.where(only, most[alone][entries.row], lower[entries.col]))
        joint.append((sums[binding & ~alone], least[binding & ~alone], most[binding & ~alone]))
    matrices, leasts, mosts = zip(*joint, strict=True)
    return Limits(lower, upper, sparse.vstack(matrices, format="csr"), np.hstack(leasts), np.hstack(mosts), causes)


def find_start(network: Network, limits: Limits, sources: Sequence[Source]) -> Array:
    """Whole numbers for every arc, or an error that names a cohort for which there are none."""
    guess = _guess(network, sources)
    variance = _variance(network, guess, sources)
    guess = _meeting_sums(np.clip(np.rint(guess), limits.lower, limits.upper), limits)
    wanted = _nearly_balanced(network, guess, variance, limits)
    # Ties are broken at random, so that no age or region is favoured.
    cost = np.random.default_rng(0).uniform(1, 1.1, network.n_arcs) / np.sqrt(np.minimum(variance, 1e6))
    cost[limits.sums[np.isfinite(limits.most)].indices] *= 1000
    counts, group = wanted.copy(), network.node_group
    active = np.zeros(len(limits.least), dtype=bool)
    unsolved = np.unique(group[network.incidence @ counts != 0])
    while True:
        nodes_of, arcs_of = _members(group), _members(group[np.maximum(network.tail, network.head)])
        incidence = network.incidence.tocsr()
        block_of_sum = group[np.maximum(network.tail, network.head)[limits.sums.indices[limits.sums.indptr[:-1]]]]
        for block in unsolved:
            nodes, arcs = nodes_of[block], arcs_of[block]
            rows = np.flatnonzero(active & (block_of_sum == block))
            counts[arcs] = _solve(network, limits, incidence[nodes][:, arcs], nodes, arcs, rows, wanted, cost)
        totals = limits.sums @ counts
        broken = (totals < limits.least) | (totals > limits.most)
        if not broken.any():
            return counts
        active |= broken
        group = _joined(network, limits.sums[active])
        unsolved = np.unique(group[np.maximum(network.tail, network.head)[limits.sums[broken].indices]])


def _members(group: Index) -> list[Index]:
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def _joined(network: Network, sums: sparse.csr_array) -> Index:
    """A group for each node, such that neither an arc nor one of these sums spans two."""
    entries, n = sums.tocoo(), int(network.node_group.max()) + 1
    links = network.group[entries.col], network.group[sums.indices[sums.indptr[entries.row]]]
    graph = sparse.coo_array((np.ones(entries.nnz), links), (n, n))
    return connected_components(graph, directed=False)[1][network.node_group]


def _solve(
    network: Network,
    limits: Limits,
    incidence: sparse.csr_array,
    nodes: Index,
    arcs: Index,
    rows: Index,
    wanted: Array,
    cost: Array,
) -> Array:
    """Solve one block. Each limited sum becomes one more unknown, with an equation of its own."""
    lowest, highest = (
        np.append(limits.lower[arcs], limits.least[rows]),
        np.append(limits.upper[arcs], limits.most[rows]),
    )
    if rows.size:
        incidence = sparse.block_array([[incidence, None], [limits.sums[rows][:, arcs], -sparse.eye_array(rows.size)]])
    start = np.clip(np.append(wanted[arcs], np.zeros(rows.size)), lowest, highest)
    costs = np.append(cost[arcs], np.zeros(rows.size))
    solution = nearest(incidence, start, lowest, highest, costs, whole=bool(rows.size))
    if solution is not None:
        return np.rint(solution[: len(arcs)]) + 0.0
    places = np.concatenate([network.places[nodes], np.full((rows.size, 4), -100)])
    failure = first_failure(incidence, lowest, highest, places)
    if failure >= len(nodes):
        arc = limits.sums[[rows[failure - len(nodes)]]].indices[0]
        node, fact = max(network.tail[arc], network.head[arc]), "The data sets disagree about its counts"
    elif network.places[nodes[failure], 3]:
        node, fact = nodes[failure], "Its internal moves cannot be made to sum to zero"
    else:
        node, fact = nodes[failure], "The people whom it gains and loses cannot be made to balance"
    raise DemographicError(
        f"No consistent account exists for {network.cohort(node)}.",
        f"{fact} in {network.grid.periods.labels[network.places[node, 0]]}.",
        f"Its counts are limited by: {listing(limits.causes, 9)}.",
        "Check the data for that cohort, or choose data models that allow for more error.",
    )


def _guess(network: Network, sources: Sequence[Source]) -> Array:
    """Missing cells take the mean of other times, or else an even share of a data set's cell, or else the next age."""
    guess = network.given.copy()
    _fill_from_other_times(network, guess)
    for source in sorted(sources, key=lambda source: source.sums.nnz / source.sums.shape[0]):
        entries = source.sums.tocoo()
        share = source.data.to_numpy().ravel()[entries.row] / np.diff(source.sums.indptr)[entries.row]
        guess[entries.col] = np.where(np.isnan(guess[entries.col]), share, guess[entries.col])
    _fill_from_other_times(network, guess)
    for arcs in network.plain.values():
        by_age = np.moveaxis(arcs, 2, 0)
        for ordered in (by_age[::-1], by_age):
            for before, after in pairwise(ordered):
                guess[after] = np.where(np.isnan(guess[after]), guess[before], guess[after])
    return np.nan_to_num(guess)


def _fill_from_other_times(network: Network, values: Array) -> None:
    for arcs in network.plain.values():
        cells = values[arcs]
        known = ~np.isnan(cells)
        mean = np.nansum(cells, axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        values[arcs] = np.where(known, cells, mean)


def _variance(network: Network, guess: Array, sources: Sequence[Source]) -> Array:
    """Roughly how far each guess may be out. Stocks that were not given just follow the flows."""
    size, missing = np.abs(guess) + 0.1, np.isnan(network.given)
    variance = (size + (0.1 * size) ** 2) * np.where(missing, 4, 1)
    variance[network.stocks] = np.where(missing, 1e3 * variance.max(), size / 10)[network.stocks]
    variance[network.initial] = np.minimum(variance, 4 * size + size**2)[network.initial]
    for source in sources:
        if isinstance(source.model.likelihood, PoissonBinomial | Round3):
            arcs = source.observed.indices[~missing[source.observed.indices]]
            variance[arcs] = size[arcs] / 10
    return variance


def _nearly_balanced(network: Network, guess: Array, variance: Array, limits: Limits) -> Array:
    """Weighted least squares spreads each discrepancy, which a linear programme alone would put in one cell."""
    variance = np.where(limits.lower < limits.upper, variance, 0)
    variance[limits.sums[np.isfinite(limits.most)].indices] = 0
    incidence = network.incidence
    system = (incidence * variance) @ incidence.T
    system += sparse.diags_array(1e-12 * system.diagonal() + 1e-6)
    moved = guess - variance * (incidence.T @ spsolve(system.tocsc(), incidence @ guess))
    return np.clip(np.rint(moved), limits.lower, limits.upper)


def _meeting_sums(wanted: Array, limits: Limits) -> Array:
    """The guesses, scaled to meet any sums that they break."""
    totals, rng = limits.sums @ wanted, np.random.default_rng(0)
    for row in np.flatnonzero((totals < limits.least) | (totals > limits.most)):
        arcs = limits.sums.indices[limits.sums.indptr[row] : limits.sums.indptr[row + 1]]
        total = np.clip(totals[row], limits.least[row], limits.most[row])
        weights = (np.abs(wanted[arcs]) + 1e-3) * (limits.upper[arcs] > 0)
        wanted[arcs] = share_out(np.array([total]), weights[:, None], rng)[:, 0]
    return np.clip(wanted, limits.lower, limits.upper)
