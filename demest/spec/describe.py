"""A model's equations for given data, with every default filled in."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

from dembase.arrays import DemographicArray
from dembase.errors import DemographicError
from demest.spec.likelihoods.likelihood import Hierarchical
from demest.spec.literals import in_brief
from demest.spec.priors.prior import TermContext
from demest.spec.resolve import ResolvedModel, resolve, scale_and_centre
from demest.spec.scales import scale_equation
from demest.spec.terms import term_name

if TYPE_CHECKING:
    from demest.spec.model import Model

Section = tuple[str, list[str]]


class Description(str):
    """Text that shows as it stands at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def describe(model: Model, y: DemographicArray, exposure: DemographicArray | None) -> Description:
    """The equations of a model. Only whether there is exposure matters, and not its values."""
    if not isinstance(y, DemographicArray):
        raise DemographicError(
            "`y` must be a Counts or a Values.", f"It is {in_brief(y)[:200]}.", "Try Counts.from_frame(...)."
        )
    needed = model.likelihood._needs_exposure
    has_exposure = exposure is not None or needed is not False
    dimensions = [dimension for dimension in y.dimensions if dimension.dimtype != "iteration"]
    resolved = resolve(model, dimensions, *scale_and_centre(model.likelihood, y, has_exposure))

    sections = [_likelihood(resolved, has_exposure)]
    for dims, prior in resolved.priors.items():
        term = TermContext(tuple(dimension for dimension in dimensions if dimension.name in dims), resolved.s)
        title = f"{term.name}: {type(prior).__name__}" + ("" if dims in model.priors else ", by default")
        lines = prior._equations(term)
        if dims == resolved.saturated:
            lines.append("This term has every dimension (the model is saturated), so `sd` above stands for its error.")
        sections.append((title, lines))
    if resolved.aggregate is not None and isinstance(resolved.likelihood, Hierarchical):
        title = f"Benchmark: {type(resolved.aggregate).__name__}"
        sections.append((title, resolved.aggregate._equations(resolved.likelihood.parameter)))

    paragraphs = ["\n  ".join([title, *lines]) for title, lines in sections]
    if resolved.prior_sd is not None or resolved.terms:
        paragraphs.append(f"Default scales are multiples of s = {resolved.s:.4g}.")
    if needed is None and exposure is None:
        paragraphs.append("Exposure is assumed. For the model without it, write `use_expose = False`.")
    return Description("\n\n".join(paragraphs))


def _likelihood(model: ResolvedModel, has_exposure: bool) -> Section:
    likelihood = model.likelihood
    lines = likelihood._equations(model.name, has_exposure)
    if isinstance(likelihood, Hierarchical):
        lines.append(f"mu[i] = {' + '.join(map(term_name, model.terms))}")
        if model.lower is not None:
            lines.append(f"{likelihood.parameter}[i] >= {model.lower:g}")
        if model.upper is not None:
            lines.append(f"{likelihood.parameter}[i] <= {model.upper:g}")
    if model.prior_sd is not None:
        lines.append(scale_equation("sd", model.prior_sd))
    if (zeros := getattr(likelihood, "structural_zeros", None)) is not None:
        where = "origin equals destination" if isinstance(zeros, str) else f"{in_brief(zeros)} is 0"
        lines.append(f"{model.name}[i] = 0 where {where} (structural zeros)")
    if model.series is not None:
        lines.append(f"The true counts are the series `{model.series}`.")
    return f"{model.name}: {type(likelihood).__name__}", lines
