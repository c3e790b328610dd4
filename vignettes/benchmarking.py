"""Death rates for small areas that agree with the life expectancies of larger ones.

With --data, the districts of England and Wales in 2014, benchmarked to ten regions. Otherwise, simulated deaths.
The benchmarks are worked out from the regions' own deaths and exposure, as a statistical office would publish them.
"""

import pandas as pd
from _options import parse_options, run_settings

from dembase import Counts
from demest import AgLife, Model, estimate_model, examples
from demlife import life_expectancy

options = parse_options(__doc__)
if options.data:
    table = pd.read_csv(options.data / "cases" / "england.csv.gz").rename(columns={"region": "district"})
    deaths, exposure = (Counts.from_frame(table, value, ["age", "sex", "district"]) for value in ("deaths", "exposure"))
    regions = pd.read_csv(options.data / "cases" / "england_districts.csv").set_index("district")["region"].to_dict()
else:
    simulated = examples.mortality()
    deaths, exposure = (x.subarray(year=2024).rename(region="district") for x in (simulated.deaths, simulated.exposure))
    regions = dict(zip(deaths.labels("district"), ["North", "South"] * 4, strict=True))


def by_region(counts: Counts) -> Counts:
    return counts.collapse_categories("district", regions).rename(district="region")


published = life_expectancy(by_region(deaths) / by_region(exposure))
# An sd well below the sampling error of the published figures asks for agreement to about a week.
benchmark = AgLife(published, sd=0.02, concordances={"district": regions})

table = published.to_frame().rename(columns={"value": "published"})
fits = {}
for name, aggregate in {"plain": None, "benchmarked": benchmark}.items():
    model = Model(
        "y ~ Poisson(mean ~ age * sex + district)",
        "age ~ DLM(covariates = Covariates(infant = TRUE), damp = NULL)",
        "age:sex ~ DLM(trend = NULL, damp = NULL)",
        aggregate=aggregate,
    )
    fits[name] = fit = estimate_model(model, y=deaths, exposure=exposure, **run_settings(options))
    implied = life_expectancy(by_region(exposure * fit.rate) / by_region(exposure)).summary()
    table = table.merge(implied[["sex", "region", "median"]].rename(columns={"median": name}))

print(fits["benchmarked"].summary(), end="\n\n")
print("Life expectancy at birth, and the medians that the districts imply" + ("" if options.data else " (simulated)"))
print(table.round(2).to_string(index=False), end="\n\n")
for name in fits:
    print(f"Largest gap from the published figure, {name}: {(table[name] - table['published']).abs().max():.3f} years")

districts = pd.concat({name: life_expectancy(fit.rate).summary() for name, fit in fits.items()}, names=["fit"])
districts.reset_index("fit").to_csv(options.output / "district_life_expectancy.csv", index=False)
gaps = fits["benchmarked"].fetch("model/aggregate/value") - published
figure = gaps.plot(along="region", prob=[0.5, 0.95], value_label="Benchmarked minus published, years")
figure.savefig(options.output / "benchmark_gaps.png", dpi=120)
print("Saved district_life_expectancy.csv and benchmark_gaps.png in", options.output)
