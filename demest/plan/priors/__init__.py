"""Each prior as the sampler sees it. Importing a module here registers its priors."""

from demest.plan.priors import ar, bym2, cohort, dlm, independent, mix, spline, svd
from demest.plan.priors.term import TermPlan, plan_term

__all__ = ["TermPlan", "ar", "bym2", "cohort", "dlm", "independent", "mix", "plan_term", "spline", "svd"]
