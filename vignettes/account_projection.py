"""From tables that do not balance to a demographic account, and on to a 25-year projection with fan charts.

With --data, it reads population, births, deaths, immigration and emigration from greenland/NAME.csv.gz.
"""

from argparse import Namespace

from _options import parse_options, run_settings

from dembase import Counts, Movements, read_counts
from demest import Model, estimate_account, examples
from demlife import life_expectancy

YEARS = 25
LEVEL = "DLM(trend = NULL, damp = NULL)"
FAN = (0.5, 0.8, 0.95)


def tables(options: Namespace) -> tuple[dict[str, Counts], dict[str, float]]:
    """Each series as it was measured, and the chance that a person or move was recorded rightly where it is not 1."""
    names = ["population", "births", "deaths", "immigration", "emigration"]
    if options.data is None:
        country = examples.country()
        simulated = country.census, country.births, country.deaths, country.arrivals, country.departures
        return dict(zip(names, simulated, strict=True)), {"population": 0.98, "immigration": 0.8, "emigration": 0.7}
    read = {name: read_counts(options.data / "greenland" / f"{name}.csv.gz") for name in names}
    return read, {"population": 0.98, "immigration": 0.95, "emigration": 0.95}


def system_model(name: str) -> Model:
    """Smooth age profiles, and a level that wanders. Mortality has a trend, and immigration has no exposure."""
    terms = "age + sex + time" if name == "births" else "age * sex + time"
    exposure = ", use_expose = FALSE" * (name == "immigration")
    steps = "Level(scale = HalfT(scale = 0.1)), error = Error(scale = HalfT(scale = 0.05))"
    trend = "Trend(initial = Initial(sd = 0.05), scale = HalfT(scale = 0.01))" if name == "deaths" else "NULL"
    priors = {"age": "DLM(damp = NULL)", "time": f"DLM(level = {steps}, trend = {trend}, damp = NULL)"}
    priors |= {} if name == "births" else {"age:sex": LEVEL}
    return Model(f"{name} ~ Poisson(mean ~ {terms}{exposure})", priors=priors)


def main() -> None:
    options = parse_options(__doc__)
    data, accuracy = tables(options)
    raw = Movements(
        data["population"],
        births=data["births"],
        entries={"immigration": data["immigration"]},
        exits={"deaths": data["deaths"], "emigration": data["emigration"]},
        seed=1,
    )
    print(f"The tables fail to balance in {len(raw.inconsistencies()):,} places.")

    laws = {name: f"PoissonBinomial(prob = {accuracy[name]})" if name in accuracy else "Exact()" for name in data}
    fit = estimate_account(
        raw,
        system_models=[system_model(name) for name in data],
        data_models=[Model(f"recorded_{name} ~ {law}", series=name) for name, law in laws.items()],
        datasets={f"recorded_{name}": table for name, table in data.items()},
        **run_settings(options),
    )
    print(fit.summary())
    print(f"Every draw balances: {fit.account.is_consistent()}.")
    fit.plot_coverage("recorded_emigration", margin="age").savefig(options.output / "account_coverage.png")

    n = round(YEARS / raw.population.age_time_step())
    projection = fit.predict(n=n, include_estimates=True, seed=1)
    account = projection.account
    total = account.population.collapse_dimension(margin="time")
    # The model's rates are used for the life table, since the oldest groups of a small population can be empty.
    mortality = projection.fetch("system_models/deaths/likelihood/rate")
    mortality = mortality.collapse_dimension("triangle", weights=account.exposure("deaths") + 0.01)
    fans = {
        "population": total,
        "fertility": projection.fetch("system_models/births/likelihood/rate").tfr(),
        "life_expectancy": life_expectancy(mortality),
    }
    for name, draws in fans.items():
        title = name.replace("_", " ").capitalize()
        draws.plot(along="time", prob=FAN, title=title).savefig(options.output / f"account_{name}.png")
    total.summary().to_csv(options.output / "account_population.csv", index=False)
    last, now = account.population.labels("time")[-1], raw.population.labels("time")[-1]
    pyramid = account.population.subarray(time=last).plot_pyramid(
        overlay=raw.population.subarray(time=now), overlay_label=now, title=f"Population in {last}"
    )
    pyramid.savefig(options.output / "account_pyramid.png")

    # A scenario: the same futures, but with a fifth less emigration.
    emigration = fit.predict(n=n, seed=1).fetch("system_models/emigration/likelihood/rate")
    scenario = fit.predict(n=n, seed=1, scenario={"emigration": 0.8 * emigration}).account.population
    for label, x in {"As forecast": total, "With less emigration": scenario.collapse_dimension(margin="time")}.items():
        row = x.summary().iloc[-1]
        print(f"{label}: {row['median']:,.0f} in {last} (95% interval {row['lower']:,.0f} to {row['upper']:,.0f}).")


if __name__ == "__main__":
    main()
