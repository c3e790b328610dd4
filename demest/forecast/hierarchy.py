"""The forecast of one hierarchical model, from which every kind of forecast is built."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dembase.errors import DemographicError
from dembase.operations.anova import mean_over, sweep
from demest.forecast.horizon import Horizon
from demest.forecast.terms import TermForecast, tables_by_term
from demest.plan.cell_draws import CellDraws
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.plan import Path, Variable
from demest.plan.priors.term import Draws, TermPlan

Batch = dict[Path, np.ndarray]


class HierarchyForecast(CellDraws):
    """Each fitted draw is carried forward once. `get` gives a block of `n` stored draws of the fit."""

    def __init__(
        self, fitted: HierarchyPlan, horizon: Horizon, data: Any = None, lower: Any = None, upper: Any = None
    ) -> None:
        super().__init__(fitted, horizon.replacing(fitted.dimensions), self._bounds(fitted, lower, upper))
        self.horizon = horizon
        moving = [term for term in fitted.terms if horizon.name in term.dims]
        designs = fitted.resolved.designs
        tables = tables_by_term(data, [term for term in moving if term.dims in designs], horizon.name)
        self.moving = {t.name: TermForecast(t, horizon, designs.get(t.dims), tables.get(t.name)) for t in moving}
        if self.is_bounded and fitted.noise.is_zero:
            raise DemographicError(
                "Bounds need normal variation between cells, and this model has none.", "Leave out `lower` and `upper`."
            )

    @staticmethod
    def _bounds(fitted: HierarchyPlan, lower: Any, upper: Any) -> tuple[float, float]:
        """Those given, or else those of the fit, within the range of the parameter."""
        model = fitted.resolved
        least, most = model.likelihood.parameter_range  # type: ignore[attr-defined]
        for name, bound in {"lower": lower, "upper": upper}.items():
            if bound is not None and (not isinstance(bound, Real) or math.isnan(bound)):
                raise DemographicError(f"`{name}` must be a number, not {bound!r}.")
        lower = max(least, next(bound for bound in (lower, model.lower, least) if bound is not None))
        upper = min(most, next(bound for bound in (upper, model.upper, most) if bound is not None))
        if not lower < upper:
            raise DemographicError(
                f"No {fitted.outcome.name} lies between the bounds of the forecast, {lower:g} and {upper:g}.",
                "`lower` must be less than `upper`. One that is not given is that of the fit.",
            )
        return float(lower), float(upper)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """What `draw` gives: everything that is shown of the fit, at the new labels, and ready to be shown."""
        shown = [Variable(self.cells_path, self.dimensions, "cells"), *self._reused()]
        for term in self.fitted.terms:
            layout = tuple(dimension for dimension in self.dimensions if dimension.name in term.dims)
            shown.append(Variable((*self.prefix, "prior", term.name), layout, "effects"))
            shapes = {variable.path: (1, *variable.shape) for variable in term.variables}
            for name, (dimensions, _) in term.components(lambda path: np.ones(shapes[path])).items():  # noqa: B023
                shown.append(Variable(term.hyper(name), self.horizon.replacing(dimensions), "component"))
        return tuple(shown)

    def _reused(self) -> Iterator[Variable]:
        for variable in self.fitted.variables:
            moves = any(dimension.name == self.horizon.name for dimension in variable.dimensions)
            if variable.role in ("scale", "coefficients") or (variable.role == "component" and not moves):
                yield variable

    def draw(self, get: Draws, n: int, rng: np.random.Generator) -> Batch:
        """Each of `variables`."""
        effects, components = self.draw_terms(get, n, rng)
        return self.shown(get, n, effects, self.draw_cells(self.cell_means(effects, n), get, rng)) | components

    def draw_terms(self, get: Draws, n: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], Batch]:
        """Each term's effects by its name, as sampled and so not identified, and the components by their paths."""
        effects: dict[str, np.ndarray] = {}
        components: dict[Path, np.ndarray] = {}
        for term in self.fitted.terms:
            fitted = term.components(get)
            dims = {name: [dimension.name for dimension in layout] for name, (layout, _) in fitted.items()}
            parts = {name: draws for name, (_, draws) in fitted.items() if self.horizon.name not in dims[name]}
            if term.name in self.moving:
                drawn, continued = self.moving[term.name].draw(get, n, rng)
                parts |= continued
            else:
                drawn = term.effect(get)
            effects[term.name] = self._aligned(drawn, term.stored_dims)
            components |= {term.hyper(name): self._masked(parts[name], dims[name]) for name in fitted}
        return effects, components

    def shown(self, get: Draws, n: int, effects: Mapping[str, np.ndarray], theta: np.ndarray) -> Batch:
        """All of `variables` but the components."""
        batch = {self.cells_path: theta} | {variable.path: get(variable.path) for variable in self._reused()}
        for term, draws in zip(self.fitted.terms, self._identified(get, effects, theta), strict=True):
            draws = self._masked(draws.squeeze(self._axes(set(self.dims) - set(term.dims))), term.dims)
            batch[*self.prefix, "prior", term.name] = np.broadcast_to(draws, (n, *draws.shape[1:]))
        return batch

    def _masked(self, draws: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Draws over these dimensions, missing for the elements that cover only structural zeros."""
        if self.structural is None or not set(names) <= set(self.dims):
            return draws
        kept = [self.dims.index(name) for name in names]
        void = np.moveaxis(self.structural, kept, range(len(kept))).all(tuple(range(len(kept), len(self.dims))))
        return np.where(void, np.nan, draws)

    @cached_property
    def _counted(self) -> dict[int, Any]:
        """As in the fit, a label whose cells are all structural zeros is left out of means."""
        zeros, axes = self.fitted.structural, range(len(self.dims))
        return {1 + i: None if zeros is None else ~zeros.all(tuple(j for j in axes if j != i)) for i in axes}

    def _identified(self, get: Draws, effects: Mapping[str, np.ndarray], theta: np.ndarray) -> list[np.ndarray]:
        """Effects in analysis-of-variance form, centred over the fitted labels so as to carry on from the fit."""
        terms, along = self.fitted.terms, self._axes([self.horizon.name])
        fitted = {term.name: self._aligned(term.effect(get), term.stored_dims) for term in terms}
        new = dict(effects)
        if self.fitted.resolved.saturated is not None:
            top = max(terms, key=lambda term: len(term.dims)).name
            cells = self._aligned(get(self.cells_path), self.fitted.layout.dims)
            fitted[top] = fitted[top] + self._errors(cells, fitted, self.fitted.structural)
            new[top] = new[top] + self._errors(theta, new, self.structural)
        totals: dict[str, Any] = dict.fromkeys(fitted, 0.0)
        for term in terms:
            centre = mean_over(fitted[term.name], along, self._counted)
            lower = sorted((t for t in terms if set(t.dims) < set(term.dims)), key=lambda t: len(t.dims))
            if term.name in self.moving:
                change = new[term.name] - centre
                self._share(change, [t for t in lower if t.name in self.moving], term, totals)
            self._share(centre, [t for t in lower if t.name not in self.moving], term, totals)
        return list(totals.values())

    def _share(self, draws: np.ndarray, margins: list[TermPlan], term: TermPlan, totals: dict[str, Any]) -> None:
        parts = sweep(draws, [self._axes(margin.dims) for margin in margins], self._counted)
        for receiver, part in zip([*margins, term], parts, strict=True):
            totals[receiver.name] = totals[receiver.name] + part

    def _errors(self, theta: np.ndarray, effects: Mapping[str, np.ndarray], zeros: np.ndarray | None) -> np.ndarray:
        least, most = self.fitted.resolved.likelihood.parameter_range  # type: ignore[attr-defined]
        inside = theta.clip(np.nextafter(least, most), np.nextafter(most, least))
        errors = self.outcome.link(inside) - sum(effects.values())
        return errors if zeros is None else np.where(zeros, 0.0, errors)
