"""Priors on single parameters, in the form that the sampler takes."""

from __future__ import annotations

import math
from dataclasses import dataclass

from demest.sampler.scales import Law
from demest.spec import Beta, Damp, Flat, HalfT
from demest.spec.scales import ScalePrior

# A free scale stays within these multiples of its natural size, so that its square can be divided by.
SMALLEST, LARGEST = 1e-9, 1e7


@dataclass(frozen=True)
class ScaleLaw:
    """The prior of one parameter; `Law` says what `a` and `b` mean. A fixed one has the value `typical`."""

    law: int
    typical: float
    a: float = 0
    b: float = 0
    lower: float = 0
    upper: float = math.inf

    @property
    def is_free(self) -> bool:
        """Whether the parameter is estimated."""
        return self.law != Law.FIXED

    @property
    def is_flat(self) -> bool:
        """Whether the prior is improper."""
        return self.law == Law.POWER

    @property
    def is_zero(self) -> bool:
        """Whether the parameter is fixed at 0."""
        return not self.is_free and self.typical == 0


def fixed(value: float) -> ScaleLaw:
    """A parameter that is known."""
    return ScaleLaw(Law.FIXED, value)


def scale_law(prior: ScalePrior, s: float) -> ScaleLaw:
    """The law of a standard deviation with a resolved prior, in a model whose default scale is `s`."""
    if isinstance(prior, Flat):
        return ScaleLaw(Law.POWER, s, a=prior.on == "variance", lower=SMALLEST * s, upper=LARGEST * s)
    if not isinstance(prior, HalfT):
        return fixed(prior)
    assert prior.scale is not None and prior.max is not None
    typical = min(prior.scale, prior.max)
    upper = min(prior.max, LARGEST * max(prior.scale, s))
    return ScaleLaw(Law.HALF_T, min(typical, s), prior.df, prior.scale, SMALLEST * min(typical, s), upper)


def damp_law(damp: Damp | None) -> ScaleLaw:
    """The law of a damping coefficient; none is a coefficient of 1."""
    if damp is None or damp.coef is not None:
        return fixed(1 if damp is None or damp.coef is None else damp.coef)
    return ScaleLaw(Law.BETA, (damp.min + damp.max) / 2, damp.shape1, damp.shape2, damp.min, damp.max)


def beta_law(prior: Beta | float) -> ScaleLaw:
    """The law of a parameter with a limited range, given its resolved prior."""
    if not isinstance(prior, Beta):
        return fixed(prior)
    assert prior.min is not None and prior.max is not None
    return ScaleLaw(Law.BETA, (prior.min + prior.max) / 2, prior.shape1, prior.shape2, prior.min, prior.max)


def shrinkage_law(median: float) -> ScaleLaw:
    """The uniform shrinkage prior on the shape of a gamma distribution."""
    return ScaleLaw(Law.SHRINKAGE, median, a=median, lower=SMALLEST * median, upper=LARGEST * median)
