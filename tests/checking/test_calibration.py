"""Simulation-based calibration (Talts and others, 2018): a truth drawn from the prior has a uniform posterior rank."""

import numpy as np
import pytest
from scipy import stats
from support.fits import quietly

from dembase import Counts, Values
from demest import HalfT, Model, estimate_model, simulate_model

pytestmark = pytest.mark.slow

COORDS = {"area": list("abcd"), "sex": ["Female", "Male"], "time": range(2001, 2007)}
# Every scale is explicit, since a default could depend on the data.
PRIORS = """
    (Intercept) ~ ExchFixed(mean = -1, sd = 0.5), sex ~ ExchFixed(sd = 0.3),
    area ~ Exch(error = Error(robust = TRUE, scale = H)),
    time ~ DLM(level = Level(H), trend = Trend(Initial(0, 0.1), HalfT(scale = 0.05)),
               error = Error(scale = H), start = 0.5),
    area:time ~ DLM(level = Level(H), trend = NULL, error = Error(scale = H))
"""
FORMULA = "mean ~ area * time + sex"
LIKELIHOODS = {
    "poisson": f"Poisson({FORMULA}), prior_sd = H",
    "gamma": f"Poisson({FORMULA}, variation = Gamma(median = 20))",
    "binomial": f"Binomial({FORMULA}), prior_sd = H",
    "normal": f"Normal({FORMULA}, prior_sd = H), prior_sd = H",
}
N_KEPT, N_BIN, LEVEL = 39, 10, 1e-3


def smallest_p(generator, model, n):
    """Of the tests that ranks are uniform, corrected for their number; and the quantity that it concerns."""
    cells = np.round(10 ** np.random.default_rng(0).uniform(0.3, 2.3, (4, 2, 6)))
    name = "weights" if type(model.likelihood).__name__ == "Normal" else "exposure"
    size = {name: (Values if name == "weights" else Counts)(cells / (20 if name == "weights" else 1), COORDS)}
    truth, ranks = simulate_model(generator, **size, n_draw=n, seed=1), {}
    true = {path: q.rows()[:].reshape(n, -1) for path, q in truth._quantities.items() if path != ("y",)}
    data = truth.fetch("y")
    for i in range(n):
        y = data.to_numpy()[..., i].copy()
        y[0, 0, 0] = np.nan
        settings = {"n_chain": 1, "n_burnin": 100, "n_thin": 10, "n_sim": 10 * N_KEPT, "seed": i}
        fit = quietly(estimate_model, model, type(data)(y, COORDS), **size, **settings)
        for path, values in true.items():
            drawn = fit._quantities[path].rows()[:].reshape(N_KEPT, -1)
            for j in {0, drawn.shape[1] - 1}:
                ranks.setdefault((path, j), []).append(np.sum(drawn[:, j] < values[i, j]))
    p = {}
    for key, found in ranks.items():
        p[*key, "shape"] = stats.chisquare(np.bincount(np.array(found) * N_BIN // (N_KEPT + 1), minlength=N_BIN)).pvalue
        p[*key, "mean"] = stats.ttest_1samp(found, N_KEPT / 2).pvalue
    worst = min(p, key=p.get)
    return p[worst] * len(p), worst


def written(kind, scale=0.3):
    return Model(f"y ~ {LIKELIHOODS[kind]}", PRIORS, env={"H": HalfT(scale=scale)})


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_ranks_are_uniform(kind):
    p, what = smallest_p(written(kind), written(kind), 300)
    print(kind, p, what)
    assert p > LEVEL, what


def test_a_prior_that_is_twice_too_wide_is_noticed():
    assert smallest_p(written("poisson"), written("poisson", scale=0.6), 100)[0] < LEVEL
