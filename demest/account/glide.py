"""What `demest.sampler.glide` moves: the flows that no data of known coverage measure, and the models that see them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dembase.accounts.ledger import OUTSIDE, Index, Mask
from demest import spec
from demest.account.network import Network
from demest.account.rounding import find_pools, find_units
from demest.account.sources import Source
from demest.plan.layout import element_index
from demest.plan.link import FactorPlan, Linear, LinkPlan
from demest.sampler.glide import Glide
from demest.sampler.glide_flows import Flows
from demest.sampler.glide_parameters import Effects, ScaledErrors, SpreadCoordinate, Table, TermCoordinates  # type: ignore[attr-defined]
from demest.sampler.glide_rounding import Rounding
from demest.sampler.glide_surfaces import GammaSurface, LogNormalSurface, Sums, Surface  # type: ignore[attr-defined]
from demest.sampler.link import Link
from demest.spec.terms import Term

# An interaction with this many elements glides with its scale.
_MANY = 50
# Terms share a table only while it stays this much smaller than their surface.
_POINTS_PER_ENTRY = 20


class _Surface(NamedTuple):
    """A factor, and the places of its counts and sizes among the plan's `sums`, or None if they stay as they are."""

    factor: int
    counts: int | None
    sizes: int | None
    has_parameters: bool


class _Table(NamedTuple):
    surface: int
    of_point: Index
    size: int


class _Term(NamedTuple):
    """A term of a table's model: its place in the hierarchy, and the element of each cell and of each table entry."""

    table: int
    place: int
    of_cell: Index
    of_entry: Index
    n_point: Index
    is_large: bool


class GlidePlan:
    """`flows` and `stocks` have the columns that `demest.sampler.glide_flows` names. The outside is the last node.

    `shared` has the dimensions that tell one pool from another, if their ins have a free effect each. `elements` then
    has the effect of each pool. `units` has the columns of a pairing in `demest.sampler.glide_rounding`.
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
        arcs = np.flatnonzero(loose)
        arcs = arcs[np.lexsort([point[arcs], factor[arcs]])]
        pool, is_in = find_pools(network, arcs)
        self.elements = np.zeros(pool.max(initial=-1) + 1, dtype=np.intp)
        surface = np.searchsorted([surface.factor for surface in self.surfaces], factor[arcs])
        side = 2 * np.where(pool < 0, len(self.elements), pool) + is_in
        self.stocks = ends[_stocks_in_order(network)]
        self.units, self.n_cohort = find_units(network, arcs, pool, is_in, link.start[arcs])
        # The rate of a shared pool's in means nothing until it has been scaled, so the region's out stands in for it.
        guide, paired = np.arange(len(arcs)), self.units[(self.units[:, 0] >= 0) & (self.units[:, 2] >= 0)]
        if shared is not None:
            guide[paired[:, 0]] = paired[:, 1]
        self.flows = np.column_stack([ends[arcs], side, surface, point[arcs], guide])
        self.tables: list[_Table] = []
        self.terms: list[_Term] = []
        self.slack: _Term | None = None
        for i in range(len(self.surfaces)):
            self._find_terms(i, shared if i in surface[is_in] else None)
        if self.slack:
            of_point = self.slack.of_entry[self.tables[self.slack.table].of_point]
            self.elements[pool[is_in]] = of_point[point[arcs[is_in]]]

    def _find_surfaces(self, network: Network, loose: Mask) -> None:
        moving = loose.copy()
        moving[network.stocks] = loose.any()
        self.sums: list[sparse.csr_array] = []
        self.surfaces: list[_Surface] = []
        for k, plan in enumerate(self.factors):
            count, size = (self._place_of(x.matrix) if _sees(x, moving) else None for x in (plan.count, plan.size))
            if count is not None or size is not None:
                has_parameters = _is_smooth(plan) and (_sees(plan.count, loose) or _sees(plan.size, loose))
                self.surfaces.append(_Surface(k, count, size, has_parameters))

    def _place_of(self, matrix: sparse.csr_array) -> int:
        for i, other in enumerate(self.sums):
            if other.shape == matrix.shape and (other != matrix).nnz == 0:
                return i
        self.sums.append(matrix)
        return len(self.sums) - 1

    def _find_terms(self, surface: int, shared: Term | None) -> None:
        """Terms that are the same throughout a shared pool stay, as its free effect makes up for any change in them."""
        plan = self.factors[self.surfaces[surface].factor]
        if not (hierarchy := plan.hierarchy) or not self.surfaces[surface].has_parameters:
            return
        lengths, all_dims = hierarchy.layout.lengths, hierarchy.layout.dims
        terms = dict(enumerate(term for term in hierarchy.terms if not term.is_fixed))
        moving = [k for k, term in terms.items() if shared is None or not set(term.dims) <= set(shared)]
        slack = [k for k, term in terms.items() if shared is not None and set(term.dims) == set(shared)]
        groups = _in_tables({k: terms[k].dims for k in moving}, lengths, len(plan.cells) / _POINTS_PER_ENTRY)
        for members in [*groups, slack] if slack else groups:
            dims = tuple(name for name in all_dims if any(name in terms[k].dims for k in members))
            of_point = element_index(lengths, dims, all_dims)[hierarchy.position[plan.cells]]
            for k in members:
                term = terms[k]
                of_cell, of_entry = (element_index(lengths, term.stored_dims, over) for over in (all_dims, dims))
                n_point = np.bincount(of_entry[of_point], minlength=term.size)
                is_large = len(term.dims) > 1 and term.size >= _MANY
                found = _Term(len(self.tables), k, of_cell, of_entry, n_point, is_large)
                if members is slack:
                    self.slack = found
                else:
                    self.terms.append(found)
            self.tables.append(_Table(surface, of_point, prod(lengths[name] for name in dims)))

    def build(self, link: Link) -> Glide:
        sums = dict(enumerate(map(Sums, self.sums)))
        surfaces = [
            _kind(self.factors[k])(link, k, sums.get(counts), sums.get(sizes), has_parameters)  # type: ignore[arg-type]
            for k, counts, sizes, has_parameters in self.surfaces
        ]
        tables = [Table(surfaces[table.surface], table.of_point, table.size) for table in self.tables]

        def effects(term: _Term) -> Effects:
            return Effects(tables[term.table], term.place, term.of_cell, term.of_entry)

        parameters = []
        for term in self.terms:
            compiled = link.factors[self.surfaces[self.tables[term.table].surface].factor].hierarchy.terms[term.place]
            if term.is_large and compiled.structure is None and compiled.scales.n_free:
                parameters.append(ScaledErrors(effects(term)))
            else:
                # The first guess is that each point tells its term as much as a count of 30 would.
                parameters.append(TermCoordinates(effects(term), 30 * term.n_point))
        for plan, surface in zip(self.surfaces, surfaces, strict=True):
            if plan.has_parameters and link.factors[plan.factor].has_free_spread:
                parameters.append(SpreadCoordinate(surface))
        flows = Flows(link, surfaces, self, self.slack and effects(self.slack))
        rounding = Rounding(flows, self.units, self.n_cohort)
        of_terms = [table for i, table in enumerate(tables) if not (self.slack and i == self.slack.table)]
        return Glide(link, list(sums.values()), surfaces, of_terms, flows, rounding, parameters)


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


def _in_tables(terms: Mapping[int, Term], lengths: Mapping[str, int], most: float) -> list[list[int]]:
    """Groups of terms. Each joins the first table that holds it already, or that it leaves with `most` entries."""
    tables: list[tuple[set[str], list[int]]] = []
    for k in sorted(terms, key=lambda k: -prod(lengths[name] for name in terms[k])):
        for dims, members in tables:
            if dims >= set(terms[k]) or prod(lengths[name] for name in dims.union(terms[k])) <= most:
                dims.update(terms[k])
                members.append(k)
                break
        else:
            tables.append((set(terms[k]), [k]))
    return [members for _, members in tables]


def _stocks_in_order(network: Network) -> Index:
    """All but the first, each before those that it leads to."""
    stocks = network.stocks[network.tail[network.stocks] != OUTSIDE]
    n_ahead, ahead = np.zeros(len(stocks)), stocks
    while (ahead >= 0).any():
        ahead = np.where(ahead < 0, -1, network.stock_out[network.head[ahead]])
        n_ahead += ahead >= 0
    return stocks[np.argsort(-n_ahead, kind="stable")]
