"""Life expectancy by region, forecast 30 years ahead, and what the priors for time do to its intervals.

Four sets of priors are compared on the whole series, on its last ten years, and in a backtest. With --data, it reads
cases/sweden.csv.gz: age, sex, region, time, deaths, exposure.
"""

from pathlib import Path

import pandas as pd
from _options import parse_options, run_settings

from dembase import Counts, Values, dbind
from demest import Model, backtest, estimate_model, examples
from demlife import life_expectancy

HORIZON = 30
DRIFT = "DLM(trend = Trend(scale = 0), damp = NULL)"
# In interactions, drifts are about a percent a year, where the default prior allows fifty.
SMALL_DRIFT = "DLM(trend = Trend(Initial(sd = 0.01), scale = 0), damp = NULL)"
LOCAL_TREND = "DLM(damp = NULL)"
TIME_PRIORS = {
    "Default": {},
    "Local trend": {"time": LOCAL_TREND},
    "Local trends": {"time": LOCAL_TREND, "age:time": LOCAL_TREND, "sex:time": LOCAL_TREND},
    "Drift": {"time": DRIFT, "age:time": SMALL_DRIFT},
}


def read(folder: Path | None) -> tuple[Counts, Counts]:
    """Deaths and person-years in the age groups 0, 1-4, 5-9, ..., 90+."""
    if folder is None:
        data = examples.mortality()
        return data.deaths.rename({"year": "time"}), data.exposure.rename({"year": "time"})
    table = pd.read_csv(folder / "cases/sweden.csv.gz", dtype={"age": str})
    deaths, exposure = (Counts.from_frame(table, name, ["age", "sex", "region", "time"]) for name in table.columns[-2:])
    breaks = [0, 1, *range(5, 95, 5)]
    return deaths.collapse_intervals("age", breaks=breaks), exposure.collapse_intervals("age", breaks=breaks)


def model(time_priors: dict[str, str]) -> Model:
    """Each age, sex and region has a path of its own. Interactions without a prior here are damped levels."""
    return Model(
        "y ~ Poisson(mean ~ age * sex + (age + sex + region) * time)",
        "age ~ DLM(covariates = Covariates(infant = TRUE), damp = NULL)",
        "age:sex ~ DLM(trend = NULL, damp = NULL)",
        priors=time_priors,
    )


def direct_e0(deaths: Counts, exposure: Counts) -> Values:
    """Life expectancy from unsmoothed rates, which is what a backtest can observe.

    Half a death in each region's oldest group keeps it finite where nobody in that group dies.
    """
    oldest = deaths.subarray(age=["90+"])
    return life_expectancy(deaths.set_subarray(oldest + 0.5, age=["90+"]) / exposure)


def main() -> None:
    options = parse_options(__doc__)
    deaths, exposure = read(options.data)
    if options.quick:
        deaths = deaths.subarray(region=list(deaths.labels("region")[:2]))
    settings = run_settings(options, n_chain=2, n_sim=1000, n_thin=2)
    years = list(deaths.labels("time"))

    outlooks, paths = {}, []
    for name, priors in TIME_PRIORS.items():
        for fitted in (years, years[-10:]):
            fit = estimate_model(model(priors), deaths.subarray(time=fitted), exposure, **settings)
            e0 = life_expectancy(fit.predict(n=HORIZON, include_estimates=True, seed=1).rate)
            last = e0.subarray(sex="Female", time=e0.labels("time")[-1]).summary()
            outlooks[f"{fitted[0]}-{fitted[-1]}", name] = last[["median", "lower", "upper"]].mean()
            if fitted is years:
                paths.append(e0.add_dimension("priors", [name]))
    outlook = pd.DataFrame(outlooks).T.sort_index(level=0, sort_remaining=False)
    print(f"Female life expectancy {HORIZON} years ahead, with 95% intervals, averaged over regions")
    print(outlook.assign(width=outlook["upper"] - outlook["lower"]).round(1), "\n")

    # Three origins, of which the first leaves about a third of the series to fit.
    gap = len(years) * 2 // 9
    origins = [years[-1 - k * gap] for k in ([1] if options.quick else [3, 2, 1])]
    scores = {}
    for name, priors in TIME_PRIORS.items():
        trial = backtest(
            model(priors), deaths, exposure, n=HORIZON, origins=origins, measures={"e0": direct_e0}, **settings
        )
        for measure in ("e0", "y"):
            scores[measure, name] = trial.summary(measure=measure).iloc[0]
        trial.summary(by=["origin", "horizon"], measure="e0").to_csv(options.output / f"mortality_backtest_{name}.csv")
    columns = ["adjusted_coverage_50", "adjusted_coverage_90", "width_90", "interval_score_90", "mae", "mae_last_value"]
    print(f"Backtests from {', '.join(origins)} of life expectancy (e0) and of deaths (y)")
    print(pd.DataFrame(scores).T.sort_index(level=0, sort_remaining=False)[columns].round(2).to_string())

    e0, observed = dbind(*paths, along="priors"), direct_e0(deaths, exposure.make_compatible(deaths))
    e0.summary().to_csv(options.output / "mortality_forecast.csv", index=False)
    style = {"along": "time", "value_label": "Life expectancy at birth"}
    figure = e0.subarray(priors="Drift").plot(overlay=observed, title="With drift: 95% intervals", **style)
    figure.savefig(options.output / "mortality_forecast.png", dpi=150)
    largest = exposure.make_compatible(deaths).collapse_dimension(margin="region").to_frame().nlargest(1, "value")
    one = {"region": largest["region"].item(), "sex": "Female"}
    figure = e0.subarray(**one).plot(
        color=False, overlay=observed.subarray(**one), prob=[0.5, 0.95], title=f"Females, {one['region']}", **style
    )
    figure.savefig(options.output / "mortality_priors.png", dpi=150)


if __name__ == "__main__":
    main()
