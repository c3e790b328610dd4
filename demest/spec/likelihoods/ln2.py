"""The log-normal data model with biases whose signs can be constrained."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dembase import Values
from demest.spec import checks
from demest.spec.base import Spec, Unsuitable
from demest.spec.likelihoods.likelihood import Likelihood
from demest.spec.literals import in_brief
from demest.spec.scales import HalfT, ScalePrior, resolve_scale, scale_equation, scale_prior


class InvChiSq(Spec):
    """A scaled inverse chi-squared prior on a variance. `max` bounds the standard deviation; by default 10 scale_sq."""

    df: float
    scale_sq: float
    max: float | None = None

    def __post_init__(self) -> None:
        self._settle("df", checks.number, above=0)
        self._settle("scale_sq", checks.number, above=0)
        self._settle("max", checks.number, above=0, infinite=True, optional=True)


class LN2(Likelihood):
    """The log of a count is normal about the log of the true count plus a bias, one for each cell of `constraint`.

    In `constraint`, NaN leaves a bias free, 1 and -1 fix its sign, and 0 fixes it at 0. `sd` is the prior on the
    standard deviation of the errors; the model's `prior_sd` is the prior on that of the biases. `add1` adds 1 to both
    counts before taking logs.
    """

    constraint: Values
    structural_zeros: Values | str | None = None
    concordances: Mapping[str, Any] | None = None
    sd: ScalePrior | InvChiSq = HalfT()
    add1: bool = True

    def __post_init__(self) -> None:
        self._settle("constraint", _constraint)
        self._settle("structural_zeros", checks.structural_zeros)
        self._settle("concordances", checks.concordances)
        self._settle("sd", scale_prior, InvChiSq)
        if checks.is_number(self.sd):
            self._settle("sd", checks.number, above=0)
        self._settle("add1", checks.flag)

    @property
    def _has_prior_sd(self) -> bool:
        return True

    def _resolve(self, s: float) -> LN2:
        if isinstance(self.sd, InvChiSq):
            return replace(self, sd=replace(self.sd, max=self.sd.max or 10 * self.sd.scale_sq))
        return replace(self, sd=resolve_scale(self.sd, s))

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        plus = " + 1" if self.add1 else ""
        if isinstance(self.sd, InvChiSq):
            errors = f"sd_y^2 ~ Inv-chi^2(df {self.sd.df:g}, {self.sd.scale_sq:.4g}), sd_y at most {self.sd.max:.4g}"
        else:
            errors = scale_equation("sd_y", self.sd)
        return [
            f"log({name}[i]{plus}) ~ N(log(true[i]{plus}) + bias[j], sd_y^2), where cell i lies in group j",
            errors,
            f"bias[j] ~ N(0, sd^2), within the constraint {in_brief(self.constraint)}",
        ]


def _constraint(value: Any) -> Values:
    cells = checks.array(value, missing=True).to_numpy()
    if not np.isin(cells[~np.isnan(cells)], (-1, 0, 1)).all():
        raise Unsuitable("an array of -1, 0, 1 and NaN")
    return value
