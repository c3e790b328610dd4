"""Backtests: forecasts of periods that were held out, scored against what happened."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.checks import as_list, check_count, check_prob
from dembase.dimension import Dimension
from dembase.errors import listing, warn
from demest.backtesting.holdout import between, model_until, y_until
from demest.backtesting.scores import Backtest, Scored, score_cells
from demest.forecast.horizon import choose_dimension
from demest.plan.model import plan_model
from demest.run.executors import map_tasks
from demest.run.settings import whole_seed
from demest.run.several import check_settings, fit_quietly, seed_for
from demest.spec import Model

__all__ = ["Backtest", "backtest"]

Measure = Callable[[Any, Any], Any]


def backtest(
    model: Model,
    y: Counts | Values,
    exposure: Counts | None = None,
    weights: Counts | Values | None = None,
    *,
    n: int,
    origins: Any = None,
    along: str | None = None,
    prob: float | Sequence[float] = (0.5, 0.9),
    measures: Mapping[str, Measure] | None = None,
    seed: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    **settings: Any,
) -> Backtest:
    """Fit the model up to an origin, forecast `y` for the next `n` periods, and compare with what was observed.

    origins   The last period of each fit: a label or a list. By default there is one, `n` periods before the end.
    along     The dimension to hold out; by default time.
    prob      The probabilities of the intervals to score.
    measures  More things to score, by name. Each is a function of `y` and exposure (or weights, or None) that keeps
              time and works draw by draw, as in {"e0": lambda y, exposure: life_expectancy(y / exposure)}.
    executor  A concurrent.futures executor. It takes an origin at a time, or the chains if there is only one.

    `n_burnin`, `n_sim`, `n_chain`, `n_thin` and `n_core` are those of `estimate_model`. The exposure and covariates of
    the held-out periods are taken as known.
    """
    check_settings(settings)
    check_count("n", n)
    probs = sorted(set(_checked_probs(prob)))
    if not isinstance(measures or {}, Mapping) or not all(
        callable(f) and k != "y" for k, f in (measures or {}).items()
    ):
        raise DemographicError('`measures` must be a dict of functions, under any names but "y".')
    plan = plan_model(model, y, exposure, weights)
    time = choose_dimension(y.dimensions, along)
    if not time.is_ordered:
        raise DemographicError(f"`{time.name}` has no order, so it has no last periods to hold out.")
    lasts, seed = _positions(time, origins, n), whole_seed(seed)
    size = plan.weights if plan.exposure is None else plan.exposure
    idle = np.zeros(y.shape, bool) if size is None else size.to_numpy() == 0
    idle = idle if plan.hierarchy.structural is None else idle | plan.hierarchy.structural
    shared = _Origin(model, y, size, idle, time, 0, n, probs, dict(measures or {}), seed, settings)
    tasks = [replace(shared, last=last) for last in lasts]
    for task in tasks:
        task.check()
    if len(tasks) == 1:
        results = [replace(tasks[0], settings=settings | {"executor": executor, "progress": progress}).run()]
    else:
        results = map_tasks(_Origin.run, tasks, executor=executor, progress=progress, label="Origins")
    if failed := {time.labels[last]: fault for last, (fault, _) in zip(lasts, results, strict=True) if fault}:
        faults = "".join(f"\n  {origin}: {fault}" for origin, fault in failed.items())
        warn(f"The fits up to {listing(failed)} have not converged, so the scores are rough. Raise `n_sim`.{faults}")
    scored = {name: Scored.joined([tables[name] for _, tables in results]) for name in results[0][1]}
    return Backtest(scored, probs, converged=not failed, seed=seed)


def _checked_probs(prob: Any) -> list[float]:
    for each in (probs := as_list(prob)) or [None]:
        check_prob(each)
        if each == 1:
            raise DemographicError("`prob` must be below 1, since an interval without tails has no score.")
    return [float(each) for each in probs]


def _positions(time: Dimension, origins: Any, n: int) -> list[int]:
    if origins is None and n > len(time) - 2:
        raise DemographicError(
            f"Holding out {n} of the {len(time)} labels of `{time.name}` leaves too few to fit.", "Lower `n`."
        )
    lasts = [len(time) - 1 - n] if origins is None else sorted({time.position(label) for label in as_list(origins)})
    if not lasts or lasts[0] < 1 or lasts[-1] > len(time) - 2:
        raise DemographicError(
            "Each of `origins` must leave at least two periods to fit, and one to forecast.",
            f"They are {listing(time.take(lasts).labels) or 'none'}, and `{time.name}` has {time.span()}.",
        )
    return lasts


@dataclass(frozen=True)
class _Origin:
    """One fit and its forecast. `size` is exposure or weights, and `idle` marks cells that cannot have events."""

    model: Model
    y: Any
    size: Any
    idle: np.ndarray
    time: Dimension
    last: int
    n: int
    probs: Sequence[float]
    measures: Mapping[str, Measure]
    seed: int
    settings: dict[str, Any]

    @property
    def _held_out(self) -> range:
        return range(self.last + 1, min(self.last + 1 + self.n, len(self.time)))

    def check(self) -> None:
        """Refuse now what would otherwise fail after the fit."""
        model_until(self.model, self.time, self.last)
        for name in ("y", *self.measures):
            if np.isnan(self._measured(name, self._observed(self._held_out), self._held_out).to_numpy()).all():
                raise DemographicError(f"`{name}` has only missing values after {self.time.labels[self.last]}.")

    def run(self) -> tuple[str, dict[str, Scored]]:
        """What kept the fit from converging, if anything, and the scores of each measure."""
        fitted, held_out = range(self.last + 1), self._held_out
        size_name = "weights" if isinstance(self.size, Values) else "exposure"
        inputs = {"model": model_until(self.model, self.time, self.last), "y": y_until(self.y, self.time, self.last)}
        inputs[size_name] = self._size(fitted)
        fit = fit_quietly(inputs, **{"progress": False, "seed": seed_for(self.seed, self.last)} | self.settings)
        future = {"labels": self.time.take(held_out).labels, size_name: self._size(held_out)}
        drawn = fit.predict(along=self.time.name, seed=fit.seed, **future).fetch("y")
        if getattr(self.model.likelihood, "rounded", False):
            drawn = drawn.round3(seed=seed_for(self.seed, self.last, 1))  # as the held-out counts were
        scored = {}
        for name in ("y", *self.measures):
            before, after = (self._measured(name, self._observed(part), part) for part in (fitted, held_out))
            if name == "y":
                idle = self.idle.take(held_out, self.y._axis(self.time.name))
                after = after._build(np.where(idle, np.nan, after.to_numpy()), after.dimensions)
            scored[name] = score_cells(self._measured(name, drawn, held_out), after, before, self.time.name, self.probs)
        summary = fit.summary()
        if summary.converged:
            return "", scored
        table = summary.to_frame().sort_values("ess", na_position="first")
        least = f"{table['parameter'].iloc[0]} has {table['ess'].iloc[0]:,.0f} effective draws"
        return f"{least}, and R-hat is up to {table['rhat'].max():.3f}.", scored

    def _observed(self, periods: range) -> Any:
        return between(self.y, self.time.name, periods)

    def _size(self, periods: range) -> Any:
        return None if self.size is None else between(self.size, self.time.name, periods)

    def _measured(self, name: str, y: Any, periods: range) -> Any:
        found = y if name == "y" else self.measures[name](y, self._size(periods))
        own = {dimension.name: dimension for dimension in getattr(found, "dimensions", ())}
        if own.get(self.time.name) is None or own[self.time.name].labels != self.time.take(periods).labels:
            raise DemographicError(f"The measure `{name}` must give Counts or Values that keep `{self.time.name}`.")
        if found._has_draws != y._has_draws:
            raise DemographicError(f"The measure `{name}` must work draw by draw, and keep `iteration`.")
        return found
