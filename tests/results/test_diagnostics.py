import re

import numpy as np
import pytest
from support.fits import MODEL, quietly, small_data

from dembase import DemographicWarning
from dembase.dimension import Dimension
from demest import estimate_model
from demest.results.convergence import rhat_and_ess
from demest.results.diagnosis import diagnose
from demest.results.results import Quantity
from demest.results.summary import Summary
from demest.run.settings import Run

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def autoregression(rng, phi, shape):
    x = rng.normal(size=shape)
    for t in range(1, shape[-1]):
        x[..., t] += phi * x[..., t - 1]
    return x


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 9), (2, 4)])
def test_rhat_and_ess_are_those_of_arviz(shape):
    import arviz

    rng, chain = np.random.default_rng(0), np.arange(shape[0])[:, None]
    draws = [autoregression(rng, phi, shape) for phi in (-0.7, 0, 0, 0.5, 0.95, 1)]
    draws += [draws[1] + chain, draws[1] * (1 + 3 * chain), rng.standard_cauchy(shape), draws[3].round()]
    rhat, ess = rhat_and_ess(np.array(draws))
    np.testing.assert_allclose(rhat, [arviz.rhat(x) for x in draws], rtol=1e-9)
    np.testing.assert_allclose(ess, [arviz.ess(x, method="bulk") for x in draws], rtol=1e-9)


def summary_of(role, draws):
    """Of one variable, from draws shaped (chain, draw, element)."""
    n_chain, n_draw, n = draws.shape
    quantity = Quantity(("x",), role, (Dimension.infer("cell", range(n)),), lambda: draws.reshape(-1, n))
    return Summary(diagnose([quantity], n_chain), [], Run(0, n_draw, n_chain, 1, 0, simulated=n_draw))


def test_each_threshold_decides_convergence():
    rng = np.random.default_rng(1)
    good = rng.normal(size=(4, 500, 3))
    assert summary_of("cells", good).converged is True
    few = summary_of("cells", good[:, :30])
    assert few.converged is False and few.to_frame()["ess"].min() < 200
    wide = summary_of("cells", good * np.array([1, 1, 1, 2])[:, None, None])
    assert not wide.converged and wide.to_frame()["ess"].min() > 200
    assert not summary_of("cells", good[:, :1]).converged
    good[0, 7, 1] = np.nan
    assert not summary_of("cells", good).converged


def test_fixed_quantities_are_ignored_but_a_stuck_scale_is_not():
    fixed = np.full((4, 500, 2), 0.3) + np.arange(4)[:, None, None] * 1e-16
    for role in ("cells", "counts", "effects"):
        assert summary_of(role, fixed).converged and summary_of(role, fixed).to_frame().empty
    stuck = summary_of("scale", np.full((4, 500, 1), 0.3))
    assert not stuck.converged and "never move" in repr(stuck)
    assert not summary_of("cells", 1e-12 * (fixed + np.arange(4)[:, None, None])).converged


def test_counts_that_rarely_move_are_allowed_unless_chains_disagree():
    counts = np.full((4, 500, 1), 7.0)
    counts[0, 100:160] = 8
    assert summary_of("counts", counts).converged and "rarely move" in repr(summary_of("counts", counts))
    assert not summary_of("cells", counts).converged
    counts[0] = 8
    assert not summary_of("counts", counts).converged


def test_the_few_counts_that_move_are_the_ones_looked_at():
    counts = np.zeros((4, 500, 1000))
    counts[..., 617] = autoregression(np.random.default_rng(2), 1, (4, 500)).round()
    summary = summary_of("counts", counts)
    assert summary.to_frame()["parameter"].tolist() == ["x[617]"] and not summary.converged


def test_a_short_run_warns_and_its_advice_leads_to_convergence():
    with pytest.warns(DemographicWarning, match="not converged") as caught:
        fit = estimate_model(MODEL, *small_data(), n_sim=50, seed=1)
    assert caught[0].filename == __file__ and not fit.summary().converged
    assert "continue_estimation(n_sim=" in str(caught[0].message)
    # The advice extrapolates from a short run, so it may have to be taken more than once.
    for _ in range(3):
        if advice := re.search(r"continue_estimation\(n_sim=(\d+)", repr(fit.summary())):
            fit = quietly(fit.continue_estimation, n_sim=int(advice[1]))
    table = fit.summary().to_frame().set_index("parameter")
    assert fit.summary().converged and "Converged" in str(fit.summary())
    assert {path for path in fit.contents() if "scale" in path or path.endswith("sd")} <= set(table.index)
    draws = fit.fetch("region").subarray(region="South").to_numpy()
    row = table.loc["model/prior/region[South]"]
    assert (row["rhat"], row["ess"]) == pytest.approx(np.ravel(rhat_and_ess(draws.reshape(1, 4, -1))))
    assert row["median"] == pytest.approx(np.median(draws))
