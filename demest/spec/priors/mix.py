"""The mixture prior, for interactions whose pattern changes along an ordered dimension."""

from dataclasses import replace
from typing import Any

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.base import Spec, Unsuitable, bad_argument
from demest.spec.priors.along import choose_along
from demest.spec.priors.dlm_parts import Damp
from demest.spec.priors.error import Error
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, resolve_scale, scale_equation

PROBIT_LIMIT = 4
MOST_COMPONENTS = 50


def _positive_scale(value: Any) -> HalfT | float | None:
    if isinstance(value, HalfT):
        return value
    if not checks.is_number(value):
        raise Unsuitable("HalfT(...) or a number, which fixes the standard deviation")
    return checks.number(value, above=0)


class Components(Spec):
    """The components of a Mix prior. `scale` is the prior on the standard deviation of their factors."""

    scale: HalfT | float = HalfT()

    def __post_init__(self) -> None:
        self._settle("scale", _positive_scale)


class Weights(Spec):
    """The weights of a Mix prior, whose probits vary about levels that follow an autoregression.

    The autoregression's constant is N(`mean`, `sd`^2), and its coefficient has the prior `damp`. `scale1` is the prior
    on the standard deviation of the probits about their levels, and `scale2` on that of the levels' steps.
    """

    mean: float = 0
    sd: float = 1
    damp: Damp = Damp()
    scale1: HalfT | float = HalfT()
    scale2: HalfT | float = HalfT()

    def __post_init__(self) -> None:
        self._settle("mean", checks.number)
        self._settle("sd", checks.number, above=0)
        self._settle("damp", checks.instance, Damp)
        self._settle("scale1", _positive_scale)
        self._settle("scale2", _positive_scale)
        if self.damp.coef == 1:
            fact = "The levels start from their stationary distribution, and an undamped walk has none."
            raise bad_argument("damp", "`damp` of `Weights` must be below 1.", fact)


class Mix(Prior):
    """Each element of an interaction follows one of a few components, whose weights drift along an ordered dimension.

    A component is a product of factors, one for each of the term's other dimensions. At most `max_components` are used.
    """

    along: str | None = None
    components: Components = Components()
    weights: Weights = Weights()
    covariates: None = None
    error: Error = Error()
    max_components: int = 10

    def __post_init__(self) -> None:
        self._settle("along", checks.label)
        self._settle("components", checks.instance, Components)
        self._settle("weights", checks.instance, Weights)
        self._settle("error", checks.instance, Error)
        self._settle("max_components", checks.whole_number, least=2, most=MOST_COMPONENTS)
        if self.covariates is not None:
            raise bad_argument("covariates", "`Mix` cannot have covariates.", "Put them in the prior of another term.")
        if self.error.robust:
            raise bad_argument("error", "`Mix` cannot have robust errors.", "Leave `robust` out.")

    def _resolve(self, term: TermContext) -> "Mix":
        if len(term.dimensions) < 2:
            raise DemographicError(f"`Mix` is a prior for interactions, and `{term.name}` is not one.", "Use DLM().")
        scales: dict[str, Any] = {
            "scale1": resolve_scale(self.weights.scale1, 0.5 * term.s),
            "scale2": resolve_scale(self.weights.scale2, term.scale),
        }
        return replace(
            self,
            along=choose_along("Mix", self.along, term),
            components=Components(resolve_scale(self.components.scale, term.scale)),  # type: ignore[arg-type]
            weights=replace(self.weights, **scales),
            error=self.error._resolve(term),
        )

    def _equations(self, term: TermContext) -> list[str]:
        product = " * ".join(f"factor[h, {dim}]" for dim in term.dims if dim != self.along)
        weights = self.weights
        return [
            f"effect[j] = {product} + error[j], where h is the component of element j",
            "factor ~ N(0, scale_components^2)",
            scale_equation("scale_components", self.components.scale),
            f"At step k along {self.along}, h is the first of 1, ..., {self.max_components - 1} to be chosen, "
            f"each with probability Phi(level1[k, h]), or else {self.max_components}",
            f"level1[k, h] ~ N(level2[k, h], scale1^2), within +/- {PROBIT_LIMIT}",
            "level2[k, h] ~ N(mean + damp * level2[k-1, h], scale2^2), from a stationary start",
            f"mean ~ N({weights.mean:g}, {weights.sd:g}^2)",
            weights.damp._equation(),
            scale_equation("scale1", weights.scale1),
            scale_equation("scale2", weights.scale2),
            *self.error._equations("j"),
        ]
