"""What a likelihood must provide."""

from typing import ClassVar

import numpy as np

from demest.spec.base import Spec
from demest.spec.formula import Formula
from demest.spec.terms import Term


class Likelihood(Spec, abstract=True):
    """How the counts on the left of a model arise. In a data model, the exposure n is the true count."""

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the formula, the intercept first; none if there is no formula."""
        return ()

    @property
    def _needs_exposure(self) -> bool | None:
        """Whether there must be exposure, must be none, or (None) may be either."""
        return getattr(self, "use_expose", True)

    @property
    def _has_prior_sd(self) -> bool:
        """Whether the model has the standard deviation that `prior_sd` is the prior of."""
        return False

    def _scale_and_centre(self, observed: np.ndarray, has_exposure: bool) -> tuple[float, float]:
        """The default scale s and the centre of the intercept's prior, given the observed cells of y."""
        return 1.0, 0.0

    def _resolve(self, s: float) -> "Likelihood":
        """This likelihood with every default filled in."""
        return self

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        """The equations of the resolved likelihood, one to a line."""
        raise NotImplementedError


class Hierarchical(Likelihood, abstract=True):
    """A likelihood whose cells each have a parameter, which varies about the sum of the terms of a formula."""

    formula: Formula | str
    parameter: ClassVar[str]
    parameter_range: ClassVar[tuple[float, float]]

    def __post_init__(self) -> None:
        self._settle("formula", Formula.of)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the formula: the intercept, then lower orders first."""
        return ((), *Formula.of(self.formula).terms)

    @property
    def _has_prior_sd(self) -> bool:
        return True


def spread_and_mean(values: np.ndarray) -> tuple[float, float]:
    """The standard deviation and mean of transformed data. Data without spread give a scale of 1."""
    if not values.size:
        return 1.0, 0.0
    # Rounding gives constant data a tiny standard deviation, so look at the range.
    return float(values.std(ddof=1)) if np.ptp(values) > 0 else 1.0, float(values.mean())
