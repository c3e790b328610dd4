"""Replicate data, and simulation studies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.fits import COORDS, MODEL, quietly, small_data, small_fit

import demest
from dembase import Counts, DemographicError, DemographicWarning, Values
from demest import Model, simulation_study

QUICK = {"n_burnin": 50, "n_sim": 200, "n_chain": 1}
LAYOUT = {"area": list("abcde"), "kind": list("wxyz")}
EXPOSURE = Counts(np.full((5, 4), 200.0), LAYOUT)


def model_with(noise, intercept="mean = -2, sd = 0.3"):
    area = "area ~ Exch(error = Error(scale = HalfT(scale = 0.3)))"
    return Model("y ~ Poisson(mean ~ area)", f"(Intercept) ~ ExchFixed({intercept})", area, prior_sd=noise)


@pytest.mark.parametrize("fresh_noise", [False, True])
@pytest.mark.parametrize("formula", ["region + age", "region * age * time"])
def test_replicates_have_the_moments_of_the_predictive_distribution(formula, fresh_noise):
    y, exposure = small_data()
    fit = small_fit(Model(f"y ~ Poisson(mean ~ {formula})"), n_sim=500)
    replicates, seen = fit.replicate_data(1000, fresh_noise=fresh_noise, seed=1), ~np.isnan(y.to_numpy())
    assert isinstance(replicates, Counts) and replicates.dims == (*y.dims, "iteration")
    assert np.isnan(replicates.to_numpy()[~seen]).all()
    rate, spread = fit.rate.to_numpy(), 0
    if fresh_noise:
        variance = fit.fetch("prior/sd").to_numpy() ** 2
        smooth = np.moveaxis(fit._smooth_effects(("model",)).cell_means()[:], 0, -1)
        rate, spread = np.exp(smooth + variance / 2), np.expm1(variance)
    mean = rate * exposure.to_numpy()[..., None]
    z = ((replicates.to_numpy() - mean) / np.sqrt(mean + spread * mean**2))[seen].ravel()
    assert abs(z.mean()) < 5 * stats.sem(z) and abs(np.mean(z**2) - 1) < 5 * stats.sem(z**2)


def test_replicates_are_the_same_from_a_file_and_follow_each_pooled_data_set(tmp_path):
    fit, streamed = small_fit(), small_fit(filename=tmp_path / "fit.nc")
    assert fit.replicate_data(7, seed=1).equals(streamed.replicate_data(7, seed=1))
    assert not fit.replicate_data(7, seed=1).equals(fit.replicate_data(7, seed=2))
    y, exposure = small_data(missing=False)
    pooled = demest.pool_fits([small_fit(data=(y * k, exposure * k)) for k in (1, 100)])
    totals = pooled.replicate_data(4, seed=1).to_numpy().sum(axis=(0, 1, 2)) / y.to_numpy().sum()
    np.testing.assert_allclose(totals, [1, 1, 100, 100], rtol=0.3)


def test_replicates_of_rounded_data_are_rounded():
    y, exposure = small_data(missing=False)
    fit = small_fit(Model("y ~ Poisson(mean ~ age, rounded = TRUE)"), (y.round3(seed=1), exposure))
    replicates = fit.replicate_data(20, seed=1).to_numpy()
    assert not (replicates % 3).any() and replicates.mean() == pytest.approx(y.to_numpy().mean(), rel=0.1)


def test_replicates_under_cmp_have_its_spread():
    """The variance is about the mean over the dispersion, which is held near 4."""
    model = Model("y ~ CMP(mean ~ age, dispersion = Dispersion(mean = 1.386, sd = 0.01))", prior_sd=0.001)
    fit = small_fit(model, small_data(missing=False))
    mean = fit.rate.to_numpy() * fit.fetch("exposure").to_numpy()[..., None]
    for fresh_noise in (False, True):
        replicates = fit.replicate_data(60, fresh_noise=fresh_noise, seed=1).to_numpy()
        assert np.var((replicates - mean) / np.sqrt(mean)) == pytest.approx(0.25, rel=0.12)


def study(model, **options):
    return quietly(simulation_study, model, **{"exposure": EXPOSURE, "seed": 1} | QUICK | options)


def test_the_right_model_covers_and_a_wrong_one_does_not():
    right = study(model_with(0.4), n_replicate=40).summary()
    assert list(right.index) == ["rate", "prior/(Intercept)", "prior/area", "hyper/area/scale_error"]
    for level in (50, 95):
        row = right.loc["rate"]
        assert abs(row[f"coverage_{level}"] - level / 100) < 4 * row[f"coverage_{level}_se"] < 0.1
    assert abs(right.loc["prior/(Intercept)", "bias"]) < 4 * right.loc["prior/(Intercept)", "bias_se"]

    wrong = study(model_with(0, "mean = -1, sd = 0.01"), generator=model_with(0.4), n_replicate=10).summary()
    assert wrong.loc["rate", "coverage_95"] < 0.7 and wrong.loc["rate", "rmse"] > 1.5 * right.loc["rate", "rmse"]
    assert wrong.loc["prior/(Intercept)", "bias"] > 0


def test_scores_are_those_of_fits_made_by_hand():
    from demest.run.several import seed_for

    def total(fit):
        return (fit.rate * EXPOSURE).collapse_dimension("kind")

    model, y = model_with(0.4), EXPOSURE.set_subarray(np.nan, area="a")
    found = study(model, y=y, n_replicate=2, prob=0.8, measures={"total": total}).to_frame()
    truth = demest.simulate_model(model, y, EXPOSURE, n_draw=2, seed=1)
    data = Counts(truth.fetch("y").to_numpy()[..., 1], LAYOUT).set_subarray(np.nan, area="a")
    fit = small_fit(model, (data, EXPOSURE), **QUICK, seed=seed_for(1, 1))
    for name, read in {"rate": lambda fit: fit.rate, "total": total}.items():
        lower, median, upper = np.quantile(read(fit).to_numpy(), [0.1, 0.5, 0.9], axis=-1)
        true, row = read(truth).to_numpy()[..., 1], found.set_index(["replicate", "quantity"]).loc[2, name]
        expected = [median - true, (median - true) ** 2, (lower <= true) & (true <= upper), upper - lower]
        assert list(row[["bias", "mse", "coverage_80", "width_80"]]) == pytest.approx([x.mean() for x in expected])


def test_a_fit_can_generate_and_fits_that_fall_short_are_reported():
    fit = small_fit()
    with pytest.warns(DemographicWarning, match="3 of the 3 fits have not converged"):
        found = simulation_study(
            Model("y ~ Poisson(mean ~ age + time)", "time ~ Exch()"), generator=fit, n_replicate=3, n_sim=20, seed=1
        )
    assert not found.converged and "3 did not converge" in repr(found)
    # The scale of time's errors means another thing under a DLM.
    assert set(found.summary().index) == {
        "rate",
        "prior/sd",
        "prior/(Intercept)",
        "prior/age",
        "prior/time",
        "hyper/age/scale_error",
    }
    assert found.summary().loc["rate", "rmse"] < 0.02


def test_a_dask_cluster_gives_the_local_scores(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    settings = {"n_replicate": 4, "measures": {"log rate": lambda fit: np.log(fit.rate)}}
    with (
        pytest.importorskip("dask").config.set({"temporary-directory": str(tmp_path)}),
        distributed.LocalCluster(processes=True, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        with distributed.get_task_stream(client) as stream:
            remote = study(model_with(0.4), executor=client.get_executor(), **settings)
        assert stream.data
    pd.testing.assert_frame_equal(remote.to_frame(), study(model_with(0.4), **settings).to_frame(), check_exact=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"generator": model_with(1, "sd = 100")}, "too wide"),
        ({"generator": "y ~ Poisson(mean ~ area)"}, "a Model or a fit"),
        ({"measures": {"one": lambda fit: 1}}, "keep every draw"),
        ({"measures": {"rate": lambda fit: fit.rate}}, "names that the study does not use"),
        ({"n_sims": 10}, "Did you mean `n_sim`"),
        ({"prob": 95}, "between 0 and 1"),
        ({"n_replicate": 0}, "n_replicate"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(DemographicError, match=message):
        study(model_with(0.4), **options)


def test_a_fit_brings_its_own_data():
    with pytest.raises(DemographicError, match="brings its own"):
        simulation_study(MODEL, Values(np.ones((3, 4, 5)), COORDS), generator=small_fit())
