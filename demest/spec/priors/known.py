"""The prior for effects that are known, exactly or nearly."""

from __future__ import annotations

from typing import TYPE_CHECKING

from demest.spec import checks
from demest.spec.literals import in_brief
from demest.spec.priors.prior import Prior, TermContext

if TYPE_CHECKING:
    from dembase import Values


class Known(Prior):
    """Each element is normal with its own `mean` and `sd`, matched by label, and is fixed where `sd` is 0."""

    mean: Values | float
    sd: Values | float = 0

    def __post_init__(self) -> None:
        self._settle("mean", checks.number_or_array)
        self._settle("sd", checks.number_or_array, least=0)

    def _equations(self, term: TermContext) -> list[str]:
        if checks.is_number(self.sd) and self.sd == 0:
            return [f"effect[j] = {in_brief(self.mean)}"]
        return ["effect[j] ~ N(mean[j], sd[j]^2)", f"mean = {in_brief(self.mean)}", f"sd = {in_brief(self.sd)}"]
