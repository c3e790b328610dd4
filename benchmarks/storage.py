"""Peak memory of a fit, in memory and streamed to disk, and the cost of its summary.

    python benchmarks/storage.py [--draws 250 1000]

Each run is a process of its own, which fits 20,000 simulated cells with four chains and then takes the quantiles of
every rate. The default needs about 1 GB of memory and as much disk.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from dembase import Counts
from demest import Fit, Model
from demest.plan.model import plan_model
from demest.run.runner import run_plan
from demest.run.stores import bytes_per_draw

COORDS = {"age": [*map(str, range(99)), "99+"], "sex": ["Female", "Male"], "region": [f"R{i}" for i in range(100)]}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measure(n_sim: int, filename: Path | None) -> str:
    rng = np.random.default_rng(1)
    exposure = np.full((100, 2, 100), 2000.0)
    rates = np.geomspace(0.002, 0.3, 100)[:, None, None] * rng.lognormal(0, 0.1, exposure.shape)
    y = Counts(rng.poisson(rates * exposure), COORDS)
    plan = plan_model(Model("y ~ Poisson(mean ~ age * sex + region)"), y, Counts(exposure, COORDS))
    before, began = peak_megabytes(), time.process_time()
    fit = run_plan(plan, Fit, n_sim=n_sim, seed=1, filename=filename, progress=False, quiet=True)
    fitted = time.process_time()
    fit.summary()
    summarised = time.process_time()
    fit.rate.summary()
    stored = fit.n_iteration * bytes_per_draw(plan.variables) / 1e6
    return (
        f"{'disk' if filename else 'memory':>8}{n_sim:>7}{stored:>10.0f}{peak_megabytes() - before:>16.0f}"
        f"{fitted - began:>11.1f}{summarised - fitted:>15.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, nargs="+", default=[250, 1000], help="draws of each chain")
    lengths = parser.parse_args().draws
    print(f"{'draws in':>8}{'n_sim':>7}{'draws MB':>10}{'added peak MB':>16}{'fit CPU s':>11}{'summary CPU s':>15}")
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for filename in (None, Path(folder, "fit.nc")):
            for n_sim in lengths:
                print(pool.submit(measure, n_sim, filename).result(), flush=True)


if __name__ == "__main__":
    main()
