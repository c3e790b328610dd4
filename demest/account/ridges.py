"""The levels that an account's data leave loose, along which flows and effects have to move together.

There are two kinds. Gross migration is ins and outs rising together, which no population can tell, and which a data
set with unknown coverage cannot either. And after the last data, a series can rise alone, taking the population along.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dembase.accounts.ledger import Array, Index, Mask
from demest import spec
from demest.account.network import Network
from demest.account.sources import Source
from demest.plan.layout import element_index
from demest.plan.link import LinkPlan
from demest.sampler.account_ridges import Ridges
from demest.sampler.account_shift import Shift
from demest.sampler.link import Link

# A smaller count is left where it is, as it holds its model back less than scaling it would.
_SMALLEST = 3
# No count tells its model more than one of this size does, given the variation between cells.
_LARGEST = 50
# An iteration's ridges go through about this many entries of cycles for each arc of the account.
_BUDGET = 1.5
_MOST_VISITS = 2
# Glides leave behind most flows of an age or region whose mean count is below this.
_THIN = 35


class _Term(NamedTuple):
    """A main effect or an intercept: its factor, its place in the hierarchy, and the element of each cell and point."""

    factor: int
    place: int
    of_cell: Index
    of_point: Index
    size: int


class _Slice(NamedTuple):
    """The cycles of a family that one ridge scales. If it is among the thinnest, all its flows too."""

    inside: Mask
    thin_arcs: Index = np.zeros(0, dtype=np.intp)


class RidgePlan:
    """Ridge r scales `cycles[first_cycle[r]:first_cycle[r + 1]]`, each by the smaller of its two `leads`.

    Its `shaped` entries name a term and where `shapes` has the change to its effects, and then its precision.
    The ridges that are `is_thin`, and the flows that are `in_thin`, get rounds of their own.
    """

    def __init__(self, network: Network, link: LinkPlan, sources: Sequence[Source], free: Mask) -> None:
        self.first = link.first
        self.terms = list(_terms(link))
        families = list(_families(network, link.start, sources, free))
        self.leads = np.concatenate([np.zeros((0, 2), dtype=np.intp), *(leads for leads, _ in families)])
        pairs = sparse.csr_array(
            (np.ones(self.leads.size), (np.arange(self.leads.size) // 2, self.leads.ravel())),
            (len(self.leads), network.n_arcs),
        ).sign()
        changes = pairs @ network.carried_on if families else pairs
        changes.eliminate_zeros()
        self.first_entry, self.entries = changes.indptr, np.column_stack([changes.indices, changes.data])

        cycles, shaped, shapes, self.first_shape = [], [], [np.zeros(0)], [0]
        first, is_thin, self.in_thin = 0, [], np.zeros(network.n_arcs, dtype=bool)
        for leads, slices in families:
            for inside, thin_arcs in slices:
                members = first + np.flatnonzero(inside)
                found = list(self._shapes(link, (link.start[self.leads[members]].min(axis=1) + 0.5) @ changes[members]))
                if found:
                    cycles.append(members)
                    is_thin.append(len(thin_arcs) > 0)
                    self.in_thin[thin_arcs] = True
                    for term, shape in found:
                        shaped.append((term, sum(map(len, shapes))))
                        shapes.append(shape)
                    self.first_shape.append(len(shaped))
            first += len(leads)
        self.first_cycle = np.cumsum([0, *map(len, cycles)])
        self.cycles = np.concatenate([np.zeros(0, dtype=np.intp), *cycles])
        self.shaped, self.shapes = np.array(shaped), np.concatenate(shapes)
        self.stride = np.minimum(0.3, 1 / np.sqrt(np.diff(self.first_cycle)))
        # Every ridge gets the same work, since rounding holds the large ones back, and glides move those better.
        work = np.array([np.diff(self.first_entry)[members].sum() for members in cycles])
        self.is_thin = np.array(is_thin, dtype=bool)
        self.visits = np.minimum(_MOST_VISITS, _BUDGET * network.n_arcs / (len(work) * work))

    def _shapes(self, link: LinkPlan, change: Array) -> Iterator[tuple[int, Array]]:
        """For each model, the term that best keeps up with this change to the counts, and the change to that term."""
        for k, factor in enumerate(link.factors):
            numbers = [i for i, term in enumerate(self.terms) if term.factor == k]
            wanted, weight = np.zeros(len(factor.cells)), np.zeros(len(factor.cells))
            for sign, linear in ((-1, factor.size), (1, factor.count)) if numbers else ():
                weight = linear.offset
                if linear.matrix is not None:
                    weight = linear.matrix @ link.start + 0.5
                    wanted += sign * (linear.matrix @ change) / weight
            if not wanted.any():
                continue
            weight = np.minimum(weight, _LARGEST) + 1e-9
            # A term must account for a fair part of the change to be worth its cost.
            best, most = None, 0.25 * weight @ wanted**2
            for i in numbers:
                term = self.terms[i]
                pull, total = (np.bincount(term.of_point, x, term.size) for x in (weight * wanted, weight))
                shape = pull / np.maximum(total, 1e-9)
                if (explained := pull @ shape) > most:
                    best, most = (i, np.append(shape, explained)), 1.1 * explained
            if best:
                yield best

    def build(self, link: Link) -> Ridges:
        shifts = []
        for term in self.terms if len(self.stride) else ():
            hierarchy = link.factors[term.factor].hierarchy
            first_point = np.append(0, np.cumsum(np.bincount(term.of_point, minlength=term.size)))
            points = self.first[term.factor] + np.argsort(term.of_point, kind="stable")
            shifts.append(Shift(hierarchy.cells, hierarchy.terms[term.place], term.of_cell, first_point, points))
        return Ridges(link, shifts, self)


def _terms(link: LinkPlan) -> Iterator[_Term]:
    for k, factor in enumerate(link.factors):
        hierarchy = factor.hierarchy
        likelihood = hierarchy and hierarchy.resolved.likelihood
        if hierarchy and isinstance(likelihood, spec.Poisson) and not likelihood.boxcox:
            for place, term in enumerate(term for term in hierarchy.terms if not term.is_fixed):
                if len(term.dims) < 2:
                    of_cell = element_index(hierarchy.layout.lengths, term.stored_dims, hierarchy.layout.dims)
                    yield _Term(k, place, of_cell, of_cell[hierarchy.position[factor.cells]], term.size)


def _families(
    network: Network, start: Array, sources: Sequence[Source], free: Mask
) -> Iterator[tuple[Index, list[_Slice]]]:
    """The leads of sets of cycles, each with the slices of it that are to be scaled."""
    seen, loose = np.zeros(network.n_arcs, dtype=bool), free & (start >= _SMALLEST)
    for source in sources:
        arcs = source.observed.indices
        seen[arcs] = True
        loose[arcs] &= not source.has_known_coverage
    node = np.where((network.head >= 0) & (network.head < network.nodes.size), network.head, network.tail)
    period = network.places[node, 0]

    for ins, outs in _opposites(network):
        leads = np.column_stack([ins.ravel(), outs.ravel()])
        leads = leads[loose[leads].all(axis=1)]
        if len(leads) and start[leads].min(axis=1).sum() > 0.5 * start[leads].max(axis=1).sum():
            measuring = [source.model for source in sources if np.isin(source.observed.indices, leads).any()]
            every, lead = np.concatenate([ins.ravel(), outs.ravel()]), leads[:, 0]
            categories = _categories(network, measuring, node[every], start[every] * ~seen[every], start[every])
            slices = list(map(_Slice, _runs(period[lead])))
            for inside, is_thin in _thinnest(list(categories), node[every], start[every]):
                slices.append(_Slice(inside[node[lead]], every[inside[node[every]] & is_thin]))
            yield leads, slices

    counted = np.flatnonzero(seen[network.plain["population"]].any(axis=(1, 2, 3)))
    for name, form in network.forms.items():
        if form.kind in ("births", "entry", "exit"):
            arcs = network.plain[name][counted.max(initial=0) :].ravel()
            arcs = arcs[loose[arcs] & ~seen[arcs]]
            if arcs.size:
                # One cohort that cannot spare the people would spoil the move for all.
                paths = abs(network.carried_on[arcs]).astype(float)
                paths.data = (start[paths.indices] < 2 * np.repeat(start[arcs], np.diff(paths.indptr)) + 20) * 1.0
                arcs = arcs[paths.sum(axis=1) <= 1]
            if arcs.size:
                yield np.column_stack([arcs, arcs]), list(map(_Slice, _runs(period[arcs])))


def _opposites(network: Network) -> Iterator[tuple[Index, Index]]:
    """Flows that cancel, cell by cell."""
    kinds = {kind: [network.plain[n] for n, f in network.forms.items() if f.kind == kind] for kind in ("entry", "exit")}
    forms = {id(network.plain[name]): form for name, form in network.forms.items()}
    for ins, outs in product(kinds["entry"], kinds["exit"]):
        yield (
            ins[..., np.argsort(forms[id(ins)].channels.enters)],
            outs[..., np.argsort(forms[id(outs)].channels.leaves)],
        )
    if (form := network.forms.get("internal")) and form.kind != "net_internal":
        channels, arcs = form.channels, network.plain["internal"]
        if form.kind == "pool":
            yield tuple(arcs[..., channels.by_stratum(ends)] for ends in (channels.enters, channels.leaves))  # type: ignore[misc]
        else:
            # Sorted by their ends one way round and then the other, the channels pair up with their reverses.
            there, back = np.lexsort([channels.enters, channels.leaves]), np.lexsort([channels.leaves, channels.enters])
            once = channels.leaves[there] < channels.enters[there]
            yield arcs[..., there[once]], arcs[..., back[once]]


def _runs(period: Index) -> Iterator[Mask]:
    """Each period, and runs of 2, 4, ... of them, counted from the last, so that a random walk can move as a whole."""
    back, seen = period.max() - period, set()
    for power in range(int(back.max()).bit_length() + 1):
        for run in np.unique(back >> power):
            inside = back >> power == run
            if (key := inside.tobytes()) not in seen:
                seen.add(key)
                yield inside


def _thinnest(categories: list[Mask], nodes: Index, counts: Array) -> Iterator[tuple[Mask, bool]]:
    """Each category, and whether it is thin. The thin ones have at most a third of the flows."""
    sizes = np.array([inside[nodes].sum() for inside in categories])
    means = np.array([counts @ inside[nodes] for inside in categories]) / np.maximum(sizes, 1)
    for inside, mean in zip(categories, means, strict=True):
        yield inside, mean < _THIN and sizes[means <= mean].sum() <= len(nodes) / 3


def _categories(
    network: Network, models: Sequence[spec.Model], nodes: Index, unseen: Array, counts: Array
) -> Iterator[Mask]:
    """The nodes of each age, sex or region that has a coverage of its own, or whose `counts` are mostly `unseen`."""
    grid = network.grid
    named = {term[0].casefold() for model in models for term in model.terms if len(term) == 1}
    _, _, age, *strata = np.unravel_index(network.nodes.ravel(), (*grid.shape[:3], *map(len, grid.strata)))
    for dimension, along in zip([grid.age, *grid.strata], [age, *strata], strict=True):
        if dimension:
            is_dark = np.bincount(along[nodes], unseen) > 0.7 * np.bincount(along[nodes], counts)
            yield from (along == label for label in np.flatnonzero(is_dark | (dimension.name.casefold() in named)))
