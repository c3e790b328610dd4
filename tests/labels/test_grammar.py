from math import inf

import pytest

from dembase import Counts, DemographicError
from dembase.dimension import Dimension


def ages(*labels, dimscale=None):
    return Dimension.infer("age", labels, dimscale=dimscale)


def times(*labels, dimscale=None):
    return Dimension.infer("time", labels, dimscale=dimscale)


@pytest.mark.parametrize(
    ("spellings", "label", "limits"),
    [
        (["0-4", "00-04", "0–4", "0 - 4 years", "0 to 4 years", "Aged 0-4", "0-4 Years", "[0, 5)"], "0-4", (0, 5)),
        (["5-9yrs", "Y5-9", "5 to under 10", "age_5-9", "５-９"], "5-9", (5, 10)),
        (["90-94 år"], "90-94", (90, 95)),
        (["85+", "85 +", "85 years and over", "85 or older", "85 & over", "Y_GE85", "≥85"], "85+", (85, inf)),
        (["100+ år"], "100+", (100, inf)),
        (["Less than 1 year", "Under 1", "< 1 year", "Y_LT1", "infant", "0", "0 years", 0.0], "0", (0, 1)),
        (["<15", "Under 15 years", "Y_LT15", "14-", "14 and under"], "<15", (-inf, 15)),
    ],
)
def test_spellings_of_an_age(spellings, label, limits):
    for spelling in spellings:
        assert (ages(spelling).labels, ages(spelling).limits) == ((label,), (limits,)), spelling


@pytest.mark.parametrize(
    ("given", "tidy"),
    [
        ("Y_LT1|Y1-4|Y_OPEN", "0|1-4|5+"),
        ("12-|13|14|15+", "<13|13|14|15+"),
        ("98|99|100-", "98|99|100+"),
        ("0-4|10-14|15+|5-9", "0-4|5-9|10-14|15+"),
        ("0|1|2-4|5+", "0|1|2-4|5+"),
        ("0|1|5|10|15+", "0|1-4|5-9|10-14|15+"),
        ("0-5|5-10|10-15", "0-4|5-9|10-14"),
        ("80-84|Over 85", "80-84|85+"),
        ("80-84|>84", "80-84|85+"),
        ("129|130+", "129|130+"),
    ],
)
def test_ages_that_depend_on_their_neighbours(given, tidy):
    assert ages(*given.split("|")).labels == tuple(tidy.split("|"))


def test_spaced_ages_are_exact_ages_unless_said_to_be_groups():
    assert ages(0, 5, 10).dimscale == "points"
    assert ages(0, 5, 10, dimscale="intervals").labels == ("0-4", "5-9", "10-14")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["0", "0-4", "Under 15"], r"(?s)overlap.*'Under 15' and '0'.*'0-4'"),
        (["00-05", "5-9", "10-14"], "'00-05' and '5-9'"),
        (["0-4", "10-14"], "between '0-4' and '10-14'"),
        (["0", "1", "3"], "between '1' and '3'"),
        (["0-4", "UNK"], "not ages: 'UNK'"),
        (["9-5"], "not ages: '9-5'"),
        (["3 months"], "not ages: '3 months'"),
    ],
)
def test_ages_that_are_refused(labels, message):
    with pytest.raises(DemographicError, match=message):
        ages(*labels)


@pytest.mark.parametrize(
    ("given", "tidy", "first_limits"),
    [
        (["2001", "2002.0", 2003.0], ("2001", "2002", "2003"), (2001, 2001)),
        (["2006-2010", "2001–2005"], ("2001-2005", "2006-2010"), (2000, 2005)),
        (["2000-2005", "2005-2010"], ("2000-2005", "2005-2010"), (2000, 2005)),
        (["2019/20", "2020/2021"], ("2019/20", "2020/21"), (2019, 2020)),
        (["2001-02", "2002-03"], ("2001/02", "2002/03"), (2001, 2002)),
        (["2015Q4", "2016-Q1", "Q2 2016"], ("2015Q4", "2016Q1", "2016Q2"), (2015.75, 2016)),
        (["2015-02", "2015M03", "Apr 2015"], ("2015-02", "2015-03", "2015-04"), (2015 + 1 / 12, 2015 + 2 / 12)),
    ],
)
def test_times(given, tidy, first_limits):
    assert times(*given).labels == tidy
    assert times(*given).limits[0] == pytest.approx(first_limits, abs=1e-9)


@pytest.mark.parametrize(
    "form",
    ["{}-06-30", "{}/06/30", "30/06/{}", "6/30/{}", "30.06.{}", "30 Jun {}", "June 30, {}", "{}-06-30 00:00:00"],
)
def test_dates(form):
    dimension = times(form.format(2020), form.format(2019))
    assert dimension.labels == ("2019-06-30", "2020-06-30")
    assert dimension.starts.tolist() == [2019.5, 2020.5]


def test_one_date_settles_the_order_of_day_and_month_for_all():
    assert times("01/07/2019", "15/07/2019").labels == ("2019-07-01", "2019-07-15")
    assert times("01/01/2019", "01/01/2020").labels == ("2019-01-01", "2020-01-01")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/07/2019", "01/07/2020"], "could be 2019-07-01 or 2019-01-07"),
        (["30/06/2019", "06/30/2020"], "not times"),
        (["2015Q4", "2016"], "written like the others"),
        (["2015Q5"], "not times"),
        (["201501", "201502"], "not times: '201501'"),
        (["2001-2005", "2003"], "overlap"),
    ],
)
def test_times_that_are_refused(labels, message):
    with pytest.raises(DemographicError, match=message):
        times(*labels)


@pytest.mark.parametrize("labels", [["Males", "Females"], ["M", "F"], ["men", "women"], ["MALE", "female"]])
def test_spellings_of_the_sexes_align(labels):
    total = Counts([1, 2], {"sex": ["Female", "Male"]}) + Counts([20, 10], {"sex": labels})
    assert total.to_numpy().tolist() == [11, 22]


@pytest.mark.parametrize(
    ("name", "dimtype"),
    [
        ("Age group", "age"),
        ("age_grp", "age"),
        ("Year", "time"),
        ("TIME_PERIOD", "time"),
        ("Gender", "sex"),
        ("birth cohort", "cohort"),
        ("village", "state"),
        ("region_orig", "origin"),
    ],
)
def test_a_name_implies_a_role(name, dimtype):
    assert Dimension.infer(name, ["1"]).dimtype == dimtype
