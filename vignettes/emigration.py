"""Emigration by age, sex and district: backtests, a 25-year forecast, unstated districts and a merger.

It follows Bryant and Zhang (2016). With --data, it reads cases/emigration.csv.gz (age, sex, region, time, departures,
exposure) and nz_emigration/departures.csv.gz (age, sex, region, time, count).
"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _options import parse_options, run_settings

from dembase import Counts, dbind
from demest import Model, backtest, estimate_imputed, estimate_model, examples

DIMS = ["age", "sex", "region", "time"]
LEVEL = "DLM(trend = NULL, damp = NULL)"
INTERACTIONS = {
    "Basic": [],
    "Age:time": ["age:time"],
    "Region:time": ["region:time"],
    "Combined": ["age:time", "region:time"],
}
UNSTATED = "Not stated"
Settings = dict[str, Any]


def model(name: str, use_expose: bool = True) -> Model:
    """The time effect, and each series of an interaction with time, is a random walk with noise."""
    terms = ["time", *INTERACTIONS[name]]
    formula = f"y ~ Poisson(mean ~ age * sex + age * region + {' + '.join(terms)}, use_expose = {use_expose})"
    return Model(formula, priors=dict.fromkeys(terms, LEVEL))


def model_of_the_paper(simulated: bool) -> Model:
    """The basic model with the paper's flat priors. Only the simulated districts come with covariates."""
    error = "error = Error(scale = Flat())"
    covariates = "Covariates(mean ~ log(foreign_born) + log(students), districts, coef = Flat()), " * simulated
    return Model(
        "y ~ Poisson(mean ~ age * sex + age * region + time)",
        "(Intercept) ~ Flat(), sex ~ Flat(), prior_sd = Flat()",
        f"age ~ Exch({error}), age:sex ~ Exch({error}), age:region ~ Exch({error})",
        f"region ~ Exch({covariates}{error})",
        f"time ~ DLM(level = Level(Flat()), trend = NULL, damp = NULL, start = Flat(), {error})",
        env={"districts": examples.emigration().districts.rename(columns={"district": "region"})},
    )


def read(options: Namespace) -> tuple[Counts, Counts]:
    """Departures and person-years for districts whose borders do not change."""
    if options.data is None:
        data, names = examples.emigration(), {"district": "region", "year": "time"}
        departures, exposure = data.departures.rename(names), data.exposure.rename(names)
    else:
        table = pd.read_csv(options.data / "cases/emigration.csv.gz")
        departures, exposure = (Counts.from_frame(table, name, DIMS) for name in ("departures", "exposure"))
    if options.quick:
        departures = departures.subarray(age=slice(15, 30), region=list(departures.labels("region")[:7]))
    return departures, exposure.make_compatible(departures)


def by_size(counts: Counts) -> list[str]:
    """The districts, from the smallest to the largest."""
    return list(counts.collapse_dimension(margin="region").to_frame().sort_values("value")["region"])


def merge(y: Counts, groups: dict[str, list[str]], sums: dict[str, Counts]) -> Counts:
    """In the years of its sums, each group of districts is known only through those."""
    concordance = {district: district for district in y.labels("region")}
    for name, members in groups.items():
        concordance |= dict.fromkeys(members, name)
        y = y.set_subarray(np.nan, region=members, time=list(sums[name].labels("time")))
    for name in groups:
        y = y.attach_subtotals(sums[name].add_dimension("region", [name]), concordances={"region": concordance})
    return y


def compare_backtests(departures: Counts, exposure: Counts, settings: Settings, options: Namespace) -> None:
    """Fit to the first ten years, and forecast the next five."""
    origin = departures.labels("time")[9]
    models = {name: model(name) for name in INTERACTIONS} | {"Flat priors": model_of_the_paper(options.data is None)}
    trials = {name: backtest(models[name], departures, exposure, n=5, origins=origin, **settings) for name in models}
    table = pd.DataFrame({name: trial.summary().iloc[0] for name, trial in trials.items()})
    table.to_csv(options.output / "emigration_backtest.csv")
    print(f"Backtests from {origin}\n{table.round(3)}\n")
    columns = ["adjusted_coverage_50", "adjusted_coverage_90", "mae", "mae_last_value"]
    print(f"The basic model, by years ahead\n{trials['Basic'].summary(by='horizon')[columns].round(3)}\n")


def compare_forecasts(departures: Counts, exposure: Counts, settings: Settings, output: Path) -> None:
    """Forecast each model 25 years ahead."""
    districts = by_size(exposure)
    shown = {"age": "20-24", "sex": "Female", "region": [districts[i] for i in (2, len(districts) // 2, -1)]}
    paths, spreads, ratios = [], {}, {}
    for name in INTERACTIONS:
        fit = estimate_model(model(name), departures, exposure, **settings)
        rate = fit.predict(n=25, include_estimates=True, seed=1).rate
        paths.append(rate.subarray(**shown).add_dimension("model", [name]))
        spreads[name] = fit.fetch_finite_sd().summary().set_index("term")["median"]
        last = rate.subarray(time=rate.labels("time")[-1]).summary(prob=0.9)
        ratios[name] = round(float((last["upper"] / last["lower"]).median()), 1)
    table = pd.DataFrame(spreads).round(3).to_string(na_rep="")
    print(f"Standard deviations of the terms, on the log scale\n{table}\n")
    print(f"Upper over lower 90% limit after 25 years, in the median cell\n{ratios}\n")
    figure = dbind(*paths, along="model").plot(
        along="time",
        color=False,
        panels=["region", "model"],
        overlay=departures.subarray(**shown) / exposure.subarray(**shown),
        prob=[0.5, 0.9],
        title="Females aged 20-24",
        value_label="Departures per person-year",
    )
    figure.savefig(output / "emigration_forecast.png", dpi=150)


def merge_on_purpose(departures: Counts, exposure: Counts, settings: Settings) -> None:
    """Hide the last five years of small, middling and large districts within subtotals, and compare with the truth."""
    districts, years = by_size(exposure)[:-1], list(departures.labels("time")[-5:])
    n = min(5, len(districts) // 3)
    middle = (len(districts) - n) // 2
    groups = {"Small": districts[:n], "Middling": districts[middle : middle + n], "Large": districts[-n:]}
    hidden = {name: departures.subarray(region=members, time=years) for name, members in groups.items()}
    merged = merge(departures, groups, {name: counts.collapse_dimension("region") for name, counts in hidden.items()})
    where = {"region": [district for members in groups.values() for district in members], "time": years}
    columns = {}
    for name, y in {"width_apart": departures, "width_merged": merged}.items():
        fit = estimate_model(model("Combined"), y, exposure, **settings)
        columns[name] = np.log(fit.rate.subarray(**where)).credible_interval(90).interval_width()
    columns["coverage"] = fit.fetch("y").subarray(**where).credible_interval(90).interval_contains_truth(departures)
    cells = pd.DataFrame({name: x.to_frame().set_index(DIMS)["value"] for name, x in columns.items()}).reset_index()
    cells["group"] = cells["region"].map({district: name for name in groups for district in groups[name]})
    print(f"Districts merged for {years[0]}-{years[-1]}: 90% intervals' widths for log rates, and coverage of counts")
    for by in ("group", "region"):
        print(cells.groupby(by, sort=False)[list(columns)].mean().round(2), "\n")


def published_table(folder: Path | None, departures: Counts) -> tuple[Counts, Counts, list[str], Counts]:
    """Departures with a stated district, and without; and the districts that were merged, with their sums."""
    if folder is None:
        unstated = np.random.default_rng(1).binomial(departures.to_numpy().astype(int), 0.08)
        unknown = Counts(unstated, {name: departures.labels(name) for name in departures.dims})
        stated, members = departures - unknown, by_size(departures)[-3:]
        sums = stated.subarray(region=members, time=list(stated.labels("time")[-6:])).collapse_dimension("region")
        return stated, unknown.collapse_dimension("region"), members, sums
    table = Counts.from_frame(pd.read_csv(folder / "nz_emigration/departures.csv.gz"), "count", DIMS)
    auckland = "Auckland (from 11.2010)"
    members = [district for district in table.labels("region") if district.endswith("(to 10.2010)")]
    # 2010 has ten months by district and two for the new Auckland, so the sum takes in both.
    sums = table.subarray(region=[*members, auckland], time=slice(2010, None)).collapse_dimension("region")
    stated = table.subarray(region=[name for name in table.labels("region") if name not in (auckland, UNSTATED)])
    return stated, table.subarray(region=UNSTATED), members, sums


def fit_published_table(options: Namespace, departures: Counts, settings: Settings) -> None:
    """Impute the unstated districts several times, fit each completed table, and pool the fits."""
    by_district, unknown, members, sums = published_table(options.data, departures)
    stated = merge(by_district, {"Merged": members}, {"Merged": sums})

    first = estimate_model(model("Region:time", use_expose=False), stated, **settings)
    completed = first.impute_category(unknown, n=2 if options.quick else 5, seed=1)
    fit = estimate_imputed(model("Region:time", use_expose=False), completed, **settings)

    y = fit.fetch("y")
    published = np.nansum(stated.to_numpy()) + sums.sum() + unknown.sum()
    totals = y.collapse_dimension(margin="region").sum().to_numpy()
    print(f"The published table has {published:,.0f} departures, of which {unknown.sum():,.0f} state no district.")
    print(f"The pooled draws have between {totals.min():,.0f} and {totals.max():,.0f}.\n")
    before = [year for year in y.labels("time") if year not in sums.labels("time")]
    figure = (
        y.subarray(region=members)
        .collapse_dimension(["age", "sex"])
        .plot(
            along="time",
            color=False,
            overlay=by_district.subarray(region=members, time=before).collapse_dimension(["age", "sex"]),
            overlay_label="Stated",
            share_scale=False,
            value_label="Departures, with those imputed",
        )
    )
    figure.savefig(options.output / "emigration_merged.png", dpi=150)


def main() -> None:
    options = parse_options(__doc__)
    settings = run_settings(options, n_chain=2, n_sim=500)
    departures, exposure = read(options)
    compare_backtests(departures, exposure, settings, options)
    compare_forecasts(departures, exposure, settings, options.output)
    merge_on_purpose(departures, exposure, settings)
    fit_published_table(options, departures, settings)


if __name__ == "__main__":
    main()
