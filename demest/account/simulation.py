"""Accounts and data sets drawn from the priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, Movements, Values
from dembase.align import Concordances
from dembase.checks import Seed, check_count
from demest import spec
from demest.account.fit import drawn_account
from demest.results.results import Results
from demest.run.settings import whole_seed

if TYPE_CHECKING:
    from demest.account.simulation_plan import SimulationPlan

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
    inputs: dict[str, Any] = {"account": account, "system_models": system_models, "data_models": data_models}
    inputs |= {"datasets": datasets, "concordances": concordances, "weights": weights, "age_at": age_at}
    plan, seed = AccountSimulation._plan_from(**inputs, update_initial_popn=update_initial_popn), whole_seed(seed)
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
        from demest.account.plan import Problem
        from demest.account.simulation_plan import SimulationPlan

        return SimulationPlan(Problem(**inputs))

    @property
    def account(self) -> Movements:
        """The accounts, as draws."""
        network = self._plan.network
        return drawn_account(self, network.grid, network.forms, self._plan.problem.account)
