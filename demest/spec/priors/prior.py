"""What a prior for a term must provide, and what it may ask about the term."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from dembase.dimension import Dimension
from demest.spec.base import Spec
from demest.spec.terms import term_name

DIFFUSE_MULTIPLE = 10


@dataclass(frozen=True)
class TermContext:
    """A term's dimensions, in the order of y, and the model's default scale s."""

    dimensions: tuple[Dimension, ...]
    s: float

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions; none for the intercept."""
        return tuple(dimension.name for dimension in self.dimensions)

    @property
    def name(self) -> str:
        """The term as it is written, such as "age:sex"."""
        return term_name(self.dims)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(len(dimension.labels) for dimension in self.dimensions)

    @property
    def scale(self) -> float:
        """The default scale of the term's parts, which halves with each further dimension."""
        return self.s * 0.5 ** (len(self.dimensions) - 1)

    def name_of(self, dimtype: str) -> str | None:
        """The name of the term's age, say, if it has one."""
        return next((dimension.name for dimension in self.dimensions if dimension.dimtype == dimtype), None)

    def series_phrase(self, *tied: str | None) -> str:
        """For an equation: what the dimensions that a prior does not tie together make of it."""
        others = [dim for dim in self.dims if dim not in tied]
        return f", in a series for each {' and '.join(others)}" if others else ""

    @property
    def diffuse_sd(self) -> float:
        """The standard deviation of an intercept or of a free starting level."""
        return DIFFUSE_MULTIPLE * self.s


class Prior(Spec, abstract=True):
    """The prior of a term. One that has a field `error`, holding an Error, shares it with the cells when saturated."""

    suits_intercept: ClassVar[bool] = False

    def _resolve(self, term: TermContext) -> Prior:
        """This prior with every default filled in, or an error if it does not suit the term."""
        return self

    def _beside_cells(self, term: TermContext) -> Prior | None:
        """For a prior without `error`: what is left if the cells of a saturated model take its independent part."""
        return None

    def _equations(self, term: TermContext) -> list[str]:
        """The equations of the resolved prior, one to a line."""
        raise NotImplementedError
