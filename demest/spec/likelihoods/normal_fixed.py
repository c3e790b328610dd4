"""The data model for a source with normal errors of known size."""

from __future__ import annotations

from dembase import Values
from demest.spec import checks
from demest.spec.likelihoods.likelihood import Likelihood
from demest.spec.literals import in_brief


class NormalFixed(Likelihood):
    """Counts are normal about `mean` times the true count. `sd` is in people or events, not a share of the count."""

    mean: Values | float
    sd: Values | float
    use_expose: bool | None = None

    def __post_init__(self) -> None:
        self._settle("mean", checks.number_or_array)
        self._settle("sd", checks.number_or_array, above=0)
        self._settle("use_expose", checks.flag, optional=True)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        centre = "mean[i] * true[i]" if has_exposure else "mean[i]"
        return [f"{name}[i] ~ N({centre}, sd[i]^2)", f"mean = {in_brief(self.mean)}", f"sd = {in_brief(self.sd)}"]
