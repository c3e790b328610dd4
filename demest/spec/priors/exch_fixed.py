"""The exchangeable prior with a known standard deviation."""

from typing import ClassVar

from dembase.errors import warn
from demest.spec import checks
from demest.spec.priors.prior import Prior, TermContext


class ExchFixed(Prior):
    """Elements are independent normal with a known standard deviation.

    `sd` defaults to `mult` times the model's default scale s, and to 10 s for the intercept. Only the intercept
    uses `mean`, and only other terms use `mult`.
    """

    mean: float = 0
    sd: float | None = None
    mult: float = 1
    suits_intercept: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._settle("mean", checks.number)
        self._settle("sd", checks.number, above=0, optional=True)
        self._settle("mult", checks.number, above=0)

    def _resolve(self, term: TermContext) -> "ExchFixed":
        if not term.dimensions:
            if self.sd is None and self.mult != 1:
                warn("`mult` of `ExchFixed` has no effect on the intercept. Give `sd` instead.")
            return ExchFixed(mean=self.mean, sd=self.sd or term.diffuse_sd)
        if self.mean != 0:
            warn(f"`mean` of `ExchFixed` is for the intercept, and has no effect on `{term.name}`. Try `Known`.")
        return ExchFixed(sd=self.sd or self.mult * term.s)

    def _equations(self, term: TermContext) -> list[str]:
        return [f"{'effect[j]' if term.dimensions else 'intercept'} ~ N({self.mean:.4g}, {self.sd:.4g}^2)"]
