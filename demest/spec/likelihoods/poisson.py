"""The Poisson likelihood."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from dembase import Values
from demest.spec import checks
from demest.spec.base import Spec, Unsuitable
from demest.spec.likelihoods.likelihood import Hierarchical, spread_and_mean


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
    says that the counts were randomly rounded to base 3.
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
        self._settle("boxcox", _boxcox)
        self._settle("variation", _variation)
        self._settle("rounded", checks.flag)

    @property
    def _has_prior_sd(self) -> bool:
        return not isinstance(self.variation, Gamma)

    def _scale_and_centre(self, observed: np.ndarray, has_exposure: bool) -> tuple[float, float]:
        return (1.0, 0.0) if has_exposure else spread_and_mean(np.log1p(observed))

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        law = "Poisson(rate[i] * exposure[i])" if has_exposure else "Poisson(rate[i])"
        lines = [f"{name}[i] ~ {law}" + (", randomly rounded to base 3" if self.rounded else "")]
        if not isinstance(self.variation, Gamma):
            return [*lines, "log(rate[i]) ~ N(mu[i], sd^2)"]
        median = f"{self.variation.median:g}"
        return [*lines, "rate[i] ~ Gamma(shape, shape / exp(mu[i]))", f"{median} / ({median} + shape) ~ Uniform(0, 1)"]


def _boxcox(value: Any) -> float:
    if not checks.is_number(value) or value != 0:
        raise Unsuitable("0, the log link", "Other Box-Cox links are not available.")
    return 0.0


def _variation(value: Any) -> Gamma | str:
    if not isinstance(value, Gamma) and not (isinstance(value, str) and value == "lognormal"):
        raise Unsuitable('"lognormal" or Gamma(...)')
    return value
