"""The cost of reading a million-row CSV into an array, as a multiple of pandas.read_csv on the same file.

Run from the project's root: python benchmarks/reading.py
"""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from dembase import DemographicWarning, read_counts

TARGET = 3
REPEATS = 3


def simulated_tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(1)
    levels = {
        "region": [f"Region {i}" for i in range(100)],
        "time": range(1971, 2021),
        "sex": ["Female", "Male"],
        "age": [*map(str, range(99)), "99+"],
    }
    labels = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    n_row = len(labels)
    counts = rng.poisson(rng.lognormal(3, 1.5, n_row))
    fractions = rng.lognormal(7, 1.5, n_row).round(2)
    return {
        "whole numbers": labels.assign(count=counts),
        "shuffled rows": labels.assign(count=counts).sample(frac=1, random_state=1),
        "fractions": labels.assign(count=fractions),
        "one of two measures": labels.assign(count=counts, exposure=fractions),
        "suppressed cells": labels.assign(count=np.where(counts < 3, "..", fractions.astype(str))),
    }


def seconds(job: Callable[[], object]) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def compare(path: Path) -> tuple[float, float]:
    """The best times of pandas and of read_counts, taken in turn so that both meet the same load."""
    jobs = (lambda: pd.read_csv(path), lambda: read_counts(path, "count"))
    theirs, ours = np.min([[seconds(job) for job in jobs] for _ in range(REPEATS)], axis=0)
    return theirs, ours


def main() -> None:
    warnings.simplefilter("ignore", DemographicWarning)
    warnings.simplefilter("ignore", pd.errors.DtypeWarning)
    print(f"{'1,000,000 rows':22}{'read_csv':>10}{'read_counts':>13}{'ratio':>7}   (target: at most {TARGET})")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, table in simulated_tables().items():
            table.to_csv(path, index=False)
            theirs, ours = compare(path)
            print(f"{name:22}{theirs:9.2f}s{ours:12.2f}s{ours / theirs:7.1f}")


if __name__ == "__main__":
    main()
