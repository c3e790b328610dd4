"""Binning of records, and Lexis triangles, checked against events whose dates are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support.arrays import assert_same, counts, filled

import dembase
from dembase import Counts, DemographicError, Movements
from dembase.align import cell_map

pytestmark = pytest.mark.filterwarnings("error")

_RNG = np.random.default_rng(0)
DATE = pd.Timestamp("2001-01-01") + pd.to_timedelta(_RNG.integers(0, 3652, 5000), "D")
DOB = DATE - pd.to_timedelta(_RNG.integers(0, 9000, 5000), "D")


def tabulated(step=1, last_open=20, by=("age", "time", "triangle")):
    records = pd.DataFrame(
        {
            "age": dembase.dates_to_age_groups(DATE, DOB, step=step, last_open=last_open),
            "time": dembase.dates_to_periods(DATE, step=step),
            "cohort": dembase.dates_to_cohorts(DOB, step=step),
            "triangle": dembase.dates_to_triangles(DATE, DOB, step=step, last_open=last_open),
        }
    )
    table = records.groupby(list(by), observed=False).size().reset_index(name="n")
    return Counts.from_frame(table, value="n", dimscales={"time": "intervals"} if "time" in by else None)


def test_numbers_and_labels_are_binned():
    assert list(dembase.age_to_age_group([0, 4.99, 5, 130])) == ["0-4", "0-4", "5-9", "100+"]
    assert list(dembase.age_to_age_group([12, 49], breaks=[15, 50], first_open=True)) == ["<15", "15-49"]
    periods = dembase.time_to_period([2001, 2005, 2005.5], breaks=[2000, 2005, 2010])
    assert list(periods) == ["2001-2005", "2001-2005", "2006-2010"]
    cleaned = dembase.clean_age_group(["5 years and over", None, "0 to 4 years"])
    assert (list(cleaned.categories), cleaned.codes.tolist()) == (["0-4", "5+"], [1, -1, 0])
    assert dict(dembase.clean_age_group_conc(["Y0-4", "Y_GE5"])) == {"Y0-4": "0-4", "Y_GE5": "5+"}


def test_dates_are_binned():
    days = ["2001-02-28", "2001-03-01", "2001-07-01"]
    assert list(dembase.dates_to_age_groups(days, "2000-02-29")) == ["0", "1", "1"]
    assert list(dembase.dates_to_triangles(days, "2000-02-29")) == ["Upper", "Lower", "Lower"]
    assert list(dembase.dates_to_periods(days, month_start=7)) == ["2001", "2001", "2002"]
    assert list(dembase.dates_to_periods(days, step="quarter")) == ["2001Q1", "2001Q1", "2001Q3"]
    assert list(dembase.dates_to_cohorts(["2000-12-31", "2001-01-01"], step=5)) == ["1996-2000", "2001-2005"]
    assert dembase.dates_to_triangles([None, "2001-01-01"], "2000-01-01").isna().tolist() == [True, False]


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("to", ["age-cohort", "time-cohort"])
def test_rotation_agrees_with_the_dates_and_can_be_undone(step, to):
    x = tabulated(step, None)
    rotated, direct = x.rotate_age_time(to), tabulated(step, None, [*to.split("-"), "triangle"])
    assert np.nansum(rotated) == len(DATE)
    assert_array_equal(np.nan_to_num(rotated.make_compatible(direct)), direct)
    assert rotated.rotate_age_time("age-time").equals(x)


def test_a_population_is_rotated_without_triangles():
    x = counts([[1, 2], [3, 4]], age=["0-4", "5-9"], time=[2000, 2005])
    rotated = x.rotate_age_time("time-cohort")
    cohorts = ["1991-1995", "1996-2000", "2001-2005"]
    assert rotated.equals(counts([[3, np.nan], [1, 4], [np.nan, 2]], cohort=cohorts, time=[2000, 2005]))
    assert rotated.rotate_age_time("age-time").equals(x)


def test_lowering_the_open_age_moves_events_to_the_upper_triangle():
    fine, coarse = tabulated(), tabulated(last_open=12)
    assert fine.set_age_max(12).equals(coarse)
    exposure = filled(Counts, **{name: fine.dimensions[i] for i, name in enumerate(fine.dims)})
    assert_same((fine / exposure).set_age_max(12, weights=exposure), coarse / exposure)


def test_small_triangles_are_sorted_into_large_ones():
    fine, coarse = tabulated(), tabulated(5, 15).transpose("triangle")
    assert fine.make_compatible(coarse).equals(coarse)
    owner = cell_map(fine.dimensions, coarse.dimensions).ravel()
    assert_array_equal(np.bincount(owner, fine.to_numpy().ravel()), coarse.to_numpy().ravel())
    population = filled(Counts, age=coarse.labels("age"), time=[2000, 2005, 2010])
    assert Movements(population, exits={"deaths": fine})["deaths"].equals(coarse)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tabulated().make_compatible(tabulated(5)), r"age 20\+ would each fall partly"),
        (lambda: tabulated().collapse_intervals(width=5).collapse_intervals("time", width=5), "in one step"),
        (lambda: tabulated(5).expand_intervals(width=1), "cannot be split"),
        (lambda: tabulated().rotate_age_time("age-cohort"), "open group"),
        (lambda: tabulated(1, None, ["age", "time"]).rotate_age_time("age-cohort"), "without triangles"),
        (lambda: dembase.age_to_age_group([-1]), "negative"),
        (lambda: dembase.time_to_period([2000], breaks=[2000, 2005]), "outside the breaks: 2000"),
        (lambda: dembase.dates_to_periods(["01/02/2020"]), "format"),
        (lambda: dembase.dates_to_age_groups(["2000-01-01"], ["2000-01-02"]), "before the date of birth"),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()
