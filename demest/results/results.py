"""Draws read by path: what fits, pooled fits and forecasts have in common."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any, ClassVar

import numpy as np

from dembase import Counts, DemographicArray, Values
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.operations.subtotals import subtotal_groups
from demest.plan.plan import Path, Variable
from demest.results.effects import Effects
from demest.results.imputation import Imputed
from demest.results.paths import find
from demest.results.rows import Computed, Rows, labelled, reordered
from demest.results.subtotals import Divided
from demest.spec import Mix

Catalogue = dict[Path, Callable[[], Any]]


@dataclass(frozen=True)
class Quantity:
    """A stored variable as users see it: in their order of dimensions and, for effects, identified."""

    path: Path
    role: str
    dimensions: tuple[Dimension, ...]
    rows: Callable[[], Rows]
    # In a saturated model, an effect without its share of the cells' noise, which is far cheaper to diagnose.
    smooth: Callable[[], Rows] | None = None
    # Whether chains can disagree on a few elements alone, so that a sample of the elements would not show it.
    multimodal: bool = False

    def labelled(self) -> Any:
        """The draws as Counts or Values."""
        return labelled(Counts if self.role == "counts" else Values, self.rows(), self.dimensions)


class Results:
    """Draws of the quantities in a model, read by path.

    `plan` has `variables` and `hierarchies` and, where they apply, `model`, `y`, `exposure` and `weights`. `draws`
    holds each variable, iteration first and chain after chain, in the variable's own order of dimensions.

    A subclass that can be saved sets `_kind`, and writes `_inputs` and `_plan_from`.
    """

    _kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type[Results]]] = {}

    def __init__(self, plan: Any, draws: Mapping[Path, Rows], *, n_chain: int, seed: int) -> None:
        self._plan, self._draws, self._n_chain, self._seed = plan, dict(draws), n_chain, seed

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            Results._kinds[cls._kind] = cls

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_entries", "_quantities")}

    @classmethod
    def _inputs(cls, plan: Any) -> dict[str, Any]:
        """The arguments from which `_plan_from` rebuilds this plan. See `demest.results.inputs` for their types."""
        raise NotImplementedError

    @classmethod
    def _plan_from(cls, **inputs: Any) -> Any:
        raise NotImplementedError

    @property
    def seed(self) -> int:
        """The seed that gives these draws again, whether it was supplied or chosen at random."""
        return self._seed

    @property
    def n_chain(self) -> int:
        """The number of chains."""
        return self._n_chain

    @property
    def n_iteration(self) -> int:
        """The number of draws, over all chains."""
        return len(next(iter(self._draws.values())))

    @property
    def model(self) -> Any:
        """The model of `y`."""
        return self._plan.model

    @property
    def rate(self) -> Values:
        """Draws of each cell's rate in a Poisson model, or of its expected count if there is no exposure."""
        return self._cell_parameter("rate")

    @property
    def prob(self) -> Values:
        """Draws of each cell's probability in a binomial model."""
        return self._cell_parameter("prob")

    @property
    def mean(self) -> Values:
        """Draws of each cell's mean in a normal model."""
        return self._cell_parameter("mean")

    def fetch(self, where: str | Sequence[str]) -> Any:
        """The result at a path, such as "model/hyper/age/scale_level" or ["model", "hyper", "age", "scaleLevel"].

        A unique tail of the path is enough. Effects are in analysis-of-variance form: each sums to zero along each of
        its dimensions, and together they add up to "model/prior/mean". "y" has draws if any of its cells is unknown.
        """
        self._require_draws()
        return self._entries[find(where, self._entries)]()

    def contents(self) -> list[str]:
        """The path of everything that `fetch` can return."""
        return ["/".join(path) for path in self._entries]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file that `demest.load`, ArviZ and xarray open. A failure leaves an earlier file whole."""
        from demest.results.saving import save

        save(self, path)

    def to_arviz(self) -> Any:
        """The draws and data as the installed ArviZ takes them: InferenceData on 0.x, and a DataTree on 1.x.

        Where a fit has a `log_likelihood()`, that is included for `arviz.loo`, and is computed when first read.
        """
        from demest.results.export import to_arviz

        return to_arviz(self)

    def __repr__(self) -> str:
        return "\n".join(self._description())

    def _repr_html_(self) -> str:
        heading, *lines = map(html.escape, self._description())
        text = "\n".join(lines)
        paths = "".join(f"<li><code>{html.escape(path)}</code></li>" for path in self.contents())
        return (
            f"<div><strong>{heading}</strong><pre>{text}</pre>"
            f"<details><summary>Contents</summary><ul>{paths}</ul></details></div>"
        )

    def _description(self) -> list[str]:
        """A heading, then lines that say what was modelled."""
        lines = [f"{type(self).__name__} with {self.n_iteration:,} draws"]
        if (model := getattr(self._plan, "model", None)) is not None:
            lines += [f"  {line[:300]}{'...' * (len(line) > 300)}" for line in repr(model).splitlines()]
        for quantity in self._quantities.values():
            if quantity.role == "counts" or (quantity.role == "cells" and quantity.path[0] == "model"):
                sizes = " x ".join(f"{d.name} ({len(d):,})" for d in quantity.dimensions)
                lines.append(f"  {quantity.path[-1]}: {sizes}")
        return lines

    def _data_groups(self) -> dict[str, dict[Path, DemographicArray]]:
        """The data, by ArviZ's group and then by path. A `y` that is estimated from data sets is only a start."""
        plan = self._plan
        observed = getattr(plan, "datasets", None) or {"y": getattr(plan, "y", None)}
        constant = {name: getattr(plan, name, None) for name in ("exposure", "weights")}
        groups: dict[str, dict[Path, DemographicArray]] = {}
        for group, arrays in (("observed_data", observed), ("constant_data", constant)):
            for name, x in arrays.items():
                if x is not None and not x._has_draws and not np.isnan(x.to_numpy()).all():
                    groups.setdefault(group, {})[name,] = x
        return groups

    def _require_draws(self) -> None:
        if not self.n_iteration:
            raise DemographicError("The run stopped before its first draw.", "Use fit = fit.continue_estimation().")

    def _cell_parameter(self, name: str) -> Values:
        self._require_draws()
        if ("model", "likelihood", name) in self._entries:
            return self._entries["model", "likelihood", name]()
        hierarchies = self._plan.hierarchies
        if ("model",) in hierarchies:
            raise NoSuchResult(f"This model has no `{name}`.", f"Use `.{hierarchies['model',].outcome.name}`.")
        raise NoSuchResult(f"There is no single `{name}` here.", "Use fetch() with one of the paths in contents().")

    def _stored(self, path: Path) -> Rows:
        """A variable's draws as the sampler stores them."""
        if path not in self._draws and any(variable.path == path for variable in self._plan.variables):
            raise DemographicError(
                f"This result lacks {'/'.join(path)!r} in the form that this version of demest needs.",
                "It was saved by another version. Fit the model again.",
            )
        return self._draws[path]

    @cached_property
    def _entries(self) -> Catalogue:
        return self._catalogue()

    def _catalogue(self) -> Catalogue:
        """A function for each path that returns its result. Subclasses add their own."""
        entries: Catalogue = {path: quantity.labelled for path, quantity in self._quantities.items()}
        for prefix, hierarchy in self._plan.hierarchies.items():
            if hierarchy.terms:
                entries.setdefault((*prefix, "prior", "mean"), partial(self._cell_means, prefix))
            for term in hierarchy.terms:
                if term.dims == hierarchy.resolved.saturated and (noise := entries.get((*prefix, "prior", "sd"))):
                    entries.setdefault((*prefix, "hyper", term.name, "scale_error"), noise)
                for name, (dimensions, _) in self._components(term, slice(0, 1)).items():
                    entry = partial(self._component, prefix, term, name, dimensions)
                    entries.setdefault((*prefix, "hyper", term.name, name), entry)
        entries = _grouped(entries)
        if getattr(self._plan, "y", None) is not None:
            entries.setdefault(("y",), self._completed_y)
        for name in ("exposure", "weights"):
            if getattr(self._plan, name, None) is not None:
                entries.setdefault((name,), partial(getattr, self._plan, name))
        for name in getattr(self._plan, "datasets", ()):
            entries.setdefault(("datasets", name), partial(self._plan.datasets.get, name))
        return entries

    @cached_property
    def _quantities(self) -> dict[Path, Quantity]:
        """Every stored variable but the internal ones."""
        found = {}
        for variable in self._plan.variables:
            if variable.role != "internal" and variable.path in self._draws:
                layout = shown_dimensions(self._plan, variable)
                rows = partial(reordered, self._draws[variable.path], variable.dimensions, layout)
                found[variable.path] = Quantity(variable.path, variable.role, layout, rows)
        for prefix, hierarchy in self._plan.hierarchies.items():
            effects = smooth = self._smooth_effects(prefix)
            cells = (*prefix, "likelihood", hierarchy.outcome.name)
            if any(isinstance(prior, Mix) for prior in hierarchy.resolved.priors.values()):
                found[cells] = replace(found[cells], multimodal=True)
            if hierarchy.resolved.saturated:
                effects = smooth.with_cell_noise(found[cells].rows())
            for term in hierarchy.terms:
                path, rows = (*prefix, "prior", term.name), partial(effects.identified, term.dims)
                cheaper = None if effects is smooth else partial(smooth.identified, term.dims)
                found[path] = Quantity(path, "effects", effects.layout(term.dims), rows, cheaper)
        return found

    def _smooth_effects(self, prefix: Path) -> Effects:
        """The terms as they are sampled, without any of the cells' noise."""
        hierarchy, n, stored = self._plan.hierarchies[prefix], self.n_iteration, {}
        for term in hierarchy.terms:
            rows = term.effect(self._stored)
            names = tuple(dimension.name for dimension in term.dimensions)
            stored[names] = rows if len(rows) == n else np.broadcast_to(rows, (n, *rows.shape[1:]))
        return Effects(hierarchy, stored, n)

    def _cell_means(self, prefix: Path) -> Values:
        hierarchy, effects = self._plan.hierarchies[prefix], self._smooth_effects(prefix)
        if hierarchy.resolved.saturated:
            effects = effects.with_cell_noise(self._quantities[*prefix, "likelihood", hierarchy.outcome.name].rows())
        return labelled(Values, effects.cell_means(), hierarchy.dimensions)

    def _components(self, term: Any, rows: slice) -> dict[str, Any]:
        try:
            return term.components(lambda path: np.ascontiguousarray(self._stored(path)[rows]))
        except DemographicError:
            return {}  # a file from another version may lack the states

    def _component(self, prefix: Path, term: Any, name: str, dimensions: Sequence[Dimension]) -> Values:
        shape = (self.n_iteration, *map(len, dimensions))
        rows = Computed(lambda rows: self._components(term, rows)[name][1], shape, 4 * prod(shape[1:]))
        layout = _in_order(dimensions, self._plan.hierarchies[prefix].dimensions)
        return labelled(
            Values, self._smooth_effects(prefix).masked(reordered(rows, dimensions, layout), layout), layout
        )

    def _completed_y(self) -> Any:
        plan = self._plan
        if not np.isnan(plan.y.to_numpy()).any():
            return plan.y
        outcome = plan.hierarchies["model",].outcome
        size = next((x for x in (plan.exposure, getattr(plan, "weights", None)) if x is not None), None)
        theta = self._quantities["model", "likelihood", outcome.name].rows()
        own = next(self._own_parameters(("model",)), None)
        sizes = None if size is None else size.to_numpy()
        rows: Rows = Imputed(plan.y.to_numpy(), sizes, outcome, theta, own, self._seed)
        if plan.y._subtotals:
            rows = Divided(rows, *subtotal_groups(plan.y), sizes, theta, self._seed)
        return labelled(type(plan.y), rows, plan.y.dimensions)

    def _own_parameters(self, prefix: Path) -> Iterator[Rows]:
        """The draws of the likelihood's own parameter, if it has one."""
        paths = ((*prefix, "likelihood", name) for name in ("sd", "shape", "dispersion"))
        return (self._quantities[path].rows() for path in paths if path in self._draws)


class NoSuchResult(DemographicError, AttributeError):
    """Also an AttributeError, so that `hasattr(fit, "prob")` answers."""


def shown_dimensions(plan: Any, variable: Variable) -> tuple[Dimension, ...]:
    """A variable's dimensions in the user's order: that of `plan.layouts[path]`, its hierarchy, or `y`."""
    if variable.path in getattr(plan, "layouts", ()):
        return _in_order(variable.dimensions, plan.layouts[variable.path])
    for prefix, hierarchy in plan.hierarchies.items():
        if variable.path[: len(prefix)] == prefix:
            return _in_order(variable.dimensions, hierarchy.dimensions)
    return _in_order(variable.dimensions, plan.y.dimensions if variable.path == ("y",) else ())


def _in_order(dimensions: Sequence[Dimension], layout: Sequence[Dimension]) -> tuple[Dimension, ...]:
    places = {dimension.name: place for place, dimension in enumerate(layout)}
    return tuple(sorted(dimensions, key=lambda dimension: places.get(dimension.name, len(places))))


def _grouped(entries: Catalogue) -> Catalogue:
    """The entries in the order of a tree, with branches in order of first appearance."""
    first: dict[Path, int] = {}
    for path in entries:
        for depth in range(len(path)):
            first.setdefault(path[: depth + 1], len(first))
    return {path: entries[path] for path in sorted(entries, key=lambda p: [first[p[: d + 1]] for d in range(len(p))])}
