"""Checks that the models and data sets given for an account fit together."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from dembase import Counts, DemographicError, Movements
from dembase.errors import listing, suggestion
from demest import spec
from demest.account.network import HALVES, Network, Series


def check_account(account: object) -> None:
    if not isinstance(account, Movements):
        raise DemographicError(
            f"`account` must be Movements, not {type(account).__name__}.",
            "Build it with Movements(population, births=..., exits={'deaths': ...}). It need not balance.",
        )
    if account._draws:
        raise DemographicError(
            "`account` has draws, but gives only the layout and a start.",
            "Build it from single figures, such as medians.",
        )


def models_by_name(argument: str, models: object) -> dict[str, spec.Model]:
    """The models in order of name, so that the order in which they were given changes nothing."""
    listed = [models] if isinstance(models, spec.Model) else models
    if not isinstance(listed, list | tuple) or not all(isinstance(model, spec.Model) for model in listed):
        raise DemographicError(f"`{argument}` must be a list of Models.")
    names = [model.name for model in listed]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise DemographicError(f"`{argument}` has more than one model of {listing(repeated)}.", "Keep one.")
    return {model.name: model for model in sorted(listed, key=lambda model: model.name)}


def check_system_models(network: Network, models: Mapping[str, spec.Model], weights: Collection[str]) -> None:
    is_pool = "internal" in network.forms and network.forms["internal"].kind == "pool"
    halves = [name for name in HALVES if is_pool and name not in network.forms]
    wanted = list(network.forms)
    if set(halves) & set(models):
        if "internal" in models:
            raise DemographicError(
                "`system_models` has a model of `internal`, and another of one of its sides.",
                "Model the pool as `internal`, or else as both `internal_in` and `internal_out`.",
            )
        wanted = [*(name for name in wanted if name != "internal"), *halves]
    for name in models:
        if name not in wanted:
            raise DemographicError(
                f"There is a system model of `{name}`, which is not a series of the account.",
                "Only a pool's ins and outs can be modelled apart." if name in HALVES else suggestion(name, wanted),
            )
    if missing := [name for name in wanted if name not in models]:
        raise DemographicError(
            f"`system_models` has no model of {listing(missing)}.",
            f'Every series needs one, such as Model("{missing[0]} ~ {_usual(network.series[missing[0]])}(mean ~ 1)").',
        )
    for name, model in models.items():
        _check_system_model(network.series[name], model)
    check_keys("weights", weights, [name for name in models if network.series[name].form.signed], "net series")


def _usual(series: Series) -> str:
    return "Normal" if series.form.signed else "Poisson"


def _check_system_model(series: Series, model: spec.Model) -> None:
    name, kind = series.name, type(model.likelihood).__name__
    if kind != _usual(series):
        reason = "A net series can be negative" if series.form.signed else "Its cells are counts"
        raise DemographicError(
            f"The system model of `{name}` cannot be `{kind}`.", f"{reason}, so use {_usual(series)}."
        )
    if name == "population" and model.likelihood._needs_exposure:
        raise DemographicError("The population has no exposure.", "Leave `use_expose` out of its system model.")
    if model.series is not None:
        raise DemographicError(
            f"The system model of `{name}` has `series`, which is for data models.",
            "Leave it out, or move the model to `data_models`.",
        )


def check_data_models(network: Network, models: Mapping[str, spec.Model], datasets: object) -> None:
    if not isinstance(datasets, Mapping):
        raise DemographicError("`datasets` must be a dict of Counts, by the names on the left of the data models.")
    for name in models:
        if name not in datasets:
            raise DemographicError(f"`datasets` has no `{name}`.", suggestion(name, map(str, datasets)))
    for name, data in datasets.items():
        if name not in models:
            raise DemographicError(f"`data_models` has no model of `{name}`.", "Add one, or leave the data set out.")
        if not isinstance(data, Counts):
            raise DemographicError(f"The data set `{name}` must be Counts, not {type(data).__name__}.")
        if summary := data._find("iteration") or data._find("quantile"):
            raise DemographicError(f"The data set `{name}` has `{summary.name}`, but needs one value for each cell.")
        _check_data_model(network, models[name])


def _check_data_model(network: Network, model: spec.Model) -> None:
    name, likelihood = model.name, model.likelihood
    if model.series not in network.series:
        raise DemographicError(
            f"The data model of `{name}` must say which series it measures."
            if model.series is None
            else f"`{name}` measures `{model.series}`, which is not a series of the account.",
            f"Pass series=..., with one of: {listing(network.series, 20)}.",
        )
    if model.series == "population" and isinstance(likelihood, spec.Exact):
        raise DemographicError(
            f"`{name}` measures the population, which cannot be `Exact`.",
            "Use PoissonBinomial(prob = 0.999), or fix the first population with update_initial_popn=False.",
        )
    if network.series[model.series].form.signed and not isinstance(
        likelihood, spec.NormalFixed | spec.TFixed | spec.Exact
    ):
        raise DemographicError(
            f"`{name}` measures `{model.series}`, which can be negative, so "
            f"`{type(likelihood).__name__}` does not suit.",
            "Use NormalFixed, TFixed or Exact.",
        )


def as_dict(argument: str, given: Any, values: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DemographicError(f"`{argument}` must be a dict of {values}.")
    return dict(given or {})


def check_keys(argument: str, keys: Iterable[str], allowed: Collection[str], what: str) -> None:
    for key in keys:
        if key not in allowed:
            raise DemographicError(
                f"`{argument}` names `{key}`, which is not one of the {what}.",
                suggestion(str(key), allowed) or "There are none.",
            )
