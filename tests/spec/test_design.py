import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dembase import DemographicError, DemographicWarning
from dembase.dimension import Dimension
from demest import Covariates
from demest.spec.design import apply_design, build_design

REGION = [Dimension.infer("region", ["North", "East", "South", "West"])]
SIX = [Dimension.infer("area", list("abcdef"))]


def scaled(x):
    x = np.array(x, dtype=float)
    return (x - x.mean()) / (2 * x.std(ddof=1))


def centred(x):
    return np.array(x) - np.mean(x)


def six(**columns):
    return pd.DataFrame({"area": list("abcdef"), **columns})


def years(*labels):
    return [Dimension.infer("time", labels)]


def test_rows_are_matched_by_label_and_standardised(regions):
    extra = pd.concat([regions, regions.head(1), pd.DataFrame({"region": ["Abroad"], "income": [1e6]})])
    for data in (regions, extra, regions.set_index("region")):
        design = build_design(Covariates("mean ~ income + urban + log(income) + I(income^2 / 2)", data), REGION)
        income = np.array([1, 2, 4, 8])
        expected = [scaled(income), centred([0, 0, 0, 1]), scaled(np.log(income)), scaled(income**2)]
        assert design.columns == ("income", "urban", "log(income)", "I(income^2 / 2)")
        assert_allclose(design.matrix.T, expected)


def test_elements_of_an_interaction_are_in_c_order_however_labels_are_spelt():
    dimensions = [Dimension.infer("age", ["0-4", "5-9", "10+"]), Dimension.infer("sex", ["Female", "Male"])]
    data = pd.DataFrame({"sex": list("MMMFFF"), "age": [10, 5, 0, 10, 5, 0], "x": [6, 4, 2, 5, 3, 1]})
    assert_allclose(build_design(Covariates("mean ~ x", data), dimensions).matrix[:, 0], scaled([1, 2, 3, 4, 5, 6]))


def test_an_interaction_with_a_factor_of_three_levels_uses_the_right_columns():
    x = [1, 5, 2, 7, 3, 9]
    design = build_design(Covariates("mean ~ f * x", six(f=list("qrpqrp"), x=x)), SIX)
    q, r = centred([1, 0, 0, 1, 0, 0]), centred([0, 1, 0, 0, 1, 0])
    assert design.columns == ("f[q]", "f[r]", "x", "f[q]:x", "f[r]:x")
    assert_allclose(design.matrix.T, [q, r, scaled(x), q * scaled(x), r * scaled(x)])


@pytest.mark.parametrize(
    ("column", "contrast", "expected"),
    [
        (pd.Categorical(list("pqrpqr"), list("rzqp")), None, [centred([0, 1, 0] * 2), centred([1, 0, 0] * 2)]),
        (pd.Categorical(list("pqrpqr"), ordered=True), None, [scaled([-1, 0, 1] * 2), scaled([1, -2, 1] * 2)]),
        (list("pqrpqr"), "contr.sum", [scaled([1, 0, -1] * 2), scaled([0, 1, -1] * 2)]),
        (list("pqrpqr"), "helmert", [scaled([-1, 1, 0] * 2), scaled([-1, -1, 2] * 2)]),
        (list("pqrpqr"), [[0], [1], [5]], [scaled([0, 1, 5] * 2)]),
        ([True, False, False] * 2, None, [centred([1, 0, 0] * 2)]),
    ],
)
def test_contrasts(column, contrast, expected):
    covariates = Covariates("mean ~ f", six(f=column), contrasts_arg=contrast and {"f": contrast})
    assert_allclose(build_design(covariates, SIX).matrix.T, expected, atol=1e-12)


def test_a_number_can_be_a_factor():
    design = build_design(Covariates("mean ~ factor(g)", six(g=[10, 9, 2] * 2)), SIX)
    assert design.columns == ("factor(g)[9]", "factor(g)[10]")


def test_infant():
    age = [Dimension.infer("age", ["0", "1-4", "5-9", "10-14"])]
    design = build_design(Covariates(infant=True), age)
    assert design.columns == ("infant",)
    assert_allclose(design.matrix[:, 0], [0.75, -0.25, -0.25, -0.25])
    older = [Dimension.infer("age", ["15-19", "20-24"])]
    assert_allclose(apply_design(design.record, None, older).matrix, [[-0.25], [-0.25]])


def test_forecasts_keep_the_standardisation_of_the_fit():
    data = pd.DataFrame({"time": range(2001, 2008), "x": range(1, 8), "f": list("ababbbb")})
    design = build_design(Covariates("mean ~ x * f", data), years(*range(2001, 2006)))
    record = json.loads(json.dumps(design.record, allow_nan=False))
    x = (np.array([6, 7]) - 3) / (2 * np.sqrt(2.5))
    future = apply_design(record, data.tail(2), years(2006, 2007))
    assert future.columns == design.columns
    assert_allclose(future.matrix.T, [x, [0.4, 0.4], 0.4 * x])
    assert_allclose(apply_design(record, data, years(*range(2001, 2006))).matrix, design.matrix)
    for new, message in [
        (data.assign(f="c"), "levels that the fit did not see"),
        (data.assign(x="high"), "must hold numbers"),
        (data.head(6), r"(?s)no row.*time=2007"),
        (data.drop(columns="x"), "no column `x`"),
        (None, "new values are needed"),
    ]:
        with pytest.raises(DemographicError, match=message):
            apply_design(record, new, years(2006, 2007))


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("income", lambda t: t.replace("East", "Eats"), r"(?s)no row.*region=East.*Eats"),
        ("income", lambda t: t.head(0), "no row"),
        ("income", lambda t: t.rename(columns={"region": "Region"}), "Did you mean `Region`"),
        ("income", lambda t: pd.concat([t, t.head(1).assign(income=0)]), r"(?s)disagree.*region=West"),
        ("income", lambda t: t.assign(income=[1, None, 2, 3]), r"(?s)missing `income`.*region=North"),
        ("income", lambda t: t.assign(income=0.1), "the same for every element"),
        ("income", lambda t: t.assign(income="low"), "the same for every element"),
        ("log(urban)", lambda t: t, r"(?s)not finite.*region=North"),
        ("log(region)", lambda t: t, "must hold numbers"),
        ("income:urban", lambda t: t, r"write income \* urban"),
    ],
)
def test_bad_data(regions, formula, change, message):
    with pytest.raises(DemographicError, match=message):
        build_design(Covariates(f"mean ~ {formula}", change(regions)), REGION)


def test_numbers_held_as_text_are_pointed_out(regions):
    with pytest.warns(DemographicWarning, match="to_numeric"):
        build_design(Covariates("mean ~ income", regions.astype(str)), REGION)
