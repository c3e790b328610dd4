"""The prior for effects that are known, exactly or nearly."""

from __future__ import annotations

from dembase import Values
from dembase.align import extend_plan
from dembase.arrays import DemographicArray
from demest.spec import checks
from demest.spec.literals import in_brief
from demest.spec.priors.prior import Prior, TermContext


class Known(Prior):
    """Each element is normal with its own `mean` and `sd`, matched by label, and is fixed where `sd` is 0."""

    mean: Values | float
    sd: Values | float = 0

    def __post_init__(self) -> None:
        self._settle("mean", checks.number_or_array)
        self._settle("sd", checks.number_or_array, least=0)

    def _resolve(self, term: TermContext) -> Known:
        for name, value in (("mean", self.mean), ("sd", self.sd)):
            if isinstance(value, DemographicArray):
                extend_plan(value.dimensions, term.dimensions, None, (f"Known({name})", term.name))
        return self

    def _equations(self, term: TermContext) -> list[str]:
        if checks.is_number(self.sd) and self.sd == 0:
            return [f"effect[j] = {in_brief(self.mean)}"]
        return ["effect[j] ~ N(mean[j], sd[j]^2)", f"mean = {in_brief(self.mean)}", f"sd = {in_brief(self.sd)}"]
