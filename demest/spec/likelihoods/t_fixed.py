"""The data model for a source with heavy-tailed errors of known size."""

from __future__ import annotations

from dembase import Values
from demest.spec import checks
from demest.spec.likelihoods.likelihood import Likelihood
from demest.spec.literals import in_brief


class TFixed(Likelihood):
    """Counts are t-distributed about `location` times the true count. `scale` is in people or events."""

    location: Values | float
    scale: Values | float
    df: float = 7
    use_expose: bool | None = None

    def __post_init__(self) -> None:
        self._settle("location", checks.number_or_array)
        self._settle("scale", checks.number_or_array, above=0)
        self._settle("df", checks.number, above=0)
        self._settle("use_expose", checks.flag, optional=True)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        centre = "location[i] * true[i]" if has_exposure else "location[i]"
        return [
            f"{name}[i] ~ t(df {self.df:g}, {centre}, scale[i])",
            f"location = {in_brief(self.location)}",
            f"scale = {in_brief(self.scale)}",
        ]
