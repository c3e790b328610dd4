"""A simulated account in the shape of Bryant and Graham (2013), with their kinds of source and their models.

The truth is run forward from known rates, 1996-2011. No figure here describes a real place.
"""

from typing import Any

import numpy as np
import pandas as pd

from dembase import Counts, Movements, Values, dbind, project
from demest import Model

FLAT = "error = Error(scale = Flat())"
GAMMA = "variation = Gamma(median = 10)"
DRIFT = "time ~ DLM(level = Level(scale = Flat()), trend = Trend(scale = 0), damp = NULL, error = Error(scale = 0))"
CENSUSES = [1996, 2001, 2006]


def paper(n_region: int = 6, oldest: int = 90, size: int = 650_000, seed: int = 0) -> tuple[dict[str, Any], Movements]:
    """The arguments of `estimate_account`, and the true account. `size` is the population of each region."""
    rng = np.random.default_rng(seed)
    truth, students = _truth(n_region, oldest, size, rng)
    sources = _sources(truth, rng)
    datasets = {model.name: data for model, data in sources}
    system_models = []
    for name in ["population", "births", "deaths", "internal_in", "internal_out", "arrivals", "departures"]:
        uses_students = name in ("population", "internal_in", "internal_out")
        covariates = "covariates = Covariates(mean ~ students, data = table), " * uses_students
        system_models.append(
            Model(
                f"{name} ~ Poisson(mean ~ region * age + region * sex + time, {GAMMA})",
                *(f"{term} ~ Exch({FLAT})" for term in ("region", "age", "region:sex")),
                f"region:age ~ Exch({covariates}{FLAT})",
                DRIFT,
                env={"table": students},
            )
        )
    # The start uses only the data: internal migration, and the population between censuses, are unknown.
    population = truth.population.to_numpy() * np.nan
    population[..., [year - CENSUSES[0] for year in CENSUSES]] = datasets["census"].to_numpy()
    account = Movements(
        _like(truth.population, population),
        births=datasets["registered_births"],
        internal=truth["internal"] * np.nan,
        entries={"arrivals": datasets["arrival_cards"]},
        exits={"deaths": datasets["registered_deaths"], "departures": datasets["departure_cards"]},
        age_at="end",
    )
    data_models = [model for model, _ in sources]
    models = {"system_models": system_models, "data_models": data_models}
    return {"account": account, **models, "datasets": datasets, "share_pool": True}, truth


def _like(x: Counts, cells: np.ndarray) -> Counts:
    return Counts(cells, {name: x.labels(name) for name in x.dims}, dimscales={"time": x.dimscales["time"]})


def _truth(n_region: int, oldest: int, size: int, rng: np.random.Generator) -> tuple[Movements, pd.DataFrame]:
    regions, ages = [f"Region {i + 1}" for i in range(n_region)], [*map(str, range(oldest)), f"{oldest}+"]
    coords = {"region": regions, "sex": ["Female", "Male"], "age": ages, "time": range(1997, 2012)}
    region, male, age, _ = np.ix_(range(n_region), [0, 1], np.arange(oldest + 1.0), range(15))
    students = (region % 3 == 0) & (age >= 18) & (age <= 23)

    def varied(profile: np.ndarray, spread: float, drift: float, shape: float) -> np.ndarray:
        """Effects of region, of region with age and with sex, and of time, and then gamma variation."""
        effects = rng.normal(0, spread, region.shape) + rng.normal(0, spread / 2, (n_region, 1, oldest + 1, 1))
        effects = (
            effects + rng.normal(0, spread / 6, (n_region, 2, 1, 1)) + np.cumsum(rng.normal(drift, spread / 4, 15))
        )
        return profile * np.exp(effects) * rng.gamma(shape, 1 / shape, effects.shape)

    def rates(cells: np.ndarray, **fewer: list[str]) -> Values:
        return Values(cells, coords | fewer, dimscales={"time": "intervals"})

    def migration(level: float) -> np.ndarray:
        return level * (0.2 + np.exp(-age / 12) * 0.7 + 2 * np.exp(-(((age - 24) / 9) ** 2)) + 0.5 * np.exp(-age / 50))

    survivors = np.exp(-0.004 * age - np.exp((age - 82) / 10)) * np.where(age == oldest, 4, 1) + 0 * male
    initial = varied(size * survivors / survivors.sum() * (1 + 0.2 * students), 0.08, 0, 200)[..., :1]
    fertility = varied(0.066 * np.exp(-(((age - 29.5) / 8.5) ** 2)) * (1 + 0.05 * male), 0.1, 0, 200)
    mortality = (0.0002 + 0.008 * np.exp(-2 * age) + 2.2e-5 * np.exp(0.099 * age)) * (1 + 0.4 * male)
    sides = {"Out": migration(0.035) * (1 + 0.2 * students), "In": migration(0.035) * (1 + 0.6 * students)}
    truth = project(
        Counts(rng.poisson(initial), coords | {"time": [1996]}),
        births=rates(fertility[:, :, 15:50], age=ages[15:50]),
        internal=dbind(**{side: rates(varied(x, 0.15, 0, 60)) for side, x in sides.items()}, along="direction"),
        entries={"arrivals": rates(varied(migration(0.018), 0.25, 0.01, 50))},
        exits={
            "deaths": rates(varied(mortality, 0.08, -0.015, 100)),
            "departures": rates(varied(migration(0.016), 0.2, 0.01, 50)),
        },
        age_at="end",
        random=True,
        seed=rng,
    )
    table = Values(students[:, 0, :, 0] * 1.0, {"region": regions, "age": ages}).to_frame()
    return truth, table.rename(columns={"value": "students"})


def _sources(truth: Movements, rng: np.random.Generator) -> list[tuple[Model, Counts]]:
    """The twelve sources. The tax data keep their five-year age groups throughout, and lack 2009."""
    series = {name: truth[name] for name in truth}
    series |= {f"internal_{side.lower()}": truth["internal"].subarray(direction=side) for side in ("In", "Out")}
    oldest, found = len(truth.population.labels("age")) - 1, []
    groups = [18, *range(20, min(oldest, 70) + 1, 5)]

    def accurate(name: str, of: str, x: Counts) -> None:
        cells = x.to_numpy().astype(int)
        data = _like(x, rng.binomial(cells, 0.98) + rng.poisson(0.02 * cells))
        found.append((Model(f"{name} ~ PoissonBinomial(prob = 0.98)", series=of), data))

    def covered(name: str, of: str, x: Counts, coverage: Any, shape: float, terms: str | None = "age") -> None:
        starts = np.array([int(label.split("-")[0].rstrip("+")) for label in x.labels("age")])
        data = _like(x, rng.poisson(x.to_numpy() * coverage(starts)[:, None] * rng.gamma(shape, 1 / shape, x.shape)))
        clauses = [f"{name} ~ Poisson(mean ~ {terms}, {GAMMA})", f"age ~ Exch({FLAT})"]
        found.append(
            (Model(*clauses if terms else [f"{name} ~ PoissonGamma(shape = 100, rate = 100)"], series=of), data)
        )

    def adults(x: Counts, years: range) -> Counts:
        return x.subarray(age=slice(18, None), time=list(years)).collapse_intervals("age", breaks=groups)

    accurate("registered_births", "births", series["births"])
    accurate("registered_deaths", "deaths", series["deaths"])
    accurate("census", "population", series["population"].subarray(time=CENSUSES))
    for name, of in {"census_in": "internal_in", "census_out": "internal_out", "census_abroad": "arrivals"}.items():
        covered(name, of, _by_cohort(series[of]), lambda a: 0.8 - 0.25 * np.exp(-(((a - 26) / 10) ** 2)), 100)
    covered("arrival_cards", "arrivals", series["arrivals"], np.ones_like, 100, None)
    covered("departure_cards", "departures", series["departures"], np.ones_like, 100, None)
    for side in ("in", "out"):
        x = adults(series[f"internal_{side}"], range(2002, 2012))
        covered(f"tax_{side}", f"internal_{side}", x, lambda a: 0.75 - 0.005 * abs(a - 35), 50, "age + sex")
        found[-1] = (
            found[-1][0],
            found[-1][1] * Values(np.where(np.arange(2002, 2012) == 2009, np.nan, 1), {"time": x.labels("time")}),
        )
    voters = adults(series["population"], range(2004, 2012)).collapse_dimension("sex")
    covered("electoral_roll", "population", voters, lambda a: 0.97 - 0.25 * np.exp(-(a - 18) / 8), 500)
    pupils = series["population"].subarray(age=slice(5, 23), time=list(range(2000, 2011)))
    covered("school_roll", "population", pupils, lambda a: 0.02 + 0.97 / (1 + np.exp(1.5 * (a - 17.3))), 300)
    return found


def _by_cohort(x: Counts) -> Counts:
    """The events of 1997-2001 and 2002-2006, by age at the census that follows, for those aged 5 and over."""
    cells, totals = x.to_numpy(), np.zeros((*x.shape[:3], 2))
    for year in range(10):
        older = np.minimum(np.arange(x.shape[2]) + 4 - year % 5, x.shape[2] - 1)
        np.add.at(totals, (slice(None), slice(None), older, year // 5), cells[..., year])
    coords = {name: x.labels(name) for name in x.dims} | {"time": ["1997-2001", "2002-2006"]}
    return Counts(totals, coords).subarray(age=slice(5, None))
