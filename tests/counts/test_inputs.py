"""Matching sources to the truth, finding a start, and what is said when neither can be done."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dembase import Counts, DemographicError, Values
from demest import Model, estimate_counts
from demest.plan.counts import plan_counts

TABLE = {"region": ["North", "South", "West"], "sex": ["Female", "Male"]}
REGIONS, SEXES = ({name: labels} for name, labels in TABLE.items())


def plan(sources, y=None, model="y ~ Poisson(mean ~ 1)", exposure=None):
    models = [Model(text) for text in sources]
    datasets = {each.name: data for each, data in zip(models, sources.values(), strict=True)}
    y = Counts(np.ones((3, 2)), TABLE) if y is None else y
    return plan_counts(Model(model), y, exposure, data_models=models, datasets=datasets)


def test_a_source_may_be_coarser_partial_and_otherwise_classified(problem, truth):
    islands = {"North": "Main", "South": "Main", "West": "Isle"}
    cells = [[np.nan, 900], [21000, 22000]]
    tax = Counts(cells, {"island": ["Isle", "Main"], "year": [2002, 2004]}).add_dimension("age", ["5-14"])
    found = plan_counts(
        problem["model"],
        truth,
        data_models=[Model("tax ~ PoissonBinomial(prob = 0.9)")],
        datasets={"tax": tax},
        concordances={"tax": {"region": islands}},
    )
    counts = truth.to_numpy()[:, 1:3].sum(axis=1)
    expected = [0, counts[2, 3], counts[:2, 1].sum(), counts[:2, 3].sum()]
    np.testing.assert_array_equal(found.sources["tax"].totals(truth.to_numpy().ravel()), expected)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ({"region": ["North", "Soth"]}, r"(?s)`region` Soth.*Did you mean `South`"),
        ({"age": ["0-6", "7+"]}, r"(?s)`age` 0-6, 7\+.*do not nest"),
        ({"year": [2005, 2006]}, r"`year` 2006"),
        ({"sex": ["Female", "Male"]}, r"has the dimension `sex`"),
    ],
)
def test_a_source_that_cannot_be_matched_is_named_with_its_labels(problem, coords, message):
    with pytest.raises(DemographicError, match=r"(?s)does not cover `national`.*" + message.removeprefix("(?s)")):
        estimate_counts(**problem | {"datasets": problem["datasets"] | {"national": Counts([5, 6], coords)}})


@given(st.lists(st.integers(0, 12), min_size=6, max_size=6), st.integers(0, 1000), st.sampled_from([0, 1, 500]))
def test_a_start_is_found_whenever_one_exists(cells, seed, guess):
    truth, rng = Counts(np.reshape(cells, (3, 2)), TABLE), np.random.default_rng(seed)
    rows, columns = (truth.collapse_dimension(name).round3(seed=rng) for name in ("sex", "region"))
    survey = Counts(rng.binomial(truth.to_numpy().astype(int), 0.9), TABLE)
    found = plan(
        {"rows ~ Round3()": rows, "columns ~ Round3()": columns, "survey ~ Binomial(mean ~ 1)": survey},
        Counts(guess * rng.random((3, 2)), TABLE),
    )
    start = found.link.start[found.place].reshape(3, 2)
    assert (start % 1 == 0).all() and (start >= survey.to_numpy()).all()
    assert np.abs(start.sum(1) - rows.to_numpy()).max() <= 2 and np.abs(start.sum(0) - columns.to_numpy()).max() <= 2


def contradiction(*args, **options):
    with pytest.raises(DemographicError, match="contradict") as caught:
        plan(*args, **options)
    return str(caught.value)


def test_contradictions_are_named_on_both_sides():
    survey = Counts([[1, 2], [8, 7], [1, 1]], TABLE)
    text = contradiction({"census ~ Round3()": Counts([6, 9, 3], REGIONS), "survey ~ Binomial(mean ~ 1)": survey})
    assert "`survey` (Binomial) needs a true count of at least 8 at (region=South, sex=Female), 7 at" in text
    assert "`census` (Round3) allows a true count of at most 11 at (region=South)" in text
    assert "North" not in text and "West" not in text

    text = contradiction({"a ~ Round3()": Counts([3, 3, 3], REGIONS), "b ~ Round3()": Counts([30, 30], SEXES)})
    assert "28 at (sex=Female)" in text and "5 at (region=North)" in text

    rounded = Counts([[0, 3], [9, 6], [9, 0]], TABLE)
    text = contradiction(
        {"a ~ Round3()": rounded, "survey ~ Binomial(mean ~ 1)": Counts([[3, 2], [8, 7], [1, 4]], TABLE)}
    )
    assert "(region=North, sex=Female)" in text and "2 such conflicts" in text

    trials = Counts(np.full((3, 2), 7), TABLE)
    text = contradiction({"survey ~ Binomial(mean ~ 1)": survey}, model="y ~ Binomial(mean ~ 1)", exposure=trials)
    assert "allow `y` at most 7 at (region=South, sex=Female)" in text


@pytest.mark.parametrize(
    ("text", "cells", "message"),
    [
        ("x ~ Round3()", [3, 4, 6], r"(?s)not multiples of 3.*region=South"),
        ("x ~ Poisson(mean ~ 1)", [3, -1, 6], r"(?s)negative.*region=South"),
        ("x ~ PoissonBinomial(prob = 0.9)", [3, 4, 6.5], r"(?s)not whole.*region=West"),
        ("x ~ NormalFixed(mean = 1, sd = 1)", [np.inf, 4, 6], "infinite"),
        ("x ~ Round3()", [np.nan] * 3, "Every cell of `x` is missing"),
        ("x ~ Normal(mean ~ 1)", [3, 4, 6], "says nothing about the true counts"),
        ("x ~ Poisson(mean ~ 1, useExpose = FALSE)", [3, 4, 6], "says nothing about the true counts"),
        ("x ~ Exact()", [3, 4, 6], "components of an account"),
        ("x ~ Poisson(mean ~ sex)", [3, 4, 6], "not a dimension of `x`"),
        ('x ~ Round3(), series = "population"', [3, 3, 6], "data models of an account"),
    ],
)
def test_data_that_do_not_suit_their_model(text, cells, message):
    with pytest.raises(DemographicError, match=message):
        plan({text: Counts(cells, REGIONS)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: {"data_models": p["data_models"][:1]}, "no data model for `national`"),
        (lambda p: {"data_models": p["data_models"] * 2}, "has 2 data models"),
        (lambda p: {"data_models": p["data_models"][0]}, "must be a list"),
        (lambda p: {"data_models": ["register ~ Round3()"]}, "must be a Model"),
        (lambda p: {"datasets": {"regster": p["y"], "national": p["y"]}}, "Did you mean `regster`"),
        (lambda p: {"datasets": list(p["datasets"].values())}, "must be a dict"),
        (lambda p: {"y": Values._build(p["y"].to_numpy(), p["y"].dimensions)}, "must be Counts"),
        (lambda p: {"y": p["y"] * -1}, "negative"),
        (lambda p: {"exposure": p["y"] * np.nan}, "`exposure` is missing"),
        (lambda p: {"model": Model("y ~ Normal(mean ~ age)")}, "must be Poisson"),
        (lambda p: {"model": Model("y ~ Binomial(mean ~ age)")}, "needs exposure"),
        (lambda p: {"model": Model("y ~ Poisson(mean ~ age, rounded = TRUE)")}, "Round3"),
        (lambda p: {"concordances": {"region": {"North": "Main"}}}, "not a data set"),
    ],
)
def test_bad_arguments(problem, change, message):
    with pytest.raises(DemographicError, match=message):
        estimate_counts(**problem | change(problem))
