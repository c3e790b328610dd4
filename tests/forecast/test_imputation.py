"""Multiple imputation of an unknown category."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.fits import MODEL, assert_same_results, quietly, small_data, small_fit

from dembase import Counts, DemographicError, DemographicWarning, Values
from demest import Model, estimate_imputed, estimate_model, load

TWO = {"region": ["a", "b"], "time": [2001]}
SHORT = {"n_burnin": 10, "n_sim": 30, "n_chain": 2, "seed": 1}
FLAT, EXPOSURE = Model("y ~ Poisson(mean ~ region)", "region ~ Flat()", prior_sd=0), Counts([[1], [7]], TWO)
# With flat log rates, region a's share is Beta(30, 10), whatever the exposure and however many are unstated.
VARIANCE = 30 * 10 / (40**2 * 41)


@pytest.fixture(scope="module")
def completed():
    first = estimate_model(FLAT, Counts([[30], [10]], TWO), EXPOSURE, n_sim=2000, n_chain=2, seed=1)
    return first.impute_category(Counts([200], {"time": [2001]}), n=400, seed=1)


def test_shares_are_beta_binomial(completed):
    assert {y.sum() for y in completed} == {240}
    imputed, spread = np.array([y.to_numpy()[0, 0] - 30 for y in completed]), 200 * 240 * VARIANCE
    assert imputed.mean() == pytest.approx(150, abs=4 * np.sqrt(spread / 400))
    assert imputed.var() == pytest.approx(spread, rel=4 * np.sqrt(2 / 400))


@pytest.mark.slow
def test_the_pooled_share_is_as_uncertain_as_that_of_the_stated(completed):
    fit = quietly(estimate_imputed, FLAT, completed, EXPOSURE, n_burnin=20, n_sim=20, n_chain=1, seed=1)
    expected = (fit.rate * EXPOSURE).to_numpy()[:, 0]
    assert (expected[0] / expected.sum(axis=0)).var() == pytest.approx(VARIANCE, rel=4 * np.sqrt(2 / 400))


def test_totals_are_kept_and_structural_zeros_get_nothing():
    y, exposure = small_data(missing=False)
    y, zeros = y.set_subarray(0, region="West"), Values([1, 1, 0], {"region": y.labels("region")})
    fit = small_fit(Model("y ~ Poisson(mean ~ age, structural_zeros = zeros)", env={"zeros": zeros}), (y, exposure))
    unknown = y.subarray(region=["North"]).recode_categories("region", {"North": "Not stated"})
    one, other = fit.impute_category(unknown, n=2, seed=1)
    assert (one - y).collapse_dimension("region").equals(y.subarray(region="North"))
    assert one.subarray(region="West").sum() == 0 and not one.equals(other)
    assert one.equals(fit.impute_category(unknown, n=2, seed=1)[0])


def test_shares_of_merged_cells_go_to_their_subtotal():
    y, exposure = small_data(missing=False)
    merged = {"North": "Both", "South": "Both", "West": "West"}
    sums = y.subarray(time=[2005]).collapse_categories("region", merged).subarray(region=["Both"])
    partial = y.set_subarray(np.nan, region=["North", "South"], time=2005)
    fit = small_fit(data=(partial.attach_subtotals(sums, concordances={"region": merged}), exposure))
    (completed,) = fit.impute_category(y.subarray(region="West"), n=1, seed=1)
    assert np.nansum(completed.to_numpy()) + completed.subtotals()[0].sum() == y.sum() + y.subarray(region="West").sum()


def test_counts_that_fall_in_missing_cells_are_reported():
    with pytest.warns(DemographicWarning, match="fall in cells that are missing"):
        small_fit().impute_category(small_data(missing=False)[0].subarray(region="West"), seed=1)


def test_files_and_executors_change_nothing(tmp_path):
    y, exposure = small_data()
    with pytest.warns(DemographicWarning, match="not converged") as caught:
        fit = estimate_imputed(MODEL, [y, y], exposure, **SHORT)
    assert len(caught) == 1 and fit.n_iteration == 120
    assert len(np.unique(fit.fetch("prior/sd").to_numpy())) > 60
    with ThreadPoolExecutor(2) as executor:
        assert_same_results(quietly(estimate_imputed, MODEL, [y, y], exposure, executor=executor, **SHORT), fit)
    assert_same_results(quietly(estimate_imputed, MODEL, [y, y], exposure, filename=tmp_path / "a.nc", **SHORT), fit)
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
    assert_same_results(load(tmp_path / "a.nc"), fit)


def test_bad_input():
    (y, exposure), fit = small_data(missing=False), small_fit()
    unknown = y.subarray(region="West")
    for bad, message in [(unknown + 0.5, "whole numbers"), (unknown * np.nan, "whole numbers"), (3, "must be Counts")]:
        with pytest.raises(DemographicError, match=message):
            fit.impute_category(bad)
    with pytest.raises(DemographicError, match="only 60 draws"):
        fit.impute_category(unknown, n=61)
    with pytest.raises(DemographicError, match="Poisson model"):
        small_fit(Model("y ~ Normal(mean ~ age)"), (y,)).impute_category(unknown)
    with pytest.raises(DemographicError, match="were rounded"):
        small_fit(Model("y ~ Poisson(mean ~ age, rounded = TRUE)"), (3 * y, exposure)).impute_category(unknown)
    with pytest.raises(DemographicError, match="list of completed"):
        estimate_imputed(MODEL, y, exposure)
    with pytest.raises(DemographicError, match="Data set 2 has other"):
        estimate_imputed(MODEL, [y, unknown], exposure)
