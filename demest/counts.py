"""Estimating true counts from several unreliable sources."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dembase import Counts
from demest.results.counts_fit import CountsFit
from demest.run.runner import run_plan
from demest.spec import Model


def estimate_counts(
    model: Model,
    y: Counts,
    exposure: Counts | None = None,
    *,
    data_models: Sequence[Model],
    datasets: Mapping[str, Counts],
    concordances: Mapping[str, Mapping[str, Mapping[str, str]]] | None = None,
    n_burnin: int | None = None,
    n_sim: int | None = None,
    n_chain: int = 4,
    n_thin: int = 1,
    n_core: int | None = None,
    seed: int | np.random.Generator | None = None,
    filename: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> CountsFit:
    """Draw from the posterior distribution of true counts, and of the coverage of the data sets that measure them.

    model         A Poisson or binomial model of the true counts.
    y             Their layout, and a rough start that also sets the default scales. It is not data. Its missing cells
                  are filled from the data sets, as is a `y` that is the same everywhere.
    exposure      Person-years or trials for `model`, collapsed to the layout of `y`.
    data_models   A model for each data set, which it names on the left. Its exposure is the true count.
    datasets      Counts by name. Each may lack dimensions, have coarser groups, cover part of `y`, or miss cells.
    concordances  From the labels of `y` to those of a data set: {"tax": {"region": concordance}}.

    The other options are those of `estimate_model`, except that 700 draws of each chain are kept by default.
    """
    from demest.plan.count_checks import warn_unless_pinned

    inputs = {"data_models": data_models, "datasets": datasets, "concordances": concordances}
    plan = CountsFit._plan_from(model=model, y=y, exposure=exposure, **inputs)
    warn_unless_pinned(plan)
    lengths: dict[str, Any] = {"n_burnin": n_burnin, "n_sim": n_sim, "n_chain": n_chain, "n_thin": n_thin}
    means = {"n_core": n_core, "filename": filename, "progress": progress, "executor": executor}
    return run_plan(plan, CountsFit, seed=seed, **lengths, **means)
