"""Forecasts against predictive means and variances found without our sampler or our forward steps."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support.oracle import batch_means, gaussian_posterior, sampled_posterior

from dembase import Counts, Values
from demest import Model, estimate_model

pytestmark = pytest.mark.filterwarnings("ignore:.*not converged")

# In Monte Carlo standard errors. About 900 moments are compared in all.
TOLERANCE = 4.5
PAST, T, A = 6, 11, 3
YEARS, AGES = list(range(2001, 2001 + T)), ["0-4", "5-9", "10-14"]
X = np.linspace(0, 2, T) ** 2
Z = ((X - X[:PAST].mean()) / (2 * X[:PAST].std(ddof=1))).reshape(T, 1, 1, 1)
W = np.random.default_rng(1).normal(size=(T, A))
V = ((W - W[:PAST].mean()) / (2 * W[:PAST].std(ddof=1))).reshape(T, A, 1, 1)
KNOWN_MEAN, KNOWN_SD = np.linspace(-0.5, 1, T), np.arange(T) % 3 / 4
ENV = {
    "years": pd.DataFrame({"time": YEARS, "x": X}),
    "cells": pd.DataFrame({"time": np.repeat(YEARS, A), "age": AGES * T, "w": W.ravel()}),
    "known_mean": Values(KNOWN_MEAN, {"time": YEARS}),
    "known_sd": Values(KNOWN_SD, {"time": YEARS}),
}
E, NONE = "error = Error(scale = 0.1)", "error = Error(scale = 0)"
LEVEL, TREND = "level = Level(scale = 0.2)", "trend = Trend(Initial(mean = 0.1, sd = 0.2), scale = 0.15)"
COEF = "coef = TDist(df = 1e9, mean = 0.5, scale = 0.4)"


def trended(p, *series, **options):
    return p.dlm(T, *series, **{"level": 0.2, "trend": 0.15, "initial": (0.1, 0.2), "start": 0.5} | options)


def across_ages(p):
    return p.dlm(A, T, level=0.2, trend=0.15, initial=(0.1, 0.2), start=0.5, season=(2, 0.3, 0.3)).swapaxes(0, 1)


# The priors of `time` and `time:age`, and the same written out.
CASES = {
    "exchangeable": (f"Exch({E})", "Zero()", lambda p: 0.1 * p.normal(T, 1)),
    "fixed": ("ExchFixed(sd = 0.4)", "Zero()", lambda p: 0.4 * p.normal(T, 1)),
    "known": (
        "Known(known_mean, known_sd)",
        "Zero()",
        lambda p: KNOWN_MEAN.reshape(T, 1, 1, 1) + KNOWN_SD.reshape(T, 1, 1, 1) * p.normal(T, 1),
    ),
    "damped level": (
        f"DLM({LEVEL}, trend = NULL, damp = Damp(coef = 0.6), {E})",
        "Zero()",
        lambda p: p.dlm(T, 1, level=0.2, damp=0.6, start=0) + 0.1 * p.normal(T, 1),
    ),
    "damped trend": (
        f"DLM({LEVEL}, {TREND}, damp = Damp(coef = 0.7), start = 0.5, {E})",
        "Zero()",
        lambda p: trended(p, 1, damp=0.7) + 0.1 * p.normal(T, 1),
    ),
    "drift": (
        f"DLM({LEVEL}, trend = Trend(Initial(mean = 0.1, sd = 0.2), scale = 0), damp = NULL, start = 0.5, {NONE})",
        "Zero()",
        lambda p: trended(p, 1, trend=0),
    ),
    "seasons": (
        f"DLM({LEVEL}, {TREND}, damp = NULL, season = Season(4, scale = 0.3, start = 0.3), start = 0.5, {E})",
        "Zero()",
        lambda p: trended(p, 1, season=(4, 0.3, 0.3)) + 0.1 * p.normal(T, 1),
    ),
    "covariate of time": (
        f"DLM({LEVEL}, {TREND}, damp = NULL, start = 0.5, covariates = Covariates(mean ~ x, years, {COEF}), {NONE})",
        "Zero()",
        lambda p: trended(p, 1) + (0.5 + 0.4 * p.normal(1)) * Z + p.diffuse * p.normal(1),
    ),
    "covariate of an interaction": (
        "Zero()",
        f"Exch(Covariates(mean ~ w, cells, {COEF}), {E})",
        lambda p: (0.5 + 0.4 * p.normal(1)) * V + p.diffuse * p.normal(1) + 0.1 * p.normal(T, A),
    ),
    "a series for each age": (
        f"DLM({LEVEL}, trend = NULL, damp = NULL, start = 0.5, {NONE})",
        f"DLM({LEVEL}, {TREND}, damp = Damp(coef = 0.9), start = 0.5, {E})",
        lambda p: p.dlm(T, 1, level=0.2, start=0.5) + trended(p, A, damp=0.9) + 0.1 * p.normal(T, A),
    ),
    "a new series for each year": (
        "Zero()",
        f'DLM("age", {LEVEL}, {TREND}, damp = NULL, season = Season(2, scale = 0.3, start = 0.3), start = 0.5, {E})',
        lambda p: across_ages(p) + 0.1 * p.normal(T, A),
    ),
    "unknown scales": (
        "DLM(level = Level(HalfT(scale = 0.2)), trend = Trend(Initial(mean = 0.1, sd = 0.2), HalfT(scale = 0.1)),"
        " damp = Damp(min = 0.3), start = 0.5, error = Error(scale = HalfT(scale = 0.2)))",
        "Zero()",
        lambda p: (
            trended(p, 1, level=p.half_t("a", 0.2), trend=p.half_t("b", 0.1), damp=p.damp("c", 0.3))
            + p.half_t("d", 0.2) * p.normal(T, 1)
        ),
    ),
}
Y = np.random.default_rng(0).normal(0, 0.3, (PAST, A)) + 0.3 * np.arange(PAST)[:, None]


def errors_in_moments(draws, answers, centre, first=0):
    """In standard errors, for the mean and second moment of each cell from the `first` on. Draws come last."""
    cells = draws.reshape(-1, draws.shape[-1]).T - centre.ravel()[first:]
    errors = []
    for k in (1, 2):
        (found, mcse), (mean, se) = batch_means(cells**k), answers["cells", k]
        errors.append(np.abs(found - mean[first:]) / np.hypot(mcse, se[first:]))
    return np.array(errors)


@pytest.mark.parametrize("case", CASES)
def test_each_prior(case):
    time, interaction, effects = CASES[case]
    model = Model(
        "y ~ Normal(mean ~ time * age, sd = 0.25)",
        f"(Intercept) ~ ExchFixed(sd = 0.5), age ~ ExchFixed(sd = 0.3), time ~ {time}, time:age ~ {interaction}",
        prior_sd=0.15,
        env=ENV,
    )
    # A second sex, of which nothing is known, keeps the model from being saturated.
    y = np.stack([Y, np.full(Y.shape, np.nan)])
    y = Values(y, {"sex": ["Female", "Male"], "time": YEARS[:PAST], "age": AGES}).transpose("age", "sex")
    forecast = estimate_model(model, y, n_sim=4000, n_chain=2, seed=1).predict(n=T - PAST, seed=2)

    def written_out(p):
        p.diffuse = 10 * Y.std(ddof=1)
        return 0.5 * p.normal(1) + 0.3 * p.normal(A) + effects(p) + 0.15 * p.normal(T, A), 0.25

    whole, n = np.vstack([Y, np.full((T - PAST, A), np.nan)]), 5000 if case == "unknown scales" else 500
    centre = gaussian_posterior(written_out, whole, np.zeros((T, A)), n=n)["cells", 1][0]
    draws = forecast.mean.subarray(sex="Female").transpose("time").to_numpy()
    answers = gaussian_posterior(written_out, whole, centre, n=n)
    assert errors_in_moments(draws, answers, centre, PAST * A).max() < TOLERANCE


def test_a_random_walk_with_drift_in_closed_form():
    """With a flat prior on the drift, the forecast extends the line from the first value to the last."""
    y, sd, h = np.array([0.0, 0.7, 0.9, 1.8, 2.1, 3.0]), 0.3, np.array([1, 4, 20])
    prior = f"DLM(level = Level({sd}), trend = Trend(Flat(), scale = 0), damp = NULL, start = Flat(), {NONE})"
    model = Model("y ~ Normal(mean ~ time, sd = 1e-4)", f"time ~ {prior}")
    fit = estimate_model(model, Values(y, {"time": YEARS[:PAST]}), n_sim=5000, n_chain=2, seed=1)
    draws = fit.predict(labels=YEARS[PAST - 1] + h, seed=1).mean.to_numpy().T
    mean, variance = y[-1] + h * (y[-1] - y[0]) / 5, sd**2 * (h + h**2 / 5)
    for values, right in ((draws, mean), ((draws - mean) ** 2, variance)):
        found, mcse = batch_means(values)
        assert np.all(np.abs(found - right) < TOLERANCE * mcse)


@pytest.mark.parametrize("likelihood", ["Poisson", "Binomial"])
def test_counts(likelihood):
    y, size = np.array([3, 6, 4]), np.array([10, 12, 9, 20, 40])
    prior = "DLM(level = Level(0.3), trend = NULL, damp = NULL, start = 0.5, error = Error(scale = HalfT(scale = 0.3)))"
    model = Model(f"y ~ {likelihood}(mean ~ time)", "(Intercept) ~ ExchFixed(sd = 0.5)", f"time ~ {prior}")
    exposure = Counts(size, {"time": YEARS[:5]})
    fit = estimate_model(model, Counts(y, {"time": YEARS[:3]}), exposure, n_sim=10_000, n_chain=2, seed=1)
    forecast = fit.predict(exposure=exposure, seed=1)
    is_poisson = likelihood == "Poisson"

    def written_out(p):
        return 0.5 * p.normal(1) + p.dlm(5, level=0.3, start=0.5) + p.half_t("sd", 0.3) * p.normal(5)

    def log_likelihood(eta):
        seen, n = y[:, None], size[:3, None]
        return seen * eta[:3] - n * (np.exp(eta[:3]) if is_poisson else np.logaddexp(0, eta[:3]))

    theta = (forecast.rate if is_poisson else forecast.prob).to_numpy()
    eta, centre = np.log(theta) if is_poisson else special.logit(theta), np.full(5, -0.5)
    answers = sampled_posterior(written_out, log_likelihood, centre, n=200_000)
    assert errors_in_moments(eta, answers, centre, 3).max() < TOLERANCE
    expected = theta * size[3:, None]
    standardised = (forecast.fetch("y").to_numpy() - expected) / np.sqrt(expected * (1 if is_poisson else 1 - theta))
    for values, right in ((standardised, 0), (standardised**2, 1)):
        found, mcse = batch_means(values.T)
        assert np.all(np.abs(found - right) < TOLERANCE * mcse)


def known_mean(likelihood, *clauses, y, **data):
    """A fit in which only the variation of the cells, and whatever `clauses` add, is unknown."""
    model = Model(f"y ~ {likelihood}", "(Intercept) ~ ExchFixed(mean = 0.5, sd = 1e-6)", *clauses)
    return estimate_model(model, y, **data, n_sim=4000, n_chain=1, seed=1)


def assert_follows(draws, law):
    assert stats.kstest(np.ravel(draws), law.cdf).pvalue > 1e-4


COUNTS = Counts([[1, 2, 2], [3, 1, 0]], {"sex": ["Female", "Male"], "time": YEARS[:3]})


def test_robust_errors_have_t_tails():
    prior = "time ~ Exch(error = Error(robust = TRUE, df = 3, scale = 0.2))"
    forecast = known_mean("Poisson(mean ~ time, use_expose = FALSE)", prior, "prior_sd = 0", y=COUNTS).predict(
        5, seed=1
    )
    assert_follows(np.log(forecast.rate.subarray(sex="Male").to_numpy()), stats.t(3, 0.5, 0.2))


def test_gamma_variation():
    forecast = known_mean("Poisson(mean ~ 1, use_expose = FALSE, variation = Gamma())", y=COUNTS).predict(2, seed=1)
    shape = forecast.fetch("shape").to_numpy()
    assert_follows(stats.gamma.cdf(forecast.rate.to_numpy(), shape, scale=np.exp(0.5) / shape), stats.uniform())


def test_normal_data_vary_by_their_weights():
    """R fails on `weights`."""
    weights = Values([1, 1, 1, 4, 100], {"time": YEARS[:5]})
    fit = known_mean("Normal(mean ~ 1)", y=COUNTS.to_values(), weights=weights)
    forecast = fit.predict(n=2, weights=weights, seed=1)
    errors = (forecast.fetch("y") - forecast.mean).to_numpy() / forecast.fetch("likelihood/sd").to_numpy()
    assert_follows(errors * np.array([2, 10])[:, None], stats.norm())


@pytest.mark.parametrize(
    ("options", "lower", "upper"),
    [
        ({}, 1.2, 3),
        ({"lower": 2}, 2, 3),
        ({"lower": 0, "upper": 1.5}, 0, 1.5),
        ({"lower": 50, "upper": np.inf}, 50, np.inf),
    ],
)
def test_bounds_truncate_new_rates(options, lower, upper):
    """R ignores new bounds in a Poisson model."""
    fit = known_mean("Poisson(mean ~ 1, use_expose = FALSE)", "prior_sd = 0.4, lower = 1.2, upper = 3", y=COUNTS)
    rates = fit.predict(n=2, seed=1, **options).rate.to_numpy()
    assert lower <= rates.min() and rates.max() <= upper
    with np.errstate(divide="ignore"):
        assert_follows(np.log(rates), stats.truncnorm(*(np.log([lower, upper]) - 0.5) / 0.4, 0.5, 0.4))


def test_new_covariates_are_standardised_as_in_the_fit():
    """After x = 1, ..., 5, R turns 6 and 7 into -0.35 and 0.35."""
    past, future = pd.DataFrame({"time": YEARS[:5], "x": range(1, 6)}), pd.DataFrame({"time": YEARS[5:7], "x": [6, 7]})
    model = Model("y ~ Normal(mean ~ time, sd = 0.001)", f"time ~ Exch(Covariates(mean ~ x, past), {NONE})")
    fit = estimate_model(model, Values(1 + 2 * past["x"].to_numpy(), {"time": YEARS[:5]}), seed=1)
    for data in (future, {"time": future}):
        assert fit.predict(n=2, data=data, seed=1).mean.to_numpy().mean(axis=1) == pytest.approx([13, 15], abs=0.002)


def test_new_rows_of_a_factor_interaction_use_the_right_columns():
    """R picks the wrong columns when a factor has more than two levels."""
    kind, x = np.array(list("abcabcabccab")), np.arange(12.0)
    truth = pd.Series(kind).map({"a": 1, "b": -2, "c": 4}) + x * pd.Series(kind).map({"a": 0.5, "b": 1, "c": -1})
    table = pd.DataFrame({"time": range(2001, 2013), "kind": kind, "x": x})  # noqa: F841
    model = Model("y ~ Normal(mean ~ time, sd = 0.001)", f"time ~ Exch(Covariates(mean ~ kind * x, table), {NONE})")
    fit = estimate_model(model, Values(truth[:9].to_numpy(), {"time": range(2001, 2010)}), seed=1)
    assert fit.predict(n=3, seed=1).mean.to_numpy().mean(axis=1) == pytest.approx(truth[9:].to_numpy(), abs=0.005)
