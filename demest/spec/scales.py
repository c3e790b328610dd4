"""Priors on standard deviations: HalfT, Flat, or a number that fixes the value."""

from dataclasses import replace
from typing import Any, TypeAlias

from demest.spec import checks
from demest.spec.base import Spec, Unsuitable
from demest.spec.priors.flat import Flat

TRUNCATION_QUANTILE = 0.999


class HalfT(Spec):
    """A half-t prior on a standard deviation, truncated at `max`.

    `scale` defaults to `mult` times the default scale of the place where the prior is used, and `max` to the 0.999
    quantile. `mult` has no effect when `scale` is given.
    """

    df: float = 7
    scale: float | None = None
    max: float | None = None
    mult: float = 1

    def __post_init__(self) -> None:
        self._settle("df", checks.number, above=0)
        self._settle("scale", checks.number, above=0, optional=True)
        self._settle("max", checks.number, above=0, infinite=True, optional=True)
        self._settle("mult", checks.number, above=0)

    def _resolve(self, default_scale: float) -> "HalfT":
        from scipy.special import stdtrit

        scale = self.scale or self.mult * default_scale
        limit = self.max or scale * float(stdtrit(self.df, (1 + TRUNCATION_QUANTILE) / 2))
        return replace(self, scale=scale, max=limit, mult=1)


ScalePrior: TypeAlias = HalfT | Flat | float


def scale_prior(value: Any, *others: type, optional: bool = False) -> Any:
    """Check an argument that holds the prior of a standard deviation."""
    if isinstance(value, (HalfT, Flat, *others)) or (value is None and optional):
        return value
    if not checks.is_number(value):
        kinds = ", ".join(f"{kind.__name__}(...)" for kind in (HalfT, Flat, *others))
        raise Unsuitable(f"{kinds} or a number, which fixes the standard deviation")
    return checks.number(value, least=0)


def proper_scale_prior(value: Any, *, zero: bool = True) -> Any:
    """The same where a flat prior could leave the posterior improper. `zero` says whether 0 is allowed."""
    if isinstance(value, HalfT):
        return value
    if not checks.is_number(value):
        raise Unsuitable("HalfT(...) or a number, which fixes the standard deviation")
    return checks.number(value, least=0) if zero else checks.number(value, above=0)


def resolve_scale(prior: ScalePrior, default_scale: float) -> ScalePrior:
    """The prior with its defaults filled in."""
    return prior._resolve(default_scale) if isinstance(prior, HalfT) else prior


def scale_equation(symbol: str, prior: ScalePrior) -> str:
    """The equation of a resolved prior on the standard deviation called `symbol`."""
    if isinstance(prior, HalfT):
        return f"{symbol} ~ half-t(df {prior.df:g}, scale {prior.scale:.4g}), at most {prior.max:.4g}"
    if isinstance(prior, Flat):
        return f"{symbol}^2 ~ flat" if prior.on == "variance" else f"{symbol} ~ flat"
    return f"{symbol} = {prior:.4g}"
