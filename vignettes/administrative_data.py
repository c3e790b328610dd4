"""Regional populations from administrative data, after Bryant and Graham (2015).

Three registers and accurate national totals are combined. The first model trusts the health register most, since its
coverage is the steadiest. But that register misses students in one university town, which shows as impossibly high
coverage there in the other two. The revised model drops those cells, and tells the system model where students live.

With --data, it also fits the four sources in admin/, and compares the estimates with the truth that is there.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from _options import parse_options, run_settings

from dembase import Counts, dbind
from demest import Model, estimate_counts, examples

SYSTEM = "y ~ Poisson(mean ~ (age + sex + district)^2 + year)"
AGE = "age ~ DLM(damp = NULL)"
DATA_MODELS = [
    Model("health ~ Poisson(mean ~ age * sex)"),
    Model("tax ~ Poisson(mean ~ age * sex)"),
    Model("electoral ~ Poisson(mean ~ age)"),
    Model("national ~ PoissonBinomial(prob = 0.98)"),
]
STUDENT_AGES, TOWN = ["15-19", "20-24"], "Elm"
SHOWN = {"district": ["Alder", TOWN, "Cedar", "Oak"]}


def without_students(health: Counts) -> Counts:
    """The health register, with the cells that are known to be faulty made missing."""
    table = health.to_frame()
    table.loc[table["age"].isin(STUDENT_AGES) & (table["district"] == TOWN), "value"] = np.nan
    return Counts.from_frame(table)


def revised_model(ages: tuple[str, ...], districts: pd.DataFrame) -> Model:
    """A covariate marks the student ages in districts with a university."""
    cells = districts.merge(pd.DataFrame({"age": ages}), how="cross")
    cells["students"] = 1.0 * (cells["university"] & cells["age"].isin(STUDENT_AGES))
    return Model(SYSTEM, AGE, "age:district ~ Exch(covariates = Covariates(mean ~ students, data = cells))")


def mend_a_local_defect(output: Path, settings: dict) -> None:
    data = examples.administrative()
    sources = {name: getattr(data, name) for name in ("health", "tax", "electoral", "national")}
    versions = {
        "Initial": (Model(SYSTEM, AGE), sources),
        "Revised": (
            revised_model(data.health.labels("age"), data.districts),
            sources | {"health": without_students(data.health)},
        ),
    }
    estimates = []
    for name, (model, datasets) in versions.items():
        fit = estimate_counts(model, data.health, data_models=DATA_MODELS, datasets=datasets, **settings)
        for source in ("health", "tax", "electoral"):
            figure = fit.plot_coverage(source, select=SHOWN, title=f"{name} model: {source}", n_col=4)
            figure.savefig(output / f"administrative_{name.lower()}_{source}.png", dpi=150)
        population = fit.fetch("y").subarray(year="2024").collapse_dimension("sex")
        estimates.append(population.add_dimension("model", [name]))

    both, truth = dbind(*estimates, along="model"), data.truth.subarray(year="2024").collapse_dimension("sex")
    figure = both.subarray(**SHOWN).plot(
        color="model", overlay=truth.subarray(**SHOWN), overlay_label="Truth", share_scale=False
    )
    figure.savefig(output / "administrative_population.png", dpi=150)
    table = both.summary().merge(truth.to_frame().rename(columns={"value": "truth"}))
    table.to_csv(output / "administrative_population.csv", index=False)
    print(f"People of student age in {TOWN}, 2024")
    print(table[(table["district"] == TOWN) & table["age"].isin(STUDENT_AGES)].round().to_string(index=False))


def compare_with_truth(folder: Path, settings: dict) -> None:
    names = ["health", "national", "school", "survey", "truth"]
    datasets = {name: Counts.from_frame(pd.read_csv(folder / f"admin/{name}.csv.gz"), "count") for name in names}
    truth = datasets.pop("truth").to_frame().rename(columns={"value": "truth"})
    data_models = [
        Model("national ~ PoissonBinomial(prob = 0.98)"),
        Model("health ~ Poisson(mean ~ age)"),
        Model("school ~ Poisson(mean ~ 1)"),
        Model("survey ~ Binomial(mean ~ 1)"),
    ]
    model = Model("y ~ Poisson(mean ~ age * sex + age * region + year)")
    fit = estimate_counts(model, datasets["health"], data_models=data_models, datasets=datasets, **settings)
    table = fit.fetch("y").summary().merge(truth).merge(datasets["health"].to_frame())
    print(f"\n95% intervals hold {table['truth'].between(table['lower'], table['upper']).mean():.1%} of the truth.")
    errors = table[["median", "value"]].sub(table["truth"], axis=0).abs().mean()
    print(f"The mean absolute error is {errors['median']:.1f}, and that of the health register {errors['value']:.1f}.")


def main() -> None:
    options = parse_options(__doc__)
    mend_a_local_defect(options.output, run_settings(options, n_sim=2000))
    if options.data is not None:
        compare_with_truth(options.data, run_settings(options))


if __name__ == "__main__":
    main()
