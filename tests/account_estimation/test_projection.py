"""Projections and simulations."""

import numpy as np
import pytest
from support.small_account import arguments, country
from support.tiny_accounts import counts

import demest
from dembase import Counts, DemographicError, DemographicWarning, Movements, Values, project
from demest import Model, estimate_account, simulate_account

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
RATES = "system_models/{}/likelihood/rate"


def assert_mean(draws, expected):
    draws = np.asarray(draws)
    assert np.all(np.abs(draws.mean(axis=-1) - expected) <= 4.5 * draws.std(axis=-1) / np.sqrt(draws.shape[-1]) + 1e-9)


def test_each_future_starts_from_its_own_draw_and_balances(fit):
    future = fit.predict(n=3, seed=1).account
    assert future.population.labels("time") == ("2020", "2025", "2030", "2035")
    assert future.is_consistent() and np.all(future.population.to_numpy() % 1 == 0)
    assert future.population.subarray(time=2020).equals(fit.account.population.subarray(time=2020))
    spread = future.population.collapse_dimension(["age", "sex"]).to_numpy().std(axis=-1)
    assert np.all(np.diff(spread) > 0) and spread[0] > 0


def test_the_counts_are_on_average_those_of_a_cohort_component_projection_of_the_rates(fit):
    projection = fit.predict(n=2, seed=1)
    rates = {name: projection.fetch(RATES.format(name)) for name in fit.account.components}
    expected = project(
        fit.account.population,
        births=rates["births"],
        entries={"arrivals": rates["arrivals"].to_counts()},
        exits={name: rates[name] for name in ("deaths", "departures")},
    )
    for name in expected:
        gap = (projection.account[name] - expected[name]).collapse_dimension("age")
        assert_mean(gap.to_numpy(), 0)


def test_estimates_can_go_in_front_and_a_projection_can_be_saved(fit, tmp_path):
    whole = fit.predict(labels=["2021-2025"], include_estimates=True, seed=1)
    assert whole.account.is_consistent() and len(whole.account.population.labels("time")) == 7
    assert whole.account["deaths"].subarray(time=["2021-2025"]).equals(fit.predict(n=1, seed=1).account["deaths"])
    whole.save(tmp_path / "projection.nc")
    assert demest.load(tmp_path / "projection.nc").account.population.equals(whole.account.population)


def test_a_scenario_replaces_only_the_rates_that_it_covers(fit):
    usual = fit.predict(n=2, seed=1)
    none = Values(np.zeros((1, 1)), {"sex": ["Male"], "time": ["2026-2030"]})
    other = fit.predict(n=2, seed=1, scenario={"departures": none})
    before, after = (x.fetch(RATES.format("departures")) for x in (usual, other))
    assert other.account["departures"].subarray(sex="Male", time="2026-2030").to_numpy().max() == 0
    assert after.subarray(sex="Female").equals(before.subarray(sex="Female"))
    assert after.subarray(time="2021-2025").equals(before.subarray(time="2021-2025"))
    assert other.fetch(RATES.format("deaths")).equals(usual.fetch(RATES.format("deaths")))


def test_a_scenario_may_have_draws_lack_the_sex_of_births_or_give_counts(fit, tmp_path):
    halved = fit.predict(n=2, seed=1).fetch(RATES.format("deaths")) / 2
    ages = country().births.labels("age")
    arrivals = country().arrivals.subarray(time="2016-2020")
    scenario = {"deaths": halved, "births": Values(np.full(len(ages), 0.04), {"age": ages}), "arrivals": arrivals}
    projection = fit.predict(n=2, seed=1, scenario=scenario, filename=tmp_path / "scenario.nc")
    assert projection.fetch(RATES.format("deaths")).equals(halved)
    np.testing.assert_allclose(projection.fetch(RATES.format("births")).tfr().to_numpy(), 0.04 * 35)
    assert np.all((projection.account["arrivals"].subarray(time="2026-2030") - arrivals).to_numpy() == 0)
    assert projection.account.is_consistent()


def test_departures_that_cannot_happen_are_cut_with_a_warning(fit):
    with pytest.warns(DemographicWarning, match="`departures`"):
        future = fit.predict(
            n=1, seed=1, scenario={"departures": 100 * country().departures.subarray(time="2016-2020")}
        )
    assert future.account.is_consistent()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1, "scenario": {"death": Values([0.1], {"sex": ["Male"]})}}, "Did you mean `deaths`"),
        ({"n": 1, "scenario": {"deaths": Values([0.1], {"sex": ["Mail"]})}}, "Mail"),
        ({"n": 1, "scenario": {"deaths": Values([0.1], {"time": ["2016-2020"]})}}, "2016-2020"),
        ({"n": 1, "scenario": {"deaths": Values([0.1, 0.2], {"age": ["0", "1-4"]})}}, "projection lacks"),
        ({"n": 1, "scenario": {"deaths": Values([-0.1], {"sex": ["Male"]})}}, "negative"),
        ({"n": 1, "scenario": {"deaths": Values([0.1, 0.2], {"iteration": [1, 2]})}}, "2 draws"),
        ({"n": 1, "scenario": {"deaths": 0.1}}, "scenario for `deaths`"),
        ({"labels": ["2026-2030"]}, "every period"),
        ({"n": 1, "along": "age"}, "along time"),
    ],
)
def test_bad_requests_are_explained(fit, options, message):
    with pytest.raises(DemographicError, match=message):
        fit.predict(**options)


def fixed(name, rate, law="Poisson(mean ~ 1)", **options):
    intercept = rate if law.startswith("Normal") else np.log(rate)
    return Model(f"{name} ~ {law}", f"(Intercept) ~ ExchFixed(mean = {intercept}, sd = 1e-6)", prior_sd=0, **options)


REGIONS, YEARS = ["North", "South"], [2001, 2002]
PEOPLE = counts([[300], [100]], region=REGIONS, time=[2000, *YEARS])
POOL = counts(20, region=REGIONS, time=YEARS, direction=["Out", "In"])
PLAIN = "Poisson(mean ~ 1, use_expose = FALSE)"
INTERNAL = {
    # The layout, the models, and the North's expected gain in the first year.
    "origin-destination": (
        counts(20, region_orig=REGIONS, region_dest=REGIONS, time=YEARS),
        [fixed("internal", 0.1)],
        -20 / 1.1,
    ),
    "pool": (POOL, [fixed("internal", 0.1)], 0),
    "pool without exposure": (POOL, [fixed("internal", 20, PLAIN)], 0),
    "pool in halves": (POOL, [fixed("internal_out", 0.1), fixed("internal_in", 20, PLAIN)], -10 / 1.05),
    "net": (counts(0, region=REGIONS, time=YEARS), [fixed("internal", 3, "Normal(mean ~ 1, sd = 5)")], 0),
}


@pytest.mark.parametrize("form", INTERNAL)
def test_each_form_of_internal_migration_runs_forwards(form):
    internal, models, gain = INTERNAL[form]
    given = {"system_models": [fixed("population", 200), *models], "update_initial_popn": False, "seed": 1}
    account = Movements(PEOPLE, internal=internal)
    simulated = simulate_account(account, **given, n_draw=2000).account
    assert simulated.is_consistent() and np.all(simulated.population.to_numpy().sum(axis=0) == 400)
    assert_mean(simulated.population.to_numpy()[0, 1], 300 + gain)
    fit = estimate_account(account, **given, data_models=[], datasets={}, n_burnin=5, n_sim=10, n_chain=1)
    assert fit.predict(n=3, include_estimates=True, seed=1).account.is_consistent()


def test_net_flows_vary_as_their_weights_say():
    account = Movements(PEOPLE, net={"migration": counts(0, region=REGIONS, time=YEARS)})
    models = [fixed("population", 200), fixed("migration", 3, "Normal(mean ~ 1, sd = 8)")]
    weights = {"migration": Values([1, 4], {"region": REGIONS})}
    simulated = simulate_account(account, system_models=models, weights=weights, n_draw=4000, seed=1).account
    assert_mean(simulated.population.to_numpy()[:, 0], 200)
    assert_mean((simulated["migration"].to_numpy() - 3) ** 2, np.array([[64], [16]]) + 1 / 12)


def test_births_without_the_parents_age_are_estimated_and_projected():
    given = arguments()
    births, old = country().births.collapse_dimension("age"), given["account"]
    account = Movements(
        old.population, births, None, {"arrivals": old["arrivals"]}, {n: old[n] for n in ("deaths", "departures")}
    )
    given["system_models"][1], given["datasets"]["births_data"] = Model("births ~ Poisson(mean ~ sex + time)"), births
    fit = estimate_account(**given | {"account": account}, n_burnin=20, n_sim=20, n_chain=1, seed=1)
    direct = (fit.account["births"] / fit.account.exposure("births")).to_numpy().mean()
    assert fit.fetch(RATES.format("births")).to_numpy().mean() == pytest.approx(direct, rel=0.01)
    future = fit.predict(
        n=1, seed=1, scenario={"births": Values([direct, direct], {"sex": ["Female", "Male"]})}
    ).account
    assert future.is_consistent()
    assert_mean((future["births"] - future.exposure("births") * direct).to_numpy(), 0)


@pytest.mark.parametrize(
    ("model", "mean", "variance"),
    [
        ("Exact()", 100, 0),
        ("Round3()", 100, 2),
        ("PoissonBinomial(prob = 0.9)", 100, 19),
        ("PoissonGamma(shape = 25, rate = 50)", 50, 150),
        ("NormalFixed(mean = 0.9, sd = 3)", 90, 9),
        ("TFixed(location = 1.1, scale = 2, df = 10)", 110, 5),
        ("LN2(constraint = none, sd = 0.1, add1 = FALSE)", 100 * np.exp(0.005), 1e4 * np.exp(0.01) * np.expm1(0.01)),
        ("Binomial(mean ~ 1), (Intercept) ~ ExchFixed(mean = 0, sd = 1e-6), priorSD = 0", 50, 25),
    ],
)
def test_simulated_data_have_the_moments_of_their_model(model, mean, variance):
    from demest.account.measuring import measure

    layout = counts(0, region=REGIONS, time=[2000])
    model = Model(f"data ~ {model}", series="population", env={"none": Values([0, 0], {"region": REGIONS})})
    if isinstance(model.likelihood, demest.Exact):
        data = measure(model, layout, np.full((10, 2, 1), 100.0), np.random.default_rng(0))[:, 1, 0]
    else:
        given = {"system_models": [fixed("population", 1)], "data_models": [model], "datasets": {"data": layout}}
        simulation = simulate_account(Movements(PEOPLE), **given, update_initial_popn=False, n_draw=4000, seed=1)
        data = simulation.fetch("datasets/data").to_numpy()[1, 0]
    assert_mean(data, mean)
    assert_mean((data - mean) ** 2, variance)


def test_a_simulation_is_saved_and_needs_priors_on_its_intercepts(tmp_path):
    account = Movements(PEOPLE, exits={"deaths": counts(0, region=REGIONS, time=YEARS)})
    register = Model("register ~ PoissonBinomial(prob = 0.9)", series="deaths")
    models = [fixed("population", 200), fixed("deaths", 0.1)]
    simulation = simulate_account(account, system_models=models, data_models=[register], n_draw=5, seed=1)
    simulation.save(tmp_path / "simulation.nc")
    data = demest.load(tmp_path / "simulation.nc").fetch("datasets/register")
    assert isinstance(data, Counts) and data.equals(simulation.fetch("datasets/register")) and data.shape == (2, 2, 5)
    with pytest.raises(DemographicError, match="`deaths` needs a prior on its intercept"):
        simulate_account(account, system_models=[models[0], Model("deaths ~ Poisson(mean ~ 1)")])
