"""The structured priors under benchmarks, subtotals, unknown counts and accounts, against answers without MCMC."""

import numpy as np
import pytest
from scipy import special
from support import structured_cases
from support.mixture import MIX, mixture
from support.oracle import gaussian_posterior, sampled_posterior, worst_error
from support.structured import errors
from support.structured_cases import WIDTHS, Case, E, T

from dembase import Counts, Movements, Values
from demest import AgCertain, AgNormal, Model, estimate_account, estimate_counts, estimate_model

pytestmark = pytest.mark.filterwarnings("ignore:.*converged")
# In standard errors. Several thousand moments are compared in all.
TOLERANCE = 5


def mix(p):
    classes = mixture(p, "time:sex", 2, n_step=T)[:, :, 0]
    # Neither is stored under this name.
    del p.scales["time:sex/first weight"], p.scales["time:sex/mean"]
    return 0.2 * p.normal(T, 1) + errors(p, "sex", 2) + classes + errors(p, "time:sex", T, 2)


TIED = structured_cases.CASES
CASES = TIED | {
    "mix": Case(
        ("copy", "time", "sex"), ("time * sex", f"time ~ ExchFixed(sd = 0.2), sex ~ Exch({E}), time:sex ~ {MIX}"), mix
    )
}
# An account adds time to data that lack it, and a saturated model would then cease to be one.
IN_ACCOUNTS = [name for name, example in CASES.items() if {"time", "copy"} & {*example.dims}]


def run(example):
    """A mixture visits its tails rarely, and batches that are shorter than the wait understate the error."""
    return {"n_burnin": 300, "n_sim": 40_000 if example.terms is mix else 6000, "n_chain": 1, "seed": 1}


def each_case(*quick, among=CASES):
    names = [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in among]
    return pytest.mark.parametrize("name", names)


def by_draw(array, dims):
    """As [draw, cell], in the order of `dims`. Any other dimension has one label."""
    order = [array.dims.index(name) for name in ("iteration", *dims)]
    return np.moveaxis(array.to_numpy(), order, range(len(order))).reshape(array.shape[-1], -1)


def check(fit, prefix, answers, cells, centre):
    scales = {name: fit.fetch(f"{prefix}/hyper/{name}").to_numpy() for name, _ in answers if name != "cells"}
    error, what = worst_error(answers, scales, cells, centre)
    assert error < TOLERANCE, what


def check_rates(fit, prefix, example, log_likelihood):
    """`log_likelihood` takes the rates, and a standard normal for each draw, which sets another model's level."""
    centre, rng = np.zeros(example.shape), np.random.default_rng(4)

    def cells(p):
        p.s = 1
        return example.cells(p)

    answers = sampled_posterior(
        cells, lambda eta: log_likelihood(np.exp(eta), rng.standard_normal(eta.shape[-1])), centre, 200_000
    )
    rates = fit.fetch(f"{prefix}/likelihood/rate")
    check(fit, prefix, answers, np.log(by_draw(rates, example.dims)), centre)


def few_counts(example):
    """So few that importance sampling from the prior works, and that the sampler's surrogate is poor."""
    rng = np.random.default_rng(3)
    exposure = rng.uniform(0.5, 1.5, example.shape) * min(0.4, 6 / np.prod(example.shape))
    return rng.poisson(exposure).astype(float), exposure


def rates_model(example):
    return example.model("Poisson(mean ~ {})", np.exp)


def level_model(text, mean, **options):
    """Its one unknown trades off against the case's terms, which brings in the moves that carry the counts along."""
    return Model(text, f"(Intercept) ~ ExchFixed(mean = {mean}, sd = 0.3)", prior_sd=0, **options)


def poisson(y, expected):
    return special.xlogy(y[..., None], expected) - expected


def poisson_of_poisson(y, rate, expected):
    """y ~ Poisson(rate * n), with n ~ Poisson(expected) summed out: Neyman's type A distribution."""
    x = expected * np.exp(-rate)
    touchard = sum(special.stirling2(y.astype(int), k)[..., None] * x**k for k in range(int(y.max()) + 1))
    return special.xlogy(y[..., None], rate) + x - expected + np.log(touchard)


@pytest.mark.parametrize("sd", [0.05, pytest.param(0, marks=pytest.mark.slow)])
@each_case("bym2_under_bym2", "cohort", among=TIED)
def test_under_a_benchmark(name, sd):
    """With normal data, a benchmark on the mean of each label of the last dimension is one more linear observation."""
    example, rng = CASES[name], np.random.default_rng(2)
    y, last = example.simulate(rng), example.dims[-1]
    groups = y.reshape(-1, y.shape[-1])
    target = groups.mean(axis=0) + 0.1 * rng.standard_normal(y.shape[-1])

    def model(p):
        p.s = np.std(y, ddof=1)
        cells = example.cells(p)
        cells = cells.reshape(*groups.shape, *cells.shape[-2:])
        noise = np.r_[np.full(len(cells), 0.3), max(sd, 1e-5)]
        return np.concatenate([cells, cells.mean(axis=0, keepdims=True)]), noise[:, None, None, None]

    data, value = np.vstack([groups, target]), Values(target, {last: example.coords[last]})
    benchmark = AgNormal(value, sd) if sd else AgCertain(value)
    written = example.model("Normal(mean ~ {}, sd = 0.3)", lambda eta: eta, aggregate=benchmark)
    fit = estimate_model(written, Values(y, example.coords), **run(example))
    cells = np.hstack([by_draw(fit.mean, example.dims), by_draw(fit.fetch("model/aggregate/value"), [last])])
    check(fit, "model", gaussian_posterior(model, data, data, 6000), cells, data)


@each_case("spline_under_dlm", among=TIED)
def test_under_subtotals(name):
    """The first two labels of the last dimension are known only by their sums."""
    example = CASES[name]
    (y, exposure), (*others, last) = few_counts(example), example.dims
    total, pair = y[..., :2].sum(axis=-1), example.coords[last][:2]
    both = {"age": "0-2", "time": "2001-2002"}.get(last, "both")
    merger = {last: {label: both if label in pair else label for label in example.coords[last]}}
    totals = Counts(total[..., None], {dim: example.coords[dim] for dim in others} | {last: [both]})
    masked = Counts(y, example.coords).set_subarray(np.nan, **{last: pair})
    masked = masked.attach_subtotals(totals, concordances=merger if both == "both" else None)

    def log_likelihood(rate, _):
        expected = exposure[..., None] * rate
        merged = poisson(total, expected[..., :2, :].sum(axis=-2))
        return merged + poisson(y, expected)[..., 2:, :].sum(axis=-2)

    fit = estimate_model(rates_model(example), masked, Counts(exposure, example.coords), **run(example))
    check_rates(fit, "model", example, log_likelihood)


@each_case("svd_under_svd", "dlm_from_zero_under_spline")
def test_as_the_system_model_of_counts(name):
    """A binomial sample of a Poisson count is Poisson."""
    example = CASES[name]
    y, exposure = few_counts(example)
    seen = Counts(y, example.coords)
    sources = {"data_models": [level_model("seen ~ Binomial(mean ~ 1)", 0)], "datasets": {"seen": seen}}
    fit = estimate_counts(rates_model(example), seen, Counts(2 * exposure, example.coords), **sources, **run(example))
    check_rates(fit, "model", example, lambda r, z: poisson(y, 2 * exposure[..., None] * r * special.expit(0.3 * z)))


@each_case("second_order_under_first")
def test_as_a_data_model_of_counts(name):
    example = CASES[name]
    y, exposure = few_counts(example)
    seen, truth = Counts(y, example.coords), level_model("truth ~ Poisson(mean ~ 1)", 0)
    sources = {"data_models": [rates_model(example)], "datasets": {"y": seen}}
    fit = estimate_counts(truth, seen, Counts(exposure, example.coords), **sources, **run(example))
    check_rates(
        fit, "data_models/y", example, lambda r, z: poisson_of_poisson(y, r, exposure[..., None] * np.exp(0.3 * z))
    )


def arrivals_only(example, name, system_model, data_model, y):
    """An account whose population does not restrain its one flow, which is then as free as a table of counts."""
    coords = example.coords | {"time": example.coords.get("time", ["2001"])}
    if "age" in coords:
        coords["age"] = [*"012345", "6+"]
    stocks = coords | {"time": ["2000", *coords["time"]]}
    population, flow = (Counts(np.ones([*map(len, each.values())]), each) for each in (stocks, coords))
    seen = Counts(y, example.coords)
    return estimate_account(
        Movements(population, entries={name: flow}, seed=1),
        system_models=[level_model("population ~ Poisson(mean ~ 1)", 0), system_model],
        data_models=[data_model],
        datasets={data_model.name: seen if "time" in example.dims else seen.add_dimension("time", ["2001"])},
        use_prior_popn=False,
        **run(example),
    )


@each_case("bym2_with_a_fixed_share", among=[name for name in IN_ACCOUNTS if "age" not in CASES[name].dims])
def test_as_a_system_model_of_an_account(name):
    """The other cases have uneven age groups, which an account cannot."""
    example = CASES[name]
    y, _ = few_counts(example)
    system = example.model("Poisson(mean ~ {}, use_expose = FALSE)", np.exp)
    fit = arrivals_only(example, "y", system, level_model("seen ~ Binomial(mean ~ 1)", -1, series="y"), y)
    check_rates(fit, "system_models/y", example, lambda r, z: poisson(y, r * special.expit(0.3 * z - 1)))


@each_case("moving_svd", among=IN_ACCOUNTS)
def test_as_a_data_model_of_an_account(name):
    example = CASES[name]
    y, _ = few_counts(example)
    # Each datum covers two triangles of each year of age, and the open group is one year wide.
    widths = 2 * np.array([*WIDTHS[:-1], 1])
    shape = [-1 if dim == "age" else 1 for dim in (*example.dims, "draw")]
    n_cell = widths.reshape(shape) if "age" in example.dims else 1
    level = np.log(y.mean() / np.mean(n_cell))
    system = level_model("arrivals ~ Poisson(mean ~ 1, use_expose = FALSE)", level)
    fit = arrivals_only(example, "arrivals", system, example.model("Poisson(mean ~ {})", np.exp, series="arrivals"), y)
    check_rates(fit, "data_models/y", example, lambda r, z: poisson_of_poisson(y, r, n_cell * np.exp(level + 0.3 * z)))
