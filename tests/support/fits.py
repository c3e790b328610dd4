"""Small problems for the tests of runs and results."""

import warnings

import numpy as np

from dembase import Counts, DemographicWarning
from demest import Model, estimate_model

COORDS = {"region": ["North", "South", "West"], "age": ["0-4", "5-9", "10-14", "15+"], "time": range(2001, 2006)}
MODEL = Model("y ~ Poisson(mean ~ region * age + time)", "time ~ DLM(damp = NULL)")


def small_data(coords=COORDS, missing=True, seed=0):
    """Counts, with the first and last missing, and their exposure."""
    rng, shape = np.random.default_rng(seed), tuple(map(len, coords.values()))
    exposure = rng.uniform(500, 1500, shape)
    y = rng.poisson(exposure * 0.05 * np.exp(rng.normal(0, 0.2, shape))).astype(float)
    if missing:
        y.flat[[0, -1]] = np.nan
    return Counts(y, coords), Counts(exposure, coords)


def quietly(function, *args, **options):
    """A call without the warning that short runs give."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DemographicWarning)
        return function(*args, **options)


def small_fit(model=MODEL, data=None, **options):
    options = {"n_burnin": 10, "n_sim": 30, "n_chain": 2, "seed": 1} | options
    return quietly(estimate_model, model, *(data or small_data()), **options)


def assert_same_results(found, expected):
    assert found.contents() == expected.contents()
    for path in expected._entries:
        ours, theirs = found.fetch(path), expected.fetch(path)
        assert (type(ours), ours.dimensions) == (type(theirs), theirs.dimensions), path
        np.testing.assert_array_equal(ours.to_numpy(), theirs.to_numpy(), err_msg=str(path))
