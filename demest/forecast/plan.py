"""The plan of a forecast from a model of one table: its rates and, where they can be had, its counts."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from dembase import Counts, DemographicArray, DemographicError, Values
from dembase.checks import check_array
from dembase.dimension import Dimension
from dembase.operations.compatible import repeated_to, summed_to
from demest.forecast.hierarchy import Batch, HierarchyForecast
from demest.forecast.horizon import Horizon
from demest.plan.plan import Path, Variable
from demest.plan.priors.term import Draws
from demest.plan.tied import AGGREGATE


class ForecastPlan:
    """`fitted` is the plan of the fit. `drawn` has the new labels, and `variables` any fitted ones as well.

    Everything is stored as it is shown, so there are no `hierarchies` from which to work out more. `benchmarked`
    gives the `kind` and `dimensions` of a benchmark, and `adjustment` applies it while the draws are being made.
    """

    def __init__(
        self,
        fitted: Any,
        horizon: Horizon,
        *,
        exposure: Any = None,
        weights: Any = None,
        data: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        include_estimates: bool = False,
        benchmarked: dict[str, Any] | None = None,
    ) -> None:
        self.fitted, self.horizon, self.model = fitted, horizon, fitted.model
        self.hierarchies: dict[Path, Any] = {}
        self.ahead = HierarchyForecast(fitted.hierarchies["model",], horizon, data, lower, upper)
        self.size_name = self.ahead.outcome.size_name
        self.size = self._size({"exposure": exposure, "weights": weights})
        self.options = {self.size_name: self.size, "data": data, "lower": lower, "upper": upper}
        self.options["include_estimates"] = include_estimates
        fitted_size = getattr(fitted, self.size_name, None)
        self.has_y = self.size is not None or fitted_size is None
        role: Any = "counts" if isinstance(fitted.y, Counts) else "cells"
        self.drawn = (*self.ahead.variables, *[Variable(("y",), self.ahead.dimensions, role)] * self.has_y)
        self.variables = tuple(
            Variable(variable.path, horizon.replacing(variable.dimensions, whole=include_estimates), variable.role)
            for variable in self.drawn
        )
        self.layouts = dict.fromkeys((variable.path for variable in self.drawn), self.ahead.dimensions)
        self.benchmarked = self.options["benchmarked"] = benchmarked
        self.adjustment: Any = None
        if benchmarked is not None:
            aggregates = Variable(AGGREGATE, tuple(benchmarked["dimensions"]), "cells")
            self.drawn, self.variables = (*self.drawn, aggregates), (*self.variables, aggregates)
        self.cells_per_draw = max(prod(self.ahead.shape), prod(fitted.y.shape))
        shown = self._after(fitted_size) if include_estimates and self.size is not None else self.size
        self.exposure = shown if self.size_name == "exposure" else None
        self.weights = shown if self.size_name == "weights" else None

    def _size(self, given: dict[str, Any]) -> DemographicArray | None:
        """The exposure or weights of the new cells, in their layout and with any draws."""
        name, kind = self.size_name, type(self.model.likelihood).__name__
        size = given.pop(name)
        for other, value in given.items():
            if value is not None:
                raise DemographicError(f"`{kind}` does not use `{other}`.", f"Did you mean `{name}`?")
        if size is None:
            return None
        check_array(name, size)
        if name == "exposure" and self.fitted.exposure is None:
            raise DemographicError(
                "The model was fitted without exposure, so it forecasts counts directly.", "Leave `exposure` out."
            )
        if name == "exposure" and not isinstance(size, Counts):
            raise DemographicError("`exposure` must be Counts, and it is Values.", "Read it with Counts.")
        layout = [*self.ahead.dimensions, *(d for d in size.dimensions if d.dimtype == "iteration")]
        arrange = summed_to if isinstance(size, Counts) else repeated_to
        cells = np.broadcast_to(arrange(size, layout, names=(name, "the forecast")), [len(d) for d in layout])
        self.ahead.outcome.check(np.broadcast_to(np.nan, cells.shape), cells, layout)
        return (Counts if name == "exposure" else Values)._build(cells, layout)

    def _after(self, fitted: DemographicArray | None) -> DemographicArray:
        """The exposure or weights of the fitted cells and then of the new ones."""
        assert self.size is not None
        axis, new = self.ahead.dims.index(self.horizon.name), self.size.to_numpy()
        old = np.ones(self.fitted.y.shape) if fitted is None else fitted.to_numpy()
        if self.size._has_draws:
            old = np.broadcast_to(old[..., None], (*old.shape, new.shape[-1]))
        layout: tuple[Dimension, ...] = self.horizon.replacing(self.size.dimensions, whole=True)
        return type(self.size)._build(np.concatenate([old, new], axis), layout)

    def draw(self, get: Draws, rows: slice, rng: np.random.Generator) -> Batch:
        """Each of `drawn`, for these draws of the fit. Counts come last, so exposure does not alter the rates."""
        batch = self.ahead.draw(get, rows.stop - rows.start, rng)
        if self.adjustment is not None:
            batch[self.ahead.cells_path], batch[AGGREGATE] = self.adjustment.apply(batch[self.ahead.cells_path], rng)
        if self.has_y:
            size = np.ones(()) if self.size is None else self.size.to_numpy()
            if self.size is not None and self.size._has_draws:
                size = np.moveaxis(size[..., rows], -1, 0)
            own = self.ahead.own_parameter(get)
            batch["y",] = self.ahead.outcome.simulate(batch[self.ahead.cells_path], size, rng, own)
        return batch
