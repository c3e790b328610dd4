"""The papers' forecasts, against results from other samplers."""

import numpy as np
import pandas as pd
import pytest

from dembase import Counts
from demest import Model, backtest, estimate_model

pytestmark = pytest.mark.slow


def test_obesity(shared):
    table = pd.read_csv(shared / "data/cases/obesity.csv")
    obese, trials = (Counts.from_frame(table, name, ["age", "time"]) for name in ("obese", "trials"))
    widths = {}
    for name, (a, b) in {"straight_line": (0.001, 0.001), "flexible": (0.05, 0.025)}.items():
        steps = f"level = Level(scale = HalfT(scale = {a})), trend = Trend(scale = HalfT(scale = {b}))"
        model = Model("y ~ Binomial(mean ~ age + time)", "age ~ DLM(damp = NULL)", f"time ~ DLM({steps}, damp = NULL)")
        fit = estimate_model(model, obese, trials, n_sim=5000, seed=1)
        assert fit.summary().converged
        ours = fit.predict(n=10, include_estimates=True, seed=1).prob.summary(prob=0.8).astype({"time": int})
        both = ours.merge(pd.read_csv(shared / f"reference/obesity_{name}.csv"))
        assert len(both) == 7 * 27
        gaps = both[["lower", "median", "upper"]].to_numpy() - both[["q10", "q50", "q90"]].to_numpy()
        gaps = np.abs(gaps) / (both["q90"] - both["q10"]).to_numpy()[:, None]
        print(f"{name}: quantiles differ by {gaps.mean():.1%} of the width on average, and {gaps.max():.1%} at most")
        # A 10% quantile of the reference's 1,200 draws has a standard error of 2% of the width, if they are normal.
        assert gaps.max() < 0.1 and gaps.mean() < 0.025
        widths[name] = (both["upper"] - both["lower"])[both["time"] > 2013]
    assert (widths["flexible"] > widths["straight_line"]).all()


def test_the_emigration_backtest(shared):
    table = pd.read_csv(shared / "data/cases/emigration.csv.gz")
    dims = ["age", "sex", "region", "time"]
    departures, exposure = (Counts.from_frame(table, name, dims) for name in ("departures", "exposure"))
    model = Model("y ~ Poisson(mean ~ age * sex + age * region + time)", "time ~ DLM(trend = NULL, damp = NULL)")
    result = backtest(model, departures, exposure, n=5, origins=2005, seed=1)
    print(result)
    scores = result.summary().iloc[0]
    # Every cell shares the time effect's draws, so Monte Carlo error does not average out over cells.
    for name, reference in {"coverage_50": 0.639, "coverage_90": 0.941, "within": 0.487}.items():
        assert scores[name] == pytest.approx(reference, abs=0.01)
    assert scores["within_last_value"] == pytest.approx(0.457, abs=0.002)
    assert result.converged and scores["adjusted_coverage_50"] < scores["coverage_50"]
