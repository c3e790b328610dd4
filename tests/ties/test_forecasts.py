"""Benchmarks on forecasts."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import demest
from dembase import Counts, DemographicError, Values
from demest import AgCertain, AgFun, AgLife, AgNormal, AgPoisson, Model, estimate_model, examples
from demest.forecast import running
from demlife import life_expectancy

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*not converged")

MORTALITY = examples.mortality()
DEATHS = MORTALITY.deaths.subarray(year=["2019", "2020", "2021", "2022"], region=["Capital", "Lakes", "Isles"])
FUTURE = MORTALITY.exposure.subarray(year=["2023", "2024"], region=list(DEATHS.labels("region")))
LAST = Values([[0.011], [0.013]], {"sex": ["Female", "Male"], "year": ["2024"]})


def fitted(likelihood):
    model = Model(f"y ~ {likelihood}(mean ~ age + sex + region + year)")
    return estimate_model(model, DEATHS, MORTALITY.exposure, n_burnin=30, n_sim=50, n_chain=2, seed=1)


@pytest.fixture(scope="module")
def fit():
    return fitted("Poisson")


def crude(theta):
    return (FUTURE * theta).collapse_dimension(["age", "region"]) / FUTURE.collapse_dimension(["age", "region"])


@pytest.mark.parametrize(
    ("likelihood", "name", "link"), [("Poisson", "rate", np.log), ("Binomial", "prob", special.logit)]
)
def test_an_exact_benchmark_shifts_the_cells_of_each_group_alike(likelihood, name, link, monkeypatch):
    monkeypatch.setattr(running, "TILE_CELLS", 10_000)
    fit = fitted(likelihood)
    plain, tied = (getattr(fit.predict(exposure=FUTURE, aggregate=x, seed=2), name) for x in (None, AgCertain(LAST)))
    np.testing.assert_allclose((crude(tied).subarray(year=["2024"]) / LAST).to_numpy(), 1, rtol=1e-10)
    shift = link(tied.to_numpy()) - link(plain.to_numpy())
    assert not shift[:, :, :, 0].any()
    assert np.ptp(shift, axis=(0, 2)).max() < 1e-9


def test_counts_are_drawn_from_the_benchmarked_rates(fit):
    drawn = fit.predict(exposure=FUTURE, aggregate=AgCertain(0.05), seed=2).fetch("y").to_numpy()
    expected = 0.05 * FUTURE.to_numpy().sum() * drawn.shape[-1]
    assert abs(drawn.sum() - expected) < 4 * np.sqrt(expected)


def test_a_normal_forecast_gets_the_conditional_distribution_of_its_aggregate():
    """With the intercept flat and the scales fixed, a new group's mean is normal with known moments."""
    y = np.random.default_rng(0).normal(3, 1, (4, 5))
    model = Model(
        "y ~ Normal(mean ~ time, sd = 1), (Intercept) ~ Flat(), time ~ Exch(error = Error(scale = 2))", prior_sd=0.5
    )
    fit = estimate_model(model, Values(y, {"region": list("abcd"), "time": range(2001, 2006)}), n_sim=2000, seed=1)
    variance = (4 + 1.25 / 4) / 5 + 4 + 0.25 / 4
    gain = variance / (variance + 1.5**2)
    psi = fit.predict(n=1, aggregate=AgNormal(9, 1.5), seed=2).mean.to_numpy().mean(axis=(0, 1))
    sd = np.sqrt((1 - gain) * variance)
    assert abs(psi.mean() - (y.mean() + gain * (9 - y.mean()))) < 4 * sd / np.sqrt(len(psi) / 4)
    assert abs(psi.std() / sd - 1) < 4 / np.sqrt(2 * len(psi))


@pytest.mark.parametrize("likelihood", ["Poisson", "Binomial"])
def test_the_moments_of_the_aggregates_by_quadrature(likelihood):
    coords = {"time": range(2001, 2004)}
    model = Model(f"y ~ {likelihood}(mean ~ time), time ~ Exch(error = Error(scale = 0.5))")
    fit = estimate_model(model, Counts([3, 5, 2], coords), Counts([20] * 3, coords), n_sim=2000, n_chain=2, seed=1)
    link, inverse = (np.log, np.exp) if likelihood == "Poisson" else (special.logit, special.expit)
    x = np.linspace(-7, 3, 1_000_001)
    cases = [
        (AgNormal(v, sd), stats.norm.logpdf(v, inverse(x), sd)) for v, sd in [(0.4, 0.1), (0.9, 1e-4), (-0.1, 0.1)]
    ]
    cases += [(AgPoisson(v), 20 * (v * x - np.exp(x))) for v in (0, 0.5) if likelihood == "Poisson"]

    def forecast(benchmark):
        result = fit.predict(exposure=Counts([20], {"time": [2004]}), aggregate=benchmark, seed=2)
        return link((result.rate if likelihood == "Poisson" else result.prob).to_numpy()[0])

    before = forecast(None)
    for benchmark, density in cases:
        weights, after = (
            special.softmax(density + stats.norm.logpdf(x, before.mean(), before.std())),
            forecast(benchmark),
        )
        spread = np.sqrt(weights @ (x - weights @ x) ** 2)
        assert abs(after.mean() - weights @ x) < 4 * spread / np.sqrt(len(after))
        assert abs(after.std() / spread - 1) < 4 / np.sqrt(len(after))


def test_life_expectancy_and_the_same_as_a_function(fit):
    def national(rate, exposure=FUTURE):
        return life_expectancy(rate.collapse_dimension("region", weights=exposure))

    value = Values([[88], [86]], {"sex": ["Female", "Male"], "year": ["2024"]})
    forecast = fit.predict(exposure=FUTURE, aggregate=AgLife(value, 0.01), seed=2)
    implied = national(forecast.rate).subarray(year=["2024"])
    np.testing.assert_allclose((implied - forecast.fetch("aggregate/value")).to_numpy(), 0, atol=1e-9)
    assert np.abs((implied - value).to_numpy()).max() < 0.05

    def total(x, weights):
        return (x.to_numpy() * weights.to_numpy()).sum()

    forecast = fit.predict(exposure=FUTURE, aggregate=AgFun(LAST, 1e-9, total), seed=2)
    np.testing.assert_allclose((crude(forecast.rate).subarray(year=["2024"]) - LAST).to_numpy(), 0, atol=1e-8)
    assert pickle.loads(pickle.dumps(forecast)).rate.equals(forecast.rate)


def test_it_is_saved_and_streamed_with_the_estimates_in_front(fit, tmp_path):
    options = {"exposure": FUTURE, "aggregate": AgNormal(LAST, 1e-4), "include_estimates": True, "seed": 2}
    forecast = fit.predict(**options)
    forecast.save(tmp_path / "saved.nc")
    for other in (demest.load(tmp_path / "saved.nc"), fit.predict(**options, filename=tmp_path / "streamed.nc")):
        assert other.rate.equals(forecast.rate) and "AgNormal" in repr(other)
        assert other.fetch("aggregate/value").equals(forecast.fetch("aggregate/value"))
    assert forecast.rate.subarray(year=list(DEATHS.labels("year"))).equals(fit.rate)


def test_a_benchmarked_fit_is_forecast_without_its_benchmark():
    model = Model("y ~ Poisson(mean ~ age + year)", aggregate=AgCertain(0.01))
    forecast = estimate_model(model, DEATHS, MORTALITY.exposure, n_burnin=5, n_sim=5, seed=1).predict(n=1)
    assert "model/aggregate/value" not in forecast.contents()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aggregate": 0.01}, "must be a benchmark"),
        ({"aggregate": AgCertain(0.01), "exposure": None, "n": 2}, "Pass `exposure`"),
        ({"aggregate": AgCertain(0.01), "upper": 2}, "`lower` or `upper`"),
        ({"aggregate": AgCertain(Values([0.01], {"year": ["2030"]}))}, "2030"),
        ({"aggregate": AgCertain(Counts([100], {"year": ["2024"]}))}, "weights=exposure"),
        ({"aggregate": AgFun(1, 1, lambda x, weights: 1 / 0)}, "ZeroDivisionError"),
        ({"aggregate": AgFun(1, 1e-3, lambda x, weights: np.log(x.to_numpy()).std())}, "No common shift"),
    ],
)
def test_what_cannot_work_is_refused(fit, options, message):
    with pytest.raises(DemographicError, match=message):
        fit.predict(**{"exposure": FUTURE} | options)
