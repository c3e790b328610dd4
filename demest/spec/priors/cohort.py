"""Cohort effects, as the prior of an interaction between age and time."""

from dataclasses import replace

from dembase.errors import DemographicError
from demest.spec import checks
from demest.spec.priors.along import choose_along
from demest.spec.priors.dlm_parts import Damp
from demest.spec.priors.error import Error
from demest.spec.priors.prior import Prior, TermContext
from demest.spec.scales import HalfT, ScalePrior, proper_scale_prior, resolve_scale, scale_equation


class Cohort(Prior):
    """People born together share an effect, which is a damped random walk from one cohort to the next.

    It is for a term with both age and time, and makes an age-period model an age-period-cohort one. `scale` is the
    prior on the standard deviation of the walk's steps, and `damp=None` removes the damping.
    """

    scale: ScalePrior = HalfT()
    damp: Damp | None = Damp()
    error: Error = Error()

    def __post_init__(self) -> None:
        self._settle("scale", proper_scale_prior)
        self._settle("damp", checks.instance, Damp, optional=True)
        self._settle("error", checks.instance, Error)

    def _resolve(self, term: TermContext) -> "Cohort":
        age, time = term.name_of("age"), term.name_of("time")
        if age is None or time is None or term.name_of("cohort"):
            raise DemographicError(
                f"`Cohort` is for a term with an age and a time, and no cohort, which `{term.name}` is not.",
                "Write, say, mean ~ age * time and age:time ~ Cohort().",
                "If the data have a cohort dimension of their own, give its term a DLM().",
            )
        dimension = term.dimensions[term.dims.index(choose_along("Cohort", time, term))]
        if dimension.step is None:
            raise DemographicError(
                f"The `Cohort` prior of `{term.name}` needs periods of equal length.",
                f"`{time}` has {dimension.span()}.",
                "Merge them with collapse_intervals(), or leave out the odd ones.",
            )
        return replace(self, scale=resolve_scale(self.scale, term.scale), error=self.error._resolve(term))

    def _equations(self, term: TermContext) -> list[str]:
        age, time = term.name_of("age"), term.name_of("time")
        return [
            f"effect[a, t] = cohort[t - a] + error[a, t], by {age} and {time}{term.series_phrase(age, time)}",
            "an age group wider than a step of time takes the mean of the cohorts within it",
            f"cohort[c] ~ N({'damp * ' if self.damp else ''}cohort[c-1], scale_step^2), from 0 before the oldest",
            scale_equation("scale_step", self.scale),
            *([self.damp._equation()] if self.damp else []),
            *self.error._equations("a, t"),
        ]
