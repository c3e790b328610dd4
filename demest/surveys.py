"""Survey estimates as counts that a model can take."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dembase import Counts, DemographicError, Values
from dembase.checks import check_choice, check_number
from dembase.operations.compatible import repeated_to
from demest.plan.outcomes import refuse


class EquivalentSample(NamedTuple):
    """Events and exposure, or successes and trials."""

    y: Counts
    exposure: Counts


def equivalent_sample(mean: Values, se: Values, *, to: str = "binomial", epsilon: float = 1e-6) -> EquivalentSample:
    """The `y` and `exposure` of a simple random sample that would give these estimates and standard errors.

    For proportions, `to="binomial"`, exposure is mean (1 - mean) / se^2, rounded. For rates, `to="poisson"`, it is
    mean / se^2. Both results are missing where an input is, or where `se` is below `epsilon`.
    """
    for name, array in {"mean": mean, "se": se}.items():
        if not isinstance(array, Values):
            raise DemographicError(f"`{name}` must be Values, not {type(array).__name__}.", "Read it with Values.")
    to = to.casefold() if isinstance(to, str) else to
    check_choice("to", to, ["binomial", "poisson"])
    check_number("epsilon", epsilon, positive=True)
    if absent := [name for name in mean.dims if name not in se.dims]:
        raise DemographicError(f"`se` lacks the dimension `{absent[0]}`.", "Give each estimate its own standard error.")
    layout, estimate = mean.dimensions, mean.to_numpy()
    error = np.broadcast_to(repeated_to(se, layout, names=("se", "mean")), mean.shape)
    for name, cells in {"mean": estimate, "se": error}.items():
        headline = f"`{name}` has negative or infinite values."
        refuse((cells < 0) | np.isinf(cells), cells, layout, headline, "If they are codes, make them missing (NaN).")
    if to == "binomial":
        fix = 'Divide percentages, and their standard errors, by 100. For rates, pass to="poisson".'
        refuse(estimate > 1, estimate, layout, "`mean` has proportions above 1.", fix)
    variance = np.where(error < epsilon, np.nan, error) ** 2
    size = estimate * (1 - estimate if to == "binomial" else 1) / variance
    exposure = np.rint(size) if to == "binomial" else size
    return EquivalentSample(Counts._build(np.rint(estimate * size), layout), Counts._build(exposure, layout))
