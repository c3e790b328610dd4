"""Which updates make up an iteration: terms grouped into blocks, and the sweeps between them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from demest.plan.layout import Dims, Layout, MarginPlan, element_index
from demest.plan.priors import TermPlan
from demest.plan.priors.field import FieldPlan
from demest.plan.ridges import RidgePlan, are_alike, plan_ridges
from demest.plan.scales import fixed
from demest.sampler.block import Block, Member, Table
from demest.sampler.cells import Cells
from demest.sampler.field_sweep import FieldSweep
from demest.sampler.margin import Margin
from demest.sampler.pieces import Pieces
from demest.sampler.sweeps import ElementSweep, PathSweep, Sometimes
from demest.sampler.term import Term

# Rough nanoseconds: a block's passes over one cell, a member's over one element of its table, and an update of a
# term, for each element and each free scale.
PASS_COST, MEMBER_COST, ELEMENT_COST = 12, 10, 25
# A term with more elements than this is accepted series by series, and a series with more piece by piece.
LARGE = 256
# The scales of a term whose structure takes longer than this to condition are updated only some of the time.
COSTLY, COSTLY_CHANCE = 300_000, 0.6
# Moves that never visit the cells are repeated while they cost less than this share of the passes that do.
CHEAP_SHARE, MOST_REPEATS = 0.3, 4
# The scales of a term with no more elements than this have wide posteriors, and cost little, so are always repeated.
TINY = 12


@dataclass(frozen=True)
class SweepPlan:
    """A sweep's class, the terms between which it moves, and its other arguments."""

    kind: type
    parent: TermPlan
    child: TermPlan
    arguments: dict[str, Any]
    chance: float = 1


@dataclass(frozen=True)
class BlockPlan:
    """The terms that are updated from one table, higher orders first, and the sweeps that have them as children."""

    margin: MarginPlan
    members: tuple[TermPlan, ...]
    indices: tuple[np.ndarray, ...]
    sweeps: tuple[SweepPlan, ...]
    ridges: tuple[RidgePlan, ...]
    repeats: int

    def build(self, cells: Cells, terms: Mapping[str, Term]) -> Block:
        """The block for one chain, given its terms by name."""
        table = Table(Margin(cells, **vars(self.margin)))
        members, sweeps, moves, joint = [], [], [], []
        for plan, index in zip(self.members, self.indices, strict=True):
            large, costly = _is_large(plan), _is_large(plan) and plan.extra_cost > COSTLY
            members.append(Member(table, terms[plan.name], index, large, rounds=2 if large and not costly else 1))
            own = [Sometimes(members[-1], COSTLY_CHANCE) if costly else members[-1]]
            for sweep in (sweep for sweep in self.sweeps if sweep.child is plan):
                sweeps.append(sweep.kind(terms[sweep.parent.name], terms[plan.name], **sweep.arguments))
                own.append(sweeps[-1] if sweep.chance == 1 else Sometimes(sweeps[-1], sweep.chance))
            is_tiny = plan.size <= TINY and any(law.is_free for law in plan.scales.values())
            moves += own * (MOST_REPEATS // self.repeats if is_tiny else 1)
            if plan.has_structure and plan.size > LARGE * plan.n_series:
                joint.append(Pieces(table, terms[plan.name], index))
            joint += plan.own_moves(table, terms, index)
            joint += [ridge.build(table, index, terms) for ridge in self.ridges if ridge.child is plan]
        altered = dict.fromkeys(plan.name for plan in (*self.members, *(sweep.parent for sweep in self.sweeps)))
        return Block(table, members, sweeps, moves * self.repeats, [terms[name] for name in altered], joint)


def group_terms(terms: Sequence[TermPlan], lengths: Mapping[str, int]) -> dict[Dims, list[TermPlan]]:
    """A table for each term that no other contains, merged wherever that saves work, with the terms in each."""

    def size(dims: Dims) -> int:
        return math.prod(lengths[name] for name in dims)

    groups: dict[Dims, list[TermPlan]] = {}
    for term in sorted(terms, key=lambda term: -len(term.dims)):
        holders = [table for table in groups if set(term.dims) <= set(table)]
        groups.setdefault(min(holders, key=size) if holders else term.stored_dims, []).append(term)

    def union(a: Dims, b: Dims) -> Dims:
        larger, smaller = sorted((a, b), key=size, reverse=True)
        return tuple(dict.fromkeys(larger + smaller))

    def saving(pair: tuple[Dims, Dims]) -> float:
        growth = sum((size(union(*pair)) - size(table)) * len(groups[table]) for table in pair)
        return PASS_COST * size(tuple(lengths)) - MEMBER_COST * growth

    while len(groups) > 1 and saving(best := max(itertools.combinations(groups, 2), key=saving)) > 0:
        members = groups.pop(best[0]) + groups.pop(best[1])
        groups.setdefault(union(*best), []).extend(members)
    return {table: sorted(members, key=lambda term: -len(term.dims)) for table, members in groups.items()}


def plan_blocks(groups: Mapping[Dims, Sequence[TermPlan]], layout: Layout) -> tuple[BlockPlan, ...]:
    """The blocks for the groups that `group_terms` gave."""
    terms = [term for members in groups.values() for term in members]
    blocks = []
    for table, members in groups.items():
        sweeps = tuple(sweep for child in members for sweep in _sweeps_into(child, terms))
        updated = (*members, *(sweep.parent for sweep in sweeps))
        cost = MEMBER_COST * layout.size(table) * len(members) + sum(map(_update_cost, updated))
        repeats = int(
            np.clip(CHEAP_SHARE * PASS_COST * layout.size(layout.dims) * len(groups) // cost, 1, MOST_REPEATS)
        )
        indices = tuple(element_index(layout.lengths, term.stored_dims, table) for term in members)
        ridges = tuple(ridge for child in members for ridge in plan_ridges(child, terms))
        blocks.append(BlockPlan(layout.margin(table), tuple(members), indices, sweeps, ridges, repeats))
    return tuple(blocks)


def _is_large(term: TermPlan) -> bool:
    return term.size > LARGE


def _update_cost(term: TermPlan) -> float:
    once = ELEMENT_COST * (term.size + 10) + term.extra_cost
    return once * (1 + sum(law.is_free for law in term.scales.values()))


def _sweeps_into(child: TermPlan, terms: Sequence[TermPlan]) -> Iterator[SweepPlan]:
    """Each term passes to the nearest terms below it that can take anything. Covariates have an intercept to pass."""
    below = [term for term in terms if set(term.dims) < set(child.dims)]
    for parent in below:
        if not any(set(parent.dims) < set(between.dims) and _has_free_errors(between) for between in below):
            yield from _sweeps_between(parent, child)
        if not parent.dims and child.coefficients is not None and child.coefficients.has_intercept:
            yield _element_sweep(parent, child, with_intercept=True)


def _has_free_errors(term: TermPlan) -> bool:
    return not term.error.is_zero and bool(term.relative_variance.all())


def _is_flat(term: TermPlan) -> bool:
    return any(True for _ in term.flat_directions())


def _sweeps_between(parent: TermPlan, child: TermPlan) -> Iterator[SweepPlan]:
    if not child.relative_variance.all():
        return
    has_errors = _has_free_errors(child) and not (child.error.typical == math.inf and _is_flat(parent))
    both_flat = child.has_flat_start and _is_flat(parent)
    if child.has_movable_level and set(parent.dims) <= set(child.series_dims) and not both_flat:
        series_group = element_index(child.lengths, parent.stored_dims, child.series_dims)
        yield _element_sweep(parent, child, series_group=series_group)
        return
    along = child.stored_dims[0]
    covers_parent = False
    if child.is_dynamic and along in parent.dims:
        stacked = parent.is_dynamic and parent.stored_dims[0] == along
        parent_first = stacked and not child.first_state_moves
        is_disturbed = child.first_state_moves or (stacked and parent.first_state_moves)
        if (stacked or _has_free_errors(parent)) and (is_disturbed or has_errors or _has_free_errors(parent)):
            others = tuple(name for name in parent.stored_dims if name != along)
            arguments = {
                "series_group": element_index(child.lengths, others, child.series_dims),
                "element": element_index(child.lengths, parent.stored_dims, (along, *others)),
                "stacked": stacked,
                "parent_first": parent_first,
                "hold_flat_start": both_flat,
            }
            yield SweepPlan(PathSweep, parent, child, arguments)
            covers_parent = stacked or not parent.has_structure
    if isinstance(child, FieldPlan) and set(child.tied_dims) <= set(parent.dims):
        alike = are_alike(parent, child)
        if alike or has_errors or _has_free_errors(parent):
            yield _field_sweep(parent, child, alike)
            covers_parent = alike or not parent.has_structure
    if has_errors and not covers_parent:
        yield _element_sweep(parent, child)
    elif has_errors and parent.coefficients is not None:
        # Only the parent's coefficients are left, and the data move them too.
        yield replace(_element_sweep(parent, child), chance=0.2)


def _field_sweep(parent: TermPlan, child: FieldPlan, alike: bool) -> SweepPlan:
    others = tuple(name for name in parent.stored_dims if name not in child.tied_dims)
    size = max((term.error.typical for term in (parent, child) if term.error.typical < math.inf), default=0)
    arguments = {
        "series_group": element_index(child.lengths, others, child.series_dims),
        "element": element_index(child.lengths, parent.stored_dims, (*child.tied_dims, *others)),
        "pattern": child.pattern,
        "unit_laws": [fixed(1)] * len(child.scales),
        "alike": alike,
        "least_noise": (1e-6 * size) ** 2,
    }
    return SweepPlan(FieldSweep, parent, child, arguments)


def _element_sweep(parent: TermPlan, child: TermPlan, **options: Any) -> SweepPlan:
    group = element_index(child.lengths, parent.stored_dims, child.stored_dims)
    return SweepPlan(ElementSweep, parent, child, {"group": group, **options})
