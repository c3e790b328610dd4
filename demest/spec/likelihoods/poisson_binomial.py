"""The data model for a source that is accurate, apart from a few people missed and a few counted twice."""

from demest.spec import checks
from demest.spec.likelihoods.likelihood import Likelihood


class PoissonBinomial(Likelihood):
    """Each of the true count is seen with probability `prob`, and a Poisson overcount makes the total unbiased."""

    prob: float

    def __post_init__(self) -> None:
        self._settle("prob", checks.number, above=0, below=1)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        return [f"{name}[i] ~ Binomial(true[i], {self.prob:g}) + Poisson({1 - self.prob:g} * true[i])"]
