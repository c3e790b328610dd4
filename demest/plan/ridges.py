"""Which terms move along which shapes with an interaction integrated out: see `demest.sampler.ridge`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from demest.plan.layout import Dims, element_index
from demest.plan.priors import TermPlan
from demest.plan.priors.field import SMOOTH_SHAPES, FieldPlan, polynomials
from demest.sampler.block import Table
from demest.sampler.ridge import Parent, Ridge
from demest.sampler.term import Term

MOST_SHAPES = 32  # for one parent
# Each direction costs a solve of the child, so a large child takes a few at a time, out of this budget of elements.
BUDGET, FEWEST_AT_ONCE = 100_000, 6


@dataclass(frozen=True)
class RidgePlan:
    """Each combination of `group_dims` moves by itself. `shapes` has a row for each direction of each parent."""

    child: TermPlan
    group_dims: Dims
    parents: tuple[TermPlan, ...]
    shapes: tuple[np.ndarray, ...]

    def build(self, table: Table, index: np.ndarray, terms: Mapping[str, Term]) -> Ridge:
        """The move for one chain. `index` gives the child's element for each of the table's."""
        lengths, stored = self.child.lengths, self.child.stored_dims
        # All the parents' smoothest shapes come first, since those trade with each other.
        rank = np.concatenate([np.arange(len(shapes)) for shapes in self.shapes])
        numbers = np.split(rank.argsort(kind="stable").argsort(), np.cumsum([len(shapes) for shapes in self.shapes]))
        width = min(len(rank), max(FEWEST_AT_ONCE, BUDGET // self.child.size))
        parents = []
        for plan, shapes, own in zip(self.parents, self.shapes, numbers, strict=False):
            element = element_index(lengths, plan.stored_dims, stored)
            group = element_index(lengths, self.group_dims, plan.stored_dims)
            parents.append(Parent(terms[plan.name], element, group, shapes, own, width))
        group = element_index(lengths, self.group_dims, stored)
        return Ridge(table, terms[self.child.name], index, group, parents, len(rank), width)


def are_alike(parent: TermPlan, child: FieldPlan) -> bool:
    """Whether the parent's structure is the child's own field."""
    return (
        type(parent) is type(child) and parent.tied_dims == child.tied_dims and parent.pattern.is_like(child.pattern)  # type: ignore[attr-defined]
    )


def plan_ridges(child: TermPlan, terms: Sequence[TermPlan]) -> Iterator[RidgePlan]:
    """A ridge for each way of grouping the terms below the child that sweeps leave confounded with it."""
    bundles: dict[Dims, list[TermPlan]] = {}
    for parent in terms:
        if set(parent.dims) < set(child.dims) and _needs_ridge(parent, child):
            group_dims = tuple(name for name in child.series_dims if name in parent.series_dims)
            bundles.setdefault(group_dims, []).append(parent)
    for group_dims, parents in bundles.items():
        yield RidgePlan(child, group_dims, tuple(parents), tuple(_shapes(p, child, group_dims) for p in parents))


def _needs_ridge(parent: TermPlan, child: TermPlan) -> bool:
    if not isinstance(child, FieldPlan):
        return isinstance(parent, FieldPlan) and bool(set(parent.tied_dims) & set(child.tied_dims))
    if not set(child.tied_dims) <= set(parent.dims):
        return True
    return parent.has_structure and not are_alike(parent, child)


def _shapes(parent: TermPlan, child: TermPlan, group_dims: Dims) -> np.ndarray:
    """Products of one shape along each of the parent's dimensions, smoothest first."""
    along = []
    for name in parent.stored_dims:
        length = parent.lengths[name]
        if name in group_dims:
            along.append(np.ones((length, 1)))
        else:
            suggested = (shapes for shapes in (child.shapes(name), parent.shapes(name)) if shapes is not None)
            along.append(next(suggested, polynomials(np.arange(length), SMOOTH_SHAPES)))
    choices = sorted(itertools.product(*(range(shapes.shape[1]) for shapes in along)), key=sum)[:MOST_SHAPES]
    factors = ([shapes[:, i] for shapes, i in zip(along, choice, strict=True)] for choice in choices)
    rows = np.array([reduce(lambda a, b: np.outer(a, b).ravel(), columns, np.ones(1)) for columns in factors])
    return rows / np.abs(rows).max(axis=1, keepdims=True)
