"""The data model for a source without error."""

from demest.spec.likelihoods.likelihood import Likelihood


class Exact(Likelihood):
    """The data are the true counts of a component of an account."""

    def _equations(self, name: str, has_exposure: bool) -> list[str]:
        return [f"{name}[i] = true[i]"]
