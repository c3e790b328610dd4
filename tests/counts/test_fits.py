"""A fit of counts is read, stored, resumed and forecast like any other."""

import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.fits import assert_same_results, quietly, small_data

import demest
from dembase import Concordance, Counts, DemographicError, DemographicWarning, Values
from demest import Model, estimate_counts, estimate_model

SHORT = {"n_burnin": 45, "n_sim": 30, "n_chain": 2, "seed": 1}


@pytest.fixture(scope="module")
def fit(problem):
    return estimate_counts(**problem, seed=1)


@pytest.fixture(scope="module")
def every_kind(problem, truth):
    """Each data model that has a state of its own, and a concordance."""
    islands = Concordance({"North": "Main", "South": "Main", "West": "Isle"})
    by_island = truth.collapse_categories("region", concordance=islands)
    signs = Values([np.nan, -1, 0], {"region": truth.labels("region")})
    models = [
        Model(
            "census ~ LN2(constraint = signs, sd = InvChiSq(df = 10, scale_sq = 0.001, max = 1))", env={"signs": signs}
        ),
        Model("tax ~ PoissonGamma(shape = 200, rate = 200)"),
        Model("rolls ~ Poisson(mean ~ 1, variation = Gamma(), rounded = TRUE)"),
    ]
    more = {"census": truth.subarray(year=["2001"]), "tax": by_island}
    more["rolls"] = truth.subarray(age=["5-9"]).round3(seed=1)
    return problem | {
        "data_models": problem["data_models"] + models,
        "datasets": problem["datasets"] | more,
        "concordances": {"tax": {"region": islands}},
    }


def test_the_estimates_converge_on_the_truth(fit, truth, problem):
    assert fit.summary().converged
    y = fit.fetch("y")
    assert isinstance(y, Counts) and y.dims == (*truth.dims, "iteration") and (y.to_numpy() % 1 == 0).all()
    lower, upper = np.quantile(y.to_numpy(), [0.025, 0.975], axis=-1)
    # Of 60 cells, more than 9 outside has a probability below 0.001.
    assert ((truth.to_numpy() < lower) | (truth.to_numpy() > upper)).sum() <= 9
    assert fit.fetch("dataModels/register/prior/(Intercept)").to_numpy().mean() == pytest.approx(np.log(0.9), abs=0.01)
    assert fit.fetch("datasets/national").equals(problem["datasets"]["national"])
    assert "national ~ PoissonBinomial" in repr(fit)


def test_coverage_is_the_data_over_the_true_counts(fit, problem):
    expected = problem["datasets"]["national"] / fit.fetch("y").collapse_dimension("region")
    coverage = fit.fetch_coverage("national")
    assert isinstance(coverage, Values) and coverage.dims == ("age", "year", "iteration")
    np.testing.assert_allclose(coverage.to_numpy(), expected.to_numpy())
    with pytest.raises(DemographicError, match="register"):
        fit.fetch_coverage("regster")


def test_the_coverage_plot_shows_each_region_against_all(fit, problem):
    figure = fit.plot_coverage("register", select={"region": ["North", "West"]})
    register, y = problem["datasets"]["register"].to_numpy(), fit.fetch("y").to_numpy()
    assert [axes.get_title() for axes in figure.axes] == ["North", "West"]
    line, points = figure.axes[1].lines
    np.testing.assert_allclose(line.get_ydata(), np.median(register[2].sum(1)[:, None] / y[2].sum(1), axis=-1))
    np.testing.assert_allclose(points.get_ydata(), np.median(register.sum((0, 2))[:, None] / y.sum((0, 2)), axis=-1))
    assert len(fit.plot_coverage("national", margin="year").axes) == 1
    plt.close("all")


def test_counts_are_forecast(fit, truth):
    forecast = fit.predict(n=2, include_estimates=True, seed=1).fetch("y")
    assert forecast.labels("year")[-3:] == ("2005", "2006", "2007") and (forecast.to_numpy() % 1 == 0).all()
    np.testing.assert_array_equal(forecast.to_numpy()[:, :, :5], fit.fetch("y").to_numpy())
    growth = np.median(forecast.subarray(year="2006").to_numpy().sum((0, 1))) / truth.to_numpy()[..., -1].sum()
    assert growth == pytest.approx(1.02, abs=0.08)


def test_a_run_is_the_same_however_it_is_cut_stored_or_shared_out(every_kind, tmp_path):
    whole = quietly(estimate_counts, **every_kind, **SHORT, n_core=1)
    first = quietly(estimate_counts, **every_kind, **SHORT | {"n_sim": 10}, filename=tmp_path / "a.nc", progress=True)
    assert_same_results(quietly(demest.load(tmp_path / "a.nc").continue_estimation, n_sim=20), whole)
    assert first.n_iteration == 20
    whole.save(tmp_path / "b.nc")
    assert_same_results(demest.load(tmp_path / "b.nc"), whole)
    assert_same_results(pickle.loads(pickle.dumps(whole)), whole)
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        assert_same_results(quietly(estimate_counts, **every_kind, **SHORT, executor=executor), whole)
    assert {"register", "national", "tax"} <= set(whole.to_arviz().observed_data)


def test_a_chain_resumes_in_the_middle_of_its_burn_in(every_kind):
    plan = demest.counts.CountsFit._plan_from(**every_kind)
    one, other = (plan.chain(np.random.SeedSequence(1)) for _ in range(2))
    one.burn(45, 45)
    for n in (3, 2, 20, 20):
        other.burn(n, 45)
        state, other = other.get_state(), plan.chain(np.random.SeedSequence(2))
        other.set_state(state)
    for name, array in one.get_state().items():
        np.testing.assert_array_equal(other.get_state()[name], array, err_msg=name)


@pytest.mark.parametrize("start", [0, 1, np.nan, "far"])
def test_y_need_only_give_the_layout(problem, fit, start):
    y = problem["y"]
    cells = np.random.default_rng(0).integers(1, 30, y.shape) if start == "far" else np.full(y.shape, start)
    found = quietly(
        estimate_counts, **problem | {"y": Counts._build(1.0 * cells, y.dimensions)}, n_sim=200, n_chain=1, seed=1
    )
    ours, theirs = found.fetch("y").to_numpy(), fit.fetch("y").to_numpy()
    assert (np.abs(ours.mean(-1) - theirs.mean(-1)) < theirs.std(-1)).all()


def test_the_order_of_dimensions_and_labels_changes_no_estimate(problem, fit):
    register = (
        problem["datasets"]["register"].transpose("year", "region", "age").subarray(region=["West", "North", "South"])
    )
    datasets = {"register": register, "national": problem["datasets"]["national"].rename({"year": "time"})}
    found = quietly(estimate_counts, **problem | {"datasets": datasets}, n_sim=200, n_chain=1, seed=1)
    ours, theirs = found.fetch("y").to_numpy(), fit.fetch("y").to_numpy()
    assert (np.abs(ours.mean(-1) - theirs.mean(-1)) < theirs.std(-1)).all()
    assert found.fetch_coverage("register").dimensions[:-1] == register.dimensions


def test_structural_zeros_and_cells_without_exposure_stay_empty():
    coords = {"region_orig": ["A", "B", "C"], "region_dest": ["A", "B", "C"]}
    moves, exposure = np.array([[0, 12, 7], [20, 0, 9], [0, 0, 0]]), np.repeat([[100], [150], [0]], 3, axis=1)
    fit = quietly(
        estimate_counts,
        Model('y ~ Poisson(mean ~ 1, structural_zeros = "diag")'),
        Counts(moves + 1, coords),
        Counts(exposure, coords),
        data_models=[Model("x ~ NormalFixed(mean = 1, sd = 2)")],
        datasets={"x": Counts(moves, coords)},
        **SHORT,
    )
    np.testing.assert_array_equal(fit.fetch("y").to_numpy().max(-1) > 0, moves > 0)


def test_a_log_normal_source_that_the_fit_merely_copies_is_reported():
    x = Counts([1, 0, 2, 1, 0, 1, 3, 1], {"region": list("ABCDEFGH")})
    model = Model("x ~ LN2(constraint = none)", env={"none": Values(np.zeros(8), {"region": list("ABCDEFGH")})})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate_counts(Model("y ~ Poisson(mean ~ 1)"), x, data_models=[model], datasets={"x": x}, seed=1)
    assert any("collapsed to 0" in str(warning.message) for warning in caught)


def test_rounded_counts_take_one_more_argument(tmp_path):
    y, exposure = small_data()
    rounded = y.round3(seed=1)
    model = Model("y ~ Poisson(mean ~ region + age + time, rounded = TRUE)")
    fit = quietly(estimate_model, model, rounded, exposure, **SHORT)
    gaps = fit.fetch("y").to_numpy() - rounded.to_numpy()[..., None]
    assert set(gaps[~np.isnan(gaps)]) == {-2, -1, 0, 1, 2} and not np.isnan(fit.fetch("y").to_numpy()).any()
    assert np.median(fit.rate.to_numpy()) == pytest.approx(0.05, rel=0.1)
    assert np.nanmax(fit.replicate_data(5, seed=1).to_numpy() % 3) == 0
    assert fit.predict(n=1, seed=1).rate.labels("time") == ("2006",)
    fit.save(tmp_path / "fit.nc")
    assert_same_results(demest.load(tmp_path / "fit.nc"), fit)
    assert "y" in fit.to_arviz().observed_data and fit.plot().axes
    plt.close("all")
    with pytest.raises(DemographicError, match="not multiples of 3"):
        estimate_model(model, y, exposure)
    with pytest.raises(DemographicError, match="randomly rounded"):
        fit.log_likelihood()


@pytest.mark.parametrize(
    ("clauses", "warns"),
    [
        (["register ~ Poisson(mean ~ age)"], True),
        (["register ~ Binomial(mean ~ 1)"], True),
        (["register ~ Poisson(mean ~ age)", "(Intercept) ~ ExchFixed(mean = -0.1, sd = 0.02)"], False),
        (["register ~ Poisson(mean ~ age)", "(Intercept) ~ ExchFixed(sd = 0.02)", "age ~ DLM()"], True),
        (["register ~ Poisson(mean ~ 1)", "lower = 0.8", "upper = 1"], False),
        (["register ~ PoissonGamma(shape = 90, rate = 100)"], False),
    ],
)
def test_a_level_that_nothing_pins_gets_a_warning(problem, clauses, warns):
    sources = {"data_models": [Model(*clauses)], "datasets": {"register": problem["y"]}}
    with pytest.warns(DemographicWarning) as caught:
        estimate_counts(**problem | sources, n_burnin=10, n_sim=10, n_chain=1, seed=1)
    assert any("Nothing pins the overall level" in str(warning.message) for warning in caught) == warns
