"""Each structured prior, alone and under each kind of parent, against posteriors found without MCMC."""

from functools import cache

import numpy as np
import pytest
from support.oracle import batch_means, gaussian_posterior, sampled_posterior, worst_error
from support.structured_cases import CASES

from dembase import Counts, Values
from demest import estimate_model
from demest.plan import schedule
from demest.plan.layout import element_index
from demest.plan.model import plan_model

# In standard errors. About 3,000 moments are compared in all.
TOLERANCE = 5
# Left to the slow test, or covered by the forecasts below.
COSTLY = {
    "moving_svd_under_its_like",
    "cohort_by_sex",
    "fixed_cohorts",
    "fixed_moving_svd",
    "bym2_alone_in_an_interaction",
}


def sample(plan, n, split=False):
    """Draws of the scales by name, and of the cells on the link scale in the order of y."""
    hierarchy, chain = plan.hierarchy, plan.chain(np.random.SeedSequence(1))
    draws = {variable.path: np.empty((n, *variable.shape)) for variable in plan.variables}
    chain.burn(300, 300)
    for block in chain.sampler.blocks:
        block.state["split"][:] = split
    chain.draw(draws)
    order, cells = hierarchy.layout, chain.sampler.cells.state
    parts = (
        t.effect(draws.get)[-1].ravel()[element_index(order.lengths, t.stored_dims, order.dims)]
        for t in hierarchy.terms
    )
    np.testing.assert_allclose(cells["anchor"] + cells["mean"], sum(parts), atol=1e-8)
    scales = {"/".join(v.path[-2:]): draws[v.path] for v in plan.variables if v.role == "scale"}
    return scales, hierarchy.outcome.link(draws[plan.variables[0].path].reshape(n, -1)[:, hierarchy.position])


def normal_errors(name, n_scale, n_draw, split=False, sd=0.3):
    example, rng = CASES[name], np.random.default_rng(2)
    y = example.simulate(rng)
    y.flat[3] = np.nan
    weights, centre = rng.uniform(0.5, 2, y.shape), np.nan_to_num(y)

    def model(p):
        p.s = np.nanstd(y, ddof=1)
        return example.cells(p), 0.3 / np.sqrt(weights)[..., None, None]

    written = example.model(f"Normal(mean ~ {{}}, sd = {sd})", lambda eta: eta)
    plan = plan_model(written, Values(y, example.coords), weights=Values(weights, example.coords))
    return worst_error(gaussian_posterior(model, y, centre, n_scale), *sample(plan, n_draw, split), centre)


@pytest.mark.parametrize("name", [name for name in CASES if name not in COSTLY])
def test_against_dense_algebra(name):
    """Split blocks run their sweeps late, so other moves are less able to hide a fault in those."""
    error, what = normal_errors(name, 3000, 4000, split=True)
    assert error < TOLERANCE, what


def test_the_comparison_notices_a_slightly_different_posterior():
    assert normal_errors("dlm_from_zero_under_spline", 3000, 4000, sd=0.35)[0] > TOLERANCE


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_closely_against_dense_algebra(name):
    error, what = normal_errors(name, 10_000, 15_000)
    assert error < TOLERANCE, what


@cache
def poisson_problem(name):
    """Counts so small that the surrogate is poor, and moves are often refused."""
    example, rng = CASES[name], np.random.default_rng(3)
    exposure = rng.uniform(0.2, 0.8, example.shape)
    y, centre = rng.poisson(exposure), np.zeros(example.shape)
    answers = sampled_posterior(
        example.cells, lambda eta: y[..., None] * eta - exposure[..., None] * np.exp(eta), centre, 100_000
    )
    return Counts(y, example.coords), Counts(exposure, example.coords), answers, centre


@pytest.mark.parametrize("route", ["together", "in pieces", "split"])
@pytest.mark.parametrize("name", ["bym2_under_bym2", "spline_under_dlm", "svd_under_svd"])
def test_poisson_counts_against_importance_sampling(name, route, monkeypatch):
    if route != "together":
        monkeypatch.setattr(schedule, "LARGE", 0)
    y, exposure, answers, centre = poisson_problem(name)
    plan = plan_model(CASES[name].model("Poisson(mean ~ {})", np.exp), y, exposure)
    error, what = worst_error(answers, *sample(plan, 6000, split=route == "split"), centre)
    assert error < TOLERANCE, what


@pytest.mark.filterwarnings("ignore:.*converged")
@pytest.mark.parametrize(
    "name, along, n_new",
    [
        ("moving_svd", "time", 2),
        ("fixed_moving_svd", "group", 1),
        ("cohort", "time", 2),
        ("fixed_cohorts", "group", 1),
        ("second_order_under_first", "time", 2),
        ("second_order_under_first", "group", 1),
        ("spline_under_dlm", "group", 1),
        ("bym2_alone_in_an_interaction", "group", 1),
    ],
)
def test_a_forecast_is_the_posterior_of_missing_cells(name, along, n_new):
    example = CASES[name]
    y, labels = example.simulate(np.random.default_rng(2)), example.coords[along]
    new = np.indices(y.shape)[example.dims.index(along)] >= len(labels) - n_new
    masked, centre = np.where(new, np.nan, y), np.zeros(y.shape)
    n_scale = 500 if name.startswith("fixed") else 3000
    answers = gaussian_posterior(lambda p: (example.cells(p), 0.3), masked, centre, n_scale)

    past = Values(y, example.coords).subarray(**{along: labels[:-n_new]})
    fit = estimate_model(
        example.model("Normal(mean ~ {}, sd = 0.3)", lambda eta: eta), past, n_sim=4000, n_chain=1, seed=1
    )
    forecast = fit.predict(labels=labels[-n_new:], along=along, seed=1)
    draws = forecast.mean.to_numpy().reshape(new.sum(), -1).T
    for power in (1, 2):
        (found, mcse), (mean, se) = batch_means(draws**power), answers["cells", power]
        assert np.max(abs(found - mean[new.ravel()]) / np.hypot(mcse, se[new.ravel()])) < TOLERANCE
    assert all(np.isfinite(forecast.fetch(path).to_numpy()).all() for path in forecast.contents() if "hyper" in path)
