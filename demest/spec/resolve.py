"""A model and the layout of y become a model in which every default is filled in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dembase.dimension import Dimension
from dembase.errors import DemographicError, suggestion
from dembase.labels.names import infer_dimtype
from demest.spec.benchmarks import Benchmark
from demest.spec.design import Design
from demest.spec.formula import Formula
from demest.spec.likelihoods.likelihood import Hierarchical, Likelihood
from demest.spec.priors.dlm import DLM
from demest.spec.priors.error import Error
from demest.spec.priors.exch import Exch
from demest.spec.priors.exch_fixed import ExchFixed
from demest.spec.priors.prior import DIFFUSE_MULTIPLE, Prior, TermContext
from demest.spec.scales import HalfT, ScalePrior, resolve_scale
from demest.spec.terms import ByTerm, Term

if TYPE_CHECKING:
    from demest.spec.model import Model


@dataclass(frozen=True)
class ResolvedModel:
    """A model for one layout of y, with no default left open.

    Each term has its dimensions in y's order, and a prior; those with covariates have a design too. Every prior on a
    standard deviation is a HalfT with `scale` and `max`, a Flat, or a fixed number. `prior_sd` is None if the cells
    have no standard deviation. The `saturated` term, if any, has handed its error to the cells: its own error scale
    is 0, and `prior_sd` is what that scale's prior was.
    """

    name: str
    likelihood: Likelihood
    dims: tuple[str, ...]
    terms: tuple[Term, ...]
    priors: ByTerm[Prior]
    designs: ByTerm[Design] = field(compare=False, repr=False)
    prior_sd: ScalePrior | None
    saturated: Term | None
    s: float
    intercept_mean: float
    lower: float | None
    upper: float | None
    series: str | None
    aggregate: Benchmark | None

    @property
    def diffuse_sd(self) -> float:
        """The standard deviation of the intercept of a term's covariates."""
        return DIFFUSE_MULTIPLE * self.s


def scale_and_centre(likelihood: Likelihood, y: ArrayLike, has_exposure: bool) -> tuple[float, float]:
    """The default scale s, and the centre of the intercept's prior. Missing cells of y are left out.

    It is an error if the likelihood needs exposure and there is none, or the other way round.
    """
    needed, kind = likelihood._needs_exposure, type(likelihood).__name__
    if needed is not None and needed != has_exposure:
        if hasattr(likelihood, "use_expose"):
            cause, fix = f"`{kind}` has `use_expose = {needed}`", "leave `use_expose` out"
        else:
            cause = f"`{kind}` {'needs' if needed else 'does not use'} exposure"
            fix = "use another likelihood" if needed else "pass it as `weights` if it says how precise each cell is"
        if needed:
            raise DemographicError(f"{cause}, but no exposure was supplied.", f"Pass `exposure`, or {fix}.")
        raise DemographicError(f"{cause}, but exposure was supplied.", f"Leave `exposure` out, or {fix}.")
    cells = np.asarray(y, dtype=float)
    with np.errstate(all="ignore"):
        s, centre = likelihood._scale_and_centre(cells[~np.isnan(cells)], has_exposure)
    if not np.isfinite([s, centre]).all():
        raise DemographicError(f"`y` has values that `{kind}` cannot take.", "Look for negative or infinite cells.")
    return s, centre


def resolve(model: Model, y_dimensions: Sequence[Dimension], s: float, intercept_mean: float) -> ResolvedModel:
    """Fill in every default of a model, or say why it does not suit an array with these dimensions."""
    dims = tuple(dimension.name for dimension in y_dimensions)
    _check_dimensions(model, y_dimensions)
    has_sd = model.likelihood._has_prior_sd
    prior_sd = resolve_scale(HalfT() if model.prior_sd is None else model.prior_sd, s) if has_sd else None
    priors: dict[Term, Prior] = {}
    designs: dict[Term, Design] = {}
    saturated = None
    for written in model.terms:
        term = TermContext(tuple(d for d in y_dimensions if d.name in written), s)
        fills_y = has_sd and bool(written) and term.dims == dims
        given = model.priors.get(written)
        if given is None:
            prior: Any = _resolved_default(term, intercept_mean, fills_y)
        else:
            prior = given._resolve(term)
        if fills_y and _shares_its_error(model, given or Exch(), term):
            saturated = term.dims
            prior_sd = prior.error.scale if model.prior_sd is None else prior_sd
            prior = replace(prior, error=Error(scale=0))
        elif fills_y and model.prior_sd != 0 and given is not None and (rest := given._beside_cells(term)):
            saturated, prior = term.dims, rest._resolve(term)
        priors[term.dims] = prior
        if covariates := getattr(prior, "covariates", None):
            designs[term.dims] = covariates._design(term)
    return ResolvedModel(
        name=model.name,
        likelihood=model.likelihood._resolve(s),
        dims=dims,
        terms=tuple(priors),
        priors=ByTerm(priors),
        designs=ByTerm(designs),
        prior_sd=prior_sd,
        saturated=saturated,
        s=s,
        intercept_mean=intercept_mean,
        lower=model.lower,
        upper=model.upper,
        series=model.series,
        aggregate=model.aggregate,
    )


def _resolved_default(term: TermContext, intercept_mean: float, fills_y: bool) -> Prior:
    if not term.dimensions:
        return ExchFixed(mean=intercept_mean)._resolve(term)
    if term.size <= 2:
        return (Exch() if fills_y else ExchFixed())._resolve(term)
    if all(dimension.dimtype != "time" for dimension in term.dimensions):
        return Exch()._resolve(term)
    try:
        return (DLM() if len(term.dimensions) == 1 else DLM(trend=None))._resolve(term)
    except DemographicError as error:
        headline, *rest = error.args
        raise DemographicError(headline, "A DLM is the default prior of a term that contains time.", *rest) from None


def _shares_its_error(model: Model, prior: Prior, term: TermContext) -> bool:
    """Whether a term with an element for every cell has an error, which cannot be told from that of the cells."""
    fact = f"`{term.name}` has every dimension of {model.name}, so its error and that of the cells are one."
    if isinstance(prior, ExchFixed):
        fix = "For a known standard deviation, write Exch(error = Error(scale = 1)), say."
        raise DemographicError(f"`{term.name}` cannot have the prior `ExchFixed` in a saturated model.", fact, fix)
    error = getattr(prior, "error", None)
    if error is None:
        return False
    if error.robust:
        fix = "Leave `robust` out."
        raise DemographicError(f"`{term.name}` cannot have robust errors in a saturated model.", fact, fix)
    if model.prior_sd is not None and error.scale != HalfT():
        raise DemographicError(f"Both `prior_sd` and the error prior of `{term.name}` are given.", fact, "Keep one.")
    return True


def _check_dimensions(model: Model, dimensions: Sequence[Dimension]) -> None:
    if not isinstance(model.likelihood, Hierarchical):
        return
    by_name = {dimension.name: dimension for dimension in dimensions}
    used = {name for term in model.terms for name in term}
    for name, node in Formula.of(model.likelihood.formula).variables.items():
        if name not in used:
            continue
        if name not in by_name:
            same_role = [d.name for d in dimensions if d.dimtype == infer_dimtype(name) != "state"]
            nearest = f"Did you mean `{same_role[0]}`?" if same_role else suggestion(name, by_name)
            raise node.error(
                f"The formula names `{name}`, which is not a dimension of `{model.name}`.",
                f"Its dimensions are: {', '.join(by_name)}.",
                nearest if nearest.startswith("Did") else "",
            )
        if name in ("sd", "mean"):
            raise node.error(
                f"A term cannot be called `{name}`, since the result prior/{name} has another meaning.",
                "Rename that dimension with rename().",
            )
        if len(by_name[name]) < 2:
            raise node.error(
                f"The formula names `{name}`, which has length 1 in `{model.name}`.",
                f"Its only label is {by_name[name].span()}, so its effect cannot be told from the intercept.",
                "Remove it from the formula.",
            )
