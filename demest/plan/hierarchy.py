"""A hierarchical model and its data, laid out for the sampler. Every kind of estimation is built from these."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from dembase import DemographicArray, DemographicError
from dembase.dimension import Dimension
from dembase.operations.compatible import repeated_to
from demest.plan.cooling import plan_cooling
from demest.plan.layout import Layout, element_index
from demest.plan.outcomes import plan_outcome, refuse
from demest.plan.plan import Path, Variable
from demest.plan.priors import plan_term
from demest.plan.scales import fixed, scale_law
from demest.plan.schedule import group_terms, plan_blocks
from demest.sampler.bounds import BoundedCells
from demest.sampler.cells import Cells
from demest.sampler.cooling import CooledHierarchy
from demest.sampler.hierarchy import Hierarchy
from demest.sampler.scales import Scales
from demest.spec import Model, Normal
from demest.spec.resolve import ResolvedModel, resolve, scale_and_centre

# Arrays of doubles that a chain holds for each cell, and for each element of a term or table.
ARRAYS_PER_CELL, ARRAYS_PER_ELEMENT = 8, 50


def plan_hierarchy(
    model: Model, y: DemographicArray, size: Any = None, *, prefix: Path = ("model",), changing: bool = False
) -> HierarchyPlan:
    """The plan of a model for `y`. `size` holds exposure, trials or weights, and broadcasts against y.

    With `changing`, y and size are only a start, which sets the default scales, and are not checked.
    """
    if changing and (model.aggregate is not None or y._subtotals):
        raise DemographicError(
            f"The model of `{model.name}` cannot have benchmarks or subtotals when counts are estimated.",
            "Supply them as a data set, with a model such as NormalFixed or Exact.",
        )
    cells = y.to_numpy()
    sizes = np.broadcast_to(np.asarray(1.0 if size is None else size, dtype=float), cells.shape)
    structural = structural_zeros(model, y.dimensions)
    if structural is not None:
        headline = f"`{model.name}` has events in cells that are structural zeros."
        refuse(structural & (cells != 0) & ~np.isnan(cells), cells, y.dimensions, headline, "Set them to 0 or NaN.")
        cells = np.where(structural, np.nan, cells)
    has_exposure = size is not None and not isinstance(model.likelihood, Normal)
    # Bad cells are named by the outcome's own checks, below.
    usable = np.isfinite(cells) & (isinstance(model.likelihood, Normal) or cells >= 0)
    resolved = resolve(model, y.dimensions, *scale_and_centre(model.likelihood, cells[usable], has_exposure))
    return HierarchyPlan(resolved, y.dimensions, cells, sizes, structural, prefix, changing)


def structural_zeros(model: Model, dimensions: tuple[Dimension, ...]) -> np.ndarray | None:
    """Which cells of an array with these dimensions the model marks as structural zeros, if it marks any."""
    marks, shape = getattr(model.likelihood, "structural_zeros", None), tuple(map(len, dimensions))
    if marks is None:
        return None
    if isinstance(marks, DemographicArray):
        return np.broadcast_to(repeated_to(marks, dimensions, names=("structural_zeros", model.name)) == 0, shape)
    labels = dict(
        zip(dimensions, np.meshgrid(*(d.labels for d in dimensions), indexing="ij", sparse=True), strict=True)
    )
    pairs = [
        labels[origin] == labels[destination]
        for origin in dimensions
        for destination in dimensions
        if (origin.dimtype, destination.dimtype) == ("origin", "destination")
        and origin.base_name == destination.base_name
    ]
    if not pairs:
        raise DemographicError(
            f'`structural_zeros` is "diag", but `{model.name}` has no origin and destination.',
            f"Its dimensions are: {', '.join(d.name for d in dimensions)}.",
            "Name a pair like region_orig and region_dest, or mark the cells with zeros in a Values.",
        )
    return np.all([np.broadcast_to(pair, shape) for pair in pairs], axis=0)


class HierarchyPlan:
    """`dimensions` and `structural` are in the order of y. `y` and `size` are flat, in the order of storage.

    A cell without data has 0 for both. `lower` and `upper` are the bounds on the link scale.
    """

    def __init__(
        self,
        resolved: ResolvedModel,
        dimensions: tuple[Dimension, ...],
        y: np.ndarray,
        size: np.ndarray,
        structural: np.ndarray | None,
        prefix: Path,
        changing: bool,
    ) -> None:
        self.resolved, self.dimensions, self.structural = resolved, dimensions, structural
        self.prefix, self.changing = prefix, changing
        self.outcome = plan_outcome(resolved)
        if not changing:
            self.outcome.check(y, size, dimensions)
        self.noise = fixed(0) if resolved.prior_sd is None else scale_law(resolved.prior_sd, resolved.s)
        self.terms = tuple(
            plan_term(resolved, [d for d in dimensions if d.name in dims], prefix) for dims in resolved.terms
        )
        lengths = {dimension.name: len(dimension) for dimension in dimensions}
        groups = group_terms([term for term in self.terms if not term.is_fixed], lengths)
        self.layout = Layout.cheapest(lengths, list(groups))
        self.blocks = plan_blocks(groups, self.layout)
        observed = ~np.isnan(y) & ~np.isnan(size)
        self.y, self.size = self.to_storage(np.where(observed, y, 0)), self.to_storage(np.where(observed, size, 0))
        self.lower, self.upper = self._bounds()

    def _bounds(self) -> tuple[float, float]:
        least, most = self.resolved.likelihood.parameter_range  # type: ignore[attr-defined]
        given = self.resolved.lower, self.resolved.upper
        lower = float(self.outcome.link(least if given[0] is None else max(least, given[0])))
        upper = math.inf if given[1] is None or given[1] >= most else float(self.outcome.link(given[1]))
        if self.noise.is_zero and self.outcome.power:
            fact = "The link has a lower limit, which the sum of the terms would have to respect in every cell."
            raise DemographicError("A Box-Cox link cannot have `prior_sd = 0`.", fact, "Give it a small value.")
        if self.noise.is_zero and (self.is_exact or math.isfinite(lower) or math.isfinite(upper)):
            raise DemographicError(
                ("`sd = 0` needs" if self.is_exact else "Bounds need") + " normal variation between cells.",
                "This model has " + ("gamma variation." if self.resolved.prior_sd is None else "`prior_sd = 0`."),
                "Leave out one of the two.",
            )
        if self.is_exact:
            y = self.from_storage(np.where(self.size > 0, self.y, np.nan))
            headline = f"`{self.resolved.name}` has values outside the bounds, and `sd = 0` makes them exact."
            refuse((y < lower) | (y > upper), y, self.dimensions, headline, "Widen the bounds.")
        return lower, upper

    @property
    def is_exact(self) -> bool:
        """Whether the data equal the cell parameters, as in a normal model with an sd of 0."""
        return "sd" in self.outcome.scales and self.outcome.scales["sd"].is_zero

    @property
    def slowness(self) -> int:
        """How many times longer than usual a run is by default, for likelihoods and priors that mix more slowly."""
        return max(self.outcome.slowness, *(term.slowness for term in self.terms))

    @property
    def is_bounded(self) -> bool:
        """Whether any cell's parameter is restricted."""
        return self.is_exact or math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def stored_dimensions(self) -> tuple[Dimension, ...]:
        """The dimensions of the cells, in the order of storage."""
        return tuple(sorted(self.dimensions, key=lambda dimension: self.layout.dims.index(dimension.name)))

    def to_storage(self, cells: np.ndarray) -> np.ndarray:
        """An array in the shape of y, flattened in the order of storage."""
        return cells.transpose([self.resolved.dims.index(name) for name in self.layout.dims]).ravel()

    def from_storage(self, cells: np.ndarray) -> np.ndarray:
        """The inverse of `to_storage`."""
        stored = cells.reshape([len(dimension) for dimension in self.stored_dimensions])
        return stored.transpose([self.layout.dims.index(name) for name in self.resolved.dims])

    @cached_property
    def position(self) -> np.ndarray:
        """For each cell of y, in C order, its place in the sampler's arrays."""
        return element_index(self.layout.lengths, self.layout.dims, self.resolved.dims)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What is stored with each draw. Fixed scales and fixed terms are not."""
        per_cell = (self.outcome.name, *self.outcome.cell_parameters)
        stored = [Variable((*self.prefix, "likelihood", name), self.stored_dimensions, "cells") for name in per_cell]
        own = [name for name, law in self.outcome.scales.items() if law.is_free]
        stored += [Variable((*self.prefix, "likelihood", name), (), "scale") for name in own]
        stored += [Variable((*self.prefix, "prior", "sd"), (), "scale")] * self.noise.is_free
        return (*stored, *(variable for term in self.terms for variable in term.variables))

    @property
    def bytes_per_chain(self) -> int:
        """Roughly the working memory of one chain."""
        elements = sum(term.size for term in self.terms if not term.is_fixed)
        slots = sum(len(block.margin.element) for block in self.blocks)
        return 8 * (ARRAYS_PER_CELL * (1 + self.changing) * self.y.size + ARRAYS_PER_ELEMENT * elements + 4 * slots)

    def _build_cells(self) -> Cells:
        run_length = self.layout.run_length
        likelihood = self.outcome.compile(self.y, self.size, run_length, self.changing, self.is_bounded)
        mu = np.zeros(self.y.size)
        for term in self.terms:
            if term.known.any():
                mu += term.known[element_index(self.layout.lengths, term.stored_dims, self.layout.dims)]
        arguments = (likelihood, Scales([self.noise]), self.outcome.start(self.y, self.size), mu, run_length)
        # Anchors follow changing data by steps on the log scale, which could pass the limit of a Box-Cox link.
        following = self.changing and not self.outcome.power
        if not self.is_bounded:
            return Cells(*arguments, following)
        idle = self.size == 0
        exact = ~idle & self.is_exact
        lower, upper = np.where(exact, self.y, self.lower), np.where(exact, self.y, self.upper)
        return BoundedCells(*arguments, following, lower=lower, upper=upper, idle=idle, confined=self.outcome.power > 0)

    def build(self) -> tuple[Hierarchy, dict[Path, np.ndarray]]:
        """The sampler for one chain, and a view of each of `variables` within it."""
        cells = self._build_cells()
        views = [cells.parameters, *(cells.likelihood.state[name] for name in self.outcome.cell_parameters)]
        for i, law in enumerate(self.outcome.scales.values()):
            views += [cells.likelihood.scales.state["value"][i : i + 1]] if law.is_free else []
        views += [cells.noise.state["value"]] * self.noise.is_free
        records = {variable.path: view for variable, view in zip(self.variables, views, strict=False)}
        terms = {}
        for plan in self.terms:
            if not plan.is_fixed:
                terms[plan.name], own = plan.build()
                records |= own
        blocks = [block.build(cells, terms) for block in self.blocks]
        zeros = () if self.structural is None else np.flatnonzero(self.to_storage(self.structural))
        parts = cells, list(terms.values()), blocks, zeros
        sizes = plan_cooling(self)
        cooled = [cells.noise if name is None else terms[name].scales for name in sizes]
        return CooledHierarchy(*parts, cooled, [*sizes.values()]) if sizes else Hierarchy(*parts), records
