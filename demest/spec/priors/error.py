"""The error part of a prior."""

from dataclasses import replace

from demest.spec import checks
from demest.spec.base import Spec
from demest.spec.priors.prior import TermContext
from demest.spec.scales import HalfT, ScalePrior, resolve_scale, scale_equation, scale_prior


class Error(Spec):
    """Independent errors in a term: normal, or t with `df` degrees of freedom if `robust`."""

    robust: bool = False
    df: float = 4
    scale: ScalePrior = HalfT()

    def __post_init__(self) -> None:
        self._settle("robust", checks.flag)
        self._settle("df", checks.number, above=0)
        self._settle("scale", scale_prior)

    def _resolve(self, term: TermContext) -> "Error":
        return replace(self, scale=resolve_scale(self.scale, term.scale))

    def _equations(self, index: str) -> list[str]:
        if self.scale == 0:
            return [f"error[{index}] = 0"]
        law = f"t(df {self.df:g}, 0, scale_error)" if self.robust else "N(0, scale_error^2)"
        return [f"error[{index}] ~ {law}", scale_equation("scale_error", self.scale)]
