"""CMP and Box-Cox links from text to forecast."""

import numpy as np
import pytest
from scipy import stats

import demest
from dembase import Counts, DemographicError
from demest import CMP, Dispersion, Model, estimate_counts, estimate_model

COORDS = {"age": ["0-9", "10-19", "20-29", "30-39", "40-49", "50+"], "time": [str(year) for year in range(2001, 2009)]}
EXPOSURE = Counts(np.full((6, 8), 400.0), COORDS)
RATE = (np.linspace(0.15, 0.5, 6)[:, None] + 0.01 * np.arange(8)) ** 2
Y = Counts(np.random.default_rng(0).poisson(400 * RATE), COORDS)
TEXTS = ["CMP(mean ~ age + time)", "Poisson(mean ~ age + time, boxcox = 0.5)", "CMP(mean ~ age + time, boxcox = 0.5)"]


def test_both_spellings_give_one_model_that_prints_and_describes_itself():
    r = Model("y ~ CMP(mean ~ age, dispersion = Dispersion(mean = -1, sd = 0.5), useExpose = TRUE, boxcox = 0.5)")
    python = Model("y ~ CMP(mean ~ age, Dispersion(-1, 0.5), use_expose=True, boxcox=0.5)")
    assert r == python != Model("y ~ CMP(mean ~ age)")
    assert r.likelihood == CMP("mean ~ age", Dispersion(-1, 0.5), True, boxcox=0.5)
    assert Model(f"y ~ {r.likelihood!r}") == r
    text = r.describe(Y, EXPOSURE)
    assert "log(dispersion[i]) ~ N(-1, 0.5^2)" in text
    assert "(rate[i]^0.5 - 1) / 0.5 ~ N(mu[i], sd^2), above -2" in text


def test_without_exposure_default_scales_are_on_the_scale_of_the_link():
    linked = 2 * (np.sqrt(Y.to_numpy() + 1) - 1)
    text = Model("y ~ Poisson(mean ~ age, boxcox = 0.5, useExpose = FALSE)").describe(Y)
    assert f"s = {linked.std(ddof=1):.4g}" in text and f"{linked.mean():.4g}" in text


@pytest.mark.parametrize(
    ("clauses", "message"),
    [
        (["y ~ Poisson(mean ~ age, boxcox = 3)"], "no more than 2"),
        (["y ~ Poisson(mean ~ age, boxcox = 0.5, variation = Gamma())"], "needs the log link"),
        (["y ~ Poisson(mean ~ age, boxcox = 0.5)", "priorSD = 0"], "Box-Cox link cannot have"),
        (["y ~ CMP(mean ~ age, dispersion = 2)"], "Dispersion"),
        (["y ~ CMP(mean ~ age, dispersion = Dispersion(sd = -1))"], "no less than 0"),
        (["y ~ CMP(mean ~ age)", "aggregate = AgCertain(0.1)"], "cannot have a benchmark"),
    ],
)
def test_what_cannot_be_done_is_refused(clauses, message):
    with pytest.raises(DemographicError, match=message):
        estimate_model(Model(*clauses), Y, EXPOSURE)


@pytest.mark.parametrize("text", [*TEXTS[:2], pytest.param(TEXTS[2], marks=pytest.mark.slow)])
def test_a_default_fit_converges_forecasts_and_survives_a_file(text, tmp_path):
    fit = estimate_model(Model(f"y ~ {text}"), Y, EXPOSURE, seed=1, n_core=1)
    assert fit.summary().converged
    rates = fit.rate.to_numpy()
    assert np.abs((rates.mean(axis=-1) - RATE) / rates.std(axis=-1)).max() < 4
    future = Counts(np.full((6, 1), 400.0), COORDS | {"time": ["2009"]})
    counts = fit.predict(n=1, exposure=future, seed=1).fetch("y").to_numpy()[:, 0]
    np.testing.assert_allclose(np.median(counts, axis=-1), 400 * (np.sqrt(RATE[:, -1]) + 0.01) ** 2, rtol=0.3)
    fit.save(tmp_path / "fit.nc")
    loaded = demest.load(tmp_path / "fit.nc")
    assert ("model/likelihood/dispersion" in loaded.contents()) == text.startswith("CMP")
    longer = [each.continue_estimation(n_sim=5).rate.to_numpy() for each in (fit, loaded)]
    np.testing.assert_array_equal(*longer)


def test_a_missing_count_is_drawn_with_the_dispersion_of_its_own_cell():
    cells = Y.to_numpy().copy()
    cells[4, 2] = np.nan
    fit = estimate_model(Model(f"y ~ {TEXTS[0]}"), Counts(cells, COORDS), EXPOSURE, n_sim=1500, n_chain=1, seed=1)
    y, rate, nu = (fit.fetch(name).to_numpy()[4, 2] for name in ("y", "rate", "dispersion"))
    # Counts this large are nearly normal, with variance mean / dispersion.
    z = (y - 400 * rate - 0.5 / nu + 0.5) * np.sqrt(nu / (400 * rate))
    assert abs(z.var() - 1) < 4.5 * stats.sem(z**2)


@pytest.mark.slow
@pytest.mark.parametrize("text", TEXTS[:2])
def test_true_counts_converge_and_forecast(text):
    sources = [Model("census ~ PoissonBinomial(prob = 0.95)"), Model(f"tax ~ {text.replace('age + time', '1')}")]
    tax = Counts(np.random.default_rng(1).poisson(0.8 * Y.to_numpy()), COORDS)
    data = {"census": Y, "tax": tax}
    fit = estimate_counts(Model(f"y ~ {text}"), Y, EXPOSURE, data_models=sources, datasets=data, seed=1, n_core=1)
    assert fit.summary().converged
    assert fit.fetch("data_models/tax/likelihood/rate").to_numpy().mean() == pytest.approx(0.8, abs=0.06)
    assert (fit.predict(n=2, seed=1).rate.to_numpy() > 0).all()
