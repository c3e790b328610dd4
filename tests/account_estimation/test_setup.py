"""From the user's tables to a start: matching, exposure, limits, and what is said when they do not fit."""

import numpy as np
import pytest
from support.small_account import arguments, country
from support.tiny_accounts import CASES, counts

from dembase import Counts, DemographicError, DemographicWarning, Movements, Values
from demest import Model, estimate_account
from demest.account.plan import AccountModel, AccountPlan, Problem

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
AGES, YEARS, TRIANGLES = ["0", "1", "2", "3+"], [2001, 2002], ["Lower", "Upper"]


def poisson(*names):
    return [Model(f"{name} ~ Poisson(mean ~ 1)") for name in names]


def start_of(plan):
    series = {name: plan.network.series[name].counts(plan.link.start) for name in plan.problem.account}
    return Movements._build(plan.network.grid, plan.problem.account._forms, series)


@pytest.mark.parametrize("case", ["triangles", "age at end", "births", "without age", "origin-destination", "pool"])
def test_the_start_balances_and_has_the_exposure_of_dembase(case):
    plan = AccountPlan(CASES[case]().problem())
    start = start_of(plan)
    assert start.is_consistent()
    for name in start.components:
        ours = plan.network.exposure(plan.network.series[name]) @ plan.link.start
        np.testing.assert_allclose(ours, start.exposure(name).to_numpy().ravel(), atol=1e-12)


def totals(account, series, data, **options):
    """What each cell of a data set sees of an account."""
    models = [Model("data ~ PoissonBinomial(prob = 0.9)", series=series)]
    plan = AccountModel(Problem(account, poisson(*account), models, {"data": data}, **options))
    return (plan.sources["data"].sums @ np.nan_to_num(plan.network.given)).reshape(data.shape)


def test_a_total_over_several_years_follows_its_cohort():
    # Each cell is a different power of two, so a sum says which it holds. The order is age, triangle, year.
    cells = 2.0 ** np.arange(16).reshape(4, 2, 2)
    deaths = counts(cells, age=AGES, triangle=TRIANGLES, time=YEARS)
    account = Movements(counts(0, age=AGES, time=[2000, *YEARS]), exits={"deaths": deaths})
    (l0, u0), (l1, u1), (l2, u2), oldest = cells
    found = totals(account, "deaths", counts(0, age=AGES, time=["2001-2002"]), age_at={"data": "end"})
    expected = [l0[1], l0[0] + u0[1] + l1[1], u0[0] + l1[0] + u1[1] + l2[1], u1[0] + l2[0] + u2.sum() + oldest.sum()]
    np.testing.assert_array_equal(found[:, 0], expected)
    yearly = totals(account, "deaths", counts(0, age=["1", "2"], time=YEARS), age_at={"data": "end"})
    np.testing.assert_array_equal(yearly, [u0 + l1, u1 + l2])
    np.testing.assert_array_equal(totals(account, "deaths", counts(0, age=["1", "2"], time=YEARS)), [l1 + u1, l2 + u2])


def test_ins_and_outs_are_read_from_origins_and_destinations_without_those_who_stay():
    regions = ["A", "B", "C"]
    moves = counts(np.arange(9).reshape(3, 3, 1), region_orig=regions, region_dest=regions, time=[2001])
    account = Movements(counts(0, region=regions, time=[2000, 2001]), internal=moves)
    assert totals(account, "internal_in", counts(0, region=regions)).tolist() == [9, 8, 7]
    joined = {"data": {"region": {"A": "AB", "B": "AB", "C": "C"}}}
    assert totals(account, "internal_out", counts(0, region=["C", "AB"]), concordances=joined).tolist() == [13, 11]


def test_missing_series_and_populations_start_from_the_data():
    given, data = arguments(), country()
    old, people = given["account"], data.census.to_numpy().copy()
    people[..., 1:-1] = np.nan
    people = Counts(people, {name: data.census.labels(name) for name in data.census.dims})
    exits = {name: old[name] * np.nan for name in ("deaths", "departures")}
    account = Movements(people, old["births"] * np.nan, None, {"arrivals": old["arrivals"]}, exits)
    start = start_of(AccountPlan(Problem(**given | {"account": account})))
    assert start.is_consistent()
    assert np.all((start["deaths"].collapse_dimension("triangle") - data.deaths).to_numpy() == 0)
    assert start.population.sum() == pytest.approx(data.truth.population.sum(), rel=0.02)


def test_an_account_runs_on_past_its_data_and_exact_series_stop_where_theirs_do():
    people = counts([100, 95, 90, np.nan, np.nan], time=range(2000, 2005))
    account = Movements(people, exits={"deaths": counts([5, 5, np.nan, np.nan], time=range(2001, 2005))})
    models = [
        Model("census ~ PoissonBinomial(prob = 0.98)", series="population"),
        Model("register ~ Exact()", series="deaths"),
    ]
    datasets = {"census": people, "register": counts(5, time=YEARS)}
    fit = estimate_account(
        account, system_models=poisson(*account), data_models=models, datasets=datasets, n_sim=100, seed=1
    )
    assert fit.account.is_consistent()
    assert (np.ptp(fit.account["deaths"].to_numpy(), axis=-1) > 0).tolist() == [False, False, True, True]
    spread = fit.account.population.to_numpy().std(axis=-1)
    assert spread[2] < spread[3] < spread[4]


def closed(deaths):
    """A population of one at each age, whom nobody joins, and whose deaths are exact."""
    people = counts(1, age=AGES, sex=["Female", "Male"], time=[2000, *YEARS])
    account = Movements(people, exits={"deaths": deaths}, seed=0)
    exact = [Model("register ~ Exact()", series="deaths")]
    return AccountPlan(Problem(account, poisson(*account), exact, {"register": deaths}, update_initial_popn=False))


def test_where_no_account_exists_the_error_names_the_cohort():
    cells = np.zeros((4, 2, 2, 2))
    cells[1, 1, 1, 0] = cells[2, 1, 1, 1] = 1
    with pytest.raises(
        DemographicError, match=r"cohort aged 1 in 2000 \(sex=Male\)[\s\S]*2002[\s\S]*`register` ~ Exact"
    ):
        closed(counts(cells, age=AGES, triangle=TRIANGLES, sex=["Female", "Male"], time=YEARS))


def test_exact_totals_are_split_between_triangles_in_the_only_way_that_works():
    cells = np.zeros((4, 2, 2))
    cells[0, :, 0], cells[2, :, 0], cells[3, :, 0] = 1, 2, 1
    start = start_of(closed(counts(cells, age=AGES, sex=["Female", "Male"], time=YEARS)))
    assert start.is_consistent()
    assert start["deaths"].subarray(sex="Male", time=2001).to_numpy().tolist() == [[0, 1], [0, 0], [1, 1], [0, 1]]
    cells[3, :, 0] = 2
    with pytest.raises(DemographicError, match="No consistent account exists for the cohort"):
        closed(counts(cells, age=AGES, sex=["Female", "Male"], time=YEARS))


def changed(argument, name, new):
    """The small account's arguments, with one model or data set replaced, added or (if `new` is None) removed."""
    given = arguments()[argument]
    if isinstance(given, dict):
        return {argument: {key: x for key, x in (given | {name: new}).items() if x is not None}}
    return {argument: [model for model in given if model.name != name] + [new] * (new is not None)}


def source(text, series, data):
    model = Model(text, series=series)
    return changed("data_models", model.name, model) | changed("datasets", model.name, data)


MISTAKES = {
    "no model of deaths": lambda: changed("system_models", "deaths", None),
    "Did you mean `deaths`": lambda: changed("system_models", "deaths", Model("death ~ Poisson(mean ~ 1)")),
    "more than one model of deaths": lambda: changed("system_models", "", Model("deaths ~ Poisson(mean ~ 1)")),
    "use Poisson": lambda: changed("system_models", "deaths", Model("deaths ~ Binomial(mean ~ 1)")),
    "population has no exposure": lambda: changed(
        "system_models", "population", Model("population ~ Poisson(mean ~ 1, useExpose = TRUE)")
    ),
    "`datasets` has no `deaths_data`": lambda: changed("datasets", "deaths_data", None),
    "no model of `extra`": lambda: changed("datasets", "extra", country().deaths),
    "must say which series": lambda: source("extra ~ Round3()", None, country().deaths),
    "not a series of the account": lambda: source("extra ~ Round3()", "internal_in", country().deaths),
    "cannot be `Exact`": lambda: source("extra ~ Exact()", "population", country().census),
    "has no time dimension": lambda: source(
        "extra ~ Poisson(mean ~ 1)", "population", country().census.subarray(time=2000)
    ),
    "does not cover `extra`": lambda: source("extra ~ Poisson(mean ~ 1)", "deaths", counts(1, time=["2021-2025"])),
    "not whole numbers": lambda: source("deaths_data ~ Exact()", "deaths", country().deaths + 0.5),
    "No account can give rise to|disagree": lambda: source("extra ~ Exact()", "deaths", country().deaths + 1),
    "`age_at` names `population_data`": lambda: {"age_at": {"population_data": "end"}},
    "`age_at` must be|age_at": lambda: {"age_at": {"deaths_data": "start"}},
    "`weights` names `deaths`": lambda: {"weights": {"deaths": Values([1, 2], {"sex": ["Female", "Male"]})}},
    "`concordances` names `region`": lambda: {"concordances": {"region": {"a": "b"}}},
    "must be Movements": lambda: {"account": country().census},
    "must be True or False": lambda: {"use_prior_popn": "no"},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_explained(message):
    with pytest.raises(DemographicError, match=message):
        estimate_account(**arguments(**MISTAKES[message]()), n_burnin=0, n_sim=1, n_chain=1)


def test_data_on_a_pool_must_say_which_side():
    account = CASES["pool"]().account
    with pytest.raises(DemographicError, match="internal_in"):
        totals(account, "internal", account["deaths"])


def test_a_pool_that_no_data_pin_gives_a_warning():
    regions, ages = ["North", "South"], [*map(str, range(10)), "10+"]
    moves = counts(5, age=ages, region=regions, direction=["Out", "In"], time=YEARS)
    account = Movements(counts(50, age=ages, region=regions, time=[2000, *YEARS]), internal=moves, seed=0)
    given = {"system_models": poisson(*account), "n_burnin": 0, "n_sim": 1, "n_chain": 1}
    models = [Model("tax ~ PoissonGamma(shape = 100, rate = 100)", series="internal")]
    with pytest.warns(DemographicWarning) as caught:
        estimate_account(account, data_models=models, datasets={"tax": moves.subarray(time=[2001])}, **given)
        estimate_account(account, data_models=models, datasets={"tax": moves}, **given)
    assert ["pool in 2002." in str(warning.message) for warning in caught].count(True) == 1
    assert sum("pool" in str(warning.message) for warning in caught) == 1
