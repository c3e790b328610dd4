"""Problems at the edges, where tuning could divide by zero or a chain could stand still."""

import numpy as np
import pytest
from support.fits import quietly

from dembase import Counts
from demest import Model, estimate_counts

pytestmark = pytest.mark.filterwarnings("error")
COORDS = {"region": list("ABCDEFGHIJ"), "age": [f"{a}-{a + 9}" for a in range(0, 80, 10)]}


def draws_of(truth, sources, system="y ~ Poisson(mean ~ region + age)"):
    models = [Model(text) for text in sources]
    datasets = {model.name: data for model, data in zip(models, sources.values(), strict=True)}
    settings = {"n_burnin": 60, "n_sim": 60, "n_chain": 1, "seed": 1}
    fit = quietly(estimate_counts, Model(system), truth, data_models=models, datasets=datasets, **settings)
    assert all(np.isfinite(fit._stored(variable.path)).all() for variable in fit._plan.variables)
    return fit.fetch("y").to_numpy()


def simulated(mean):
    rng = np.random.default_rng(1)
    truth = Counts(rng.poisson(mean * rng.lognormal(0, 0.1, (10, 8))), COORDS)
    return truth, Counts(rng.poisson(0.9 * truth.to_numpy()), COORDS)


@pytest.mark.parametrize("mean", [0, 0.3, 5, 1e9])
@pytest.mark.parametrize("total", ["Round3()", "PoissonBinomial(prob = 0.99)"])
def test_counts_from_none_to_billions(mean, total):
    truth, register = simulated(mean)
    by_age, by_region = (truth.collapse_dimension(name).round3(seed=1) for name in COORDS)
    y = draws_of(register, {"x ~ Poisson(mean ~ 1)": register, f"a ~ {total}": by_age, f"r ~ {total}": by_region})
    slack = 2 if total == "Round3()" else 4 + np.sqrt(10 * mean)
    assert np.abs(y.sum(0) - by_age.to_numpy()[:, None]).max() <= slack
    assert np.abs(y.mean(-1) - truth.to_numpy()).max() <= 2 + 5 * np.sqrt(mean)
    assert mean < 1 or (y.std(-1) > 0.2 * np.sqrt(mean)).all()


@pytest.mark.parametrize(
    "model",
    [
        "x ~ Poisson(mean ~ age), age ~ DLM()",
        "x ~ Poisson(mean ~ age), age ~ AR()",
        "x ~ Poisson(mean ~ age), age ~ Spline()",
        "x ~ Poisson(mean ~ age), age ~ Flat(), prior_sd = 0.001",
        "x ~ Poisson(mean ~ age), age ~ Exch(error = Error(robust = TRUE)), prior_sd = 0",
        "x ~ Poisson(mean ~ age * region)",
        "x ~ Poisson(mean ~ age), lower = 0.8, upper = 0.9",
        "x ~ Poisson(mean ~ age, variation = Gamma(), rounded = TRUE)",
        "x ~ Binomial(mean ~ age), age ~ DLM(trend = NULL)",
    ],
)
def test_any_prior_in_a_data_model(model):
    truth, register = simulated(1e5)
    totals = truth.collapse_dimension("region")
    y = draws_of(register, {model: register.round3(seed=1), "a ~ PoissonBinomial(prob = 0.98)": totals})
    assert np.abs(np.median(y, axis=-1) / truth.to_numpy() - 1).max() < 0.02


def test_one_cell_and_a_source_that_says_nothing():
    one = Counts([7], {"region": ["A"]})
    y = draws_of(
        one,
        {"x ~ NormalFixed(mean = 0, sd = 1)": one, "z ~ NormalFixed(mean = 1, sd = 0.01)": one},
        "y ~ Poisson(mean ~ 1)",
    )
    assert (y == 7).all()


def test_cells_that_are_seen_only_in_one_grand_total():
    truth, _ = simulated(50)
    truth = truth.add_dimension("year", [2020])
    y = draws_of(
        truth,
        {"x ~ Round3()": truth.collapse_dimension(margin="year").round3(seed=1)},
        "y ~ Poisson(mean ~ 1), prior_sd = 0",
    )
    assert y.std(-1).mean() == pytest.approx(np.sqrt(50), rel=0.1)
