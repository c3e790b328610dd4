"""What the structured priors gain or lose against the DLM, and how long BYM2 takes for many areas.

python benchmarks/priors.py sweden [MODEL ...]   fit the Sweden case to 2005, and forecast 2006-2015
python benchmarks/priors.py areas                fit simulated counts for 3,000 areas
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from reference_cases import CASES, PRIORS, SHARED
from scipy.spatial import Delaunay

from dembase import Counts, Values, read_counts
from demest import Model, backtest, estimate_model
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["sweden", "areas"])
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(CHANGES))
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--n-sim", type=int)
    parser.add_argument("--n-chain", type=int, default=4)
    arguments = parser.parse_args()
    chosen = {"n_sim": arguments.n_sim, "n_chain": arguments.n_chain, "n_core": 1}
    if arguments.what == "sweden":
        sweden(arguments.models, arguments.shared, chosen)
    else:
        areas(chosen)
