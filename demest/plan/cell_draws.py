"""New cells from the parameters of a hierarchical model: the step that forecasts, replicates and simulations share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from demest.plan.hierarchy import HierarchyPlan, structural_zeros
from demest.plan.priors.term import Draws


class CellDraws:
    """`get` gives a block of stored draws. Arrays have the draw first, and then `dimensions`, in the user's order.

    An effect has length 1 along the dimensions that it lacks. `bounds` are on the scale of the parameter, and `lower`
    and `upper` are the same on the link scale. By default the cells and the bounds are those of the model.
    """

    def __init__(
        self,
        fitted: HierarchyPlan,
        dimensions: tuple[Dimension, ...] | None = None,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        self.fitted, self.prefix, self.outcome, model = fitted, fitted.prefix, fitted.outcome, fitted.resolved
        self.dimensions = fitted.dimensions if dimensions is None else dimensions
        self.dims, self.shape = model.dims, tuple(map(len, self.dimensions))
        self.cells_path = (*self.prefix, "likelihood", self.outcome.name)
        self.structural = structural_zeros(model, self.dimensions)  # type: ignore[arg-type]
        least, most = model.likelihood.parameter_range  # type: ignore[attr-defined]
        self.bounds = bounds or (
            least if model.lower is None else max(least, model.lower),
            most if model.upper is None else min(most, model.upper),
        )
        self.lower, self.upper = (float(self.outcome.link(bound)) for bound in self.bounds)
        self.is_bounded = math.isfinite(self.lower) or math.isfinite(self.upper)

    def stored_effects(self, get: Draws) -> dict[str, np.ndarray]:
        """Each term's effects by its name, as sampled."""
        return {term.name: self._aligned(term.effect(get), term.stored_dims) for term in self.fitted.terms}

    def cell_means(self, effects: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        """The sum of the terms."""
        return np.broadcast_to(sum(sorted(effects.values(), key=np.size), np.zeros(())), (n, *self.shape))

    def noise_sd(self, get: Draws) -> np.ndarray:
        """The standard deviation of cells about their means, on the link scale."""
        law = self.fitted.noise
        return self._per_draw(get((*self.prefix, "prior", "sd")) if law.is_free else law.typical)

    def own_parameter(self, get: Draws) -> np.ndarray | None:
        """The likelihood's own parameter, if it has one. Where each cell has its own, new cells have none yet."""
        for name in self.outcome.cell_parameters if self.dimensions == self.fitted.dimensions else ():
            return self._aligned(get((*self.prefix, "likelihood", name)), self.fitted.layout.dims)
        for name, law in self.outcome.scales.items():
            return self._per_draw(get((*self.prefix, "likelihood", name)) if law.is_free else law.typical)
        return None

    def draw_cells(self, mu: np.ndarray, get: Draws, rng: np.random.Generator) -> np.ndarray:
        """Rates, probabilities or means, given the sum of the terms."""
        sd = self.noise_sd(get)
        eta = mu if self.fitted.noise.is_zero else mu + sd * rng.standard_normal(mu.shape)
        if self.is_bounded and (outside := (eta < self.lower) | (eta > self.upper)).any():
            from scipy.stats import truncnorm

            centre, scale = mu[outside], np.broadcast_to(sd, mu.shape)[outside]
            limits = (self.lower - centre) / scale, (self.upper - centre) / scale
            eta[outside] = truncnorm.rvs(*limits, centre, scale, size=centre.shape, random_state=rng)
        with np.errstate(over="ignore"):
            theta = self.outcome.inverse_link(eta)
        if "shape" in self.outcome.scales:
            shape: Any = self.own_parameter(get)
            theta = theta * rng.gamma(shape, 1 / shape, theta.shape)
        if self.is_bounded:
            theta = np.clip(theta, *self.bounds)  # the link and its inverse round
        return theta if self.structural is None else np.where(self.structural, 0.0, theta)

    def _axes(self, names: Any) -> tuple[int, ...]:
        return tuple(1 + self.dims.index(name) for name in names)

    def _aligned(self, draws: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        """Draws over these dimensions, in the user's order and with the other axes put in."""
        ordered = draws.transpose(0, *(1 + np.argsort(self._axes(names))))
        return np.expand_dims(ordered, self._axes(name for name in self.dims if name not in names))

    def _per_draw(self, value: np.ndarray | float) -> np.ndarray:
        return np.reshape(value, (-1, *[1] * len(self.dims)))
