"""Mixing where counts are large or the level is weakly known, and the fit to the real administrative sources."""

import numpy as np
import pytest
from support.fits import quietly

from dembase import Counts
from demest import Model, estimate_counts

COORDS = {"region": list("ABCDEFGH"), "age": [f"{a}-{a + 9}" for a in range(0, 60, 10)], "year": range(2001, 2007)}


def fit_of(scale, anchor):
    """A register with steady coverage, and either accurate totals or a census of the first year that is 3% out."""
    rng = np.random.default_rng(5)
    mean = scale * np.geomspace(100, 3000, 8)[:, None, None] * np.linspace(1.2, 0.6, 6)[:, None] * np.ones(6)
    truth = Counts(rng.poisson(mean * np.exp(rng.normal(0, 0.05, mean.shape))), COORDS)
    coverage = np.linspace(0.8, 0.95, 6)[:, None] * np.exp(rng.normal(0, 0.01, mean.shape))
    register = Counts(rng.poisson(coverage * truth.to_numpy()), COORDS)
    if anchor == "totals":
        model, data = Model("x ~ PoissonBinomial(prob = 0.98)"), truth.collapse_dimension("region")
    else:
        model, data = Model("x ~ PoissonGamma(shape = 1000, rate = 1000)"), truth.subarray(year=["2001"])
        data = Counts._build(1.0 * rng.poisson(data.to_numpy() * rng.gamma(1000, 1e-3, data.shape)), data.dimensions)
    sources = {
        "data_models": [Model("register ~ Poisson(mean ~ age)"), model],
        "datasets": {"register": register, "x": data},
    }
    system = Model("y ~ Poisson(mean ~ age + region)")
    return quietly(estimate_counts, system, register, **sources, n_chain=2, n_sim=1000, seed=1), truth


@pytest.mark.parametrize("anchor", ["totals", "census"])
@pytest.mark.parametrize("scale", [1, 100])
def test_mixing_does_not_collapse_when_counts_are_large(scale, anchor):
    fit, truth = fit_of(scale, anchor)
    table = fit.summary().to_frame()
    assert table["ess"].min() > 60, table.sort_values("ess").head()
    z = (fit.fetch("y").to_numpy().mean(-1) - truth.to_numpy()) / fit.fetch("y").to_numpy().std(-1)
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.5


@pytest.mark.slow
def test_the_administrative_sources(shared):
    import counts

    found = counts.measure(*counts.read(shared / "data"))
    assert found["converged"]
    assert 0.93 < found["share of truth in 95% intervals"] < 0.97
    assert found["mean absolute error"] < found["the same, rescaled by age"] < found["the same, health register"]
