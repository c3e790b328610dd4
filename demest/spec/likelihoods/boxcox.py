"""The Box-Cox link of a rate, (rate^power - 1) / power, of which the log is the case of power 0."""

from typing import Any

import numpy as np

from demest.spec import checks
from demest.spec.likelihoods.likelihood import spread_and_mean


def checked(value: Any) -> float | None:
    """The power. Above 2, a small rate would soon differ from the link's lower limit by less than rounding."""
    return checks.number(value, least=0, most=2)


def link(rate: Any, power: float) -> Any:
    """The rate on the scale where terms add up."""
    with np.errstate(divide="ignore"):
        return np.expm1(power * np.log(rate)) / power if power else np.log(rate)


def inverse_link(eta: Any, power: float) -> Any:
    """The rate, which is 0 from -1 / power down."""
    with np.errstate(divide="ignore"):
        return np.exp(np.log1p(np.maximum(power * eta, -1)) / power if power else eta)


def scale_and_centre(observed: np.ndarray, has_exposure: bool, power: float) -> tuple[float, float]:
    """The default scale and the centre of the intercept's prior, in a model of counts."""
    if has_exposure:
        return 1.0, 0.0
    return spread_and_mean(link(observed + 1, power) if power else np.log1p(observed))


def equation(power: float) -> str:
    """How a rate varies about the sum of its terms."""
    if power:
        return f"(rate[i]^{power:g} - 1) / {power:g} ~ N(mu[i], sd^2), above {-1 / power:g}"
    return "log(rate[i]) ~ N(mu[i], sd^2)"
