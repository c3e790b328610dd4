"""The Poisson likelihood."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from dembase import Values
from demest.spec import checks
from demest.spec.base import Spec, Unsuitable, bad_argument
from demest.spec.likelihoods import boxcox
from demest.spec.likelihoods.likelihood import Hierarchical


class Gamma(Spec):
    """Gamma variation between the cells of a Poisson model: rate ~ Gamma(shape, shape / exp(mu)).

    The shape has the uniform shrinkage prior, with density median / (median + shape)^2.
    """

    median: float = 10

    def __post_init__(self) -> None:
        self._settle("median", checks.number, above=0)


class Poisson(Hierarchical):
    """Counts are Poisson, with a rate for each cell whose log varies about the sum of the terms.

    `use_expose` defaults to whether exposure is supplied. `structural_zeros` is "diag" (origin equals destination) or
    an array whose zeros mark cells that cannot have events. `variation` is "lognormal" or Gamma(). `rounded=True`
    says that the counts were randomly rounded to base 3. A `boxcox` above 0 puts (rate^boxcox - 1) / boxcox in place
    of the log.
    """

    use_expose: bool | None = None
    structural_zeros: Values | str | None = None
    boxcox: float = 0
    variation: Gamma | str = "lognormal"
    rounded: bool = False
    parameter: ClassVar[str] = "rate"
    parameter_range: ClassVar[tuple[float, float]] = (0, math.inf)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("use_expose", checks.flag, optional=True)
        self._settle("structural_zeros", checks.structural_zeros)
        self._settle("boxcox", boxcox.checked)
        self._settle("variation", _variation)
        self._settle("rounded", checks.flag)
        if self.boxcox and isinstance(self.variation, Gamma):
            raise bad_argument("boxcox", "Gamma variation needs the log link.", "Leave out `boxcox` or `variation`.")

    @property
    def _has_prior_sd(self) -> bool:
        return not isinstance(self.variation, Gamma)

    def _scale_and_centre(self, observed: np.ndarray, has_exposure: bool) -> tuple[float, float]:
        return boxcox.scale_and_centre(observed, has_exposure, self.boxcox)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        law = "Poisson(rate[i] * exposure[i])" if has_exposure else "Poisson(rate[i])"
        lines = [f"{name}[i] ~ {law}" + (", randomly rounded to base 3" if self.rounded else "")]
        if not isinstance(self.variation, Gamma):
            return [*lines, boxcox.equation(self.boxcox)]
        median = f"{self.variation.median:g}"
        return [*lines, "rate[i] ~ Gamma(shape, shape / exp(mu[i]))", f"{median} / ({median} + shape) ~ Uniform(0, 1)"]


def _variation(value: Any) -> Gamma | str:
    if not isinstance(value, Gamma) and not (isinstance(value, str) and value == "lognormal"):
        raise Unsuitable('"lognormal" or Gamma(...)')
    return value
