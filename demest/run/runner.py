"""From a plan to a fit, and from a fit to a longer one."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from dembase.checks import check_count
from dembase.errors import DemographicError, warn
from demest.plan.plan import Path, Plan
from demest.results.rows import Rows
from demest.run.rounds import Means, run_rounds
from demest.run.settings import Run, new_run
from demest.run.stores import MemoryStore, batches, bytes_per_draw, check_memory
from demest.run.teams import can_resume

if TYPE_CHECKING:
    from demest.results.fit import Fit

AnyFit = TypeVar("AnyFit", bound="Fit")
FileName = str | os.PathLike[str]


def run_plan(
    plan: Plan,
    fit_class: type[AnyFit],
    *,
    n_burnin: int | None = None,
    n_sim: int | None = None,
    n_chain: int = 4,
    n_thin: int = 1,
    n_core: int | None = None,
    seed: Any = None,
    filename: FileName | None = None,
    progress: bool | None = None,
    executor: Any = None,
    quiet: bool = False,
) -> AnyFit:
    """Run a plan's chains. The options are those of `estimate_model`; `quiet` leaves convergence to the caller."""
    run = new_run(plan, n_burnin, n_sim, n_chain, n_thin, seed)
    return _carry_out(plan, fit_class, run, {}, filename, Means(n_core, progress, executor), quiet)


def continue_fit(fit: AnyFit, n_sim: int | None, filename: FileName | None, means: Means, quiet: bool) -> AnyFit:
    """The fit with `n_sim` more iterations of each chain; by default, those that an unfinished run lacks."""
    run = fit._run
    if n_sim is not None:
        check_count("n_sim", n_sim)
        run = replace(run, n_sim=run.simulated + int(n_sim))
    elif fit.complete and not (fit._filename or "").endswith(".partial"):
        raise DemographicError("This run is complete, so `n_sim` must say how many more iterations to run.")
    if not run.n_wanted:
        raise DemographicError(f"With n_sim={n_sim} and n_thin={run.n_thin}, no draw would be kept.", "Raise `n_sim`.")
    if not can_resume(fit._plan, run):
        warn(
            "The fit was saved by a version of demest with another sampler, so its chains start with a fresh burn-in. "
            "The new draws are valid, but are not those of one longer run."
        )
        run = replace(run, burned=0, restart=run.n_draw, states=())
    if filename is None and fit._filename is not None:
        from demest.run.streaming import own_destination

        filename = own_destination(fit)
    return _carry_out(fit._plan, type(fit), run, fit._draws, filename, means, quiet)


def _carry_out(
    plan: Plan,
    fit_class: type[AnyFit],
    run: Run,
    earlier: Mapping[Path, Rows],
    filename: FileName | None,
    means: Means,
    quiet: bool,
) -> AnyFit:
    variables = [variable for variable in plan.variables if not earlier or variable.path in earlier]
    chain_bytes = plan.bytes_per_chain if means.executor is None else 0
    check_memory(run, bytes_per_draw(variables), chain_bytes, in_memory=filename is None)
    if filename is None:
        store = MemoryStore(variables, run)
        if earlier:
            for batch in batches(earlier, run.n_chain):
                store.put(*batch)
        run = run_rounds(plan, run, store, means, None)
        fit = fit_class(plan, store.draws(run), run)
    else:
        from demest.run.streaming import stream

        fit = stream(plan, fit_class, variables, run, earlier, filename, means)
    if not fit.complete and (quiet or not fit.n_iteration):
        raise KeyboardInterrupt
    if not quiet:
        fit._warn_unless_converged()
    return fit
