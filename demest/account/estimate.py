"""Estimating a demographic account from data sets that disagree."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dembase import Counts, Movements, Values
from dembase.align import Concordances
from demest.account.fit import AccountFit
from demest.run.runner import run_plan
from demest.spec import Model


def estimate_account(
    account: Movements,
    *,
    system_models: Sequence[Model],
    data_models: Sequence[Model],
    datasets: Mapping[str, Counts],
    concordances: Mapping[str, Concordances] | None = None,
    weights: Mapping[str, Counts | Values] | None = None,
    age_at: Mapping[str, str] | None = None,
    update_initial_popn: bool = True,
    use_prior_popn: bool = True,
    share_pool: bool = False,
    n_burnin: int | None = None,
    n_sim: int | None = None,
    n_chain: int = 4,
    n_thin: int = 1,
    n_core: int | None = None,
    seed: int | np.random.Generator | None = None,
    filename: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> AccountFit:
    """Draw whole-number accounts that balance from their posterior distribution, with the rates behind them.

    account              The layout and a start. It need not balance, and may have missing cells.
    system_models        A model of each series, named on its left: Normal for net series, and otherwise Poisson. A
                         pool may have one each for `internal_in` and `internal_out`.
    data_models          A model of each data set, named on its left, whose `series` says what it measures.
    datasets             The data sets by name. Each may be coarser than its series, and cover only part of it.
    concordances         By data set and then dimension, how the account's categories map to the data's.
    weights              By net series, how precise each cell of its Normal model is.
    age_at               By data set, "event" or "end", if not as in the account. With "end", ages are those at the end
                         of the data's own periods, so that a five-year total follows its cohort.
    update_initial_popn  False fixes the first population at its value in `account`.
    use_prior_popn       False applies the population's system model to the first population only.
    share_pool           True shares a pool's outs among the regions, in proportion to what the model of `internal_in`
                         expects. Use it unless the pool has data of known coverage.

    The other options are those of `estimate_model`. The result's `account` has the draws, and `predict` projects it.
    """
    from demest.account.plan import AccountPlan, Problem

    problem = Problem(
        *(account, system_models, data_models, datasets, concordances, weights, age_at),
        update_initial_popn=update_initial_popn,
        use_prior_popn=use_prior_popn,
        share_pool=share_pool,
    )
    plan = AccountPlan(problem)
    plan.warn_of_loose_pools()
    return run_plan(
        plan,
        AccountFit,
        n_burnin=n_burnin,
        n_sim=n_sim,
        n_chain=n_chain,
        n_thin=n_thin,
        n_core=n_core,
        seed=seed,
        filename=filename,
        progress=progress,
        executor=executor,
    )
