"""Checks of the arguments of `estimate_counts`, and of whether anything pins the level of the true counts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dembase import Counts, DemographicError
from dembase.align import Concordances
from dembase.checks import check_array
from dembase.errors import listing, suggestion, warn
from dembase.operations.compatible import summed_to
from demest import spec
from demest.plan.factors import bias_groups, observed_cells
from demest.plan.hierarchy import HierarchyPlan
from demest.plan.outcomes import refuse

if TYPE_CHECKING:
    from demest.plan.counts import CountsPlan

# A prior pins a level if its standard deviation, on the log or logit scale, is below this.
_TIGHT = 0.5


def check_system(model: spec.Model, y: Counts, exposure: Counts | None) -> Counts | None:
    """Refuse a system model, start or exposure that cannot be used, and return the exposure in the layout of y."""
    _check_model("`model`", model)
    if not isinstance(model.likelihood, spec.Poisson | spec.CMP | spec.Binomial):
        raise DemographicError(
            f"The model of the true counts must be Poisson, CMP or Binomial, not `{type(model.likelihood).__name__}`.",
            "Models of how a source measures the true counts belong in `data_models`.",
        )
    _check_counts("y", y)
    start = y.to_numpy()
    refuse(np.isinf(start) | (start < 0), start, y.dimensions, "`y` has negative or infinite counts.", "Make them NaN.")
    if exposure is None:
        return None
    _check_counts("exposure", exposure)
    size = summed_to(exposure, y.dimensions, names=("exposure", "y"))
    check = partial(refuse, values=size, dimensions=y.dimensions)
    check(~np.isfinite(size) | (size < 0), headline="`exposure` is missing, negative or infinite.", fix="Correct it.")
    if isinstance(model.likelihood, spec.Binomial):
        headline = "`exposure` holds the numbers of trials, and some are not whole numbers."
        check(size % 1 > 0, headline=headline, fix="Use round(), or a Poisson likelihood for person-years.")
    return Counts._build(size, y.dimensions)


def check_datasets(data_models: Sequence[spec.Model], datasets: Mapping[str, Counts]) -> None:
    """Every data set must have exactly one model, which names it on the left."""
    if not isinstance(data_models, list | tuple) or not data_models:
        fix = 'Write data_models=[Model("census ~ PoissonBinomial(prob = 0.98)")].'
        raise DemographicError("`data_models` must be a list with a model for each data set.", fix)
    if not isinstance(datasets, Mapping):
        raise DemographicError("`datasets` must be a dict of Counts, by the names on the left of the data models.")
    for model in data_models:
        _check_model("Each of `data_models`", model)
    for name, n in Counter(model.name for model in data_models).items():
        if n > 1:
            raise DemographicError(f"`{name}` has {n} data models.", "Its data would count twice. Keep one.")
        if name not in datasets:
            raise DemographicError(
                f"There is a data model for `{name}`, which is not in `datasets`.", suggestion(name, map(str, datasets))
            )
        _check_counts(name, datasets[name])
        if np.isnan(datasets[name].to_numpy()).all():
            raise DemographicError(f"Every cell of `{name}` is missing.", "Leave it out, with its model.")
    if unused := [f"`{name}`" for name in datasets if all(model.name != name for model in data_models)]:
        raise DemographicError(f"There is no data model for {listing(unused)}.", "Add one, or leave the data out.")


def checked_concordances(concordances: Any, datasets: Mapping[str, Counts]) -> dict[str, Concordances]:
    """Concordances by data set and then by dimension."""
    form = 'Write concordances={"tax": {"region": concordance}}: first the data set, and then the dimension.'
    if concordances is None:
        return {}
    if not isinstance(concordances, Mapping):
        raise DemographicError("`concordances` must be a dict.", form)
    for name, own in concordances.items():
        if name not in datasets:
            raise DemographicError(f"`concordances` names `{name}`, which is not a data set.", form)
        if not isinstance(own, Mapping) or not all(isinstance(codes, Mapping) for codes in own.values()):
            raise DemographicError(f"The concordances of `{name}` must be a dict by dimension.", form)
    return {name: dict(own) for name, own in concordances.items()}


def _check_model(what: str, model: object) -> None:
    if not isinstance(model, spec.Model):
        fix = 'Write Model("y ~ Poisson(mean ~ age + sex)").'
        raise DemographicError(f"{what} must be a Model, not {type(model).__name__}.", fix)
    if model.series is not None:
        fact = f"The model of `{model.name}` has it."
        raise DemographicError("`series` is for the data models of an account.", fact, "Leave it out.")


def _check_counts(name: str, array: Any) -> None:
    check_array(name, array)
    if not isinstance(array, Counts):
        raise DemographicError(f"`{name}` must be Counts, and it is Values.", "Read it with Counts.")
    if array._subtotals:
        raise DemographicError(f"`{name}` has subtotals.", "Supply them as a data set of their own.")
    if summary := array._find("iteration") or array._find("quantile"):
        raise DemographicError(
            f"`{name}` has the dimension `{summary.name}`, but a model needs one value for each cell.",
            "Pick one with subarray(), or average draws with collapse_iterations().",
        )


def warn_unless_pinned(plan: CountsPlan) -> None:
    """Warn if twice the counts, with half the coverage in every source, would fit about as well."""
    if any(map(_pins_level, plan.hierarchies.values())):
        return
    for source in plan.sources.values():
        if source.known_coverage() is not None or _has_unbiased_cells(source.model, source.dataset):
            return
    warn(
        "Nothing pins the overall level of the true counts: the coverage of every data set "
        f"({listing(plan.sources, 10)}) is free, so higher counts with lower coverage fit about as well. The level "
        "will rest on priors and on the shape of the noise, and should not be published. Give one source a known "
        "coverage, with PoissonBinomial or NormalFixed say, or give the intercept of its model a tight prior."
    )


def _has_unbiased_cells(model: spec.Model, dataset: Counts) -> bool:
    if not isinstance(model.likelihood, spec.LN2):
        return False
    signs = model.likelihood.constraint.to_numpy().ravel()[bias_groups(model, dataset).ravel()]
    spread = model.prior_sd._resolve(1).scale if isinstance(model.prior_sd, spec.HalfT) else model.prior_sd
    return bool((signs[observed_cells(model, dataset)] == 0).any()) or (isinstance(spread, float) and spread < _TIGHT)


def _pins_level(plan: HierarchyPlan) -> bool:
    """Whether bounds or priors say roughly what the average cell's rate is."""
    if plan.upper - plan.lower < 4 * _TIGHT:
        return True
    variance = 0.0
    for term in plan.terms:
        if term.has_structure or (term.coefficients is not None and term.coefficients.has_intercept):
            return False
        # An estimated scale soon learns from the differences between elements, so their mean stays near 0.
        variance += 0 if term.error.is_free else term.error.typical**2 * term.relative_variance.mean() / term.size
    return math.sqrt(variance) < _TIGHT
