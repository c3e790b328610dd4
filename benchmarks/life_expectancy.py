"""Life expectancy for many draws, against np.exp on the same array.

    python benchmarks/life_expectancy.py [--draws 1000]

Each draw has 199,374 simulated rates (101 ages, 2 sexes, 21 regions, 47 years), so the default is 200 million rates
and needs about 3.5 GB. The command fails if life expectancy costs more than five times np.exp.
"""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable

import numpy as np

from dembase import Values
from dembase.dimension import Dimension
from demlife import life_expectancy

LIMIT = 5
LABELS = {
    "age": [*map(str, range(100)), "100+"],
    "sex": ["Female", "Male"],
    "region": [f"Region {i}" for i in range(21)],
    "year": list(range(1969, 2016)),
}
STORAGE = {
    "C order": ("age", "sex", "region", "year", "iteration"),
    "draws first": ("iteration", "age", "sex", "region", "year"),
    "draws first, age last": ("iteration", "sex", "region", "year", "age"),
}


def simulated_rates(order: tuple[str, ...], n_draws: int) -> Values:
    """Gompertz rates with noise, stored with their axes in this order."""
    dimensions = {name: Dimension.infer(name, labels) for name, labels in LABELS.items()}
    dimensions["iteration"] = Dimension.iterations(n_draws)
    cells = np.random.default_rng(0).uniform(0.8, 1.2, [len(dimensions[name]) for name in order])
    cells *= (2e-4 + 2e-5 * np.exp(0.1 * np.arange(101))).reshape([-1 if name == "age" else 1 for name in order])
    return Values._build(cells.transpose([order.index(name) for name in dimensions]), list(dimensions.values()))


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def measure(name: str, n_draws: int) -> float:
    """Print one row of results, and return its ratio."""
    rates = simulated_rates(STORAGE[name], n_draws)
    cells = rates.to_numpy()
    baseline, ours = cpu_seconds(lambda: np.exp(cells)), cpu_seconds(lambda: life_expectancy(rates))
    tracemalloc.start()
    life_expectancy(rates)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"{name:24}{baseline:8.2f}{ours:10.2f}{ours / baseline:8.2f}{peak / 1e6:10.0f}{cells.nbytes / 1e6:10.0f}")
    return ours / baseline


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=1000, help="draws of 199,374 rates (default: 1000)")
    n_draws = parser.parse_args().draws
    print(f"{'storage':24}{'exp, s':>8}{'ours, s':>10}{'ratio':>8}{'extra MB':>10}{'rates MB':>10}")
    return int(max([measure(name, n_draws) for name in STORAGE]) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
