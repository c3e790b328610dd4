import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats
from support.fits import COORDS, quietly, small_data, small_fit

import demest
from dembase import Counts, DemographicError, Values
from demest import Model, estimate_model
from demest.checking import pointwise
from demest.plan.model import plan_model

DENSITIES = {
    "Poisson": lambda y, eta, size, own: stats.poisson.logpmf(y, size * np.exp(eta)),
    "Binomial": lambda y, eta, size, own: stats.binom.logpmf(y, size, special.expit(eta)),
    "Normal": lambda y, eta, size, own: stats.norm.logpdf(y, eta, own / np.sqrt(size)),
}


def on_a_fine_grid(density, mu, sd, lower, upper):
    """Simpson's rule, on a grid that closes in on where the mass is."""
    low, high = max(lower, min(mu - 12 * sd, -40)), min(upper, max(mu + 12 * sd, 40))
    for _ in range(4):
        grid = np.linspace(low, high, 2001)
        logs = np.fmax(density(grid), -np.inf) + stats.truncnorm.logpdf(
            grid, (lower - mu) / sd, (upper - mu) / sd, mu, sd
        )
        kept = np.flatnonzero(logs > logs.max() - 30)
        low, high = grid[max(kept[0] - 1, 0)], grid[min(kept[-1] + 1, 2000)]
    return logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=grid))


@pytest.mark.parametrize("n", [30, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("bounds", [{}, {"lower": 0.01, "upper": 0.3}], ids=["free", "bounded"])
@pytest.mark.parametrize("kind", DENSITIES)
def test_the_integral_from_zeros_to_huge_counts_and_from_tiny_to_huge_noise(kind, bounds, n):
    ones, rng = Counts([1, 1], {"a": ["x", "y"]}), np.random.default_rng(1)
    hierarchy = plan_model(Model(f"y ~ {kind}(mean ~ 1)", **bounds), ones, None if kind == "Normal" else ones).hierarchy
    outcome, lower, upper = hierarchy.outcome, hierarchy.lower, hierarchy.upper
    size, mu = np.round(10 ** rng.uniform(0, 8, n)), rng.normal(-3, 2, n)
    sd, own = 10 ** rng.uniform(-3, 1.3, n), 10 ** rng.uniform(-2, 1, n)
    y = outcome.simulate(outcome.inverse_link((mu + 2 * sd * rng.normal(size=n)).clip(-30, 1)), size, rng, own)
    y[::5], y[1::10] = 0, size[1::10] if kind == "Binomial" else y[1::10]
    with np.errstate(all="ignore"):
        expected = [
            on_a_fine_grid(lambda eta: DENSITIES[kind](y[i], eta, size[i], own[i]), mu[i], sd[i], lower, upper)  # noqa: B023
            for i in range(n)
        ]
    for start in (mu, outcome.start(y, size)):
        found = pointwise.marginal(hierarchy, y, size, mu, sd, own, outcome.inverse_link(start))
        np.testing.assert_allclose(found, expected, atol=1e-5, rtol=1e-9)


@pytest.mark.parametrize("kind", ["Poisson", "Binomial"])
def test_the_integral_does_not_depend_on_where_the_search_for_its_peak_starts(kind):
    """Under enormous noise the integrand is a plateau that ends in a cliff."""
    ones, rng, n = Counts([1, 1], {"a": ["x", "y"]}), np.random.default_rng(2), 8000
    hierarchy = plan_model(Model(f"y ~ {kind}(mean ~ 1)"), ones, ones).hierarchy
    size, mu, sd = np.round(10 ** rng.uniform(0, 5, n)), rng.normal(-8, 5, n), 10 ** rng.uniform(0, 2, n)
    theta = hierarchy.outcome.inverse_link(np.minimum(mu + sd * rng.normal(size=n), 8 if kind == "Poisson" else 99))
    y = hierarchy.outcome.simulate(theta, size, rng)
    found = [
        pointwise.marginal(hierarchy, y, size, mu, sd, None, x) for x in (theta, hierarchy.outcome.inverse_link(mu))
    ]
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("power", [0.3, 1, 2])
def test_a_box_cox_link_whose_rates_reach_zero(power):
    ones, rng, n = Counts([1, 1], {"a": ["x", "y"]}), np.random.default_rng(3), 20
    hierarchy, edge = plan_model(Model(f"y ~ Poisson(mean ~ 1, boxcox = {power})"), ones, ones).hierarchy, -1 / power
    y, size = rng.choice([0.0, 1, 3, 40], n), 10 ** rng.uniform(0, 3, n)
    mu, sd = edge + rng.normal(0.2, 0.3, n), 10 ** rng.uniform(-1, 0, n)
    # On the scale of the log rate, the edge is out of the way.
    rate = np.exp(np.linspace(-90, 6, 20_001))[:, None]
    prior = stats.norm.logpdf((rate**power - 1) / power, mu, sd) - stats.norm.logsf(edge, mu, sd) + power * np.log(rate)
    expected = special.logsumexp(stats.poisson.logpmf(y, rate * size) + prior, axis=0) + np.log(96 / 20_000)
    for theta in ((y + 0.5) / size, np.ones(n), np.zeros(n)):
        np.testing.assert_allclose(pointwise.marginal(hierarchy, y, size, mu, sd, None, theta), expected, atol=1e-5)


def draws(fit, path):
    return fit.fetch(path).to_numpy()


def test_closed_forms():
    y, exposure = small_data()
    cells, size = y.to_numpy()[..., None], exposure.to_numpy()[..., None]
    fit = small_fit(Model("y ~ Poisson(mean ~ age + region, variation = Gamma())"))
    mean, shape = size * np.exp(draws(fit, "prior/mean")), draws(fit, "shape")
    np.testing.assert_allclose(
        fit.log_likelihood().to_numpy(), stats.nbinom.logpmf(cells, shape, shape / (shape + mean))
    )

    fit = small_fit(Model("y ~ Poisson(mean ~ age + region)", prior_sd=0))
    np.testing.assert_allclose(fit.log_likelihood().to_numpy(), stats.poisson.logpmf(cells, size * fit.rate.to_numpy()))

    for sd in ("", ", sd = 3", ", sd = 0"):
        fit = small_fit(
            Model(f"y ~ Normal(mean ~ age + time{sd})"), (Values(cells[..., 0], COORDS), None, exposure / 1000)
        )
        own = float(sd[-1]) if sd else draws(fit, "likelihood/sd")
        spread = np.sqrt(draws(fit, "prior/sd") ** 2 + own**2 * 1000 / size)
        expected = stats.norm.logpdf(cells, draws(fit, "prior/mean"), spread)
        np.testing.assert_allclose(fit.log_likelihood().to_numpy(), expected, atol=1e-7)


def refit_case(kind):
    rng, coords = np.random.default_rng(4), {"area": list("abcd"), "kind": list("uvwxyz")}
    size = np.round(10 ** rng.uniform(0.5, 4, (4, 6)))
    eta = -2 + rng.normal(0, 0.5, (4, 1)) + rng.normal(0, 0.4, size.shape)
    if kind == "normal":
        data = Values(eta + rng.normal(0, 2, size.shape) / np.sqrt(size), coords), None, Values(size, coords)
        # Default priors would follow the data, and so differ between refits.
        priors = "(Intercept) ~ ExchFixed(sd = 5), area ~ Exch(error = Error(scale = H)), prior_sd = H"
        return Model("y ~ Normal(mean ~ area, sd = 2)", priors, env={"H": demest.HalfT(scale=1)}), data
    model = {
        "poisson": Model("y ~ Poisson(mean ~ area)"),
        "gamma": Model("y ~ Poisson(mean ~ area, variation = Gamma(median = 10))"),
        "binomial": Model("y ~ Binomial(mean ~ area)"),
        "saturated": Model("y ~ Poisson(mean ~ area * kind)"),
    }[kind]
    return model, (Counts(rng.binomial(size.astype(int), special.expit(eta)), coords), Counts(size, coords))


def log_mean_exp(logs):
    """With its Monte Carlo standard error, from 40 batches."""
    batches = np.exp(logs - logs.max()).reshape(40, -1).mean(axis=1)
    return logs.max() + np.log(batches.mean()), batches.std(ddof=1) / np.sqrt(40) / batches.mean()


@pytest.mark.parametrize(
    ("kind", "n_sim", "step"),
    [
        ("poisson", 1000, 6),
        *[
            pytest.param(kind, 4000, 1, marks=pytest.mark.slow)
            for kind in ("poisson", "gamma", "binomial", "normal", "saturated")
        ],
    ],
)
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_agrees_with_real_refits(kind, n_sim, step):
    """A refit without a cell imputes that cell's parameter, at which scipy gives the density of what was left out."""
    import arviz

    model, (y, *sizes) = refit_case(kind)
    settings = {"n_sim": n_sim, "n_chain": 4, "n_core": 1}
    fit = quietly(estimate_model, model, y, *sizes, seed=1, **settings)
    loo = arviz.loo(fit.to_arviz(), pointwise=True)
    estimates, ks = (np.ravel(x) for x in (loo["loo_i"] if arviz.__version__ < "1" else loo.elpd_i, loo.pareto_k))
    logs, name = fit.log_likelihood().to_numpy().reshape(24, -1), fit._plan.hierarchy.outcome.name
    density, errors, gaps = DENSITIES[type(model.likelihood).__name__], [], []
    for i in range(0, 24, step):
        cells = y.to_numpy().copy()
        cells.flat[i] = np.nan
        refit = quietly(estimate_model, model, y._build(cells, y.dimensions), *sizes, seed=2 + i, **settings)
        eta = refit._plan.hierarchy.outcome.link(draws(refit, f"likelihood/{name}").reshape(24, -1)[i])
        exact, se = log_mean_exp(density(y.to_numpy().flat[i], eta, sizes[-1].to_numpy().flat[i], 2))
        gaps.append(estimates[i] - exact)
        errors.append(gaps[-1] / np.hypot(se, log_mean_exp(-logs[i])[1]))
    print(f"{kind}: largest gap {np.abs(gaps).max():.3f}, total {sum(gaps):.3f}, largest k {ks.max():.2f}")
    # Importance sampling is only meant to hold where ArviZ does not warn.
    reliable = ks[::step] < 0.7
    assert reliable.mean() > 0.75 and np.abs(errors)[reliable].max() < 4.5


def test_cells_without_a_datum_are_left_out():
    y, exposure = (x.to_numpy().copy() for x in small_data())
    y[1, 1, 1] = exposure[1, 1, 1] = y[:, 3] = 0
    zeros = Values([1, 1, 1, 0], {"age": COORDS["age"]})
    model = Model("y ~ Poisson(mean ~ age + time, structural_zeros = zeros)", env={"zeros": zeros})
    fit, seen = small_fit(model, (Counts(y, COORDS), Counts(exposure, COORDS))), np.ones(y.shape, bool)
    seen[0, 0, 0] = seen[1, 1, 1] = seen[:, 3] = False
    logs, group = fit.log_likelihood().to_numpy(), fit.to_arviz().log_likelihood["y"]
    assert np.isfinite(logs[seen]).all() and np.isnan(logs[~seen]).all()
    assert group.dims == ("chain", "draw", "cell")
    assert [group[name].values[0] for name in COORDS] == ["North", "0-4", "2002"]
    np.testing.assert_allclose(group[1, 2:5, 3].values, logs[seen][3, 32:35])
    np.testing.assert_allclose(group.values.reshape(60, -1).T, logs[seen])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("missing", [True, False])
def test_arviz_works_as_written_and_the_integrals_wait_until_they_are_wanted(missing, monkeypatch, tmp_path):
    import arviz
    import matplotlib.pyplot as plt

    model, marginal, calls = Model("y ~ Poisson(mean ~ region)"), pointwise.marginal, []
    monkeypatch.setattr(pointwise, "marginal", lambda *args: calls.append(1) or marginal(*args))
    coords = {"region": COORDS["region"], "sex": ["F", "M"]}
    fit = small_fit(model, small_data(coords, missing), n_sim=100, filename=tmp_path / "fit.nc")
    data = fit.to_arviz()
    assert len(arviz.summary(data)) == 6 + 3 + 3
    assert arviz.plot_trace(data) is not None and not calls
    plt.close("all")
    assert arviz.loo(data).n_data_points == 6 - 2 * missing
    assert pickle.loads(pickle.dumps(data)).log_likelihood["y"].equals(data.log_likelihood["y"])
    assert len(calls) == 1


def test_no_number_is_given_where_leaving_out_a_cell_has_no_meaning():
    y, exposure = small_data(missing=False)
    model, quick = Model("y ~ Poisson(mean ~ age)"), {"n_burnin": 5, "n_sim": 5, "n_chain": 1}
    tied = Model("y ~ Poisson(mean ~ age)", aggregate=demest.AgNormal(0.05, 0.01))
    sources = {"data_models": [Model("register ~ PoissonBinomial(prob = 0.9)")], "datasets": {"register": y}}
    fits = {
        "ties cells together": small_fit(tied, (y, exposure), **quick),
        "randomly rounded": small_fit(Model("y ~ Poisson(mean ~ age, rounded = TRUE)"), (3 * y, exposure), **quick),
        "dispersion": small_fit(Model("y ~ CMP(mean ~ age)"), **quick),
        "different data sets": demest.pool_fits([small_fit(model, **quick)] * 2),
        "from estimate_model": quietly(demest.estimate_counts, model, y, exposure, **sources, **quick),
    }
    for reason, fit in fits.items():
        with pytest.raises(DemographicError, match=reason):
            fit.log_likelihood()
        assert not hasattr(fit.to_arviz(), "log_likelihood")
