"""The numbers in the plots of fits, and what notebooks are shown."""

import io
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support.fits import COORDS, quietly, small_data, small_fit

import demest
from dembase import Counts, DemographicError, Values
from demest import Model

Y, EXPOSURE = small_data()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return small_fit()


def lines(figure, panel=0):
    return [np.asarray(line.get_ydata(), float) for line in figure.axes[panel].lines]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_rates_stand_beside_direct_estimates(fit):
    figure = fit.plot(select={"region": "South", "time": 2002})
    median, direct = lines(figure)
    np.testing.assert_allclose(median, np.median(fit.rate.to_numpy()[1, :, 1], axis=-1))
    np.testing.assert_allclose(direct, (Y / EXPOSURE).to_numpy()[1, :, 1])
    assert figure.get_suptitle() == "South; 2002" and legend(figure) == ["95% interval", "Direct estimate"]


def test_a_margin_is_weighted_by_exposure_and_has_no_direct_estimate_where_a_cell_is_missing(fit):
    median, direct = lines(fit.plot(margin="time"))
    size = EXPOSURE.to_numpy()
    expected = np.einsum("ratd,rat->td", fit.rate.to_numpy(), size) / size.sum(axis=(0, 1))[:, None]
    np.testing.assert_allclose(median, np.median(expected, axis=-1))
    np.testing.assert_allclose(direct, Y.to_numpy().sum(axis=(0, 1)) / size.sum(axis=(0, 1)))
    assert np.isnan(direct[[0, -1]]).all()


def test_counts_without_exposure_are_summed_and_normal_data_are_averaged():
    y, weights = small_data(missing=False)
    counted = small_fit(Model("y ~ Poisson(mean ~ age)"), (y,))
    median, direct = lines(counted.plot(margin="age"))
    np.testing.assert_allclose(median, np.median(counted.rate.to_numpy().sum(axis=(0, 2)), axis=-1))
    np.testing.assert_allclose(direct, y.to_numpy().sum(axis=(0, 2)))
    normal = small_fit(Model("y ~ Normal(mean ~ age)"), (Values(y.to_numpy(), COORDS), None, weights))
    expected = np.average(y.to_numpy(), axis=(0, 2), weights=weights.to_numpy())
    np.testing.assert_allclose(lines(normal.plot(margin="age"))[1], expected)


def test_structural_zeros_are_not_drawn():
    zeros = Values([1, 1, 1, 0], {"age": COORDS["age"]})
    model = Model("y ~ Poisson(mean ~ age, structural_zeros = zeros)", env={"zeros": zeros})
    fit = small_fit(model, (Y.set_subarray(0, age="15+"), EXPOSURE))
    for options in ({"select": {"region": "South", "time": 2002}}, {"select": {"region": "South"}, "margin": "age"}):
        for figure in (fit.plot(**options), fit.plot_replicates(**options)):
            assert [np.isnan(line).tolist() for line in lines(figure)] == [[False, False, False, True]] * 2


@pytest.mark.parametrize("include_estimates", [False, True])
def test_a_forecast_is_a_fan_after_the_data(fit, include_estimates):
    forecast = fit.predict(n=3, seed=1, include_estimates=include_estimates)
    figure = forecast.plot(select={"region": "South", "age": "5-9"})
    median, direct, origin = figure.axes[0].lines
    np.testing.assert_allclose(median.get_ydata(), np.median(forecast.rate.to_numpy()[1, 1], axis=-1))
    np.testing.assert_allclose(direct.get_ydata(), (Y / EXPOSURE).to_numpy()[1, 1])
    assert (direct.get_xdata()[-1], origin.get_xdata()[0], median.get_xdata()[-3]) == (2005, 2005.5, 2006)
    assert legend(figure)[:3] == ["95% interval", "80% interval", "50% interval"]
    assert len(lines(forecast.plot(select={"region": "South", "time": 2007}))) == 1
    with pytest.raises(DemographicError, match="exposure of the new cells"):
        forecast.plot(margin="time")


def test_a_forecast_with_exposure_has_margins(fit):
    future = Counts(np.arange(1.0, 25).reshape(3, 4, 2), COORDS | {"time": [2006, 2007]})
    forecast = fit.predict(exposure=future, seed=1)
    expected = forecast.rate.collapse_dimension(margin="time", weights=future)
    np.testing.assert_allclose(lines(forecast.plot(margin="time"))[0], np.median(expected.to_numpy(), axis=-1))
    # The past is no direct estimate of an average over the future.
    assert len(lines(forecast.plot(margin="age"))) == 1


def test_replicates_and_data_leave_out_the_same_cells(fit):
    figure = fit.plot_replicates(margin="time", n=21, seed=1)
    size = np.where(np.isnan(Y.to_numpy()), 0, EXPOSURE.to_numpy()).sum(axis=(0, 1))
    replicates = np.nansum(fit.replicate_data(21, seed=1).to_numpy(), axis=(0, 1))
    np.testing.assert_allclose(
        lines(figure), [np.median(replicates, -1) / size, np.nansum(Y.to_numpy(), (0, 1)) / size]
    )
    assert legend(figure) == ["95% of replicates", "50% of replicates", "Observed"]


def test_effects_and_components(fit):
    overview = fit.plot_effects()
    assert [axes.get_title() for axes in overview.axes] == ["Region", "Age", "Time"]
    assert overview.axes[2].get_ylabel() == "Effect on the log scale"
    np.testing.assert_allclose(lines(overview, 2)[0], np.median(fit.fetch("prior/time").to_numpy(), axis=-1))
    parts = fit.plot_effects("time", components=True)
    assert [axes.get_title() for axes in parts.axes] == ["Effect", "Level", "Trend"]
    np.testing.assert_allclose(lines(parts, 2)[0], np.median(fit.fetch("time/trend").to_numpy(), axis=-1))
    shown = lines(fit.plot_effects("age:region", select={"region": "West"}))[0]
    np.testing.assert_allclose(shown, np.median(fit.fetch("prior/region:age").to_numpy()[2], axis=-1))


def test_a_main_effect_with_many_labels_is_ranked():
    fit = small_fit(
        Model("y ~ Poisson(mean ~ area)"), small_data({"area": [f"a{i}" for i in range(40)], "sex": ["F", "M"]})
    )
    np.testing.assert_allclose(lines(fit.plot_effects())[0], np.sort(np.median(fit.fetch("prior/area").to_numpy(), -1)))


def test_traces_are_the_chains(fit):
    figure = fit.plot_trace("prior/sd")
    np.testing.assert_array_equal(lines(figure), fit.fetch("prior/sd").to_numpy().reshape(2, -1))
    rhat = fit.summary().to_frame().set_index("parameter").loc["model/prior/sd", "rhat"]
    assert figure.axes[0].get_title().startswith(f"prior/sd\nR-hat {rhat:.3f}")
    assert len(fit.plot_trace().axes) == len(fit._quantities)
    assert len(fit.plot_trace(["y", "time/level"]).axes) == 2 + 5


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.plot(select="North"), "must be a dict"),
        (lambda fit: fit.plot(select={"region": "Nort"}), "North"),
        (lambda fit: fit.plot(select={"region": "North", "age": "5-9", "time": 2001}), "no dimension to plot"),
        (lambda fit: fit.plot(margin=["age", "time", "regoin"]), "region"),
        (lambda fit: fit.plot(margin=[]), "at least one"),
        (lambda fit: fit.plot_effects("sex"), "The terms are: region, age"),
        (lambda fit: fit.plot_effects("age", components=True), "no components"),
        (lambda fit: fit.plot_effects(components=True), "for one term"),
        (lambda fit: fit.plot_trace("exposure"), "no draws"),
        (lambda fit: fit.predict(n=200).plot(along="age", color=False), "fewer labels with `select`"),
    ],
)
def test_refusals(fit, draw, message):
    with pytest.raises(DemographicError, match=message):
        draw(fit)


HOSTILE = "<script>$\\frac{$&amp;"


@pytest.fixture(scope="module")
def hostile():
    coords = {HOSTILE: [HOSTILE, "b", "c"], "time": range(2001, 2005)}
    model = Model(f"y ~ Poisson(mean ~ `{HOSTILE}` + time)")
    return small_fit(model, small_data(coords))


def test_labels_in_plots_are_not_formulas(hostile):
    select = {HOSTILE: HOSTILE}
    for figure in (
        hostile.plot(),
        hostile.plot(select=select),
        hostile.plot_effects(),
        hostile.plot_trace(f"prior/{HOSTILE}"),
    ):
        figure.savefig(io.BytesIO(), format="png", dpi=20)
        assert any(HOSTILE in text.get_text() for text in figure.findobj(plt.Text))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.open, self.tags, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.open.append(tag)
        self.tags.add(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.text += data


SHOWN = {
    "counts": lambda fit: fit.fetch("exposure"),
    "values with draws": lambda fit: fit.rate,
    "model": lambda fit: fit.model,
    "description": lambda fit: fit.model.describe(fit.fetch("exposure")),
    "fit": lambda fit: fit,
    "pooled fit": lambda fit: demest.pool_fits([fit, fit]),
    "summary": lambda fit: fit.summary(),
    "forecast": lambda fit: fit.predict(n=2),
    "summary of a forecast": lambda fit: fit.predict(n=2).summary(),
    "simulation": lambda fit: demest.simulate_model(fit.model, exposure=fit.fetch("exposure"), n_draw=3),
    "study": lambda fit: quietly(demest.simulation_study, fit.model, generator=fit, n_replicate=2, n_sim=10, seed=1),
}


@pytest.mark.parametrize("name", SHOWN)
def test_a_notebook_gets_a_whole_page_in_which_labels_are_text(name, hostile):
    shown = SHOWN[name](hostile)
    assert HOSTILE in repr(shown)
    page = Page(shown._repr_html_())
    assert HOSTILE in page.text and "script" not in page.tags and not page.open
    assert len(page.text) < 10_000
