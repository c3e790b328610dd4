from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.fits import COORDS, MODEL, quietly, small_data

from dembase import Counts, DemographicError, DemographicWarning, Values
from demest import AgNormal, Backtest, Model, backtest
from demest.backtesting.holdout import model_until, y_until
from demest.backtesting.scores import score_cells

SHORT = {"n_burnin": 10, "n_sim": 30, "n_chain": 2, "seed": 1}


def total(y, exposure):
    return y.collapse_dimension(["region", "age"])


def test_scores_by_hand():
    coords = {"origin": ["a", "b", "c"], "time": [2003]}
    drawn = Counts(np.tile(np.arange(101), (3, 1, 1)), coords | {"iteration": range(1, 102)})
    before = Counts([[1, 58], [80, np.nan], [1, 1]], coords | {"time": [2001, 2002]})
    scored = score_cells(drawn, Counts([[60], [100], [np.nan]], coords), before, "time", [0.5])
    result = Backtest({"y": scored}, [0.5], converged=True, seed=0)
    assert result.summary().iloc[0].to_dict() == {
        "cells": 2,
        "coverage_50": 0.5,
        "adjusted_coverage_50": 0.5,
        "width_50": 50,
        "interval_score_50": (50 + 50 + 4 * 25) / 2,
        "mae": (10 + 50) / 2,
        "mae_last_value": (2 + 20) / 2,
        "within": 0.5,
        "within_last_value": 1,
    }
    assert list(result.summary(by="origin", within=0.1)["within_last_value"]) == [1, 0]
    assert list(result.to_frame().columns[:5]) == ["forecast_origin", "horizon", "origin", "time", "observed"]


def test_ties_inflate_plain_coverage_but_not_the_adjusted():
    """The model is right and all but known, so the forecast of each count is Poisson(0.8)."""
    coords = {"region": [f"r{i}" for i in range(1500)], "time": range(2001, 2005)}
    y = Counts(np.random.default_rng(0).poisson(0.8, (1500, 4)), coords)
    intercept = f"(Intercept) ~ ExchFixed(mean = {np.log(0.8)}, sd = 1e-6)"
    model = Model("y ~ Poisson(mean ~ 1, use_expose = FALSE)", intercept, prior_sd=0)
    scores = quietly(backtest, model, y, n=2, n_burnin=5, n_sim=1000, n_chain=1, seed=1).summary().iloc[0]
    for level, highest in ((50, 1), (90, 2)):
        assert scores[f"adjusted_coverage_{level}"] == pytest.approx(level / 100, abs=4 * 0.5 / np.sqrt(3000))
        assert scores[f"coverage_{level}"] >= stats.poisson.cdf(highest, 0.8) - 4 * 0.4 / np.sqrt(3000)


def test_origins_horizons_and_measures():
    y, exposure = small_data(missing=False)
    with pytest.warns(DemographicWarning, match="up to 2002, 2004 have not converged"):
        result = backtest(MODEL, y, exposure, n=2, origins=[2004, 2002], measures={"total": total}, **SHORT)
    assert not result.converged and "total" in repr(result)
    cells = result.summary(by=["origin", "horizon"])["cells"]
    assert [(str(origin), h, n) for (origin, h), n in cells.items()] == [
        ("2002", 1, 12),
        ("2002", 2, 12),
        ("2004", 1, 12),
    ]
    totals = result.to_frame(measure="total")
    assert list(totals["observed"]) == list(total(y, None).to_numpy()[2:])
    assert set(totals["last_value"]) == set(total(y, None).to_numpy()[[1, 3]])
    with pytest.raises(DemographicError, match="no dimension `age`"):
        result.summary(by="age", measure="total")


def test_held_out_data_do_not_reach_the_forecast():
    y, exposure = small_data()
    altered = y.set_subarray(1000, time=[2004, 2005])
    one, other = (quietly(backtest, MODEL, x, exposure, n=2, **SHORT).to_frame() for x in (y, altered))
    assert one[["median", "upper_90", "last_value"]].equals(other[["median", "upper_90", "last_value"]][:-1])


def test_cells_that_cannot_have_events_are_not_scored():
    y, exposure = small_data(missing=False)
    y, exposure = y.set_subarray(0, age="0-4").set_subarray(0, region="West"), exposure.set_subarray(0, region="West")
    zeros = Values([0, 1, 1, 1], {"age": COORDS["age"]})
    model = Model("y ~ Poisson(mean ~ time, structural_zeros = zeros)", env={"zeros": zeros})
    assert len(quietly(backtest, model, y, exposure, n=1, **SHORT).to_frame()) == 2 * 3


def test_rounded_counts_are_compared_with_rounded_forecasts():
    y, exposure = small_data(missing=False)
    model, options = Model("y ~ Poisson(mean ~ age, rounded = TRUE)"), SHORT | {"n_sim": 31, "n_chain": 1}
    assert not (quietly(backtest, model, y.round3(seed=1), exposure, n=1, **options).to_frame()["median"] % 3).any()


def test_a_normal_model_with_weights():
    y, weights = small_data(missing=False)
    result = quietly(backtest, Model("y ~ Normal(mean ~ time)"), y.to_values(), weights=weights, n=1, prob=0.8, **SHORT)
    assert result.summary().loc["all", "cells"] == 12 and "coverage_80" in result.summary()


def test_an_executor_changes_nothing():
    data, options = small_data(), {"n": 1, "measures": None, **SHORT}
    both = quietly(backtest, MODEL, *data, origins=[2003, 2004], **options).to_frame()
    with ProcessPoolExecutor(1) as executor:
        assert (
            quietly(backtest, MODEL, *data, origins=[2003, 2004], executor=executor, **options).to_frame().equals(both)
        )
        assert quietly(backtest, MODEL, *data, origins=2003, executor=executor, **options).to_frame().equals(both[:12])


def test_subtotals_and_benchmarks_stop_at_the_origin():
    y = small_data(missing=False)[0]
    sums = y.subarray(time=[2003, 2004, 2005]).collapse_dimension("region")
    y = y.set_subarray(np.nan, time=[2003, 2004, 2005]).attach_subtotals(sums)
    time = y.dimensions[-1]
    assert y_until(y, time, 3).subtotals()[0].equals(sums.subarray(time=[2003, 2004]))
    assert y_until(y, time, 1).subtotals() == ()
    value = Values([0.05, 0.06], {"time": [2003, 2004]})
    model = Model("y ~ Poisson(mean ~ time)", aggregate=AgNormal(value, sd=0.01))
    assert model_until(model, time, 2).aggregate.value.equals(value.subarray(time=[2003]))
    assert model_until(model, time, 1).aggregate is None and model.aggregate.value.equals(value)
    with pytest.raises(DemographicError, match="spans all of `time`"):
        model_until(Model("y ~ Poisson(mean ~ time)", aggregate=AgNormal(0.05, sd=0.01)), time, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 4}, "too few to fit"),
        ({"n": 1, "origins": 2005}, "one to forecast"),
        ({"n": 1, "origins": []}, "They are none"),
        ({"n": 1, "origins": 3}, "no label '3'"),
        ({"n": 1, "along": "region"}, "no order"),
        ({"n": 1, "prob": 90}, "between 0 and 1"),
        ({"n": 1, "nsim": 10}, "Did you mean `n_sim`"),
        ({"n": 1, "measures": total}, "dict of functions"),
        ({"n": 1, "measures": {"sum": lambda y, exposure: y.sum()}}, "keep `time`"),
        ({"n": 1, "measures": {"total": total}}, "only missing values"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(DemographicError, match=message):
        backtest(MODEL, *small_data(), **options)
