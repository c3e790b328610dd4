"""Ties that are far more precise than the data, or at odds with them, converge with default settings."""

import numpy as np
import pandas as pd
import pytest
from support.oracle import batch_means

from dembase import Counts
from demest import AgCertain, AgLife, AgNormal, Model, estimate_model, examples
from demlife import life_expectancy

pytestmark = pytest.mark.slow

MORTALITY = examples.mortality()
DEATHS, EXPOSURE, RATE = (
    x.subarray(year=["2021", "2022", "2023", "2024"])
    for x in (MORTALITY.deaths, MORTALITY.exposure, MORTALITY.true_rate)
)
AGE = "age ~ DLM(covariates = Covariates(infant = TRUE), damp = NULL)"
NATIONAL = RATE.collapse_dimension("region", weights=EXPOSURE)
REGIONAL = RATE.collapse_dimension(["age", "sex", "year"], weights=EXPOSURE)


@pytest.mark.parametrize(
    "benchmark",
    [
        AgCertain(NATIONAL * 1.2),
        pytest.param(
            AgNormal(REGIONAL * np.linspace(0.5, 3, 8), 1e-6),
            marks=pytest.mark.xfail(reason="prior/sd piles up at 0 here, where several precise benchmarks slow it"),
        ),
        AgLife(life_expectancy(NATIONAL) + 1, 0.01),
    ],
    ids=["national rates", "regional rates", "life expectancy"],
)
def test_benchmarks_in_conflict_with_the_data(benchmark):
    model = Model("y ~ Poisson(mean ~ age * sex + region + year)", AGE, aggregate=benchmark)
    assert estimate_model(model, DEATHS, EXPOSURE, seed=1).summary().converged


def test_england(shared):
    table = pd.read_csv(shared / "data" / "cases" / "england.csv.gz")
    regions = pd.read_csv(shared / "data" / "cases" / "england_districts.csv").set_index("district")["region"].to_dict()
    deaths, exposure = (Counts.from_frame(table, value, ["age", "sex", "region"]) for value in ("deaths", "exposure"))
    direct = deaths.collapse_categories("region", regions) / exposure.collapse_categories("region", regions)
    benchmark = AgLife(life_expectancy(direct), 0.001, concordances={"region": regions})
    priors = AGE, "age:sex ~ DLM(trend = NULL, damp = NULL)"
    fit = estimate_model(
        Model("y ~ Poisson(mean ~ age * sex + region)", *priors, aggregate=benchmark), deaths, exposure, seed=1
    )
    assert fit.summary().converged
    assert np.abs((fit.fetch("aggregate/value") - benchmark.value).to_numpy()).max() < 0.007


@pytest.mark.filterwarnings("ignore:(?s).*not converged")
@pytest.mark.parametrize(
    "priors",
    ["age ~ Spline(), year ~ AR()", "age ~ DLM(error = Error(robust = TRUE)), year ~ DLM(season = Season(2))"],
)
def test_a_benchmark_that_says_nothing_leaves_the_posterior_as_it_was(priors):
    """The two samplers have only the priors' own code in common."""
    y = DEATHS.subarray(sex="Male", age=slice(30, 70), region=["Lakes", "Cape", "Isles"])
    moments = []
    for aggregate in (None, AgNormal(0.01, 1e3)):
        model = Model("y ~ Poisson(mean ~ age + region * year)", priors, aggregate=aggregate)
        fit = estimate_model(model, y, EXPOSURE.subarray(sex="Male"), n_sim=4000, n_chain=2, seed=1)
        eta = np.log(fit.rate.to_numpy()).reshape(-1, 8000).T
        moments.append(batch_means(np.hstack([eta, (eta - eta.mean(axis=0)) ** 2])))
    (first, first_se), (second, second_se) = moments
    assert np.max(np.abs(first - second) / np.hypot(first_se, second_se)) < 4.5
