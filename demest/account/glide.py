"""What `demest.sampler.glide` moves: the flows that no data of known coverage measure, and the models that see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dembase.accounts.ledger import OUTSIDE, Index, Mask
from demest import spec
from demest.account.network import Network
from demest.account.sources import Source
from demest.plan.layout import element_index
from demest.plan.link import FactorPlan, Linear, LinkPlan
from demest.sampler.glide import Glide
from demest.sampler.glide_flows import Flows
from demest.sampler.glide_parameters import Effects, ScaledErrors, SpreadCoordinate, TermCoordinates  # type: ignore[attr-defined]
from demest.sampler.glide_surfaces import GammaSurface, LogNormalSurface, Surface  # type: ignore[attr-defined]
from demest.sampler.link import Link
from demest.spec.terms import Term

# An interaction with this many elements glides with its scale.
_MANY = 50


class _Surface(NamedTuple):
    factor: int
    counts: sparse.csr_array | None
    sizes: sparse.csr_array | None
    has_parameters: bool


class _Term(NamedTuple):
    """A term of a surface's model: its place in the hierarchy, and the element of each cell and of each point."""

    surface: int
    place: int
    of_cell: Index
    of_point: Index
    size: int
    is_large: bool


class GlidePlan:
    """`flows` and `stocks` have the columns that `demest.sampler.glide_flows` names. The outside is the last node.

    `shared` has the dimensions that tell one pool from another, if their ins have a free effect each. `elements` then
    has the effect of each pool.
    """

    def __init__(
        self, network: Network, link: LinkPlan, sources: Sequence[Source], free: Mask, shared: Term | None
    ) -> None:
        self.factors, self.n_node = link.factors, len(network.places) + 1
        loose = free & (network.tail != network.head)
        loose[network.stocks] = False
        for source in sources:
            loose[source.observed.indices] &= not source.has_known_coverage
        factor, point = np.full((2, network.n_arcs), -1)
        for k, plan in enumerate(link.factors):
            if _is_smooth(plan) and plan.count.matrix is not None:
                arcs = plan.count.matrix.indices
                factor[arcs], point[arcs] = k, np.arange(len(arcs))
        loose &= factor >= 0
        self._find_surfaces(network, loose)

        ends = np.column_stack([np.arange(network.n_arcs), network.tail, network.head])
        ends[ends == OUTSIDE] = self.n_node - 1
        arcs, pool, is_in = _in_pools(network, loose)
        surface = np.searchsorted([surface.factor for surface in self.surfaces], factor[arcs])
        earlier = _earlier(network, arcs, pool, is_in)
        self.flows = np.column_stack([ends[arcs], pool, is_in, surface, point[arcs], earlier])
        self.stocks = ends[_stocks_in_order(network)]
        self.elements = np.zeros(pool.max(initial=-1) + 1, dtype=np.intp)
        self.terms: list[_Term] = []
        self.slack: _Term | None = None
        for i in range(len(self.surfaces)):
            self._find_terms(i, shared if i in surface[is_in] else None)
        if self.slack:
            self.elements[pool[is_in]] = self.slack.of_point[point[arcs[is_in]]]

    def _find_surfaces(self, network: Network, loose: Mask) -> None:
        moving = loose.copy()
        moving[network.stocks] = loose.any()
        self.surfaces: list[_Surface] = []
        for k, plan in enumerate(self.factors):
            count, size = (x.matrix if _sees(x, moving) else None for x in (plan.count, plan.size))
            if count is not None or size is not None:
                has_parameters = _is_smooth(plan) and (_sees(plan.count, loose) or _sees(plan.size, loose))
                self.surfaces.append(_Surface(k, count, size, has_parameters))

    def _find_terms(self, surface: int, shared: Term | None) -> None:
        """Terms that are the same throughout a shared pool stay, as its free effect makes up for any change in them."""
        plan = self.factors[self.surfaces[surface].factor]
        if not (hierarchy := plan.hierarchy) or not self.surfaces[surface].has_parameters:
            return
        for place, term in enumerate(term for term in hierarchy.terms if not term.is_fixed):
            of_cell = element_index(hierarchy.layout.lengths, term.stored_dims, hierarchy.layout.dims)
            is_large = len(term.dims) > 1 and term.size >= _MANY
            found = _Term(surface, place, of_cell, of_cell[hierarchy.position[plan.cells]], term.size, is_large)
            if shared is None or not set(term.dims) <= set(shared):
                self.terms.append(found)
            elif set(term.dims) == set(shared):
                self.slack = found

    def build(self, link: Link) -> Glide:
        surfaces = [_kind(self.factors[surface.factor])(link, *surface) for surface in self.surfaces]

        def effects(term: _Term) -> Effects:
            return Effects(surfaces[term.surface], term.place, term.of_cell, term.of_point)

        parameters = []
        for term in self.terms:
            compiled = link.factors[self.surfaces[term.surface].factor].hierarchy.terms[term.place]
            if term.is_large and compiled.structure is None and compiled.scales.n_free:
                parameters.append(ScaledErrors(effects(term)))
            else:
                # The first guess is that each point tells its term as much as a count of 30 would.
                parameters.append(TermCoordinates(effects(term), 30 * np.bincount(term.of_point, minlength=term.size)))
        for plan, surface in zip(self.surfaces, surfaces, strict=True):
            if plan.has_parameters and link.factors[plan.factor].has_free_spread:
                parameters.append(SpreadCoordinate(surface))
        return Glide(link, surfaces, Flows(link, surfaces, self, self.slack and effects(self.slack)), parameters)


def _is_smooth(plan: FactorPlan) -> bool:
    if not plan.hierarchy:
        return False
    likelihood = plan.hierarchy.resolved.likelihood
    return isinstance(likelihood, spec.Poisson) and not likelihood.boxcox and not plan.hierarchy.is_bounded


def _kind(plan: FactorPlan) -> type[Surface]:
    if not (plan.hierarchy and _is_smooth(plan)):
        return Surface
    return GammaSurface if "shape" in plan.hierarchy.outcome.scales else LogNormalSurface


def _sees(linear: Linear, arcs: Mask) -> bool:
    return linear.matrix is not None and bool(arcs[linear.matrix.indices].any())


def _in_pools(network: Network, loose: Mask) -> tuple[Index, Index, Mask]:
    """The loose arcs, with the pool of each or -1, and whether it is an in. Each region's out is beside its in."""
    is_pool = np.append(network.places[:, 3] > 0, False)
    arcs = np.flatnonzero(loose)
    tail, head = network.tail[arcs], network.head[arcs]
    node = np.where(is_pool[tail], tail, np.where(is_pool[head], head, -1))
    order = np.lexsort([is_pool[tail], np.where(node < 0, np.maximum(tail, head), tail + head), node])
    pools = np.unique(node[node >= 0])
    return arcs[order], np.where(node < 0, -1, np.searchsorted(pools, node))[order], is_pool[tail][order]


def _earlier(network: Network, arcs: Index, pool: Index, is_in: Mask) -> Index:
    """For each of these arcs, the place among them of the same series' previous flow in its cohort, or -1.

    In a pool only the ins have one, as it is their running totals that reach the stocks.
    """
    tail, head = network.tail[arcs], network.head[arcs]
    node = np.where(is_in | (tail == OUTSIDE), head, tail)
    found = np.full(len(arcs), -1)
    for name, form in network.forms.items():
        if form.kind in ("entry", "exit", "pool"):
            places = np.flatnonzero(np.isin(arcs, network.plain[name]) & (is_in | (pool < 0)))
            at_node = np.full(len(network.behind), -1)
            at_node[node[places]] = places
            found[places] = at_node[network.behind[node[places]]]
    return np.where(found < np.arange(len(arcs)), found, -1)


def _stocks_in_order(network: Network) -> Index:
    """All but the first, each before those that it leads to."""
    stocks = network.stocks[network.tail[network.stocks] != OUTSIDE]
    n_ahead, ahead = np.zeros(len(stocks)), stocks
    while (ahead >= 0).any():
        ahead = np.where(ahead < 0, -1, network.stock_out[network.head[ahead]])
        n_ahead += ahead >= 0
    return stocks[np.argsort(-n_ahead, kind="stable")]
