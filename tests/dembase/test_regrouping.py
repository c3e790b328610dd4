"""Collapsing, splitting, joining, pairs and concordances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.arrays import AGES, REGIONS, SEXES, counts, filled, values

from dembase import Concordance, Counts, DemographicError, Values, dbind

pytestmark = pytest.mark.filterwarnings("error")

X = counts([[1, 2], [3, 4], [5, 6]], age=AGES, sex=SEXES)
BY_REGION = counts([1, 2, 4], region=REGIONS)
ISLANDS = Concordance(pd.DataFrame({"island": ["A", "B", "A"], "region": REGIONS}))
MOVES = counts([[9, 1, 2], [3, 9, 4], [5, 6, 9]], region_orig=REGIONS, region_dest=REGIONS)
YEARS = counts([100, 121], time=[2000, 2002])


def test_collapse_dimension():
    assert X.collapse_dimension("age").equals(counts([9, 12], sex=SEXES))
    assert X.collapse_dimension(margin=["sex", "age"]).dims == ("sex", "age")
    assert X.collapse_dimension(["age", "sex"]) == 21
    assert_array_equal(X.set_subarray(np.nan, age="0-4", sex="Male").collapse_dimension("age"), [9, np.nan])


def test_a_rate_with_no_exposure_does_not_spoil_the_mean():
    exposure = counts([0, 10, 30], region=REGIONS)
    assert (counts([0, 1, 7], region=REGIONS) / exposure).collapse_dimension("region", weights=exposure) == 0.2


def test_weights_may_have_draws():
    weights = counts([[1, 0], [1, 1]], sex=SEXES, iteration=[1, 2])
    assert_array_equal(values([2, 4], sex=SEXES).collapse_dimension("sex", weights=weights), [3, 4])


@pytest.mark.parametrize(
    ("name", "labels", "options", "expected"),
    [
        ("age", [*range(10), "10+"], {"width": 5}, {"0-4": 5, "5-9": 5, "10+": 1}),
        ("age", [*range(10), "10+"], {"breaks": [0, 1, 5]}, {"0": 1, "1-4": 4, "5+": 6}),
        ("age", ["<15", 15, 16, "17+"], {"width": 2}, {"<15": 1, "15-16": 2, "17+": 1}),
        ("age", AGES, {"old": ["5-9", "0-4"]}, {"0-9": 2, "10+": 1}),
        ("year", range(2001, 2011), {"width": 5}, {"2001-2005": 5, "2006-2010": 5}),
        ("year", range(2001, 2005), {"breaks": [2000, 2003]}, {"2001-2003": 3, "2004": 1}),
        ("time", ["2000-2005", "2005-2010"], {"width": 10}, {"2000-2010": 2}),
        ("time", [f"2015-{month:02}" for month in range(1, 7)], {"width": 0.25}, {"2015Q1": 3, "2015Q2": 3}),
        ("time", [f"2015Q{quarter}" for quarter in range(1, 5)], {"width": 1}, {"2015": 4}),
    ],
)
def test_collapse_intervals(name, labels, options, expected):
    result = Counts(np.ones(len(labels)), {name: labels}).collapse_intervals(**options)
    assert dict(result.to_frame().to_numpy().tolist()) == expected


def test_categories_are_merged_and_recoded():
    merged = counts([5, 2], region=["A", "B"])
    assert BY_REGION.collapse_categories("region", ISLANDS).equals(merged)
    assert BY_REGION.collapse_categories("region", old=REGIONS, new=["A", "B", "A"]).equals(merged)
    assert BY_REGION.recode_categories("region", {"North": "South", "South": "North"}).subarray(region="North") == 2
    assert_array_equal(MOVES.collapse_categories("region", ISLANDS), [[25, 7], [7, 9]])
    young = X.collapse_categories("age", old=AGES[:2], new="Young")
    assert (young.labels("age"), young.dimtypes["age"]) == (("Young", "10+"), "state")


def test_concordances():
    assert ISLANDS.classifications == ("region", "island")
    assert (ISLANDS.codes("island"), ISLANDS.translate(["East", "South"])) == (("A", "B"), ["A", "B"])
    assert dict(ISLANDS.chain(Concordance({"A": 1, "B": 2}))) == {"North": "1", "South": "2", "East": "1"}
    assert ISLANDS.splice(Concordance({"West": "B"}))["West"] == "B"
    assert Concordance({"a": "x"}).translate("x", to="from") == ["a"]
    assert Concordance({1: 1, 2: 1}).codes_ambiguous() and not ISLANDS.codes_ambiguous()
    assert Concordance(ISLANDS.to_frame()) == ISLANDS


def test_expanding_shares_counts_and_repeats_values():
    x = counts([10, 7], age=["0-4", "5+"])
    assert x.expand_intervals(breaks=[1], means=True).equals(counts([2, 8, 7], age=["0", "1-4", "5+"]))
    assert_array_equal(x.to_values().expand_intervals(breaks=[1, 10]), [10, 10, 7, 7])
    weights = counts([1, 3, 4], age=AGES)
    assert_allclose(x.expand_intervals(breaks=[10], weights=weights, means=True), [10, 3, 4])
    assert counts([5], time=["2001-2005"]).expand_intervals(width=1).labels("time")[0] == "2001"
    islands = counts([10, 7], island=["A", "B"])
    split = islands.expand_categories("island", ISLANDS, weights=BY_REGION, means=True)
    assert dict(split.to_frame().to_numpy().tolist()) == {"North": 2, "East": 8, "South": 7}


def test_redistribution_is_multinomial():
    n, chances = 4000, np.array([1, 0, 3]) / 4
    totals = counts(np.full(n, 8), iteration=range(n))
    drawn = totals.redistribute(values(chances, region=REGIONS), seed=1).to_numpy()
    variance = 8 * chances * (1 - chances)
    assert (np.abs(drawn.mean(axis=1) - 8 * chances) <= 4 * np.sqrt(variance / n)).all()
    assert (np.abs(drawn.var(axis=1) - variance) <= 4 * variance * np.sqrt(2 / n)).all()
    assert_array_equal(drawn, totals.redistribute(values(chances, region=REGIONS), seed=1))


def test_redistribute_category():
    x = counts([[1, 0], [3, 0], [8, 2]], region=["a", "b", "Not stated"], sex=SEXES)
    assert_allclose(x.subarray(sex="Female").redistribute_category("region", "Not stated", means=True), [3, 9])
    assert_allclose(x.redistribute_category("region", "Not stated", epsilon=1e-9, means=True), [[3, 1], [9, 1]])
    with pytest.raises(DemographicError, match="(?s)2 at .region=Not stated, sex=Male.*epsilon"):
        x.redistribute_category("region", "Not stated")


def test_dbind():
    female, male = (X.subarray(sex=sex) for sex in SEXES)
    assert dbind(Female=female, Male=male, along="sex").equals(X)
    draws = filled(Counts, age=["10+"], sex=SEXES[::-1], iteration=[1, 2])
    joined = dbind(draws, X.subarray(age=AGES[:2]), along="age")
    assert joined.subarray(age=["10+"]).equals(draws)
    assert joined.subarray(age="5-9", sex="Male").to_numpy().tolist() == [4, 4]
    assert dbind(draws, draws, along="iteration").labels("iteration") == ("1", "2", "3", "4")


def test_exact_periods_stay_exact_when_joined_or_extended():
    x = filled(Values, time=["2000-2005", "2005-2010", "2010-2015"])
    first, last = x.subarray(time=["2000-2005"]), x.subarray(time=["2010-2015"])
    assert dbind(last, first, along="time").dimensions[0].limits == ((2000, 2005), (2010, 2015))
    assert first.extrapolate(n=1).labels("time") == ("2000-2005", "2005-2010")
    assert first.extrapolate(labels=["2010-2015"]).dimensions[0].limits == ((2000, 2005), (2010, 2015))


def test_add_dimension():
    result = BY_REGION.add_dimension("age", ["5+", "0-4"], scale=[1, 10])
    assert result.equals(counts([[10, 1], [20, 2], [40, 4]], region=REGIONS, age=["0-4", "5+"]))


def test_extrapolate_and_growth():
    assert_allclose(YEARS.growth(), 0.1)
    assert_allclose(YEARS.growth(type="linear"), 10.5)
    assert_allclose(YEARS.extrapolate(n=1, growth=0.1), [100, 121, 146.41])
    assert_allclose(YEARS.extrapolate(labels=[2003, 1995], growth=2, type="linear"), [90, 100, 121, 123])
    assert_array_equal(YEARS.extrapolate(n=1, type="missing"), [100, 121, np.nan])
    both = YEARS.add_dimension("sex", SEXES).extrapolate(n=1, growth=values([1, 0], sex=SEXES[::-1]))
    assert both.subarray(time=2004).to_numpy().tolist() == [121, 484]


def test_fill_gaps():
    assert counts([1, 2], time=[2000, 2001]).fill_gaps(step=0.5).dimscales == {"time": "points"}
    assert_array_equal(YEARS.fill_gaps(step=1), [100, np.nan, 121])
    assert counts([1, 2, 3], time=[2000, 2002, 2006]).fill_gaps().labels("time") == ("2000", "2002", "2004", "2006")
    periods = counts([1, 2], time=["2001-2003", "2007-2009"]).fill_gaps(fill=0)
    assert periods.equals(counts([1, 0, 2], time=["2001-2003", "2004-2006", "2007-2009"]))


def test_origin_destination_flows_are_reduced_without_the_stayers():
    expected = {"out": [3, 7, 11], "in": [8, 7, 6], "net": [5, 0, -5]}
    pool = MOVES.collapse_orig_dest(to="pool")
    for to, cells in expected.items():
        for x in (MOVES, pool, MOVES.subarray(region_dest=REGIONS[::-1]).transpose("region_dest")):
            assert x.collapse_orig_dest(to=to).equals(counts(cells, region=REGIONS))


def test_pairs():
    paired = BY_REGION.add_pair("region")
    assert paired.subarray(region_orig="East").to_numpy().tolist() == [4, 4, 4]
    assert_allclose((MOVES / paired).to_numpy()[1], [1.5, 4.5, 2])
    assert BY_REGION.add_pair("region", dimtype="parent").subarray(region_child="East").sum() == 12
    part = MOVES.subarray(region_dest=["East", "North"])
    assert MOVES.pair_aligned() and not part.pair_aligned()
    assert_array_equal(part.align_pair(), [[9, 0, 2], [3, 0, 4], [5, 0, 9]])
    assert_array_equal(part.reset_diag(), [[2, 0], [4, 3], [0, 5]])
    assert MOVES.collapse_dimension("region_dest").pair_to_state().dimtypes == {"region": "state"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: X.to_values().collapse_dimension("sex"), "without `weights`"),
        (lambda: X.to_values().collapse_dimension("sex", weights=-X), "negative"),
        (lambda: X.to_values().collapse_dimension("sex", weights=X.subarray(sex="F")), "must have the dimension `sex`"),
        (lambda: X.collapse_dimension("sex", weights=X), "no `weights`"),
        (lambda: counts([1, 2], iteration=[1, 2]).collapse_dimension("iteration"), "collapse_iterations"),
        (lambda: filled(Counts, sex=SEXES, quantile=["50%"]).collapse_dimension("sex"), "Quantiles"),
        (lambda: X.collapse_intervals(width=2), "cuts through the group 0-4"),
        (lambda: X.collapse_intervals(width=3), "do not fit"),
        (lambda: X.collapse_intervals(old=["0-4", "10+"]), "not next to"),
        (lambda: counts([1, 2], time=["2005-2007", "2012-2014"]).collapse_intervals(width=10), "across a gap"),
        (lambda: YEARS.collapse_intervals("time", width=2), "points, not intervals"),
        (lambda: BY_REGION.collapse_categories("region", {"Nroth": "A"}), "Did you mean `North`"),
        (lambda: BY_REGION.collapse_categories("region", Concordance({"North": "A"})), "'South', 'East'"),
        (lambda: BY_REGION.recode_categories("region", ISLANDS), "would merge categories: North, East"),
        (lambda: ISLANDS.splice(Concordance({"North": "B"})), "both 'A' and 'B'"),
        (lambda: X.expand_intervals(breaks=[20]), "open group"),
        (lambda: (X / 2).expand_intervals(width=1), "means=True"),
        (lambda: dbind(X, X, along="age"), "mean the same"),
        (lambda: dbind(X, X.to_values(), along="age"), "Counts with Values"),
        (lambda: dbind(a=X, b=X.subarray(sex=["Male"]), along="source"), "Female"),
        (lambda: dbind(a=X, b=X.set_age_max(5), along="source"), "differ along `age`"),
        (lambda: dbind(X, X, along="source"), "give each array's label"),
        (lambda: X.extrapolate("age", n=1), "open"),
        (lambda: YEARS.extrapolate(labels=[2001]), "fill_gaps"),
        (lambda: counts([1], time=["2001-2005"]).extrapolate(labels=["2005-2010"]), "change the meaning"),
        (lambda: BY_REGION.collapse_orig_dest(), "no such pair"),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()
