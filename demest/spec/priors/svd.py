"""Age profiles from the principal components of reference schedules."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dembase import Values
from dembase.dimension import Dimension
from dembase.errors import DemographicError
from dembase.operations.compatible import repeated_to
from demest.spec import checks
from demest.spec.base import Unsuitable
from demest.spec.literals import in_brief
from demest.spec.priors.along import choose_along
from demest.spec.priors.dlm_parts import Damp
from demest.spec.priors.error import Error
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, ScalePrior, proper_scale_prior, resolve_scale, scale_equation

MAX_COMPONENTS = 20


class SVD(Prior):
    """Age profiles vary in the `n` main ways that the reference `schedules` do, such as national death rates by year.

    `schedules` holds rates, probabilities or means by age, and each combination of its other dimensions is one
    schedule. The main effect of age is centred on their mean. In a term with time, each component's coefficient is a
    random walk with drift, as in the Lee-Carter model.

    `scale` is the prior on the standard deviation of the coefficients or, with time, of their steps, and `drift` that
    of the drifts. The schedules' own coefficients have a standard deviation of 1. `damp` draws the walk to its line.
    """

    schedules: Values
    n: int = 3
    scale: ScalePrior = HalfT()
    drift: ScalePrior = HalfT()
    damp: Damp | None = None
    error: Error = Error()

    def __post_init__(self) -> None:
        self._settle("schedules", _schedules)
        self._settle("n", checks.whole_number, least=1, most=MAX_COMPONENTS)
        self._settle("scale", proper_scale_prior)
        self._settle("drift", proper_scale_prior)
        self._settle("damp", checks.instance, Damp, optional=True)
        self._settle("error", checks.instance, Error)

    def _matched(self, age: Dimension) -> tuple[np.ndarray, list[Dimension]]:
        """The schedules at these ages, which are the first axis, and their dimensions."""
        layout = [age, *(dimension for dimension in self.schedules.dimensions if dimension.dimtype != "age")]
        return repeated_to(self.schedules, layout, names=("schedules", "y")), layout

    def _resolve(self, term: TermContext) -> SVD:
        age, time = term.name_of("age"), term.name_of("time")
        if age is None:
            raise DemographicError(
                f"`SVD` is for a term with age, which `{term.name}` lacks.", "Use it for age, or age:time, say."
            )
        if time is not None:
            choose_along("SVD", time, term)
        elif self.drift != HalfT() or self.damp is not None:
            given = "drift" if self.damp is None else "damp"
            raise DemographicError(f"`{given}` of `SVD` is for a term with time, not `{term.name}`.", "Leave it out.")
        self._matched(term.dimensions[term.dims.index(age)])
        unit = term.scale / term.s  # the components carry the units of the data
        drift = self.drift if time is None else resolve_scale(self.drift, unit)
        return replace(self, scale=resolve_scale(self.scale, unit), drift=drift, error=self.error._resolve(term))

    def _equations(self, term: TermContext) -> list[str]:
        age, time = term.name_of("age"), term.name_of("time")
        at = "" if time is None else ", t"
        mean = "mean[a] + " if len(term.dims) == 1 else ""
        total = f"{mean}the sum over c of component[a, c] * coef[c{at}] + error[a{at}]"
        lines = [
            f"effect[a{at}] = {total}{term.series_phrase(age, time)}",
            f"the {self.n} components are those of {in_brief(self.schedules)}, on the link scale and without levels",
        ]
        if time is None:
            lines += ["coef[c] ~ N(0, scale_coef^2)", scale_equation("scale_coef", self.scale)]
        else:
            lines += [
                f"coef[c, t] = drift[c] * t + walk[c, t], with t = 1, 2, ... along {time}",
                f"walk[c, t] ~ N({'damp * ' if self.damp else ''}walk[c, t-1], scale_step^2), from walk[c, 0] = 0",
                "drift[c] ~ N(0, scale_drift^2)",
                scale_equation("scale_step", self.scale),
                scale_equation("scale_drift", self.drift),
                *([self.damp._equation()] if self.damp else []),
            ]
        return lines + self.error._equations(f"a{at}")


def _schedules(value: Any) -> Values:
    if not isinstance(value, Values):
        raise Unsuitable("a Values", "For death rates, divide the Counts of deaths by those of exposure.")
    dimtypes = [dimension.dimtype for dimension in value.dimensions]
    if "age" not in dimtypes or len(dimtypes) < 2:
        raise Unsuitable("an array by age and by something that tells its schedules apart, such as year or country")
    return checks.array(value, missing=True, infinite=True)
