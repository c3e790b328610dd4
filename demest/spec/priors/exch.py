"""The exchangeable prior."""

from dataclasses import replace

from demest.spec import checks
from demest.spec.priors.covariates import Covariates
from demest.spec.priors.error import Error
from demest.spec.priors.prior import Prior, TermContext


class Exch(Prior):
    """Elements vary independently about 0, or about a regression on covariates, with a scale that is estimated."""

    covariates: Covariates | None = None
    error: Error = Error()

    def __post_init__(self) -> None:
        self._settle("covariates", checks.instance, Covariates, optional=True)
        self._settle("error", checks.instance, Error)

    def _resolve(self, term: TermContext) -> "Exch":
        covariates = self.covariates and self.covariates._resolve(term)
        return replace(self, covariates=covariates, error=self.error._resolve(term))

    def _equations(self, term: TermContext) -> list[str]:
        if self.covariates is None:
            return ["effect[j] = error[j]", *self.error._equations("j")]
        parts = self.covariates._equations(term, "j") + self.error._equations("j")
        return ["effect[j] = covariates[j] + error[j]", *parts]
