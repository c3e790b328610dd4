"""estimate_counts on four administrative sources: speed, accuracy, and mixing when counts are 100 times larger.

python benchmarks/counts.py [--data FOLDER] [--larger] [--single-cells] [--chains N] [--draws N]

It reads admin/ in the folder of real data. With --larger, the truth is multiplied by 100 and the sources are simulated
afresh from it. With --single-cells, the sampler is also run with no move but that of one cell at a time.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from dembase import Counts
from demest import Model, estimate_counts
from demest.plan.count_moves import Moves

SYSTEM = Model("y ~ Poisson(mean ~ age * sex + age * region + year)")
DATA_MODELS = [
    Model("national ~ PoissonBinomial(prob = 0.98)"),
    Model("health ~ Poisson(mean ~ age)"),
    Model("school ~ Poisson(mean ~ 1)"),
    Model("survey ~ Binomial(mean ~ 1)"),
]


def read(folder: Path) -> tuple[dict[str, Counts], Counts]:
    """The sources, and the truth."""
    names = [model.name for model in DATA_MODELS] + ["truth"]
    tables = {name: Counts.from_frame(pd.read_csv(folder / f"admin/{name}.csv.gz"), "count") for name in names}
    truth = tables.pop("truth")
    return tables, truth


def coverage_by_age(health: Counts, truth: Counts) -> Any:
    """The health register's true average coverage."""
    return health.collapse_dimension(margin="age") / truth.collapse_dimension(margin="age")


def enlarged(datasets: dict[str, Counts], truth: Counts) -> tuple[dict[str, Counts], Counts]:
    """The same kinds of source, for a population 100 times as large."""
    rng, coverage, truth = np.random.default_rng(1), coverage_by_age(datasets["health"], truth), truth * 100
    exact = {name: truth.make_compatible(data).to_numpy().astype(int) for name, data in datasets.items()}
    drawn = {
        "national": rng.binomial(exact["national"], 0.98) + rng.poisson(0.02 * exact["national"]),
        "health": rng.poisson(exact["health"] * coverage.make_compatible(datasets["health"]).to_numpy()),
        "school": rng.poisson(exact["school"]),
        "survey": rng.binomial(exact["survey"], 0.05),
    }
    return {name: Counts(drawn[name], {d: x.labels(d) for d in x.dims}) for name, x in datasets.items()}, truth


def measure(datasets: dict[str, Counts], truth: Counts, **settings: Any) -> dict[str, Any]:
    """One fit, on one core."""
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not converged")
        fit = estimate_counts(
            SYSTEM, datasets["health"], data_models=DATA_MODELS, datasets=datasets, n_core=1, seed=1, **settings
        )
    seconds, table = time.process_time() - start, fit.summary().to_frame()
    lower, median, upper = np.quantile(fit.fetch("y").to_numpy(), [0.025, 0.5, 0.975], axis=-1)
    true, health = truth.to_numpy(), datasets["health"]
    rescaled = health.to_numpy() / coverage_by_age(health, truth).make_compatible(health).to_numpy()
    return {
        "CPU seconds": seconds,
        "converged": fit.summary().converged,
        "worst R-hat": table["rhat"].max(),
        "worst parameter": table.loc[table["ess"].idxmin(), "parameter"],
        "worst effective draws": table["ess"].min(),
        "worst effective draws of counts": table.loc[table["parameter"].str.startswith("y["), "ess"].min(),
        "share of truth in 95% intervals": np.mean((lower <= true) & (true <= upper)),
        "mean absolute error": np.abs(median - true).mean(),
        "the same, health register": np.abs(health.to_numpy() - true).mean(),
        "the same, rescaled by age": np.abs(rescaled - true).mean(),
    }


def measure_single_cells(datasets: dict[str, Counts], truth: Counts, **settings: Any) -> dict[str, Any]:
    """The same, with every cell moved alone once in each iteration."""
    with mock.patch.multiple(Moves, in_order=lambda moves: moves.slides[:1], tune=lambda moves: None):
        return measure(datasets, truth, **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared/data")
    parser.add_argument("--larger", action="store_true")
    parser.add_argument("--single-cells", action="store_true")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, help="for each chain; by default as in estimate_counts")
    options = parser.parse_args()
    if not (options.data / "admin").is_dir():
        print(f"Skipped: there is no folder {options.data / 'admin'}. The real data are not distributed.")
        return
    problem = enlarged(*read(options.data)) if options.larger else read(options.data)
    settings = {"n_chain": options.chains, "n_sim": options.draws}
    results = {"all moves": measure(*problem, **settings)}
    if options.single_cells:
        results["single cells"] = measure_single_cells(*problem, **settings)
    print(pd.DataFrame(results).map(lambda x: f"{x:.4g}" if isinstance(x, float) else x).to_string())


if __name__ == "__main__":
    main()
