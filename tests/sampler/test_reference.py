"""Default fits to real data, against long runs of an earlier implementation."""

import numpy as np
import pandas as pd
import pytest
from reference_cases import CASES

from demest import estimate_model
from demest.results.convergence import rhat_and_ess
from demlife import life_expectancy

SLOW = [pytest.param(name, marks=pytest.mark.slow) for name in ("emigration", "emigration_full", "sweden")]


def standard_errors_apart(draws, mean, sd, ess):
    own_ess = rhat_and_ess(draws.reshape(len(draws), 4, -1))[1]
    return (draws.mean(axis=1) - mean) / (sd * np.sqrt(1 / own_ess + 1 / ess))


@pytest.mark.parametrize("name", ["maori", "england", *SLOW])
def test_a_default_fit_converges_and_agrees(name, shared):
    y, exposure = CASES[name].load(shared)
    fit = estimate_model(CASES[name].model, y, exposure, seed=1)
    assert fit.summary().converged

    cells = pd.read_csv(shared / "reference" / f"{name}.csv", dtype=dict.fromkeys(y.dims, str))
    draws = np.log(fit.rate.to_numpy()[tuple([d.position(label) for label in cells[d.name]] for d in y.dimensions)])
    assert np.abs(standard_errors_apart(draws, cells.mean_log_rate, cells.sd_log_rate, cells.ess)).max() < 5
    assert np.mean(draws.std(axis=1) / cells.sd_log_rate) == pytest.approx(1, abs=0.02)

    scales = pd.read_csv(shared / "reference" / f"{name}_scales.csv")
    paths = ["prior/sd" if scale == "sd" else scale.replace("/", "/scale_") for scale in scales.scale]
    draws = np.array([fit.fetch(path).to_numpy() for path in paths])
    assert np.abs(standard_errors_apart(draws, scales["mean"], scales.sd, scales.ess)).max() < 4


def test_maori_life_expectancy(shared):
    fit = estimate_model(CASES["maori"].model, *CASES["maori"].load(shared), seed=1)
    found = life_expectancy(fit.rate).summary().set_index(["sex", "period"])[["median", "lower", "upper"]]
    reference = {
        ("Female", "2005-2007"): (75.68, 75.33, 76.04),
        ("Female", "2012-2014"): (77.31, 76.97, 77.64),
        ("Male", "2005-2007"): (71.23, 70.89, 71.58),
        ("Male", "2012-2014"): (73.12, 72.78, 73.46),
    }
    # The sd is 0.18, so with 2,000 effective draws a 2.5% quantile has a standard error of 0.011.
    np.testing.assert_allclose(found.loc[list(reference)], list(reference.values()), atol=4 * 0.011 + 0.005)
