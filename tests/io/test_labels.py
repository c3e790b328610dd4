"""Labels in a table, whether it is a file or a DataFrame."""

import datetime
import io
import random
import tracemalloc
from math import nan

import pandas as pd
import pytest
from support.reading import cells, read

from dembase import Counts, DemographicError, Values, read_values


@pytest.fixture(params=["file", "frame"])
def load(request):
    def from_frame(text, **options):
        return read(pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False), Counts.from_frame, **options)

    return read if request.param == "file" else from_frame


def table(name, labels):
    return f"{name},count\n" + "".join(f"{label},{i}\n" for i, label in enumerate(labels.split("|"), 1))


def test_labels_are_tidied_and_ordered(load):
    x = load(table("Age group", "10 to 14 years|Y_LT1|15 & over|1–4|05-09"))
    assert x.labels("Age group") == ("0", "1-4", "5-9", "10-14", "15+")
    assert x.to_numpy().tolist() == [2, 4, 5, 1, 3]


def test_the_order_of_rows_and_columns_does_not_matter():
    index = pd.MultiIndex.from_product([["0-4", "5-9", "10+"], ["F", "M"], [2001, 2002]], names=["age", "sex", "year"])
    frame = index.to_frame(index=False).assign(count=range(12))
    expected = {" ".join(sorted([a, {"F": "female", "M": "male"}[s], str(y)])): i for i, (a, s, y) in enumerate(index)}
    for seed in range(10):
        shuffled = frame.sample(frac=1, random_state=seed)[random.Random(seed).sample(list(frame), 4)]
        assert cells(read(shuffled.to_csv(index=False))) == cells(Counts.from_frame(shuffled)) == expected


@pytest.mark.parametrize(
    "damaged",
    ["01-Apr|05-Sep|Oct-14", "4-Jan|9-May|14-Oct", "2024-04-01|2024-09-05|2014-10-01", "1/4/2024|5/9/2024|10/14/2024"],
)
def test_ages_that_became_dates_are_mended(load, damaged):
    x = load(table("age", f"0|{damaged}|15+"), says="into dates")
    assert cells(x) == {"0": 1, "1-4": 2, "5-9": 3, "10-14": 4, "15+": 5}


def test_date_cells_among_the_ages_of_a_workbook(tmp_path):
    ages = [0, datetime.datetime(2024, 4, 1), datetime.datetime(2024, 5, 9), "10+"]
    pd.DataFrame({"age": ages, "count": [1, 2, 3, 4]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert cells(read(tmp_path / "t.xlsx", says="into dates")) == {"0": 1, "1-4": 2, "5-9": 3, "10+": 4}


@pytest.mark.parametrize(
    ("name", "parts", "margin"),
    [("age", "0-4|5+", margin) for margin in ("Total", "TOTAL", "All ages")]
    + [("sex", "female|male", margin) for margin in ("Both sexes", "T", "Persons")]
    + [("region", "A|B", "Total New Zealand")],
)
def test_a_margin_is_dropped_and_never_added_in(load, name, parts, margin):
    x = load(table(name, f"{margin}|{parts}"), says=f"Dropped the margin {margin!r}")
    assert cells(x) == dict(zip(parts.split("|"), [2, 3], strict=True))


def test_a_margin_is_not_added_in_when_its_column_is_summed_over(load):
    text = "age,sex,count\n0+,F,1\n0+,M,2\n0+,Total,3\n"
    assert cells(load(text, dims=["age"], duplicates="sum", says="margin")) == {"0+": 3}


def test_a_total_under_another_name_is_pointed_out():
    text = "region,2001,2002,2003,2004\nA,1,2,3,4\nB,5,6,7,8\nUtopia,6,8,10,12\n"
    assert read(text, says="'Utopia' in `region` is the sum").shape == (3, 4)
    assert read(text, drop={"region": "Utopia"}).to_numpy().sum() == 36


@pytest.mark.parametrize("unknown", ["UNK", "Not stated", "no information"])
def test_unknown_ages(load, unknown):
    text = table("age", f"0-4|5+|{unknown}")
    with pytest.raises(DemographicError, match=r"(?s)total of 3.*unknown_age='drop'.*unknown_age='redistribute'"):
        load(text)
    assert cells(load(text, unknown_age="drop")) == {"0-4": 1, "5+": 2}
    assert cells(load(text, unknown_age="redistribute")) == {"0-4": 2, "5+": 4}


@pytest.mark.parametrize("labels", ["NA|ZA", "01|02|10", "C|S|x", "None|null"])
def test_categories_are_kept_as_they_are(load, labels):
    assert load(table("region", labels)).labels("region") == tuple(labels.split("|"))


def test_two_spellings_of_a_category_are_joined(load):
    text = "region,sex,count\nHawke's Bay,F,1\nHAWKE’S BAY,males,2\nOtago,women,3\nOtago,M,4\n"
    assert load(text, says="spelt in two ways").to_numpy().tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("name", ["Age group", "age_grp", "age_grp_mother", "Age at death"])
def test_an_age_column_is_found_by_its_role(load, name):
    assert load(table(name, "0-4|5+")).dimtypes == {name: "age"}


def test_roles_and_scales_can_be_given(load):
    x = load("x,t,count\n5+,2001,1\n0-4,2001,2\n", dimtypes={"x": "age", "t": "time"}, dimscales={"t": "points"})
    assert (x.dimtypes, x.dimscales) == ({"x": "age", "t": "time"}, {"x": "intervals", "t": "points"})


@pytest.mark.parametrize("dates", ["30/06/2019|30/06/2020", "30.06.2019|30.06.2020", "30 Jun 2019|30 Jun 2020"])
def test_a_column_of_dates_is_time(load, dates):
    assert cells(load(table("date", dates))) == {"2019-06-30": 1, "2020-06-30": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("age", "0|0-4|Under 15"), r"(?s)overlap.*drop=\{'age'"),
        (table("age", "0-4|10+"), "between '0-4' and '10\\+'"),
        (table("age", "0|01-Apr|10+"), "no one reading fills the gaps"),
        (table("date", "01/07/2019|01/07/2020"), "day first or the month first"),
        (table("date", "43646|44012"), "not times: '43646'"),
        (table("region", "A|B|"), "missing label"),
    ],
)
def test_labels_that_are_refused(load, text, message):
    with pytest.raises(DemographicError, match=message):
        load(text, duplicates="sum")


def test_drop_and_recode(load):
    text = table("age", "00-05|5-9|10+|5+")
    assert cells(load(text, recode={"age": {"00-05": "0-4"}}, drop={"age": "5+"})) == {"0-4": 1, "5-9": 2, "10+": 3}
    with pytest.raises(DemographicError, match="'15\\+', which is not a label"):
        load(text, drop={"age": "15+"})


def test_a_combination_with_no_row(load):
    text = "age,sex,count\n0-4,F,1\n0-4,M,2\n5+,F,3\n"
    with pytest.raises(DemographicError, match=r"(?s)age=5\+, sex=M.*fill=0"):
        load(text)
    assert cells(load(text, fill=0))["5+ male"] == 0
    assert cells(load(text, fill=nan))["5+ male"] is None


def test_two_rows_for_one_cell(load):
    text = table("age", "0-4|5+|0 to 4")
    with pytest.raises(DemographicError, match=r"(?s)age=0-4: 1 \(.*\), 3 \(.*duplicates='sum'"):
        load(text)
    assert cells(load(text, duplicates="sum")) == {"0-4": 4, "5+": 2}


def test_values_are_never_summed():
    with pytest.raises(DemographicError, match="Remove the duplicate rows.$"):
        read(table("age", "0+|0+"), read_values)
    with pytest.raises(DemographicError, match="cannot be summed"):
        Values.from_frame(pd.DataFrame({"age": ["0+"], "rate": [1]}), duplicates="sum")


def test_overlapping_ages_are_not_summed_over(load):
    with pytest.raises(DemographicError, match="overlap"):
        load("sex,age,count\nF,0-4,1\nF,5-9,2\nF,0-9,3\n", dims=["sex"], duplicates="sum")


@pytest.mark.parametrize(
    ("n_person", "message"),
    [
        (5000, r"(?s)5,000,000,000 cells.*limit for such a table is 1,000,000 cells.*`person` has 5,000 .* as an ID"),
        (2000, r"(?s)2,000,000,000 cells.*limit for such a table is 100,000,000 cells.*`person` has 2,000"),
    ],
)
def test_an_absurd_array_is_refused_before_it_is_allocated(load, n_person, message):
    rows = "".join(f"p{i % n_person},r{i % 1000},c{i // 5},1\n" for i in range(5000))
    tracemalloc.start()
    try:
        with pytest.raises(DemographicError, match=message):
            load("person,region,cause,count\n" + rows, fill=0)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_frame_with_an_index_and_pandas_own_labels():
    ages, quarters = pd.cut([1, 7], [0, 5, 10], right=False), pd.period_range("2020Q1", periods=1, freq="Q")
    series = pd.Series([1, None], pd.MultiIndex.from_product([ages, quarters], names=["age", "time"]), dtype="Int64")
    assert cells(read(series, Counts.from_frame)) == {"0-4 2020Q1": 1, "2020Q1 5-9": None}
