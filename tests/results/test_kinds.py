"""Every kind of fit can be streamed, reopened and continued elsewhere."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.fits import COORDS, assert_same_results, quietly, small_data

from dembase import Counts, Movements
from demest import Model, estimate_account, estimate_model, load
from demest.counts import estimate_counts


def saturated_binomial():
    y, trials = small_data()
    return partial(estimate_model, Model("y ~ Binomial(mean ~ region * age * time)"), y, trials.round())


def weighted_normal():
    y, weights = (x.to_values() for x in small_data())
    model = Model(
        "y ~ Normal(mean ~ region + age + time)",
        "region ~ Exch(covariates = Covariates(mean ~ income, data = table), error = Error(robust = TRUE))",
        "time ~ DLM(season = Season(n = 2))",
        env={"table": pd.DataFrame({"region": COORDS["region"], "income": [0.1, 0.7, 1 / 3]})},
    )
    return partial(estimate_model, model, y, weights=weights)


def counts():
    y, exposure = small_data(missing=False)
    return partial(
        estimate_counts,
        Model("y ~ Poisson(mean ~ age)"),
        y,
        exposure,
        data_models=[Model("register ~ PoissonBinomial(prob = 0.9)"), Model("tax ~ Poisson(mean ~ region)")],
        datasets={"register": y, "tax": y.collapse_dimension("age")},
    )


def account():
    population = Counts([[100, 110, 120], [200, 190, 185]], {"region": ["a", "b"], "time": [2000, 2005, 2010]})
    periods = {"region": ["a", "b"], "time": ["2001-2005", "2006-2010"]}
    births, deaths = Counts([[20, 22], [15, 18]], periods), Counts([[10, 12], [25, 23]], periods)
    return partial(
        estimate_account,
        Movements(population, births=births, exits={"deaths": deaths}),
        system_models=[
            Model("population ~ Poisson(mean ~ region, use_expose = FALSE)"),
            Model("births ~ Poisson(mean ~ 1)"),
            Model("deaths ~ Poisson(mean ~ 1)"),
        ],
        data_models=[
            Model("census ~ PoissonBinomial(prob = 0.95)", series="population"),
            Model("born ~ PoissonBinomial(prob = 0.95)", series="births"),
            Model("died ~ Poisson(mean ~ 1)", series="deaths"),
        ],
        datasets={"census": population, "born": births, "died": deaths},
    )


@pytest.mark.parametrize("problem", [saturated_binomial, weighted_normal, counts, account])
def test_a_reopened_run_carries_on_exactly(problem, tmp_path):
    estimate = partial(quietly, problem(), n_burnin=12, n_chain=2, n_thin=1, seed=1)
    expected = estimate(n_sim=20)
    with ThreadPoolExecutor(1) as executor:
        estimate(n_sim=7, filename=tmp_path / "fit.nc", executor=executor)
    found = quietly(quietly(load, tmp_path / "fit.nc").continue_estimation, 13)
    assert type(found) is type(expected)
    assert_same_results(found, expected)
    np.testing.assert_array_equal(found.summary().to_frame()["ess"], expected.summary().to_frame()["ess"])
