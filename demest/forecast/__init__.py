"""Forecasts: each draw of a fit is carried forward through the priors, the cells' variation and the likelihood."""

from __future__ import annotations

import os
from typing import Any

from dembase import DemographicArray, DemographicError
from demest.forecast.benchmarks import Adjustment
from demest.forecast.horizon import Horizon, choose_dimension, plan_horizon
from demest.forecast.plan import ForecastPlan
from demest.forecast.results import Forecast
from demest.forecast.running import batches, run_forecast
from demest.results.fit import Fit
from demest.run.settings import whole_seed

__all__ = ["Forecast", "predict"]


def predict(
    fit: Fit,
    *,
    n: int | None = None,
    labels: Any = None,
    along: str | None = None,
    exposure: Any = None,
    data: Any = None,
    include_estimates: bool = False,
    seed: Any = None,
    weights: Any = None,
    lower: float | None = None,
    upper: float | None = None,
    aggregate: Any = None,
    filename: str | os.PathLike[str] | None = None,
) -> Forecast:
    """See `Fit.predict`."""
    size = weights if exposure is None else exposure
    plan = ForecastPlan(
        fit._plan,
        _horizon(fit, n, labels, along, size),
        exposure=exposure,
        weights=weights,
        data=data,
        lower=lower,
        upper=upper,
        include_estimates=bool(include_estimates),
        benchmarked=None if aggregate is None else _in_outline(aggregate),
    )
    if plan.size is not None and plan.size._has_draws and plan.size.shape[-1] != fit.n_iteration:
        raise DemographicError(
            f"`{plan.size_name}` has {plan.size.shape[-1]:,} draws, and the fit has {fit.n_iteration:,}.",
            "Give it one draw for each of the fit's, or none.",
        )
    if aggregate is None:
        return run_forecast(Forecast, plan, fit, seed, filename)
    adjustment, seed = Adjustment(aggregate, plan), whole_seed(seed)
    adjustment.calibrate(batch[plan.ahead.cells_path] for batch in batches(plan, fit, seed))
    plan.adjustment = adjustment
    forecast = run_forecast(Forecast, plan, fit, seed, filename)
    plan.adjustment = None  # every draw has been made, and a user's function may not pickle
    return forecast


def _in_outline(aggregate: Any) -> dict[str, Any]:
    value = getattr(aggregate, "value", None)
    return {"kind": type(aggregate).__name__, "dimensions": list(getattr(value, "dimensions", ()))}


def _horizon(fit: Fit, n: int | None, labels: Any, along: str | None, size: Any) -> Horizon:
    """Without `n` or `labels`, the forecast runs as far as the exposure does."""
    dimensions = fit._plan.hierarchies["model",].dimensions
    past = choose_dimension(dimensions, along)
    if n is None and labels is None and isinstance(size, DemographicArray) and past.name in size.dims:
        given = size.labels(past.name)
        later = given[given.index(past.labels[-1]) + 1 :] if past.is_ordered and past.labels[-1] in given else given
        labels = [label for label in later if label not in past.labels] or None
    return plan_horizon(dimensions, n, labels, along)
