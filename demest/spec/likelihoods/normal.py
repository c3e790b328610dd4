"""The normal likelihood."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.likelihoods.likelihood import Hierarchical, spread_and_mean
from demest.spec.scales import HalfT, ScalePrior, resolve_scale, scale_equation, scale_prior


class Normal(Hierarchical):
    """Values are normal, with a mean for each cell that varies about the sum of the terms.

    The standard deviation of a value with weight 1 is `sd` if that is given, and otherwise has the prior `prior_sd`.
    """

    sd: float | None = None
    prior_sd: ScalePrior = HalfT()
    parameter: ClassVar[str] = "mean"
    parameter_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("sd", checks.number, least=0, optional=True)
        self._settle("prior_sd", scale_prior)
        if self.sd is not None and self.prior_sd != HalfT():
            raise DemographicError(
                "`Normal` has both `sd` and `prior_sd`.", "Give `sd` if it is known, or `prior_sd` to estimate it."
            )

    @property
    def _needs_exposure(self) -> bool:
        return False

    def _scale_and_centre(self, observed: np.ndarray, has_exposure: bool) -> tuple[float, float]:
        return spread_and_mean(observed)

    def _resolve(self, s: float) -> "Normal":
        """A known `sd` moves to `prior_sd`, so that one field says everything."""
        return replace(self, sd=None, prior_sd=resolve_scale(self.prior_sd, s) if self.sd is None else self.sd)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        return [
            f"{name}[i] ~ N(mean[i], sd_y^2 / weights[i])",
            scale_equation("sd_y", self.prior_sd),
            "mean[i] ~ N(mu[i], sd^2)",
        ]
