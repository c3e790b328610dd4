"""Worst effective draws for each CPU second, beside a prototype of the same algorithm and NumPyro's NUTS.

    python benchmarks/speed.py [--cases maori,england] [--shared FOLDER] [--peer-seconds 90]

The figure is the smallest bulk effective sample size over every scale and 400 cells. Burn-in counts; compiling the
peers does not. Each measurement has a process and a core to itself. The data and the prototype are in ../shared.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from reference_cases import CASES, SHARED, watched

from demest import estimate_model
from demest.results.convergence import rhat_and_ess

# With one chain, and split halves, the usual limit of 1.02 would fail good runs of a few hundred draws.
PEER_RHAT = 1.05


@dataclass(frozen=True)
class Speed:
    """Worst effective draws a second, over everything and over the cells alone, and the worst R-hat."""

    worst: float
    cells: float
    rhat: float
    seconds: float

    @classmethod
    def of(cls, scales: np.ndarray, cells: np.ndarray, n_chain: int, seconds: float) -> "Speed":
        """From draws shaped (draw, quantity), chain after chain."""
        draws = np.hstack([scales, cells]).T
        rhat, ess = rhat_and_ess(draws.reshape(len(draws), n_chain, -1))
        # A quantity that never moved has no effective draws.
        ess = np.nan_to_num(ess)
        return cls(ess.min() / seconds, ess[scales.shape[1] :].min() / seconds, np.nanmax(rhat), seconds)


def peak_bytes() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def ours(name: str, shared: Path) -> tuple[Speed, dict[str, Any]]:
    """A default fit, with its set-up and summary."""
    case = CASES[name]
    model, (y, exposure) = case.model, case.load(shared)
    estimate_model(CASES["maori"].model, *CASES["maori"].load(shared), seed=1)  # finishes the lazy imports
    before, began = psutil.Process().memory_info().rss, time.process_time()
    fit = estimate_model(model, y, exposure, seed=1, n_core=1, progress=False)
    converged = fit.summary().converged
    seconds, grown = time.process_time() - began, peak_bytes() - before
    variables = fit._plan.variables
    scales = np.column_stack([fit._stored(v.path) for v in variables if v.role == "scale"])
    theta = (fit.rate if case.likelihood == "Poisson" else fit.prob).to_numpy()
    cells = theta[np.unravel_index(watched(y.to_numpy().size), y.shape)].T
    stored = sum(fit._stored(v.path).nbytes for v in variables)
    facts = {"cells": y.to_numpy().size, "converged": converged, "draws MB": stored / 1e6, "peak MB": grown / 1e6}
    return Speed.of(scales, cells, fit.n_chain, seconds), facts


def seconds_to_converge(name: str, shared: Path) -> float:
    """CPU seconds for the shortest run that converges, among lengths that grow by half."""
    model, (y, exposure), n_sim = CASES[name].model, CASES[name].load(shared), 150
    while True:
        began = time.process_time()
        if estimate_model(model, y, exposure, n_sim=n_sim, seed=2, n_core=1, progress=False).summary().converged:
            return time.process_time() - began
        n_sim += n_sim // 2


def prototype(name: str, shared: Path) -> Speed | None:
    """One chain with the burn-in and length of our own; four for the smallest case."""
    if CASES[name].likelihood != "Poisson" or not find_spec("numba"):
        return None
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(shared / "prototype"))
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        run_chain, (_, *data) = import_module("sampler").run_chain, import_module("cases").load(name)
        run_chain(*data, 2, 1, 0)
        n_draw, n_chain = 1000 if len(data[0]) <= 20_000 else 500, 4 if name == "maori" else 1
        began = time.process_time()
        draws = pd.concat([run_chain(*data, 200, n_draw, 1 + chain) for chain in range(n_chain)])
        seconds = time.process_time() - began
    scales = [column for column in draws if not column.startswith("rate/") and not column.endswith("infant")]
    return Speed.of(draws[scales].to_numpy(), draws.filter(like="rate/").to_numpy(), n_chain, seconds)


def peer(name: str, shared: Path, limit: float) -> Speed | str:
    if not find_spec("numpyro"):
        return "not installed"
    scales, cells, seconds = import_module("nuts").sample(CASES[name], *CASES[name].load(shared), 1000, limit)
    return Speed.of(scales, cells, 1, seconds) if len(scales) >= 20 else f"still warming up at {seconds:.0f} s"


def one_core() -> None:
    warnings.simplefilter("ignore")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), one_core) as pool:
        return pool.submit(function, *arguments).result()


def beside(own: Speed, other: Speed | str | None) -> str:
    if not isinstance(other, Speed):
        return other or "not run"
    figures = f"{other.worst:.3g} ({other.cells:.3g}) in {other.seconds:.0f} s, R-hat {other.rhat:.2f}"
    if other.rhat > PEER_RHAT:
        rough = f"roughly {own.worst / other.worst:.0f} on the worst"
        return f"{figures}, not converged: ours is {own.cells / other.cells:.1f} times on cells alone, {rough}"
    return f"{figures}: ours is {own.worst / other.worst:.1f} times ({own.cells / other.cells:.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--shared", type=Path, default=SHARED)
    parser.add_argument("--peer-seconds", type=float, default=90, help="the limit on NUTS for each case; 0 skips it")
    options = parser.parse_args()
    if not (options.shared / "data" / "cases").is_dir():
        parser.error(f"the reference data are not in {options.shared}; give --shared")
    os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    print("Worst effective draws for each CPU second (in brackets, over cells alone)")
    for name in options.cases.split(","):
        own, facts = alone(ours, name, options.shared)
        verdict = "converged" if facts["converged"] else "NOT converged"
        print(f"\n{name}: {facts['cells']:,} cells")
        print(f"  demest     {own.worst:.3g} ({own.cells:.3g}) in {own.seconds:.2f} s, {verdict}")
        print(f"             shortest converged fit {alone(seconds_to_converge, name, options.shared):.2f} s")
        print(f"             peak memory {facts['peak MB']:.0f} MB, of which draws {facts['draws MB']:.0f} MB")
        print(f"  prototype  {beside(own, alone(prototype, name, options.shared))}", flush=True)
        if options.peer_seconds:
            print(f"  NUTS       {beside(own, alone(peer, name, options.shared, options.peer_seconds))}", flush=True)


if __name__ == "__main__":
    main()
