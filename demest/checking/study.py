"""Simulation studies: how well a model recovers a truth that it, or another model, generated."""

from __future__ import annotations

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dembase import Counts, DemographicArray, DemographicError, Values
from dembase.align import describe_cells
from dembase.checks import Seed, as_list, check_count, check_prob
from dembase.errors import warn
from dembase.operations.draws import quantiles
from demest.checking.simulation import Simulation, from_posterior, simulate_model
from demest.plan.model import plan_model
from demest.plan.plan import Path
from demest.results.fit import Fit
from demest.results.results import Results
from demest.results.rows import rows_of
from demest.run.executors import map_tasks
from demest.run.settings import whole_seed
from demest.run.several import check_settings, fit_quietly, seed_for
from demest.spec import Model

Measure = Callable[[Any], Any]
# Above this, counts are no longer exact as floats, and no real table has them.
_LARGEST_COUNT = 1e15


def simulation_study(
    model: Model,
    y: Counts | Values | None = None,
    exposure: Counts | None = None,
    weights: Counts | Values | None = None,
    *,
    generator: Model | Fit | None = None,
    n_replicate: int = 100,
    prob: float | Sequence[float] = (0.5, 0.95),
    measures: Mapping[str, Measure] | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    executor: Any = None,
    **settings: Any,
) -> SimulationStudy:
    """Draw a truth and data from `generator`, fit `model` to the data, and compare the two, many times over.

    y            Gives the layout, as in `simulate_model`. Cells that are missing in it are missing in each data set.
    generator    A model, whose prior gives the truths; by default `model` itself. Or a fit, whose posterior gives
                 them, with fresh noise in each cell, and which brings its own `y`, `exposure` and `weights`.
    n_replicate  The number of data sets.
    prob         The probabilities of the intervals to score.
    measures     More things to compare, by name: functions of a fit that give draws, such as
                 {"e0": lambda fit: life_expectancy(fit.rate)}.
    executor     A concurrent.futures executor, which takes a replicate at a time.

    `n_burnin`, `n_sim`, `n_chain`, `n_thin` and `n_core` are those of `estimate_model`.
    """
    check_settings(settings)
    check_count("n_replicate", n_replicate)
    for each in as_list(prob) or [None]:
        check_prob(each)
    probs, seed = sorted(set(map(float, as_list(prob)))), whole_seed(seed)
    truth = _truth(model if generator is None else generator, (y, exposure, weights), n_replicate, seed)
    source = truth._plan
    if any(x is not None and x._subtotals for x in (y, source.y)):
        raise DemographicError("Subtotals cannot be simulated.", "Use data without them.")
    unseen = np.isnan(source.y.to_numpy()) & (y is not None or isinstance(generator, Fit))
    data = [np.where(unseen, np.nan, cells) for cells in truth._stored(("y",))[:]]
    _check_size(data, source.y)
    shared = {"model": model, "exposure": source.exposure, "weights": source.weights}
    inputs = [shared | {"y": type(source.y)._build(cells, source.y.dimensions)} for cells in data]
    readers = _readers(truth, plan_model(**inputs[0]), measures)
    true = {name: rows_of(_measured(name, read, truth)) for name, (read, _) in readers.items()}
    estimators = {name: read for name, (_, read) in readers.items()}
    tasks = [
        _Replicate(each, {k: x[i : i + 1][0] for k, x in true.items()}, estimators, probs, seed_for(seed, i), settings)
        for i, each in enumerate(inputs)
    ]
    tables = map_tasks(_Replicate.run, tasks, executor=executor, progress=progress, label="Replicates")
    study = SimulationStudy(pd.concat(dict(enumerate(tables, 1)), names=["replicate", "quantity"]).reset_index(), seed)
    if n_failed := study._n_failed:
        warn(f"{n_failed} of the {n_replicate} fits have not converged. They are scored too. Raise `n_sim`.")
    return study


class SimulationStudy:
    """The scores of a simulation study. `converged` says whether all its fits did, and `seed` gives them again."""

    def __init__(self, table: pd.DataFrame, seed: int) -> None:
        self._table, self.seed = table, seed
        self._n_failed = table.loc[~table["converged"], "replicate"].nunique()
        self.converged = not self._n_failed

    def to_frame(self) -> pd.DataFrame:
        """A row for each replicate and quantity, with scores that are means over the quantity's elements."""
        return self._table.copy()

    def summary(self) -> pd.DataFrame:
        """A row of mean scores for each quantity.

        bias      The posterior median less the truth.
        rmse      The root mean square of that error.
        coverage  The share of central intervals that hold the truth.
        width     The width of those intervals.

        A column that ends in `_se` is the standard error of the one before it, from the spread between replicates.
        """
        groups = self._table.drop(columns=["replicate", "converged"]).groupby("quantity", sort=False)
        means, errors = groups.mean(), groups.sem()
        columns: dict[Any, pd.Series] = {}
        for name, mean in means.items():
            columns |= {"rmse": mean**0.5} if name == "mse" else {name: mean}
            if str(name).startswith(("bias", "coverage")):
                columns[f"{name}_se"] = errors[name]
        return pd.DataFrame(columns)

    def _heading(self) -> str:
        failed = f", of which {self._n_failed} did not converge" if self._n_failed else ""
        return f"Simulation study of {self._table['replicate'].max():,} replicates{failed} (seed={self.seed})"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.summary().to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.3g}".format, escape=True)
        return f"<div><strong>{html.escape(self._heading())}</strong>{table}</div>"


@dataclass(frozen=True)
class _Replicate:
    """One data set, with the truth behind it."""

    inputs: dict[str, Any]
    true: dict[str, np.ndarray]
    estimators: dict[str, Measure]
    probs: list[float]
    seed: int
    settings: dict[str, Any]

    def run(self) -> pd.DataFrame:
        fit = fit_quietly(self.inputs, **self.settings, seed=self.seed, progress=False)
        levels = [0.5, *(limit for prob in self.probs for limit in ((1 - prob) / 2, (1 + prob) / 2))]
        rows = {}
        for name, read in self.estimators.items():
            found, true = quantiles(_measured(name, read, fit), levels), np.asarray(self.true[name])
            scored = ~np.isnan(true) & ~np.isnan(found[..., 0])
            if name == _cells_path(fit._plan)[-1] and (zeros := fit._plan.hierarchy.structural) is not None:
                scored &= ~zeros
            if not scored.any():
                raise DemographicError(f"`{name}` has only missing values, so it cannot be scored.")
            (median, *limits), true = found[scored].T, true[scored]
            rows[name] = {"bias": np.mean(median - true), "mse": np.mean((median - true) ** 2)}
            for prob, lower, upper in zip(self.probs, limits[::2], limits[1::2], strict=True):
                rows[name][f"coverage_{100 * prob:g}"] = np.mean((lower <= true) & (true <= upper))
                rows[name][f"width_{100 * prob:g}"] = np.mean(upper - lower)
        return pd.DataFrame.from_dict(rows, orient="index").assign(converged=fit.summary().converged)


def _truth(generator: Any, data: tuple[Any, ...], n: int, seed: int) -> Simulation:
    if isinstance(generator, Model):
        return simulate_model(generator, *data, n_draw=n, seed=seed)
    if not isinstance(generator, Fit):
        raise DemographicError(
            f"`model` must be a Model, and `generator` a Model or a fit, not {type(generator).__name__}."
        )
    if any(x is not None for x in data):
        raise DemographicError("A fit brings its own `y`, `exposure` and `weights`.", "Leave them out.")
    return from_posterior(generator, n, np.random.default_rng(seed), fresh_noise=True)


def _check_size(data: Sequence[np.ndarray], y: DemographicArray) -> None:
    for number, cells in enumerate(data if isinstance(y, Counts) else (), 1):
        if (huge := np.abs(cells) > _LARGEST_COUNT).any():
            raise DemographicError(
                "The generator's prior is too wide to give usable data.",
                f"Replicate {number} has {describe_cells(y.dimensions, huge, cells)}.",
                "Narrow its priors, above all those of the intercept and of any trend, or pass a fit as `generator`.",
            )


def _cells_path(plan: Any) -> Path:
    return "model", "likelihood", plan.hierarchies["model",].outcome.name


def _readers(truth: Simulation, plan: Any, measures: Any) -> dict[str, tuple[Measure, Measure]]:
    """For each quantity that means the same in both models, how to read it from the truth and from a fit."""
    paths = {_cells_path(plan)[-1]: (_cells_path(truth._plan), _cells_path(plan))}
    ours, theirs = plan.hierarchies["model",], truth._plan.hierarchies["model",]
    if ours.outcome.link(0.3) == theirs.outcome.link(0.3):
        priors = {term.name: type(term.prior) for term in theirs.terms}
        alike = {term.name for term in ours.terms if priors.get(term.name) is type(term.prior)}
        layouts = {variable.path: variable.dimensions for variable in theirs.variables}
        for variable in ours.variables:
            path = variable.path
            if variable.role == "effects" and path in truth._quantities:
                paths["/".join(path[1:])] = path, path
            elif variable.role in ("scale", "coefficients") and layouts.get(path) == variable.dimensions:
                paths |= {"/".join(path[1:]): (path, path)} if path[1] != "hyper" or path[2] in alike else {}
    readers: dict[str, Any] = {k: tuple(partial(Results.fetch, where=p) for p in pair) for k, pair in paths.items()}
    measures = {} if measures is None else measures
    if not isinstance(measures, Mapping) or not all(callable(f) and k not in readers for k, f in measures.items()):
        raise DemographicError("`measures` must be a dict of functions, under names that the study does not use.")
    return readers | {name: (measure, measure) for name, measure in measures.items()}


def _measured(name: str, read: Measure, results: Results) -> DemographicArray:
    found = read(results)
    if not isinstance(found, DemographicArray) or not found._has_draws or found.shape[-1] != results.n_iteration:
        raise DemographicError(f"The measure `{name}` must give Counts or Values that keep every draw.")
    return found
