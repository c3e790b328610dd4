"""Summaries of draws, scores, random rounding, imputation and subtotals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.arrays import AGES, REGIONS, SEXES, counts, filled, values

from dembase import Counts, DemographicError, DemographicWarning, Values

pytestmark = pytest.mark.filterwarnings("error")

DRAWS = values(np.random.default_rng(0).normal(size=(2, 50)), sex=SEXES, iteration=range(1, 51))
GAPS = counts([[10, np.nan], [20, np.nan], [30, 60]], region=REGIONS, sex=SEXES)
SUBTOTAL = counts([[33]], region=["West"], sex=["Male"])
WEST = {"region": {"North": "West", "South": "West", "East": "East"}}


def test_summaries_are_numpy_s_quantiles():
    table = DRAWS.summary(prob=0.8)
    assert list(table.columns) == ["sex", "median", "lower", "upper"]
    assert_allclose(table.iloc[:, 1:].T, np.quantile(DRAWS, [0.5, 0.1, 0.9], axis=-1))
    assert DRAWS.collapse_iterations().labels("quantile") == ("0%", "25%", "50%", "75%", "100%")
    assert_allclose(DRAWS.collapse_iterations(prob=[0.9, 0.1]), table[["lower", "upper"]])
    assert_allclose(DRAWS.credible_interval(width=80), table[["lower", "upper"]])
    assert_allclose(DRAWS.collapse_iterations(np.mean), DRAWS.to_numpy().mean(axis=-1))


def test_draws_of_one_number():
    x = values([1, 2, 6], iteration=[1, 2, 3])
    assert x.summary(prob=1).to_dict("records") == [{"median": 2, "lower": 1, "upper": 6}]
    assert x.collapse_iterations(np.mean) == 3
    assert x.collapse_iterations(lambda draws: (draws > 1).sum()) == 2


def test_a_missing_draw_makes_the_summary_missing():
    table = DRAWS.set_subarray(np.nan, sex="Male", iteration=3).summary()
    assert table["median"].isna().tolist() == [False, True]


def test_whole_draws_get_whole_limits():
    x = counts([[0, 10, 21], [0, 10, 20.5]], sex=SEXES, iteration=[1, 2, 3])
    assert_allclose(x.credible_interval(width=50), [[5, 16], [5, 15.25]])


def test_thinning_keeps_draws_paired():
    thinned = DRAWS.thin_iterations(5, seed=1)
    assert (thinned.n_iteration(), GAPS.n_iteration()) == (5, 0)
    assert (2 * DRAWS).thin_iterations(5, seed=1).equals(2 * thinned)
    assert len(set(thinned.to_numpy()[0]) & set(DRAWS.to_numpy()[0])) == 5
    assert DRAWS.subarray(iteration=[7, 9]).reset_iterations().labels("iteration") == ("1", "2")


def test_scores():
    interval = values([[1, 3]] * 3, region=REGIONS, quantile=["10%", "90%"])
    truth = values([5, 3, 0], region=REGIONS[::-1])
    assert_array_equal(interval.interval_width(), [2, 2, 2])
    assert_array_equal(interval.interval_contains_truth(truth), [0, 1, 0])
    assert_allclose(interval.interval_score(truth), [12, 2, 22])
    assert_allclose(DRAWS.mse(values([1, 0], sex=SEXES[::-1])), (DRAWS.to_numpy() - [[0], [1]]) ** 2)


def test_round3_is_unbiased():
    n, cells = 3000, np.arange(-2, 7)
    x = counts(np.repeat(cells[:, None], n, axis=1), age=range(9), iteration=range(n))
    rounded = x.round3(seed=1).to_numpy()
    assert (rounded % 3 == 0).all() and np.abs(rounded - x.to_numpy()).max() == 2
    assert (np.abs(rounded.mean(axis=1) - cells) <= 4 * np.sqrt(2 * (cells % 3 > 0) / n)).all()
    assert_array_equal(np.isnan(GAPS.round3(seed=1)), np.isnan(GAPS))


def test_imputed_counts_follow_the_main_effects():
    imputed = (1000 * GAPS).impute(seed=1).to_numpy()
    assert_array_equal(imputed[:, 0], [10_000, 20_000, 30_000])
    expected = np.array([20_000, 40_000, 60_000])
    assert (np.abs(imputed[:, 1] - expected) < 4 * np.sqrt(expected)).all()


def test_imputed_values_follow_the_main_effects():
    assert_allclose(GAPS.to_values().impute(seed=1).to_numpy()[:, 1], [20, 40, 60], rtol=1e-3)


def test_perturb_keeps_the_margins_on_average():
    x, n = filled(Counts, age=AGES, sex=SEXES, region=REGIONS), 500
    means = x.perturb(n, seed=1).collapse_dimension("sex").collapse_iterations(np.mean).to_numpy()
    margin = x.collapse_dimension("sex").to_numpy()
    assert (np.abs(means - margin) < 4 * np.sqrt(margin / n)).all()


def test_subtotals_are_kept_to_by_impute_and_not_lost_silently():
    x = GAPS.attach_subtotals(SUBTOTAL, concordances=WEST)
    assert x.subtotals()[0].equals(SUBTOTAL) and GAPS.subtotals() == ()
    assert x.transpose("sex").impute(seed=1).subarray(sex="Male").sum() == 93
    for operation in (lambda: x + 1, lambda: x.subarray(sex="Male")):
        with pytest.warns(DemographicWarning, match="subtotals"):
            operation()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GAPS.summary(), "no draws"),
        (lambda: DRAWS.summary(prob=95), "prob=0.95"),
        (lambda: DRAWS.credible_interval(0.95), "width=95"),
        (lambda: DRAWS.collapse_iterations([0.1, 0.9]), "`prob`"),
        (lambda: DRAWS.thin_iterations(51), "out of 50"),
        (lambda: DRAWS.interval_width(), "credible_interval"),
        (lambda: filled(Values, quantile=["10%", "80%"]).interval_score(1), "equal tails"),
        (lambda: (GAPS / 7).round3(), "whole numbers"),
        (lambda: (GAPS * np.nan).impute(), "all missing"),
        (lambda: GAPS.round3(seed=-1), "seed"),
        (lambda: GAPS.attach_subtotals(counts([5], sex=["Male"])), "only missing cells.*60 at"),
    ],
)
def test_errors(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()
