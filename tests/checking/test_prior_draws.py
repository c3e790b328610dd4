"""Draws from the prior, against generators that are written from the equations."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.fits import assert_same_results
from support.oracle import sampled_posterior, worst_error

import demest
from dembase import Counts, DemographicError, Values
from demest import Model, simulate_model

CASES = runpy.run_path(str(Path(__file__).parents[1] / "priors" / "test_known_posteriors.py"))["CASES"]
COORDS = {"sex": ["Female", "Male"], "time": range(2001, 2007), "area": list("abc")}
EXPOSURE = Counts(np.full((2, 6, 3), 50.0), COORDS)
H, NARROW = "HalfT(scale = 0.3)", "(Intercept) ~ ExchFixed(mean = -1, sd = 0.5)"


def disagreement(model, exposure, cells, n=3000):
    """In standard errors, over the first two moments of every scale and log rate."""

    def source(p):
        p.s = 1
        return cells(p)

    centre, drawn = np.zeros(exposure.shape), simulate_model(model, exposure=exposure, n_draw=n, seed=1)
    scales = {"/".join(path[-2:]): q.rows() for path, q in drawn._quantities.items() if q.role == "scale"}
    answers = sampled_posterior(source, np.zeros_like, centre, 50_000)
    return worst_error(answers, scales, np.log(np.moveaxis(drawn.rate.to_numpy(), -1, 0)), centre)


@pytest.mark.parametrize("name", CASES)
def test_structured_priors(name):
    case = CASES[name]
    exposure = Counts(np.ones(case.shape), case.coords)
    error, what = disagreement(case.model("Poisson(mean ~ {})", np.exp), exposure, case.cells)
    assert error < 5, what


def classic(p, season_start=0.4):
    laws = {name: p.half_t(f"time/scale_{name}", 0.3) for name in ("level", "trend", "season", "error")}
    season = (3, season_start, laws["season"])
    time = p.dlm(
        6,
        1,
        level=laws["level"],
        trend=laws["trend"],
        damp=p.damp("time/damp"),
        start=0.2,
        initial=(0.1, 0.05),
        season=season,
    )
    area = p.half_t("area/scale_error", 0.3) * p.t(6, 3)
    sex = np.reshape([1, -1], (2, 1, 1, 1, 1)) + np.reshape([0, 0.7], (2, 1, 1, 1, 1)) * p.normal(2, 1, 1)
    noise = p.half_t("prior/sd", 0.3) * p.normal(2, 6, 3)
    return -1 + 0.5 * p.normal(1) + sex + time + laws["error"] * p.normal(6, 1) + area + noise


def test_the_classic_priors_and_that_a_wrong_one_would_be_noticed():
    model = Model(
        "y ~ Poisson(mean ~ sex + time + area)",
        NARROW,
        f"time ~ DLM(level = Level({H}), trend = Trend(Initial(0.1, 0.05), {H}), start = 0.2,"
        f" season = Season(3, {H}, start = 0.4), error = Error(scale = {H}))",
        f"area ~ Exch(error = Error(robust = TRUE, df = 6, scale = {H})), sex ~ Known(mean, sd), prior_sd = {H}",
        env={"mean": Values([1, -1], {"sex": COORDS["sex"]}), "sd": Values([0, 0.7], {"sex": COORDS["sex"]})},
    )
    error, what = disagreement(model, EXPOSURE, classic, n=10_000)
    assert error < 5, what
    assert disagreement(model, EXPOSURE, lambda p: classic(p, season_start=0.7), n=10_000)[0] > 5


def assert_follows(draws, cdf):
    assert stats.kstest(np.ravel(draws), cdf).pvalue > 1e-4


def test_coefficients_and_a_truncated_scale():
    areas = pd.DataFrame({"area": list("abc"), "x": [1.0, 2.0, 4.0]})
    model = Model(
        "y ~ Binomial(mean ~ area)",
        "area ~ Exch(Covariates(mean ~ x, areas, coef = TDist(2, 1, 0.5)), Error(scale = 0))",
        "prior_sd = HalfT(df = 3, scale = 2, max = 1.5)",
        env={"areas": areas},
    )
    drawn = simulate_model(model, exposure=EXPOSURE, n_draw=4000, seed=1)
    coef, law = drawn.fetch("coef").to_numpy(), stats.t(3, scale=2)
    assert_follows(coef, stats.t(2, 1, 0.5).cdf)
    assert_follows(drawn.fetch("prior/sd").to_numpy(), lambda x: (law.cdf(x) - 0.5) / (law.cdf(1.5) - 0.5))
    z = (areas["x"] - areas["x"].mean()) / (2 * areas["x"].std())
    np.testing.assert_allclose(drawn.fetch("prior/area").to_numpy(), z.to_numpy()[:, None] * coef, atol=1e-9)


def test_gamma_variation():
    model = Model("y ~ Poisson(mean ~ 1, variation = Gamma(median = 4))", NARROW)
    drawn = simulate_model(model, exposure=EXPOSURE, n_draw=4000, seed=1)
    shape, mean = drawn.fetch("shape").to_numpy(), np.exp(drawn.fetch("(Intercept)").to_numpy())
    assert_follows(shape, lambda x: x / (4 + x))
    assert_follows(
        stats.gamma.cdf(drawn.rate.to_numpy()[0, 0, 0] / mean, shape, scale=1 / shape)[shape > 0.1], "uniform"
    )


def test_bounds_truncate_each_cell():
    model = Model("y ~ Normal(mean ~ 1, sd = 2)", "(Intercept) ~ ExchFixed(sd = 0.1)", prior_sd=1, lower=0.5, upper=3)
    weights = Values(np.arange(1.0, 37).reshape(2, 6, 3), COORDS)
    drawn = simulate_model(model, weights=weights, n_draw=200, seed=1)
    mu, mean = drawn.fetch("(Intercept)").to_numpy(), drawn.mean.to_numpy()
    assert_follows(stats.truncnorm.cdf(mean, 0.5 - mu, 3 - mu, mu), "uniform")
    assert_follows((drawn.fetch("y").to_numpy() - mean) * np.sqrt(weights.to_numpy())[..., None] / 2, "norm")


def test_data_follow_exposure_and_structural_zeros():
    cells = np.arange(1.0, 37).reshape(2, 6, 3) * 100
    cells[0, 0, 0] = np.nan
    zeros = Values([1, 1, 0], {"area": list("abc")})
    model = Model("y ~ Poisson(mean ~ sex + area, structural_zeros = zeros)", NARROW, env={"zeros": zeros})
    drawn = simulate_model(model, exposure=Counts(cells, COORDS), n_draw=200, seed=1)
    y, expected = drawn.fetch("y").to_numpy(), drawn.rate.to_numpy() * cells[..., None]
    assert isinstance(drawn.fetch("y"), Counts) and not y[:, :, 2].any() and np.isnan(y[0, 0, 0]).all()
    large = expected > 100
    z = (y - expected)[large] / np.sqrt(expected[large])
    assert abs(z.mean()) < 5 / np.sqrt(z.size) and abs(z.var() - 1) < 5 * np.sqrt(2 / z.size)


def test_the_values_of_y_do_not_matter_and_a_simulation_can_be_saved(tmp_path):
    model = Model("y ~ Binomial(mean ~ sex + time)")
    drawn = simulate_model(model, exposure=EXPOSURE, n_draw=5, seed=3)
    assert_same_results(simulate_model(model, EXPOSURE * 0, EXPOSURE, n_draw=5, seed=3), drawn)
    assert not simulate_model(model, exposure=EXPOSURE, n_draw=5, seed=4).prob.equals(drawn.prob)
    drawn.save(tmp_path / "prior.nc")
    assert_same_results(demest.load(tmp_path / "prior.nc"), drawn)


@pytest.mark.parametrize("y", [None, EXPOSURE])
@pytest.mark.parametrize("clause", ["sex ~ Flat()", "prior_sd = Flat()", "time ~ DLM(start = Flat())"])
def test_flat_priors_are_refused(clause, y):
    with pytest.raises(DemographicError, match="flat prior has no draws"):
        simulate_model(Model("y ~ Poisson(mean ~ sex + time)", clause), y, EXPOSURE)


def test_other_refusals():
    model = Model("y ~ Poisson(mean ~ sex)")
    with pytest.raises(DemographicError, match="which cells"):
        simulate_model(model)
    with pytest.raises(DemographicError, match="n_draw"):
        simulate_model(model, exposure=EXPOSURE, n_draw=0)
    with pytest.raises(DemographicError, match="benchmark"):
        simulate_model(Model("y ~ Poisson(mean ~ sex)", aggregate=demest.AgCertain(0.1)), exposure=EXPOSURE)
