"""What a simulation of an account stores, and how that is drawn."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dembase import Counts, DemographicError
from dembase.accounts.projection import note_shortfall
from demest import spec
from demest.account import arguments
from demest.account.forward import Forward
from demest.account.measuring import measure
from demest.account.network import Network
from demest.account.plan import AccountModel, Problem
from demest.account.projection import parameters
from demest.checking.prior_draws import Batch, draw_prior
from demest.plan.cell_draws import CellDraws
from demest.plan.hierarchy import HierarchyPlan, plan_hierarchy
from demest.plan.plan import Path, Variable
from demest.results.rows import reordered
from demest.spec.likelihoods.likelihood import Hierarchical


class SimulationPlan(AccountModel):
    """A data set that the problem leaves out is given the layout of its series."""

    def __init__(self, problem: Problem) -> None:
        arguments.check_account(problem.account)
        layouts, network = arguments.as_dict("datasets", problem.datasets, "Counts"), Network(problem.account)
        for name, model in arguments.models_by_name("data_models", problem.data_models).items():
            series = network.series.get(str(model.series), network.series["population"])
            layouts.setdefault(name, series.counts(network.given))
        super().__init__(replace(problem, datasets=layouts))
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
        network, given = self.network, {}
        batch: Batch = {}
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
