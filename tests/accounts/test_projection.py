import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dembase import Counts, DemographicError, DemographicWarning, Values, project
from demlife import LifeTable

pytestmark = pytest.mark.filterwarnings("error")

AGES, SEXES, REGIONS = ["0-4", "5-9", "10-14", "15+"], ["Male", "Female"], ["a", "b", "c"]
PERIODS = ["2001-2005", "2006-2010"]


def scenario(seed, *, age=True, form="orig_dest", size=50, draws=None, counts=False):
    """Inputs with every kind of component. With `counts`, all but births and deaths are numbers of people."""
    rng = np.random.default_rng(seed)
    cell = ({"age": AGES} if age else {}) | {"sex": SEXES}

    def array(cls, high, coords, low=0):
        return cls(rng.uniform(low, high, [len(labels) for labels in coords.values()]), coords)

    full = cell | {"region": REGIONS}
    kind, high = (Counts, size / 30) if counts else (Values, 0.04)
    moves = array(kind, high, cell | {"region_orig": REGIONS, "region_dest": REGIONS})
    if form == "orig_dest":
        internal = moves
    elif counts:
        internal = moves.collapse_orig_dest(to=form)
    else:
        internal = array(Values, 0.04, full | {"direction": ["In", "Out"]})
        if form == "net":
            internal = array(Values, 0.04, cell) * Values([1, -1, 0.5], {"region": REGIONS})
    parents = ({"age": AGES[1:3]} if age else {}) | {"sex": SEXES, "region_parent": REGIONS, "region_child": REGIONS}
    return {
        "initial": Counts(rng.poisson(size, [*map(len, full.values()), 1]), full | {"time": [2000]}),
        "births": array(Values, 0.04, parents, 0.02),
        "internal": internal,
        "entries": {"immigration": array(kind, high, full)},
        "exits": {
            "deaths": array(Values, 0.05, full | {"time": PERIODS} | ({"iteration": range(draws)} if draws else {})),
            "emigration": array(kind, high, full),
        },
        "net": {"other": array(kind, high / 2, full, -high / 2)},
    }


def named(inputs):
    return (
        {"births": inputs["births"], "internal": inputs["internal"]}
        | inputs["entries"]
        | inputs["exits"]
        | inputs["net"]
    )


SHAPES = {"age": st.booleans(), "age_at": st.sampled_from(["event", "end"]), "seed": st.integers(0, 10_000)}
FORMS = st.sampled_from(["orig_dest", "pool", "net"])


@given(**SHAPES, form=FORMS)
def test_expected_events_are_rate_times_exposure(seed, age, age_at, form):
    inputs = scenario(seed, age=age, form=form, draws=2)
    account = project(**inputs, age_at=age_at)
    assert account.is_consistent()
    for name, rate in named(inputs).items():
        events, expected = account[name].to_numpy(), (account.exposure(name) * rate).to_numpy()
        if name != "internal" or form == "orig_dest":
            assert_allclose(events, expected, rtol=1e-9)
            continue
        arriving = events > 0 if form == "net" else np.broadcast_to([[False], [True]], events.shape)
        assert_allclose(events[~arriving], expected[~arriving], rtol=1e-9)
        axis = account[name].dims.index("region")
        found, wanted = (
            x * arriving / np.maximum((x * arriving).sum(axis, keepdims=True), 1e-99) for x in (events, expected)
        )
        assert_allclose(found, wanted, rtol=1e-9)


@given(
    **SHAPES,
    form=FORMS,
    size=st.sampled_from([0.3, 3, 1e8]),
    counts=st.booleans(),
    random=st.booleans(),
    harsh=st.booleans(),
)
def test_projections_balance(seed, age, age_at, form, size, counts, random, harsh):
    inputs = scenario(seed, age=age, form=form, size=size, counts=counts, draws=3)
    if harsh:
        inputs["exits"] = {name: 40 * x for name, x in inputs["exits"].items()}
        inputs["internal"] = 40 * inputs["internal"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The inputs ask for more departures")
        account = project(**inputs, age_at=age_at, random=random, seed=seed if random else None)
    assert account.is_consistent()
    for name in account:
        cells = account[name].to_numpy()
        assert name == "other" or (name, form) == ("internal", "net") or cells.min() >= 0
        assert not random or (cells % 1 == 0).all()


@pytest.mark.parametrize(
    ("age", "age_at", "form"),
    [(True, "event", "orig_dest"), (True, "end", "orig_dest"), (False, "event", "orig_dest"), (True, "event", "pool")],
)
def test_random_events_have_the_expected_means(age, age_at, form):
    # A pool's shares are not linear in the population, so they match only in a large one.
    inputs, n = scenario(1, age=age, form=form, size=4 if form == "orig_dest" else 4000), 2000
    expected = project(**inputs, age_at=age_at)
    account = project(**inputs, age_at=age_at, random=True, n_iteration=n, seed=2)
    for name in account:
        draws, mean = account[name].to_numpy(), expected[name].to_numpy()
        standard_error = np.sqrt(np.maximum(draws.var(axis=-1), np.abs(mean) / 2) / n)
        assert (np.abs(draws.mean(axis=-1) - mean) <= 5 * standard_error + 1e-9).all(), name


def test_random_deaths_are_binomial_and_repeat_with_the_seed():
    def run(seed):
        options = {"n": 1, "random": True, "n_iteration": 4000, "seed": seed}
        return project(Counts([100], {"year": [2000]}), exits={"deaths": Values([0.5], {"year": [2001]})}, **options)

    deaths = run(1)["deaths"].to_numpy()
    assert abs(deaths.mean() - 40) < 4 * np.sqrt(24 / 4000) and abs(deaths.var() - 24) < 4 * 24 * np.sqrt(2 / 4000)
    assert_array_equal(run(1)["deaths"], deaths)
    assert not np.array_equal(run(2)["deaths"], deaths)


def test_cohorts_have_independent_random_events():
    n, initial = 4000, Counts(np.full((4, 2, 1), 100), {"age": AGES, "sex": SEXES, "time": [2000]})
    rates = Values([0.05, 0.05], {"sex": SEXES})
    account = project(initial, exits={"deaths": rates}, n=1, random=True, n_iteration=n, seed=1)
    survivors = account.population.subarray(time=2005, age=slice(5, None)).to_numpy().reshape(6, n)
    assert np.abs(np.corrcoef(survivors) - np.eye(6)).max() < 4 / np.sqrt(n)


@pytest.mark.parametrize("form", ["orig_dest", "pool", "net"])
@pytest.mark.parametrize("random", [False, True])
def test_counts_are_kept_in_every_period(form, random):
    inputs = scenario(3, form="orig_dest", size=3000, counts=True)
    moves = np.rint(inputs["internal"])
    inputs |= {"internal": moves if form == "orig_dest" else moves.collapse_orig_dest(to=form)}
    inputs |= {group: {name: np.rint(x) for name, x in inputs[group].items()} for group in ("entries", "net")}
    account = project(**inputs, random=random, seed=1 if random else None)
    for name in ("internal", "immigration", "other"):
        for period in PERIODS:
            assert_allclose(
                account[name].collapse_dimension("triangle").subarray(time=period), named(inputs)[name], atol=1e-9
            )


def test_draws_are_projected_one_by_one():
    inputs = scenario(4, form="pool", draws=3)
    together = project(**inputs).population.to_numpy()
    deaths = inputs["exits"]["deaths"]
    inputs["exits"]["deaths"] = Values._build(deaths.to_numpy()[..., 2], deaths.dimensions[:-1])
    assert_allclose(project(**inputs).population, together[..., 2])


def test_constant_births_lead_to_the_life_table_s_stationary_population():
    ages = [*map(str, range(100)), "100+"]
    mx = Values(5e-4 + 3e-5 * np.exp(0.09 * np.arange(101)), {"age": ages})
    births = Counts([100_000], {"age": ["30"]})
    account = project(Counts(np.zeros(101), {"age": ages}), births, exits={"deaths": mx}, start=1900, n=140)
    assert_allclose(account.population.subarray(time=2040), LifeTable(mx).Lx, rtol=0.003)


def test_birth_rates_without_sex_are_shared_and_not_doubled():
    initial = Counts(np.full((4, 2), 100), {"age": AGES, "sex": SEXES})
    account = project(initial, Values([0.1], {"age": ["5-14"]}), start=2000, n=1)
    assert_allclose(account["births"].collapse_dimension(margin="sex"), [100 * 105 / 205, 100 * 100 / 205])
    assert_allclose((account["births"] / account.exposure("births")).tfr(), [1])


def test_departures_beyond_the_population_are_cut_with_a_warning():
    with pytest.warns(DemographicWarning, match="2 from `emigration`"):
        account = project(Counts([10], {"year": [2000]}), exits={"emigration": Counts([6, 6], {"year": [2001, 2002]})})
    assert_array_equal(account.population, [10, 4, 0])


@pytest.mark.parametrize(
    ("times", "periods", "options", "expected"),
    [
        ([1999, 2000], [2000, 2001, 2002], {}, ("2000", "2001", "2002")),
        ([2000], [2000, 2001], {"period_label": "start"}, ("2000", "2001", "2002")),
        ([2000], [2001, 2002, 2003], {"n": 1}, ("2000", "2001")),
        ([2000], ["2000-2005", "2005-2010"], {}, ("2000", "2005", "2010")),
        (["2000-06-30"], [2001, 2002], {}, ("2000-06-30", "2001-06-30", "2002-06-30")),
        ([2000], ["2000Q1", "2000Q2"], {}, ("2000", "2000.25", "2000.5")),
    ],
)
def test_times(times, periods, options, expected):
    rates = Values(np.full(len(periods), 0.1), {"time": periods})
    account = project(Counts(np.ones(len(times)), {"time": times}), exits={"deaths": rates}, **options)
    assert account.population.labels("time") == expected


INITIAL = Counts(np.full((4, 3, 1), 10), {"age": AGES, "region": REGIONS, "time": [2000]})
RATES = Values([0.1] * 4, {"age": AGES})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exits": {"deaths": RATES}, "n": None}, "Give it as `n`"),
        ({"exits": {"deaths": RATES * np.nan}}, r"missing.*age=0-4"),
        ({"exits": {"deaths": -RATES}}, "negative"),
        ({"exits": {"deaths": Values([0.1], {"time": ["2001-2005"]})}, "n": 2}, "does not cover"),
        ({"exits": {"deaths": RATES.subarray(age=AGES[:2])}}, "does not cover"),
        ({"entries": {"arrivals": RATES * 1000}}, "`arrivals` are too high"),
        ({"births": RATES}, "must be zero at age 0-4"),
        ({"births": Values([0.1], {"age": ["10+"]})}, "parents' ages"),
        ({"births": Values([0.1] * 3, {"region": REGIONS})}, "parent's age"),
        ({"internal": Values([0.1] * 3, {"region_orig": REGIONS})}, "lacks `region_dest`"),
        ({"internal": Values([-0.1] * 3, {"region": REGIONS})}, "no rate of arrival"),
        ({"internal": INITIAL.subarray(time=2000)}, "does not sum to zero.*age=0-4"),
        ({"seed": 1}, "random=True"),
        ({"initial": INITIAL / 3, "random": True}, "whole numbers"),
        ({"initial": INITIAL.subarray(time=2000)}, "`start`"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        project(**{"initial": INITIAL, "n": 1} | arguments)
