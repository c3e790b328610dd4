"""The data model for counts that were randomly rounded."""

from demest.spec.likelihoods.likelihood import Likelihood


class Round3(Likelihood):
    """The true count was rounded to the nearer multiple of 3 with probability 2/3, and otherwise to the farther."""

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        return [f"{name}[i] = true[i], randomly rounded to base 3"]
