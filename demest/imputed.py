"""Fitting one model to each of several completed data sets."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dembase import Counts, DemographicArray, DemographicError, Values
from demest.results.disk import file_path, naming_file
from demest.results.fit import Fit
from demest.results.loading import load
from demest.results.pooled import pool_fits
from demest.run.executors import map_tasks
from demest.run.settings import whole_seed
from demest.run.several import check_settings, fit_quietly, seed_for
from demest.spec import AgFun, Model


def estimate_imputed(
    model: Model,
    y: Iterable[Counts | Values],
    exposure: Counts | None = None,
    weights: Counts | Values | None = None,
    *,
    seed: Any = None,
    filename: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    executor: Any = None,
    **settings: Any,
) -> Fit:
    """One pooled fit from a list of completed data sets, such as `fit.impute_category` gives.

    The model is fitted to each as by `estimate_model`, whose `n_burnin`, `n_sim`, `n_chain`, `n_thin` and `n_core`
    apply to each fit. An `executor` takes a data set at a time. With `filename` the fits are streamed in turn, and an
    executor takes their chains.
    """
    check_settings(settings)
    tables = [] if isinstance(y, DemographicArray) or not isinstance(y, Iterable) else list(y)
    if not tables or not all(isinstance(table, DemographicArray) for table in tables):
        raise DemographicError("`y` must be a list of completed data sets.", "For one table, use estimate_model().")
    for number, table in enumerate(tables, 1):
        if table.dimensions != tables[0].dimensions:
            raise DemographicError(f"Data set {number} has other dimensions or labels than data set 1.")
    inputs, seed = {"model": model, "exposure": exposure, "weights": weights}, whole_seed(seed)
    tasks = [(inputs | {"y": table}, settings | {"seed": seed_for(seed, i)}) for i, table in enumerate(tables)]
    if filename is None:
        fit = pool_fits(map_tasks(_fit, tasks, executor=executor, progress=progress, label="Data sets"))
    else:
        path = file_path("filename", filename)
        with naming_file("write", path):
            scratch = tempfile.TemporaryDirectory(prefix=f"{path.name}.", dir=path.parent, ignore_cleanup_errors=True)
        with scratch as folder:
            for i, (_, options) in enumerate(tasks):
                options |= {"filename": Path(folder, f"{i}.nc"), "executor": executor}
            pool_fits(map_tasks(_fit, tasks, progress=progress, label="Data sets")).save(path)
        fit = load(path, fun=model.aggregate.fun if isinstance(model.aggregate, AgFun) else None)
    fit._warn_unless_converged()
    return fit


def _fit(task: tuple[dict[str, Any], dict[str, Any]]) -> Fit:
    inputs, options = task
    return fit_quietly(inputs, progress=False, **options)
