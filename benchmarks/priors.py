"""What the structured priors gain or lose against the DLM, how long BYM2 takes for many areas, and how Mix mixes.

python benchmarks/priors.py sweden [MODEL ...]   fit the Sweden case to 2005, and forecast 2006-2015
python benchmarks/priors.py areas                fit simulated counts for 3,000 areas
python benchmarks/priors.py mix [CASE ...]       fit simulated counts with a Mix prior, under several seeds
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from reference_cases import CASES, PRIORS, SHARED
from scipy.spatial import Delaunay
from scipy.special import expit

from dembase import Counts, Values, read_counts
from demest import Model, backtest, estimate_model
from demest.results.convergence import rhat_and_ess
from demlife import life_expectancy

HELD_OUT = 10
REFERENCE = {term: PRIORS[kind] for term, kind in CASES["sweden"].priors.items()}
# Each differs from the reference model in these priors alone.
CHANGES = {
    "dlm": {},
    "dlm_start_0": {"age:time": "DLM(trend = NULL, damp = NULL, start = 0)"},
    "ar": {"age:time": "AR()"},
    "cohort": {"age:time": "Cohort()"},
    "svd": {"age:time": "SVD(schedules)"},
    "svd_spline": {"age:time": "SVD(schedules)", "age:sex": "Spline()"},
}
# The numbers of ages, years and regions, the exposure of a cell, and whether the two patterns vary by region.
MIXES = {
    "two-way": ((10, 15, 6), 2000, False),
    "three-way": ((10, 15, 6), 2000, True),
    "three-way-small": ((6, 10, 3), 2000, True),
    "three-way-sparse": ((10, 15, 6), 200, True),
}


def british_schedules(shared: Path, deaths: Counts) -> Values:
    """Death rates of the United Kingdom from 1950, which end where the Swedish fit does."""
    files = (shared / "data" / "downloads" / f"hmd_uk_{name}_1x1.txt" for name in ("Deaths", "Exposures"))
    last = int(deaths.labels("time")[-1 - HELD_OUT])
    oldest = len(deaths.labels("age")) - 1
    warnings.filterwarnings("ignore", "Dropped the margin")
    events, exposure = (
        table.set_age_max(oldest).subarray(**{table.dims[0]: list(range(1950, last + 1))})
        for table in map(read_counts, files)
    )
    return events / exposure


def national_e0(y: Counts, exposure: Counts) -> Values:
    return life_expectancy(y.collapse_dimension("region") / exposure.collapse_dimension("region"))


def sweden(names: list[str], shared: Path, settings: dict) -> None:
    deaths, exposure = CASES["sweden"].load(shared)
    env = {"schedules": british_schedules(shared, deaths)}
    measures = {"e0": national_e0, "national": lambda y, _: y.collapse_dimension("region")}
    for name in names or CHANGES:
        clauses = (f"{term} ~ {prior}" for term, prior in (REFERENCE | CHANGES[name]).items())
        model = Model(f"y ~ Poisson(mean ~ {CASES['sweden'].formula})", *clauses, env=env)
        start = time.process_time()
        result = backtest(model, deaths, exposure, n=HELD_OUT, measures=measures, seed=1, **settings)
        print(f"\n{name}: {time.process_time() - start:.0f} CPU seconds, converged: {result.converged}")
        scores = pd.concat({measure: result.summary(measure=measure).iloc[0] for measure in ("y", *measures)}, axis=1)
        print(scores.loc[["mae", "adjusted_coverage_90", "interval_score_90"]].round(3), flush=True)


def areas(settings: dict, n: int = 3000, n_group: int = 10) -> None:
    """Areas are the corners of a random triangulation, and their log risk is a smooth surface plus noise."""
    rng = np.random.default_rng(0)
    places, labels = rng.random((n, 2)), np.array([f"area {i}" for i in range(n)])
    triangles = Delaunay(places).simplices
    near = pd.DataFrame(labels[np.r_[triangles[:, :2], triangles[:, 1:], triangles[:, ::2]]])
    waves = np.cos(places @ rng.normal(0, 15, (2, 50)) + rng.uniform(0, 2 * np.pi, 50)).sum(axis=1) / 5
    risk = np.exp(0.25 * waves + 0.15 * rng.standard_normal(n))[:, None] * rng.lognormal(0, 0.05, (n, n_group))
    coords = {"area": labels, "group": [f"group {i}" for i in range(n_group)]}
    for mean_count in (5, 50):
        expected = np.repeat(rng.lognormal(-0.5, 1, (n, 1)), n_group, axis=1) * mean_count / n_group
        y, exposure = Counts(rng.poisson(risk * expected), coords), Counts(expected, coords)
        for prior in ("Exch()", "BYM2(near)"):
            model = Model("y ~ Poisson(mean ~ area + group)", f"area ~ {prior}", env={"near": near})
            start = time.process_time()
            fit = estimate_model(model, y, exposure, seed=1, **settings)
            seconds, summary = time.process_time() - start, fit.summary()
            error = np.sqrt(np.mean((np.log(fit.rate.to_numpy()).mean(axis=-1) - np.log(risk)) ** 2))
            print(
                f"{mean_count} events an area, {prior}: {seconds:.0f} CPU seconds, converged: {summary.converged},",
                f"least ESS {summary.to_frame()['ess'].min():.0f}, error in log rates {error:.3f}",
                flush=True,
            )


def handover(name: str, seed: int) -> tuple[Model, Counts, Counts, np.ndarray]:
    """Over the years, one pattern gives way to another. The last result is the true log rates."""
    (n_age, n_time, n_region), size, by_region = MIXES[name]
    rng, n_own = np.random.default_rng(seed), n_region if by_region else 1
    late = rng.random((n_age, n_time, n_own)) < expit(np.linspace(-4.5, 4.5, n_time))[:, None]
    patterns = rng.normal(0, 0.4, (2, n_age, 1, 1)) * (rng.standard_normal((2, 1, 1, n_own)) if by_region else 1)
    truth = -3 + np.where(late, *patterns) + rng.normal(0, 0.05, (n_age, n_time, n_region))
    coords = {"age": range(n_age), "time": range(2001, 2001 + n_time), "region": list("abcdefgh"[:n_region])}
    formula, term = ("age * time * region", "age:time:region") if by_region else ("age * time + region", "age:time")
    model = Model(f"y ~ Poisson(mean ~ {formula})", f"{term} ~ Mix()")
    return model, Counts(rng.poisson(size * np.exp(truth)), coords), Counts(np.full(truth.shape, size), coords), truth


def mix(names: list[str], settings: dict, n_seed: int = 6) -> None:
    """Each seed gives new data. R-hat is found for every cell, to check the summary's choice of a few."""
    warnings.filterwarnings("ignore", ".*converged")
    for name in names or MIXES:
        for seed in range(n_seed):
            model, y, exposure, truth = handover(name, seed)
            start = time.process_time()
            fit = estimate_model(model, y, exposure, seed=seed, **settings)
            seconds, summary = time.process_time() - start, fit.summary()
            cells = np.log(fit.rate.to_numpy()).reshape(truth.size, settings["n_chain"], -1)
            rhat, _ = rhat_and_ess(cells)
            error = np.sqrt(np.mean((cells.mean(axis=(1, 2)) - truth.ravel()) ** 2))
            print(
                f"{name}, seed {seed}: {seconds:.0f} CPU seconds, converged: {summary.converged},",
                f"R-hat {summary.to_frame()['rhat'].max():.2f} in the summary and {rhat.max():.2f} over all cells,",
                f"error in log rates {error:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["sweden", "areas", "mix"])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join([*CHANGES, *MIXES]))
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--n-sim", type=int)
    parser.add_argument("--n-chain", type=int, default=4)
    arguments = parser.parse_args()
    chosen = {"n_sim": arguments.n_sim, "n_chain": arguments.n_chain, "n_core": 1}
    if arguments.what == "sweden":
        sweden(arguments.models, arguments.shared, chosen)
    elif arguments.what == "mix":
        mix(arguments.models, chosen)
    else:
        areas(chosen)
