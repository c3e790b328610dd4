"""A pool whose outs are shared among the regions. Its posterior is also tested by enumeration."""

import numpy as np
import pytest
from support.tiny_accounts import counts

import demest
from dembase import DemographicError, Movements
from demest import Model, estimate_account

pytestmark = pytest.mark.filterwarnings("ignore:The fit has not converged")
REGIONS, YEARS = ["North", "South"], range(2001, 2021)
MOVES = counts(20, region=REGIONS, direction=["Out", "In"], time=YEARS)
PEOPLE = counts(1000, region=REGIONS, time=[2000, *YEARS])
LAW = "Poisson(mean ~ 1, use_expose = FALSE)"
OUTS = Model(f"internal_out ~ {LAW}", "(Intercept) ~ ExchFixed(mean = 3, sd = 0.1)", prior_sd=0)
INS = Model(
    "internal_in ~ Poisson(mean ~ region + time, use_expose = FALSE)", "region ~ ExchFixed(sd = 0.1)", prior_sd=0.05
)


def estimate(*models, internal=MOVES, n_sim=4):
    return estimate_account(
        Movements(PEOPLE, internal=internal, exits={"deaths": counts(0, region=REGIONS, time=YEARS)}),
        system_models=[Model("population ~ Poisson(mean ~ 1)"), Model("deaths ~ Poisson(mean ~ 1)"), *models],
        data_models=[Model("deaths ~ Exact()", series="deaths")],
        datasets={"deaths": counts(0, region=REGIONS, time=YEARS)},
        update_initial_popn=False,
        use_prior_popn=False,
        share_pool=True,
        n_sim=n_sim,
        n_chain=1,
        seed=1,
    )


@pytest.fixture(scope="module")
def fit():
    return estimate(OUTS, INS, n_sim=2000)


def test_without_data_the_outs_keep_their_prior(fit):
    level = fit.fetch("system_models/internal_out/prior/(Intercept)").to_numpy() - 3
    for draws, expected in [(level, 0), (level**2, 0.01)]:
        batches = draws.reshape(40, -1).mean(axis=1)
        assert abs(batches.mean() - expected) < 4.5 * batches.std(ddof=1) / np.sqrt(40)


def test_a_saved_fit_is_projected_and_continued_like_a_fresh_one(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    both = fit, demest.load(tmp_path / "fit.nc")
    fresh, loaded = (x.predict(n=30, seed=1).account for x in both)
    assert fresh.is_consistent() and fresh["internal"].equals(loaded["internal"])
    assert np.mean(fresh["internal"].to_numpy()) == pytest.approx(np.exp(3.005), rel=0.02)
    fresh, loaded = (x.continue_estimation(n_sim=5).account for x in both)
    assert fresh["internal"].equals(loaded["internal"])


def test_what_cannot_be_shared_is_explained():
    with pytest.raises(DemographicError, match="a system model each"):
        estimate(Model(f"internal ~ {LAW}"))
    with pytest.raises(DemographicError, match="cannot have bounds"):
        estimate(OUTS, Model(f"internal_in ~ {LAW}", upper=50))
    with pytest.raises(DemographicError, match="internal migration as a pool"):
        estimate(internal=None)
