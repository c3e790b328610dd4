"""The parts of a dynamic linear model: level, trend, damping and season."""

from dataclasses import replace

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.base import Spec
from demest.spec.priors.flat import Flat, flat_or
from demest.spec.priors.prior import TermContext
from demest.spec.scales import HalfT, ScalePrior, resolve_scale, scale_prior

MAX_SEASONS = 1000


class Level(Spec):
    """The level of a DLM. `scale` is the prior on the standard deviation of its steps."""

    scale: ScalePrior = HalfT()

    def __post_init__(self) -> None:
        self._settle("scale", scale_prior)

    def _resolve(self, term: TermContext) -> "Level":
        return Level(resolve_scale(self.scale, term.scale))


class Initial(Spec):
    """The normal prior on the starting trend of a DLM. `sd` defaults to `mult` times the term's default scale."""

    mean: float = 0
    sd: float | None = None
    mult: float = 1

    def __post_init__(self) -> None:
        self._settle("mean", checks.number)
        self._settle("sd", checks.number, least=0, optional=True)
        self._settle("mult", checks.number, above=0)

    def _resolve(self, term: TermContext) -> "Initial":
        return Initial(self.mean, self.mult * term.scale if self.sd is None else self.sd)


class Trend(Spec):
    """The trend of a DLM. `scale` is the prior on the standard deviation of its steps; 0 gives a constant drift."""

    initial: Initial | Flat = Initial()
    scale: ScalePrior = HalfT()

    def __post_init__(self) -> None:
        self._settle("initial", flat_or, Initial)
        self._settle("scale", scale_prior)

    def _resolve(self, term: TermContext) -> "Trend":
        return Trend(self.initial._resolve(term), resolve_scale(self.scale, term.scale))  # type: ignore[arg-type]


class Damp(Spec):
    """The damping of a DLM: fixed at `coef`, or else `min + (max - min) * Beta(shape1, shape2)`."""

    coef: float | None = None
    shape1: float = 2
    shape2: float = 2
    min: float = 0.8
    max: float = 1

    def __post_init__(self) -> None:
        self._settle("coef", checks.number, least=0, most=1, optional=True)
        self._settle("shape1", checks.number, above=0)
        self._settle("shape2", checks.number, above=0)
        self._settle("min", checks.number, least=0, most=1)
        self._settle("max", checks.number, least=0, most=1)
        if self.min >= self.max:
            raise DemographicError(
                "`min` of `Damp` must be below `max`.",
                f"They are {self.min:g} and {self.max:g}.",
                "To fix the damping, give `coef`.",
            )

    def _equation(self) -> str:
        if self.coef is not None:
            return f"damp = {self.coef:g}"
        return f"damp ~ {self.min:g} + {self.max - self.min:g} * Beta({self.shape1:g}, {self.shape2:g})"


class Season(Spec):
    """`n` seasonal effects, each a random walk whose steps have a standard deviation with the prior `scale`.

    `start` is the standard deviation of the starting effects. It defaults to the scale of the half-t prior or, where
    `scale` is not a HalfT, to the term's default scale.
    """

    n: int
    scale: ScalePrior = HalfT()
    start: float | None = None

    def __post_init__(self) -> None:
        self._settle("n", checks.whole_number, least=2, most=MAX_SEASONS)
        self._settle("scale", scale_prior)
        self._settle("start", checks.number, above=0, optional=True)

    def _resolve(self, term: TermContext) -> "Season":
        scale = resolve_scale(self.scale, term.scale)
        return replace(self, scale=scale, start=self.start or (scale.scale if isinstance(scale, HalfT) else term.scale))
