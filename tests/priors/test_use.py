"""The structured priors as a user meets them: text, errors, results, files and the other estimate functions."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import structured as dense
from support.oracle import batch_means

import demest
from dembase import Counts, DemographicError, Movements, Values
from demest import AR, BYM2, SVD, Beta, Model, estimate_counts, estimate_model, examples
from demest.plan.model import plan_model

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")
COORDS = {"age": ["0-4", "5-9", "10-14", "15-19", "20+"], "area": list("abcd"), "time": [2001, 2002, 2003]}
RNG = np.random.default_rng(1)
Y = Counts(RNG.poisson(30, (5, 4, 3)), COORDS)
EXPOSURE = Counts(np.full((5, 4, 3), 100), COORDS)
NEAR = {"a": ["b", "c"], "b": ["c"], "d": []}
RATES = Values(RNG.uniform(0.1, 0.5, (5, 4)), {"age": COORDS["age"], "year": [1990, 1991, 1992, 1993]})
ENV = {"near": NEAR, "rates": RATES}
EVERYTHING = Model(
    "y ~ Poisson(mean ~ age * area + age * time + area * time)",
    "age ~ Spline(), area ~ BYM2(near), time ~ AR(2), age:area ~ SVD(rates, n = 2), age:time ~ Cohort()",
    "area:time ~ BYM2(near, share = Beta(2, 3, max = 0.9))",
    env=ENV,
)
QUICK = {"n_burnin": 20, "n_sim": 20, "n_chain": 2, "seed": 1}


def model(prior, formula="age * area * time", **env):
    return Model(f"y ~ Poisson(mean ~ {formula})", prior, env=ENV | env)


def plan(prior, y=Y, formula="age * area * time", **env):
    return plan_model(model(prior, formula, **env), y, y * 3 + 1).hierarchy


def term(hierarchy, name):
    return next(term for term in hierarchy.terms if term.name == name)


@pytest.fixture(scope="module")
def fit():
    return estimate_model(EVERYTHING, Y, EXPOSURE, **QUICK)


@pytest.mark.parametrize(
    "text, equation",
    [
        ("time ~ AR()", "correlation_1 ~ -1 + 2 * Beta(2, 2)"),
        ("age:time ~ AR(order = 2, along = 'age', correlation = c(0.5, Beta(min = 0)))", "correlation_2 ~ Beta(1, 1)"),
        ("area ~ BYM2(near, share = 0.3)", "for an island, of which there are 1"),
        ("age:area ~ BYM2(list(a = c('b', 'c'), b = 'd'))", "with j along area, in a series for each age"),
        ("age:time ~ Spline(slope = 0)", "with k along age, in a series for each time"),
        ("age ~ SVD(rates, n = 2)", "mean[a] + the sum over c"),
        ("age:time ~ SVD(rates, drift = 0.1, damp = Damp())", "scale_drift = 0.1"),
        ("age:time ~ Cohort(damp = NULL)", "cohort[c] ~ N(cohort[c-1], scale_step^2)"),
    ],
)
def test_text_prints_back_and_shows_its_equations(text, equation):
    written = model(text)
    ((dims, prior),) = written.priors.items()
    again = model(f"{':'.join(dims)} ~ {prior}")
    assert again == written and hash(again.priors[dims]) == hash(prior)
    assert equation in written.describe(Y)


def test_neighbours_mean_the_same_however_they_are_given():
    both_ways = pd.DataFrame([("b", "a"), ("a", "b"), ("c", "a"), ("c", "b"), ("d", None)], columns=["from", "to"])
    assert BYM2(both_ways) == BYM2(NEAR) != BYM2(NEAR | {"d": ["a"]})
    assert BYM2(pd.DataFrame({"code": [1, 2, 3], "next": [2, 1, np.nan]})) == BYM2({"1": ["2"], "3": []})
    assert AR(correlation=[Beta(2, 2)]) == AR() != AR(2)


@pytest.mark.parametrize(
    "text, message",
    [
        ("area ~ BYM2({'a': ['b', 'c']})", "leaves out areas of `area`: d"),
        ("area ~ BYM2({'a': ['a', 'b']})", "'a' is its own neighbour"),
        ("area ~ BYM2({'a': [], 'b': []})", "at least one pair"),
        ("area ~ BYM2(3)", "two columns of areas"),
        ("area ~ BYM2(DataFrame({'x': ['a'], 'y': ['b'], 'z': ['c']}))", "two columns of areas"),
        ("area ~ BYM2(near, share = 2)", "between 0 and 1"),
        ("area ~ BYM2(near, share = Beta(min = 1))", "between 0 and 1"),
        ("area ~ BYM2(near, along = 'age')", "not a dimension of that term"),
        ("age:area:time ~ BYM2(near, share = 0.5)", "prior_sd = 0"),
        ("time ~ AR(correlation = 1)", "between -1 and 1"),
        ("time ~ AR(3, correlation = c(0.1, 0.2))", "a list of 3"),
        ("area ~ AR()", "needs an ordered dimension"),
        ("time ~ Spline()", "at least 4 labels"),
        ("age ~ Spline(slope = Flat())", "HalfT"),
        ("age ~ Cohort()", "an age and a time"),
        ("time ~ SVD(rates)", "a term with age"),
        ("age ~ SVD(rates, n = 4)", "asks for 4 components, and there are 3"),
        ("age ~ SVD(rates, drift = 0)", "for a term with time"),
        ("age ~ SVD(young)", "schedules"),
        ("age ~ SVD(one)", "tells its schedules apart"),
        ("age ~ SVD(zero)", "1992"),
    ],
)
def test_bad_input_is_named(text, message):
    zero = RATES.to_numpy().copy()
    zero[1, 2] = 0
    env = {"young": RATES.subarray(age=slice(0, 15)), "one": RATES.subarray(year=1990)}
    with pytest.raises(DemographicError) as caught:
        plan(text, zero=Values(zero, {name: RATES.labels(name) for name in RATES.dims}), **env)
    assert message in str(caught.value)


def test_neighbours_outside_the_data_are_reported():
    with pytest.warns(match="left out: e"):
        plan("area ~ BYM2(near)", near=NEAR | {"d": ["e"]})


def test_two_dimensions_of_areas_need_along():
    y = Counts(np.ones((4, 4, 2)), {"area_orig": list("abcd"), "area_dest": list("abcd"), "sex": ["f", "m"]})
    with pytest.raises(DemographicError, match="more than one dimension"):
        plan("area_orig:area_dest ~ BYM2(near)", y, "area_orig * area_dest")
    hierarchy = plan("area_orig:area_dest ~ BYM2(near, along = 'area_dest')", y, "area_orig * area_dest")
    assert hierarchy.terms[-1].series_dims == ("area_orig",)


def test_a_saturated_bym2_gives_its_independent_part_to_the_cells():
    y = Y.subarray(age="0-4", time=2001)
    assert plan("area ~ BYM2(near)", y, "area").terms[-1].error.is_zero
    assert plan("area ~ BYM2(near), prior_sd = 0", y, "area").terms[-1].scales["share"].is_free


def test_a_large_field_has_the_right_scale_and_marginal_likelihood():
    """Three hundred areas in several pieces take every branch of the sparse factorisation."""
    rng, n = np.random.default_rng(4), 300
    places = rng.random((n, 2))
    pairs = np.argwhere(np.triu(np.linalg.norm(places - places[:, None], axis=2) < 0.075, 1))
    covariance = dense.spatial_covariance(n, pairs)
    y = rng.multivariate_normal(np.zeros(n), 0.3 * covariance + 0.25 * np.eye(n), method="eigh")
    near = {f"a{i}": [f"a{j}" for j in pairs[pairs[:, 0] == i, 1]] for i in range(n)}
    written = Model(
        "y ~ Normal(mean ~ area, sd = 0.5), (Intercept) ~ ExchFixed(sd = 1e-6), prior_sd = 0",
        "area ~ BYM2(near, scale = HalfT(scale = 1), share = 0.8)",
        env={"near": near},
    )
    result = estimate_model(written, Values(y, {"area": list(near)}), n_sim=1500, n_chain=1, seed=1)

    values, vectors = np.linalg.eigh(0.8 * covariance + 0.2 * np.eye(n))
    grid = np.linspace(0.01, 2, 2000)[:, None]
    variance = grid**2 * values + 0.25
    log_density = -0.5 * np.sum(np.log(variance) + (y @ vectors) ** 2 / variance, axis=1) - 4 * np.log1p(
        grid[:, 0] ** 2 / 7
    )
    weight = np.exp(log_density - log_density.max())
    weight /= weight.sum()
    means = vectors @ (weight @ (1 - 0.25 / variance) * (y @ vectors))
    for draws, answer in [(result.fetch("scale_total"), weight @ grid), (result.mean, means)]:
        found, mcse = batch_means(draws.to_numpy().T)
        assert np.max(abs(found - answer) / mcse) < 5


def test_the_spatial_part_sums_to_zero_in_each_connected_group(fit):
    spatial = fit.fetch("model/hyper/area/spatial").to_numpy()
    np.testing.assert_allclose(spatial[:3].sum(axis=0), 0, atol=1e-10)
    assert spatial[3].std() > 0


def test_cohorts_are_labelled_by_birth(fit):
    assert fit.fetch("model/hyper/age:time/cohort").labels("cohort") == tuple(map(str, range(1977, 2004)))
    coords = {"age": ["15-19", "20-24"], "time": ["2001-2005", "2006-2010"]}
    cohorts = plan("age:time ~ Cohort()", Counts(np.ones((2, 2)), coords), "age * time").terms[-1].cohorts
    assert cohorts.labels == ("1981-1985", "1986-1990", "1991-1995")


def test_the_components_are_those_of_the_schedules(fit):
    components = fit.fetch("model/hyper/age:area/components").to_numpy()[..., 0]
    _, basis = dense.learn(np.log(RATES.to_numpy()), 2)
    np.testing.assert_allclose(abs(components), abs(basis[:, ::-1]), atol=1e-10)
    assert fit.fetch("model/hyper/age:area/coef").dims == ("area", "component", "iteration")
    assert SVD(RATES) == SVD(RATES * 1) != SVD(RATES * 2)


def test_a_saved_fit_is_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = demest.load(tmp_path / "fit.nc")
    assert loaded.model == EVERYTHING
    for path in fit.contents():
        np.testing.assert_array_equal(loaded.fetch(path).to_numpy(), fit.fetch(path).to_numpy())
    np.testing.assert_array_equal(*(x.predict(n=2, seed=1).rate.to_numpy() for x in (fit, loaded)))
    whole = estimate_model(EVERYTHING, Y, EXPOSURE, **QUICK | {"n_sim": 30})
    np.testing.assert_array_equal(loaded.continue_estimation(n_sim=10).rate.to_numpy(), whole.rate.to_numpy())


def test_a_forecast_beyond_a_fields_own_labels_is_refused(fit):
    with pytest.raises(DemographicError, match="`BYM2` prior of `area` cannot be forecast along `area`"):
        fit.predict(labels=["e"], along="area")
    spline = estimate_model(
        model("area:time ~ Exch(), age ~ Spline()", "age + area * time"), Y.subarray(age=slice(0, 20)), **QUICK
    )
    with pytest.raises(DemographicError, match="`Spline` prior of `age` cannot be forecast"):
        spline.predict(n=1, along="age")


def test_a_dlm_that_starts_at_zero_leaves_the_age_effect_its_smoothing():
    """With a free start, each series has a level of its own, and the prior of age no longer matters."""
    coords = {"age": range(12), "time": range(2001, 2005)}
    y = Values(np.random.default_rng(0).standard_normal((12, 4)), coords)

    def roughness(start):
        written = Model(
            "y ~ Normal(mean ~ age * time, sd = 1), prior_sd = 0.01, time ~ Zero()",
            "age ~ DLM(level = NULL, trend = Trend(scale = 0), damp = NULL, error = Error(scale = 0))",
            f"age:time ~ DLM(Level(0.01), along = 'time', trend = NULL, damp = NULL, start = {start})",
        )
        means = estimate_model(written, y, n_sim=200, n_chain=1, seed=1).mean.to_numpy().mean(axis=(1, 2))
        return np.diff(means, 2).std()

    raw = np.diff(y.to_numpy().mean(axis=1), 2).std()
    assert roughness(0) < 0.05 * raw and roughness("NULL") > 0.9 * raw


def test_counts_that_are_measured_closely_give_the_rates_of_a_plain_fit():
    settings = {"n_sim": 500, "n_chain": 1, "seed": 1}
    census = Model("census ~ NormalFixed(mean = 1, sd = 0.05)")
    counted = estimate_counts(EVERYTHING, Y, EXPOSURE, data_models=[census], datasets={"census": Y}, **settings)
    (a, se_a), (b, se_b) = (
        batch_means(result.fetch("model/likelihood/rate").to_numpy().T)
        for result in (counted, estimate_model(EVERYTHING, Y, EXPOSURE, **settings))
    )
    assert np.max(abs(a - b) / np.hypot(se_a, se_b)) < 5


def test_an_account_recovers_its_death_rates():
    data = examples.country()
    flows = {"births": data.births, "arrivals": data.arrivals, "deaths": data.deaths, "departures": data.departures}
    entries, exits = {"arrivals": data.arrivals}, {"deaths": data.deaths, "departures": data.departures}
    account = Movements(data.census, births=data.births, entries=entries, exits=exits, seed=1)
    models = [
        Model("population ~ Poisson(mean ~ age + sex)", "age ~ Spline()"),
        Model("births ~ Poisson(mean ~ age + time)", "time ~ AR()"),
        Model("arrivals ~ Poisson(mean ~ age, use_expose = FALSE)"),
        Model("deaths ~ Poisson(mean ~ age * time + sex)", "age ~ Spline()", "age:time ~ Cohort()"),
        Model("departures ~ Poisson(mean ~ age)"),
    ]
    datasets = {"census": data.census} | {f"{name}_data": table for name, table in flows.items()}
    sources = [Model("census ~ PoissonBinomial(prob = 0.98)", series="population")]
    for name in flows:
        law = "Exact()" if name in ("births", "deaths") else "PoissonBinomial(prob = 0.75)"
        sources.append(Model(f"{name}_data ~ {law}", series=name))
    settings = {"n_burnin": 40, "n_sim": 30, "n_chain": 1, "seed": 1}
    result = demest.estimate_account(account, system_models=models, data_models=sources, datasets=datasets, **settings)
    assert result.account.is_consistent()
    by_sex = result.fetch("system_models/deaths/prior/sex").to_numpy()
    assert 0.2 < np.median(by_sex[1] - by_sex[0]) < 0.5  # 0.4 at adult ages
    assert result.fetch("system_models/deaths/hyper/age:time/cohort").dims == ("cohort", "iteration")


def test_draws_from_the_prior_of_bym2_have_its_covariance():
    written = model("area ~ BYM2(near, scale = HalfT(df = 1e6, scale = 1, max = 99), share = Beta(3, 1))", "area")
    spatial = demest.simulate_model(written, Y, EXPOSURE, n_draw=3000, seed=1).fetch("spatial").to_numpy()
    found, se = batch_means(np.einsum("id,jd->dij", spatial, spatial))
    assert np.max(abs(found - 0.75 * dense.spatial_covariance(4, [(0, 1), (0, 2), (1, 2)])) / se) < 5


def test_the_manuals_new_prior_works():
    """In a process of its own, since defining a prior adds a word to the model language."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```py\n(.*?)```", page.partition("## Adding a prior")[2], re.DOTALL)
    check = """
from dembase import Values
from demest import Model, estimate_model
y = Values(np.outer([-3, -1, 1, 3], [1, -2]), {"age": range(4), "area": ["a", "b"]})
model = Model("y ~ Normal(mean ~ age * area, sd = 0.01), age ~ Zero(), age:area ~ Line(), prior_sd = 0")
line = estimate_model(model, y, n_sim=20, n_chain=1, seed=1).fetch("line")
np.testing.assert_allclose(line.to_numpy().mean(axis=-1), y.to_numpy(), atol=0.05)
"""
    subprocess.run([sys.executable, "-c", "\n".join([*blocks, check])], check=True)
