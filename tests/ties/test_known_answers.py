"""Subtotals and each kind of benchmark, against posteriors found without MCMC."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.oracle import gaussian_posterior, sampled_posterior, worst_error

from dembase import Counts, Values
from demest import AgCertain, AgFun, AgLife, AgNormal, AgPoisson, Model
from demest.plan import tie_bundles
from demest.plan.layout import element_index
from demest.plan.model import plan_model

# In standard errors. About 2,000 moments are compared in all.
TOLERANCE = 4.5
slow = pytest.mark.slow
T, R = 4, 3
ANSWERS = {}
TIME, REGION = {"time": ["2001", "2002", "2003", "2004"]}, {"region": ["a", "b", "c"]}
X = np.array([0.3, -1.2, 2.0])
ENV = {"regions": pd.DataFrame({**REGION, "x": X})}
H, E = "HalfT(scale = 0.3)", "Error(scale = HalfT(scale = 0.3))"
INTERCEPT = "(Intercept) ~ ExchFixed(mean = 0.2, sd = 0.5)"
MAIN = [INTERCEPT, f"time ~ Exch(error = {E})", f"region ~ Exch(error = {E})"]


def main_effects(p):
    time, region = p.half_t("time/scale_error", 0.3), p.half_t("region/scale_error", 0.3)
    return 0.2 + 0.5 * p.normal(1) + time * p.normal(T, 1) + region * p.normal(R)


def check(answers, plan, centre, n=12_000):
    hierarchy, runs = plan.hierarchy, []
    for seed in np.random.SeedSequence(1).spawn(2):
        chain, out = plan.chain(seed), {v.path: np.empty((n // 2, *v.shape)) for v in plan.variables}
        chain.burn(200, 200)
        chain.draw(out)
        runs.append(out)
        # The sampler shifts the cell means by each change in a term, and never adds them up afresh.
        state, lengths, dims = chain.sampler.cells.state, hierarchy.layout.lengths, hierarchy.resolved.dims
        mu = sum(t.effect(out.get)[-1].ravel()[element_index(lengths, t.stored_dims, dims)] for t in hierarchy.terms)
        np.testing.assert_allclose(state["anchor"] + state["mean"], mu[plan.tied.order], atol=1e-8)
    draws = {path: np.concatenate([run[path] for run in runs]) for path in runs[0]}
    scales = {"/".join(v.path[-2:]): draws[v.path] for v in plan.variables if v.role == "scale"}
    cells = hierarchy.outcome.link(draws[plan.variables[0].path].reshape(n, -1)[:, hierarchy.position])
    error, what = worst_error(answers, scales, cells, centre)
    assert error < TOLERANCE, what


@pytest.mark.parametrize(
    ("sd", "rows"),
    [(0.1, "one"), *(pytest.param(*case, marks=slow) for case in [(0.1, "all"), (0, "all"), (0, "one"), (0, "none")])],
)
def test_normal_benchmarks_against_dense_algebra(sd, rows, monkeypatch):
    """A benchmark on a weighted sum of normal means is one more row of data. Here it conflicts with the others."""
    if rows != "all":
        monkeypatch.setattr(tie_bundles, "_affordable_rows", lambda *args: (args[3] > 1) * (rows == "one"))
    rng = np.random.default_rng(2)
    y, precision, b = 0.4 * rng.standard_normal((2, T, R)), rng.uniform(0.5, 2, (2, T, R)), rng.uniform(0, 1, (2, T, R))
    y[0, 2, 1] = np.nan
    value = np.array([[0.4, -0.3, 0.5], [0.1, 0.4, 0.4]])
    z = ((X - X.mean()) / (2 * X.std(ddof=1))).reshape(R, 1, 1)

    def model(p):
        region = 10 * np.nanstd(y, ddof=1) * p.normal(1) + 0.5 * p.t(7, 1) * z + 0.2 * p.normal(R)
        path = p.dlm(T, R, level=p.half_t("time:region/scale_level", 0.3), start=0.5) + 0.1 * p.normal(T, R)
        mu = 0.2 + 0.5 * p.normal(1) + region + p.half_t("time/scale_error", 0.3) * p.normal(T, 1) + path
        eta = mu + p.half_t("prior/sd", 0.3) * p.normal(2, T, R)
        sums = (b[..., None, None] * eta).sum(axis=2)[:, 1:]
        own = p.half_t("likelihood/sd", 0.3) / np.sqrt(precision).reshape(-1, 1, 1)
        errors = np.concatenate([own, np.full((6, *own.shape[1:]), sd)])
        return np.concatenate([eta.reshape(-1, *eta.shape[3:]), sums.reshape(6, *eta.shape[3:])]), errors

    data = np.r_[y.ravel(), value.ravel()]
    if sd not in ANSWERS:
        ANSWERS[sd] = gaussian_posterior(model, data, np.nan_to_num(data), 5000 if sd else 15_000)
    answers = {key: (m[:-6], se[:-6]) if key[0] == "cells" else (m, se) for key, (m, se) in ANSWERS[sd].items()}
    coords = {"sex": ["Female", "Male"]} | TIME | REGION
    value, b = Values(value, {"sex": coords["sex"], "time": TIME["time"][1:]}), Values(b, coords)
    written = Model(
        f"y ~ Normal(mean ~ time * region, priorSD = {H}), priorSD = {H}",
        *MAIN[:2],
        "region ~ Exch(Covariates(mean ~ x, regions, coef = TDist(scale = 0.5)), Error(scale = 0.2))",
        f"time:region ~ DLM(level = Level({H}), trend = NULL, damp = NULL, error = Error(scale = 0.1), start = 0.5)",
        env=ENV,
        aggregate=AgNormal(value, sd, weights=b) if sd else AgCertain(value, weights=b),
    )
    check(answers, plan_model(written, Values(y, coords), weights=Values(precision, coords)), np.nan_to_num(y))


# Few and small counts, where the surrogate is at its worst and the prior is a workable proposal.
COUNTS = np.array([[0, 1, 3], [0, np.nan, 2], [1, 0, 0], [2, 0, 1]])
SIZES = np.array([[1, 2, 3], [2, 2, 3], [1, 0, 1], [3, 1, 1]], dtype=float)
CENTRE, N = np.zeros((T, R)), SIZES[..., None]
INVERSE_LINKS = {"Poisson": lambda eta: np.exp(np.minimum(eta, 50)), "Binomial": special.expit}


def own_data(likelihood, eta, counts=COUNTS):
    y = np.nan_to_num(counts)[..., None]
    terms = y * eta + N * (special.log_expit(-eta) if likelihood == "Binomial" else -INVERSE_LINKS["Poisson"](eta))
    return (terms * ~np.isnan(counts)[..., None]).sum(axis=(0, 1))


def noisy(p):
    return main_effects(p) + p.half_t("prior/sd", 0.7) * p.normal(T, R)


def plan_counts(likelihood, aggregate, y=None, prior_sd="HalfT(scale = 0.7)"):
    model = Model(f"y ~ {likelihood}(mean ~ time + region), priorSD = {prior_sd}", *MAIN, aggregate=aggregate)
    return plan_model(model, Counts(COUNTS, TIME | REGION) if y is None else y, Counts(SIZES, TIME | REGION))


def mean_rates(theta):
    """By period, for the first two."""
    return ((theta * N).sum(axis=1) / N.sum(axis=1))[:2]


FIRST_TWO = {"time": TIME["time"][:2]}
VALUE = np.array([0.8, 0.45])


def test_subtotals():
    counts = COUNTS.copy()
    counts[:3, :2] = np.nan
    totals = np.array([6, 1, 0])

    def log_likelihood(eta):
        expected = (INVERSE_LINKS["Poisson"](eta) * N)[:3, :2].sum(axis=1)
        return own_data("Poisson", eta, counts) + stats.poisson.logpmf(totals[:, None], expected).sum(axis=0)

    subtotals = Counts(totals[:, None], {"time": TIME["time"][:3], "region": ["ab"]})
    y = Counts(counts, TIME | REGION).attach_subtotals(
        subtotals, concordances={"region": {"a": "ab", "b": "ab", "c": "c"}}
    )
    check(sampled_posterior(noisy, log_likelihood, CENTRE), plan_counts("Poisson", None, y), CENTRE)


@slow
@pytest.mark.parametrize("likelihood", INVERSE_LINKS)
@pytest.mark.parametrize("prior_sd", ["HalfT(scale = 0.7)", "0"])
def test_normal_errors_on_rates(likelihood, prior_sd):
    sd = np.array([0.05, 0.3])

    def log_likelihood(eta):
        gaps = (mean_rates(INVERSE_LINKS[likelihood](eta)) - VALUE[:, None]) / sd[:, None]
        return own_data(likelihood, eta) - 0.5 * (gaps**2).sum(axis=0)

    answers = sampled_posterior(main_effects if prior_sd == "0" else noisy, log_likelihood, CENTRE)
    benchmark = AgNormal(Values(VALUE, FIRST_TWO), Values(sd, FIRST_TWO))
    check(answers, plan_counts(likelihood, benchmark, prior_sd=prior_sd), CENTRE)


def test_poisson_errors():
    def log_likelihood(eta):
        psi, n = mean_rates(INVERSE_LINKS["Poisson"](eta)), N.sum(axis=1)[:2]
        return own_data("Poisson", eta) + (n * (special.xlogy([[1.8], [0]], psi) - psi)).sum(axis=0)

    plan = plan_counts("Poisson", AgPoisson(Values([1.8, 0], FIRST_TWO)))
    check(sampled_posterior(noisy, log_likelihood, CENTRE), plan, CENTRE)


def test_an_exact_benchmark_when_the_variation_between_cells_may_be_tiny():
    """The intercept is solved for, and weighted by its prior density. The aggregate's slope by it is constant."""

    def model(p):
        rest = p.half_t("time/scale_error", 0.3) * p.normal(T, 1) + p.half_t("region/scale_error", 0.3) * p.normal(R)
        rest = rest + p.half_t("prior/sd", 0.7) * p.normal(T, R)
        intercept = np.log(0.75 * N.sum() / (N[..., None] * np.exp(rest)).sum(axis=(0, 1)))
        p.log_weight += stats.norm.logpdf(intercept[:, 0], 0.2, 0.5)
        return rest + intercept

    answers = sampled_posterior(model, lambda eta: own_data("Poisson", eta), CENTRE, 100_000)
    check(answers, plan_counts("Poisson", AgCertain(0.75)), CENTRE, 20_000)


@slow
@pytest.mark.parametrize("likelihood", INVERSE_LINKS)
@pytest.mark.parametrize("sd", [0, 1e-6])
def test_exact_benchmarks(likelihood, sd):
    """One cell is solved for, and weighted by its prior density times the Jacobian of the aggregate."""
    b = np.array([[1, 0.2, 0.1], [0.1, 0.3, 0], [0, 0.1, 0.1], [0.2, 0, 0.1]]) / 2
    value = 0.75 if likelihood == "Poisson" else 0.55

    def model(p):
        mu, noise = main_effects(p), 0.4 + 0 * p.normal(1)
        eta = mu + noise * p.normal(T, R)
        theta = INVERSE_LINKS[likelihood](eta)
        first = theta[0, 0] + (value - (b[..., None, None] * theta).sum(axis=(0, 1))) / b[0, 0]
        possible = (first > 0) & (first < (1 if likelihood == "Binomial" else np.inf))
        first = np.where(possible, first, 0.5)
        eta[0, 0] = np.log(first) if likelihood == "Poisson" else special.logit(first)
        slope = first if likelihood == "Poisson" else first * (1 - first)
        p.log_weight += np.where(possible, stats.norm.logpdf(eta[0, 0], mu[0, 0], 0.4) - np.log(slope), -np.inf)[:, 0]
        return eta

    if likelihood not in ANSWERS:
        ANSWERS[likelihood] = sampled_posterior(model, lambda eta: own_data(likelihood, eta), CENTRE, 800_000)
    weights = Values(b, TIME | REGION)
    benchmark = AgNormal(value, sd, weights=weights) if sd else AgCertain(value, weights=weights)
    check(ANSWERS[likelihood], plan_counts(likelihood, benchmark, prior_sd="0.4"), CENTRE, 20_000)


def test_the_jacobian_of_an_exact_benchmark_by_quadrature():
    """With two cells and much variation, the posterior lies along one strongly bent curve."""
    first = np.linspace(0, 1, 200_001)[1:-1]
    theta = np.stack([first, 0.5 + (0.5 - first) * 0.5])
    eta = special.logit(theta)
    density = stats.norm.pdf(eta, 0, 2).prod(axis=0) / (theta * (1 - theta)).prod(axis=0) * theta[0] * (1 - theta[1])
    answers = {("cells", k): (eta**k @ density / density.sum(), np.zeros(2)) for k in (1, 2)}
    coords = {"region": ["a", "b"]}
    benchmark = AgCertain(1.5, weights=Values([1, 2], coords))
    model = Model("y ~ Binomial(mean ~ 1), (Intercept) ~ ExchFixed(sd = 1e-6)", prior_sd=2, aggregate=benchmark)
    check(answers, plan_model(model, Counts([1, 0], coords), Counts([1, 1], coords)), np.zeros(2), 100_000)


def test_life_expectancy():
    """Here the first axis is age, and the benchmark is on the first two regions together."""
    ages = {"age": ["0-1", "2-3", "4-5", "6+"]}

    def log_likelihood(eta):
        m = (INVERSE_LINKS["Poisson"](eta) * N)[:, :2].sum(axis=1) / N[:, :2].sum(axis=1)
        q = np.where(m[:3] < 1, 2 * m[:3] / (1 + m[:3]), 1 - np.exp(-2 * m[:3]))
        alive = np.cumprod(np.r_[np.ones((1, m.shape[1])), 1 - q], axis=0)
        e0 = (alive[:3] * q / m[:3]).sum(axis=0) + alive[3] / m[3]
        return own_data("Poisson", eta) - 0.5 * ((e0 - 1.9) / 0.1) ** 2

    codes = {"region": {"a": "ab", "b": "ab", "c": "c"}}
    model = Model(
        "y ~ Poisson(mean ~ age + region), priorSD = HalfT(scale = 0.7)",
        *(clause.replace("time", "age") for clause in MAIN),
        aggregate=AgLife(Values([1.9], {"region": ["ab"]}), 0.1, concordances=codes),
    )
    answers = sampled_posterior(noisy, log_likelihood, CENTRE)
    answers = {(name.replace("time", "age"), k): answer for (name, k), answer in answers.items()}
    check(answers, plan_model(model, Counts(COUNTS, ages | REGION), Counts(SIZES, ages | REGION)), CENTRE)


@slow
def test_a_function():
    def spread(x, weights):
        return np.sqrt(np.sum(weights.to_numpy() * (x.to_numpy() - 0.1) ** 2))

    def log_likelihood(eta):
        squares = (special.expit(eta) - 0.1) ** 2
        return own_data("Binomial", eta) - 0.5 * ((np.sqrt((N * squares).sum(axis=(0, 1)) / N.sum()) - 0.6) / 0.03) ** 2

    check(
        sampled_posterior(noisy, log_likelihood, CENTRE),
        plan_counts("Binomial", AgFun(0.6, 0.03, spread)),
        CENTRE,
        3000,
    )
