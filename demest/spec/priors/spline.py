"""The penalised spline."""

import math
from dataclasses import replace

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.priors.along import choose_along
from demest.spec.priors.covariates import Covariates
from demest.spec.priors.error import Error
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, ScalePrior, proper_scale_prior, resolve_scale, scale_equation

FEWEST, MOST_BY_DEFAULT, MOST = 4, 20, 100


class Spline(Prior):
    """A straight line plus a smooth curve made of `n` cubic B-splines, by default along age.

    The curve's coefficients are a second-order random walk. `scale` is the prior on the curve's typical distance from
    the line, and `slope` that on the line's typical distance from its mean. `n` defaults to 0.7 for each label, from 4
    to 20. The spline uses the ages or times themselves, so groups may be uneven or have gaps.
    """

    n: int | None = None
    along: str | None = None
    scale: ScalePrior = HalfT()
    slope: ScalePrior = HalfT()
    covariates: Covariates | None = None
    error: Error = Error()

    def __post_init__(self) -> None:
        if self.n is not None:
            self._settle("n", checks.whole_number, least=FEWEST, most=MOST)
        self._settle("along", checks.label)
        self._settle("scale", proper_scale_prior)
        self._settle("slope", proper_scale_prior)
        self._settle("covariates", checks.instance, Covariates, optional=True)
        self._settle("error", checks.instance, Error)

    def _resolve(self, term: TermContext) -> "Spline":
        along = choose_along("Spline", self.along or term.name_of("age"), term, gaps=True)
        dimension = term.dimensions[term.dims.index(along)]
        if len(dimension) < FEWEST:
            raise DemographicError(
                f"The `Spline` for `{term.name}` needs at least {FEWEST} labels of `{along}`.",
                f"There are {len(dimension)}: {dimension.span()}.",
                "Use Exch().",
            )
        return replace(
            self,
            n=self.n or min(max(math.ceil(len(dimension) * 7 / 10), FEWEST), MOST_BY_DEFAULT),
            along=along,
            scale=resolve_scale(self.scale, term.scale),
            slope=resolve_scale(self.slope, term.scale),
            covariates=self.covariates and self.covariates._resolve(term),
            error=self.error._resolve(term),
        )

    def _equations(self, term: TermContext) -> list[str]:
        parts = "spline[k] + covariates[k] + error[k]" if self.covariates else "spline[k] + error[k]"
        lines = [
            f"effect[k] = {parts}, with k along {self.along}{term.series_phrase(self.along)}",
            f"spline[k] = slope * x[k] + scale_curve * curve[k], with x the standardised midpoints of {self.along}",
            f"curve = {self.n} cubic B-splines, less their straight line, scaled to a mean variance of 1",
            "the B-splines' coefficients are a second-order random walk",
            "slope ~ N(0, scale_slope^2)",
            scale_equation("scale_curve", self.scale),
            scale_equation("scale_slope", self.slope),
        ]
        if self.covariates:
            lines += self.covariates._equations(term, "k")
        return lines + self.error._equations("k")
