import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.fits import COORDS, assert_same_results, quietly, small_data, small_fit

from dembase import Counts, DemographicError, Values, blocks
from demest import Model, pool_fits
from demest.results.disk import DiskRows, Handle
from demest.results.rows import Joined, pick


@pytest.fixture(scope="module")
def fit():
    return small_fit()


@pytest.mark.parametrize(
    "where",
    [
        "model/hyper/time/scale_level",
        "/model/hyper/time/scaleLevel",
        ["model", "hyper", "time", "scaleLevel"],
        ("time", "scale_level"),
        "scaleLevel",
    ],
)
def test_spellings_of_a_path(fit, where):
    found = fit.fetch(where)
    assert found.dims == ("iteration",)
    np.testing.assert_array_equal(found.to_numpy(), fit._stored(("model", "hyper", "time", "scale_level")))


def test_a_term_is_found_in_either_order(fit):
    assert fit.fetch("age:region").equals(fit.fetch("model/prior/region:age"))
    assert fit.fetch("age").dims == ("age", "iteration")
    assert fit.fetch("intercept").equals(fit.fetch("(Intercept)"))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("scale_error", "more than one(?s:.*)model/hyper/region/scale_error"),
        ("model/hyper/time", "group(?s:.*)model/hyper/time/level"),
        ("scale_levl", "Did you mean 'model/hyper/time/scale_level'"),
        ("time/states", "no result"),
        (3, "must be a path"),
    ],
)
def test_a_bad_path_says_what_there_is(fit, where, message):
    with pytest.raises(DemographicError, match=message):
        fit.fetch(where)


def test_the_cell_parameter_has_the_users_layout_and_name(fit):
    assert isinstance(fit.rate, Values) and fit.rate.dims == (*COORDS, "iteration") and fit.rate.shape[-1] == 60
    assert not hasattr(fit, "prob")
    with pytest.raises(DemographicError, match=r"Use `.rate`"):
        fit.mean  # noqa: B018
    assert all(isinstance(fit.fetch(path), Counts | Values) for path in fit.contents())


def effects_of(fit):
    return [fit.fetch(["model", "prior", term.name]) for term in fit._plan.hierarchy.terms]


def spread_over_cells(x, dims):
    return x.to_numpy().reshape([x.shape[x.dims.index(name)] if name in x.dims else 1 for name in dims])


@pytest.mark.parametrize(
    "clauses",
    [
        ["y ~ Poisson(mean ~ (region + age + time)^2)"],
        ["y ~ Poisson(mean ~ time * region + age)", "time ~ Zero()"],
        ["y ~ Poisson(mean ~ region * age * time)"],
        ["y ~ Poisson(mean ~ 1)"],
    ],
)
def test_effects_sum_to_zero_and_add_up_to_the_cell_means(clauses):
    fit = small_fit(Model(*clauses))
    means, effects = fit.fetch("model/prior/mean"), effects_of(fit)
    for effect in effects:
        for axis in range(len(effect.dims) - 1):
            np.testing.assert_allclose(effect.to_numpy().sum(axis), 0, atol=1e-10)
    total = sum(spread_over_cells(effect, means.dims) for effect in effects)
    np.testing.assert_allclose(np.broadcast_to(total, means.shape), means.to_numpy(), atol=1e-10)
    noise = np.log(fit.rate.to_numpy()) - means.to_numpy()
    if fit._plan.hierarchy.resolved.saturated:
        np.testing.assert_allclose(noise, 0, atol=1e-10)
        assert fit.fetch("region:age:time/scale_error").equals(fit.fetch("prior/sd"))
    else:
        assert np.std(noise / fit.fetch("prior/sd").to_numpy()) == pytest.approx(1, abs=0.1)


def test_a_known_effect_is_reported_and_not_judged():
    known = Values([0.3, 0.1, 0.2], {"region": COORDS["region"]})
    fit = small_fit(Model("y ~ Poisson(mean ~ region + age)", "region ~ Known(mean = known)", env={"known": known}))
    np.testing.assert_allclose(fit.fetch("region").to_numpy().T, np.tile([0.1, -0.1, 0], (60, 1)), atol=1e-12)
    assert not fit.summary().to_frame()["parameter"].str.contains("prior/region").any()


def test_labels_with_only_structural_zeros_have_no_effect():
    marks = Values([0, 1, 1, 1], {"age": COORDS["age"]})
    y, exposure = small_data(missing=False)
    y = Counts(y.to_numpy() * marks.to_numpy()[:, None], COORDS)
    model = Model("y ~ Poisson(mean ~ age * region, structural_zeros = marks)", env={"marks": marks})
    fit = small_fit(model, (y, exposure))
    age, means = fit.fetch("age").to_numpy(), fit.fetch("prior/mean")
    assert np.isnan(age[0]).all() and not fit.rate.to_numpy()[:, 0].any()
    np.testing.assert_allclose(age[1:].sum(0), 0, atol=1e-10)
    total = sum(spread_over_cells(effect, means.dims) for effect in effects_of(fit))
    np.testing.assert_allclose(np.broadcast_to(total, means.shape), means.to_numpy(), atol=1e-10)
    table = fit.summary().to_frame()
    assert table["ess"].notna().all() and not table["parameter"].str.contains("0-4").any()


def test_missing_counts_are_poisson_given_each_draws_rate():
    y, exposure = small_data()
    fit = small_fit(n_sim=600)
    drawn, missing = fit.fetch("y"), np.isnan(y.to_numpy())
    assert isinstance(drawn, Counts) and drawn.equals(fit.fetch("y"))
    assert (drawn.to_numpy()[~missing] == y.to_numpy()[~missing, None]).all()
    expected = (fit.rate.to_numpy() * exposure.to_numpy()[..., None])[missing]
    z = (drawn.to_numpy()[missing] - expected) / np.sqrt(expected)
    assert abs(z.mean()) < 4 / np.sqrt(z.size) and abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)
    assert abs(np.corrcoef(z[0, :256], z[0, 256:512])[0, 1]) < 4 / 16


def test_missing_normal_values_use_the_weights_and_each_draws_sd():
    y, weights = (x.to_values() for x in small_data())
    fit = small_fit(Model("y ~ Normal(mean ~ age)"), (y, None, weights), n_sim=600)
    missing = np.isnan(y.to_numpy())
    errors = (fit.fetch("y").to_numpy() - fit.mean.to_numpy())[missing]
    z = errors * np.sqrt(weights.to_numpy()[missing, None]) / fit.fetch("likelihood/sd").to_numpy()
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)


def test_complete_data_come_back_as_they_are():
    data = small_data(missing=False)
    assert small_fit(data=data).fetch("y").equals(data[0])


@pytest.mark.parametrize("formula", ["region * age + time", "region * age * time"])
def test_results_do_not_depend_on_the_blocks_they_are_read_in(monkeypatch, formula):
    fit = small_fit(Model(f"y ~ Poisson(mean ~ {formula})"))
    whole = {path: fit.fetch(path) for path in fit.contents() if fit.fetch(path)._has_draws}
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 500)
    del fit._quantities, fit._entries
    assert not isinstance(fit.fetch("y")._data, np.ndarray)
    for path, x in whole.items():
        found = fit.fetch(path).summary()["lower"]
        np.testing.assert_allclose(found, x.summary()["lower"], atol=1e-12, err_msg=path)


@given(data=st.data())
def test_any_box_of_a_file_reads_as_in_memory(tmp_path_factory, data):
    cells, path = np.arange(6 * 5 * 3 * 400.0).reshape(6, 5, 3, 400), tmp_path_factory.getbasetemp() / "rows"
    path.write_bytes(b"stamp" + cells.tobytes())
    on_disk = DiskRows(Handle(path), 5, cells.shape, (b"stamp", 0))
    joined = Joined([(on_disk, 0, 2), (cells, 2, 3), (on_disk, 3, 6)])
    box = tuple(slice(*sorted(data.draw(st.tuples(*[st.integers(0, n)] * 2)))) for n in cells.shape)
    chosen = np.unravel_index(data.draw(st.lists(st.integers(0, 5999), min_size=1, max_size=4)), cells.shape[1:])
    for rows in (on_disk, joined):
        np.testing.assert_array_equal(rows[box], cells[box])
        np.testing.assert_array_equal(pick(rows, chosen, slice(1, 5)), cells[1:5, *chosen])


def test_labels_stay_text_in_a_notebook():
    coords = {"<i>area</i>": ["<script>a</script>", "b", "c"], "age": COORDS["age"]}
    fit = small_fit(Model("y ~ Poisson(mean ~ `<i>area</i>`)"), small_data(coords))
    for shown in (fit, fit.summary(), fit.model, fit.rate):
        page = shown._repr_html_()
        assert "&lt;i&gt;area" in page and "<i>" not in page and "<script>" not in page


def test_pooled_fits_keep_each_data_set_beside_its_draws():
    exposure = small_data()[1]
    ys = [Counts(small_data(missing=False)[0].to_numpy() * factor, COORDS) for factor in (1, 3)]
    model = Model("y ~ Poisson(mean ~ region)", "region ~ ExchFixed()")
    fits = [small_fit(model, (y, exposure), n_burnin=100, n_sim=600, seed=i) for i, y in enumerate(ys)]
    pooled = pool_fits(fits)
    np.testing.assert_array_equal(pooled.rate.to_numpy(), np.concatenate([f.rate.to_numpy() for f in fits], -1))
    np.testing.assert_array_equal(pooled.fetch("y").to_numpy()[..., [1199, 1200]], np.stack(ys, -1))
    assert pooled.fetch("exposure").equals(exposure)
    # The two posteriors are far apart, and yet each has converged.
    assert pooled.summary().converged and "data set 2" in pooled.summary().to_frame()["parameter"].iloc[-1]
    assert "pooled over 2" in repr(pooled.summary())
    assert_same_results(pooled.continue_estimation(5), pool_fits(fit.continue_estimation(5) for fit in fits))


def test_only_like_fits_are_pooled(fit):
    others = {
        "another model": small_fit(Model("y ~ Poisson(mean ~ age)")),
        "other dimensions": small_fit(data=small_data(COORDS | {"region": list("abc")})),
        "equally many": quietly(fit.continue_estimation, 1),
        "list of one or more fits": None,
    }
    for message, other in others.items():
        with pytest.raises(DemographicError, match=message):
            pool_fits([fit, other])
