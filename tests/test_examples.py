import dataclasses

import numpy as np
import pytest

from demest import examples
from demlife import life_expectancy


def test_mortality_has_the_stated_layout_and_believable_life_expectancy():
    data = examples.mortality()
    assert data.deaths.dims == ("age", "sex", "region", "year")
    assert data.deaths.shape == data.exposure.shape == data.true_rate.shape == (20, 2, 8, 15)
    assert data.deaths.labels("age")[:3] == ("0", "1-4", "5-9") and data.deaths.labels("age")[-1] == "90+"
    sizes = data.exposure.collapse_dimension(margin="region").to_numpy()
    assert sizes.max() > 100 * sizes.min() and data.exposure.to_numpy().min() > 0
    female, male = life_expectancy(data.true_rate).to_numpy()
    assert male.min() > 70 and female.max() < 90 and (female > male).all()


@pytest.mark.parametrize(("make", "events"), [(examples.mortality, "deaths"), (examples.emigration, "departures")])
def test_counts_are_poisson_around_the_true_rates(make, events):
    data = make()
    mean = (data.exposure * data.true_rate).to_numpy()
    squares = (getattr(data, events).to_numpy() - mean) ** 2 / mean
    standard_error = np.sqrt((2 + 1 / mean).sum()) / mean.size
    assert abs(squares.mean() - 1) < 4 * standard_error


def test_emigration_has_covariates_for_every_district():
    data = examples.emigration()
    assert data.departures.shape == (16, 2, 12, 20)
    assert tuple(data.districts["district"]) == data.departures.labels("district")
    level = np.log(data.true_rate.to_numpy()).mean(axis=(0, 1, 3))
    assert np.corrcoef(level, data.districts["foreign_born"])[0, 1] > 0.3


def test_obesity_is_missing_in_years_without_a_survey():
    data = examples.obesity()
    surveyed = data.trials.to_numpy() > 0
    assert surveyed.all(axis=0).sum() == 7 and (~surveyed).all(axis=0).sum() == 13
    for series in (data.successes, data.proportion, data.se):
        assert np.array_equal(np.isnan(series.to_numpy()), ~surveyed)
    z = ((data.proportion - data.true_prevalence) / data.se).to_numpy()[surveyed]
    assert abs((z**2).mean() - 1) < 4 * np.sqrt(2 / z.size)


def test_examples_repeat_and_are_frozen():
    data = examples.mortality()
    assert np.array_equal(data.deaths.to_numpy(), examples.mortality().deaths.to_numpy())
    assert not np.array_equal(data.deaths.to_numpy(), examples.mortality(seed=1).deaths.to_numpy())
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.deaths = data.exposure
