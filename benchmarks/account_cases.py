"""The accounts that the benchmark estimates, as arguments of `estimate_account`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dembase import Counts, Movements, Values, read_counts
from demest import Model

LEVEL = "DLM(trend = NULL, damp = NULL)"


def greenland(data: Path, *, by_region: bool = False) -> dict[str, Any]:
    """Greenland by single year of age, sex and Lexis triangle, 2010-2020; by region, with a migration pool."""
    names = ["population", "births", "deaths", "immigration", "emigration", *["internal"] * by_region]
    x = {name: read_counts(data / "greenland" / f"{name}{'_region' * by_region}.csv.gz") for name in names}
    account = Movements(
        x["population"],
        births=x["births"],
        internal=x.get("internal"),
        entries={"immigration": x["immigration"]},
        exits={"deaths": x["deaths"], "emigration": x["emigration"]},
    )
    system_models, data_models = [], []
    laws = {"population": "PoissonBinomial(prob = 0.98)", "births": "Exact()", "deaths": "Exact()"}
    for name in names:
        terms = "age + sex + time" if name == "births" else "age * sex + time"
        terms += " + region" * by_region + " + direction" * (name == "internal")
        priors = ["age ~ DLM(damp = NULL)", f"time ~ {LEVEL}", *[f"age:sex ~ {LEVEL}"] * (name != "births")]
        system_models.append(Model(f"{name} ~ Poisson(mean ~ {terms})", *priors))
        data_models.append(Model(f"registered_{name} ~ {laws.get(name, 'PoissonBinomial(prob = 0.95)')}", series=name))
    datasets = {f"registered_{name}": counts for name, counts in x.items()}
    return {"account": account, "system_models": system_models, "data_models": data_models, "datasets": datasets}


def new_zealand(data: Path) -> dict[str, Any]:
    """Sixteen regions in five-year steps, 1996-2016, with net internal migration."""
    folder, breaks = data / "nz_regions", [1996, 2001, 2006, 2011]

    def read(name: str, **options: Any) -> Counts:
        table = pd.read_csv(folder / f"{name}.csv.gz", dtype={"age": str})
        # The source mislabels the first age group of migrants, and two regions of the school roll.
        table = table.replace({"00-05": "0-4", "Chatham Is. County": "Canterbury", "Hawkes Bay": "Hawke's Bay"})
        return Counts.from_frame(table, value="count", **options)

    def in_five_years(x: Counts) -> Counts:
        return x.set_dimscales({"year": "intervals"}).collapse_intervals("year", breaks=breaks)

    population = read("population")
    regions = [label for label in population.labels("region") if not label.startswith("Area Outside")]
    population = population.subarray(region=regions, year=[*breaks, 2016])
    births, deaths = (in_five_years(read(name).subarray(region=regions)) for name in ("births", "deaths"))
    # Migrants who named no region are shared among the regions, not dropped.
    migration = in_five_years(read("external_migration"))
    migration = migration.redistribute_category("region", "Area Outside Region / Not Stated", seed=0)
    arrivals, departures = (migration.subarray(direction=label) for label in ("Arrivals", "Departures"))
    school = read("school_roll").subarray(age=slice(5, 15), year=[*breaks, 2016]).collapse_intervals("age", width=5)
    # The census asks where people lived five years before. It misses those who moved and came back, but they cancel
    # from the net flow. Its diagonal is those who stayed, whom collapsing leaves out.
    moves = read("census_moves").subarray(region_orig=regions, region_dest=regions, year=[2001, 2006])
    moves = Counts(
        moves.to_numpy(), {name: moves.labels(name) for name in moves.dims} | {"year": births.labels("year")[:2]}
    )
    net, gross = moves.collapse_orig_dest(to="net"), moves.collapse_orig_dest(to="pool").collapse_dimension("direction")

    account = Movements(
        population,
        births,
        deaths * np.nan,
        {"arrivals": arrivals},
        {"deaths": deaths, "departures": departures},
        seed=0,
    )
    by_age, by_time = f"age ~ {LEVEL}", f"year ~ {LEVEL}"
    migrating = "Poisson(mean ~ age * sex + age * region + year)"
    system_models = [
        Model("population ~ Poisson(mean ~ age * sex + age * region + year)", by_age, by_time),
        # No source has Lexis triangles, so the variation of flows between cells is set, and not estimated.
        Model("births ~ Poisson(mean ~ age * region + sex + year)", by_time, prior_sd=0.1),
        Model("deaths ~ Poisson(mean ~ age * sex + region + year)", by_age, by_time, prior_sd=0.05),
        Model(f"arrivals ~ {migrating}", by_age, by_time, prior_sd=0.15),
        Model(f"departures ~ {migrating}", by_age, by_time, prior_sd=0.15),
        Model("internal ~ Normal(mean ~ 1, sd = 0.03)", "(Intercept) ~ ExchFixed(mean = 0, sd = 1)", prior_sd=0),
    ]
    sds = {
        "estimates": _sd(population, 0.01, 10),
        "registered_births": _sd(births, 0.005, 3),
        "registered_deaths": _sd(deaths, 0.005, 3),
        "census_moves": _sd(gross, 0.05, 5),
    }
    measured = dict(zip(sds, ["population", "births", "deaths", "internal"], strict=True))
    data_models = [
        # Five-year sums of rounded counts are neither exact nor multiples of 3.
        *(
            Model(f"{name} ~ NormalFixed(mean = 1, sd = sd)", env={"sd": sds[name]}, series=measured[name])
            for name in sds
        ),
        Model("school ~ Poisson(mean ~ age)", series="population"),
        Model("arrival_cards ~ PoissonGamma(shape = 100, rate = 100)", series="arrivals"),
        Model("departure_cards ~ PoissonGamma(shape = 100, rate = 100)", series="departures"),
    ]
    datasets = {"estimates": population, "school": school, "registered_births": births, "registered_deaths": deaths}
    datasets |= {"arrival_cards": arrivals, "departure_cards": departures, "census_moves": net}
    return {
        "account": account,
        "system_models": system_models,
        "data_models": data_models,
        "datasets": datasets,
        "age_at": {"census_moves": "end"},
        # Net migration varies in proportion to the size of the cohort.
        "weights": {"internal": (population.collapse_dimension("year").to_values() / 5 + 100) ** -2},
    }


def _sd(x: Counts, share: float, least: float) -> Values:
    return np.hypot(x.to_values() * share, least)
