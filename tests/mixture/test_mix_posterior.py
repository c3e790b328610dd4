"""The Mix prior against importance sampling from its equations, which are written out afresh here."""

from functools import cache

import numpy as np
import pytest
from support.mixture import MIX, N_CLASS, mixture
from support.oracle import batch_means, gaussian_posterior, sampled_posterior, worst_error

from dembase import Counts, Values
from demest import Model
from demest.checking.prior_draws import draw_prior
from demest.plan import schedule
from demest.plan.model import plan_model

# In standard errors.
TOLERANCE = 4.5
COORDS = {"time": ["2001", "2002", "2003"], "region": ["a", "b"], "sex": ["Female", "Male"]}
SHAPE = (3, 2, 2)
Y = np.array([[[0, 1], [4, 3]], [[1, 0], [np.nan, 5]], [[4, 2], [0, 1]]])
EXPOSURE = np.array([1.2, 1.6])
NOISE = "priorSD = 0.2"
THREE = ["mean ~ time * region * sex"]
THREE += [f"{term} ~ Zero()" for term in ("time", "sex", "time:region", "time:sex")]
THREE += ["region ~ ExchFixed(sd = 0.3)", "region:sex ~ ExchFixed(sd = 0.25)"]
# The clauses of each model, and the term that has the Mix prior.
CASES = {
    "two": (
        [
            "mean ~ time * region",
            "time ~ ExchFixed(sd = 0.2)",
            "region ~ Exch(error = Error(scale = HalfT(scale = 1)))",
            NOISE,
        ],
        "time:region",
    ),
    "three": ([*THREE, NOISE], "time:region:sex"),
    "saturated three": (THREE, "time:region:sex"),
}


def cells(case):
    def model(p):
        eta = 0.2 + 0.3 * p.normal()
        if case == "two":
            eta = eta + 0.2 * p.normal(3, 1, 1) + p.half_t("region/scale_error", 1) * p.normal(2, 1)
            eta = eta + mixture(p, "time:region", 2) + p.half_t("time:region/scale_error", 0.3) * p.normal(3, 2, 1)
        else:
            name = "prior/sd" if case == "saturated three" else "time:region:sex/scale_error"
            eta = eta + 0.3 * p.normal(2, 1) + 0.25 * p.normal(2, 2)
            eta = eta + mixture(p, "time:region:sex", 2, 2) + p.half_t(name, 0.3) * p.normal(*SHAPE)
        return eta + (case != "saturated three") * 0.2 * p.normal(*SHAPE)

    return model


def log_likelihood(eta):
    return np.nan_to_num(Y[..., None] * eta - EXPOSURE[:, None] * np.exp(eta), nan=0.0, neginf=-1e300)


@cache
def answers(case, with_data=True):
    weigh = log_likelihood if with_data else np.zeros_like
    return sampled_posterior(cells(case), weigh, np.zeros(SHAPE), 300_000 if with_data else 200_000)


def planned(case):
    (formula, *clauses), term = CASES[case]
    y, exposure, coords = Y, np.broadcast_to(EXPOSURE, SHAPE), COORDS
    if case == "three":
        # A copy without data keeps the model from being saturated.
        y, exposure = np.stack([Y, Y + np.nan], axis=-1), np.stack([exposure] * 2, axis=-1)
        coords = COORDS | {"copy": ["first", "second"]}
    model = Model(f"y ~ Poisson({formula})", *clauses, f"{term} ~ {MIX}", "(Intercept) ~ ExchFixed(0.2, 0.3)")
    return plan_model(model, Counts(y, coords), Counts(exposure, coords)), term


def check(plan, term, draws, answer):
    hierarchy = plan.hierarchy
    scales = {"/".join(v.path[-2:]): draws[v.path] for v in plan.variables if v.role in ("scale", "component")}
    scales[f"{term}/mean"] = np.exp(scales[f"{term}/mean"])
    mix = next(each for each in hierarchy.terms if each.name == term)
    scales[f"{term}/first weight"] = mix.components(draws.__getitem__)["weights"][1][:, 0, 0]
    rate = draws[plan.variables[0].path]
    eta = hierarchy.outcome.link(rate.reshape(len(rate), -1)[:, hierarchy.position]).reshape(len(rate), 12, -1)[..., 0]
    error, where = worst_error(answer, scales, eta, np.zeros(SHAPE))
    assert error < TOLERANCE, where


@pytest.mark.parametrize(
    ("case", "route"),
    [
        ("two", "together"),
        ("saturated three", "by series"),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [("two", "by series"), ("three", "split")]),
    ],
)
def test_the_posterior(case, route, monkeypatch):
    if route != "together":
        monkeypatch.setattr(schedule, "LARGE", 0)
    plan, term = planned(case)
    chain = plan.chain(np.random.SeedSequence(1))
    draws = {variable.path: np.empty((20_000, *variable.shape)) for variable in plan.variables}
    chain.burn(300, 300)
    for block in chain.sampler.blocks:
        block.state["split"][:] = route == "split"
    chain.draw(draws)
    check(plan, term, draws, answers(case))


def test_draws_from_the_prior():
    plan, term = planned("three")
    check(plan, term, draw_prior(plan.hierarchy, 1500, np.random.default_rng(1)), answers("three", with_data=False))


def run(plan, n, **states):
    """Draws of what is stored, and of other arrays of the mixture, which is the last term."""
    chain = plan.chain(np.random.SeedSequence(1))
    draws = {variable.path: np.empty((n, *variable.shape)) for variable in plan.variables}
    for name, shape in states.items():
        chain.records[name], draws[name] = chain.sampler.terms[-1].structure.state[name], np.empty((n, *shape))
    chain.burn(300, 300)
    chain.draw(draws)
    return draws


def test_precise_data_against_linear_algebra():
    """Two elements may or may not share a class, which turns on how much a new class costs."""
    y, term = np.array([[-0.5, 0.9], [-0.37, 0.1], [0.6, 0.22]])[..., None] + np.array([-0.03, 0.03]), "time:region"
    fixed = ["(Intercept) ~ ExchFixed(mean = 0, sd = 1e-6)", "time ~ Zero()", "region ~ Zero()"]
    prior = MIX.replace("HalfT(scale = 0.3)", "HalfT(scale = 0.03)")
    model = Model("y ~ Normal(mean ~ time * region, sd = 0.05)", *fixed, f"{term} ~ {prior}", prior_sd=0)

    def values(p):
        return mixture(p, term, 2) + p.half_t(f"{term}/scale_error", 0.03) * p.normal(3, 2, 1), 0.05

    plan = plan_model(model, Values(y, COORDS))
    check(plan, term, run(plan, 20_000), gaussian_posterior(values, y, np.zeros(SHAPE), n=40_000))


def test_without_data_factors_and_classes_keep_their_prior():
    """These are not tied to the cells, and so show what a move of them alone gets wrong."""
    coords = COORDS | {"region": ["a", "b", "c"]}
    formula, *clauses = THREE
    clauses = [clause.replace("sd = 0.", "sd = 3.") for clause in clauses]
    model = Model(f"y ~ Poisson({formula})", *clauses, f"time:region:sex ~ {MIX}")
    plan = plan_model(model, Counts(np.full((3, 3, 2), np.nan), coords), Counts(np.ones((3, 3, 2)), coords))
    draws, mix = run(plan, 10_000, classes=(3, 1, 6)), plan.hierarchy.terms[-1]
    weights = mix.components(draws.__getitem__)["weights"][1].swapaxes(1, 2)
    surprise = (draws["classes"] == np.arange(N_CLASS)[:, None]).mean(axis=-1) - weights
    factors = draws[mix.hyper("factors_1")] / draws[mix.hyper("scale_components")][:, None, None] ** 2
    zeros = [surprise, (surprise * weights).sum(axis=(1, 2))]
    zeros += [(factors**2 - 1).mean(axis=2), (draws[mix.hyper("factors_0")] ** 2 - 1).mean(axis=1)]
    answer, _ = answers("three", with_data=False)["time:region:sex/first weight", 2]
    first = weights[:, 0, 0] / (0.5 + weights[:, 0, 0])
    for zero in [*zeros, first**2 - answer]:
        mean, se = batch_means(zero)
        assert np.max(np.abs(mean / se)) < TOLERANCE
