from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dembase import Counts, DemographicError, Values
from demlife import LifeTable, decompose_life_expectancy, healthy_life_expectancy, life_expectancy, schedule

COORDS = {"age": ["0", "1-4", "5-39", "40-69", "70+"], "sex": ["F", "M"], "region": list("abc"), "iteration": range(7)}


def rates(seed=0):
    typical = np.array([0.02, 0.002, 0.003, 0.045, 0.1])  # at 40-69 some rates need the constant hazard
    return Values(typical[:, None, None, None] * np.random.default_rng(seed).uniform(0.3, 2, (5, 2, 3, 7)), COORDS)


def test_direct_maori_rates_give_the_values_of_r(shared):
    frame = pd.read_csv(shared / "data/cases/maori.csv")
    deaths, exposure = (
        Counts.from_frame(frame, value=v, dims=["age", "sex", "period"]) for v in ("deaths", "exposure")
    )
    assert_allclose(
        life_expectancy(deaths / exposure), [[75.877226, 77.115009], [71.086969, 73.253114]], atol=5e-7, rtol=0
    )


def test_life_expectancy_is_the_table_s_at_every_age():
    table = LifeTable(rates())
    for row, age in enumerate([0, 1, 5, 40, 70]):
        result = life_expectancy(rates(), age)
        assert result.dims == ("sex", "region", "iteration")
        assert_allclose(result, table.Tx.to_numpy()[row] / table.lx.to_numpy()[row])
    assert isinstance(life_expectancy(Values([0.5], {"age": ["0+"]})), float)


@pytest.mark.parametrize("order", list(permutations(range(4)))[::3])
def test_storage_order_and_block_size_change_nothing(order, monkeypatch):
    mx = rates()
    ax = LifeTable(rates(1)).ax.subarray(age=["0", "1-4"], region="a")
    expected, with_ax = life_expectancy(mx), LifeTable(mx, ax).ex
    monkeypatch.setattr(schedule, "TABLES_PER_BLOCK", 4)
    stored = np.ascontiguousarray(mx.to_numpy().transpose(order)).transpose(np.argsort(order))
    other = Values._build(stored, mx.dimensions).transpose("region", "age")
    assert_allclose(life_expectancy(other).transpose("sex"), expected)
    assert_allclose(LifeTable(other, ax).ex.transpose("age", "sex"), with_ax)


def test_lazy_rates_are_read_in_blocks(monkeypatch):
    mx, sizes = rates(), []

    class OnDisk:
        shape = mx.shape

        def read(self, index):
            sizes.append(mx.to_numpy()[index].size)
            return mx.to_numpy()[index]

    expected = life_expectancy(mx)
    monkeypatch.setattr(schedule, "TABLES_PER_BLOCK", 12)
    assert_allclose(life_expectancy(Values._build(OnDisk(), mx.dimensions)), expected)
    assert max(sizes) <= 60 and sum(sizes) == 210


def test_an_error_in_a_later_block_names_its_own_cell(monkeypatch):
    monkeypatch.setattr(schedule, "TABLES_PER_BLOCK", 4)
    cells = rates().to_numpy().copy()
    cells[4, 1, 2, 5] = 0
    with pytest.raises(DemographicError, match=r"age=70\+, sex=M, region=c, iteration=5"):
        life_expectancy(Values(cells, COORDS))


def test_partial_life_expectancy():
    table = LifeTable(rates())
    assert_allclose(life_expectancy(table, 1, until=40), table.Lx.to_numpy()[1:3].sum(0) / table.lx.to_numpy()[1])
    no_old_deaths = Values([0.1, 0], {"age": ["20-24", "25+"]})
    assert life_expectancy(no_old_deaths, 20, until=25) == pytest.approx(4)


def test_sullivan_by_hand():
    mx = Values([0.1, 0.2, 0.5], {"age": ["20-24", "25-26", "27+"]})  # L = 4, 1, 0.8
    prevalence = Values([[0.1, 0], [0.5, 1]], {"age": ["20-24", "25+"], "iteration": [1, 2]})
    assert_allclose(healthy_life_expectancy(mx, prevalence, 20), [3.6 + 0.9, 4])
    assert_allclose(healthy_life_expectancy(mx, prevalence, 25, until=27), [0.5 / 0.6, 0])
    with pytest.raises(DemographicError, match=r"(?s)between 0 and 1.*10 at \(age=20-24"):
        healthy_life_expectancy(mx, prevalence * 100, 20)


def test_sullivan_needs_prevalence_only_at_the_ages_asked_for():
    prevalence = Values([[0.25, 0.5]], {"age": ["40+"], "sex": ["Male", "Female"]})
    expected = life_expectancy(rates(), 40).to_numpy() * np.array([0.5, 0.75])[:, None, None]
    assert_allclose(healthy_life_expectancy(rates(), prevalence, 40), expected)
    with pytest.raises(DemographicError, match="does not cover"):
        healthy_life_expectancy(rates(), prevalence)


def test_arriaga_matches_the_textbook_formula():
    first, second = LifeTable(rates(1), radix=1), LifeTable(rates(2), radix=1)
    (l1, L1), (l2, L2) = ((table.lx.to_numpy(), table.Lx.to_numpy()) for table in (first, second))
    expected = l1 * (L2 / l2 - L1 / l1)
    expected[:-1] += second.Tx.to_numpy()[1:] * (l1[:-1] / l2[:-1] - l1[1:] / l2[1:])
    assert_allclose(decompose_life_expectancy(first, second), expected)


@pytest.mark.parametrize(("age", "until"), [(0, None), (5, None), (1, 70)])
def test_arriaga_adds_up_against_a_standard_without_draws(age, until):
    standard = Values(rates(3).to_numpy()[:, ::-1, 0, 0].T, {"sex": ["Male", "Female"], "age": COORDS["age"]})
    parts = decompose_life_expectancy(standard, rates(), age, until=until)
    assert parts.dims == ("sex", "age", "region", "iteration")
    difference = -(life_expectancy(standard, age, until=until) - life_expectancy(rates(), age, until=until))
    assert_allclose(parts.to_numpy().sum(axis=1), difference)


def test_arriaga_refuses_tables_that_do_not_match():
    with pytest.raises(DemographicError, match="same age groups"):
        decompose_life_expectancy(rates(), LifeTable(rates()).collapse_intervals(breaks=[0, 5]))
    with pytest.raises(DemographicError, match="different labels for `region`"):
        decompose_life_expectancy(rates().subarray(region=["a", "b"]), rates())
