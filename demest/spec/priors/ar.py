"""The stationary autoregressive prior."""

from dataclasses import replace
from typing import Any

from demest.spec import checks
from demest.spec.base import Unsuitable
from demest.spec.priors.along import choose_along
from demest.spec.priors.beta import Beta, beta_equation, beta_or_number, resolve_beta
from demest.spec.priors.covariates import Covariates
from demest.spec.priors.error import Error
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, ScalePrior, proper_scale_prior, resolve_scale, scale_equation

MAX_ORDER = 6


class AR(Prior):
    """A stationary autoregression along an ordered dimension, so that forecasts return to the mean.

    `scale` is the prior on the standard deviation of its steps. `correlation` is the prior on the partial
    autocorrelations, between -1 and 1: a Beta or a number, or a list with one for each lag up to `order`.
    """

    order: int = 1
    along: str | None = None
    scale: ScalePrior = HalfT()
    correlation: Beta | float | tuple[Beta | float, ...] = Beta(2, 2)
    covariates: Covariates | None = None
    error: Error = Error()

    def __post_init__(self) -> None:
        self._settle("order", checks.whole_number, least=1, most=MAX_ORDER)
        self._settle("along", checks.label)
        self._settle("scale", proper_scale_prior, zero=False)
        self._settle("correlation", _correlations, self.order)
        self._settle("covariates", checks.instance, Covariates, optional=True)
        self._settle("error", checks.instance, Error)

    @property
    def _by_lag(self) -> dict[str, Beta | float]:
        priors = self.correlation if isinstance(self.correlation, tuple) else (self.correlation,) * self.order
        return {f"correlation_{lag}": prior for lag, prior in enumerate(priors, 1)}

    def _resolve(self, term: TermContext) -> "AR":
        return replace(
            self,
            along=choose_along("AR", self.along, term),
            scale=resolve_scale(self.scale, term.scale),
            correlation=tuple(resolve_beta(prior, -1, 1) for prior in self._by_lag.values()),
            covariates=self.covariates and self.covariates._resolve(term),
            error=self.error._resolve(term),
        )

    def _equations(self, term: TermContext) -> list[str]:
        parts = "level[k] + covariates[k] + error[k]" if self.covariates else "level[k] + error[k]"
        lines = [f"effect[k] = {parts}, with k along {self.along}{term.series_phrase(self.along)}"]
        if self.order == 1:
            lines.append("level[k] ~ N(correlation_1 * level[k-1], scale_step^2), stationary from the start")
        else:
            expected = " + ".join(f"phi_{lag} * level[k-{lag}]" for lag in range(1, self.order + 1))
            lines.append(f"level[k] ~ N({expected}, scale_step^2), stationary from the start")
            lines.append(f"phi is such that the partial autocorrelations are {', '.join(self._by_lag)}")
        lines.append(scale_equation("scale_step", self.scale))
        lines += [beta_equation(name, prior) for name, prior in self._by_lag.items()]
        if self.covariates:
            lines += self.covariates._equations(term, "k")
        return lines + self.error._equations("k")


def _correlations(value: Any, order: int) -> Beta | float | tuple[Beta | float, ...]:
    if not isinstance(value, list | tuple):
        return beta_or_number(value, -1, 1, ends=False)
    if len(value) != order:
        raise Unsuitable(f"one prior, or a list of {order}: one for each lag up to `order`")
    priors = tuple(beta_or_number(prior, -1, 1, ends=False) for prior in value)
    return priors if order > 1 else priors[0]
