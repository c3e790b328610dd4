"""Each likelihood as the plans see it: its link, its checks of the data, and its compiled form."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from dembase import DemographicError
from dembase.align import describe_cells
from dembase.dimension import Dimension
from demest import spec
from demest.plan.scales import ScaleLaw, scale_law, shrinkage_law
from demest.sampler import likelihood as compiled
from demest.sampler.boxcox import BoxCoxPoisson, Cmp
from demest.sampler.cmp import draw_counts, log_normalisers
from demest.sampler.scales import Scales
from demest.spec.likelihoods import boxcox
from demest.spec.likelihoods.cmp import LOG_DISPERSION_LIMIT
from demest.spec.likelihoods.likelihood import Likelihood
from demest.spec.resolve import ResolvedModel

_OUTCOMES: dict[type[Likelihood], type[Outcome]] = {}


def plan_outcome(model: ResolvedModel) -> Outcome:
    """The outcome of a model that has a formula."""
    if type(model.likelihood) not in _OUTCOMES:
        raise DemographicError(
            f"`{type(model.likelihood).__name__}` describes how a data set measures true counts, and has no rates.",
            f"Use it as a data model in estimate_counts(), or use one of: {', '.join(k.__name__ for k in _OUTCOMES)}.",
        )
    return _OUTCOMES[type(model.likelihood)](model)


def refuse(bad: np.ndarray, values: np.ndarray, dimensions: Sequence[Dimension], headline: str, fix: str) -> None:
    """Raise an error that names the cells where `bad` holds, if there are any."""
    if bad.any():
        raise DemographicError(headline, f"Found {describe_cells(dimensions, bad, values)}.", fix)


class Outcome:
    """A subclass names its likelihood in `class Name(Outcome, likelihood=...)`.

    `size` is exposure, trials or weight. `theta` is the cell's rate, probability or mean, and `eta` its link. `own`
    holds values of the likelihood's own parameter, if it has one, which broadcast against theta.
    """

    name: ClassVar[str]
    # What `size` is called in messages.
    size_name: ClassVar[str] = "exposure"

    def __init_subclass__(cls, likelihood: type[Likelihood] | None = None) -> None:
        if likelihood is not None:
            _OUTCOMES[likelihood] = cls

    def __init__(self, model: ResolvedModel) -> None:
        self.y_name = model.name
        # The likelihood's own parameter, by the name under which it is stored.
        self.scales: dict[str, ScaleLaw] = {}
        # Or one that each cell has, by its name in the state of the compiled likelihood.
        self.cell_parameters: tuple[str, ...] = ()
        # The power of a Box-Cox link, or 0 for any other.
        self.power: float = getattr(model.likelihood, "boxcox", 0)

    @property
    def slowness(self) -> int:
        """Each cell's own dispersion, or the limit of a Box-Cox link, about halves the effective draws."""
        return 2 if self.power or self.cell_parameters else 1

    def link(self, theta: Any) -> Any:
        """The parameter on the scale where terms add up."""
        raise NotImplementedError

    def inverse_link(self, eta: Any) -> Any:
        """The inverse of `link`."""
        raise NotImplementedError

    def draw_own(self, shape: tuple[int, ...], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Each of `cell_parameters`, from its prior."""
        return {}

    def simulate(self, theta: np.ndarray, size: Any, rng: np.random.Generator, own: Any = None) -> np.ndarray:
        """New data, which are missing where `size` is."""
        theta, size = np.broadcast_arrays(theta, size)
        missing = np.isnan(size)
        return np.where(missing, np.nan, self._simulate(theta, np.where(missing, 1, size), rng, own))

    def _simulate(self, theta: np.ndarray, size: np.ndarray, rng: np.random.Generator, own: Any) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, y: Any, theta: Any, size: Any, own: Any = None) -> np.ndarray:
        """The log probability or density of y, with all its constants."""
        raise NotImplementedError

    def start(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """A rough eta for each cell. Here and below, a missing cell has 0 for both y and size."""
        raise NotImplementedError

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """-1 or 1 where the likelihood does not vanish as eta runs to that side, and otherwise 0."""
        return np.zeros(y.shape)

    def compile(self, y: np.ndarray, size: np.ndarray, run_length: int, changing: bool, constrained: bool) -> Any:
        """A new `demest.sampler.likelihood.Likelihood`. Cells are `constrained` if anything else restricts eta."""
        raise NotImplementedError

    def check(self, y: np.ndarray, size: np.ndarray, dimensions: Sequence[Dimension]) -> None:
        """Refuse data that this likelihood cannot have produced. Missing cells are NaN."""
        name = self.size_name
        refuse(np.isinf(y), y, dimensions, f"`{self.y_name}` has infinite values.", "Make them missing (NaN).")
        refuse(np.isinf(size), size, dimensions, f"`{name}` has infinite values.", "Correct them.")
        refuse(size < 0, size, dimensions, f"`{name}` has negative values.", "Correct them.")
        headline = f"`{name}` is missing where `{self.y_name}` is not."
        refuse(np.isnan(size) & ~np.isnan(y), y, dimensions, headline, "Supply it, or make those cells missing too.")

    def _check_counts(self, y: np.ndarray, dimensions: Sequence[Dimension]) -> None:
        fix = "If these are codes for missing values, make them NaN. For net flows, use a Normal likelihood."
        refuse(y < 0, y, dimensions, f"`{self.y_name}` has negative counts.", fix)
        fix = "Use round() for estimated counts, or equivalent_sample() for survey estimates."
        refuse(y % 1 > 0, y, dimensions, f"`{self.y_name}` has counts that are not whole numbers.", fix)


class PoissonOutcome(Outcome, likelihood=spec.Poisson):
    """With gamma variation, the rates are integrated out while sampling."""

    name = "rate"

    def __init__(self, model: ResolvedModel) -> None:
        super().__init__(model)
        variation = getattr(model.likelihood, "variation", None)
        if isinstance(variation, spec.Gamma):
            self.scales["shape"] = shrinkage_law(variation.median)

    def link(self, theta: Any) -> Any:
        return boxcox.link(theta, self.power)

    def inverse_link(self, eta: Any) -> Any:
        return boxcox.inverse_link(eta, self.power)

    def _simulate(self, theta: np.ndarray, size: np.ndarray, rng: np.random.Generator, own: Any) -> np.ndarray:
        # NumPy refuses a mean near the largest integer. By then a Poisson variable is its mean to nine digits.
        mean = theta * size
        return np.where(mean < 1e18, rng.poisson(np.where(mean < 1e18, mean, 0)), mean)

    def log_density(self, y: Any, theta: Any, size: Any, own: Any = None) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        return xlogy(y, theta * size) - theta * size - gammaln(y + 1)

    def start(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        overall = (y.sum() + 0.5) / (size.sum() or 0.5)
        return self.link((y + 0.5) / (size + 0.5 / overall))

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -1.0 * (y == 0)

    def compile(self, y: np.ndarray, size: np.ndarray, run_length: int, changing: bool, constrained: bool) -> Any:
        if self.scales:
            return compiled.NegativeBinomial(y, size, run_length, Scales([self.scales["shape"]]), changing)
        if self.power:
            return BoxCoxPoisson(y, size, run_length, self.power, changing)
        return compiled.Poisson(y, size, run_length, None, changing)

    def check(self, y: np.ndarray, size: np.ndarray, dimensions: Sequence[Dimension]) -> None:
        super().check(y, size, dimensions)
        self._check_counts(y, dimensions)
        headline = f"`{self.y_name}` has events in cells with no exposure."
        fix = "Give those cells a small exposure such as 0.5, merge them with others, or make them missing."
        refuse((y > 0) & (size == 0), y, dimensions, headline, fix)


class CmpOutcome(PoissonOutcome, likelihood=spec.CMP):
    """`own` holds each cell's dispersion. New cells, for which it is None, draw theirs from its prior."""

    def __init__(self, model: ResolvedModel) -> None:
        super().__init__(model)
        assert isinstance(model.likelihood, spec.CMP)
        self.prior, self.cell_parameters = model.likelihood.dispersion, ("dispersion",)

    def draw_own(self, shape: tuple[int, ...], rng: np.random.Generator) -> dict[str, np.ndarray]:
        from scipy.special import ndtr, ndtri

        mean, sd = self.prior.mean, self.prior.sd
        low, high = (ndtr((side * LOG_DISPERSION_LIMIT - mean) / sd) if sd else 0.5 for side in (-1, 1))
        return {"dispersion": np.exp(mean + sd * ndtri(rng.uniform(low, high, shape)))}

    def _simulate(self, theta: np.ndarray, size: np.ndarray, rng: np.random.Generator, own: Any) -> np.ndarray:
        own = self.draw_own(theta.shape, rng)["dispersion"] if own is None else np.broadcast_to(own, theta.shape)
        return draw_counts((theta * size).ravel(), own.astype(float).ravel(), rng).reshape(theta.shape)

    def log_density(self, y: Any, theta: Any, size: Any, own: Any = None) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        assert own is not None, "the density of a count depends on its cell's dispersion"
        mean, own = np.broadcast_arrays(theta * size, np.asarray(own, dtype=float))
        normaliser = log_normalisers(boxcox.link(mean, 0).flatten(), own.flatten()).reshape(mean.shape)
        return own * (xlogy(y, mean) - gammaln(y + 1)) - normaliser

    def compile(self, y: np.ndarray, size: np.ndarray, run_length: int, changing: bool, constrained: bool) -> Any:
        law = {"centre": self.prior.mean, "spread": self.prior.sd, "limit": LOG_DISPERSION_LIMIT}
        return Cmp(y, size, run_length, self.power, changing, **law, unconstrained=not constrained)


class BinomialOutcome(Outcome, likelihood=spec.Binomial):
    """The link is the logit."""

    name = "prob"

    def link(self, theta: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(theta) - np.log1p(np.negative(theta))

    def inverse_link(self, eta: Any) -> Any:
        from scipy.special import expit

        return expit(eta)

    def _simulate(self, theta: np.ndarray, size: np.ndarray, rng: np.random.Generator, own: Any) -> np.ndarray:
        return rng.binomial(size.astype(np.int64), theta)

    def log_density(self, y: Any, theta: Any, size: Any, own: Any = None) -> np.ndarray:
        from scipy.special import gammaln, xlog1py, xlogy

        ways = gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)
        return ways + xlogy(y, theta) + xlog1py(size - y, -theta)

    def start(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        overall = (y.sum() + 0.5) / (size.sum() + 1)
        weight = 0.5 / min(overall, 1 - overall)
        return np.log((y + weight * overall) / (size - y + weight * (1 - overall)))

    def open_side(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return 1.0 * (y == size) - (y == 0)

    def compile(self, y: np.ndarray, size: np.ndarray, run_length: int, changing: bool, constrained: bool) -> Any:
        return compiled.Binomial(y, size, run_length, None, changing)

    def check(self, y: np.ndarray, size: np.ndarray, dimensions: Sequence[Dimension]) -> None:
        super().check(y, size, dimensions)
        self._check_counts(y, dimensions)
        headline = "`exposure` holds the numbers of trials, and some are not whole numbers."
        refuse(size % 1 > 0, size, dimensions, headline, "Use round(), or a Poisson likelihood for person-years.")
        headline = f"`{self.y_name}` has more successes than `exposure` has trials."
        refuse(y > size, y, dimensions, headline, "Check the order of the two, or use a Poisson likelihood.")


class NormalOutcome(Outcome, likelihood=spec.Normal):
    """The link is the identity."""

    name = "mean"
    size_name = "weights"

    def __init__(self, model: ResolvedModel) -> None:
        super().__init__(model)
        assert isinstance(model.likelihood, spec.Normal)
        self.scales["sd"] = scale_law(model.likelihood.prior_sd, model.s)

    def link(self, theta: Any) -> Any:
        return theta

    def inverse_link(self, eta: Any) -> Any:
        return eta

    def _sd(self, size: Any, own: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return (self.scales["sd"].typical if own is None else own) / np.sqrt(size)

    def _simulate(self, theta: np.ndarray, size: np.ndarray, rng: np.random.Generator, own: Any) -> np.ndarray:
        return np.where(size > 0, theta + self._sd(size, own) * rng.standard_normal(theta.shape), np.nan)

    def log_density(self, y: Any, theta: Any, size: Any, own: Any = None) -> np.ndarray:
        sd = self._sd(size, own)
        return -0.5 * ((y - theta) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))

    def start(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.where(size > 0, y, y[size > 0].mean() if size.any() else 0)

    def compile(self, y: np.ndarray, size: np.ndarray, run_length: int, changing: bool, constrained: bool) -> Any:
        return compiled.Normal(y, size, run_length, Scales([self.scales["sd"]]), changing, not constrained)

    def check(self, y: np.ndarray, size: np.ndarray, dimensions: Sequence[Dimension]) -> None:
        super().check(y, size, dimensions)
        headline = f"`weights` is 0 where `{self.y_name}` has values."
        refuse((size == 0) & ~np.isnan(y), y, dimensions, headline, "To ignore those cells, make them missing.")
