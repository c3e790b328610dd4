"""A hierarchical model whose cells are tied by subtotals or benchmarks, laid out for its own sampler."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dembase import DemographicArray, DemographicError
from dembase.align import describe_cells
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.layout import element_index
from demest.plan.plan import Path, Variable
from demest.plan.tie_bundles import Bundles
from demest.plan.ties import Tie, benchmark_tie, subtotal_tie
from demest.sampler.chain import Chain
from demest.sampler.scales import Scales
from demest.sampler.tie_cells import Link, TiedCells
from demest.sampler.tie_hierarchy import TiedHierarchy
from demest.sampler.tie_noise import CellMove, NoiseMove
from demest.sampler.tie_term import TermMove
from demest.spec import AgCertain, Binomial, Mix, Normal, Poisson

AGGREGATE: Path = ("model", "aggregate", "value")
# Arrays of doubles that a chain holds for each cell, beyond those of a model without ties.
MORE_ARRAYS_PER_CELL = 18
# How often the slice sampler evaluates a term's likelihood.
EVALUATIONS_PER_SCALE = 6

_LINKS = {Poisson: Link.LOG, Binomial: Link.LOGIT, Normal: Link.IDENTITY}


def plan_ties(hierarchy: HierarchyPlan, y: DemographicArray, size: np.ndarray | None) -> TiedPlan | None:
    """The plan of the subtotals of `y` and the model's benchmark, if there are any."""
    model, benchmark = hierarchy.resolved, hierarchy.resolved.aggregate
    if not y._subtotals and benchmark is None:
        return None
    check_can_be_tied(hierarchy, benchmark)
    ties, zeros = [], None
    if benchmark is not None:
        ties.append(benchmark_tie(benchmark, model.likelihood, y.dimensions, size, hierarchy.structural, model.name))
    if y._subtotals:
        if not isinstance(model.likelihood, Poisson):
            raise DemographicError(
                f"Subtotals need a Poisson likelihood, and this one is `{type(model.likelihood).__name__}`.",
                "Use Poisson, or merge the cells of each subtotal.",
            )
        if getattr(model.likelihood, "rounded", False):
            raise DemographicError("Subtotals cannot be combined with `rounded = TRUE`.", "Leave out one of the two.")
        tie, zeros = subtotal_tie(y, size, hierarchy.structural)
        ties.append(tie)
    cells, sizes = hierarchy.from_storage(hierarchy.y), hierarchy.from_storage(hierarchy.size)
    if zeros is not None:
        zeros = zeros if hierarchy.structural is None else zeros & ~hierarchy.structural
        sizes = np.where(zeros, 1 if size is None else size, sizes)
    return TiedPlan(hierarchy, cells, sizes, ties, has_benchmark=benchmark is not None)


def check_link(what: str, likelihood: object) -> None:
    """Ties know the log, logit and identity links, and parameters that are means."""
    if type(likelihood) not in _LINKS or getattr(likelihood, "boxcox", None):
        obstacle = "a Box-Cox link" if type(likelihood) in _LINKS else f"`{type(likelihood).__name__}`"
        raise DemographicError(f"{what} cannot be combined with {obstacle}.", "Leave out one of the two.")


def check_can_be_tied(hierarchy: HierarchyPlan, benchmark: object) -> None:
    """Refuse the kinds of model that the sampler of ties does not know."""
    what, likelihood = "Subtotals" if benchmark is None else "Benchmarks", hierarchy.resolved.likelihood
    check_link(what, likelihood)
    obstacles = {
        "a Normal likelihood with `sd = 0`": hierarchy.is_exact,
        "`lower` or `upper`": hierarchy.is_bounded,
        "gamma variation": "shape" in hierarchy.outcome.scales,
        "a `Mix` prior": any(isinstance(term.prior, Mix) for term in hierarchy.terms),
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise DemographicError(f"{what} cannot be combined with {obstacle}.", "Leave out one of the two.")
    if isinstance(benchmark, AgCertain) and hierarchy.noise.is_zero:
        raise DemographicError(
            "`AgCertain` needs variation between cells, and this model has `prior_sd = 0`.",
            "Leave that out, or use AgNormal with a small `sd`.",
        )


class TiedPlan:
    """`y` and `size` have the shape of the data, with 0 for both in a cell without any.

    With `has_benchmark`, the aggregates of the first of `ties` are stored.
    """

    def __init__(
        self, hierarchy: HierarchyPlan, y: np.ndarray, size: np.ndarray, ties: Sequence[Tie], *, has_benchmark: bool
    ) -> None:
        self.hierarchy, self.ties = hierarchy, tuple(ties)
        self.stored = (Variable(AGGREGATE, ties[0].dimensions, "cells"),) * has_benchmark
        tied = np.concatenate([tie.cells for tie in ties])
        times = np.bincount(tied, minlength=y.size)
        if times.max() > 1:
            raise DemographicError(
                "A cell cannot be under both a subtotal and a benchmark.",
                f"Both cover {describe_cells(hierarchy.dimensions, times.reshape(y.shape) > 1)}.",
                "Leave those cells out of one of the two.",
            )
        # The sampler's cells, by their numbers in C order: the tied, and then first those that share series with them.
        nearness, untied = np.zeros(y.size, dtype=int), np.flatnonzero(times == 0)
        for term in hierarchy.terms:
            series = element_index(hierarchy.layout.lengths, term.series_dims, hierarchy.resolved.dims)
            nearness += np.isin(series, series[tied])
        self.order = np.concatenate([tied, untied[np.argsort(-nearness[untied], kind="stable")]])
        self.start = np.cumsum([0, *(n for tie in ties for n in np.diff(tie.start))])
        self.y, self.size = y.ravel()[self.order], size.ravel()[self.order]

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What each draw stores."""
        return (*self.hierarchy.variables, *self.stored)

    @property
    def bytes_per_chain(self) -> int:
        """Roughly the working memory of one chain."""
        return self.hierarchy.bytes_per_chain + 8 * self.y.size * (MORE_ARRAYS_PER_CELL + len(self.hierarchy.terms))

    def _elements(self, dims: Sequence[str]) -> np.ndarray:
        return element_index(self.hierarchy.layout.lengths, dims, self.hierarchy.resolved.dims)[self.order]

    @cached_property
    def _bundles(self) -> dict[str, tuple[Bundles, Bundles]]:
        """For each term, those for its effects, and those for its parameters, which may afford fewer rows."""
        found = {}
        for term in (term for block in self.hierarchy.blocks for term in block.members):
            elements, n_free = self._elements(term.stored_dims), sum(law.is_free for law in term.scales.values())
            rich, lean = (Bundles(term, elements, self.start, n) for n in (1, 1 + EVALUATIONS_PER_SCALE * n_free))
            found[term.name] = rich, rich if np.array_equal(rich.first_row, lean.first_row) else lean
        return found

    def _build_cells(self) -> TiedCells:
        plan, n = self.hierarchy, self.y.size
        mu = sum((term.known[self._elements(term.stored_dims)] for term in plan.terms if term.known.any()), np.zeros(n))
        return TiedCells(
            plan.outcome.compile(self.y, self.size, n, False, True),
            Scales([plan.noise]),
            _LINKS[type(plan.resolved.likelihood)],
            plan.outcome.start(self.y, self.size),
            mu,
            [tie.compile() for tie in self.ties],
            *(np.concatenate([getattr(tie, name) for tie in self.ties]) for name in ("datum", "variance", "exposure")),
        )

    def chain(self, seed: np.random.SeedSequence) -> Chain:
        """A new chain with a bit generator of its own."""
        plan, cells = self.hierarchy, self._build_cells()
        terms, moves = {}, []
        records: dict[Path, np.ndarray] = {}
        for term in plan.terms:
            if not term.is_fixed:
                terms[term.name], own = term.build()
                records |= own
        for block in plan.blocks:
            for member in block.members:
                rich, lean = self._bundles[member.name]
                moves.append(TermMove(cells, terms[member.name], rich, effects=True, parameters=lean is rich))
                if lean is not rich:
                    moves.append(TermMove(cells, terms[member.name], lean, effects=False, parameters=True))
                sweeps = [sweep for sweep in block.sweeps if sweep.child is member]
                moves += [
                    sweep.kind(terms[sweep.parent.name], terms[member.name], **sweep.arguments) for sweep in sweeps
                ]
        typical_weight = np.median(self.size[self.size > 0]) if self.size.any() else 1
        zeros = () if plan.structural is None else np.flatnonzero(plan.to_storage(plan.structural))
        own_moves = NoiseMove(cells, typical_weight), CellMove(cells)
        sampler = TiedHierarchy(cells, list(terms.values()), moves, *own_moves, plan.position[self.order], zeros)
        records[*plan.prefix, "likelihood", plan.outcome.name] = sampler.parameters
        for i, name in enumerate(plan.outcome.scales):
            records[*plan.prefix, "likelihood", name] = cells.likelihood.scales.state["value"][i : i + 1]
        records[*plan.prefix, "prior", "sd"] = cells.noise.state["value"]
        records[AGGREGATE] = cells.state["psi"][: len(self.ties[0].datum)]
        return _CheckedChain(sampler, {variable.path: records[variable.path] for variable in self.variables}, seed)


class _CheckedChain(Chain):
    """Raises what could not be raised without the GIL."""

    def burn(self, n: int, n_burnin: int) -> None:
        super().burn(n, n_burnin)
        self._check()

    def skip(self, n: int) -> None:
        super().skip(n)
        self._check()

    def draw(self, out: Mapping[Path, Any]) -> None:
        super().draw(out)
        self._check()

    def _check(self) -> None:
        for table in self.sampler.cells.tables:
            if table.error is not None:
                raise table.error
        if self.sampler.lost:
            raise DemographicError(
                "The sampler found no values of the cells that agree with the benchmarks or subtotals.",
                "Check that `value` is on the scale of the aggregates, which by default are weighted means.",
            )
