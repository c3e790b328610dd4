import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from dembase import Counts, DemographicError, DemographicWarning, Values

AGES = ["0", "1-4", "5-14", "15+"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def numbered(cls=Values, **coords):
    shape = [len(labels) for labels in coords.values()]
    return cls(np.arange(1.0, np.prod(shape) + 1).reshape(shape), coords)


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_by_default_age_is_the_axis_sex_the_colour_and_the_rest_panels():
    x = numbered(region=["N", "S", "E"], sex=["Female", "Male"], age=AGES)
    figure = x.plot()
    assert [axes.get_title() for axes in figure.axes] == ["N", "S", "E"]
    assert legend(figure) == ["Female", "Male"]
    line = figure.axes[1].lines[1]
    assert list(line.get_xdata()) == [0.5, 3, 10, 20]
    assert list(line.get_ydata()) == list(x.subarray(region="S", sex="Male").to_numpy())


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([1996, 2001, 2013], [1996, 2001, 2013]),
        (["2005-2007", "2012-2014"], [2006, 2013]),
        (["2000-2005", "2005-2010"], [2002.5, 2007.5]),
        (["2015Q1", "2015Q2"], [2015.125, 2015.375]),
    ],
)
def test_times_lie_where_their_labels_say(labels, expected):
    assert list(numbered(time=labels).plot().axes[0].lines[0].get_xdata()) == expected


def test_draws_give_a_median_and_a_band_for_each_probability():
    x = Values(np.arange(101.0) + [[0], [10]], {"time": [2000, 2001], "iteration": range(1, 102)})
    figure = x.plot(prob=[0.5, 0.9])
    (axes,) = figure.axes
    assert list(axes.lines[0].get_ydata()) == [50, 60]
    limits = [sorted(set(band.get_paths()[0].vertices[:, 1].round(6))) for band in axes.collections]
    assert limits == [[5, 15, 95, 105], [25, 35, 75, 85]]
    assert legend(figure) == ["90% interval", "50% interval"]


def test_quantiles_give_bands_too():
    figure = numbered(time=[2000, 2001], quantile=["2.5%", "50%", "97.5%"]).plot()
    assert list(figure.axes[0].lines[0].get_ydata()) == [2, 5]
    assert legend(figure) == ["95% interval"]


def test_the_overlay_is_matched_by_label_and_keeps_its_own_years():
    x = numbered(sex=["Female", "Male"], time=[2020, 2021])
    past = numbered(year=[2017, 2018, 2019], sex=["M", "F"])
    points = x.plot(overlay=past, panels="sex").axes[0].lines[1]
    assert points.get_xydata().tolist() == [[2017, 2], [2018, 4], [2019, 6]]


def test_categories_get_dots_with_their_labels():
    (axes,) = numbered(region=["North", "South"]).plot().axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["North", "South"]
    assert axes.lines[0].get_xydata().tolist() == [[1, 0], [2, 1]]


def test_a_log_scale_says_what_it_cannot_show():
    x = numbered(age=AGES)
    with pytest.warns(DemographicWarning, match="1 cells of `overlay`"):
        figure = x.plot(log=True, overlay=x - 2)
    assert figure.axes[0].get_yscale() == "log"
    _, points, zeros = figure.axes[0].lines
    assert zeros.get_xdata().tolist() == [points.get_xdata()[1]] and np.isnan(points.get_ydata()[:2]).all()
    assert figure.legends[0].get_texts()[-1].get_text() == "Direct estimate: 0"


@pytest.mark.parametrize("along", ["age", "$a^$"])
def test_labels_are_never_mathtext(along):
    bad = r"$\oops{$"
    x = Values(np.ones((4, 2, 2, 2)), {"age": AGES, "$a^$": [bad, "b"], "c": [bad, "_hidden"], "d": [bad, "e"]})
    figure = x.plot(along=along, color="c", title=bad, value_label=bad, overlay=x, overlay_label=bad)
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert legend(figure) == [bad, "_hidden", bad]


def test_many_years_get_a_colour_bar_in_place_of_many_panels():
    figure = numbered(age=AGES, sex=["F", "M"], time=range(1960, 2020)).plot()
    assert [len(axes.lines) for axes in figure.axes[:2]] == [60, 60]
    assert figure.axes[2].get_ylabel() == "Time"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "regoin"}, "Did you mean `region`"),
        ({"along": "age", "color": "age"}, "named twice"),
        ({"panels": "region"}, "200 panels"),
        ({"prob": 95}, "between 0 and 1"),
        ({"overlay": numbered(age=AGES, sex=["F", "M"])}, "`sex`, which the array lacks"),
        ({"overlay": numbered(age=AGES, region=["elsewhere"])}, "shares no label of `region`"),
    ],
)
def test_bad_options_are_explained_and_leave_no_figure(options, message):
    with pytest.raises(DemographicError, match=message):
        numbered(age=AGES, region=[f"r{i}" for i in range(200)]).plot(**options)
    assert not plt.get_fignums()


def bars(axes):
    return [[bar.get_width() for bar in side] for side in axes.containers]


def test_a_pyramid_has_males_on_the_left_and_areas_in_proportion():
    x = Counts([[10, 40, 100], [20, 80, 50]], {"sex": ["F", "M"], "age": ["0", "1-4", "5-14"]})
    (axes,) = x.plot_pyramid().axes
    assert bars(axes) == [[10, 10, 10], [-20, -20, -5]]
    assert axes.get_xlabel() == "Count per year of age"
    assert axes.xaxis.get_major_formatter()(-2000, 0) == "2,000"


def test_pyramids_in_percent_each_add_to_100_and_take_an_outline():
    x = numbered(Counts, time=[2000, 2010], age=["0-4", "5-9", "10+"], sex=["Male", "Female"])
    figure = x.plot_pyramid(percent=True, overlay=x.subarray(time=2000))
    assert [np.abs(bars(axes)).sum() for axes in figure.axes] == pytest.approx([100, 100])
    assert figure.axes[1].lines[0].get_xdata()[::2] == pytest.approx(bars(figure.axes[0])[0])


def test_a_pyramid_of_draws_has_a_band_on_each_side():
    x = numbered(Counts, age=["0-4", "5+"], sex=["F", "M"], iteration=[1, 2, 3])
    (axes,) = x.plot_pyramid(prob=1).axes
    assert bars(axes) == [[2, 8], [-5, -11]]
    assert [band.get_paths()[0].vertices[:, 0].min() for band in axes.collections] == [1, -12]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (numbered(Counts, age=AGES), "one of sexes"),
        (numbered(Counts, age=AGES, sex=["F", "M", "Other"]), "no place for 'Other'"),
        (-numbered(Counts, age=AGES, sex=["F", "M"]), "negative"),
    ],
)
def test_what_is_no_pyramid_is_refused(x, message):
    with pytest.raises(DemographicError, match=message):
        x.plot_pyramid()
