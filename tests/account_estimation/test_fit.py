"""What users do with an estimated account."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from support.small_account import arguments, country

import demest
from dembase import Movements
from demest import estimate_account
from demlife import life_expectancy

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
SHORT = {"n_burnin": 10, "n_chain": 2, "seed": 3}


def same(a, b):
    assert a.contents() == b.contents()
    for path in ("account/population", "account/arrivals", "system_models/deaths/likelihood/rate"):
        assert a.fetch(path).equals(b.fetch(path))


@pytest.fixture(scope="module")
def short():
    return estimate_account(**arguments(), n_sim=10, **SHORT)


def test_every_draw_balances_in_whole_numbers_and_keeps_the_exact_data(fit):
    account, data = fit.account, country()
    assert not arguments()["account"].is_consistent()
    assert account.is_consistent()
    for name in account:
        cells = account[name].to_numpy()
        assert cells.min() >= 0 and np.all(cells % 1 == 0) and np.ptp(cells, axis=-1).any()
    for name in ("births", "deaths"):
        assert np.all((account[name].collapse_dimension("triangle") - getattr(data, name)).to_numpy() == 0)


def test_the_account_is_nearer_the_truth_than_the_data_are(fit):
    data = country()
    for name, table in {"population": data.census, "departures": data.departures}.items():
        estimate = fit.account[name].make_compatible(table).to_numpy().mean(axis=-1)
        truth = data.truth[name].make_compatible(table).to_numpy()
        assert np.abs(estimate - truth).mean() < np.abs(table.to_numpy() - truth).mean()


def test_the_account_feeds_life_tables_fertility_and_coverage(fit):
    account, truth = fit.account, country().truth

    def measures(x):
        deaths, years = (y.collapse_dimension("triangle") for y in (x["deaths"], x.exposure("deaths")))
        return life_expectancy(deaths / years), (x["births"] / x.exposure("births")).tfr()

    for estimate, true in zip(measures(account), measures(truth), strict=True):
        np.testing.assert_allclose(np.median(estimate.to_numpy(), axis=-1), true.to_numpy(), rtol=0.02)
    expected = country().arrivals / account["arrivals"]
    np.testing.assert_allclose(fit.fetch_coverage("arrivals_data").to_numpy(), expected.to_numpy())


def test_the_order_of_components_models_and_data_sets_changes_nothing(short):
    given = arguments()
    old = given["account"]
    exits = {name: old[name] for name in ("departures", "deaths")}
    reordered = {
        "account": Movements(old.population, old["births"], entries={"arrivals": old["arrivals"]}, exits=exits),
        "system_models": given["system_models"][::-1],
        "data_models": given["data_models"][::-1],
        "datasets": dict(reversed(given["datasets"].items())),
    }
    same(short, estimate_account(**reordered, n_sim=10, **SHORT))


def test_a_saved_fit_resumes_as_one_longer_run(short, tmp_path):
    estimate_account(**arguments(), n_sim=4, filename=tmp_path / "fit.nc", **SHORT)
    resumed = demest.load(tmp_path / "fit.nc").continue_estimation(n_sim=6)
    same(short, resumed)
    assert resumed.account.is_consistent()
    assert resumed.predict(n=1, seed=1).account.population.equals(short.predict(n=1, seed=1).account.population)


@pytest.mark.slow
def test_an_executor_and_a_progress_bar_change_nothing(short, capsys):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as executor:
        same(short, estimate_account(**arguments(), n_sim=10, executor=executor, progress=True, **SHORT))
    assert "100%" in capsys.readouterr().err


def test_diagnostics_cover_the_counts_and_reach_arviz(fit):
    parameters = fit.summary().to_frame()["parameter"]
    assert parameters.str.startswith("account/population").any()
    assert parameters.str.startswith("system_models/deaths/prior/sd").any()
    assert "population" in repr(fit)
    assert any("population" in name for name in fit.to_arviz().posterior.data_vars)
