import copy

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_array_equal
from support.arrays import AGES, REGIONS, SEXES, counts, filled, values

from dembase import Counts, DemographicError, Values

pytestmark = pytest.mark.filterwarnings("error")

X = counts([[1, 2], [3, 4], [5, 6]], age=AGES, sex=SEXES)


def test_ages_and_times_are_sorted_and_draws_go_last():
    cells = np.arange(12).reshape(2, 3, 2)
    x = counts(cells, sim=[1, 2], age=["10+", "5 to 9 years", "0-4"], region=["South", "North"])
    assert x.dims == ("age", "region", "iteration")
    assert (x.labels("age"), x.labels("region")) == (tuple(AGES), ("South", "North"))
    assert_array_equal(x, cells[:, ::-1].transpose(1, 2, 0))


def test_arrays_are_immutable_and_own_their_cells():
    cells = np.ones(2)
    x = counts(cells, sex=SEXES)
    cells[0] = 5
    assert x.sum() == 2
    for array in (x, copy.deepcopy(x), x + 1):
        with pytest.raises(ValueError, match="read-only"):
            array.to_numpy()[0] = 5


def test_cells_may_come_from_pandas():
    assert counts(pd.DataFrame(X.to_numpy(), index=AGES, columns=SEXES), age=AGES, sex=SEXES).equals(X)
    assert counts(pd.Series([5, 6]), age=[1, 0]).subarray(age=0) == 6


def test_masked_cells_and_none_are_missing():
    assert_array_equal(counts(np.ma.array([1, 2], mask=[True, False]), sex=SEXES), [np.nan, 2])
    assert_array_equal(counts([None, 2], sex=SEXES), [np.nan, 2])


@pytest.mark.parametrize(
    ("name", "labels", "dimtype", "dimscale"),
    [
        ("Age group", AGES, "age", "intervals"),
        ("age_grp", [0, 1, 2], "age", "intervals"),
        ("age", [0, 5, 10], "age", "points"),
        ("year", [2000, 2001, 2002], "time", "undecided"),
        ("year", [2000, 2005, 2010], "time", "points"),
        ("period", ["2005-2007", "2012-2014", "2015-2017"], "time", "intervals"),
        ("cohort", [2000, 2001, 2002], "cohort", "intervals"),
        ("quantile", [0.025, 0.5, 0.975], "quantile", "quantiles"),
        ("region_orig", REGIONS, "origin", "categories"),
        ("region", REGIONS, "state", "categories"),
    ],
)
def test_roles_and_scales_are_inferred(name, labels, dimtype, dimscale):
    x = Values([1, 2, 3], {name: labels})
    assert (x.dimtypes, x.dimscales) == ({name: dimtype}, {name: dimscale})


def test_an_age_under_any_name_is_found_by_its_role():
    x = Counts([1, 2, 3], {"alder": AGES}, dimtypes={"alder": "age"})
    assert x.subarray(age=slice(5, None)).sum() == 5
    assert_array_equal(x / X, [1 / 3, 2 / 7, 3 / 11])


def test_selection():
    assert X.subarray(sex="F", age="5-9") == 3
    assert X.subarray(sex="Male").equals(counts([2, 4, 6], age=AGES))
    assert X.subarray(sex=["Male"], age=slice(5, None)).equals(counts([[4], [6]], age=AGES[1:], sex=["Male"]))
    assert X.subarray(sex=["Male", "Female"], age=["10+", "0-4"]).to_numpy().tolist() == [[2, 1], [6, 5]]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1996-2000", "2001-2005", "2006-2010"], ["2001-2005"]),
        (["1995-2000", "2000-2005", "2005-2010"], ["2000-2005"]),
        ([1995, 2000, 2005], ["2000", "2005"]),
        ([1999, 2000, 2001], ["2000", "2001"]),
    ],
)
def test_slices_are_in_exact_times(labels, expected):
    assert list(counts([1, 2, 3], time=labels).subarray(time=slice(2000, 2005)).labels("time")) == expected


def test_set_subarray_matches_by_label():
    assert_array_equal(X.set_subarray(np.nan, age="10+", sex="Male"), [[1, 2], [3, 4], [5, np.nan]])
    new = counts([9, 8], sex=["Male", "Female"])
    assert_array_equal(X.set_subarray(new, age="0-4"), [[8, 9], [3, 4], [5, 6]])
    assert_array_equal(X.set_subarray(new.to_values(), age=slice(5, None)), [[1, 2], [8, 9], [8, 9]])
    assert_array_equal(X.set_subarray(counts([0, 7], iteration=[1, 2]), age="0-4", sex="F").sum(), [20, 27])


def test_metadata_can_be_changed():
    x = counts([1, 2], when=[2001, 2000])
    assert x.rename(when="year").equals(counts([2, 1], year=[2000, 2001]))
    time = x.set_dimtypes({"when": "time"})
    assert time.to_numpy().tolist() == [2, 1]
    assert time.set_dimscales({"when": "intervals"}).dimensions[0].limits == ((1999, 2000), (2000, 2001))
    assert X.rename({"age": "alder"}).dimtypes == {"alder": "age", "sex": "sex"}
    assert X.limits().to_dict("list") == {"age": ["0-4", "10+"], "sex": SEXES}


def test_outer_ages():
    assert (X.age_min(), X.age_max()) == (0, np.inf)
    assert X.set_age_max(5).equals(counts([[1, 2], [8, 10]], age=["0-4", "5+"], sex=SEXES))
    assert X.set_age_max(15).labels("age")[-1] == "10-14"
    assert X.set_age_max(15).set_age_max(np.inf).equals(X)
    assert X.set_age_min(10).equals(counts([[4, 6], [5, 6]], age=["<10", "10+"], sex=SEXES))
    births = counts([1, 10, 20, 3], age=["<15", "15-29", "30-49", "50+"])
    assert births.set_age_min(12).labels("age")[0] == "12-14"
    assert births.reallocate_to_end_ages().equals(counts([11, 23], age=["15-29", "30-49"]))
    assert counts([1, 2], age=["<20", "20+"]).reallocate_to_end_ages().labels("age") == ("15-19", "20-49")


def test_steps_and_midpoints():
    x = filled(Counts, age=AGES, time=["2001-2005", "2006-2010"])
    assert x.has_regular_age_time() and x.age_time_step() == 5
    assert not filled(Counts, age=AGES, time=[2000, 2001]).has_regular_age_time()
    assert x.midpoints().labels("age") == ("2.5", "7.5", "12.5")
    assert x.midpoints("time").labels("time") == ("2002.5", "2007.5")


def test_to_frame_is_long():
    assert X.subarray(age=["0-4"]).to_frame().to_dict("list") == {"age": ["0-4"] * 2, "sex": SEXES, "value": [1, 2]}


def test_xarray_keeps_what_labels_alone_do_not_say():
    x = filled(Values, time=["2000-2005", "2005-2010"], sex=SEXES)
    assert Values.from_xarray(x.to_xarray().isel(time=[0])).equals(x.subarray(time=["2000-2005"]))
    assert Values.from_xarray(x.to_xarray().isel(time=[1, 0])).equals(x)


def test_chains_from_xarray_follow_one_another():
    cells = np.arange(12).reshape(2, 3, 2)
    x = Values.from_xarray(xarray.DataArray(cells, dims=["chain", "draw", "sex"], coords={"sex": SEXES}))
    assert x.equals(values(cells.reshape(6, 2), iteration=range(1, 7), sex=SEXES))


def test_dates_from_xarray_are_points():
    days = np.array(["2021-06-30", "2020-06-30"], dtype="datetime64[ns]")
    x = Counts.from_xarray(xarray.DataArray([2, 1], coords={"time": days}))
    assert x.equals(counts([1, 2], time=["2020-06-30", "2021-06-30"]))


def test_printing():
    assert repr(X).splitlines()[0] == "Counts (3 x 2)"
    assert "97.5%" in repr(values([1, 2], iteration=[1, 2]))
    assert len(repr(filled(Counts, age=range(100), time=range(1950, 2000), sex=SEXES)).splitlines()) < 25
    assert "<b>" not in counts([[1]], **{"<b>": ["<b>"], "region": ["<b>"]})._repr_html_()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: counts([1, 2], age=AGES), "3 for age"),
        (lambda: counts(["a", "b"], sex=SEXES), "numbers"),
        (lambda: counts([1, 2], sex=["F", "Female"]), "mean the same"),
        (lambda: counts([[1]], year=[2000], period=["2001-2005"]), "only one time"),
        (lambda: counts([[1]], iteration=[1], quantile=["50%"]), "both iterations and quantiles"),
        (lambda: Counts([1], ["age"]), "must be a dict"),
        (lambda: Counts([1], {"age": [0]}, dimtypes={"agee": "age"}), "Did you mean `age`"),
        (lambda: counts([1, 2], region={"a", "b"}), "no order"),
        (lambda: counts(pd.Series({"Male": 1, "Female": 2}), sex=SEXES), "another order"),
        (lambda: counts(X.to_xarray(), age=AGES, sex=SEXES[::-1]), "another order"),
        (lambda: counts([1], iteration=["9" * 5000]), "iterations"),
        (lambda: bool(X), "neither true nor false"),
        (lambda: X.subarray(sexx="Male"), "Did you mean `sex`"),
        (lambda: X.subarray(age=7), "no label '7'"),
        (lambda: X.subarray(age=slice(0, 7)), "cuts through the group 5-9.*use 5 or 10"),
        (lambda: X.subarray(sex=slice(0, 1)), "cannot be sliced"),
        (lambda: X.subarray(sex=["F", "Female"]), "more than once"),
        (lambda: X.set_subarray(counts([1, 2], sex=SEXES), age=AGES[:2]), "dimension `age`"),
        (lambda: X.rename(age="sex"), "More than one"),
        (lambda: X.rename(sex="iteration"), "cannot be renamed"),
        (lambda: X.set_age_max(7), "cuts through"),
        (lambda: X.subarray(age="0-4").age_max(), "no age"),
        (lambda: Values.from_xarray(xarray.DataArray([1], dims=["age"])), "no labels"),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()
