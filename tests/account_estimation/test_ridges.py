"""Moves of flows and effects together, against enumeration of the counts and quadrature over the effects."""

import numpy as np
import pytest
from scipy import stats
from support.tiny_accounts import counts

from dembase import Movements
from demest import Model, estimate_account, load
from demest.account.plan import AccountPlan, Problem

PEOPLE = Model("population ~ Poisson(mean ~ 1)", "(Intercept) ~ ExchFixed(mean = 4.1, sd = 1e-6)", prior_sd=0)
K = np.arange(70.0)


def check(problem, expected):
    """`expected` has the posterior mean of each function of the draws."""
    plan = AccountPlan(problem)
    assert len(plan.ridges.stride) or len(plan.glide.flows)
    chain = plan.chain(np.random.SeedSequence(1))
    out = {variable.path[1:]: np.empty((4000, *variable.shape)) for variable in plan.variables}
    chain.burn(150, 150)
    chain.draw({variable.path: out[variable.path[1:]] for variable in plan.variables})
    if len(plan.glide.flows):
        assert chain.sampler.glide.state["success"] > 0.3
    for function, mean in expected:
        batches = function(out).reshape(40, -1).mean(axis=1)
        assert abs(batches.mean() - mean) < 4.5 * batches.std(ddof=1) / np.sqrt(40)


@pytest.mark.parametrize("moves", [["ridge"], ["glide"], Problem.moves])
@pytest.mark.parametrize("law", ["", ", variation = Gamma(median = 1e7)", "noise"])
def test_gross_migration_moves_with_its_rates_and_its_coverage(moves, law):
    # With one cell, noise of 0.24 and an intercept of sd 0.32 add up to 0.4.
    law, sd, noise = ("", 0.32, 0.24) if law == "noise" else (law, 0.4, 0)
    share = (sd / 0.4) ** 2
    flow, grid = counts(8, time=[2001]), np.linspace(-2.5, 2.5, 201)
    account = Movements(counts(60, time=[2000, 2001]), entries={"ins": flow}, exits={"outs": flow})

    def model(name, centre, **options):
        prior = f"(Intercept) ~ ExchFixed(mean = {centre}, sd = {sd})"
        return Model(f"{name} ~ Poisson(mean ~ 1{law})", prior, **options, **({} if law else {"prior_sd": noise}))

    def marginal(y, mean):
        return stats.poisson.pmf(y[..., None], mean[..., None] * np.exp(grid)) * stats.norm.pdf(grid, 0, 0.4)

    ins, outs = np.meshgrid(K, K, indexing="ij")
    end = 60 + ins - outs
    rate = marginal(ins, np.exp(-2) * (60 + end) / 2)
    rest = marginal(outs, np.exp(-2.2) * (60 + end) / 2).sum(axis=-1) * stats.poisson.pmf(end, np.exp(4.1))
    coverage = marginal(np.array(11.0), ins)
    chance = rate.sum(axis=-1) * rest * coverage.sum(axis=-1)
    problem = Problem(
        account,
        [PEOPLE, model("ins", -2), model("outs", -2.2)],
        [model("cards", 0, series="ins")],
        {"cards": counts(11, time=[2001])},
        update_initial_popn=False,
        moves=moves,
    )
    squares = (share * grid) ** 2 + share * noise**2
    expected = [
        (lambda d: d["ins",], chance * ins),
        (lambda d: d["outs",] ** 2, chance * outs**2),
        (lambda d: d["ins", "prior", "(Intercept)"] + 2, share * rate @ grid * rest * coverage.sum(axis=-1)),
        (lambda d: d["cards", "prior", "(Intercept)"] ** 2, rate.sum(axis=-1) * rest * (coverage @ squares)),
    ]
    check(problem, [(function, total.sum() / chance.sum()) for function, total in expected])


TREND = "Trend(initial = Initial(mean = 0.3, sd = 0.1), scale = 0.1)"
PRIORS = {
    # The prior of time, and the means and covariance of its two effects.
    "exchangeable": ("Exch(error = Error(scale = 0.4))", [0, 0], 0.16 * np.eye(2)),
    "damped": (
        "DLM(level = Level(scale = 0.3), trend = NULL, damp = Damp(coef = 0.8), error = Error(scale = 0.2))",
        [0, 0],
        0.09 * np.array([[1, 0.8], [0.8, 1.64]]) + 0.04 * np.eye(2),
    ),
    "trend": (
        f"DLM(level = Level(scale = 0.2), trend = {TREND}, damp = NULL, error = Error(scale = 0))",
        [0.3, 0.6],
        100 + 0.04 * np.array([[1, 1], [1, 2]]) + 0.01 * np.array([[1, 2], [2, 5]]),
    ),
}


@pytest.mark.parametrize("move", ["ridge", "glide"])
@pytest.mark.parametrize("prior", PRIORS)
def test_a_series_without_data_moves_with_its_time_effects(prior, move):
    text, mean, covariance = PRIORS[prior]
    # The one region keeps the model from being saturated.
    deaths = counts(5, time=[2001, 2002], region=["North"])
    account = Movements(counts([[60], [55], [50]], time=[2000, 2001, 2002], region=["North"]), exits={"deaths": deaths})
    clauses = "deaths ~ Poisson(mean ~ time)", "(Intercept) ~ ExchFixed(mean = -2.3, sd = 1e-6)", f"time ~ {text}"
    # A population that is expected to be small keeps the deaths away from zero, where a diffuse level has a long tail.
    people = Model("population ~ Poisson(mean ~ 1)", "(Intercept) ~ ExchFixed(mean = 3.2, sd = 1e-6)", prior_sd=0)
    problem = Problem(account, [people, Model(*clauses, prior_sd=0)], [], {}, update_initial_popn=False, moves=[move])

    first, second = (x[np.add.outer(K, K) <= 60] for x in np.meshgrid(K, K, indexing="ij"))
    middle, end, grid = 60 - first, 60 - first - second, np.linspace(-4, 5, 226)
    likelihoods = [
        stats.poisson.pmf(y[:, None], np.maximum(exposure, 1 / 12)[:, None] * np.exp(grid - 2.3))
        for y, exposure in ((first, (60 + middle) / 2), (second, (middle + end) / 2))
    ]
    a, b = np.meshgrid(grid, grid, indexing="ij")
    density = stats.multivariate_normal(mean, covariance).pdf(np.stack([a, b], axis=-1))
    rest = stats.poisson.pmf(middle, np.exp(3.2)) * stats.poisson.pmf(end, np.exp(3.2))

    def total(of_effects, of_counts=1):
        return np.sum(rest * of_counts * np.sum(likelihoods[0] @ (density * of_effects) * likelihoods[1], axis=1))

    expected = [
        (lambda d: d["deaths",][:, 0], total(1, first)),
        (lambda d: d["deaths",][:, 1] ** 2, total(1, second**2)),
        (lambda d: d["deaths", "prior", "time"][:, 1], total(b)),
        (lambda d: np.diff(d["deaths", "prior", "time"]) ** 2, total((b - a) ** 2)),
    ]
    check(problem, [(function, value / total(1)) for function, value in expected])


@pytest.mark.parametrize("moves", [["glide"], Problem.moves])
def test_a_pool_without_data_is_pulled_towards_few_moves_by_the_chance_that_it_balances(moves):
    regions, years, grid = ["North", "South"], range(2001, 2021), np.linspace(-0.6, 0.6, 241)
    pool = counts(20, region=regions, direction=["Out", "In"], time=years)
    account = Movements(counts(1000, region=regions, time=[2000, *years]), internal=pool)
    clauses = "internal ~ Poisson(mean ~ 1, use_expose = FALSE)", "(Intercept) ~ ExchFixed(mean = 3, sd = 0.1)"
    models = [PEOPLE, Model(*clauses, prior_sd=0)]
    total = 2 * np.exp(3 + grid)
    density = stats.norm.pdf(grid, 0, 0.1) * stats.skellam.pmf(0, total, total) ** len(years)
    shift = grid @ density / density.sum()
    assert shift == pytest.approx(-0.1, abs=0.001)
    problem = Problem(account, models, [], {}, update_initial_popn=False, use_prior_popn=False, moves=moves)
    check(problem, [(lambda d: d["internal", "prior", "(Intercept)"] - 3, shift)])


@pytest.mark.parametrize("gamma", [False, True])
def test_without_data_a_shared_pool_glides_through_its_priors(gamma):
    regions, years = ["North", "South", "West"], range(2001, 2005)
    pool = counts(50, region=regions, direction=["Out", "In"], time=years)
    account = Movements(counts(10**5, region=regions, time=[2000, *years]), internal=pool)
    law = "Poisson(mean ~ region, use_expose = FALSE" + ", variation = Gamma(median = 300)" * gamma + ")"
    priors = ["(Intercept) ~ ExchFixed(mean = 4, sd = 0.1)", "region ~ ExchFixed(sd = 0.2)"]
    priors += ["prior_sd = HalfT(scale = 0.15)"] * (not gamma)
    models = [PEOPLE, *(Model(f"internal_{side} ~ {law}", *priors) for side in ("in", "out"))]
    options = {"update_initial_popn": False, "use_prior_popn": False, "share_pool": True, "moves": ["glide"]}

    def quantile(draws, side):
        """Of the variation between cells, under its prior."""
        if gamma:
            return 1 / (1 + 300 / draws[side, "likelihood", "shape"])
        return (stats.t.cdf(draws[side, "prior", "sd"] / 0.15, 7) - 0.5) / (0.999 - 0.5)

    expected = [(lambda d: d["internal_out", "prior", "(Intercept)"], 4)]
    for side in ("internal_in", "internal_out"):
        expected += [(lambda d, side=side: quantile(d, side), 0.5)]
        expected += [(lambda d, side=side: d[side, "prior", "region"] ** 2, 0.04)]
    check(Problem(account, models, [], {}, **options), expected)


@pytest.mark.parametrize("gamma", [False, True])
def test_without_data_a_large_interaction_glides_with_its_scale_through_their_prior(gamma):
    regions, years = [f"Region {name}" for name in "ABCDEFGHIJ"], range(2001, 2006)
    layout = {"region": regions, "sex": ["Female", "Male"]}
    account = Movements(
        counts(10**5, **layout, time=[2000, *years]), entries={"ins": counts(150, **layout, time=years)}
    )
    law = "Poisson(mean ~ region * time, use_expose = FALSE" + ", variation = Gamma(median = 300)" * gamma + ")"
    priors = ["(Intercept) ~ ExchFixed(mean = 5, sd = 0.1)", "region ~ Zero()", "time ~ Zero()"]
    priors += ["region:time ~ Exch(error = Error(scale = HalfT(scale = 0.2)))", *["prior_sd = 0.05"] * (not gamma)]
    options = {"update_initial_popn": False, "use_prior_popn": False, "moves": ["glide"]}

    def scale(draws):
        return draws["ins", "hyper", "region:time", "scale_error"]

    expected = [
        (lambda d: (stats.t.cdf(scale(d) / 0.2, 7) - 0.5) / (0.999 - 0.5), 0.5),
        (lambda d: (d["ins", "prior", "region:time"].reshape(4000, -1) / scale(d)[:, None]) ** 2, 1),
    ]
    check(Problem(account, [PEOPLE, Model(f"ins ~ {law}", *priors)], [], {}, **options), expected)


def unmeasured():
    """Flows without data or exposure, whose posterior is their prior. Those of one region start out thin."""
    regions, years = ["North", "South", "West"], range(2001, 2005)
    flows = counts(np.repeat([[20], [60], [60]], 4, axis=1), region=regions, time=years)
    people = counts(10**5, region=regions, time=[2000, *years])
    priors = "(Intercept) ~ ExchFixed(mean = 3, sd = 0.1)", "region ~ ExchFixed(sd = 0.2)", "prior_sd = 0.1"
    models = [Model(f"{name} ~ Poisson(mean ~ region, use_expose = FALSE)", *priors) for name in ("ins", "outs")]
    account = Movements(people, entries={"ins": flows}, exits={"outs": flows})
    return {"account": account, "system_models": [PEOPLE, *models], "data_models": [], "datasets": {}}


def test_the_extra_rounds_for_thin_flows_keep_the_posterior():
    moves = [move for move in Problem.moves if move != "glide"]
    problem = Problem(**unmeasured(), update_initial_popn=False, use_prior_popn=False, moves=moves)
    is_thin = AccountPlan(problem).sweep.is_thin
    assert is_thin.any() and not is_thin.all()
    expected = [(lambda d, name=name: d[name,], np.exp(3 + 0.06 / 2)) for name in ("ins", "outs")]
    check(problem, [*expected, (lambda d: d["ins", "prior", "region"][:, 0] ** 2, 0.04)])


@pytest.mark.filterwarnings("ignore::dembase.DemographicWarning")
def test_a_saved_fit_with_loose_flows_continues_as_one_longer_run(tmp_path):
    options = {"use_prior_popn": False, "n_burnin": 30, "n_chain": 2, "seed": 1}
    estimate_account(**unmeasured(), n_sim=10, **options).save(tmp_path / "fit.nc")
    continued = load(tmp_path / "fit.nc").continue_estimation(n_sim=10)
    whole = estimate_account(**unmeasured(), n_sim=20, **options)
    for path in ("account/ins", "system_models/outs/likelihood/count"):
        np.testing.assert_array_equal(continued.fetch(path).to_numpy(), whole.fetch(path).to_numpy())
