"""The prior that switches a term off."""

from demest.spec.priors.prior import Prior, TermContext


class Zero(Prior):
    """Every element is 0. This removes a margin that the formula must contain."""

    def _equations(self, term: TermContext) -> list[str]:
        return ["effect[j] = 0"]
