"""Each prior as the sampler sees it. Importing a module here registers its priors."""

from demest.plan.priors import dlm, independent
from demest.plan.priors.term import TermPlan, plan_term

__all__ = ["TermPlan", "dlm", "independent", "plan_term"]
