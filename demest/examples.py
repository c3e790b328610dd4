"""Simulated example data, with the true rates behind them. No figure here describes a real place."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dembase import Counts, Movements, Values, project
from dembase.checks import generator

__all__ = [
    "Administrative",
    "Country",
    "Emigration",
    "Mortality",
    "Obesity",
    "administrative",
    "country",
    "emigration",
    "mortality",
    "obesity",
]

_SEXES = ["Female", "Male"]
_REGION_SIZES = {
    "Capital": 1_500_000,
    "Harbour": 600_000,
    "Plains": 300_000,
    "Lakes": 140_000,
    "Forest": 60_000,
    "Highlands": 25_000,
    "Cape": 10_000,
    "Isles": 3_000,
}
_DISTRICTS = ["Alder", "Birch", "Cedar", "Elm", "Fir", "Hazel", "Larch", "Maple", "Oak", "Pine", "Rowan", "Willow"]


@dataclass(frozen=True, eq=False)
class Mortality:
    """Simulated deaths, person-years and true death rates, by `age`, `sex`, `region` and `year`."""

    deaths: Counts
    exposure: Counts
    true_rate: Values


@dataclass(frozen=True, eq=False)
class Emigration:
    """Simulated departures, person-years and true rates, by `age`, `sex`, `district` and `year`.

    `districts` has a row for each `district`, with the percentages `foreign_born` and `students`.
    """

    departures: Counts
    exposure: Counts
    true_rate: Values
    districts: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Obesity:
    """Simulated survey results and the true prevalence, by `age` and `year`.

    In years without a survey, `trials` is 0, and `successes`, `proportion` and its standard error `se` are missing.
    """

    successes: Counts
    trials: Counts
    proportion: Values
    se: Values
    true_prevalence: Values


@dataclass(frozen=True, eq=False)
class Country:
    """Simulated tables that do not balance, by `age`, `sex` and `time`, and the true account behind them.

    Births and deaths are exact, and have Lexis triangles. The `census` has small errors,
    and `arrivals` and `departures` larger ones.
    """

    census: Counts
    births: Counts
    deaths: Counts
    arrivals: Counts
    departures: Counts
    truth: Movements


@dataclass(frozen=True, eq=False)
class Administrative:
    """Simulated sources for a population by `age`, `sex`, `district` and `year`, and the `truth` behind them.

    `health` is the most consistent of the three local sources, except that it misses most students in Elm. `tax` has
    ages 15 and over. `electoral` has ages 20 and over, in the last year and without sex. `national` is accurate, and
    has no districts. `districts` says which have a `university`.
    """

    health: Counts
    tax: Counts
    electoral: Counts
    national: Counts
    truth: Counts
    districts: pd.DataFrame


def mortality(*, seed: int | None = 0) -> Mortality:
    """Simulated deaths at ages 0, 1-4, 5-9, ..., 90+ in eight invented regions of 3,000 to 1.5 million, 2010-2024."""
    rng = generator(seed)
    starts = np.array([0, 1, *range(5, 95, 5)])
    years = np.arange(2010, 2025)
    coords = {"age": _age_labels(starts), "sex": _SEXES, "region": list(_REGION_SIZES), "year": years}
    age, male, region, t = np.ix_(_midpoints(starts), *map(np.arange, (2, len(_REGION_SIZES), len(years))))

    childhood = 0.004 * np.exp(-1.3 * (age - 0.5)) + 0.0001
    accidents = 0.0002 * (1 + 2 * male) * np.exp(-(((age - 22) / 7) ** 2))
    ageing = 1.6e-5 * np.exp(0.1 * age + male * (0.75 - 0.006 * age))
    by_region = rng.normal(0, 0.12, len(_REGION_SIZES))[region]
    by_year = np.cumsum(rng.normal(-0.015, 0.008, len(years)))[t]
    rate = (childhood + accidents + ageing) * np.exp(by_region + by_year)
    rate *= np.exp(rng.normal(0, 0.03, rate.shape))

    sizes = np.array(list(_REGION_SIZES.values()))[region]
    exposure = np.rint(sizes * _age_sex_shares(starts)[..., None, None] * 1.008**t)
    return Mortality(Counts(rng.poisson(rate * exposure), coords), Counts(exposure, coords), Values(rate, coords))


def emigration(*, seed: int | None = 0) -> Emigration:
    """Simulated departures at ages 0-4, 5-9, ..., 75+ from twelve invented districts, 2005-2024."""
    rng = generator(seed)
    starts, years, n = np.arange(0, 80, 5), np.arange(2005, 2025), len(_DISTRICTS)
    coords = {"age": _age_labels(starts), "sex": _SEXES, "district": _DISTRICTS, "year": years}
    age, male, district, t = np.ix_(_midpoints(starts), *map(np.arange, (2, n, len(years))))
    foreign_born, students = rng.uniform(6, 35, n).round(1), rng.uniform(2, 14, n).round(1)

    young_adults = np.exp(-(((age - 24 - 1.5 * male) / 7) ** 2))
    profile = 0.012 * np.exp(-age / 15) + 0.035 * young_adults + 0.012 * np.exp(-(((age - 35) / 18) ** 2)) + 0.0012
    by_district = (0.02 * (foreign_born - 20) + 0.03 * (students - 8) + rng.normal(0, 0.08, n))[district]
    by_age_and_district = rng.normal(0, 0.08, (len(starts), 1, n, 1))
    by_year = np.cumsum(rng.normal(0, 0.08, len(years)))[t]
    rate = profile * np.exp(by_district + by_age_and_district + by_year)
    rate *= np.exp(rng.normal(0, 0.06, rate.shape))

    sizes = rng.permutation(np.geomspace(4_000, 400_000, n))[district]
    exposure = np.rint(sizes * _age_sex_shares(starts)[..., None, None] * 1.01**t)
    districts = pd.DataFrame({"district": _DISTRICTS, "foreign_born": foreign_born, "students": students})
    return Emigration(
        Counts(rng.poisson(rate * exposure), coords), Counts(exposure, coords), Values(rate, coords), districts
    )


def obesity(*, seed: int | None = 0) -> Obesity:
    """Simulated surveys of obesity at ages 15-24, 25-34, ..., 75+, held in seven of the years 2005-2024."""
    rng = generator(seed)
    starts, years = np.arange(15, 85, 10), np.arange(2005, 2025)
    coords = {"age": _age_labels(starts), "year": years}
    surveyed = np.isin(years, [2005, 2010, 2014, 2018, 2022, 2023, 2024])

    by_age = -1.25 - ((_midpoints(starts) - 56) / 38) ** 2
    by_year = np.cumsum(0.04 + np.cumsum(rng.normal(0, 0.004, len(years))))
    logit = by_age[:, None] + by_year + rng.normal(0, 0.03, (len(starts), len(years)))
    prevalence = 1 / (1 + np.exp(-logit))

    trials = rng.integers(400, 1500, prevalence.shape) * surveyed
    successes = np.where(surveyed, rng.binomial(trials, prevalence), np.nan)
    proportion = successes / np.where(surveyed, trials, np.nan)
    se = np.sqrt(proportion * (1 - proportion) / np.where(surveyed, trials, np.nan))
    return Obesity(
        Counts(successes, coords),
        Counts(trials, coords),
        Values(proportion, coords),
        Values(se, coords),
        Values(prevalence, coords),
    )


def country(*, seed: int | None = 0) -> Country:
    """A simulated country of 50,000 people at ages 0-4, 5-9, ..., 85+, with a census every five years, 1995-2020."""
    rng = generator(seed)
    starts, ends = np.arange(0, 90, 5), range(2000, 2025, 5)
    coords = {"age": _age_labels(starts), "sex": _SEXES, "time": [f"{end - 4}-{end}" for end in ends]}
    age, male, t = np.ix_(_midpoints(starts), np.arange(2), np.arange(len(ends)))

    def varied(rate: np.ndarray, drift: float, spread: float) -> np.ndarray:
        by_period = np.cumsum(rng.normal(drift, spread, len(ends)))[t]
        return rate * np.exp(by_period + rng.normal(0, spread, (len(starts), 2, len(ends))))

    fertility = varied(0.068 * np.exp(-(((age - 29) / 8) ** 2)) * (1 + 0.05 * male), -0.02, 0.04)
    mortality = varied(0.002 * np.exp(-age / 3) + 0.0003 + 2e-5 * np.exp(0.1 * age + 0.4 * male), -0.07, 0.03)
    mobility = 0.15 + 0.5 * np.exp(-age / 12) + 1.5 * np.exp(-(((age - 26) / 10) ** 2))
    truth = project(
        Counts(rng.poisson(50_000 * _age_sex_shares(starts))[..., None], coords | {"time": [1995]}),
        births=Values(fertility[3:10], coords | {"age": _age_labels(starts)[3:10]}),
        entries={"arrivals": Counts(rng.poisson(varied(150 * mobility, 0.02, 0.1)), coords)},
        exits={"deaths": Values(mortality, coords), "departures": Values(varied(0.016 * mobility, 0, 0.1), coords)},
        random=True,
        seed=rng,
    )

    def table(name: str, prob: float) -> Counts:
        x = truth[name] if name == "population" else truth[name].collapse_dimension("triangle")
        cells = x.to_numpy().astype(int)
        return Counts(rng.binomial(cells, prob) + rng.poisson((1 - prob) * cells), {d: x.labels(d) for d in x.dims})

    flows = truth["births"], truth["deaths"], table("arrivals", 0.8), table("departures", 0.7)
    return Country(table("population", 0.98), *flows, truth)


def administrative(*, seed: int | None = 0) -> Administrative:
    """Simulated registers of people aged 0-4, 5-9, ..., 75+ in twelve invented districts, in 2023 and 2024."""
    rng = generator(seed)
    starts, n = np.arange(0, 80, 5), len(_DISTRICTS)
    coords = {"age": _age_labels(starts), "sex": _SEXES, "district": _DISTRICTS, "year": [2023, 2024]}
    age, male, district, t = np.ix_(_midpoints(starts), np.arange(2), np.arange(n), np.arange(2))
    university, student_age = np.isin(_DISTRICTS, ["Alder", "Elm", "Larch", "Pine"]), (age > 15) & (age < 25)

    sizes = np.array([400, 25, 60, 130, 15, 45, 200, 80, 30, 160, 100, 50])[district] * 1000
    shape = np.where(university[district], 0.45, -0.15) * student_age + rng.normal(0, 0.05, (len(starts), 1, n, 1))
    expected = sizes * _age_sex_shares(starts)[..., None, None] * np.exp(shape + 0.01 * t)
    truth = rng.poisson(expected * np.exp(rng.normal(0, 0.02, expected.shape)))

    def listed(counts: np.ndarray, coverage: np.ndarray, spread: float) -> np.ndarray:
        return rng.poisson(counts * coverage * np.exp(rng.normal(0, spread, counts.shape)))

    enrolled = 0.98 - (0.07 + 0.08 * male) * np.exp(-(((age - 26) / 10) ** 2))
    enrolled = enrolled * np.where(student_age & (district == _DISTRICTS.index("Elm")), 0.7, 1)
    earning = 0.92 + 0.04 * male - 0.5 * np.exp(-(((age - 15) / 6) ** 2))
    voting = 0.96 - 0.3 * np.exp(-(age[4:, 0] - 20) / 10)
    everywhere = truth.sum(axis=2)
    return Administrative(
        Counts(listed(truth, enrolled, 0.012), coords),
        Counts(listed(truth[3:], earning[3:], 0.06), coords | {"age": _age_labels(starts)[3:]}),
        Counts(
            listed(truth[4:, :, :, 1:].sum(axis=1), voting, 0.04),
            {"age": _age_labels(starts)[4:], "district": _DISTRICTS, "year": [2024]},
        ),
        Counts(
            rng.binomial(everywhere, 0.98) + rng.poisson(0.02 * everywhere),
            {name: coords[name] for name in ("age", "sex", "year")},
        ),
        Counts(truth, coords),
        pd.DataFrame({"district": _DISTRICTS, "university": university}),
    )


def _age_labels(starts: np.ndarray) -> list[str]:
    closed = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in zip(starts[:-1], starts[1:], strict=True)]
    return [*closed, f"{starts[-1]}+"]


def _midpoints(starts: np.ndarray) -> np.ndarray:
    return starts + np.append(np.diff(starts) / 2, 4)


def _age_sex_shares(starts: np.ndarray) -> np.ndarray:
    """The make-up of a slowly growing population in which women outlive men."""
    age = np.arange(110)[:, None] + 0.5
    people = np.exp(-0.006 * age - np.exp((age - np.array([88, 84])) / 10))
    return np.add.reduceat(people, starts) / people.sum()
