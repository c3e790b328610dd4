"""Data that must be refused, and awkward data that must fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from dembase import Counts, DemographicError, Values
from demest import Model, estimate_model
from demest.plan.model import plan_model

COORDS = {"age": ["0-19", "20-39", "40-59", "60+"], "region": ["a", "b", "c", "d", "e"]}
POISSON, BINOMIAL = Model("y ~ Poisson(mean ~ age + region)"), Model("y ~ Binomial(mean ~ age + region)")
NORMAL = Model("y ~ Normal(mean ~ age + region)")
CELL = r"\(age=20-39, region=c\)"


def table(value, cell=None, kind=Counts):
    cells = np.broadcast_to(np.asarray(value, dtype=float), (4, 5)).copy()
    if cell is not None:
        cells[1, 2] = cell
    return kind(cells, COORDS)


def converged(model, *data, **options):
    fit = estimate_model(model, *data, seed=1, **options)
    assert fit.summary().converged
    return fit


@pytest.mark.parametrize(
    "model, y, exposure, message",
    [
        (POISSON, table(3, -1), table(50), f"negative counts(?s:.*)-1 at {CELL}"),
        (POISSON, table(3, -2), None, f"negative counts(?s:.*){CELL}"),
        (POISSON, table(3, 0.5), table(50), f"not whole numbers(?s:.*){CELL}"),
        (POISSON, table(3), table(50, 0), f"events in cells with no exposure(?s:.*){CELL}"),
        (POISSON, table(3), table(50, -1), f"`exposure` has negative(?s:.*){CELL}"),
        (POISSON, table(3), table(50, np.nan), f"`exposure` is missing(?s:.*){CELL}"),
        (POISSON, table(3), table(50).subarray(region=["a", "b", "c"]), "does not cover(?s:.*)d, e"),
        (POISSON, table(3), table(50).set_age_max(40), r"does not cover(?s:.*)40\+"),
        (POISSON, table(3, kind=Values), table(50), "must be Counts"),
        (POISSON, np.ones((4, 5)), None, "must be Counts or Values"),
        (POISSON, Counts([[1, 2]], {"age": ["0+"], "iteration": [1, 2]}), None, "one value for each cell"),
        (BINOMIAL, table(3, 51), table(50), f"more successes than(?s:.*)51 at {CELL}"),
        (BINOMIAL, table(3), table(50, 7.5), f"numbers of trials(?s:.*){CELL}"),
        (BINOMIAL, table(3), None, "needs exposure"),
        (NORMAL, table(3), table(50), "does not use exposure"),
        (Model("y ~ Round3()"), table(3), table(3), "data model"),
        (Model("y ~ Poisson(mean ~ agee)"), table(3), table(50), "Did you mean `age`"),
        (Model("y ~ Poisson(mean ~ age)", upper=1, prior_sd=0), table(3), table(50), "Bounds need"),
        (Model("y ~ Normal(mean ~ age, sd = 0)", upper=5), table(3, 6), None, f"outside the bounds(?s:.*){CELL}"),
        (Model("y ~ Poisson(mean ~ age, structuralZeros = 'diag')"), table(3), None, "no origin and destination"),
        (Model("y ~ Poisson(mean ~ sd)"), Counts([1, 2], {"sd": ["a", "b"]}), None, "cannot be called `sd`"),
        ("y ~ Poisson(mean ~ age)", table(3), None, "must be a Model"),
    ],
)
def test_bad_data_are_named(model, y, exposure, message):
    with pytest.raises(DemographicError, match=message):
        estimate_model(model, y, exposure)


def test_weights_are_checked():
    with pytest.raises(DemographicError, match=f"`weights` is 0(?s:.*){CELL}"):
        estimate_model(NORMAL, table(3), weights=table(1, 0, Values))
    with pytest.raises(DemographicError, match="are for a Normal"):
        estimate_model(POISSON, table(3), weights=table(1))


FLAT = ["(Intercept) ~ Flat()", "region ~ Flat()"]
REGIONS = pd.DataFrame({"region": COORDS["region"], "x": [1, 2, 3, 5, 8]})
NO_EVENTS_IN_C = table([3, 4, 0, 2, 5])


@pytest.mark.parametrize(
    "clauses, y, message",
    [
        (FLAT, NO_EVENTS_IN_C, r"effects of `region` at \(region=c\)"),
        (FLAT, table([3, 4, np.nan, 2, 5]), r"effects of `region` at \(region=c\)"),
        (FLAT[:1], table(0), "the intercept"),
        (["age ~ Exch(error = Error(scale = Flat('variance')))", FLAT[0]], table([[3], [4], [5], [0]]), "scale_error"),
        (["priorSD = Flat()", "age ~ Flat()"], table([3, np.nan, np.nan, np.nan, np.nan]), "standard deviations"),
        (["region ~ Exch(Covariates(mean ~ x + I(2 * x), REGIONS, coef = Flat()))"], table(3), "stand in for each"),
        (
            [FLAT[0], "region ~ Exch(Covariates(mean ~ x, REGIONS, coef = Flat()))"],
            table([0, 0, 0, 0, 5]),
            "do not pin",
        ),
    ],
)
def test_improper_posteriors_are_refused(clauses, y, message):
    with pytest.raises(DemographicError, match=f"improper(?s:.*){message}"):
        plan_model(Model("y ~ Poisson(mean ~ age + region)", *clauses, env=globals()), y, table(50))


def test_zeros_on_both_sides_pin_a_flat_slope():
    clauses = [FLAT[0], "region ~ Exch(Covariates(mean ~ x, REGIONS, coef = Flat()))"]
    plan = plan_model(Model("y ~ Poisson(mean ~ region)", *clauses, env=globals()), table([0, 0, 5, 0, 0]), table(50))
    assert ("model", "hyper", "region", "coef") in [variable.path for variable in plan.variables]


def test_flat_effects_are_centred():
    y = table([30, 40, 50, 20, 60])
    fit = converged(Model("y ~ Poisson(mean ~ region)", *FLAT, prior_sd=0), y, table(100))
    # Each region's rate is Gamma(total, exposure), independently.
    expected = special.digamma(y.to_numpy().sum(axis=0))
    draws = fit.fetch("prior/region").to_numpy()
    assert np.abs(draws.mean(axis=1) - (expected - expected.mean())).max() < 5 * draws.std(axis=1).max() / np.sqrt(2000)


@pytest.mark.parametrize("model, name", [(POISSON, "rate"), (BINOMIAL, "prob")])
def test_all_zero_counts(model, name):
    draws = getattr(converged(model, table(0), table(1000)), name).to_numpy()
    assert draws.min() > 0 and np.quantile(draws, 0.95) < 3 / 20_000


@pytest.mark.parametrize("model, name", [(POISSON, "rate"), (BINOMIAL, "prob")])
def test_counts_of_a_thousand_million(model, name):
    y = table(np.random.default_rng(0).integers(1e9, 2e9, (4, 5)))
    draws, direct = getattr(converged(model, y, table(1e12)), name).to_numpy(), y.to_numpy()[..., None] / 1e12
    z = (draws / direct - 1) * np.sqrt(y.to_numpy())[..., None]
    assert abs(z.mean()) < 0.03 and z.std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("y, exposure", [(np.nan, 1000), (0, 0), (np.nan, np.nan)])
def test_a_region_with_no_data(y, exposure):
    fit = converged(POISSON, table([30, 40, y, 20, 50]), table([1000, 1000, exposure, 1000, 1000]))
    spread = np.log(fit.rate.to_numpy()).std(axis=-1).mean(axis=0)
    assert spread[2] > 3 * np.delete(spread, 2).max()


def test_no_data_at_all_give_the_prior():
    fit = converged(Model("y ~ Poisson(mean ~ 1)", prior_sd=0), table(np.nan), table(1))
    assert np.log(fit.rate.to_numpy()).std() == pytest.approx(10, rel=5 / np.sqrt(2 * 4000))


def test_an_intercept_alone_on_one_cell():
    fit = converged(Model("y ~ Poisson(mean ~ 1)"), Counts([400], {"age": ["0+"]}), Counts([1000], {"age": ["0+"]}))
    assert fit.rate.to_numpy().mean() == pytest.approx(0.4, abs=5 * 0.02 / np.sqrt(1000))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_normal_data_in_any_unit(unit):
    y = np.random.default_rng(0).normal(100, 1, (4, 5)) + np.arange(5)
    base, scaled = (converged(NORMAL, table(y * u, kind=Values)).mean.to_numpy() / u for u in (1, unit))
    assert np.abs((scaled - base).mean(axis=-1) / base.std(axis=-1)).max() < 5 * np.sqrt(2 / 1000)


@pytest.mark.filterwarnings("ignore:.*not converged")
def test_constant_normal_data():
    assert np.median(estimate_model(NORMAL, table(7, kind=Values), seed=1).mean.to_numpy()) == pytest.approx(7)


def test_structural_zeros_are_left_out():
    coords = {"region_orig": list("abc"), "region_dest": list("cab")}
    y = np.array([[5, 0, 9], [7, 12, np.nan], [0, 3, 8]])
    diagonal = np.equal.outer(*map(np.array, coords.values()))
    formula, prior = "mean ~ region_orig + region_dest", "(Intercept) ~ ExchFixed(sd = 5)"
    zeros = Model(f"y ~ Poisson({formula}, structuralZeros = 'diag')", prior)
    exposure = Counts(np.full((3, 3), 10), coords)
    fit = converged(zeros, Counts(y, coords), exposure)
    missing = converged(
        Model(f"y ~ Poisson({formula})", prior), Counts(np.where(diagonal, np.nan, y), coords), exposure
    )
    assert not fit.rate.to_numpy()[diagonal].any() and not fit.fetch("y").to_numpy()[diagonal].any()
    np.testing.assert_array_equal(fit.rate.to_numpy()[~diagonal], missing.rate.to_numpy()[~diagonal])
    with pytest.raises(DemographicError, match=r"structural zeros(?s:.*)region_orig=a, region_dest=a"):
        estimate_model(zeros, Counts(np.ones((3, 3)), coords))
