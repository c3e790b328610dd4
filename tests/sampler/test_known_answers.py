"""Each likelihood and each part of a prior, against posteriors found without MCMC."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.oracle import FLAT, gaussian_posterior, sampled_posterior, worst_error

from dembase import Counts, Values
from demest import Model
from demest.plan import layout, schedule
from demest.plan.model import plan_model

# In standard errors. About 6,000 moments are compared in all.
TOLERANCE = 5
COORDS = {"time": ["2001", "2002", "2003", "2004", "2005"], "region": ["a", "b", "c"]}
T, R = 5, 3
X = np.array([0.3, -1.2, 2.0, 0.5, 0.9])
Z = ((X - X.mean()) / (2 * X.std(ddof=1))).reshape(T, 1, 1)
KNOWN_MEAN, KNOWN_SD = np.array([0.3, -0.2, 0.1]), np.array([0.0, 0.4, 0.1])
ENV = {
    "years": pd.DataFrame({"time": COORDS["time"], "x": X}),
    "known_mean": Values(KNOWN_MEAN, {"region": COORDS["region"]}),
    "known_sd": Values(KNOWN_SD, {"region": COORDS["region"]}),
}
H, E = "HalfT(scale = 0.3)", "Error(scale = HalfT(scale = 0.3))"
INTERCEPT = "(Intercept) ~ ExchFixed(mean = 0.2, sd = 0.5)"


def intercept(p):
    return 0.2 + 0.5 * p.normal(1)


def scale(p, name):
    return p.half_t(name, 0.3)


def errors(p, term, *shape):
    return scale(p, f"{term}/scale_error") * p.normal(*shape)


def exchangeable(p, s):
    return intercept(p) + errors(p, "time", T, 1) + errors(p, "region", R)


def robust(p, s):
    return intercept(p) + scale(p, "time/scale_error") * p.t(3, T, 1) + 0.7 * p.normal(R)


def damped_trend(p, s):
    level, trend, damp = scale(p, "time/scale_level"), scale(p, "time/scale_trend"), p.damp("time/damp", 0.2, 1, 2, 3)
    path = p.dlm(T, 1, level=level, trend=trend, damp=damp, start=0.5, initial=(0.1, 0.2))
    return intercept(p) + path + errors(p, "time", T, 1)


def damped_level(p, s):
    path = p.dlm(T, 1, level=scale(p, "time/scale_level"), damp=p.damp("time/damp", 0.1), start=0)
    return intercept(p) + path + errors(p, "time", T, 1) + errors(p, "region", R)


def drift(p, s):
    return intercept(p) + p.dlm(T, 1, level=scale(p, "time/scale_level"), trend=0, start=0.5, initial=(0, 0.2))


def smooth(p, s):
    path = p.dlm(T, 1, level=0, trend=scale(p, "time/scale_trend"), start=0.5, initial=(0, 0.2))
    return intercept(p) + path + 1e-6 * p.normal(T, 1)


def seasons(p, s):
    season = (3, 0.3, scale(p, "time/scale_season"))
    path = p.dlm(T, 1, level=scale(p, "time/scale_level"), trend=0.05, initial=(0, 0.1), start=0.5, season=season)
    return intercept(p) + path + errors(p, "time", T, 1)


def covariates(p, s):
    return intercept(p) + (10 * s * p.normal(1) + (1 + 0.1 * p.t(7, 1)) * Z + errors(p, "time", T))[:, None]


def level_covariates(p, s):
    regression = (10 * s * p.normal(1) + 0.5 * p.t(4, 1) * Z)[:, None]
    path = p.dlm(T, 1, level=scale(p, "time/scale_level"), start=10 * s)
    interaction = p.dlm(T, R, level=scale(p, "time:region/scale_level"), start=0.5)
    return intercept(p) + regression + path + errors(p, "time", T, 1) + interaction + 0.1 * p.normal(T, R)


def known(p, s):
    return intercept(p) + KNOWN_MEAN.reshape(R, 1, 1) + KNOWN_SD.reshape(R, 1, 1) * p.normal(R)


def exchangeable_interaction(p, s):
    path = p.dlm(T, 1, level=scale(p, "time/scale_level"), start=0.5) + 0.1 * p.normal(T, 1)
    return intercept(p) + path + errors(p, "region", R) + errors(p, "time:region", T, R)


def nested_paths(p, s):
    parent = p.dlm(T, 1, level=scale(p, "time/scale_level"), trend=0.1, damp=0.9, start=0.5, initial=(0.1, 0.2))
    child = p.dlm(T, R, level=scale(p, "time:region/scale_level"), damp=p.damp("time:region/damp", 0.3), start=0)
    rest = errors(p, "time", T, 1) + errors(p, "region", R) + errors(p, "time:region", T, R)
    return intercept(p) + parent + child + rest


def path_under_exchangeable(p, s):
    child = p.dlm(T, R, level=scale(p, "time:region/scale_level"), trend=0.05, start=0.4, initial=(0.1, 0.1))
    parent = scale(p, "time/scale_error") * p.t(4, T, 1)
    return intercept(p) + parent + errors(p, "region", R) + child + 0.2 * p.t(4, T, R)


def straight_lines(p, s):
    parent = p.dlm(T, 1, level=scale(p, "time/scale_level"), start=0.5)
    return intercept(p) + parent + errors(p, "region", R) + p.dlm(T, R, level=0, trend=0, start=0.4, initial=(0, 0.1))


def nested_seasons(p, s):
    parent = p.dlm(T, 1, level=scale(p, "time/scale_level"), start=0.5, season=(2, 0.3, 0.1)) + 0.1 * p.normal(T, 1)
    child = p.dlm(T, R, level=0.1, start=0.3, season=(2, 0.3, scale(p, "time:region/scale_season")))
    return intercept(p) + parent + child + 0.1 * p.normal(T, R)


def flat_effects(p, s):
    regression = (FLAT * p.normal(1) * Z + errors(p, "time", T))[:, None]
    return FLAT * p.normal(1) + FLAT * p.normal(R) + regression


def flat_scales(p, s):
    return intercept(p) + p.flat("time/scale_error", 1, power=1) * p.normal(T, 1) + 0.7 * p.normal(R)


def flat_starts(p, s):
    parent = p.dlm(T, 1, level=p.flat("time/scale_level", 0.5), trend=0, start=FLAT, initial=(0, FLAT))
    child = p.dlm(T, R, level=scale(p, "time:region/scale_level"), start=FLAT) + 0.1 * p.normal(T, R)
    return FLAT * p.normal(1) + parent + 0.1 * p.normal(T, 1) + errors(p, "region", R) + child


def only_intercept(p, s):
    return intercept(p)


WALK = f"level = Level({H}), trend = NULL, damp = NULL"
FIXED_ERROR, NO_ERROR = "error = Error(scale = 0.1)", "error = Error(scale = 0)"
CASES = {
    exchangeable: ["time + region", f"time ~ Exch(error = {E})", f"region ~ Exch(error = {E})"],
    robust: ["time + region", f"time ~ Exch(error = Error(TRUE, 3, {H}))", "region ~ ExchFixed(sd = 0.7)"],
    damped_trend: [
        "time",
        f"time ~ DLM(level = Level({H}), trend = Trend(Initial(0.1, 0.2), {H}), damp = Damp(shape2 = 3, min = 0.2), "
        f"error = {E}, start = 0.5)",
    ],
    damped_level: [
        "time + region",
        f"time ~ DLM(level = Level({H}), trend = NULL, damp = Damp(min = 0.1), error = {E})",
        f"region ~ Exch(error = {E})",
    ],
    drift: [
        "time",
        f"time ~ DLM(level = Level({H}), trend = Trend(Initial(sd = 0.2), 0), damp = NULL, {NO_ERROR}, start = 0.5)",
    ],
    smooth: [
        "time",
        f"time ~ DLM(level = NULL, trend = Trend(Initial(sd = 0.2), {H}), damp = NULL, error = Error(scale = 1e-6), "
        "start = 0.5)",
    ],
    seasons: [
        "time",
        f"time ~ DLM(level = Level({H}), trend = Trend(Initial(sd = 0.1), 0.05), damp = NULL, season = Season(3, {H}), "
        f"error = {E}, start = 0.5)",
    ],
    covariates: ["time", f"time ~ Exch(Covariates(mean ~ x, years, coef = TDist(mean = 1, scale = 0.1)), {E})"],
    level_covariates: [
        "time * region",
        "region ~ Zero()",
        f"time ~ DLM({WALK}, covariates = Covariates(mean ~ x, years, coef = TDist(4, scale = 0.5)), error = {E})",
        f"time:region ~ DLM({WALK}, {FIXED_ERROR}, start = 0.5)",
    ],
    known: ["time + region", "time ~ Zero()", "region ~ Known(known_mean, known_sd)"],
    exchangeable_interaction: [
        "time * region",
        f"time ~ DLM({WALK}, {FIXED_ERROR}, start = 0.5)",
        f"region ~ Exch(error = {E})",
        f"time:region ~ Exch(error = {E})",
    ],
    nested_paths: [
        "time * region",
        f"time ~ DLM(level = Level({H}), trend = Trend(Initial(0.1, 0.2), 0.1), damp = Damp(0.9), error = {E}, "
        "start = 0.5)",
        f"region ~ Exch(error = {E})",
        f"time:region ~ DLM(level = Level({H}), trend = NULL, damp = Damp(min = 0.3), error = {E})",
    ],
    path_under_exchangeable: [
        "time * region",
        f"time ~ Exch(error = Error(TRUE, scale = {H}))",
        f"region ~ Exch(error = {E})",
        f"time:region ~ DLM(level = Level({H}), trend = Trend(Initial(0.1, 0.1), 0.05), damp = NULL, "
        "error = Error(TRUE, scale = 0.2), start = 0.4)",
    ],
    straight_lines: [
        "time * region",
        f"time ~ DLM({WALK}, {NO_ERROR}, start = 0.5)",
        f"region ~ Exch(error = {E})",
        f"time:region ~ DLM(level = NULL, trend = Trend(Initial(sd = 0.1), 0), damp = NULL, {NO_ERROR}, start = 0.4)",
    ],
    nested_seasons: [
        "time * region",
        f"time ~ DLM({WALK}, season = Season(2, 0.1, 0.3), {FIXED_ERROR}, start = 0.5)",
        "region ~ Zero()",
        f"time:region ~ DLM(level = Level(0.1), trend = NULL, damp = NULL, season = Season(2, {H}), {FIXED_ERROR}, "
        "start = 0.3)",
    ],
    flat_effects: [
        "time + region",
        "(Intercept) ~ Flat()",
        "region ~ Flat()",
        f"time ~ Exch(Covariates(mean ~ x, years, coef = Flat()), {E})",
    ],
    flat_scales: [
        "time + region",
        "time ~ Exch(error = Error(scale = Flat('variance')))",
        "region ~ ExchFixed(sd = 0.7)",
    ],
    flat_starts: [
        "time * region",
        "(Intercept) ~ Flat()",
        f"time ~ DLM(level = Level(Flat()), trend = Trend(Flat(), 0), damp = NULL, {FIXED_ERROR}, start = Flat())",
        f"region ~ Exch(error = {E})",
        f"time:region ~ DLM({WALK}, {FIXED_ERROR}, start = Flat())",
    ],
    only_intercept: ["1"],
}
# A third dimension keeps the interactions from being saturated.
COPIES = {"sex": ["Female", "Male"]}


def build(case, likelihood, *more, **options):
    formula, *clauses = CASES[case]
    clauses += [] if any("Intercept" in clause for clause in clauses) else [INTERCEPT]
    return Model(f"y ~ {likelihood.format(formula)}", *clauses, *more, env=ENV, **options)


def check_terms_add_up(hierarchy, chain, out):
    """The sampler shifts the cell means by each change in a term, and never adds them up afresh."""
    cells, mu = chain.sampler.cells.state, 0
    for term in hierarchy.terms:
        index = layout.element_index(hierarchy.layout.lengths, term.stored_dims, hierarchy.layout.dims)
        mu += term.effect(out.get)[-1].ravel()[index]
    np.testing.assert_allclose(cells["anchor"] + cells["mean"], mu, atol=1e-8)


def sample(plan, n, split=False):
    """Draws of the scales by name, and of the cells on the link scale in the order of y."""
    hierarchy, runs = plan.hierarchy, []
    for seed in np.random.SeedSequence(1).spawn(2):
        chain, out = plan.chain(seed), {v.path: np.empty((n // 2, *v.shape)) for v in plan.variables}
        chain.burn(300, 300)
        for block in chain.sampler.blocks:
            block.state["split"][:] = split
        chain.draw(out)
        runs.append(out)
        check_terms_add_up(hierarchy, chain, out)
    draws = {path: np.concatenate([run[path] for run in runs]) for path in runs[0]}
    scales = {"/".join(v.path[-2:]): draws[v.path] for v in plan.variables if v.role == "scale"}
    return scales, hierarchy.outcome.link(draws[plan.variables[0].path].reshape(n, -1)[:, hierarchy.position])


@pytest.fixture(params=["together", "by series", "split"])
def route(request, monkeypatch):
    """Tiny models take the routes of large ones: several runs of cells, several blocks, and acceptance by series."""
    if request.param != "together":
        monkeypatch.setattr(schedule, "LARGE", 0)
        monkeypatch.setattr(schedule, "PASS_COST", 0)
        monkeypatch.setattr(layout, "RUN_CELLS", 7)
    return request.param


def normal_data(shape):
    rng = np.random.default_rng(2)
    y = 0.3 * rng.standard_normal(shape) + np.linspace(0, 1, T)[:, None] + 0.3 * rng.standard_normal((T, 1))
    y[..., 2, 1] = np.nan
    return y, rng.uniform(0.5, 2, shape)


ANSWERS = {}


def once(key, find):
    if key not in ANSWERS:
        ANSWERS[key] = find()
    return ANSWERS[key]


def check(answers, scales, cells, centre):
    error, what = worst_error(answers, scales, cells, centre)
    assert error < TOLERANCE, what


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("route", ["together", "by series"], indirect=True)
def test_each_prior_against_dense_algebra(case, route):
    y, weights = normal_data((2, T, R))
    centre, s = np.nan_to_num(y), np.nanstd(y, ddof=1)

    def model(p):
        return case(p, s) + scale(p, "prior/sd") * p.normal(2, T, R), 0.2 / np.sqrt(weights)[..., None, None]

    coords = COPIES | COORDS
    written = build(case, "Normal(mean ~ {}, sd = 0.2)", f"priorSD = {H}")
    plan = plan_model(written, Values(y, coords), weights=Values(weights, coords))
    check(once(case, lambda: gaussian_posterior(model, y, centre)), *sample(plan, 8000), centre)


@pytest.mark.parametrize("sd", ["free", "zero", "flat"])
def test_the_normal_sd(sd):
    y, weights = normal_data((T, R))
    centre = np.nan_to_num(y)

    def model(p):
        own = {
            "free": lambda: scale(p, "likelihood/sd"),
            "zero": lambda: 0,
            "flat": lambda: p.flat("likelihood/sd", 0.3),
        }
        return exchangeable(p, 1) + scale(p, "prior/sd") * p.normal(T, R), own[sd]() / np.sqrt(weights)[..., None, None]

    option = {"free": f"priorSD = {H}", "zero": "sd = 0", "flat": "priorSD = Flat()"}[sd]
    written = build(exchangeable, f"Normal(mean ~ {{}}, {option})", f"priorSD = {H}")
    plan = plan_model(written, Values(y, COORDS), weights=Values(weights, COORDS))
    check(gaussian_posterior(model, y, centre, 30_000), *sample(plan, 20_000), centre)


def test_a_saturated_term_gives_its_error_to_the_cells():
    y, _ = normal_data((T, R))
    centre = np.nan_to_num(y)

    def model(p):
        parent = p.dlm(T, 1, level=scale(p, "time/scale_level"), start=0.5)
        child = p.dlm(T, R, level=scale(p, "time:region/scale_level"), start=0.5)
        return intercept(p) + parent + errors(p, "region", R) + child + scale(p, "prior/sd") * p.normal(T, R), 0.2

    written = Model(
        "y ~ Normal(mean ~ time * region, sd = 0.2)",
        INTERCEPT,
        f"time ~ DLM({WALK}, {NO_ERROR}, start = 0.5)",
        f"region ~ Exch(error = {E})",
        f"time:region ~ DLM({WALK}, error = {E}, start = 0.5)",
    )
    check(gaussian_posterior(model, y, centre), *sample(plan_model(written, Values(y, COORDS)), 10_000), centre)


def test_many_series_side_by_side():
    y, _ = normal_data((T, 13))
    centre, coords = np.nan_to_num(y), {"time": COORDS["time"], "region": list("abcdefghijklm")}

    def model(p):
        path = p.dlm(T, 13, level=scale(p, "time:region/scale_level"), damp=p.damp("time:region/damp", 0.3), start=0.5)
        return intercept(p) + path + 0.1 * p.normal(T, 13), 0.5

    written = Model(
        "y ~ Normal(mean ~ time * region, sd = 0.5), time ~ Zero(), region ~ Zero()",
        INTERCEPT,
        f"time:region ~ DLM(level = Level({H}), trend = NULL, damp = Damp(min = 0.3), {FIXED_ERROR}, start = 0.5)",
    )
    check(gaussian_posterior(model, y, centre, 2000), *sample(plan_model(written, Values(y, coords)), 6000), centre)


# Few and small counts, where the surrogate is at its worst and the prior is a workable proposal.
COUNTS = np.array([[0, 1, 3], [0, np.nan, 2], [1, 0, 0], [2, 0, 1], [np.nan, 1, 4]])
SIZES = np.array([[1, 2, 3], [2, 2, 3], [1, 0, 1], [3, 1, 1], [2, 2, 4]], dtype=float)
SEEN = (~np.isnan(COUNTS) & (SIZES > 0))[..., None]
Y, N = np.nan_to_num(COUNTS)[..., None], SIZES[..., None]
LOG_LIKELIHOODS = {
    "Poisson": lambda eta: SEEN * (Y * eta - N * np.exp(np.minimum(eta, 50))),
    "Binomial": lambda eta: SEEN * (Y * eta + N * special.log_expit(-eta)),
}
CENTRE = np.zeros((T, R))


def plan_counts(model, exposure=True):
    """The second copy is missing. It is left out of the comparison, but keeps interactions from being saturated."""
    y, sizes = np.stack([COUNTS, COUNTS * np.nan]), np.stack([SIZES, SIZES])
    return plan_model(model, Counts(y, COPIES | COORDS), Counts(sizes, COPIES | COORDS) if exposure else None)


def sample_counts(plan, n=20_000, split=False):
    scales, cells = sample(plan, n, split)
    return scales, cells[:, : T * R]


@pytest.mark.parametrize("likelihood", LOG_LIKELIHOODS)
@pytest.mark.parametrize("case", [robust, nested_paths])
def test_counts_against_importance_sampling(case, likelihood, route):
    def model(p):
        return case(p, 1) + p.half_t("prior/sd", 0.7) * p.normal(T, R)

    answers = once((case, likelihood), lambda: sampled_posterior(model, LOG_LIKELIHOODS[likelihood], CENTRE))
    plan = plan_counts(build(case, likelihood + "(mean ~ {})", "priorSD = HalfT(scale = 0.7)"))
    check(answers, *sample_counts(plan, split=route == "split"), CENTRE)


def test_coefficients_of_counts(route):
    def model(p):
        return covariates(p, 1) + 0.3 * p.normal(T, R)

    answers = once("coefficients", lambda: sampled_posterior(model, LOG_LIKELIHOODS["Poisson"], CENTRE))
    plan = plan_counts(build(covariates, "Poisson(mean ~ {})", prior_sd=0.3))
    check(answers, *sample_counts(plan, split=route == "split"), CENTRE)


@pytest.mark.parametrize("sd", [0, 3])
def test_no_variation_between_cells_and_a_great_deal(sd):
    def model(p):
        return intercept(p) + sd * p.normal(2, 1)

    y, size = np.array([[0.0], [1.0]]), np.array([[5.0], [0.5]])
    centre = np.zeros((2, 1))
    answers = sampled_posterior(model, lambda eta: y[..., None] * eta - size[..., None] * np.exp(eta), centre)
    coords = {"region": ["a", "b"], "time": ["2001"]}
    plan = plan_model(build(only_intercept, "Poisson(mean ~ {})", prior_sd=sd), Counts(y, coords), Counts(size, coords))
    check(answers, *sample(plan, 100_000), centre)


def test_poisson_without_exposure():
    def model(p):
        return exchangeable(p, 1) + scale(p, "prior/sd") * p.normal(T, R)

    answers = sampled_posterior(model, lambda eta: ~np.isnan(COUNTS)[..., None] * (Y * eta - np.exp(eta)), CENTRE)
    plan = plan_counts(build(exchangeable, "Poisson(mean ~ {})", f"priorSD = {H}"), exposure=False)
    check(answers, *sample_counts(plan), CENTRE)


@pytest.mark.parametrize("likelihood, lower, upper", [("Poisson", 0.4, 1.5), ("Binomial", None, 0.65)])
def test_bounds(likelihood, lower, upper, route):
    """The density is cut off at the bounds. Cells without data meet them too, but do not weigh on the rest."""
    link = np.log if likelihood == "Poisson" else special.logit
    low, high = -np.inf if lower is None else link(lower), link(upper)

    def model(p):
        mu, sd = exchangeable(p, 1), scale(p, "prior/sd")
        below, inside = special.ndtr((low - mu) / sd), special.ndtr((high - mu) / sd) - special.ndtr((low - mu) / sd)
        with np.errstate(divide="ignore"):
            p.log_weight += np.log(np.where(SEEN, inside[..., 0], 1)).sum(axis=(0, 1))
        return np.clip(mu + sd * special.ndtri(below + inside * p.rng.random(mu.shape)), max(low, -50), high)

    answers = once(likelihood, lambda: sampled_posterior(model, LOG_LIKELIHOODS[likelihood], CENTRE))
    plan = plan_counts(build(exchangeable, likelihood + "(mean ~ {})", f"priorSD = {H}", lower=lower, upper=upper))
    scales, cells = sample_counts(plan, split=route == "split")
    assert low - 1e-12 <= cells.min() and cells.max() <= high + 1e-12
    check(answers, scales, cells, CENTRE)


def test_gamma_variation():
    def model(p):
        mu, shape = exchangeable(p, 1)[..., 0], p.keep("likelihood/shape", 4 / p.rng.random(p.n) - 4)[:, 0]
        expected = np.where(SEEN, N, 0) * np.exp(mu)
        p.log_weight += stats.nbinom.logpmf(Y * SEEN, shape, shape / (shape + expected)).sum(axis=(0, 1))
        # A gamma variable of small shape underflows, so its log is drawn by way of one of shape + 1.
        a = shape + Y * SEEN
        log_gamma = np.log(p.rng.gamma(a + 1)) + np.log(p.rng.random(a.shape)) / a
        return np.maximum(log_gamma - np.log(shape + expected) + mu, -5)[..., None]

    answers = sampled_posterior(model, np.zeros_like, CENTRE, n=100_000)
    scales, cells = sample_counts(plan_counts(build(exchangeable, "Poisson(mean ~ {}, variation = Gamma(4))")))
    check(answers, scales, np.maximum(cells, -5), CENTRE)


def test_the_comparison_notices_a_slightly_different_posterior():
    def model(p):
        return robust(p, 1) + p.half_t("prior/sd", 0.5) * p.normal(T, R)

    answers = sampled_posterior(model, LOG_LIKELIHOODS["Poisson"], CENTRE)
    plan = plan_counts(build(robust, "Poisson(mean ~ {})", "priorSD = HalfT(scale = 0.8)"))
    assert worst_error(answers, *sample_counts(plan), CENTRE)[0] > TOLERANCE
