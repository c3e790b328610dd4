import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dembase import Counts, DemographicError, Values
from demlife import LifeTable, life_expectancy

ABRIDGED = ["0", "1-4", *(f"{a}-{a + 4}" for a in range(5, 85, 5)), "85+"]
COLUMNS = ["mx", "ax", "qx", "px", "dx", "lx", "Lx", "Tx", "ex"]


def by_age(values, ages):
    return Values(values, {"age": ages})


def rates(seed=0, level=1.0):
    """By sex, age and draw, so that age is not the first axis."""
    age = np.array([0, 1, *range(5, 90, 5)])
    mx = level * (0.02 * np.exp(-2 * age) + 4e-4 + 4e-5 * np.exp(0.095 * age))
    noise = np.random.default_rng(seed).uniform(0.7, 1.3, (2, 19, 3))
    return Values(mx[:, None] * noise, {"sex": ["Male", "Female"], "age": ABRIDGED, "iteration": [1, 2, 3]})


def test_every_column_by_hand():
    table = LifeTable(by_age([0.1, 0.2, 0.5], ["20-24", "25-26", "27+"]), radix=1200)
    expected = {
        "ax": [2.5, 1, 2],
        "qx": [0.4, 1 / 3, 1],
        "px": [0.6, 2 / 3, 0],
        "lx": [1200, 720, 480],
        "dx": [480, 240, 480],
        "Lx": [4800, 1200, 960],
        "Tx": [6960, 2160, 960],
        "ex": [5.8, 3, 2],
    }
    frame = table.to_frame()
    assert list(frame.columns) == ["age", *COLUMNS]
    for name, values in expected.items():
        assert_allclose(getattr(table, name).to_numpy(), values)
        assert_allclose(frame[name], values)


@pytest.mark.parametrize(
    ("m0", "options", "expected"),
    [
        (0.05, {"sex": "Female"}, [0.053 + 0.14, 1.522 - 0.0759]),
        (0.05, {"sex": "m"}, [0.045 + 0.1342, 1.651 - 0.1408]),
        (0.107, {"sex": "female"}, [0.35, 1.361]),
        (0.2, {}, [(35 + 105 * 0.33) / 205, (136.1 + 105 * 1.352) / 205]),
        (0.01, {"sex": "Male", "infant": "andreev-kingkade"}, [0.14929 - 0.0199545, 1.651 - 0.02816]),
        (0.05, {"sex": "Female", "infant": "andreev-kingkade"}, [0.04667 + 0.1940445, 1.522 - 0.0759]),
    ],
)
def test_rules_for_children(m0, options, expected):
    table = LifeTable(by_age([m0, 0.01, 0.02], ["0", "1-4", "5+"]), **options)
    assert_allclose(table.ax.to_numpy(), [*expected, 50])


def test_andreev_kingkade_lines_meet():
    m0 = np.linspace(0, 0.15, 1501)
    mx = Values(np.ones((2, 2, 1)) * (m0 + 1e-9), {"age": ["0", "1+"], "sex": ["F", "M"], "iteration": range(1501)})
    assert np.abs(np.diff(LifeTable(mx, infant="andreev-kingkade").ax.to_numpy()[0])).max() < 4e-4


def test_each_sex_gets_its_own_rule_whatever_the_order():
    mx = rates()
    for sex in ("Female", "Male"):
        assert_allclose(LifeTable(mx).ex.subarray(sex=sex), LifeTable(mx.subarray(sex=sex), sex=sex).ex)


def test_given_ax_is_matched_by_label_and_completed():
    ax = Values([[1.2, np.nan], [2.0, 3.0]], {"age": ["1-4", "5-9"], "sex": ["F", "M"]})
    expected = LifeTable(rates()).ax.to_numpy().copy()
    expected[1, 1], expected[1, 2], expected[0, 2] = 1.2, 2, 3
    assert_allclose(LifeTable(rates(), ax).ax, expected)


def test_a_rate_too_high_for_its_ax_gets_a_constant_hazard():
    mx = by_age([0.1, 0.6045, 0.3, 0.7], ["85-89", "90-94", "95-99", "100+"])
    for table in (LifeTable(mx), LifeTable(mx, by_age([2.5], ["90-94"]))):
        assert_allclose(table.qx.to_numpy()[:2], [0.4, 1 - np.exp(-5 * 0.6045)])
        assert (np.diff(table.lx.to_numpy()) < 0).all() and table.lx.to_numpy().min() > 0
        assert_allclose(table.dx / table.Lx, mx)
        assert life_expectancy(table, 85) == pytest.approx(table.ex.to_numpy()[0])


def test_absurd_rates_leave_every_column_finite():
    table = LifeTable(by_age([1e3, 1e6, 0.4, 0.5], ["0", "1-4", "5-9", "10+"]))
    assert np.isfinite(table.to_frame()[COLUMNS].to_numpy()).all()
    assert life_expectancy(table, 10) == 2


def test_zero_deaths_at_some_ages():
    table = LifeTable(by_age([0, 0, 0.1], ["0", "1-4", "5+"]))
    assert_allclose(table.ex, [15, 14, 10])
    assert_allclose(table.collapse_intervals(width=5).ex, [15, 10])


@pytest.mark.parametrize(
    "ages",
    [
        ["20-24", "25-29", "30+"],
        ["0", "1-4", "5+"],
        ["0", "1+"],
        ["0+"],
        ["<1", "1-4", "5+"],
        ["0", "1", "2-4", "5-9", "10+"],
        [*map(str, range(130)), "130+"],
    ],
)
def test_a_constant_rate_gives_its_reciprocal_for_any_grouping(ages):
    table = LifeTable(by_age(np.full(len(ages), 0.02), ages))
    assert_allclose(table.ex, 50)
    assert table.dx.to_numpy().sum() == pytest.approx(100_000)


def test_a_closed_table_has_all_but_tx_and_ex():
    table = LifeTable(by_age([0.1, 0.2], ["20-24", "25-26"]))
    assert list(table.to_frame().columns) == ["age", *COLUMNS[:-2]]
    assert life_expectancy(table, 20, until=27) == pytest.approx(5)
    for ask in (lambda: table.ex, lambda: table.Tx, lambda: life_expectancy(table, 20)):
        with pytest.raises(DemographicError, match="(?s)open last age group.*until=27"):
            ask()


@given(st.integers(0, 1000), st.sampled_from([0.05, 1.0, 1.5]), st.sampled_from(["coale-demeny", "andreev-kingkade"]))
def test_tables_from_mx_qx_and_lx_agree(seed, level, infant):
    table = LifeTable(rates(seed, level), infant=infant)
    open_mx = table.mx.subarray(age="85+")
    for other in (
        LifeTable.from_qx(table.qx, open_mx=open_mx, infant=infant),
        LifeTable.from_lx(table.lx / 7, open_mx=open_mx, infant=infant),
        LifeTable.from_lx(table.lx, table.ax),
    ):
        assert_allclose(other.to_frame()[COLUMNS], table.to_frame()[COLUMNS], rtol=1e-8)


def test_very_high_rates_survive_the_round_trip_with_their_ax():
    table = LifeTable(rates(level=10))
    assert_allclose(LifeTable.from_qx(table.qx, table.ax).mx, table.mx, rtol=1e-8)


@given(st.integers(0, 1000), st.sampled_from([1, 5]), st.sets(st.sampled_from([1, *range(5, 90, 5)])))
def test_merging_ages_keeps_life_expectancy(seed, level, cuts):
    table, breaks = LifeTable(rates(seed, level)), [0, *sorted(cuts)]
    merged = table.collapse_intervals(breaks=breaks)
    rows = np.searchsorted([0, 1, *range(5, 90, 5)], breaks)
    for name in ("ex", "lx", "Tx"):
        assert_allclose(getattr(merged, name), getattr(table, name).to_numpy()[:, rows], rtol=1e-7)


def test_survival_ratios():
    table = LifeTable(by_age([0.1, 0.1, 0.5], ["20-24", "25-29", "30+"]), radix=1)  # L = 4, 2.4, 0.72
    assert table.Sx().labels("age") == ("20-24", "25+")
    assert_allclose(table.Sx(), [0.6, 0.72 / 3.12])
    assert table.Sx(use_label_start=False).labels("age") == ("20-24", "25-29", "30+")
    assert_allclose(table.Sx(use_label_start=False), [0.8, 0.6, 0.72 / 3.12])


def test_sexes_combined_as_a_cohort():
    table = LifeTable(rates())
    for ratio, both in ((1.05, table.combine_sexes()), (1, table.combine_sexes(sex_ratio=1))):
        for name in ("lx", "Lx"):
            male, female = getattr(table, name).to_numpy()
            assert_allclose(getattr(both, name), (female + ratio * male) / (1 + ratio))


def test_sexes_combined_as_a_population():
    table = LifeTable(rates())
    exposure = Counts(np.arange(1, 39).reshape(19, 2), {"age": ABRIDGED, "sex": ["F", "M"]})
    pooled = table.mx.collapse_dimension("sex", weights=exposure)
    assert_allclose(table.combine_sexes(exposure=exposure).mx, pooled)


def test_summary_and_repr():
    table = LifeTable(rates())
    summary = table.summary(columns=["ex", "qx"])
    assert list(summary.columns) == ["column", "sex", "age", "median", "lower", "upper"]
    assert summary["median"][0] == pytest.approx(np.median(table.ex.to_numpy()[0, 0]))
    assert "sex=Male, medians of 3 draws" in repr(table) and f"{summary['median'][0]:.2f}" in repr(table)


AGES = ["0", "1-4", "5+"]
FINE = by_age([0.1, 0.1, 0.1], AGES)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: LifeTable(Values([[1, 1], [1, 0]], {"age": ["0", "1+"], "sex": ["F", "M"]})), r"age=1\+, sex=M\)"),
        (lambda: life_expectancy(by_age([0.1, 0.1, 0], AGES)), r"zero in the open.*age=5\+"),
        (lambda: life_expectancy(by_age([0.1, np.nan, 1], AGES)), "missing.*age=1-4"),
        (lambda: life_expectancy(by_age([np.nan, 0.1, 1], AGES), 1), "missing.*age=0"),
        (lambda: LifeTable(by_age([-0.1, 0.1, 1], AGES)), "negative.*age=0"),
        (lambda: LifeTable(by_age([np.inf, 0.1, 1], AGES)), "infinite.*age=0"),
        (lambda: life_expectancy(FINE, 3), "No age group starts at 3.*age=1 or age=5"),
        (lambda: life_expectancy(FINE, 65), "No age group starts at 65"),
        (lambda: life_expectancy(FINE, "0"), "`age` must be a finite number"),
        (lambda: life_expectancy(FINE, 5, until=1), "must be above"),
        (lambda: LifeTable(Counts([1, 2, 3], {"age": AGES})), "Divide deaths by exposure"),
        (lambda: LifeTable(Values([1, 2], {"region": ["a", "b"]})), "no age dimension"),
        (lambda: LifeTable(Values([[1]], {"age": ["0+"], "quantile": ["50%"]})), "quantiles"),
        (lambda: LifeTable(FINE, by_age([2], ["0-4"])), "does not have the age groups"),
        (lambda: LifeTable(FINE, by_age([1.5], ["0"])), r"1.5 at \(age=0\)"),
        (lambda: LifeTable(FINE.add_dimension("triangle", ["Lower", "Upper"])), "weights=exposure"),
        (lambda: LifeTable(FINE, radix=0), "radix"),
        (lambda: LifeTable(FINE, infant="coale"), "coale-demeny"),
        (lambda: LifeTable(rates(), sex="Female"), "without a sex dimension"),
        (lambda: LifeTable(FINE).combine_sexes(), "no sex dimension"),
        (lambda: LifeTable(rates()).combine_sexes(sex_ratio=105), "sex_ratio=1.05"),
        (lambda: LifeTable(rates().subarray(age=slice(20, None))).combine_sexes(), "does not start at birth"),
        (lambda: LifeTable.from_qx(by_age([0.1, 0.1, 1], AGES)), "open_mx"),
        (lambda: LifeTable.from_qx(by_age([5, 0.1, 1], AGES), open_mx=1), r"5 at \(age=0\)"),
        (lambda: LifeTable.from_lx(by_age([5, 6, 1], AGES), open_mx=1), "cannot rise.*age=1-4"),
    ],
)
def test_errors_name_the_cause(make, message):
    with pytest.raises(DemographicError, match=f"(?s){message}"):
        make()


@pytest.fixture(scope="module")
def un(shared):
    frame = pd.read_csv(shared / "data/life_tables/afghanistan_un.csv")
    return {name: Values.from_frame(frame, value=name, dims=["sex", "time", "age"]) for name in [*COLUMNS, "Sx"]}


def test_un_tables_are_reproduced_within_the_rounding_of_their_inputs(un):
    table = LifeTable(un["mx"], un["ax"])
    # The UN prints mx to 8 decimals and ax to 6, but for 2011-2015 ax to 5 and qx to 7. Carry each through the table.
    times = un["mx"].labels("time")
    coarser = np.where(np.array(times) == "2011-2015", 10, 1)[:, None]
    nudged = []
    for unit in np.eye(19):
        mx, ax = (
            Values(unit * size, {"time": times, "age": ABRIDGED}) for size in (5e-9 + 0 * coarser, 5e-7 * coarser)
        )
        nudged += [LifeTable(un["mx"] + mx, un["ax"]), LifeTable(un["mx"], un["ax"] + ax)]
    half_units = {"qx": 5e-9 * coarser, "px": 5e-9 * coarser, "lx": 0.5, "dx": 0.5, "Lx": 0.5, "Tx": 0.5, "ex": 5e-4}
    unexplained = {}
    for name, half_unit in half_units.items():
        ours = getattr(table, name).to_numpy()
        inherited = sum(np.abs(getattr(other, name).to_numpy() - ours) for other in nudged)
        excess = np.abs(ours - un[name].to_numpy()) - half_unit - inherited
        assert np.delete(excess, times.index("2011-2015"), axis=1).max() <= 0, name
        unexplained[name] = excess[excess > 0]
    # Five cells of 2011-2015 lie near a half, such as dx = 3839.47, and the UN has the whole number on the other side.
    assert {name: len(cells) for name, cells in unexplained.items() if len(cells)} == {"dx": 2, "Lx": 2, "Tx": 1}
    assert np.concatenate(list(unexplained.values())).max() < 0.06
    assert_allclose(table.lx.to_numpy().round(), un["lx"], rtol=0)
    assert_allclose(table.ex.to_numpy().round(3), un["ex"], rtol=0, atol=1e-9)
    assert_allclose(table.Sx(use_label_start=False), un["Sx"].to_numpy()[..., :-1], rtol=0, atol=2e-6)


def test_a_first_group_0_to_4_gets_an_infant_rule(un):
    merged = LifeTable(un["mx"], un["ax"]).collapse_intervals(width=5)
    older = merged.ax.subarray(age=slice(5, None))
    truth = life_expectancy(merged).to_numpy()
    with_rule = np.abs(life_expectancy(LifeTable(merged.mx, older)).to_numpy() - truth)
    halfway = merged.ax.to_numpy().copy()
    halfway[..., 0] = 2.5
    ax = Values(halfway, {name: merged.mx.labels(name) for name in merged.mx.dims})
    without = np.abs(life_expectancy(LifeTable(merged.mx, ax)).to_numpy() - truth)
    assert (with_rule < without / 3).all()
