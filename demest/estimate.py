"""Fitting a model to one table."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from dembase import Counts, Values
from demest.results.fit import Fit
from demest.run.runner import run_plan
from demest.spec import Model


def estimate_model(
    model: Model,
    y: Counts | Values,
    exposure: Counts | None = None,
    weights: Counts | Values | None = None,
    *,
    n_burnin: int | None = None,
    n_sim: int | None = None,
    n_chain: int = 4,
    n_thin: int = 1,
    n_core: int | None = None,
    seed: int | np.random.Generator | None = None,
    filename: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Fit:
    """Draw from the posterior distribution of a model's rates, probabilities or means, and of all behind them.

    y         The outcome. Missing cells are imputed.
    exposure  Person-years for a Poisson model, or trials for a binomial one. It is collapsed to the layout of `y`.
    weights   For a normal model, how precise each cell is.
    n_burnin  Iterations of each chain that tune the sampler and are discarded; by default 200.
    n_sim     Iterations of each chain after those. The default keeps 1,000 draws, or 500 above 20,000 cells.
    n_chain   The number of chains.
    n_thin    Keep one iteration in this many.
    n_core    The number of threads; by default one for each chain, as far as there are cores.
    seed      The same seed gives the same draws, whatever `n_core`, `filename` and `executor` are.
    filename  Stream the draws to this netCDF file, with checkpoints, and read them from it as they are needed.
    progress  Whether to show a bar; by default only on a long run in a terminal or notebook.
    executor  A concurrent.futures executor on which to run the chains.

    A fit that has not converged gives a warning. Ctrl-C returns the draws so far, as a fit that is not `complete`.
    """
    return run_plan(
        Fit._plan_from(model=model, y=y, exposure=exposure, weights=weights),
        Fit,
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
