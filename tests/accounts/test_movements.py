from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dembase import Counts, DemographicError, DemographicWarning, Movements, Values, blocks, derive_population

AGES = ["0-4", "5-9", "10+"]
PERIOD = {"time": ["2001-2005"]}
REGIONS = ["north", "south"]


def by_triangle(cells, ages=AGES):
    return Counts(np.array(cells, dtype=float)[..., None], {"age": ages, "triangle": ["Lower", "Upper"], **PERIOD})


def small(end=(28, 98, 121), deaths=((3, 2), (1, 4), (2, 9)), **options):
    """Accession is 30, 99 and 76, and 45 of the open group survive."""
    return Movements(
        Counts(np.transpose([[100, 80, 54], end]), {"age": AGES, "time": [2000, 2005]}),
        births=by_triangle([[12, 18]], ["5-9"]),
        entries={"immigration": by_triangle([[1, 1], [0, 0], [2, 0]])},
        exits={"deaths": by_triangle(deaths)},
        **options,
    )


def test_an_account_worked_by_hand():
    account = small()
    assert account.is_consistent() is True and account.inconsistencies().empty
    assert list(account) == ["population", "births", "immigration", "deaths"]
    assert account.accession().labels("age") == ("0", "5", "10")
    assert_array_equal(account.accession(), [[30], [99], [76]])
    assert_array_equal(account.accession(births=False, open_age=True), [[99], [121]])
    years = 5 * np.array([[15 - 2 / 3, 50 - 1 / 6], [49.5 - 1 / 3, 40 - 4 / 6], [38, 54 - 4.5]])
    assert_allclose(account.exposure().to_numpy()[..., 0], years)
    assert_allclose(account.exposure("births").to_numpy()[..., 0], years[1:2])
    assert "by Lexis triangle" in repr(account) and "immigration" in repr(account)


def test_inconsistencies_name_the_cell():
    account = small(end=(28, 97, 121))
    assert account.is_consistent() is False
    assert account.inconsistencies().to_dict("records") == [
        {"age": "5-9", "time": "2001-2005", "problem": "identity", "expected": 98, "found": 97}
    ]
    assert_array_equal(account.make_consistent().population, small().population)


@pytest.mark.parametrize(
    ("deaths", "end"),
    [
        (((3, 2), (1, 81), (0, 9)), (28, 98, 46)),  # accession is negative
        (((3, 2), (1, 4), (79, 9)), (28, 98, 44)),  # those who reach the open group fall below zero
        (((3, 2), (1, 4), (2, 55)), (28, 98, 75)),  # so do those who were already in it
    ],
)
def test_the_identity_is_not_enough(deaths, end):
    account = small(end, deaths)
    assert account.inconsistencies()[["age", "problem", "found"]].to_numpy().tolist() == [["10+", "negative", -1]]
    mended = account.make_consistent(seed=0)
    assert mended.is_consistent()
    assert sum(np.abs(mended[name] - account[name]).to_numpy().sum() for name in account.components) == 1


def test_age_at_the_end_of_the_period():
    population = Counts([[100, 27], [80, 98], [54, 120]], {"age": AGES, "time": [2000, 2005]})
    births, deaths = Counts([[30]], {"age": ["5-9"], **PERIOD}), Counts([[3], [2], [14]], {"age": AGES, **PERIOD})
    account = Movements(population, births, exits={"deaths": deaths}, age_at="end")
    assert account.is_consistent() and account["deaths"].dims == ("age", "time")
    assert_allclose(account.exposure().to_numpy()[:, 0], 5 * np.array([27, 100 + 98, 80 + 54 + 120]) / 2)


def test_accounts_without_age_or_without_events():
    population = Counts([10, 13, 12], {"year": [2000, 2001, 2002]})
    years = {"year": [2001, 2002]}
    account = Movements(population, Counts([5, 1], years), net={"migration": Counts([-2, -2], years)})
    assert account.is_consistent()
    assert_allclose(account.exposure(), [11.5, 12.5])
    assert not Movements(population).is_consistent()
    assert_array_equal(Movements(population).make_consistent().population, [10, 10, 10])


def test_populations_on_1_january():
    population, deaths = Counts([10, 8], {"year": [2000, 2001]}), Counts([2], {"year": [2000]})
    with pytest.raises(DemographicError, match="period_label='start'"):
        Movements(population, exits={"deaths": deaths})
    assert Movements(population, exits={"deaths": deaths}, period_label="start").is_consistent()
    assert_array_equal(
        derive_population(population.subarray(year=[2000]), exits={"d": deaths}, period_label="start").population,
        [10, 8],
    )
    with pytest.warns(DemographicWarning, match="left out: 2000"):
        Movements(population, exits={"deaths": Counts([9, 2], {"year": [2000, 2001]})})


REGIONAL = Counts([[50, 47], [20, 23]], {"region": REGIONS, "time": [2000, 2005]})
MOVES = Counts([[[5], [np.nan]], [[9], [2]]], {"region_orig": REGIONS, "region_dest": REGIONS[::-1], **PERIOD})


def pool(cells):
    return Counts(np.array(cells)[..., None], {"direction": ["in", "out"], "region": REGIONS, **PERIOD})


def test_the_three_forms_of_internal_migration():
    for internal in (MOVES, pool([[2, 5], [5, 2]]), Counts([[-3], [3]], {"region": REGIONS, **PERIOD})):
        assert Movements(REGIONAL, internal=internal).is_consistent()
    assert_allclose(
        Movements(REGIONAL, internal=MOVES).exposure("internal").to_numpy()[..., 0], [[242.5] * 2, [107.5] * 2]
    )


def test_a_pool_that_does_not_balance_loads_and_is_inconsistent():
    population = Counts([[50, 47], [20, 24]], {"region": REGIONS, "time": [2000, 2005]})
    account = Movements(population, internal=pool([[2, 6], [5, 2]]))
    assert account.inconsistencies()[["problem", "expected", "found"]].to_numpy().tolist() == [["pool", 7, 8]]
    assert account.make_consistent(seed=1).is_consistent()
    with pytest.raises(DemographicError, match="do not sum to zero in 2001-2005"):
        account.make_consistent(fixed="internal")


def test_births_go_to_the_child_s_category():
    population = Counts(
        [[[10, 11], [10, 17]], [[5, 5], [5, 5]]], {"sex": ["F", "M"], "eth": ["a", "b"], "time": [2000, 2005]}
    )
    cells = np.array([[[1, 4], [0, 3]], [[0, 0], [0, 0]]])[..., None]
    births = Counts(cells, {"sex": ["F", "M"], "eth_parent": ["a", "b"], "eth_child": ["a", "b"], **PERIOD})
    account = Movements(population, births)
    assert account.is_consistent()
    assert_allclose(account.exposure("births").to_numpy()[..., 0], [[[52.5] * 2, [67.5] * 2]] * 2)


@pytest.mark.parametrize("to", ["pool", "net"])
def test_random_triangles_keep_totals_and_keep_a_pool_balanced(to):
    regions, rng = list("abcd"), np.random.default_rng(0)
    population = Counts(np.full((3, 4, 2), 1000), {"age": AGES, "region": regions, "time": [2000, 2005]})
    moves = Counts(
        rng.poisson(20, (3, 4, 4, 1)), {"age": AGES, "region_orig": regions, "region_dest": regions, **PERIOD}
    )
    internal = moves.collapse_orig_dest(to=to)
    account = Movements(population, internal=internal, seed=1)
    assert_array_equal(account["internal"].collapse_dimension("triangle"), internal)
    assert_array_equal(account["internal"], Movements(population, internal=internal, seed=1)["internal"])
    assert (account["internal"].to_numpy() % 1 == 0).all()
    assert "pool" not in set(account.inconsistencies()["problem"])


def test_draws_in_one_series(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 8)
    population = Counts([10, 8], {"year": [2000, 2001]})
    account = Movements(
        population, exits={"deaths": Counts([[2, 2, 2, 11, 2]], {"year": [2001], "iteration": range(1, 6)})}
    )
    assert not account.is_consistent()
    assert account.inconsistencies()["iteration"].tolist() == [4]
    assert_array_equal(account.make_consistent().population, [[10] * 5, [8, 8, 8, 0, 8]])
    with pytest.raises(DemographicError, match="in draw 4"):
        account.make_consistent(adjust=False)


def test_a_missing_cell_is_recovered_from_the_populations():
    account = small(deaths=((3, 2), (1, np.nan), (2, 9)))
    assert account.inconsistencies()["problem"].tolist() == ["missing"]
    assert_array_equal(account.make_consistent(fixed=["deaths"])["deaths"], small()["deaths"])
    population = Counts([np.nan, 8], {"year": [2000, 2001]})
    assert_array_equal(
        Movements(population, exits={"d": Counts([2], {"year": [2001]})}).make_consistent().population, [10, 8]
    )


def cohort_with_too_many_deaths(emigrants):
    ages, years = ["0", "1", "2", "3+"], [2001, 2002]
    population = Counts(np.full((4, 3), 5), {"age": ages, "year": [2000, *years]})
    deaths, emigration = np.zeros((2, 4, 2))
    deaths[2, 1], emigration[1, 0] = 6 - emigrants, emigrants + 1
    exits = {
        name: Counts(x, {"age": ages, "year": years}) for name, x in (("deaths", deaths), ("emigration", emigration))
    }
    return Movements(population, exits=exits, age_at="end")


def test_an_earlier_period_is_altered_to_spare_a_fixed_series():
    account = cohort_with_too_many_deaths(emigrants=2)
    mended = account.make_consistent(fixed=["deaths"])
    assert mended.is_consistent() and mended["deaths"] is account["deaths"]
    assert mended["emigration"].to_numpy().sum() == 1


def test_where_no_account_exists_the_error_names_the_cohort():
    account = cohort_with_too_many_deaths(emigrants=0)
    with pytest.raises(DemographicError, match="(?s)cohort aged 0 in 2000.*more people in 2002.*deaths"):
        account.make_consistent(fixed=["deaths"])
    assert account.make_consistent(fixed=["deaths"], adjust_initial=True).population.to_numpy()[0, 0] == 6
    with pytest.raises(DemographicError, match="cohort born in 2001-2005"):
        small(deaths=((40, 2), (1, 4), (2, 9))).make_consistent(adjust=False)


@given(st.integers(0, 10_000))
def test_the_repair_is_the_smallest_there_is(seed):
    rng, years = np.random.default_rng(seed), {"year": [2001, 2002, 2003]}
    deaths, leavers, first = rng.integers(0, 3, 3), rng.integers(0, 4, 3), rng.integers(0, 7)
    births = rng.integers(0, 3, 3)
    account = Movements(
        Counts([first, 1, 1, 1], {"year": range(2000, 2004)}),
        Counts(births, years),
        exits={"deaths": Counts(deaths, years), "leavers": Counts(leavers, years)},
    )
    possible = [
        np.abs(np.array(x) - leavers).sum()
        for x in product(range(4), repeat=3)
        if (first + np.cumsum(births - deaths - x) >= 0).all()
    ]
    if possible:
        mended = account.make_consistent(fixed=["births", "deaths"], seed=seed)
        assert np.abs(mended["leavers"].to_numpy() - leavers).sum() == min(possible)
    else:
        with pytest.raises(DemographicError, match="No consistent account"):
            account.make_consistent(fixed=["births", "deaths"])


@given(
    st.integers(0, 10_000),
    st.sampled_from(["event", "end"]),
    st.sampled_from([None, "pool", "net"]),
    st.sampled_from([["deaths"], ["population", "births"]]),
    st.sampled_from([1, 0.37]),
)
def test_any_data_can_be_made_consistent(seed, age_at, form, fixed, unit):
    rng = np.random.default_rng(seed)

    def counts(mean, missing=0.0, **coords):
        coords = {"sex": ["F", "M"], "age": AGES, "time": ["2001-2005", "2006-2010"], **coords}
        cells = unit * rng.poisson(mean, [len(labels) for labels in coords.values()])
        return Counts(np.where(rng.random(cells.shape) < missing, np.nan, cells), coords)

    moves = counts(2, region_orig=REGIONS, region_dest=REGIONS)
    internal = moves.collapse_orig_dest(to=form) if form else moves
    account = Movements(
        counts(4, 0.1, region=REGIONS, time=[2000, 2005, 2010]),
        counts(2, region=REGIONS, age=["5-9"]),
        internal + unit * rng.integers(0, 2),
        exits={"deaths": counts(3, 0.1, region=REGIONS)},
        net={"migration": counts(2, region=REGIONS) - counts(2, region=REGIONS)},
        age_at=age_at,
        seed=seed,
    )
    mended = account.make_consistent(fixed=fixed, seed=seed)
    assert mended.is_consistent()
    for name in account:
        before, after = account[name].to_numpy(), mended[name].to_numpy()
        assert unit != 1 or (after % 1 == 0).all()
        assert name not in fixed or np.array_equal(after[~np.isnan(before)], before[~np.isnan(before)])
    assert all(
        mended.make_consistent(adjust=False)[name].to_numpy() == pytest.approx(mended[name].to_numpy())
        for name in mended
    )


def test_order_of_dimensions_and_labels_does_not_matter():
    deaths = Counts([[[2, 4, 9], [3, 1, 2]]], {"period": ["2001-2005"], "triangle": ["TU", "TL"], "age": AGES})
    given = small()
    account = Movements(
        given.population.transpose("time"), given["births"], entries={"in": given["immigration"]}, exits={"d": deaths}
    )
    assert account.is_consistent() and account["d"].dims == ("time", "triangle", "age")


def test_derive_population():
    given = small()
    for initial in (given.population.subarray(time=[2000]), given.population.subarray(time=2000)):
        account = derive_population(
            initial, given["births"], entries={"in": given["immigration"]}, exits={"d": given["deaths"]}
        )
        assert account.population.labels("time") == ("2000", "2005")
        assert_array_equal(account.population, given.population)


POPULATION, DEATHS = small().population, small()["deaths"]
TWO_WAYS = Counts(np.ones((2, 2, 2)), {"region": REGIONS, "eth": ["a", "b"], "time": [2000, 2005]})
SINGLE_YEARS = {"age": [*range(10), "10+"], "triangle": ["Lower", "Upper"], **PERIOD}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small()["death"], "Did you mean `deaths`"),
        (lambda: small().make_consistent(fixed=["death"]), "Did you mean `deaths`"),
        (lambda: Movements(POPULATION, exits=DEATHS), "dict of named series"),
        (lambda: Movements(POPULATION, exits={"x": DEATHS}, entries={"x": DEATHS}), "name is taken"),
        (lambda: Movements(POPULATION, exits={"deaths": -DEATHS}), r"negative.*-3 at \(age=0-4, triangle=Lower"),
        (lambda: Movements(POPULATION, exits={"deaths": Values([1], PERIOD)}), "project"),
        (lambda: Movements(POPULATION, exits={"deaths": Counts([1], PERIOD)}), "dimension `age`"),
        (lambda: Movements(POPULATION, exits={"deaths": DEATHS}, age_at="end"), "Lexis triangles"),
        (
            lambda: Movements(POPULATION, exits={"deaths": Counts(np.ones((11, 2, 1)), SINGLE_YEARS)}),
            "cannot be merged",
        ),
        (lambda: Movements(POPULATION, by_triangle([[1, 1]], ["0-9"])), "parents' ages"),
        (lambda: Movements(POPULATION.subarray(age=AGES[:2])), "last one open"),
        (lambda: Movements(Counts(np.ones((3, 2)), {"age": AGES, "time": [2000, 2001]})), "as wide as"),
        (lambda: Movements(Counts([1, 1, 1], {"time": [2000, 2005, 2007]})), "evenly spaced"),
        (lambda: Movements(POPULATION, internal=DEATHS), "population has none"),
        (lambda: Movements(TWO_WAYS, internal=TWO_WAYS.exposure()), "between='region'"),
        (
            lambda: Movements(REGIONAL.subarray(region=["north"]), exits={"x": REGIONAL.exposure()}),
            "lacks `region` south",
        ),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()


def greenland(shared, suffix):
    def read(name):
        return Counts.from_frame(pd.read_csv(shared / f"data/greenland/{name}{suffix}.csv.gz"), value="count")

    return Movements(
        read("population"),
        births=read("births"),
        internal=read("internal") if suffix else None,
        entries={"immigration": read("immigration")},
        exits={"deaths": read("deaths"), "emigration": read("emigration")},
    )


def test_greenland_breaks_the_identity_in_about_35_percent_of_cells(shared):
    problems = greenland(shared, "").inconsistencies()["problem"]
    assert (problems == "identity").sum() / (101 * 2 * 10) == pytest.approx(0.35, abs=0.01)


@pytest.mark.parametrize("suffix", ["", "_region"])
def test_greenland_is_inconsistent_and_can_be_mended(shared, suffix):
    account = greenland(shared, suffix)
    assert not account.is_consistent()
    pools = account.inconsistencies().query("problem == 'pool'")
    assert (pools["found"] - pools["expected"]).sum() == (43_649 - 43_609 if suffix else 0)
    mended = account.make_consistent(fixed=["births", "deaths"], seed=1)
    assert mended.is_consistent()
    assert_array_equal(mended["deaths"], account["deaths"])


def test_a_consistent_account_stays_so_in_five_year_steps_with_a_lower_open_age(shared):
    fine = greenland(shared, "").make_consistent(seed=1)
    population = fine.population.subarray(time=[2010, 2015, 2020]).set_age_max(80).collapse_intervals(width=5)
    coarse = Movements(
        population,
        births=fine["births"].reallocate_to_end_ages(),
        entries={"immigration": fine["immigration"]},
        exits={name: fine[name] for name in ("deaths", "emigration")},
    )
    assert coarse.is_consistent()
