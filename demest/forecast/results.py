"""A forecast as users read it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dembase import DemographicError, Values
from dembase.dimension import Dimension
from demest.checking import cell_plots, parameter_plots
from demest.forecast.horizon import Horizon
from demest.forecast.plan import ForecastPlan
from demest.plan.hierarchy import structural_zeros
from demest.plan.plan import Path
from demest.results.diagnosis import diagnose
from demest.results.effects import Sum
from demest.results.results import Catalogue, NoSuchResult, Results
from demest.results.rows import Joined, labelled
from demest.results.summary import Summary
from demest.run.settings import Run


class Forecast(Results):
    """Draws of what follows a fit: one path forward from each of its draws. It is read like the fit.

    Effects and their components carry on from the fit's, since they are centred over the fitted labels alone.
    """

    _kind = "forecast"
    _plan_type: Any = ForecastPlan

    plot = cell_plots.plot
    plot_effects = parameter_plots.plot_effects

    @classmethod
    def _inputs(cls, plan: Any) -> dict[str, Any]:
        kind, n_pooled = plan.origin
        fitted = Results._kinds[kind]._inputs(plan.fitted)
        horizon = [plan.horizon.past, plan.horizon.new]
        return {"kind": kind, "n_pooled": n_pooled, "fitted": fitted, "horizon": horizon, "options": plan.options}

    @classmethod
    def _plan_from(  # type: ignore[override]
        cls, *, kind: str, n_pooled: int, fitted: dict[str, Any], horizon: Sequence[Dimension], options: dict[str, Any]
    ) -> Any:
        plan = cls._plan_type(Results._kinds[kind]._plan_from(**fitted), Horizon(*horizon), **options)
        plan.origin = kind, n_pooled
        return plan

    def summary(self) -> Summary:
        """Diagnostics of the chains that were carried forward, as for a fit. If they fall short, lengthen the fit."""
        n_pooled = self._plan.origin[1]
        n, tables = self.n_iteration // n_pooled, []
        for number in range(n_pooled):
            quantities = [
                replace(quantity, rows=partial(Joined, [(quantity.rows(), number * n, (number + 1) * n)]))
                for quantity in self._quantities.values()
            ]
            tables.append(diagnose(quantities, self._n_chain // n_pooled))
            if n_pooled > 1:
                tables[-1]["parameter"] += f" in data set {number + 1}"
        n_draw = self.n_iteration // self._n_chain
        run = Run(n_burnin=0, n_sim=n_draw, n_chain=self._n_chain, n_thin=1, seed=self._seed, simulated=n_draw)
        return Summary(pd.concat(tables, ignore_index=True), self._description(), run)

    def fetch(self, where: str | Sequence[str]) -> Any:
        """The result at a path, as for a fit. "y" holds forecast counts, or values for a normal model."""
        if where in ("y", ["y"], ("y",)) and not getattr(self._plan, "has_y", True):
            name = self._plan.size_name
            raise DemographicError(
                f"This forecast has no `y`, since it was made without `{name}`.",
                f"Pass the {name} of the new cells, as in fit.predict(n=5, {name}=future).",
            )
        return super().fetch(where)

    def _cell_parameter(self, name: str) -> Values:
        fitted = self._plan.fitted.hierarchies.get(("model",))
        if fitted is not None and fitted.outcome.name != name:
            raise NoSuchResult(f"This model has no `{name}`.", f"Use `.{fitted.outcome.name}`.")
        return super()._cell_parameter(name)

    def _catalogue(self) -> Catalogue:
        entries = super()._catalogue()
        for prefix, hierarchy in self._plan.fitted.hierarchies.items():
            if hierarchy.terms and (*prefix, "prior", hierarchy.terms[0].name) in entries:
                entries[*prefix, "prior", "mean"] = partial(self._sum_of_effects, prefix)
            for term in hierarchy.terms:
                if term.dims == hierarchy.resolved.saturated and (noise := entries.get((*prefix, "prior", "sd"))):
                    entries[term.hyper("scale_error")] = noise
        return entries

    def _sum_of_effects(self, prefix: Path) -> Values:
        hierarchy = self._plan.fitted.hierarchies[prefix]
        layout = self._quantities[*prefix, "likelihood", hierarchy.outcome.name].dimensions
        parts = [(1, self._quantities[*prefix, "prior", term.name].rows(), term.dims) for term in hierarchy.terms]
        if (zeros := structural_zeros(hierarchy.resolved, layout)) is not None:
            blank = np.broadcast_to(np.where(zeros, np.nan, 0), (self.n_iteration, *zeros.shape))
            parts.append((1, blank, hierarchy.resolved.dims))
        return labelled(Values, Sum(parts, layout, self.n_iteration), layout)

    def _description(self) -> list[str]:
        heading, *lines = super()._description()
        new = self._plan.horizon.new
        if benchmarked := getattr(self._plan, "benchmarked", None):
            lines.append(f"  The forecast is benchmarked with {benchmarked['kind']}.")
        return [f"{heading}, for {new.name} {new.span()} (seed={self._seed})", *lines]
