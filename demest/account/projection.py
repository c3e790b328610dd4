"""A population projection: each draw's rates are forecast, and its last population is run forwards under them."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from dembase import Counts, DemographicArray, DemographicError
from dembase.accounts.grid import Grid
from dembase.accounts.movements import check_cells
from dembase.accounts.projection import padded, sex_shares
from dembase.align import containing, pair_dimensions
from dembase.checks import check_array
from dembase.dimension import Dimension
from dembase.operations.compatible import repeated_to
from demest.account import arguments
from demest.account.forward import Forward, Parameters
from demest.account.plan import AccountModel, AccountPlan, net_weights
from demest.account.shares import SharesForecast
from demest.forecast.hierarchy import Batch, HierarchyForecast
from demest.forecast.horizon import Horizon
from demest.plan.plan import Path, Variable
from demest.plan.priors.term import Draws


class ProjectionPlan:
    """Like `demest.forecast.plan.ForecastPlan`. `grid` and `forms` are those of the account that is shown."""

    def __init__(
        self,
        fitted: AccountPlan,
        horizon: Horizon,
        *,
        scenario: Any = None,
        weights: Any = None,
        data: Any = None,
        include_estimates: bool = False,
    ) -> None:
        if horizon.steps is None or list(horizon.steps) != list(range(len(horizon.new))):
            raise DemographicError(
                "A projection must have every period from the end of the account on.",
                f"The account has {horizon.past.span()}, and `labels` has {horizon.new.span()}.",
                "Project them all, and then select some with subarray().",
            )
        self.fitted, self.horizon = fitted, horizon
        self.hierarchies: dict[Path, Any] = {}
        self.options = {"scenario": scenario, "weights": weights, "data": data, "include_estimates": include_estimates}
        future = _grid(fitted, len(horizon.new), whole=False)
        self.grid = _grid(fitted, len(horizon.new), whole=True) if include_estimates else future
        components = {name: form for name, form in fitted.network.forms.items() if name != "population"}
        self.forms = {"population": self.grid.population}
        self.forms |= {name: form.with_dimension("time", self.grid.periods) for name, form in components.items()}
        self.forward = Forward(future, {name: f.with_dimension("time", horizon.new) for name, f in components.items()})

        self.scenario = arguments.as_dict("scenario", scenario, "rates or counts, by series")
        self.ahead = self._forecasts(arguments.as_dict("data", data, "future covariates, by series"))
        self.replaced = {name: self._replacement(name, x) for name, x in self.scenario.items() if name in self.ahead}
        self.net_weights = self._weights(arguments.as_dict("weights", weights, "arrays, by the names of net series"))

        # The population that the projection starts from is drawn too, unless it comes with the estimates.
        self.first_time = int(include_estimates)
        points = future.points.take(range(self.first_time, len(future.points)))
        forms = {"population": future.population.with_dimension("time", points), **self.forward.forms}
        rates = [variable for ahead in self.ahead.values() for variable in ahead.variables]
        self.drawn = (*(Variable(("account", name), form.layout, "counts") for name, form in forms.items()), *rates)
        self.variables = (
            *(Variable(("account", name), form.layout, "counts") for name, form in self.forms.items()),
            *(Variable(v.path, horizon.replacing(v.dimensions, whole=include_estimates), v.role) for v in rates),
        )
        self.layouts = {v.path: ahead.dimensions for ahead in self.ahead.values() for v in ahead.variables}
        self.cells_per_draw = max(prod(v.shape) for v in (*self.drawn, *fitted.variables)) // 4 + 1

    def _forecasts(self, data: Mapping[str, Any]) -> dict[str, HierarchyForecast]:
        """One for each system model of a component, unless the scenario gives its counts."""
        models = [name for name in self.fitted.system_models if name != "population"]
        for name, x in self.scenario.items():
            check_array(f"the scenario for `{name}`", x)
            if isinstance(x, Counts):
                arguments.check_keys("scenario", [name], self.forward.forms, "components")
                check_cells(name, x, signed=self.forward.forms[name].signed)
                self.forward.grid.check_period_label(name, x)
                models = [kept for kept in models if self.fitted.network.series[kept].component != name]
        rates = [name for name, x in self.scenario.items() if not isinstance(x, Counts)]
        arguments.check_keys("scenario", rates, models, "series whose rates are forecast")
        arguments.check_keys("data", data, models, "series whose rates are forecast")
        return {name: self._forecast(name, data.get(name)) for name in models}

    def _forecast(self, name: str, data: Any) -> HierarchyForecast:
        hierarchy = self.fitted.hierarchies["system_models", name]
        if name == "internal_in" and self.fitted.problem.share_pool:
            return SharesForecast(self.fitted.network, hierarchy, self.horizon, data)
        return HierarchyForecast(hierarchy, self.horizon, data)

    def _replacement(self, name: str, x: DemographicArray) -> np.ndarray:
        """A scenario's rates, draw first, in the layout of the forecast, with NaN where it says nothing."""
        ahead, form = self.ahead[name], self.fitted.network.series[name].form
        check_cells(name, x, signed=form.signed, may_be_missing=True)
        names, layout = (
            (f"the scenario for {name}", "the projection"),
            [*ahead.dimensions, *x.dimensions[-1:] * x._has_draws],
        )
        covered = [np.arange(len(dimension)) for dimension in layout]
        for i, axis in enumerate(pair_dimensions(x.dimensions, layout)):
            if axis is not None:
                found = containing(layout[i], x.dimensions[axis], None, names[::-1])
                _check_used(name, x.dimensions[axis], layout[i], found)
                covered[i] = np.flatnonzero(found >= 0)
        part = [dimension.take(kept) for dimension, kept in zip(layout, covered, strict=True)]
        cells = np.full([len(dimension) for dimension in layout], np.nan)
        cells[np.ix_(*covered)] = repeated_to(x, part, names=names)
        if form.kind == "births" and form.find("sex") and not x._find("sex"):
            cells *= repeated_to(sex_shares(self.grid, None), layout)
        return np.moveaxis(cells, -1, 0) if x._has_draws else cells[None]

    def _weights(self, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
        nets = [name for name in self.ahead if self.fitted.network.series[name].form.signed]
        arguments.check_keys("weights", given, nets, "net series that are forecast")
        found = {}
        for name in nets:
            weights = given.get(name, (self.fitted.problem.weights or {}).get(name))
            if name not in given and weights is not None and weights._find("time"):
                raise DemographicError(
                    f"The weights of `{name}` change with time, so the projection needs their future values.",
                    f"Pass weights={{{name!r}: ...}}.",
                )
            found[name] = np.ones(()) if weights is None else net_weights(name, self.ahead[name].dimensions, weights)
        return found

    def draw(self, get: Draws, rows: slice, rng: np.random.Generator) -> Batch:
        """Each of `drawn`, for these draws of the fit. Rates come first, so a scenario alters no others."""
        n = rows.stop - rows.start
        batch: Batch = {}
        given: dict[str, Parameters | Counts] = {}
        streams = dict(zip(self.fitted.system_models, rng.spawn(len(self.fitted.system_models)), strict=True))
        for name, ahead in self.ahead.items():
            batch |= ahead.draw(get, n, streams[name])
            if (cells := self.replaced.get(name)) is not None:
                cells = cells[rows] if self.scenario[name]._has_draws else cells
                cells = cells if ahead.structural is None else np.where(ahead.structural, 0, cells)
                batch[ahead.cells_path] = np.where(np.isnan(cells), batch[ahead.cells_path], cells)
            given[name] = parameters(self.fitted, ahead, batch[ahead.cells_path], get, self.net_weights.get(name))
        for name, x in self.scenario.items():
            if isinstance(x, Counts):
                draws = [Dimension.iterations(n)] * x._has_draws
                given[name] = Counts._build(x.to_numpy()[..., rows], [*x.dimensions[:-1], *draws]) if draws else x
        population = self.fitted.network.forms["population"]
        last = population.to_plain(np.moveaxis(get(("account", "population")), 0, -1))[-1, 0]
        series = self.forward.run(last, given, rng)
        axis = 1 + population.layout.index(self.fitted.network.grid.points)
        series["population"] = np.delete(series["population"], slice(self.first_time), axis)
        return batch | {("account", name): cells for name, cells in series.items()}


def parameters(plan: AccountModel, draws: Any, cells: np.ndarray, get: Draws, weights: Any) -> Parameters:
    """A system model's new cell parameters, with what else it takes to draw counts. `draws` is its `CellDraws`."""
    name = draws.prefix[-1]
    if not plan.network.series[name].form.signed:
        return Parameters(cells, plan.uses_exposure(name))
    sd = draws.own_parameter(get) / np.sqrt(1 if weights is None else weights)
    return Parameters(cells, False, sd, np.hypot(sd, draws.noise_sd(get)))


def _grid(fitted: AccountPlan, n: int, *, whole: bool) -> Grid:
    """The grid of the next `n` periods, after the fitted ones if `whole`."""
    past = fitted.network.grid
    layout = list(
        padded(
            Counts._build(np.zeros(tuple(map(len, past.layout))), past.layout),
            {},
            n,
            None,
            past.step,
            past.period_label,
        ).dimensions
    )
    if whole:
        axis = past.layout.index(past.points)
        layout[axis] = Horizon(past.points, layout[axis].take(range(1, n + 1))).whole
    options = {option: getattr(past, option) for option in ("age_at", "between", "dominant", "period_label")}
    return Grid(Counts._build(np.zeros(tuple(map(len, layout))), layout), **options)


def _check_used(name: str, theirs: Dimension, ours: Dimension, found: np.ndarray) -> None:
    """Every label of a scenario must stand for some of the projection's, though it may run on for longer."""
    unused = np.setdiff1d(np.arange(len(theirs)), found)
    if ours.dimtype == "time" and (found >= 0).any() and found[-1] >= 0:
        unused = unused[unused < found[-1]]
    if unused.size:
        raise DemographicError(
            f"The scenario for `{name}` has `{theirs.name}` {theirs.take(unused).span()}, which the projection lacks.",
            f"The projection has {ours.span()}.",
            "Each of the scenario's groups must hold one or more of those. Select some with subarray().",
        )
