"""equivalent_sample, finite_y, finite standard deviations and decomposition."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.fits import COORDS, small_data, small_fit
from support.oracle import batch_means

from dembase import Counts, DemographicError, Values
from demest import Model, equivalent_sample, estimate_model

AGES = {"age": ["0-4", "5-9", "10+"]}
ONE = {"region": ["a"]}


def assert_moments(draws, mean, variance):
    for values, right in ((draws, mean), ((draws - mean) ** 2, variance)):
        found, mcse = batch_means(values)
        assert abs(found - right) < 4 * mcse


def test_equivalent_sample():
    mean, se = Values([0.2, 0.5, np.nan], AGES), Values([0.02, 0, 0.1], AGES)
    y, trials = equivalent_sample(mean, se)
    assert y.equals(Counts([80, np.nan, np.nan], AGES)) and trials.equals(Counts([400, np.nan, np.nan], AGES))
    poisson = equivalent_sample(mean * 10, se * 15, to="Poisson")
    assert (poisson.y.to_numpy()[0], poisson.exposure.to_numpy()[0]) == pytest.approx((44, 2 / 0.09))
    for bad, message in [((mean * 100, se), "Divide percentages"), ((mean, -se), "negative"), ((mean, 1), "Values")]:
        with pytest.raises(DemographicError, match=message):
            equivalent_sample(*bad)


def test_equivalent_sample_of_the_obesity_survey(shared):
    table = pd.read_csv(shared / "data/cases/obesity.csv").dropna()
    read = {name: Values.from_frame(table, name, ["age", "time"]) for name in ("proportion", "se", "obese", "trials")}
    sample = equivalent_sample(read["proportion"], read["se"])
    # The file's standard errors have six decimals, which tips a few cells over a half.
    for found, name in zip(sample, ("obese", "trials"), strict=True):
        gaps = np.abs(found.to_numpy() - read[name].to_numpy())
        assert gaps.max() <= 1 and gaps.mean() < 0.1


def flat_fit(likelihood, y, **data):
    model = Model(f"y ~ {likelihood}", "(Intercept) ~ Flat()", prior_sd=0)
    return estimate_model(model, y, **data, n_sim=10_000, n_chain=1, seed=1)


@pytest.mark.parametrize(
    ("likelihood", "rest"),
    [
        ("Binomial(mean ~ 1)", stats.betabinom(60, 12, 28)),
        ("Poisson(mean ~ 1)", stats.nbinom(12, 40 / 100)),
        ("Poisson(mean ~ 1, use_expose = FALSE)", stats.nbinom(12, 40 / 100)),
    ],
)
def test_finite_y_of_counts(likelihood, rest):
    sampled, has_exposure = Counts([40], ONE), "FALSE" not in likelihood
    fit = flat_fit(likelihood, Counts([12], ONE), exposure=sampled if has_exposure else None)
    whole = fit.finite_y(Counts([100], ONE), sampled=None if has_exposure else sampled, seed=1)
    assert isinstance(whole, Counts)
    assert_moments(whole.to_numpy()[0], 12 + rest.mean(), rest.var())


def test_finite_y_of_a_mean_has_the_finite_population_correction():
    sampled = Counts([25], ONE)
    fit = flat_fit("Normal(mean ~ 1, sd = 2)", Values([7.0], ONE), weights=sampled)
    assert_moments(fit.finite_y(Counts([40], ONE), sampled=sampled, seed=1).to_numpy()[0], 7, 4 / 25 * (1 - 25 / 40))


def test_finite_y_of_a_census_and_of_cells_without_a_sample():
    y, exposure = small_data()
    fit = small_fit(data=(y, exposure.set_subarray(np.nan, region="North", age="0-4", time=2001)))
    whole = fit.finite_y(exposure, seed=1).to_numpy().reshape(60, -1)
    assert np.array_equal(whole[1:], fit.fetch("y").to_numpy().reshape(60, -1)[1:]) and whole[0].std() > 0
    with pytest.raises(DemographicError, match="less than what was sampled"):
        fit.finite_y(exposure / 2)


def test_finite_sd_of_known_effects():
    regions, ages = np.array([1.0, 2, 6]), np.array([1.0, -1, 2, -2])
    env = {
        "regions": Values(regions, {"region": COORDS["region"]}),
        "both": Values(np.outer([1, 0, -1], ages), {name: COORDS[name] for name in ("region", "age")}),
    }
    priors = "region ~ Known(regions), age ~ Zero(), region:age ~ Known(both)"
    fit = small_fit(Model("y ~ Poisson(mean ~ region * age + time)", priors, env=env))
    found = fit.fetch_finite_sd()
    assert found.labels("term") == ("region", "age", "time", "region:age")
    for term, right in {"region": regions.std(ddof=1), "age": 0, "region:age": np.sqrt(2 * 10 / (2 * 3))}.items():
        assert found.subarray(term=term).to_numpy() == pytest.approx(right)
    assert found.subarray(term="time").to_numpy() == pytest.approx(fit.fetch("prior/time").to_numpy().std(0, ddof=1))
    with pytest.raises(DemographicError, match="no model at"):
        fit.fetch_finite_sd("census")


def test_decomposition_recovers_the_parts():
    age, sex, both = np.array([-1.0, 0, 1]), np.array([2.0, -2]), np.outer([1, -2, 1], [0.5, -0.5])
    x = Values(10 + age[:, None] + sex + both, AGES | {"sex": ["Female", "Male"]})
    parts = x.decomposition()
    assert list(parts) == ["(Intercept)", "age", "sex", "error"] and parts["(Intercept)"] == 10
    for name, right in {"age": age, "sex": sex, "error": both}.items():
        assert parts[name].to_numpy() == pytest.approx(right)
    assert x.decomposition(max=2)["age:sex"].to_numpy() == pytest.approx(both)
    with pytest.raises(DemographicError, match="Only finite"):
        x.set_subarray(-np.inf, age="0-4").decomposition()
    with pytest.raises(DemographicError, match="from 0 to 2"):
        x.decomposition(max=3)


def test_decomposition_of_draws_gives_the_reported_effects():
    fit = small_fit()
    parts = fit.fetch("prior/mean").decomposition()
    for term in ("(Intercept)", "time", "region:age"):
        assert parts[term].to_numpy() == pytest.approx(fit.fetch(f"prior/{term}").to_numpy())
