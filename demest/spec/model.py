"""Model: a likelihood, the priors of its terms, and options."""

from __future__ import annotations

import copy
import html
import inspect
import math
from collections import ChainMap
from collections.abc import Hashable, Mapping
from dataclasses import FrozenInstanceError, replace
from typing import Any

from dembase import Counts, Values
from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.base import ArgumentError, Unsuitable, bad_argument
from demest.spec.benchmarks import AgLife, AgPoisson, Benchmark, ignored_jump
from demest.spec.clauses import Clauses
from demest.spec.describe import Description, describe
from demest.spec.likelihoods.cmp import CMP
from demest.spec.likelihoods.likelihood import Hierarchical, Likelihood
from demest.spec.likelihoods.poisson import Poisson
from demest.spec.literals import as_text, in_brief, value_key
from demest.spec.priors.prior import Prior
from demest.spec.scales import ScalePrior, scale_prior
from demest.spec.terms import ByTerm, Term

_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")
_CHECKS: dict[str, Any] = {
    "lower": lambda value: checks.number(value, infinite=True, optional=True),
    "upper": lambda value: checks.number(value, infinite=True, optional=True),
    "prior_sd": lambda value: scale_prior(value, optional=True),
    "series": checks.label,
    "aggregate": lambda value: checks.instance(value, Benchmark, optional=True),
    "jump": ignored_jump,
}


class Model:
    """A likelihood and the priors of its terms, written as text.

        Model("y ~ Poisson(mean ~ age * sex + period)", "age ~ DLM(damp = NULL)")

    The first clause gives the likelihood, and each of the others the prior of a term. R's and Python's spellings
    both work, and one string may hold several clauses, separated by commas. The text is parsed and never run.

    priors        More priors, as objects: {"age": DLM(damp=None)}.
    env           Where other names in the text are looked up, at once; by default the caller's variables.
    lower, upper  Bounds on each cell's rate, probability or mean.
    prior_sd      The prior on the standard deviation of cells about the sum of the terms: HalfT, Flat or a number.
    series        For a data model of an account, the series that the data set measures.
    aggregate     A benchmark, such as AgNormal(value, sd).

    The last five can be written in the text too. A model cannot be changed, and compares by value.
    """

    name: str
    likelihood: Likelihood
    priors: ByTerm[Prior]
    lower: float | None
    upper: float | None
    prior_sd: ScalePrior | None
    series: str | None
    aggregate: Benchmark | None
    _written: tuple[str, ...]

    def __init__(
        self,
        *clauses: str,
        priors: Mapping[Any, Prior | str] | None = None,
        env: Mapping[str, Any] | None = None,
        lower: float | None = None,
        upper: float | None = None,
        prior_sd: ScalePrior | None = None,
        series: str | None = None,
        aggregate: Benchmark | None = None,
    ) -> None:
        if env is not None and not isinstance(env, Mapping):
            raise DemographicError("`env` must be a dict of names and their values.", f"It is {in_brief(env)[:200]}.")
        read = Clauses(clauses, _callers_variables() if env is None else env)
        if priors is not None:
            read.add_priors(priors)
        arguments = {"lower": lower, "upper": upper, "prior_sd": prior_sd, "series": series, "aggregate": aggregate}
        for name, value in arguments.items():
            if value is not None:
                read.add_option(name, value)
                read.written.append(f"{name} = {as_text(value)}")
        try:
            options = {name: _checked(name, read.options.get(name)) for name in _CHECKS}
            _check_against(read.likelihood, options)
        except ArgumentError as error:
            if error.argument in read.places:
                raise read.places[error.argument].error(*error.args) from None
            raise
        vars(self).update(
            {name: options[name] for name in arguments},
            name=read.name,
            likelihood=read.likelihood,
            priors=ByTerm({term: read.priors[term] for term in read.likelihood.terms if term in read.priors}),
            _written=tuple(read.written),
        )

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms as tuples of names of dimensions: `()` for the intercept, then lower orders first."""
        return self.likelihood.terms

    def describe(self, y: Counts | Values, exposure: Counts | None = None) -> Description:
        """The model's equations for these data, with every default filled in, as text."""
        return describe(self, y, exposure)

    def _with_priors(self, priors: Mapping[Term, Prior]) -> Model:
        """A copy with these priors. A term that the formula lacks is added to it, without its margins."""
        model, formula = copy.copy(self), copy.copy(self.likelihood.formula)  # type: ignore[attr-defined]
        written = {frozenset(term): term for term in self.terms}
        formula.terms += tuple(term for term in priors if frozenset(term) not in written)
        given = {written.get(frozenset(term), term): prior for term, prior in priors.items()}
        likelihood = replace(self.likelihood, formula=formula)  # type: ignore[call-arg]
        vars(model).update(likelihood=likelihood, priors=ByTerm({**self.priors, **given}))
        return model

    def _key(self) -> Hashable:
        priors = frozenset((frozenset(term), value_key(prior)) for term, prior in self.priors.items())
        rest = [self.name, self.likelihood, self.lower, self.upper, self.prior_sd, self.series, self.aggregate]
        return priors, value_key(rest)

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Model) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenInstanceError(f"A Model cannot be changed. Make a new one with the `{name}` that you want.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        return "Model(" + ",\n      ".join(self._written) + ")"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _callers_variables() -> Mapping[str, Any]:
    frame = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
    scopes = []
    while frame is not None:
        scopes.append(dict(frame.f_locals))
        # A comprehension has a frame of its own, which lacks the variables that are named only in the text.
        if frame.f_code.co_name not in _COMPREHENSIONS:
            return ChainMap(*scopes, frame.f_globals)
        frame = frame.f_back
    return ChainMap(*scopes)


def _checked(name: str, value: object) -> Any:
    try:
        return _CHECKS[name](value)
    except Unsuitable as error:
        wanted = "a benchmark, such as AgNormal(value, sd)" if name == "aggregate" else error.args[0]
        raise bad_argument(name, f"`{name}` must be {wanted}.", f"It is {in_brief(value)[:200]}.") from None


def _check_against(likelihood: Likelihood, options: Mapping[str, Any]) -> None:
    kind = type(likelihood).__name__
    if options["prior_sd"] is not None and not likelihood._has_prior_sd:
        fact = f"{in_brief(likelihood)[:200]} has no standard deviation between cells."
        raise bad_argument("prior_sd", "`prior_sd` has no meaning in this model.", fact, "Leave it out.")
    if not isinstance(likelihood, Hierarchical):
        for name in ("lower", "upper", "aggregate"):
            if options[name] is not None:
                raise bad_argument(
                    name, f"`{name}` has no meaning for `{kind}`, which has no formula.", "Leave it out."
                )
        return
    least, most = likelihood.parameter_range
    for name, unbounded in (("lower", -math.inf), ("upper", math.inf)):
        bound = options[name]
        if bound is not None and bound != unbounded and not least <= bound <= most:
            fact = f"It is {bound:g}, and a {likelihood.parameter} of `{kind}` lies from {least:g} to {most:g}."
            raise bad_argument(name, f"`{name}` is out of range.", fact)
    lower = least if options["lower"] is None else max(options["lower"], least)
    upper = most if options["upper"] is None else min(options["upper"], most)
    if lower >= upper:
        name = "lower" if options["upper"] is None else "upper"
        raise bad_argument(name, "`lower` must be below `upper`.", f"They are {lower:g} and {upper:g}.")
    aggregate = options["aggregate"]
    if aggregate is not None and isinstance(likelihood, CMP):
        fact = "Its rates are not expected counts per unit of exposure, so they do not add up."
        raise bad_argument("aggregate", "`CMP` cannot have a benchmark.", fact, "Use Poisson.")
    if isinstance(aggregate, AgPoisson | AgLife) and not isinstance(likelihood, Poisson):
        headline = f"`{type(aggregate).__name__}` needs a Poisson likelihood, and this one is `{kind}`."
        raise bad_argument("aggregate", headline, "Use AgNormal, AgCertain or AgFun.")
    if isinstance(aggregate, AgLife) and likelihood._needs_exposure is False:
        raise bad_argument("aggregate", "`AgLife` needs death rates, and this model has `use_expose = False`.")
