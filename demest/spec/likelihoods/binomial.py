"""The binomial likelihood."""

from __future__ import annotations

from typing import ClassVar

from dembase import Values
from demest.spec import checks
from demest.spec.likelihoods.likelihood import Hierarchical


class Binomial(Hierarchical):
    """Counts are successes out of `exposure` trials, with a probability whose logit varies about the sum of the terms.

    `structural_zeros` is "diag" (origin equals destination) or an array whose zeros mark cells without successes.
    """

    structural_zeros: Values | str | None = None
    parameter: ClassVar[str] = "prob"
    parameter_range: ClassVar[tuple[float, float]] = (0, 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("structural_zeros", checks.structural_zeros)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        return [f"{name}[i] ~ Binomial(exposure[i], prob[i])", "logit(prob[i]) ~ N(mu[i], sd^2)"]
