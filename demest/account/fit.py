"""The results of estimating an account, and of projecting it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dembase import Counts, DemographicError, Movements, Values
from dembase.accounts.projection import note_shortfall
from dembase.checks import check_choice
from demest.forecast.horizon import plan_horizon
from demest.forecast.results import Forecast
from demest.forecast.running import run_forecast
from demest.results import coverage
from demest.results.fit import Fit
from demest.results.results import Results
from demest.results.rows import Rows

if TYPE_CHECKING:
    from demest.account.plan import AccountPlan
    from demest.account.projection import ProjectionPlan


def drawn_account(results: Results, grid: Any, forms: Mapping[str, Any], order: Movements) -> Movements:
    """The account in some results, with its series in the order that the user gave them."""
    series = {name: results._entries["account", name]() for name in order}
    return Movements._build(grid, {name: forms[name] for name in order}, series)


class AccountProjection(Forecast):
    """A population projection, with one future for each draw of the fit.

    `account` has the counts, and `fetch("system_models/deaths/likelihood/rate")` the rates behind a series.
    """

    _kind = "projection"

    @staticmethod
    def _plan_type(*arguments: Any, **options: Any) -> ProjectionPlan:
        from demest.account.projection import ProjectionPlan

        return ProjectionPlan(*arguments, **options)

    @property
    def account(self) -> Movements:
        """The projected account, from the last estimated population on, or from the first with `include_estimates`."""
        return drawn_account(self, self._plan.grid, self._plan.forms, self._plan.fitted.problem.account)


class AccountFit(Fit):
    """Draws of a demographic account, and of the parameters of its system models and data models.

    `account` has the counts, and `fetch("system_models/deaths/likelihood/rate")` the rates behind a series.
    """

    _kind = "account"

    @classmethod
    def _inputs(cls, plan: AccountPlan) -> dict[str, Any]:
        return dict(vars(plan.problem))

    @classmethod
    def _plan_from(cls, **inputs: Any) -> AccountPlan:
        from demest.account.plan import AccountPlan, Problem

        return AccountPlan(Problem(**inputs))

    @property
    def account(self) -> Movements:
        """The account, with draws. Each draw balances."""
        network = self._plan.network
        return drawn_account(self, network.grid, network.forms, self._plan.problem.account)

    fetch_coverage = coverage.fetch_coverage
    plot_coverage = coverage.plot_coverage

    def _measured(self, dataset: str) -> tuple[Counts, Rows]:
        """A data set, and draws of the true counts that it measures."""
        check_choice("dataset", dataset, self._plan.sources)
        source, series = self._plan.sources[dataset], self._plan.network.series
        component = series[source.model.series].component
        sums = source.sums[:, series[component].arcs.ravel()]
        return source.data, coverage.summed_draws(self._stored(("account", component)), sums, source.data.shape)

    def _description(self) -> list[str]:
        plan = self._plan
        models = {"System": plan.system_models.values(), "Data": [source.model for source in plan.sources.values()]}
        lines = super()._description()
        for kind, group in models.items():
            lines += [f"  {kind} models:", *(f"    {line}" for model in group for line in repr(model).splitlines())]
        return lines

    def predict(  # type: ignore[override]
        self,
        n: int | None = None,
        labels: Any = None,
        along: str | None = None,
        exposure: None = None,
        data: Mapping[str, Any] | None = None,
        include_estimates: bool = False,
        seed: Any = None,
        *,
        scenario: Mapping[str, Counts | Values] | None = None,
        weights: Mapping[str, Counts | Values] | None = None,
        filename: str | os.PathLike[str] | None = None,
    ) -> AccountProjection:
        """A population projection: each draw's rates are forecast, and its last population is run forwards.

        n, labels          How many periods to project, or which.
        scenario           By series, what to use in place of its forecast. Values replace the rates of the cells that
                           they cover, apart from any that are NaN. Counts are the numbers of events in every period.
        data               By series, the future values of covariates.
        weights            By net series, the future weights, if they change with time.
        include_estimates  Put the estimated account in front of the projected one.
        filename           Write the projection to this file, block by block, and read it from there.
        """
        periods = self._plan.network.grid.periods
        if exposure is not None or along not in (None, periods.name):
            raise DemographicError(
                "An account is projected along time, and gives its own exposure.", "Leave out `along` and `exposure`."
            )
        options = {"scenario": scenario, "weights": weights, "data": data, "include_estimates": bool(include_estimates)}
        plan = AccountProjection._plan_type(self._plan, plan_horizon([periods], n, labels, None), **options)
        for name, x in plan.scenario.items():
            if x._has_draws and x.shape[-1] != self.n_iteration:
                raise DemographicError(
                    f"The scenario for `{name}` has {x.shape[-1]:,} draws, and the fit has {self.n_iteration:,}.",
                    "Give it one draw for each of the fit's, or none.",
                )
        projection = run_forecast(AccountProjection, plan, self, seed, filename)
        note_shortfall(plan.forward.shortfall, self.n_iteration)
        return projection
