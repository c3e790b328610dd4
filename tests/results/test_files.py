import json
import os
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray
from support.fits import MODEL, assert_same_results, quietly, small_data, small_fit

from dembase import Concordance, Counts, DemographicError, DemographicWarning, Movements, Values
from demest import AgFun, Fit, Model, load, pool_fits
from demest.results import checkpoint, loading
from demest.results.inputs import Decoder, Encoder
from demest.results.rows import reordered

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture(scope="module")
def fit():
    return small_fit()


@pytest.fixture
def path(tmp_path, fit):
    fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.fixture(params=["at once", "lazily"])
def either_way(request, monkeypatch):
    if request.param == "lazily":
        monkeypatch.setattr(loading, "SMALL_FILE", 0)


def test_a_loaded_fit_does_all_that_a_fresh_one_does(fit, path, either_way):
    loaded, saved = load(path), path.read_bytes()
    assert_same_results(loaded, fit)
    assert (loaded.model, loaded.seed, repr(loaded.summary())) == (MODEL, 1, repr(fit.summary()))
    assert_same_results(quietly(loaded.continue_estimation, 10), small_fit(n_sim=40))
    assert path.read_bytes() == saved
    loaded.save(path)
    assert_same_results(load(path), fit)
    sent = pickle.dumps(loaded)
    path.unlink()
    assert_same_results(pickle.loads(sent), fit)


def test_awkward_names_and_labels_survive(tmp_path):
    coords = {
        "iwi/hapū": ["Ngāi Tahu", "北海道", "a/b", "قطر", "x\0y"],
        "rate": ["1", "2", "3"],
        "chain": ["..", "😀"],
        "y": ["a", "b"],
    }
    fit = small_fit(Model("y ~ Poisson(mean ~ `iwi/hapū` * rate + chain + y)"), small_data(coords), seed=2**100)
    fit.save(path := tmp_path / "māori fit.nc")
    assert_same_results(load(path), fit)
    assert load(path).fetch("iwi/hapū").dims == ("iwi/hapū", "iteration") and load(path).seed == 2**100
    with xarray.open_dataset(path, group="posterior", engine="h5netcdf") as posterior:
        assert posterior["rate_2"].dims == ("chain", "draw", "iwi_hapū", "rate", "chain_2", "y")
        assert tuple(posterior["iwi_hapū"].values[:4]) == fit.rate.labels("iwi/hapū")[:4]
    assert fit.to_arviz().posterior["rate_2"].shape == (2, 30, 5, 3, 2, 2)


@pytest.mark.parametrize("source", ["memory", "saved", "streamed"])
def test_arviz_sees_what_fetch_gives(fit, path, source):
    import arviz
    import matplotlib.pyplot as plt

    if source == "streamed":
        small_fit(filename=path)
    data = fit.to_arviz() if source == "memory" else arviz.from_netcdf(path)
    for name, where in {
        "rate": "rate",
        "prior.region:age": "region:age",
        "hyper.time.scale_level": "scale_level",
    }.items():
        found = Values.from_xarray(data.posterior[name])
        assert found.dimensions == fit.fetch(where).dimensions
        np.testing.assert_allclose(found.to_numpy(), fit.fetch(where).to_numpy(), atol=1e-12)
    assert Counts.from_xarray(data.observed_data["y"]).equals(small_data()[0])
    assert Counts.from_xarray(data.constant_data["exposure"]).equals(small_data()[1])
    assert len(arviz.summary(data, var_names=["prior.region", "prior.sd"])) == 4
    if source == "memory":
        arviz.plot_trace(data, var_names=["prior.sd"])
        assert plt.gcf().axes
        plt.close("all")


def test_the_file_does_not_depend_on_the_order_of_storage(fit, path):
    class Reversed:
        variables = [replace(variable, dimensions=variable.dimensions[::-1]) for variable in fit._plan.variables]

    draws = loading.ResultsFile(path).draws(Reversed, range(2), 30)
    for ours, theirs in zip(fit._plan.variables, Reversed.variables, strict=True):
        found = reordered(draws[ours.path], theirs.dimensions, ours.dimensions)
        np.testing.assert_array_equal(found[:], fit._stored(ours.path))


@pytest.mark.parametrize("change", ["version", "layout"])
def test_another_samplers_state_leads_to_a_fresh_burn_in(fit, tmp_path, monkeypatch, change):
    with monkeypatch.context() as patch:
        run = fit._run
        if change == "version":
            patch.setattr(checkpoint, "STATE_VERSION", 0)
        else:
            run = replace(run, states=[{"old": np.zeros(3)}] * 2)
        Fit(fit._plan, fit._draws, run).save(tmp_path / "old.nc")
    with pytest.warns(DemographicWarning) as caught:
        longer = load(tmp_path / "old.nc").continue_estimation(30)
    assert "fresh burn-in" in str(caught[0].message) and longer.complete
    old, new = np.split(longer.fetch("prior/sd").to_numpy().reshape(2, 60), 2, axis=1)
    np.testing.assert_array_equal(old.ravel(), fit.fetch("prior/sd").to_numpy())
    assert not np.isin(new, old).all() and (new > 0).all()


def test_a_file_of_format_1_opens_whole_and_can_be_continued():
    fit = load(Path(__file__).with_name("format_1.nc"))
    assert fit.rate.shape == (3, 4, 10) and fit.rate.labels("region") == ("Tāmaki", "北海道", "A/B")
    assert {"model/prior/sd", "model/prior/region", "model/hyper/time/trend", "y"} <= set(fit.contents())
    assert all(np.isfinite(fit.fetch(path).to_numpy()).all() for path in fit.contents())
    with xarray.open_dataset(Path(__file__).with_name("format_1.nc"), group="posterior", engine="h5netcdf") as saved:
        assert Values.from_xarray(saved["rate"]).equals(fit.rate)
        np.testing.assert_allclose(Values.from_xarray(saved["prior.time"]), fit.fetch("prior/time"), atol=1e-12)
    longer = quietly(fit.continue_estimation, n_sim=5)
    np.testing.assert_array_equal(longer.rate.to_numpy()[..., :5], fit.rate.to_numpy()[..., :5])
    assert longer.n_iteration == 20 and np.isfinite(longer.rate.to_numpy()).all()


def test_a_pooled_fit_is_saved(tmp_path, either_way):
    exposure = small_data()[1]
    pooled = pool_fits(small_fit(data=(small_data(seed=i)[0], exposure), seed=i) for i in range(3))
    pooled.save(tmp_path / "pooled.nc")
    loaded = load(tmp_path / "pooled.nc")
    assert_same_results(loaded, pooled)
    assert_same_results(quietly(loaded.continue_estimation, 3), quietly(pooled.continue_estimation, 3))
    with xarray.open_datatree(tmp_path / "pooled.nc", engine="h5netcdf") as tree:
        assert tree.posterior.sizes["chain"] == 6 and set(tree) == {"posterior", "constant_data", "demest"}


@pytest.mark.parametrize("share", [0, 1e-4, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named(path, share):
    os.truncate(path, int(path.stat().st_size * share))
    with pytest.raises(DemographicError, match="fit.nc is truncated or damaged"):
        load(path)


def test_a_file_whose_end_never_arrived_is_named(path):
    size = path.stat().st_size
    os.truncate(path, size - 2000)
    os.truncate(path, size)
    with pytest.raises(DemographicError, match="fit.nc is truncated or damaged"):
        load(path)


def test_altered_data_are_noticed(path):
    with h5py.File(path, "r+") as file:
        file["demest/demest_inputs"][5] += 1
    with pytest.raises(DemographicError, match="fit.nc is truncated or damaged(?s:.*)altered"):
        load(path)


def test_foreign_newer_and_absent_files_are_named(path, fit):
    with h5py.File(path, "r+") as file:
        file.attrs["demest_format"] = 2
    with pytest.raises(DemographicError, match=r"fit.nc(?s:.*)format 2, from a newer demest"):
        load(path)
    other = path.with_name("other.nc")
    for write in (lambda: other.write_text("age,sex\n"), lambda: xarray.Dataset().to_netcdf(other, engine="h5netcdf")):
        write()
        with pytest.raises(DemographicError, match="other.nc is not a file of demest results"):
            load(other)
    with pytest.raises(DemographicError, match="Cannot read .*absent.nc: No such file"):
        load(path.with_name("absent.nc"))
    with pytest.raises(DemographicError, match="Cannot write .*nowhere/fit.nc"):
        fit.save(path.with_name("nowhere") / "fit.nc")
    with pytest.raises(DemographicError, match="not an ordinary file"):
        fit.save(path.parent)


def test_a_file_overwritten_in_place_is_not_read_as_the_old_one(path, monkeypatch):
    monkeypatch.setattr(loading, "SMALL_FILE", 0)
    loaded = load(path)
    small_fit(seed=2).save(path.with_name("other.nc"))
    shutil.copyfile(path.with_name("other.nc"), path)
    with pytest.raises(DemographicError, match="fit.nc has been overwritten"):
        loaded.rate.to_numpy()


def round_trip(value, fun=None):
    encoder = Encoder()
    text = json.dumps(encoder.encode(value), allow_nan=False)
    decoder = Decoder(encoder.arrays, fun)
    found = decoder.decode(json.loads(text))
    decoder.check_functions()
    return found


def test_every_kind_of_input_survives():
    y = Counts([np.nan, np.nan, 3], {"area": ["a", "b", "c"]})
    codes = Concordance({"a": "X", "b": "X", "c": "Y"})
    y = y.attach_subtotals(Counts([5, np.nan], {"area": ["X", "Y"]}), concordances={"area": codes})
    ages = {"age": ["0-4", "5+"]}
    population = Counts([[10, 12], [20, 25]], ages | {"time": [2000, 2005]})
    deaths = Counts([[3], [4]], ages | {"time": ["2001-2005"]})
    account = Movements(population, exits={"deaths": deaths}, net={"moves": deaths}, seed=1)
    table = pd.DataFrame({"area": ["a", "b"], "income": [1.5, np.nan]})
    plain = [None, True, 3, float("inf"), "text", {"nested": [1.5]}, y.dimensions[0], codes, MODEL]
    found = round_trip({"y": y, "account": account, "table": table, "mask": np.eye(2) > 0, "plain": plain})
    assert found["plain"] == plain
    assert found["y"].equals(y) and found["y"].subtotals()[0].equals(y.subtotals()[0])
    assert dict(found["y"]._subtotals[0].concordances["area"]) == dict(codes)
    assert repr(found["account"]) == repr(account) and all(found["account"][n].equals(account[n]) for n in account)
    pd.testing.assert_frame_equal(found["table"], table)
    np.testing.assert_array_equal(found["mask"], np.eye(2) > 0, strict=True)


def test_a_users_function_is_supplied_again():
    def total(x, weights):
        return x.sum()

    models = [Model(f"{name} ~ Poisson(mean ~ age)", aggregate=AgFun(1, 0.1, total)) for name in ("births", "deaths")]
    assert round_trip(models[0], total) == models[0]
    assert round_trip(models, {"births": total, "deaths": total}) == models
    with pytest.raises(DemographicError, match="functions are not saved"):
        round_trip(models[0]).aggregate.fun()
    for value, fun, message in [
        (models, total, "as a dict"),
        (models, {"birth": total}, "births"),
        (MODEL, total, "no model"),
    ]:
        with pytest.raises(DemographicError, match=message):
            round_trip(value, fun)
