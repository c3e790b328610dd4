"""The Conway-Maxwell-Poisson likelihood."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from dembase import Values
from demest.spec import checks
from demest.spec.base import Spec
from demest.spec.likelihoods import boxcox
from demest.spec.likelihoods.likelihood import Hierarchical

# The normalising constant takes about 1 / dispersion terms, so its log is kept within this distance of 0.
LOG_DISPERSION_LIMIT = 7


class Dispersion(Spec):
    """The normal prior on the log of each cell's dispersion in a CMP likelihood. An `sd` of 0 fixes it.

    Counts vary more than Poisson ones where the dispersion is below 1, and less where it is above.
    """

    mean: float = 0
    sd: float = 1

    def __post_init__(self) -> None:
        self._settle("mean", checks.number, least=-5, most=5)
        self._settle("sd", checks.number, least=0)


class CMP(Hierarchical):
    """Counts are Conway-Maxwell-Poisson: like Poisson ones, but with a variance of about the mean over a dispersion.

    Each cell has a rate and a dispersion of its own. The other arguments are those of Poisson.
    """

    dispersion: Dispersion = Dispersion()
    use_expose: bool | None = None
    structural_zeros: Values | str | None = None
    boxcox: float = 0
    parameter: ClassVar[str] = "rate"
    parameter_range: ClassVar[tuple[float, float]] = (0, math.inf)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle("dispersion", checks.instance, Dispersion)
        self._settle("use_expose", checks.flag, optional=True)
        self._settle("structural_zeros", checks.structural_zeros)
        self._settle("boxcox", boxcox.checked)

    def _scale_and_centre(self, observed: np.ndarray, has_exposure: bool) -> tuple[float, float]:
        return boxcox.scale_and_centre(observed, has_exposure, self.boxcox)

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        mean = "(rate[i] * exposure[i])" if has_exposure else "rate[i]"
        law = f"~ N({self.dispersion.mean:g}, {self.dispersion.sd:g}^2), within +/- {LOG_DISPERSION_LIMIT}"
        return [
            f"p({name}[i]) is proportional to ({mean}^{name}[i] / {name}[i]!)^dispersion[i]",
            f"log(dispersion[i]) {law if self.dispersion.sd else f'= {self.dispersion.mean:g}'}",
            boxcox.equation(self.boxcox),
        ]
