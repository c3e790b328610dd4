"""From death counts to life expectancy with intervals.

With --data, the deaths of Māori in 2005-2007 and 2012-2014. Otherwise, simulated deaths in eight regions.
"""

import pandas as pd
from _options import parse_options, run_settings

from dembase import Counts
from demest import Model, estimate_model, examples
from demlife import life_expectancy

options = parse_options(__doc__)
if options.data:
    table = pd.read_csv(options.data / "cases" / "maori.csv")
    deaths, exposure = (Counts.from_frame(table, value, ["age", "sex", "period"]) for value in ("deaths", "exposure"))
    groups = "period"
else:
    simulated = examples.mortality()
    deaths, exposure = (counts.subarray(year=2024) for counts in (simulated.deaths, simulated.exposure))
    groups = "region"

model = Model(
    f"y ~ Poisson(mean ~ age * sex + {groups})",
    "age ~ DLM(covariates = Covariates(infant = TRUE), damp = NULL)",
    "age:sex ~ DLM(trend = NULL, damp = NULL)",
)
fit = estimate_model(model, y=deaths, exposure=exposure, **run_settings(options))
print(fit.summary(), end="\n\n")

expectancy = life_expectancy(fit.rate)
print("Life expectancy at birth, with 95% intervals" + ("" if options.data else " (simulated data)"))
print(expectancy.summary().round(1).to_string(index=False))

figures = {
    "rates.png": fit.rate.plot(
        overlay=deaths / exposure, log=True, value_label="Deaths per person-year", overlay_label="Deaths / exposure"
    ),
    "life_expectancy.png": expectancy.plot(along=groups, prob=[0.5, 0.95], value_label="Life expectancy at birth"),
}
for name, figure in figures.items():
    figure.savefig(options.output / name, dpi=120)
    print("Saved", options.output / name)
