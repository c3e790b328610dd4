"""The Mix prior from text to forecast."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import demest
from dembase import Counts, DemographicError, Movements
from demest import Components, Damp, HalfT, Mix, Model, Weights, estimate_account, estimate_counts, estimate_model
from demest.plan.model import plan_model
from demest.results.diagnosis import diagnose
from demest.results.results import Quantity

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")
AGES, YEARS = [f"{age}-{age + 4}" for age in range(0, 30, 5)], [str(year) for year in range(2001, 2011)]
COORDS = {"age": AGES, "time": YEARS, "region": ["a", "b", "c"]}
EXPOSURE = Counts(np.full((6, 10, 3), 2000.0), COORDS)
QUICK = {"n_burnin": 20, "n_sim": 20, "n_chain": 1, "seed": 1}


def handover():
    """One age profile gives way to another."""
    rng = np.random.default_rng(0)
    late = rng.random((6, 10, 1)) < special.expit(np.arange(10) - 4.5)[:, None]
    profiles = rng.normal(0, 0.4, (2, 6, 1, 1))
    rate = np.exp(-3 + np.where(late, *profiles) + rng.normal(0, 0.05, EXPOSURE.shape))
    return rate, Counts(rng.poisson(2000 * rate), COORDS)


RATE, Y = handover()
MODEL = Model("y ~ Poisson(mean ~ age * time + region)", "age:time ~ Mix()")


@cache
def fitted():
    return estimate_model(MODEL, Y, EXPOSURE, seed=1, n_core=1)


def test_both_spellings_give_one_prior_that_prints_and_describes_itself():
    text = "Mix(along = 'age', components = Components(scale = HalfT(mult = 2)), covariates = NULL, maxComponents = 5L,"
    model = Model("y ~ Poisson(mean ~ age * time)", f"age:time ~ {text} weights = Weights(damp = Damp(coef = 0.9)))")
    prior = Mix("age", Components(HalfT(mult=2)), Weights(damp=Damp(0.9)), max_components=5)
    assert model.priors["age:time"] == prior != Mix()
    assert Model("y ~ Poisson(mean ~ age * time)", f"age:time ~ {prior!r}") == model
    text = Model("y ~ Poisson(mean ~ age * time * region)", "age:time:region ~ Mix()").describe(Y, EXPOSURE)
    assert "factor[h, age] * factor[h, region]" in text and "along time" in text
    for name, scale in {"scale_components": 0.25, "scale1": 0.5, "scale2": 0.25}.items():
        assert f"{name} ~ half-t(df 7, scale {scale})" in text


@pytest.mark.parametrize(
    ("clause", "message"),
    [
        ("age ~ Mix()", "prior for interactions"),
        ("age:region ~ Mix(along = 'region')", "ordered dimension"),
        ("age:time ~ Mix(error = Error(robust = TRUE))", "robust"),
        ("age:time ~ Mix(covariates = Covariates(infant = TRUE))", "covariates"),
        ("age:time ~ Mix(maxComponents = 1)", "from 2 to 50"),
        ("age:time ~ Mix(weights = Weights(damp = Damp(coef = 1)))", "below 1"),
        ("age:time ~ Mix(components = Components(0))", "above 0"),
        ("age:time ~ Mix(), aggregate = AgNormal(0.05, 0.01)", "`Mix` prior"),
    ],
)
def test_what_cannot_be_done_is_refused(clause, message):
    with pytest.raises(DemographicError, match=message):
        estimate_model(Model("y ~ Poisson(mean ~ age * time + age * region)", clause), Y, EXPOSURE)


def test_a_default_fit_converges_and_finds_two_components():
    fit = fitted()
    summary = fit.summary()
    assert summary.converged
    diagnosed = {name.split("/")[-1] for name in summary.to_frame()["parameter"] if "hyper/age:time" in name}
    assert diagnosed == {"scale_error", "scale_components"}
    rates, weights = fit.rate.to_numpy(), fit.fetch("age:time/weights").to_numpy()
    assert np.abs((rates.mean(axis=-1) - RATE) / rates.std(axis=-1)).max() < 4.5
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    largest = -np.sort(-weights.mean(axis=0), axis=0).mean(axis=-1)
    assert largest[1] > 0.25 and largest[:2].sum() > 0.8


def test_cooling_gives_a_fixed_scale_back():
    model = Model("y ~ Poisson(mean ~ age * time + region)", "age:time ~ Mix(error = Error(scale = 0.07))")
    chain = plan_model(model, Y, EXPOSURE).chain(np.random.SeedSequence(1))
    chain.burn(5, 5)
    assert chain.sampler.terms[-1].scales.state["value"][0] == 0.07


def test_the_summary_finds_one_cell_on_which_chains_disagree():
    draws = np.random.default_rng(0).standard_normal((400, 6, 10, 3))
    draws[:100, 2, 7, 1] += 3
    for multimodal in (False, True):
        frame = diagnose([Quantity(("rate",), "cells", Y.dimensions, lambda: draws, multimodal=multimodal)], 4)
        assert list(frame["parameter"][frame["rhat"] > 1.2]) == ["rate[10-14, 2008, b]"] * multimodal


def test_a_forecast_follows_the_equations():
    fit = fitted()
    ahead, hyper = fit.predict(n=2, seed=1), "model/hyper/age:time/"
    mean, damp, scale2, error = (
        fit.fetch(hyper + name).to_numpy() for name in ("mean", "damp", "scale2", "scale_error")
    )
    levels = np.concatenate([each.fetch(hyper + "level2").to_numpy() for each in (fit, ahead)])[-3:]
    assert stats.kstest(((levels[1:] - mean - damp * levels[:-1]) / scale2).ravel(), "norm").pvalue > 1e-4
    # A contrast between two ages is that of their main effects, their components and their errors.
    cells = ahead.fetch("model/prior/mean").to_numpy()[:, -1, 0]
    main = fit._stored(("model", "prior", "age"))[:].T
    components, weights = fit.fetch(hyper + "components").to_numpy(), ahead.fetch(hyper + "weights").to_numpy()[-1]
    expected = (components * weights).sum(axis=1)
    variance = (components**2 * weights).sum(axis=1) - expected**2 + error**2
    gap = np.diff(cells - main - expected, axis=0)
    for centred in (gap, gap**2 - variance[1:] - variance[:-1]):
        assert np.abs(centred.mean(axis=1) / stats.sem(centred, axis=1)).max() < 4.5


def test_new_labels_of_another_dimension_get_new_factors():
    model = Model("y ~ Poisson(mean ~ age * time * region)", "age:time:region ~ Mix()")
    fit = estimate_model(model, Y, EXPOSURE, **QUICK | {"n_sim": 200})
    scale = fit.fetch("scale_components").to_numpy()
    for along, labels in {"region": ["d"], "age": ["30-34"]}.items():
        new = fit.predict(labels=labels, along=along, seed=1).fetch("age:time:region/components")
        assert new.labels(along) == tuple(labels)
        # Most components are unused, so most of these are products of two standard normals.
        assert np.median(np.abs(new.to_numpy()) / scale**2) == pytest.approx(0.365, rel=0.25)


def test_a_saved_fit_carries_on_as_the_original_does(tmp_path):
    fit = estimate_model(
        Model("y ~ Poisson(mean ~ age * time * region)", "age:time:region ~ Mix()"),
        Y,
        EXPOSURE,
        **QUICK | {"n_burnin": 120},
    )
    fit.save(tmp_path / "fit.nc")
    whole = estimate_model(fit.model, Y, EXPOSURE, **QUICK | {"n_burnin": 120, "n_sim": 30})
    resumed = demest.load(tmp_path / "fit.nc").continue_estimation(n_sim=10)
    for path in ("rate", "age:time:region/components", "age:time:region/weights", "age:time:region/mean"):
        np.testing.assert_array_equal(resumed.fetch(path).to_numpy(), whole.fetch(path).to_numpy())


def test_it_serves_in_the_models_of_true_counts():
    sources = [
        Model("census ~ PoissonBinomial(prob = 0.98)"),
        Model("tax ~ Poisson(mean ~ age * time)", "age:time ~ Mix()"),
    ]
    options = QUICK | {"n_burnin": 150, "n_sim": 100}
    fit = estimate_counts(MODEL, Y, EXPOSURE, data_models=sources, datasets={"census": Y, "tax": Y}, **options)
    np.testing.assert_allclose(fit.rate.to_numpy().mean(axis=-1), RATE, rtol=0.3)
    np.testing.assert_allclose(fit.fetch("data_models/tax/likelihood/rate").to_numpy().mean(axis=-1), 1, rtol=0.1)
    assert fit.predict(n=2, seed=1).rate.shape == (6, 2, 3, 100)


def test_it_serves_in_an_account():
    deaths = Y.subarray(age=AGES[0])
    left = 3000 - np.cumsum(np.vstack([np.zeros(3), deaths.to_numpy()]), axis=0)
    population = Counts(left, {"time": ["2000", *YEARS], "region": COORDS["region"]})
    fit = estimate_account(
        Movements(population, exits={"deaths": deaths}),
        system_models=[
            Model("population ~ Poisson(mean ~ time + region)"),
            Model("deaths ~ Poisson(mean ~ time * region)", "time:region ~ Mix()"),
        ],
        data_models=[
            Model("census ~ PoissonBinomial(prob = 0.99)", series="population"),
            Model("seen ~ PoissonBinomial(prob = 0.95)", series="deaths"),
        ],
        datasets={"census": population, "seen": deaths},
        **QUICK | {"n_burnin": 150, "n_sim": 100},
    )
    np.testing.assert_allclose(fit.fetch("account/deaths").to_numpy().mean(axis=-1), deaths.to_numpy(), rtol=0.1)
    assert fit.predict(n=2, seed=1).account.is_consistent()
