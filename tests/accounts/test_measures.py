import numpy as np
import pytest
from numpy.testing import assert_allclose

from dembase import Counts, DemographicError, Values

AGES = ["0-4", "5-9", "10+"]
POPULATION = Counts([[10, 20, 30], [40, 50, 60], [70, 80, 100]], {"age": AGES, "time": [2000, 2005, 2010]})


def test_exposure_is_the_mean_population_times_the_step():
    years = POPULATION.exposure()
    assert years.labels("time") == ("2001-2005", "2006-2010")
    assert_allclose(years, [[75, 125], [225, 275], [375, 450]])
    uneven = Counts([[10, 12], [20, 20], [40, 0]], {"year": [2000, 2001, 2004], "iteration": [1, 2]}).exposure()
    assert uneven.labels("year") == ("2001", "2002-2004")
    assert_allclose(uneven, [[15, 16], [90, 30]])


@pytest.mark.parametrize(
    ("times", "period_label", "label", "years"),
    [
        ([2000, 2001], "end", "2001", 1),
        ([2000, 2001], "start", "2000", 1),
        ([2000, 2005], "start", "2000-2004", 5),
        (["2000-01-01", "2001-01-01"], "end", "2000", 1),
        (["2000-12-31", "2001-12-31"], "start", "2001", 1),
        (["2000-06-30", "2001-06-30"], "end", "2001", 1),
        (["2000-06-30", "2001-06-30"], "start", "2000", 1),
        (["2000-03-31", "2000-06-30"], "end", "2000Q2", 0.25),
    ],
)
def test_period_labels(times, period_label, label, years):
    result = Counts([1, 1], {"time": times}).exposure(period_label=period_label)
    assert result.labels("time") == (label,)
    assert_allclose(result, [years])


def test_triangles():
    first = {"time": "2001-2005"}
    assert_allclose(POPULATION.exposure(triangles=True).subarray(**first), [[50, 25], [125, 100], [125, 250]])
    standard = POPULATION.transpose("time").exposure(triangles=True, open_triangles="standard")
    assert_allclose(standard.subarray(**first, age="10+"), [200, 175])


def two_sexes():
    ages = [f"{a}-{a + 4}" for a in range(0, 55, 5)] + ["55+"]
    cells = np.random.default_rng(0).integers(1, 100, (12, 2, 2, 2))
    return Counts(cells, {"age": ages, "sex": ["M", "F"], "eth": ["a", "b"], "time": [2000, 2005]})


def test_exposure_births_is_repeated_over_the_child():
    population = two_sexes()
    coords = {"sex": ["Female", "Male"], "eth_child": ["a", "b"], "eth_parent": ["b", "a"], "age": ["15-24", "25-29"]}
    births = Counts(np.ones((2, 2, 2, 2, 1)), coords | {"time": ["2001-2005"]})
    for dominant, sex in (("Female", 1), ("Male", 0)):
        years = population.exposure().to_numpy()[:, sex, ::-1, 0]
        result = population.exposure_births(births, dominant=dominant)
        assert result.dims == births.dims
        assert_allclose(
            result.to_numpy()[..., 0], np.broadcast_to(np.stack([years[3] + years[4], years[5]], 1), (2,) * 4)
        )


def test_exposure_births_defaults_to_ages_15_to_49():
    population = two_sexes()
    women = population.exposure().to_numpy()[3:10, 1]
    assert_allclose(population.exposure_births(), np.stack([women, women], axis=1))
    assert_allclose(population.exposure_births(Counts([5], {"time": ["2001-2005"]})), [women.sum()])
    assert_allclose(
        population.exposure_births(triangles=True).collapse_dimension("triangle"), population.exposure_births()
    )


def test_tfr_sums_over_age_sex_and_triangles():
    assert Values([0.1, 0.05], {"age": ["20-24", "25-34"]}).tfr() == pytest.approx(1)
    coords = {"age": ["20-24", "25-29"], "triangle": ["TL", "TU"], "sex": ["F", "M"], "iteration": [1, 2]}
    assert_allclose(Values(np.ones((2, 2, 2, 1)) * [0.1, 0.2], coords).tfr(), [2, 4])
    pairs = Values([[[0.1, 0.2], [0.3, 0.4]]], {"age": ["20-24"], "eth_parent": ["a", "b"], "eth_child": ["a", "b"]})
    assert pairs.tfr().dims == ("eth",)
    assert_allclose(pairs.tfr(), [1.5, 3.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: POPULATION.exposure().exposure(), "must be points"),
        (lambda: POPULATION.subarray(time=[2000]).exposure(), "two times"),
        (lambda: POPULATION.subarray(time=2000).exposure(), "no time dimension"),
        (lambda: POPULATION.subarray(time=[2000, 2010]).exposure(triangles=True), "as wide as"),
        (lambda: POPULATION.exposure(period_label="middle"), "period_label"),
        (lambda: two_sexes().exposure_births(Counts([1, 1], {"age": ["<20", "20-24"]})), "closed at both ends"),
        (lambda: two_sexes().exposure_births(Counts([1, 1], {"order": ["1", "2"]})), "`order`"),
        (lambda: Values([0.1, 0.1], {"age": ["40-44", "45+"]}).tfr(), "closed at both ends"),
        (lambda: Values([0.1], {"region": ["a"]}).tfr(), "by age group"),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=message):
        make()
