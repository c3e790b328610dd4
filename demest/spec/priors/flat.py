"""The flat prior."""

from typing import Any, ClassVar

from demest.spec import checks
from demest.spec.base import Unsuitable
from demest.spec.priors.prior import Prior, TermContext


class Flat(Prior):
    """An improper uniform prior: for a term, coefficients, a starting level or trend, or a standard deviation.

    For a standard deviation, `on="variance"` makes it uniform on the square instead.
    """

    on: str = "sd"
    suits_intercept: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._settle("on", checks.choice, "sd", "variance")

    def _equations(self, term: TermContext) -> list[str]:
        return ["effect[j] ~ flat" if term.dimensions else "intercept ~ flat"]


def flat_or(value: Any, *kinds: type) -> Any:
    """Check an argument that takes one of `kinds` or a flat prior on something other than a standard deviation."""
    if isinstance(value, Flat) and value.on != "sd":
        raise Unsuitable("Flat() without `on`", "`on` is for the prior of a standard deviation.")
    return checks.instance(value, *kinds, Flat)
