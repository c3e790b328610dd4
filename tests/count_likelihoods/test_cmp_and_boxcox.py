"""The CMP likelihood and Box-Cox links, against sums over grids that share no code with the sampler."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats
from support.oracle import batch_means

from dembase import Counts, Movements
from demest import Model, estimate_account
from demest.plan.counts import plan_counts
from demest.plan.model import plan_model
from demest.sampler import cmp

# In standard errors.
TOLERANCE = 4.5
COORDS = {"region": ["a", "b", "c", "d"]}
# The text of a likelihood, the power of its link, and the mean and sd of its log dispersion.
LIKELIHOODS = {
    "cmp": ("CMP(mean ~ 1, dispersion = Dispersion(mean = 0.3, sd = 0.6))", 0, 0.3, 0.6),
    "fixed dispersion": ("CMP(mean ~ 1, dispersion = Dispersion(mean = -0.7, sd = 0))", 0, -0.7, 0),
    "square root": ("Poisson(mean ~ 1, boxcox = 0.5)", 0.5, 0, 0),
    "steep": ("Poisson(mean ~ 1, boxcox = 1.5)", 1.5, 0, 0),
    "both": ("CMP(mean ~ 1, dispersion = Dispersion(mean = 0.3, sd = 0.6), boxcox = 0.7)", 0.7, 0.3, 0.6),
}


def log_kernel(y, rate, dispersion):
    return dispersion * (special.xlogy(y, rate) - special.gammaln(y + 1))


def log_normaliser(rate, dispersion, n_term=160):
    return special.logsumexp(log_kernel(np.arange(n_term), np.asarray(rate)[..., None], dispersion), axis=-1)


@pytest.mark.parametrize("dispersion", [0.001, 0.03, 0.5, 1, 1.4, 6, 200])
def test_the_normalising_constant_on_both_sides_of_the_switch_to_its_expansion(dispersion):
    switch = max(100 / dispersion, 60 * dispersion)
    rates = np.array([1e-9, 0.3, 1, 7, 0.3 * switch, 0.99 * switch, 1.01 * switch, 2 * switch])
    found = cmp.log_normalisers(np.log(rates), np.full(rates.size, float(dispersion)))
    np.testing.assert_allclose(found, log_normaliser(rates, dispersion, int(4 * switch)), rtol=5e-14, atol=1e-15)


def test_the_normalising_constant_has_closed_forms():
    rates = np.geomspace(1e-3, 1e9, 40)
    np.testing.assert_allclose(cmp.log_normalisers(np.log(rates), np.ones(40)), rates, rtol=1e-12)
    bessel = np.log(special.i0e(2 * rates)) + 2 * rates
    np.testing.assert_allclose(cmp.log_normalisers(np.log(rates), np.full(40, 2.0)), bessel, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize(("rate", "dispersion"), [(0.2, 0.05), (0.7, 3), (2, 1), (3, 40), (6.5, 0.3), (400, 0.5)])
def test_draws_follow_the_distribution(rate, dispersion):
    n = 40_000
    drawn = cmp.draw_counts(np.full(n, float(rate)), np.full(n, float(dispersion)), np.random.default_rng(0))
    wanted = special.softmax(log_kernel(np.arange(1000), rate, dispersion)).cumsum()
    found = np.bincount(drawn.astype(int), minlength=1000).cumsum() / n
    assert np.abs(found - wanted).max() < stats.kstwo.isf(1e-4, n)


class Grid:
    """Bins of eta, which start at the limit of the link, and nodes of the log dispersion."""

    def __init__(self, name):
        self.text, self.power, mean, sd = LIKELIHOODS[name]
        self.edges = np.linspace(-1 / self.power if self.power else -5, 4 if self.power else 2.6, 241)
        self.eta = (self.edges[1:] + self.edges[:-1]) / 2
        self.rate = (1 + self.power * self.eta) ** (1 / self.power) if self.power else np.exp(self.eta)
        nodes, weights = np.polynomial.hermite_e.hermegauss(9 if sd else 1)
        self.log_dispersion, self.weights = mean + sd * nodes, weights / weights.sum()

    def mass(self, mu, sd):
        """Each bin's probability. What lies beyond the limit is cut off, and not made up for."""
        return np.diff(special.ndtr((self.edges - np.asarray(mu)[..., None]) / np.asarray(sd)[..., None]))

    def joint(self, y, size, normalised=True):
        """The probability of y and of each log dispersion, as [dispersion, ..., eta]."""
        rate, y = np.multiply.outer(size, self.rate), np.asarray(y)[..., None]
        return np.array(
            [
                weight * np.exp(log_kernel(y, rate, nu) - (log_normaliser(rate, nu) if normalised else nu * rate))
                for nu, weight in zip(np.exp(self.log_dispersion), self.weights, strict=True)
            ]
        )


def run(plan, n):
    chain, out = plan.chain(np.random.SeedSequence(1)), {v.path: np.empty((n, *v.shape)) for v in plan.variables}
    chain.burn(300, 300)
    chain.draw(out)
    return out


def distance(draws, answer):
    mean, se = batch_means(draws)
    return float(np.max(np.abs(mean - answer) / (se + 1e-9)))


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_model_against_quadrature(name):
    grid, y, size = Grid(name), np.array([0, 1, 12, np.nan]), np.array([2, 3, 4, 2.0])
    mu, sd = np.meshgrid(np.linspace(-2.5, 3, 45), np.arange(0.5, 40) / 40, indexing="ij")
    mass = grid.mass(mu, sd)
    joints = [grid.joint(y[i], size[i]) for i in range(3)]
    evidence = [mass @ joint.sum(axis=0) for joint in joints]
    posterior = stats.norm.pdf(mu, 0.2, 0.5) * stats.t.pdf(sd / 0.5, 7) * np.prod(evidence, axis=0)
    posterior /= posterior.sum()

    clauses = ["(Intercept) ~ ExchFixed(mean = 0.2, sd = 0.5)", "priorSD = HalfT(scale = 0.5, max = 1)"]
    plan = plan_model(Model(f"y ~ {grid.text}", *clauses), Counts(y, COORDS), Counts(size, COORDS))
    out = run(plan, 30_000)
    rate = out["model", "likelihood", "rate"]
    log_dispersion = np.log(out.get(("model", "likelihood", "dispersion"), np.ones_like(rate)))
    assert (rate > 0).all()
    for k in (1, 2):
        assert distance(out["model", "prior", "sd"] ** k, np.sum(posterior * sd**k)) < TOLERANCE
        assert distance(out["model", "prior", "(Intercept)"] ** k, np.sum(posterior * mu**k)) < TOLERANCE
        assert distance(log_dispersion[:, 3] ** k, grid.weights @ grid.log_dispersion**k) < TOLERANCE
        for i, (joint, total) in enumerate(zip(joints, evidence, strict=True)):
            weight = np.einsum("ms,mse->e", posterior / (total + 1e-300), mass) * joint
            assert distance(rate[:, i] ** k, weight.sum(axis=0) @ grid.rate**k) < TOLERANCE
            assert distance(log_dispersion[:, i] ** k, weight.sum(axis=1) @ grid.log_dispersion**k) < TOLERANCE


DATA, EXPOSURE, MOST = np.array([0, 3, 7, np.nan]), np.array([2, 3, 4, 2.0]), 40


@cache
def enumerated(name, normalised=True):
    """The probability of each true count, when the system model and the data model have this likelihood."""
    grid, true, mu = Grid(name), np.arange(MOST), np.linspace(-1.6, 2, 37)
    mass = grid.mass(mu, 0.3)
    system = [grid.joint(true, size).sum(axis=0) @ mass.T for size in EXPOSURE]
    near = grid.mass(-0.1, 0.5)
    grid.rate, near = grid.rate[near > 1e-9], near[near > 1e-9]
    cells = [
        prior * (grid.joint(y, true, normalised).sum(axis=0) @ near)[:, None]
        for prior, y in zip(system[:3], DATA, strict=False)
    ]
    posterior = stats.norm.pdf(mu, 0.2, 0.4) * np.prod([cell.sum(axis=0) for cell in cells], axis=0)
    return np.array([cell / cell.sum(axis=0) @ posterior / posterior.sum() for cell in [*cells, system[3]]])


def true_counts(name):
    text = LIKELIHOODS[name][0]
    system = Model(f"y ~ {text}", "(Intercept) ~ ExchFixed(mean = 0.2, sd = 0.4)", prior_sd=0.3)
    source = Model(f"seen ~ {text}", "(Intercept) ~ ExchFixed(mean = -0.1, sd = 1e-6)", prior_sd=0.5)
    y, exposure = Counts([1, 3, 6, 2], COORDS), Counts(EXPOSURE, COORDS)
    return run(plan_counts(system, y, exposure, data_models=[source], datasets={"seen": Counts(DATA, COORDS)}), 20_000)


@pytest.mark.parametrize("name", ["cmp", "square root", "both"])
def test_true_counts_against_enumeration(name):
    """The last count is in no data set."""
    drawn, answer = true_counts(name)["y",], enumerated(name)
    for summary in (lambda n: n, np.sqrt, lambda n: n <= 2):
        assert distance(summary(drawn), answer @ summary(np.arange(MOST))) < TOLERANCE


def test_a_cmp_data_model_keeps_the_constant_that_depends_on_the_true_count():
    """Even with the constant's leading term, exp(dispersion * rate), in its place, the answer is plainly another."""
    drawn = true_counts("fixed dispersion")["y",][:, :3]
    right, wrong = (enumerated("fixed dispersion", normalised)[:3] @ np.arange(MOST) for normalised in (True, False))
    assert distance(drawn, right) < TOLERANCE < 2 * TOLERANCE < distance(drawn, wrong)


def test_an_account_against_enumeration():
    """Deaths have a Box-Cox link and an exposure that moves, and are measured by a source that is CMP."""
    system, source, most = Grid("square root"), Grid("cmp"), 26
    first, deaths = np.tril_indices(most)
    near = source.mass(-0.1, 0.2)
    source.rate, near = source.rate[near > 1e-9], near[near > 1e-9]
    chance = stats.poisson.pmf(first, 5) * stats.poisson.pmf(first - deaths, 5)
    chance *= system.joint(deaths, np.maximum(first - deaths / 2, 1 / 12))[0] @ system.mass(-1.2, 0.5)
    chance *= (source.joint(4, np.arange(most)).sum(axis=0) @ near)[deaths]

    def known(name, text, mean, sd, **options):
        return Model(f"{name} ~ {text}", f"(Intercept) ~ ExchFixed(mean = {mean}, sd = 1e-6)", prior_sd=sd, **options)

    seen = Counts([4], {"time": [2001]})
    fit = estimate_account(
        Movements(Counts([8, 4], {"time": [2000, 2001]}), exits={"deaths": seen}),
        system_models=[known("population", "Poisson(mean ~ 1)", np.log(5), 0), known("deaths", system.text, -1.2, 0.5)],
        data_models=[known("seen", source.text, -0.1, 0.2, series="deaths")],
        datasets={"seen": seen},
        n_sim=20_000,
        n_chain=1,
        seed=1,
    )
    drawn = fit.fetch("account/population").to_numpy()[0], fit.fetch("account/deaths").to_numpy()[0]
    for summary in (lambda n, d: n, lambda n, d: d, lambda n, d: n * d, lambda n, d: d * d):
        assert distance(summary(*drawn), chance @ summary(first, deaths) / chance.sum()) < TOLERANCE


@pytest.mark.parametrize("seed", range(4))
def test_the_surrogate_is_expanded_inside_the_limit_of_the_link(seed):
    model = Model("y ~ Poisson(mean ~ 1, boxcox = 1.5)")
    plan = plan_model(model, Counts([0, 1, 12, 1], COORDS), Counts(EXPOSURE, COORDS))
    chain = plan.chain(np.random.SeedSequence(seed))
    chain.burn(300, 300)
    anchor = chain.sampler.cells.state["anchor"]
    assert (anchor > -1 / 1.5).all() and (anchor < 10).all()
