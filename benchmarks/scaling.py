"""How the cost of a fit depends on threads and cells, and what set-up, the summary and importing add.

    python benchmarks/scaling.py

The data are simulated in the shape of the Sweden case, with 21 regions or 210. It needs about 4 GB.
"""

import os
import subprocess
import sys
import time
import warnings

import numpy as np
from reference_cases import CASES, watched

from dembase import Counts
from demest import estimate_model
from demest.plan.model import plan_model
from demest.results.convergence import rhat_and_ess

MODEL = CASES["sweden"].model


def simulated(n_region: int) -> tuple[Counts, Counts]:
    rng, age = np.random.default_rng(0), np.arange(101.0)[:, None, None, None]
    coords = {"age": [*map(str, range(100)), "100+"], "sex": ["Female", "Male"], "time": range(1969, 2016)}
    coords["region"] = [f"Region {i}" for i in range(n_region)]
    log_rate = np.log(5e-3 * np.exp(-2 * age) + 2e-4 + 2e-5 * np.exp(0.1 * age))
    log_rate = log_rate + rng.normal(0.003, 0.025, (101, 2, 1, 1)).cumsum(axis=0)
    log_rate = log_rate + rng.normal(-0.015, 0.023, (101, 1, 47, 1)).cumsum(axis=2) + rng.normal(0, 0.05, n_region)
    exposure = np.broadcast_to(1 + 2000 * np.exp(-((age / 78) ** 6)) * rng.lognormal(0, 0.7, n_region), log_rate.shape)
    deaths = rng.poisson(exposure * np.exp(rng.normal(log_rate, 0.05)))
    return Counts(deaths, coords), Counts(exposure, coords)


def one_chain(n_region: int, n_draw: int = 500) -> tuple[float, float, float]:
    """CPU seconds for each iteration after the default burn-in, and the worst ESS and R-hat."""
    plan = plan_model(MODEL, *simulated(n_region))
    chain, seconds, rows = plan.chain(np.random.SeedSequence(1)), 0.0, []
    chain.burn(200, 200)
    out = {v.path: np.ones((1, *v.shape)) for v in plan.variables if v.role in ("cells", "scale")}
    for _ in range(n_draw):
        began = time.process_time()
        chain.draw(out)
        seconds += time.process_time() - began
        rows.append(np.concatenate([draw.ravel()[watched(draw.size)] for draw in out.values()]))
    rhat, ess = rhat_and_ess(np.array(rows).T[:, None])
    return seconds / n_draw, ess.min(), rhat.max()


def wall_seconds(n_core: int) -> float:
    y, exposure = simulated(21)
    began = time.perf_counter()
    estimate_model(MODEL, y, exposure, n_chain=2, n_sim=200, n_core=n_core, seed=1, progress=False)
    return time.perf_counter() - began


def overhead() -> tuple[float, float]:
    """CPU seconds for set-up and the summary, and for the whole of a default fit."""
    y, exposure = simulated(21)
    began = time.process_time()
    fit = estimate_model(MODEL, y, exposure, seed=1, progress=False)
    whole, began = time.process_time() - began, time.process_time()
    plan = plan_model(MODEL, y, exposure)
    for seed in np.random.SeedSequence(1).spawn(4):
        plan.chain(seed)
    repr(type(fit)(plan, fit._draws, fit._run).summary())
    return time.process_time() - began, whole


def import_seconds(modules: str) -> float:
    """With bytecode cached, as in an installed package."""
    code = f"import time; began = time.perf_counter(); import {modules}; print(time.perf_counter() - began)"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return min(float(subprocess.check_output([sys.executable, "-c", code], env=environment)) for _ in range(7))


def main() -> None:
    warnings.filterwarnings("ignore", ".*not converged")
    base, own = import_seconds("pandas, formulaic"), import_seconds("pandas, formulaic, demest")
    print(f"Importing pandas and formulaic: {base:.2f} s; with demest: {own:.2f} s")
    one, two = wall_seconds(1), wall_seconds(2)
    print(f"Two chains on one thread: {one:.1f} s; on two: {two:.1f} s; {one / two:.2f} times as fast", flush=True)
    extra, whole = overhead()
    print(f"Set-up and summary: {extra:.2f} of {whole:.1f} CPU seconds, or {extra / whole:.1%}", flush=True)
    runs = {n_region: one_chain(n_region) for n_region in (21, 210)}
    for n_region, (seconds, ess, rhat) in runs.items():
        mixing = f"worst ESS {ess:.0f} of 500, R-hat {rhat:.3f}"
        print(f"{101 * 2 * 47 * n_region:,} cells: {1000 * seconds:.1f} ms an iteration; {mixing}")
    print(f"Ten times the cells cost {runs[210][0] / runs[21][0]:.1f} times as much")


if __name__ == "__main__":
    main()
