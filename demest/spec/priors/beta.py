"""The prior on a parameter with a limited range, such as a share or a correlation."""

from dataclasses import replace
from typing import Any

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.base import Spec, Unsuitable


class Beta(Spec):
    """The prior `min + (max - min) * Beta(shape1, shape2)`. The limits default to the parameter's whole range."""

    shape1: float = 1
    shape2: float = 1
    min: float | None = None
    max: float | None = None

    def __post_init__(self) -> None:
        self._settle("shape1", checks.number, above=0)
        self._settle("shape2", checks.number, above=0)
        self._settle("min", checks.number, optional=True)
        self._settle("max", checks.number, optional=True)
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise DemographicError(
                "`min` of `Beta` must be below `max`.",
                f"They are {self.min:g} and {self.max:g}.",
                "To fix the parameter, give a number in place of Beta(...).",
            )

    def _limits(self, least: float, most: float) -> tuple[float, float]:
        return least if self.min is None else self.min, most if self.max is None else self.max


def beta_or_number(value: Any, least: float, most: float, *, ends: bool) -> Beta | float:
    """Check the prior of a parameter with this range. A number may equal a limit only if `ends`."""
    wanted = f"a number or a Beta(...) between {least:g} and {most:g}"
    if isinstance(value, Beta):
        lower, upper = value._limits(least, most)
        if not least <= lower < upper <= most:
            raise Unsuitable(wanted)
        return value
    if not checks.is_number(value) or not (least <= value <= most if ends else least < value < most):
        raise Unsuitable(wanted)
    return float(value)


def resolve_beta(prior: Beta | float, least: float, most: float) -> Beta | float:
    """The prior with its limits filled in."""
    if not isinstance(prior, Beta):
        return prior
    lower, upper = prior._limits(least, most)
    return replace(prior, min=lower, max=upper)


def beta_equation(symbol: str, prior: Beta | float) -> str:
    """The equation of a resolved prior."""
    if not isinstance(prior, Beta):
        return f"{symbol} = {prior:g}"
    lower, upper = prior._limits(0, 1)
    stretch = "" if (lower, upper) == (0, 1) else f"{lower:g} + {upper - lower:g} * "
    return f"{symbol} ~ {stretch}Beta({prior.shape1:g}, {prior.shape2:g})"
