"""Accounts and data sets drawn from the priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dembase import Counts, DemographicError, Movements, Values
from dembase.accounts.projection import note_shortfall
from dembase.align import Concordances
from dembase.checks import Seed, check_count
from demest import spec
from demest.account import arguments
from demest.account.fit import drawn_account
from demest.account.forward import Forward
from demest.account.measuring import measure
from demest.account.network import Network
from demest.account.plan import AccountModel, Problem
from demest.account.projection import parameters
from demest.checking.prior_draws import Batch, draw_prior
from demest.plan.cell_draws import CellDraws
from demest.plan.hierarchy import HierarchyPlan, plan_hierarchy
from demest.plan.plan import Path, Variable
from demest.results.results import Results
from demest.results.rows import reordered
from demest.run.settings import whole_seed
from demest.spec.likelihoods.likelihood import Hierarchical

# A seed gives other numbers here than in a fit or a forecast.
_STREAM = 2**31 + 102


def simulate_account(
    account: Movements,
    *,
    system_models: Sequence[spec.Model],
    data_models: Sequence[spec.Model] = (),
    datasets: Mapping[str, Counts] | None = None,
    concordances: Mapping[str, Concordances] | None = None,
    weights: Mapping[str, Counts | Values] | None = None,
    age_at: Mapping[str, str] | None = None,
    update_initial_popn: bool = True,
    n_draw: int = 100,
    seed: Seed = None,
) -> AccountSimulation:
    """Draw parameters from the priors, run an account forwards under each draw, and measure it by each data model.

    The arguments are those of `estimate_account`, but `account` and `datasets` give only layouts, and a data set that
    is left out has the layout of its series. The population's system model gives the first population, unless
    `update_initial_popn` is False, and does not restrain the later ones. Every formula needs a prior on its intercept.

    The result is read like a fit: `account`, and `fetch`, with each data set in `fetch("datasets/NAME")`.
    """
    check_count("n_draw", n_draw)
    arguments.check_account(account)
    layouts, network = arguments.as_dict("datasets", datasets, "Counts"), Network(account)
    for name, model in arguments.models_by_name("data_models", data_models).items():
        if name not in layouts:
            layouts[name] = network.series.get(str(model.series), network.series["population"]).counts(network.given)
    problem = Problem(account, system_models, data_models, layouts, concordances, weights, age_at, update_initial_popn)
    plan, seed = SimulationPlan(problem), whole_seed(seed)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM,)))
    return AccountSimulation(plan, plan.draw(n_draw, rng), n_chain=1, seed=seed)


class AccountSimulation(Results):
    """Independent accounts, with the parameters behind them and the data sets that measure them."""

    _kind = "account simulation"

    @classmethod
    def _inputs(cls, plan: SimulationPlan) -> dict[str, Any]:
        return dict(vars(plan.problem))

    @classmethod
    def _plan_from(cls, **inputs: Any) -> SimulationPlan:
        return SimulationPlan(Problem(**inputs))

    @property
    def account(self) -> Movements:
        """The accounts, as draws."""
        network = self._plan.network
        return drawn_account(self, network.grid, network.forms, self._plan.problem.account)


class SimulationPlan(AccountModel):
    """The variables of a simulation, and how they are drawn."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.hierarchies: dict[Path, HierarchyPlan] = {}
        for name, model in self.system_models.items():
            if name != "population" or problem.update_initial_popn:
                size = 1.0 if self.uses_exposure(name) else self.net_weights.get(name)
                self._add(("system_models", name), model, self.network.series[name].counts(self.network.given), size)
        for name, source in self.sources.items():
            if isinstance(source.model.likelihood, Hierarchical):
                self._add(("data_models", name), source.model, source.data, 1.0)
        data = [Variable(("datasets", name), source.data.dimensions, "counts") for name, source in self.sources.items()]
        drawn = [variable for hierarchy in self.hierarchies.values() for variable in hierarchy.variables]
        self.variables = (*self.series_variables, *drawn, *data)

    def _add(self, prefix: Path, model: spec.Model, layout: Counts, size: Any) -> None:
        if () not in model.priors:
            raise DemographicError(
                f"The model of `{model.name}` needs a prior on its intercept to be simulated.",
                "The default allows rates that are thousands of times too high.",
                'Add a clause such as "(Intercept) ~ ExchFixed(mean = -4, sd = 0.1)".',
            )
        blank = Counts._build(np.full(layout.shape, np.nan), layout.dimensions)
        self.hierarchies[prefix] = plan_hierarchy(model, blank, size, prefix=prefix, changing=True)

    def draw(self, n: int, rng: np.random.Generator) -> Batch:
        """`n` draws of each of `variables`."""
        network, batch, given = self.network, {}, {}
        for prefix, hierarchy in self.hierarchies.items():
            batch |= draw_prior(hierarchy, n, rng)
            cells = CellDraws(hierarchy)
            theta = np.asarray(reordered(batch[cells.cells_path], hierarchy.stored_dimensions, hierarchy.dimensions))
            if not np.all(np.abs(theta) < 1e12):
                raise DemographicError(
                    f"The prior of `{prefix[1]}` gives values too large to simulate.",
                    "Give its scales narrower priors.",
                )
            given[prefix] = cells, theta

        if self.problem.update_initial_popn:
            expected = np.moveaxis(given["system_models", "population"][1], 0, -1)
            first = rng.poisson(network.grid.population.to_plain(expected)[0, 0]).astype(float)
        else:
            first = np.repeat(self.first_population().reshape(*network.grid.shape[2:], 1), n, axis=-1)
        drivers = {
            name: parameters(self, *given["system_models", name], batch.__getitem__, self.net_weights.get(name))
            for name in self.system_models
            if name != "population"
        }
        forward = Forward(network.grid, {name: form for name, form in network.forms.items() if name != "population"})
        series = forward.run(first, drivers, rng)
        note_shortfall(forward.shortfall, n)
        batch |= {("account", name): np.ascontiguousarray(cells) for name, cells in series.items()}

        arcs = np.concatenate([series[name].reshape(n, -1) for name in network.forms], axis=1)
        for name, source in self.sources.items():
            true = (source.sums[:, : network.n_shown] @ arcs.T).T.reshape(n, *source.data.shape)
            if ("data_models", name) in given:
                cells, theta = given["data_models", name]
                batch["datasets", name] = cells.outcome.simulate(
                    theta, true, rng, cells.own_parameter(batch.__getitem__)
                )
            else:
                batch["datasets", name] = measure(source.model, source.data, true, rng)
        return batch
