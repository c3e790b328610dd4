"""Labels, paths, files and errors of forecasts."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support.fits import COORDS, MODEL, assert_same_results, quietly, small_data, small_fit

from dembase import Counts, DemographicError, Values, blocks, project
from demest import Forecast, Model, estimate_imputed, examples, load
from demest.forecast import running
from demlife import life_expectancy

FUTURE = small_data(COORDS | {"time": range(2001, 2009)})[1]
PAIRS = {"region_orig": list("abc"), "region_dest": list("abc"), "time": range(2001, 2005)}
NO_INFANTS = Values([0, 1, 1, 1], {"age": COORDS["age"]})


@pytest.fixture(scope="module")
def fit():
    return small_fit()


def series_fit(labels, prior="DLM()", name="time", **options):
    y = Counts(np.full((2, len(labels)), 20), {"sex": ["Female", "Male"], name: labels}, **options)
    return small_fit(Model(f"y ~ Poisson(mean ~ {name}, use_expose = FALSE)", f"{name} ~ {prior}"), (y,), n_sim=4)


@pytest.mark.parametrize(
    ("past", "new"),
    [
        (["2019", "2020", "2021"], ["2022", "2023"]),
        (["2010", "2015", "2020"], ["2025", "2030"]),
        (["2006-2010", "2011-2015", "2016-2020"], ["2021-2025", "2026-2030"]),
        (["2005-2010", "2010-2015", "2015-2020"], ["2020-2025", "2025-2030"]),
        (["2018/19", "2019/20", "2020/21"], ["2021/22", "2022/23"]),
        (["2020Q1", "2020Q2", "2020Q3"], ["2020Q4", "2021Q1"]),
        (["2020-09", "2020-10", "2020-11"], ["2020-12", "2021-01"]),
        (["2019-11-30", "2019-12-31", "2020-01-31"], ["2020-02-29", "2020-03-31"]),
    ],
)
def test_labels_continue(past, new):
    fit = series_fit(past)
    forecast = fit.predict(n=2, seed=1)
    assert forecast.rate.labels("time") == tuple(new)
    assert_same_results(fit.predict(labels=new[::-1], seed=1), forecast)
    assert fit.predict(labels=new[1], include_estimates=True).rate.labels("time") == (*past, new[1])
    level = fit.predict(labels=new[1], seed=1).fetch("time/level")
    assert level.equals(forecast.fetch("time/level").subarray(time=[new[1]]))


def test_other_dimensions(fit):
    assert fit.predict(labels="East", along="region").rate.labels("region") == ("East",)
    assert series_fit([2001, 2002, 2003], name="year").predict(1, along="time").rate.labels("year") == ("2004",)
    ages = series_fit(["0", "1-4", "5-9"], name="age")
    assert ages.predict(labels=["10-14", "15+"]).rate.labels("age") == ("10-14", "15+")
    assert series_fit(["1990", "1991", "1992"], name="cohort").predict(1).rate.labels("cohort") == ("1993",)
    with pytest.raises(DemographicError, match="leave a gap"):
        series_fit(["2001-2005", "2006-2007", "2008-2010"]).predict(labels="2016-2020")


def test_periods_with_gaps_need_labels():
    fit = series_fit(["1995-1997", "2005-2007", "2012-2014"], "Exch()")
    assert fit.predict(labels="2017-2019").rate.labels("time") == ("2017-2019",)
    with pytest.raises(DemographicError, match="Give `labels`"):
        fit.predict(n=1)


@pytest.mark.parametrize(
    "clauses",
    [
        ["y ~ Poisson(mean ~ region * age + age * time)", "time ~ DLM(season = Season(2))"],
        ["y ~ Poisson(mean ~ region * age * time)"],
        ["y ~ Poisson(mean ~ region * age * time, structural_zeros = NO_INFANTS)"],
        ["y ~ Poisson(mean ~ region + age + time)", "region ~ Zero()", "time ~ Known(0.2)"],
        ["y ~ Poisson(mean ~ region + age)"],
    ],
)
def test_effects_carry_on_from_the_fit_and_add_up(clauses):
    y, exposure = small_data()
    fit = small_fit(Model(*clauses, env=globals()), (y * NO_INFANTS, exposure))
    forecast, both = (fit.predict(exposure=FUTURE, include_estimates=whole, seed=1) for whole in (False, True))
    assert sorted(forecast.contents()) == sorted(both.contents()) == sorted(fit.contents())
    for path in fit.contents():
        ours, fitted = forecast.fetch(path), fit.fetch(path)
        if "time" not in fitted.dims:
            np.testing.assert_allclose(ours.to_numpy(), fitted.to_numpy(), atol=1e-9, err_msg=path)
            continue
        for part, labels in ((fitted, fitted.labels("time")), (ours, ours.labels("time"))):
            found = both.fetch(path).subarray(time=list(labels)).to_numpy()
            np.testing.assert_allclose(found, part.to_numpy(), atol=1e-9, err_msg=path)
    with np.errstate(divide="ignore"):
        noise = (np.log(forecast.rate) - forecast.fetch("prior/mean")).to_numpy()
    if "region * age * time" in clauses[0]:
        assert np.nanmax(np.abs(noise)) < 1e-9
    else:
        assert np.std(noise / forecast.fetch("prior/sd").to_numpy()) == pytest.approx(
            1, abs=4 / np.sqrt(2 * noise.size)
        )


def test_the_level_moves_on_by_the_last_trend():
    fit = series_fit([2001, 2002, 2003, 2004], "DLM(level = NULL)")
    last = {name: fit.fetch(name).subarray(time=2004).to_numpy() for name in ("level", "trend")}
    np.testing.assert_allclose(fit.predict(1).fetch("level").to_numpy()[0], last["level"] + last["trend"], atol=1e-9)


def test_structural_zeros_stay_zero():
    y = Counts(5 * (1 - np.eye(3))[..., None] * np.ones(4), PAIRS)
    model = Model('y ~ Poisson(mean ~ region_orig + time, use_expose = FALSE, structural_zeros = "diag")')
    forecast = small_fit(model, (y,)).predict(n=2, seed=1)
    assert np.array_equal((forecast.rate.to_numpy() > 0).any(axis=(2, 3)), ~np.eye(3, dtype=bool))
    assert not forecast.fetch("y").to_numpy()[range(3), range(3)].any()


def test_seeds(fit):
    forecast = fit.predict(n=3)
    assert_same_results(fit.predict(n=3, seed=forecast.seed), forecast)
    assert fit.predict(n=3, exposure=FUTURE, seed=forecast.seed).rate.equals(forecast.rate)
    assert not fit.predict(n=3).rate.equals(forecast.rate)


def test_forecasts_of_two_fits_are_independent_under_one_seed():
    model = Model("y ~ Poisson(mean ~ time)", "time ~ ExchFixed(sd = 5)")
    fits = [small_fit(model, small_data(seed=seed), n_sim=200) for seed in (1, 2)]
    effects = [fit.predict(n=1, seed=1).fetch("prior/time").to_numpy()[0] for fit in fits]
    assert abs(np.corrcoef(effects)[0, 1]) < 4 / np.sqrt(400)


def test_exposure_may_have_draws_and_gaps(fit):
    cells = np.tile([0, 1e9, np.nan], (3, 4, 1, 20))
    exposure = Counts(cells, COORDS | {"time": [2006], "iteration": range(1, 61)})
    forecast = fit.predict(exposure=exposure, seed=1)
    np.testing.assert_allclose(forecast.fetch("y").to_numpy(), forecast.rate.to_numpy() * cells, rtol=1e-2)
    assert fit.predict(exposure=exposure, include_estimates=True).fetch("exposure").shape == (3, 4, 6, 60)
    with pytest.raises(DemographicError, match="has 3 draws, and the fit has 60"):
        fit.predict(exposure=exposure.thin_iterations(3))


@pytest.mark.parametrize("whole", [False, True])
def test_saving(fit, whole, tmp_path):
    forecast = fit.predict(exposure=FUTURE, include_estimates=whole, upper=0.06, seed=1)
    forecast.save(tmp_path / "forecast.nc")
    loaded = load(tmp_path / "forecast.nc")
    assert isinstance(loaded, Forecast) and repr(loaded) == repr(forecast) and "2006, 2007, 2008" in repr(loaded)
    assert_same_results(loaded, forecast)
    assert_same_results(pickle.loads(pickle.dumps(forecast)), forecast)
    assert loaded.summary().to_frame().equals(forecast.summary().to_frame())
    assert loaded.to_arviz()["posterior"].sizes["time"] == (8 if whole else 3)


def test_covariates_are_saved(tmp_path):
    table = pd.DataFrame({"time": range(2001, 2008), "x": [1, 3, 2, 5, 4, 8, 9]})
    past = table[:5]  # noqa: F841
    fit = small_fit(Model("y ~ Poisson(mean ~ time)", "time ~ Exch(Covariates(mean ~ x, past))"))
    with pytest.raises(DemographicError, match=r"(?s)2006.*Pass data=\{'time'"):
        fit.predict(n=2)
    with pytest.raises(DemographicError, match="`age`, which needs none"):
        fit.predict(n=2, data={"age": table})
    saved = fit.predict(n=2, data={"time": table}, seed=1, filename=tmp_path / "forecast.nc")
    assert_same_results(saved, fit.predict(n=2, data=table, seed=1))


def test_a_streamed_fit_is_forecast_in_blocks(tmp_path, monkeypatch):
    data = small_data(COORDS | {"region": [f"r{i}" for i in range(60)]})
    monkeypatch.setattr(running, "TILE_CELLS", 2**14)
    expected = small_fit(data=data, n_sim=40).predict(n=100, include_estimates=True, seed=1)
    streamed = small_fit(data=data, n_sim=40, filename=tmp_path / "fit.nc")
    monkeypatch.setattr(running, "SMALL_FORECAST", 0)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 2**15)
    monkeypatch.setattr("demest.results.loading.SMALL_FILE", 0)
    tracemalloc.start()
    forecast = streamed.predict(n=100, include_estimates=True, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * np.prod(forecast.rate.shape) / 4
    monkeypatch.undo()
    assert_same_results(forecast, expected)


def test_a_pooled_fit(tmp_path):
    y, exposure = small_data(missing=False)
    fit = quietly(estimate_imputed, MODEL, [y, 10 * y], exposure, n_sim=50, n_chain=2, seed=1)
    forecast = fit.predict(exposure=FUTURE, include_estimates=True, seed=1)
    first, second = np.median(forecast.rate.subarray(time=2006).to_numpy().reshape(12, 2, -1), axis=(0, 2))
    assert second / first == pytest.approx(10, rel=0.2)
    assert forecast.summary().to_frame()["rhat"].max() < 1.5
    forecast.save(tmp_path / "forecast.nc")
    assert_same_results(load(tmp_path / "forecast.nc"), forecast)


def test_rates_go_into_life_tables_fertility_and_projections():
    data = examples.mortality()
    deaths, exposure = (
        x.subarray(region="Capital").collapse_intervals("age", width=5) for x in (data.deaths, data.exposure)
    )
    deaths, exposure = (x.collapse_intervals("year", width=5) for x in (deaths, exposure))
    rates = (
        small_fit(
            Model("y ~ Poisson(mean ~ age + sex + year)", "year ~ ExchFixed(sd = 0.05)"),
            (deaths, exposure),
            n_burnin=50,
        )
        .predict(2)
        .rate
    )
    assert life_expectancy(rates).shape == (2, 2, 60)
    assert rates.subarray(age=slice(15, 50)).tfr().shape == (2, 60)
    start = data.exposure.subarray(region="Capital", year=2024).collapse_intervals("age", width=5)
    account = project(start.add_dimension("year", [2024]), exits={"deaths": rates})
    assert account["population"].labels("year") == ("2024", "2029", "2034") and account.is_consistent()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give `n` or `labels`"),
        ({"n": 1, "labels": [2006]}, "not both"),
        ({"n": 0}, "positive whole number"),
        ({"labels": []}, "is empty"),
        ({"labels": [2005, 2006]}, "must come after"),
        ({"labels": [2006, "2006"]}, "more than once"),
        ({"labels": [2006.5]}, "do not keep to the step"),
        ({"labels": ["2006-2010"]}, "do not keep to the step"),
        ({"n": 1, "along": "tiem"}, "Did you mean"),
        ({"n": 1, "along": "age"}, "last group is open"),
        ({"n": 1, "along": "region"}, "Give `labels`"),
        ({"n": 5, "exposure": FUTURE}, "2009"),
        ({"n": 1, "exposure": -FUTURE}, "negative"),
        ({"n": 1, "exposure": FUTURE.to_values()}, "must be Counts"),
        ({"n": 1, "weights": FUTURE}, "does not use `weights`"),
        ({"n": 1, "data": pd.DataFrame()}, "no term with `time` has covariates"),
        ({"n": 1, "lower": 2, "upper": 1}, "between the bounds"),
        ({"n": 1, "lower": "0"}, "must be a number"),
    ],
)
def test_bad_requests(fit, options, message):
    with pytest.raises(DemographicError, match=message):
        fit.predict(**options)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ("time ~ Flat()", "flat prior"),
        ('age:time ~ DLM(along = "age")', "series of its own"),
        ("time ~ Known(short)", "2006"),
    ],
)
def test_priors_that_say_nothing_of_the_future(prior, message):
    short = Values(np.zeros(5), {"time": COORDS["time"]})
    with pytest.raises(DemographicError, match=message):
        small_fit(Model("y ~ Poisson(mean ~ age * time)", prior, env={"short": short})).predict(n=1)


def test_what_a_forecast_lacks(fit):
    forecast = fit.predict(n=1)
    with pytest.raises(DemographicError, match="without `exposure`"):
        forecast.fetch("y")
    assert not hasattr(forecast, "prob")
