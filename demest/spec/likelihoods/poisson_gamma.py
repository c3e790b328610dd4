"""The data model for a source whose coverage has a known gamma distribution."""

from __future__ import annotations

from dembase import Values
from demest.spec import checks
from demest.spec.likelihoods.likelihood import Likelihood
from demest.spec.literals import in_brief


class PoissonGamma(Likelihood):
    """Counts are Poisson about coverage times the true count, and each cell's coverage is Gamma(shape, rate)."""

    shape: Values | float
    rate: Values | float

    def __post_init__(self) -> None:
        self._settle("shape", checks.number_or_array, above=0)
        self._settle("rate", checks.number_or_array, above=0)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        return [
            f"{name}[i] ~ Poisson(coverage[i] * true[i])",
            f"coverage[i] ~ Gamma(shape {in_brief(self.shape)}, rate {in_brief(self.rate)})",
        ]
