import operator

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.arrays import AGES, REGIONS, SEXES, counts, filled, values

from dembase import Concordance, Counts, DemographicError, DemographicWarning, Values

pytestmark = pytest.mark.filterwarnings("error")

C = counts([[1, 2], [3, 4], [5, 6]], age=AGES, sex=SEXES)
V = values([10, 100], sex=["men", "women"])
DRAWS = counts([[1, 2], [3, 6]], sex=SEXES, iteration=[1, 2])


@pytest.mark.parametrize(
    ("name", "classes"),
    [("add", "CVVV"), ("sub", "CVVV"), ("mul", "VCCV"), ("truediv", "VCVV"), ("floordiv", "VCVV"), ("pow", "VCVV")],
)
def test_the_class_of_a_result(name, classes):
    apply, c, v = getattr(operator, name), C, C.to_values()
    assert "".join(type(apply(a, b)).__name__[0] for a, b in [(c, c), (c, v), (v, c), (v, v)]) == classes
    for x in (c, v):
        assert apply(x, 2).equals(type(x)(apply(x.to_numpy(), 2), {"age": AGES, "sex": SEXES}))
        assert apply(np.float64(2), x).equals(type(x)(apply(2, x.to_numpy()), {"age": AGES, "sex": SEXES}))


def test_counts_are_summed_to_the_detail_that_both_have():
    assert (C / counts([2, 4], sex=["Male", "Female"])).equals(values([9 / 4, 6], sex=SEXES))
    other = counts([1, 1, 1], age=["0", "1-4", "5+"])
    assert (C - other).equals(counts([1, 17], age=["0-4", "5+"]))


def test_values_are_repeated_over_counts():
    assert_array_equal(C * V, [[100, 20], [300, 40], [500, 60]])
    assert (V * C).equals(C * V)
    assert_array_equal(C * values([1, 0], age=["0-9", "10+"]), [[1, 2], [3, 4], [0, 0]])


def test_values_take_the_union_of_dimensions_and_the_finest_intervals():
    assert (V + values([1, 2], age=["0-4", "5+"])).shape == (2, 2)
    total = values([1, 2], age=["0-4", "5+"]) + values([10, 20], age=["0-9", "10+"])
    assert total.equals(values([11, 12, 22], age=AGES))


def test_single_years_follow_the_other_array():
    years = counts(np.arange(10), year=range(2001, 2011))
    assert_array_equal(years / counts([5, 5], period=["2001-2005", "2006-2010"]), [2, 7])
    assert_array_equal(years / counts([5, 5], period=["2000-2005", "2005-2010"]), [2, 7])
    with pytest.warns(DemographicWarning, match="Left out"):
        assert_array_equal(years + counts([10, 10], year=[2005, 2010]), [14, 19])


def test_quarters_add_up_to_their_calendar_year():
    quarters = counts(np.arange(8), time=[f"{year}Q{q}" for year in (2015, 2016) for q in range(1, 5)])
    assert (quarters / counts([1, 2], time=[2015, 2016])).to_frame().to_numpy().tolist() == [["2015", 6], ["2016", 11]]
    assert_array_equal(quarters * values([0, 1], time=[2015, 2016]), [0, 0, 0, 0, 4, 5, 6, 7])


@pytest.mark.parametrize("cls", [Counts, Values])
def test_what_is_cut_from_the_overlap_is_named(cls):
    with pytest.warns(DemographicWarning, match="North"):
        result = filled(cls, region=REGIONS) + filled(cls, region=REGIONS[1:])
    assert result.labels("region") == ("South", "East")
    with pytest.warns(DemographicWarning, match=r"10\+"):
        assert (filled(cls, age=AGES) + filled(cls, age=range(10))).age_max() == 10


def test_dimensions_that_may_be_one_are_not_summed_silently():
    with pytest.warns(DemographicWarning, match="`region`, `area`"):
        filled(Counts, age=AGES, region=REGIONS) / filled(Counts, age=AGES, area=REGIONS)


def test_draws_are_copied_and_never_summed():
    assert_array_equal(DRAWS + C, [[10, 11], [15, 18]])
    assert_array_equal(C + DRAWS, [[10, 11], [15, 18]])
    assert_array_equal((C * values([1, 2], iteration=[1, 2])).sum(), [21, 42])


def test_a_total_for_each_draw_acts_as_a_number():
    assert_allclose(DRAWS / DRAWS.sum(), [[0.25, 0.25], [0.75, 0.75]])
    assert_array_equal(DRAWS.sum() - DRAWS, [[3, 6], [1, 2]])
    assert (V * DRAWS.sum()).equals(values([[40, 80], [400, 800]], sex=["men", "women"], iteration=[1, 2]))


def test_statistics_are_by_draw():
    found = [getattr(DRAWS, name)().to_numpy().tolist() for name in ("sum", "mean", "median", "min", "max")]
    assert found == [[4, 8], [2, 4], [2, 4], [1, 2], [3, 6]]
    assert_allclose(DRAWS.prop_table(), [[0.25, 0.25], [0.75, 0.75]])
    assert_allclose(C.prop_table("sex"), C.to_numpy() / [9, 12])


def test_ufuncs_keep_labels_and_comparisons_do_not():
    assert np.log10(V).equals(values([1, 2], sex=["men", "women"]))
    assert type(np.log(C)) is Values and type(np.rint(C)) is Counts
    assert_array_equal(np.maximum(C.subarray(age="10+"), counts([9, 0], sex=SEXES[::-1])), [5, 9])
    assert (values([50, 5], sex=SEXES) < V).tolist() == [True, True]
    assert type(np.isnan(V)) is np.ndarray
    assert_array_equal(C * (C > 4), [[0, 0], [0, 0], [5, 6]])


def test_other_numpy_functions_see_the_cells():
    assert np.sum(C) == 21 and np.allclose(C, C.to_values())
    assert np.sum(DRAWS, axis=0).tolist() == [4, 8]
    assert round(V / 3, 1).equals(values([3.3, 33.3], sex=["men", "women"]))


def test_dividing_by_zero_gives_no_numpy_warning():
    assert_array_equal(counts([0, 1], sex=SEXES) / counts([0, 0], sex=SEXES), [np.nan, np.inf])


def test_quantiles_can_be_rescaled():
    assert_array_equal(1000 * values([1, 2], quantile=["5%", "95%"]), [1000, 2000])


def test_make_compatible():
    target = filled(Counts, sex=["Male"], age=["0-9", "10+"])
    assert C.make_compatible(target).to_numpy().tolist() == [[6, 6]]
    assert V.make_compatible(C).equals(values([[100, 10]] * 3, age=AGES, sex=SEXES))
    assert DRAWS.make_compatible(counts([0], sex=["Male"])).to_numpy().tolist() == [[3, 6]]
    codes = {"region": Concordance({"North": "A", "South": "B", "East": "A"})}
    fine, coarse = counts([1, 2, 4], region=REGIONS), values([7, 8], region=["B", "A"])
    assert_array_equal(fine.make_compatible(coarse, concordances=codes), [2, 5])
    assert_array_equal(coarse.make_compatible(fine, concordances=codes), [8, 7, 8])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: C * values([1], region=["North"]), "`region`, which the counts lack"),
        (lambda: C * filled(Values, age=["0", "1-4", "5+"]), "finer detail"),
        (lambda: C + counts([1], region=["North"]), "no dimension in common"),
        (lambda: counts([1], region=["a"]) + counts([1], region=["b"]), "nothing in common"),
        (lambda: DRAWS + filled(Counts, sex=SEXES, iteration=range(3)), "2 draws.*has 3"),
        (lambda: DRAWS / filled(Counts, iteration=range(3)), "2 draws.*has 3"),
        (lambda: V + values([1], quantile=["50%"]), "quantiles cannot be combined"),
        (lambda: 1 - values([0.1, 0.2], quantile=["5%", "95%"]), "out of order"),
        (lambda: C + np.ones(2), "plain array"),
        (lambda: V * pd.Series({"women": 1, "men": 2}), "labels of a Series"),
        (lambda: pd.Series({"women": 1, "men": 2}) * V, "labels of a Series"),
        (lambda: V * V.to_xarray(), "from_xarray"),
        (lambda: np.sum(DRAWS), "add the draws together"),
        (lambda: np.allclose(V, V.subarray(sex=SEXES)), "different orders"),
        (lambda: np.where(C > 2, C, C.transpose("sex")), "different orders"),
        (lambda: counts([1], time=["2001-2005"]) / counts([1, 1], time=[2000, 2005]), r"exposure\(\)"),
        (lambda: filled(Counts, region_orig=REGIONS) / filled(Counts, region=REGIONS), "add_pair"),
        (lambda: C.make_compatible(filled(Counts, age=["0-4", "5-9", "10-14", "15+"])), r"set_age_max\(10\)"),
        (lambda: V.make_compatible(filled(Counts, age=AGES)), "never averaged"),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()
