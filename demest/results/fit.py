"""The results of running Markov chains."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import pandas as pd

from dembase.errors import warn
from demest.checking import cell_plots, parameter_plots, pointwise, simulation
from demest.plan.plan import Path
from demest.results import categories, finite
from demest.results.diagnosis import diagnose
from demest.results.results import Results
from demest.results.rows import Rows
from demest.results.summary import Summary
from demest.run.rounds import Means
from demest.run.runner import continue_fit
from demest.run.settings import Run


class Fit(Results):
    """Draws from a posterior distribution, with the model and data behind them.

    Read them with `rate`, `prob`, `mean` or `fetch`, and check them with `summary`. Arrays have a last dimension
    `iteration`, which runs chain after chain.
    """

    _kind = "model"
    # The file to which the draws were streamed, and which a longer run replaces.
    _filename: str | None = None

    def __init__(self, plan: Any, draws: Mapping[Path, Rows], run: Run) -> None:
        super().__init__(plan, draws, n_chain=run.n_chain, seed=run.seed)
        self._run = run

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_filename": None}

    @classmethod
    def _inputs(cls, plan: Any) -> dict[str, Any]:
        return {"model": plan.model, "y": plan.y, "exposure": plan.exposure, "weights": plan.weights}

    @classmethod
    def _plan_from(cls, **inputs: Any) -> Any:
        from demest.plan.counts import plan_rounded
        from demest.plan.model import plan_model

        plan = plan_model(**inputs)
        return plan_rounded(plan) if getattr(plan.model.likelihood, "rounded", False) else plan

    @property
    def complete(self) -> bool:
        """False if the run was interrupted before it had all its draws. `continue_estimation()` finishes it."""
        return not self._run.n_left

    def summary(self) -> Summary:
        """Diagnostics, with `converged` and `to_frame()`, and estimates of the scales."""
        return Summary(self._diagnostics, self._description(), self._run)

    def continue_estimation(
        self,
        n_sim: int | None = None,
        *,
        n_core: int | None = None,
        filename: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        executor: Any = None,
    ) -> Self:
        """A longer fit, with exactly the draws of one run that had `n_sim` more iterations in each chain.

        Without `n_sim`, an incomplete run is finished. A fit that was streamed to a file carries on in that file,
        unless `filename` names another. This fit is left as it is.
        """
        return self._continued(n_sim, filename, Means(n_core, progress, executor), quiet=False)

    def predict(
        self,
        n: int | None = None,
        labels: Any = None,
        along: str | None = None,
        exposure: Any = None,
        data: Any = None,
        include_estimates: bool = False,
        seed: Any = None,
        *,
        weights: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        aggregate: Any = None,
        filename: str | os.PathLike[str] | None = None,
    ) -> Any:
        """A forecast, which is read like a fit and has one draw for each of the fit's.

        n, labels          How many periods to forecast, or which. With neither, it runs as far as `exposure` does.
        along              The dimension to extend; by default time, or else age or cohort.
        exposure, weights  Those of the new cells, with which `fetch("y")` holds forecast counts. They may have draws.
        data               New values of covariates: a DataFrame, or a dict of them by term.
        include_estimates  Put the fitted periods in front of the forecast ones.
        lower, upper       Bounds on the new rates, probabilities or means, in place of the model's.
        aggregate          A benchmark for the new cells, which shifts those of each group alike in each draw.
        filename           Write the forecast to this file, block by block, and read it from there.
        """
        from demest.forecast import predict

        return predict(
            self,
            n=n,
            labels=labels,
            along=along,
            exposure=exposure,
            data=data,
            include_estimates=include_estimates,
            seed=seed,
            weights=weights,
            lower=lower,
            upper=upper,
            aggregate=aggregate,
            filename=filename,
        )

    log_likelihood = pointwise.log_likelihood
    replicate_data = simulation.replicate_data
    plot = cell_plots.plot
    plot_replicates = cell_plots.plot_replicates
    plot_effects = parameter_plots.plot_effects
    plot_trace = parameter_plots.plot_trace
    impute_category = categories.impute_category
    finite_y = finite.finite_y
    fetch_finite_sd = finite.fetch_finite_sd

    def _continued(self, n_sim: int | None, filename: Any, means: Means, *, quiet: bool) -> Self:
        return continue_fit(self, n_sim, filename, means, quiet)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self._quantities.values() if self.n_iteration else (), self._n_chain)

    def _warn_unless_converged(self) -> None:
        summary = self.summary()
        if not summary.converged:
            warn("\n  ".join(summary._shortfall()))

    def _description(self) -> list[str]:
        run, (heading, *lines) = self._run, super()._description()
        settings = f"n_chain={run.n_chain}, n_burnin={run.n_burnin}, n_sim={run.n_sim}, n_thin={run.n_thin}"
        return [f"{heading}{'' if self.complete else ', incomplete'} ({settings}, seed={run.seed})", *lines]
